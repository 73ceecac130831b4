"""How much memory this process may still use."""

from __future__ import annotations

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

if sys.platform != "win32":
    import resource

# Assumed where the system does not tell.
_DEFAULT_BYTES = 2**36
# The numbers in one piece of a long computation: larger pieces save calls, but leave the cache.
CACHE_ENTRIES = 2**17
# The same for a piece that is made of matrix products, which are slow on thin matrices.
PIECE_ENTRIES = 2**19
# The most numbers that a solver holds to save work: in a Krylov basis, or in kept factors.
WORK_ENTRIES = 2**24


@cache
def keep_freed_pages() -> None:
    """Have the C library reuse the memory of temporary arrays, and not fault it in anew each time.

    glibc keeps freed blocks up to the size of the largest that it has seen freed, or 32 MB. A block
    just below that is made and freed here. It is never touched, and so takes no memory.
    """
    with suppress(MemoryError):
        np.empty(2**25 - 2**16, np.uint8)


def _windows_memory() -> int:
    # MEMORYSTATUSEX is eight words: its own length in bytes, and the physical memory, come first.
    status = (ctypes.c_uint64 * 8)(64)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):  # type: ignore[attr-defined]
        raise OSError("GlobalMemoryStatusEx failed")
    return status[1]


def _physical_memory() -> int:
    try:
        if sys.platform == "win32":
            return _windows_memory()
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _DEFAULT_BYTES


def _text(path: Path) -> str:
    """The content of a file of the kernel; empty where it has no such file."""
    try:
        return path.read_text(encoding="ascii", errors="replace").strip()
    except OSError:
        return ""


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The bytes that each control group around this process allows: a container, a batch job."""
    limits = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        # A parent's limit binds too, and a container may see its own group as the root.
        own = Path(group.lstrip("/"))
        texts = [_text(mount / folder / name) for folder in (own, *own.parents)]
        limits += [int(text) for text in texts if text.isdigit()]
    return limits


@cache
def _installed_memory() -> int:
    return min([_physical_memory(), *cgroup_limits()])


def _mapped_bytes(column: int) -> int:
    """A column of /proc/self/statm, in bytes; zero on systems without it."""
    pages = _text(Path("/proc/self/statm")).split()
    return int(pages[column]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def available_memory() -> int:
    """The bytes of the machine or the container, or what ``ulimit -v`` or ``-d`` leaves of them."""
    available = _installed_memory()
    if sys.platform != "win32":
        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                # These limits count address space, of which the libraries alone take much.
                available = min(available, max(limit - _mapped_bytes(column), 0))
    return available
