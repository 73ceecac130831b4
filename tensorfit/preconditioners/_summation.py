"""Rounding a weighted sum of many trains of one shape, without forming its block diagonal cores.

The cores of the s trains come stacked, as (s, n, ρ, ρ'). One sweep finds orthonormal frames for the
s ρ' left parts at each bond, each weighted by the norm of its right part. The frames are not much
wider than the ranks of the sum, which a TT-SVD on the way back then reaches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import OPERATION_NOISE, adjoint, row_norms, svd_split, truncation_rank
from ..formats._cores import Canonical, truncate_back
from ._protocol import Target

# Random samples beyond the rank: more make a missed direction less likely, and cost more.
_OVERSAMPLING = 6
# The share of the error that the first sweep may make. Less gives it wider frames.
_FIRST_SHARE = 0.1
# Frames may be this wide under any rank limit, since terms that cancel need more than their sum.
_FREE_WIDTH = 48


def _normalized(stacks: Sequence[Array]) -> tuple[list[Array], list[Array], Array]:
    """The stacks of the trains scaled to norm one, the norms (s, ρ') of their parts right of each
    core, and log₂ of the norms that they had."""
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


def _dominant_range(
    matrix: Array, norms: Array, threshold: float, guess: int, limit: int, rng: np.random.Generator
) -> Array:
    """At most `limit` orthonormal columns that span `matrix` · diag(`norms`) up to `threshold`.

    The range is sampled with about `guess` random vectors, and with more until some are spare.
    """
    width = min(guess, limit) + _OVERSAMPLING
    while True:
        whole = 4 * width > 3 * min(matrix.shape)
        if whole:
            sample = matrix * norms
        else:
            random = rng.standard_normal((len(norms), width)) / math.sqrt(width)
            sample = matrix @ (norms[:, None] * random)
        basis, carry = svd_split(sample)
        rank = min(truncation_rank(row_norms(carry), threshold), limit)
        if whole or rank <= width - _OVERSAMPLING // 2:
            return np.ascontiguousarray(basis[:, :rank])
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

    rng = np.random.default_rng(0)
    cores = []
    carry = weights[None, kept]
    for mode, stack in enumerate(stacks):
        checkpoint(2 * stack.size * len(carry))
        stack = stack[kept]
        count, size, rows, columns = stack.shape
        rank = len(carry)
        # The carry times each term's core, as the transpose of the unfolding (n r, s ρ').
        terms = stack.transpose(0, 3, 1, 2).reshape(count, -1, rows)
        matrix = (terms @ carry.T.reshape(count, rows, rank)).reshape(count * columns, -1).T
        if mode == len(target.ranks):
            cores.append(matrix.sum(axis=1).reshape(size, rank, 1))
            break
        guess = max(9 * rank // 8, 8 * columns)
        # Twice the final rank leaves the choice among the directions to the TT-SVD.
        limit = max(2 * target.ranks[mode], _FREE_WIDTH)
        if target.ranks[mode] >= math.prod(later.shape[1] for later in stacks[mode + 1 :]):
            # That rank is all that the right modes allow, and no wish to save work.
            limit = matrix.shape[1]
        basis = _dominant_range(matrix, norms[mode][kept].ravel(), threshold, guess, limit, rng)
        cores.append(basis.reshape(size, rank, -1))
        carry = adjoint(basis) @ matrix

    length = float(np.linalg.norm(cores[-1]))
    thresholds = [allowed(length)] * len(target.ranks)
    train = truncate_back(Canonical(cores, [], False), thresholds, target.ranks)
    return train.scaled(2.0**exponent)
