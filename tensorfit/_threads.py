"""The number of BLAS threads during a solve.

Cores are thin matrices: the threads of a BLAS cost more to wake than they save, and the two pools
that NumPy and SciPy bring compete with each other. So a solve runs inside `single_blas_thread`.
It may use as many threads of its own as the BLAS had; see `_parallel.py`.

Most libraries have one count for the whole process. The first Python thread to enter lowers it,
and the last to leave restores it. Others have a count per Python thread, which each thread lowers
and restores for itself.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import threadpoolctl


class _Blas(NamedTuple):
    """A loaded BLAS."""

    get_count: Callable[[], int | None]
    set_count: Callable[[int], Any]
    per_thread: bool


# The libraries whose count was lowered, each with the count that it had.
_Counts = list[tuple[_Blas, int]]


def _is_per_thread(controller: Any) -> bool:
    # Older versions of threadpoolctl set the count of the process in every library.
    if controller.internal_api == "mkl":
        return "MKL_Set_Num_Threads_Local" in getattr(controller, "check_symbols", ())
    uses_openmp = getattr(controller, "threading_layer", None) == "openmp"
    return uses_openmp and hasattr(controller, "_real_set_num_threads") and os.name != "nt"


@cache
def _libraries() -> list[_Blas]:
    # From version 3.8, `set_num_threads` of OpenBLAS silently ignores all Python threads but the
    # one that called it first. The thread that restores the count may be another, so we go below.
    return [
        _Blas(
            controller.get_num_threads,
            getattr(controller, "_real_set_num_threads", controller.set_num_threads),
            _is_per_thread(controller),
        )
        for controller in threadpoolctl.ThreadpoolController().lib_controllers
        if controller.user_api == "blas"
    ]


def _lower(per_thread: bool) -> _Counts:
    """Set the libraries of one kind to one thread, and return the counts that they had."""
    counts = [(lib, lib.get_count() or 1) for lib in _libraries() if lib.per_thread == per_thread]
    counts = [(library, count) for library, count in counts if count > 1]
    for library, _ in counts:
        library.set_count(1)
    return counts


def _restore(counts: _Counts) -> None:
    for library, count in counts:
        library.set_count(count)


class _Process:
    """What the Python threads share."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        # The threads that are inside `single_blas_thread`.
        self.users = 0
        self.counts: _Counts = []


class _Thread(threading.local):
    """What each Python thread has for itself."""

    def __init__(self) -> None:
        self.inside = False
        self.strict = False
        self.counts: _Counts = []


_process = _Process()
_thread = _Thread()


def _enter() -> None:
    with _process.lock:
        if not _process.users:
            _process.counts = _lower(per_thread=False)
        _process.users += 1
    _thread.inside = True
    _thread.counts = _lower(per_thread=True)


def _leave() -> None:
    _thread.inside = False
    _restore(_thread.counts)
    with _process.lock:
        _process.users -= 1
        if not _process.users:
            _restore(_process.counts)


def _after_fork() -> None:
    """Only the forking thread lives on in a child, so the others will never leave or unlock."""
    _process.lock = threading.Lock()
    if _process.users and not _thread.inside:
        _restore(_process.counts)
    _process.users = int(_thread.inside)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def single_blas_thread(strict: bool = False) -> Iterator[None]:
    """Run BLAS on one thread, and restore the count when the last of all users leaves.

    With `strict`, `allowed_threads` is one inside: other workers have the other cores.
    """
    outermost = not _thread.inside
    was_strict = _thread.strict
    if outermost:
        _enter()
    try:
        _thread.strict = was_strict or strict
        yield
    finally:
        _thread.strict = was_strict
        if outermost:
            _leave()


def allowed_threads() -> int:
    """How many threads this one may keep busy: itself alone while other solves run beside it."""
    if not _thread.inside or _thread.strict or _process.users > 1:
        return 1
    return max((count for _, count in _process.counts + _thread.counts), default=1)


def become_helper() -> None:
    """Put a new thread that only ever works for a solve on one BLAS thread."""
    _lower(per_thread=True)
