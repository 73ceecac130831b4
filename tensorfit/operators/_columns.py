"""Dependent columns of a matrix, found without mixing the columns as an SVD would.

An entry counts as zero only when it cancels against its own terms, so a term of an operator is
never lost for being small beside another.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import EPSILON, OPERATION_NOISE, adjoint, magnitudes

# A difference below this share of its terms is their rounding error.
_CANCELLED = 64 * EPSILON
# The error allowed in a whole elimination, whose small pivots may amplify that of each step.
_ELIMINATION_ERROR = 1024 * EPSILON
# How much larger than a column the terms that replace it may be: lower ranks against lost digits.
_GROWTH = 16
# A scaled column this far from the span of the others is certainly independent. The test
# squares the matrix, so it cannot see much less.
_CLEAR_DISTANCE = 1e-5
# Elimination takes one pass over the matrix per column. Beyond this many columns and this share of
# nonzeros it costs more than a rounding, and has no structure to keep.
_MANY_COLUMNS = 64
_FILLED_SHARE = 0.25
_SMALLEST = np.finfo(float).tiny


def proportional_columns(
    matrix: Array, tolerance: float = OPERATION_NOISE
) -> tuple[Array, Array, Array]:
    """Columns J, and groups g and ratios c with M[:, j] = c[j] M[:, J[g[j]]] in every entry.

    A zero column has the ratio zero, and is in J only if all are zero.
    """
    count = matrix.shape[1]
    peaks = magnitudes(matrix).max(axis=0)
    live = np.flatnonzero(peaks)
    leaders = np.full(count, live[0] if len(live) else 0)
    ratios = np.zeros(count, matrix.dtype)
    if len(live):
        # Multiples of one column share this weighted mean, but for rare accidents of rounding.
        scaled = matrix[:, live] / peaks[live]
        first = scaled[(scaled != 0).argmax(axis=0), np.arange(len(live))]
        probe = np.cos(np.arange(len(matrix)) ** 1.5)
        means = probe @ scaled * (first.conj() / np.abs(first)) / np.abs(scaled).sum(axis=0)
        _, earliest, groups = np.unique(means.round(10), return_index=True, return_inverse=True)
        leaders[live] = live[earliest[groups]]
        ratios[live] = 1

        followers = live[leaders[live] != live]
        own, led = matrix[:, followers], matrix[:, leaders[followers]]
        pivots = magnitudes(led).argmax(axis=0), np.arange(len(followers))
        # A ratio that is no float fails the comparison, as it should.
        with np.errstate(all="ignore"):
            found = own[pivots] / led[pivots]
            confirmed = (np.abs(own - found * led) <= tolerance * np.abs(own)).all(axis=0)
        ratios[followers[confirmed]] = found[confirmed]
        leaders[followers[~confirmed]] = followers[~confirmed]
    kept, groups = np.unique(leaders, return_inverse=True)
    return kept, groups, ratios


def independent_columns(matrix: Array) -> tuple[Array, Array] | None:
    """Columns J and coefficients C with M = M[:, J] C, or None if no column can be spared."""
    count = matrix.shape[1]
    if count == 1:
        return None
    if not matrix.any():
        return np.zeros(1, np.intp), np.zeros((1, count))
    if count <= _MANY_COLUMNS or np.count_nonzero(matrix) <= _FILLED_SHARE * matrix.size:
        matrix = matrix[matrix.any(axis=1)]
        if _clearly_independent(matrix):
            return None
        for eliminate in (_keeping_sparsest, _keeping_largest):
            kept, combinations = eliminate(matrix)
            if len(kept) == count:
                return None
            if _is_stable(matrix, kept, combinations):
                return kept, combinations
    return merged_columns(matrix, count - 1)


def merged_columns(matrix: Array, limit: int) -> tuple[Array, Array] | None:
    """J and C with M = M[:, J] C, merging only proportional columns; None if J exceeds `limit`."""
    kept, groups, ratios = proportional_columns(matrix)
    if len(kept) > limit:
        return None
    combinations = np.zeros((len(kept), len(groups)), matrix.dtype)
    combinations[groups, np.arange(len(groups))] = ratios
    return kept, combinations


def _is_stable(matrix: Array, kept: Array, combinations: Array) -> bool:
    """Whether M[:, J] C gives M to rounding error, and from terms that hardly cancel.

    After a pivot that is itself rounding noise, C is huge. M may still come out right, but every
    later orthogonalization of the operator would lose as many digits as the terms cancel.
    """
    sizes = np.abs(matrix)
    scales = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=0))
    terms = sizes[:, kept] @ np.abs(combinations)
    error = np.abs(matrix[:, kept] @ combinations - matrix)
    return bool(np.all(terms / _GROWTH <= scales) and np.all(error <= _ELIMINATION_ERROR * scales))


def _clearly_independent(matrix: Array) -> bool:
    """A test in a few calls, which spares most matrices the elimination."""
    if len(matrix) < matrix.shape[1]:
        return False
    scaled = matrix / (np.abs(matrix).max(axis=1, keepdims=True) + _SMALLEST)
    scaled /= np.abs(scaled).max(axis=0) + _SMALLEST
    try:
        distances = np.linalg.cholesky(adjoint(scaled) @ scaled).diagonal().real
    except np.linalg.LinAlgError:
        return False
    return bool(distances.min() > _CLEAR_DISTANCE)


def _keeping_sparsest(matrix: Array) -> tuple[Array, Array]:
    """J and C by Gaussian elimination that takes the sparsest columns first."""
    rows, count = matrix.shape
    work = np.vstack([matrix, np.eye(count)])
    row_sizes = np.abs(matrix).max(axis=1) + _SMALLEST
    waiting = np.ones(count, dtype=bool)
    needed = np.zeros(count, dtype=bool)
    for column in np.argsort(np.count_nonzero(matrix, axis=0), kind="stable"):
        waiting[column] = False
        pivot = np.argmax(np.abs(work[:rows, column]) / row_sizes)
        if work[pivot, column] == 0:
            continue
        needed[column] = True
        others = np.flatnonzero(waiting & (work[pivot] != 0))
        if len(others):
            update = np.outer(work[:, column], work[pivot, others] / work[pivot, column])
            rest = work[:, others] - update
            rest[np.abs(rest) <= _CANCELLED * np.abs(update)] = 0
            work[:, others] = rest
    kept = np.flatnonzero(needed)
    combinations = -work[rows:][kept]
    combinations[:, kept] = np.eye(len(kept))
    return kept, combinations


def _keeping_largest(matrix: Array) -> tuple[Array, Array]:
    """J and C with complete pivoting, which keeps less structure and smaller coefficients."""
    # Powers of two scale without rounding.
    scales = np.ldexp(0.5, np.frexp(magnitudes(matrix).max(axis=0) + _SMALLEST)[1])
    rows, combinations = skeleton_rows((matrix / scales).T)
    order = np.argsort(rows)
    kept = np.array(rows)[order]
    return kept, combinations.T[order] * scales / scales[kept, None]


def skeleton_rows(matrix: Array) -> tuple[list[int], Array]:
    """Rows I and coefficients C with M = C M[I], by elimination with complete pivoting.

    The largest pivots keep C of order one, so a matrix of low rank up to rounding is seen as such.
    """
    work = matrix.copy()
    term_sizes = np.abs(work)
    row_sizes = term_sizes.max(axis=1)
    kept, multipliers = [], []
    while row_sizes.any():
        row = int(row_sizes.argmax())
        multiplier = work[:, np.abs(work[row]).argmax()].copy()
        multiplier /= multiplier[row]
        kept.append(row)
        multipliers.append(multiplier)

        touched = np.flatnonzero(multiplier)
        update = np.outer(multiplier[touched], work[row])
        term_sizes[touched] += np.abs(update)
        rest = work[touched] - update
        rest[np.abs(rest) <= _CANCELLED * term_sizes[touched]] = 0
        work[touched] = rest
        row_sizes[touched] = np.abs(rest).max(axis=1)
    # M = L U and M[I] = L[I] U, so C = L L[I]⁻¹. The rows of `upper` are the columns of L.
    upper = np.array(multipliers)
    combinations = scipy.linalg.solve_triangular(upper[:, kept], upper, check_finite=False).T
    combinations[kept] = np.eye(len(kept))
    return kept, combinations
