"""New directions for a frame, from the part of the residual that is normal to the manifold.

An environment carries, beside the rows of the iterate's frame, a few rows tested with vectors
drawn normal to it. They are scaled so that squared norms are right on average. The residual
between a left frame and these rows of the right side is a sample of its normal part at that bond:
its size says whether the rank there is too low, and its range gives the directions to add.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._linalg import adjoint, norm, row_norms, svd_split, truncation_rank
from ..formats._cores import times, unfold


class RandomMatrices:
    """Normally distributed matrices, cut at random places from one pool, which saves drawing."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self._pool = rng, np.zeros(0)

    def matrix(self, rows: int, columns: int) -> Array:
        """A matrix Ω with E[Ω Ωᵀ] = I."""
        size = rows * columns
        if len(self._pool) < size + 1000:
            self._pool = self.rng.standard_normal(3 * size // 2 + 2000)
        start = int(self.rng.integers(len(self._pool) - size))
        return self._pool[start : start + size].reshape(rows, columns) / math.sqrt(columns or 1)


def sample_size(rank: int) -> int:
    """How many directions to sample at a bond of this rank."""
    return max(4, rank // 2)


def with_samples(frame: Array, rows: int, samples: int, noise: RandomMatrices) -> Array:
    """Test vectors (n, rows, r' + samples): a frame (n, r, r'), then random ones normal to it."""
    size, own, rank = frame.shape
    if rows == own and not samples:
        return frame
    test = np.zeros((size, rows, rank + samples), frame.dtype)
    test[:, :own, :rank] = frame
    if samples:
        random = noise.matrix(size * rows, samples).reshape(size, rows, samples)
        test[:, :, rank:] = random
        test[:, :own, rank:] -= times(frame, adjoint(unfold(frame)) @ unfold(random[:, :own]))
    return test


def significant(sample: Array, basis: Array, threshold: float) -> tuple[Array, float]:
    """The dominant directions of a sample outside `basis` that exceed `threshold`, and its norm."""
    normal = sample - basis @ (adjoint(basis) @ sample)
    size = norm(normal)
    if size <= threshold:
        return normal[:, :0], size
    directions, carry = svd_split(normal)
    return directions[:, : truncation_rank(row_norms(carry), threshold)], size
