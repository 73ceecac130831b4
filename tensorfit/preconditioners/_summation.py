"""Rounding a weighted sum of many trains of one shape, without forming its block diagonal cores.

The cores of the s trains come stacked, as (s, n, ρ, ρ'). One sweep finds orthonormal frames for the
s ρ' left parts at each bond, weighted by the right parts. Those are nearly dependent, and their
Gram matrix shows it, so the frames are not much wider than the ranks of the sum. A TT-SVD on the
way back then reaches these.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import (
    NOISE,
    OPERATION_NOISE,
    SMALLEST_NORM,
    adjoint,
    pivoted_cholesky,
    row_norms,
    triangular_factor,
    truncation_rank,
)
from .._memory import WORK_ENTRIES
from .._parallel import contiguous, each, matmul
from ..formats._cores import Canonical, dominant_columns, truncate_back
from ._protocol import Target

# Random samples beyond the rank: more make a missed direction less likely, and cost more.
_OVERSAMPLING = 6
# The share of the error that the first sweep may make. Less gives it wider frames.
_FIRST_SHARE = 0.1
# Frames may be this wide under any rank limit, since terms that cancel need more than their sum.
_FREE_WIDTH = 48


class _RightParts(NamedTuple):
    """The Gram matrix of the s ρ' right parts is about Z Zᴴ + diag(`rest`)², with Z = `factor`."""

    factor: Array
    rest: Array

    def sample(self, width: int, rng: np.random.Generator) -> Array:
        """Random columns whose Gram matrix is that one on average."""
        known, noise = self.factor.shape[1], rng.standard_normal((sum(self.factor.shape), width))
        return (self.factor @ noise[:known] + self.rest[:, None] * noise[known:]) / math.sqrt(width)


def _normalized(stacks: Sequence[Array]) -> tuple[list[Array], list[Array], Array]:
    """The trains scaled to norm one, the norms of their right parts, and log₂ of their own norms.

    The second result holds an array (s, ρ') for each core.
    """
    count = len(stacks[0])
    gram, levels = np.ones((count, 1, 1)), np.zeros(count)
    scaled, norms = [], []
    for stack in reversed(stacks):
        checkpoint(4 * stack.size * stack.shape[3])
        norms.append(np.sqrt(np.abs(gram.diagonal(axis1=1, axis2=2))))
        rows = stack.transpose(0, 2, 1, 3).reshape(count, stack.shape[2], -1)
        weighted = (rows.reshape(count, -1, stack.shape[3]) @ gram).reshape(rows.shape)
        gram = weighted @ adjoint(rows)
        peaks = np.abs(gram).max(axis=(1, 2), keepdims=True) + 1e-300
        gram = gram / peaks
        scaled.append(stack / np.sqrt(peaks)[..., None])
        levels += np.log2(peaks.ravel()) / 2
    return scaled[::-1], norms[::-1], levels


def _gram_step(stack: Array, gram: Array) -> Array:
    """The Gram matrix (s, ρ, s, ρ) of the right parts, one core further left."""
    count, size, rows, columns = stack.shape
    if rows == columns == 1:
        vectors = stack.reshape(count, size)
        return gram * (vectors @ adjoint(vectors)).reshape(gram.shape)
    # The axes of a term are (p, i, q) here.
    terms = np.ascontiguousarray(stack.swapaxes(1, 2))
    result = np.empty((count, rows, count, rows), np.result_type(stack, gram))
    operations = 2.0 * count * stack.size * (rows + columns)

    def fill(term: int) -> None:
        """The blocks of this term with all later ones, and their mirror images."""
        checkpoint(operations / count)
        weighted = terms[term:].reshape(-1, rows * size, columns) @ gram[term:, :, term]
        blocks = weighted.reshape(-1, size * columns) @ adjoint(terms[term].reshape(rows, -1))
        result[term:, :, term] = blocks.reshape(-1, rows, rows)
        result[term, :, term:] = adjoint(blocks).reshape(rows, -1, rows)

    each(fill, range(count), operations)
    return result


def _right_parts(stacks: Sequence[Array], norms: Sequence[Array]) -> list[_RightParts]:
    """For each bond. If their Gram matrices are too large, the parts are taken as orthogonal."""
    count = len(stacks[0])
    if max(part.size for part in norms) ** 2 > WORK_ENTRIES:
        return [_RightParts(np.empty((part.size, 0)), part.ravel()) for part in norms[:-1]]
    gram, parts = np.ones((count, 1, count, 1)), []
    for stack in stacks[:0:-1]:
        gram = _gram_step(stack, gram)
        square = gram.reshape(count * stack.shape[2], -1)
        sizes = np.sqrt(np.abs(square.diagonal())) + SMALLEST_NORM
        # What the Gram matrix cannot resolve is kept as a part of each, orthogonal to all others.
        factor = adjoint(pivoted_cholesky(square / sizes / sizes[:, None], NOISE))
        parts.append(_RightParts(sizes[:, None] * factor, math.sqrt(NOISE) * sizes))
    return parts[::-1]


def _dominant_range(
    matrix: Array,
    right: _RightParts,
    threshold: float,
    guess: int,
    limit: int,
    rng: np.random.Generator,
) -> Array:
    """At most `limit` orthonormal columns that span `matrix` times the `right` parts.

    The range is sampled with about `guess` random vectors, and with more until some are spare and
    what they show is below `threshold`.
    """
    width, sample = min(guess, limit) + _OVERSAMPLING, np.empty((len(matrix), 0))
    while True:
        is_whole = 4 * width > 3 * min(matrix.shape)
        if is_whole:
            weights = np.hstack([right.factor, np.diag(right.rest)])
            sample = matmul(matrix, triangular_factor(weights.T).T)
        else:
            known = sample.shape[1]
            more = matmul(matrix, right.sample(width - known, rng) * math.sqrt(1 - known / width))
            sample = np.hstack([sample * math.sqrt(known / width), more]) if known else more
        basis, carry = dominant_columns(sample)
        rank = min(truncation_rank(row_norms(carry), threshold), limit)
        if is_whole or rank <= width - _OVERSAMPLING:
            return contiguous(basis[:, :rank])
        width = min(3 * width // 2, limit + _OVERSAMPLING)


def rounded_sum(stacks: Sequence[Array], weights: Array, target: Target) -> Canonical:
    """Σ_k weights[k] · (train k), to the target's accuracy and ranks."""
    stacks, norms, levels = _normalized(stacks)
    sizes = np.abs(weights) + 1e-300
    levels += np.log2(sizes)
    exponent = math.ceil(levels.max())
    weights = weights / sizes * np.exp2(levels - exponent)
    total = float(np.abs(weights).sum())

    def allowed(size: float) -> float:
        """The error per bond in a sum of this norm."""
        amplification = max(target.gain * size * 2.0 ** min(exponent, 500), 1.0)
        share = max(target.accuracy / amplification, OPERATION_NOISE)
        return share * size / math.sqrt(len(target.ranks) or 1)

    threshold = _FIRST_SHARE * allowed(total)
    kept = np.abs(weights) * len(weights) >= threshold

    if not kept.all():
        stacks, norms = [stack[kept] for stack in stacks], [part[kept] for part in norms]
    rights = _right_parts(stacks, norms)

    rng = np.random.default_rng(0)
    cores = []
    carry = weights[None, kept]
    for mode, stack in enumerate(stacks):
        checkpoint(2 * stack.size * len(carry))
        count, size, rows, columns = stack.shape
        rank = len(carry)
        # The carry times each term's core, as the transpose of the unfolding (n r, s ρ').
        terms = stack.transpose(0, 3, 1, 2).reshape(count, -1, rows)
        matrix = matmul(terms, carry.T.reshape(count, rows, rank)).reshape(count * columns, -1).T
        if mode == len(target.ranks):
            cores.append(matrix.sum(axis=1).reshape(size, rank, 1))
            break
        guess = max(9 * rank // 8, 12 * columns)
        # Twice the final rank leaves the choice among the directions to the TT-SVD.
        limit = max(2 * target.ranks[mode], _FREE_WIDTH)
        if target.ranks[mode] >= math.prod(later.shape[1] for later in stacks[mode + 1 :]):
            # That rank is all that the right modes allow, and no wish to save work.
            limit = matrix.shape[1]
        basis = _dominant_range(matrix, rights[mode], threshold, guess, limit, rng)
        cores.append(basis.reshape(size, rank, -1))
        carry = matmul(matrix.T, basis.conj()).T

    length = float(np.linalg.norm(cores[-1]))
    thresholds = [allowed(length)] * len(target.ranks)
    train = truncate_back(Canonical(cores, [], False), thresholds, target.ranks)
    return train.scaled(2.0**exponent)
