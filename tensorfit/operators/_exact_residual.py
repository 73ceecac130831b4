"""‖A X − F‖ by two sweeps that meet, with all of each factor (see `_residual_cores.py`).

A factor has n times more columns after each core. Once they are more than its W rows, a QR
decomposition can cut them to W, at a cost of n W³ for each core. Carrying the Gram matrix instead
costs n W² r. That expands the squared norm into ⟨A X, A X⟩ − 2 Re⟨A X, F⟩ + ⟨F, F⟩, whose terms
cancel, and so it serves only where `expansion_noise` is far below the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, gram_matrix, norm, row_norms, triangular_factor
from .._parallel import matmul
from ._residual_cores import FIRST_FACTOR, LAST_FACTOR, ResidualCore, mirror
from ._sketch import pilot_factors

# The error of entry (i, j) of a computed Gram matrix G, relative to √(G_ii G_jj).
GRAM_ROUNDING = 32 * EPSILON
# The least columns of a sketch that gives the norms of a factor's rows to about a factor of two.
_NORM_SAMPLES = 12
# A QR decomposition runs at about this share of the speed of a matrix product.
_QR_SPEED = 0.5


class Meeting(NamedTuple):
    """The `bond` at which two sweeps meet, and about their `operations`."""

    bond: int
    operations: float


def _operations(cores: Sequence[ResidualCore], expands: bool) -> tuple[list[float], list[int]]:
    """The operations of a sweep up to each bond, and the columns of its factor there."""
    steps, columns, is_gram = [0.0], [1], False
    for core in cores:
        height = columns[-1] * core.size
        step = columns[-1] * core.column_operations
        if is_gram:
            step = 2 * core.before * core.column_operations
        elif height > core.width:
            step += core.weight * height * core.width**2 * (1 if expands else 2 / _QR_SPEED)
            is_gram = expands
        steps.append(step)
        columns.append(core.width if is_gram else min(height, core.width))
    return list(accumulate(steps)), columns


def best_meeting(cores: Sequence[ResidualCore], expands: bool) -> Meeting:
    """The cheapest meeting of QR sweeps or, with `expands`, of sweeps with Gram matrices."""
    forward, left = _operations(cores, expands)
    backward, right = _operations(mirror(cores), expands)
    widths = [2, *(core.width for core in cores)]
    totals = [
        before + after + 2.0 * cores[0].weight * rows * width * columns
        for before, after, rows, width, columns in zip(
            forward, backward[::-1], left, widths, right[::-1]
        )
    ]
    return Meeting(totals.index(min(totals)), min(totals))


def _factor(cores: Sequence[ResidualCore], factor: Array) -> Array:
    for core in cores:
        factor = core.lifted(factor)
        if factor.shape[1] > len(factor):
            factor = triangular_factor(factor.T).T
    return factor


def qr_norm(cores: Sequence[ResidualCore], bond: int) -> float:
    """The norm, exact to rounding, from the factors on both sides of a `bond`."""
    left, right = _factor(cores[:bond], FIRST_FACTOR), _factor(mirror(cores[bond:]), LAST_FACTOR)
    return norm(matmul(left.T, right))


def _gram(cores: Sequence[ResidualCore], factor: Array) -> Array:
    waiting = list(cores)
    while waiting and factor.shape[1] <= len(factor):
        factor = waiting.pop(0).lifted(factor)
    gram = gram_matrix(np.ascontiguousarray(factor.T)).conj()
    for core in waiting:
        gram = core.transferred(gram)
    return gram


def expanded_norm(cores: Sequence[ResidualCore], bond: int) -> float:
    """The norm, from the Gram matrices on both sides of a `bond`."""
    left, right = _gram(cores[:bond], FIRST_FACTOR), _gram(mirror(cores[bond:]), LAST_FACTOR)
    left = left * right if left.dtype != right.dtype else np.multiply(left, right, out=left)
    return math.sqrt(max(float(left.sum().real), 0.0))


def _norm_samples(cores: Sequence[ResidualCore]) -> int:
    # The spread of a sketch grows with its cuts, and falls with its columns.
    return max(_NORM_SAMPLES, len(cores) // 2)


def noise_operations(cores: Sequence[ResidualCore]) -> float:
    """About the operations of `expansion_noise`, whose thin products run at a third of the rate."""
    return 9 * _norm_samples(cores) * sum(core.column_operations for core in cores)


def expansion_noise(cores: Sequence[ResidualCore], bond: int) -> float:
    """The rounding error that the square of `expanded_norm` may have.

    If the rows at a bond are sums of terms of the sizes u, entry (i, j) of the Gram matrix is off
    by ε u_i u_j. These errors are independent. With the norms w of the rows on the other side,
    they add up to ε Σ u_i² w_i².
    """
    rng, samples = np.random.default_rng(0), _norm_samples(cores)
    backward = mirror(cores)
    lefts = pilot_factors(cores, FIRST_FACTOR, samples, rng)
    rights = pilot_factors(backward, LAST_FACTOR, samples, rng)
    total = 0.0
    for side, own, other in (
        (cores[:bond], lefts, rights),
        (backward[: len(cores) - bond], rights, lefts),
    ):
        columns = 1
        for core, factor, beyond in zip(side, own, other[-2::-1]):
            # Until the Gram matrix is formed, terms cancel before they are squared.
            is_gram = columns > core.before
            sizes = core.term_sizes(factor) if is_gram else row_norms(core.lifted(factor))
            columns = core.width + 1 if is_gram else columns * core.size
            total += norm(sizes * row_norms(beyond)) ** 2
    return GRAM_ROUNDING * total
