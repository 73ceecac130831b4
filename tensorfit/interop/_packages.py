"""The import of another library, put off until it is needed."""

from __future__ import annotations

from typing import Any

from .._checks import optional_package


def require(module: str, distribution: str) -> Any:
    """The imported `module`, or an ImportError that names the `distribution` to install."""
    return optional_package(module, distribution, "This conversion")
