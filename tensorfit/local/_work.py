"""Forecasts of what the steps of a visit cost.

Work is in nominal microseconds, computed from the shapes and never read from a clock, so that a
solve is repeatable. Only their ratios matter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._checks import Array
from .._memory import WORK_ENTRIES
from ..operators._packed import Packed
from ..operators._table import Table
from ._operator import LocalOperator

# Operations per microsecond: in products of thin matrices, in a dense and in a banded
# factorization, and in loops over vectors.
PRODUCT_RATE = 25e3
_DENSE_RATE = 45e3
_BAND_RATE = 15e3
LOOP_RATE = 3e3
# The entries per microsecond that are written into a new matrix.
_FILL_RATE = 500
# The microseconds of one call of a kernel: between those of a compiled and of a plain one.
CALL_WORK = 5.0
# A visit makes this many calls, and the work of this many products with the local operator.
_VISIT_CALLS = 30
VISIT_PRODUCTS = 5
# The Krylov steps to expect on a merged line of a definite operator.
_LINE_STEPS = 5
# The most unknowns whose matrix may be stored whole.
DENSE_UNKNOWNS = 4100


def product_work(operator: LocalOperator, in_single: bool = False) -> float:
    """The work of a Krylov step without a preconditioner."""
    vectors = 8 * operator.unknowns / LOOP_RATE
    return 2 * CALL_WORK + operator.operations / PRODUCT_RATE / (1 + in_single) + vectors


def visit_work(operator: LocalOperator) -> float:
    """The work of a visit but for its solve: the residual, the SVD and the environments."""
    return _VISIT_CALLS * CALL_WORK + VISIT_PRODUCTS * product_work(operator)


def dense_work(unknowns: int, channels: int, definite: bool) -> float:
    """The work of dense factors of a local operator with this many right channels."""
    if unknowns > DENSE_UNKNOWNS:
        return math.inf
    assembly = unknowns**2 * (1 / _FILL_RATE + 2 * channels / PRODUCT_RATE)
    return 4 * CALL_WORK + assembly + unknowns**3 * (1 if definite else 2) / 3 / _DENSE_RATE


def band_work(size: int, width: int, block: int) -> float:
    """The work of banded factors, for a mode of this `size` and half `width` and r r' = `block`."""
    unknowns, reach = size * block, (width + 1) * block
    # The band, and LAPACK's copy with room for the exchanges of rows.
    if 5 * unknowns * reach > WORK_ENTRIES:
        return math.inf
    assembly = 5 * unknowns * reach / _FILL_RATE
    return 10 * CALL_WORK + assembly + 3 * unknowns * reach**2 / _BAND_RATE


def elimination_work(size: int, width: int, block: int) -> tuple[float, float]:
    """The same for block elimination, and the work of a solve with its factors."""
    count, order = size / max(width, 1), max(width, 1) * block
    if count * order**2 > WORK_ENTRIES:
        return math.inf, math.inf
    build = 8 * CALL_WORK + 6 * order**3 / _BAND_RATE
    return count * build, count * (3 * CALL_WORK + 4 * order**2 / LOOP_RATE)


def basis_work(operator: LocalOperator, vectors: float) -> float:
    """The work of making a vector orthogonal to so many others, as GMRES does."""
    return 4 * vectors * operator.unknowns / LOOP_RATE


def squaring_work(operator: Sequence[Table | Array], visits: float) -> float:
    """The work of forming Aᴴ A and of a sweep with it, if the visits with A take `visits`."""
    total = 0.0
    for part in operator:
        size = part.size if isinstance(part, Table) else part.shape[1]
        entries = part.nonzero_count if isinstance(part, Table) else part.size
        # Each entry meets those in one row of each block, and is written a few times.
        total += 100 * CALL_WORK + 10 * entries**2 / size / _FILL_RATE
    # The square has R times the channels, and its solves take about as long as the visits.
    return total + 2 * max(part.shape[-1] for part in operator) * visits


def line_work(line: Packed, rank: int, columns: int, definite: bool) -> float:
    """The work of a visit to a core with sparse blocks, between these ranks."""
    entries, channels, following = line.values.shape
    unknowns = line.size * rank * columns
    products = 2 * unknowns * (channels * rank + following * columns) / PRODUCT_RATE
    loops = 4 * entries * max(channels, following) * rank * columns / LOOP_RATE
    step = products + loops
    # Only for a definite operator can block Jacobi be counted on.
    width = round(entries / line.size) // 2
    shape = line.size, width, rank * columns
    direct = min(band_work(*shape), sum(elimination_work(*shape)))
    solve = _LINE_STEPS * step if definite else direct
    return _VISIT_CALLS * CALL_WORK + VISIT_PRODUCTS * step + solve
