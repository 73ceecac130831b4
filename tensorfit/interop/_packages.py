"""The import of another library, put off until it is needed."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, distribution: str) -> Any:
    """The imported `module`, or an ImportError that names the `distribution` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This conversion needs {distribution}, which could not be imported ({error}). "
            f"Install it with: pip install {distribution}",
            name=module,
        ) from error
