"""The products with an operator, shared among threads.

Each is a chain of three steps in which the columns of the result never meet. So a thread takes some
columns through the whole chain, in its own cache, and the threads wait for each other only once.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._parallel import in_pieces, operation_weight, thread_count
from ._contractions import squared_norm, times_each
from ._primitives import Blocks, Matrix, Stack


def _by_columns(
    function: Callable[[Stack], Stack], factor: Stack, out: Stack, operations: float
) -> Stack:
    """`function` of the columns of a `factor`, which gives those columns of the result."""

    def fill(part: slice) -> None:
        out[:, :, part] = function(np.ascontiguousarray(factor[:, :, part]))

    operations *= operation_weight(out.dtype)
    if thread_count(operations) == 1:
        return function(factor)
    in_pieces(fill, out.shape[2], operations)
    return out


def _row_count(blocks: Blocks) -> int:
    if isinstance(blocks, tuple):
        values, _, starts = blocks
        return len(starts) - 1 if len(starts) else len(values)
    return int(blocks.shape[0])


class SharedProducts:
    """The kernels of these names, built on an `apply_local` and a `lift` for one thread."""

    def __init__(self, apply_local: Callable[..., Stack], lift: Callable[..., Stack]) -> None:
        self._apply_local = apply_local
        self._lift = lift

    def apply_local(self, left: Matrix, leftward: Blocks, right: Stack, core: Stack) -> Stack:
        """By the columns of the right environment."""
        operations = 2 * core.size * (left.shape[1] + right[:, 0].size)
        return _by_columns(
            lambda some: self._apply_local(left, leftward, some, core),
            right,
            np.empty_like(core),
            operations,
        )

    def local_residual(
        self, left: Matrix, leftward: Blocks, right: Stack, core: Stack, rhs: Stack
    ) -> tuple[Stack, float, float]:
        """With that product."""
        image = self.apply_local(left, leftward, right, core)
        residual = np.subtract(rhs, image, out=image)
        return residual, math.sqrt(squared_norm(residual)), math.sqrt(squared_norm(rhs))

    def lift(self, environment: Stack, rightward: Blocks, core: Stack) -> Stack:
        """By the columns of the core."""
        size, rank, columns = core.shape
        shape = _row_count(rightward) // size, size * environment.shape[1], columns
        out = np.empty(shape, core.dtype)
        return _by_columns(
            lambda some: self._lift(environment, rightward, some), core, out, 3 * out.size * rank
        )

    def advance(
        self,
        lifted: Stack,
        kept: int,
        tests: Matrix,
        environment: Stack,
        rightward: Blocks,
        added: Stack,
    ) -> Stack:
        """With that `lift`."""
        result = times_each(tests, lifted[:, :, :kept])
        if not added.shape[2]:
            return result
        return np.dstack([result, times_each(tests, self.lift(environment, rightward, added))])
