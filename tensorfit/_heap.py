"""Keeping the memory of freed work arrays for the next ones, during a solve and no longer.

glibc returns large freed arrays to the system, and each page of the next one is then a page fault:
up to a quarter of a solve. Its settings cannot be changed and put back. But it never returns a free
gap below a block that is in use, and it serves arrays of any size from such a gap. So we allocate
many small blocks, keep the topmost as a lid, and free the rest.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from ._checks import Array
from ._memory import available_memory

if sys.platform == "linux":
    import resource

# Below 128 KiB a block always comes from the heap. Making one costs one page fault.
_BLOCK_BYTES = 120 * 2**10
# The page faults after which a solve gets its first gap. Smaller solves gain nothing.
_FIRST_FAULTS = 2000
# Blocks per page fault so far. More cost more to make; fewer must be made again sooner.
_BLOCKS_PER_FAULT = 0.12
# The gap is widened each time the faults have grown by this factor, up to this size.
_GROWTH = 3
_MOST_BYTES = 2**29


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    """The function that returns all free pages to the system; None if the C library is no glibc."""
    if sys.platform != "linux":
        return None
    function = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if function is not None:
        function.argtypes = [ctypes.c_size_t]
    return function


def _page_faults() -> int:
    """How many this thread has had; zero where they do not matter."""
    if sys.platform != "linux":
        return 0
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt


class KeptHeap:
    """A context in which `tend`, called now and then, widens the gap as page faults call for it.

    A solve that `is_large` gets its first gap at once: it may end before `tend` is ever called.
    """

    def __init__(self, is_large: bool = False) -> None:
        self._is_large = is_large

    def __enter__(self) -> KeptHeap:
        self._before = _page_faults()
        self._next: float = _FIRST_FAULTS
        self._lid: Array | None = None
        if self._is_large:
            self._widen(_FIRST_FAULTS)
        return self

    def tend(self) -> None:
        """Make or widen the gap, if the solve has had many page faults since the last time."""
        faults = _page_faults() - self._before
        if faults >= self._next:
            self._widen(faults)

    def _widen(self, faults: int) -> None:
        if _malloc_trim() is None:
            return
        # The gap is address space, which a limit may count.
        most = min(_MOST_BYTES, available_memory() // 8) // _BLOCK_BYTES
        count = min(int(_BLOCKS_PER_FAULT * faults), most)
        try:
            blocks = [np.empty(_BLOCK_BYTES, np.uint8) for _ in range(count)]
        except MemoryError:
            return  # The gap is only for speed.
        self._lid = max(blocks, key=lambda block: block.ctypes.data, default=self._lid)
        self._next = _GROWTH * faults if count < most else np.inf

    def __exit__(self, *exception: object) -> None:
        trim = None if self._lid is None else _malloc_trim()
        self._lid = None
        if trim is not None:
            # The result may lie high in the gap, and be a lid itself.
            trim(0)
