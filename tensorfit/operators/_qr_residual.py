"""‖A X − F‖ by two QR sweeps that meet, exact to rounding (see `_residual_cores.py`).

A factor has n times more columns after each core. Once they are more than its W rows, a QR
decomposition cuts them to W, at a cost of n W³ for each core.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate

import numpy as np

from .._checks import Array
from .._linalg import norm, triangular_factor
from .._parallel import each, matmul
from ._residual_cores import FIRST_FACTOR, LAST_FACTOR, Meeting, ResidualCore, mirror

# A QR decomposition runs at about this share of the speed of a matrix product.
_QR_SPEED = 0.5
# Each decomposition repeats the work on the triangle before it, so it waits for this many times W
# new columns.
_WAITING = 4


def _operations(cores: Sequence[ResidualCore]) -> tuple[list[float], list[int]]:
    """The operations of a sweep up to each bond, and the columns of its factor there."""
    steps, columns = [0.0], [1]
    for core in cores:
        height = columns[-1] * core.size
        cut = 2 / _QR_SPEED * core.weight * height * core.width**2 if height > core.width else 0
        steps.append(columns[-1] * core.column_operations + cut)
        columns.append(min(height, core.width))
    return list(accumulate(steps)), columns


def _joining_operations(core: ResidualCore, columns: int) -> float:
    """The operations of joining one lifted column with the `columns` of a right factor."""
    return 2.0 * core.weight * core.size * core.width * columns


def qr_meeting(cores: Sequence[ResidualCore]) -> Meeting:
    """The cheapest meeting of the two sweeps: in the core right of that bond."""
    forward, left = _operations(cores)
    backward, right = _operations(mirror(cores))
    totals = [
        before + after + rows * (core.column_operations + _joining_operations(core, columns))
        for core, before, after, rows, columns in zip(
            cores, forward, backward[-2::-1], left, right[-2::-1]
        )
    ]
    return Meeting(min(totals), totals.index(min(totals)))


def _joined(factors: Sequence[Array]) -> Array:
    """One factor for all these side by side, with no more columns than rows."""
    factor = factors[0] if len(factors) == 1 else np.hstack(factors)
    return triangular_factor(factor.T).T if factor.shape[1] > len(factor) else factor


def _moved(factor: Array, core: ResidualCore) -> Array:
    """The factor one bond further. Its n times as many columns are never held at once."""

    def of_share(some: Sequence[slice]) -> Array:
        held: list[Array] = []
        for columns in some:
            if sum(part.shape[1] for part in held) > _WAITING * core.width:
                held = [_joined(held)]
            held.append(core.lifted(factor[:, columns]))
        return _joined(held)

    operations = float(core.weight * core.size * factor.shape[1] * core.width**2)
    return _joined(each(of_share, core.shares(factor, operations), operations))


def qr_factors(cores: Sequence[ResidualCore]) -> Iterator[Array]:
    """The left factor at each bond."""
    return accumulate(cores, _moved, initial=FIRST_FACTOR)


def qr_norm(cores: Sequence[ResidualCore], bond: int) -> float:
    """The norm, from the factors on both sides of the core right of a `bond`."""
    core = cores[bond]
    left = reduce(_moved, cores[:bond], FIRST_FACTOR)
    right = reduce(_moved, mirror(cores[bond + 1 :]), LAST_FACTOR)
    operations = left.shape[1] * _joining_operations(core, right.shape[1])
    norms = each(
        lambda some: norm(matmul(right.T, core.lifted(left[:, some]))),
        core.pieces(left),
        operations,
    )
    return math.hypot(*norms)
