"""Large steps of a solve, shared among threads.

Each thread calls the BLAS on one core, on its own piece of the result. Unlike the threads of a
BLAS, these also share sparse products and copies, and they sleep between two steps. The user
sets their number as for the BLAS: by ``OMP_NUM_THREADS``, or with threadpoolctl.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ._checks import Array
from ._threads import allowed_threads, become_helper, single_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

# The floating point operations that pay for waking a thread: about a fifth of a millisecond.
PIECE_OPERATIONS = 7e6
# Reading or writing an entry that is not in the cache takes as long as this many operations.
ENTRY_OPERATIONS = 30
# Factors with fewer entries are not even looked at.
_FEW_ENTRIES = 20_000


@cache
def _helpers() -> ThreadPoolExecutor:
    """The pool. It starts a thread only when none is idle."""
    return ThreadPoolExecutor(os.cpu_count(), "tensorfit", become_helper)


if hasattr(os, "register_at_fork"):
    # The threads of the pool do not live on in a child.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def operation_weight(dtype: np.dtype[Any]) -> float:
    """A complex product takes four real ones, and single precision half the time."""
    return dtype.itemsize / (4 if dtype.kind == "c" else 8)


def thread_count(operations: float) -> int:
    """How many threads a step of this many operations should use."""
    if operations < 2 * PIECE_OPERATIONS:
        return 1
    return int(min(allowed_threads(), operations / PIECE_OPERATIONS))


def pieces(length: int, count: int) -> list[slice]:
    """`range(length)` in at most `count` slices of about one size."""
    count = max(min(count, length), 1)
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def _offered(work: Callable[[], None], count: int) -> list[Future[None]]:
    """The calls of `work` that the helpers have taken on, out of `count`."""
    futures = []
    try:
        for _ in range(count):
            # The context holds the time limit.
            futures.append(_helpers().submit(copy_context().run, work))
    except RuntimeError as error:
        # Python closes all pools when the main thread ends. A solve in another goes on alone.
        if "cannot schedule" not in str(error):
            raise
    return futures


def each(
    function: Callable[[Item], Result], items: Sequence[Item], operations: float
) -> list[Result]:
    """The result of a function for each item. All calls together take this many `operations`."""
    count = min(thread_count(operations), len(items))
    if count < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting, lock = list(range(len(items)))[::-1], threading.Lock()

    def work() -> None:
        try:
            while True:
                with lock:
                    if not waiting:
                        return
                    index = waiting.pop()
                results[index] = function(items[index])
        except BaseException:
            with lock:
                waiting.clear()
            raise

    futures = _offered(work, count - 1)
    try:
        with single_blas_thread(strict=True):
            work()
    finally:
        # A helper that has not woken up by now is not waited for.
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return results


def in_pieces(function: Callable[[slice], Result], length: int, operations: float) -> list[Result]:
    """`each` on one slice of `range(length)` per thread."""
    return each(function, pieces(length, thread_count(operations)), operations)


def matmul(left: Array, right: Array, out: Array | None = None) -> Array:
    """left @ right, for matrices or stacks of them."""
    if left.size + right.size < _FEW_ENTRIES or allowed_threads() == 1:
        return np.matmul(left, right, out=out)
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    dtype = np.result_type(left, right)
    result = np.empty((*batch, rows, columns), dtype) if out is None else out
    moved = ENTRY_OPERATIONS / 2 * (left.size + right.size + result.size)
    operations = operation_weight(dtype) * max(2.0 * result.size * inner, moved)
    count = thread_count(operations)

    def by_batch(part: slice) -> None:
        a, b = (x[part] if x.ndim == result.ndim and len(x) > 1 else x for x in (left, right))
        np.matmul(a, b, out=result[part])

    def by_rows(part: slice) -> None:
        np.matmul(left[..., part, :], right, out=result[..., part, :])

    def by_columns(part: slice) -> None:
        np.matmul(left, right[..., part], out=result[..., part])

    if count == 1:
        np.matmul(left, right, out=result)
    elif batch and (batch[0] % count == 0 or batch[0] >= 4 * count):
        in_pieces(by_batch, batch[0], operations)
    elif inner > 4 * max(rows, columns):
        # Pieces of the result would each read most of both factors.
        parts = in_pieces(lambda part: left[..., part] @ right[..., part, :], inner, operations)
        np.sum(parts, axis=0, out=result)
    elif rows >= columns:
        in_pieces(by_rows, rows, operations)
    else:
        in_pieces(by_columns, columns, operations)
    return result


def sparse_matmul(blocks: Any, matrix: Array) -> Array:
    """blocks @ matrix, where the first may also be a sparse matrix of SciPy."""
    if isinstance(blocks, np.ndarray):
        return matmul(blocks, matrix)
    rows, columns = blocks.shape[0], matrix.shape[1]
    # SciPy's loop runs at about a sixth of the speed of a BLAS.
    operations = 12.0 * blocks.nnz * columns * matrix.itemsize / 8
    if thread_count(operations) == 1:
        return blocks @ matrix
    result = np.empty((rows, columns), np.result_type(blocks.dtype, matrix.dtype))

    def by_rows(part: slice) -> None:
        result[part] = blocks[part] @ matrix

    in_pieces(by_rows, rows, operations)
    return result


def contiguous(array: Array) -> Array:
    """`numpy.ascontiguousarray`."""
    operations = 2 * ENTRY_OPERATIONS * array.size
    if array.flags.c_contiguous or thread_count(operations) == 1:
        return np.ascontiguousarray(array)
    result = np.empty(array.shape, array.dtype)
    axis = int(np.argmax(array.shape[:-1] or [0]))
    source, target = array.swapaxes(0, axis), result.swapaxes(0, axis)
    in_pieces(lambda part: np.copyto(target[part], source[part]), len(source), operations)
    return result
