"""Where the compiled kernels are kept.

Numba renews a cached function only when the file of that function changes, and lets two processes
write one index at once. So the kernels get a folder whose name depends on all their source. It is
filled under another name and then renamed, so that nobody reads a half-written one.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

_SOURCE = Path(__file__).parent


def _is_writable(folder: Path) -> bool:
    """Whether this folder can be written to, or else made."""
    return os.access(next(path for path in (folder, *folder.parents) if path.exists()), os.W_OK)


def cache_folder(dtype: np.dtype[Any]) -> Path:
    """The folder for this dtype: under ``NUMBA_CACHE_DIR``, the package or the user's cache."""
    digest = hashlib.sha256(f"{_SOURCE} {sys.version} {version('numba')}".encode())
    for path in sorted(_SOURCE.glob("*.py")):
        digest.update(path.read_bytes())
    name = f"tensorfit-{digest.hexdigest()[:16]}-{dtype}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen).absolute() / name
    own = _SOURCE / "__pycache__" / name
    if own.exists() or _is_writable(own):
        return own
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "numba" / name


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to fill, which then takes the place of `folder`."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch) / "new"
        shutil.rmtree(folder, ignore_errors=True)
        # Another process may have been quicker, and its kernels are as good.
        with suppress(OSError):
            os.rename(Path(scratch) / "new", folder)
