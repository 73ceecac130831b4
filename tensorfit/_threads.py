"""The state of the process during a solve: its BLAS threads and its heap."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _keep_heap() -> None:
    """Make the C library reuse the memory of freed work arrays, and not return it each time.

    glibc keeps up to twice the largest block below 32 MiB that it has seen freed. Without this
    untouched block, page faults take a quarter of a solve.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, and restore the count when the last of all users leaves.

    Cores are thin matrices: threads cost more to wake than they save, and the two pools that
    NumPy and SciPy bring compete with each other.
    """
    global _users
    with _lock:
        if not _users:
            _keep_heap()
            _limits.enter_context(_controller().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
