"""New directions for a frame, from the part of the residual that is normal to the manifold.

An interface carries, beside the rows of the iterate's frame, a few rows tested with random vectors
normal to that frame. They are scaled so that squared norms are right on average. The residual
between a left frame and these rows of the right side is a sample of its normal part at that bond:
its size says whether the rank there is too low, and its range gives the directions to add.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._linalg import extend_basis, graded_qr, norm, row_norms, truncation_rank
from ..formats._sweeps import unfold
from ..operators._interfaces import Interface
from ..preconditioners._local import Side, smoothed
from ..preconditioners._pencil import Pencil


class Noise:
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


def close(lifted: Interface, frame: Array, samples: int, noise: Noise) -> Interface:
    """A lifted interface tested with a frame (n, r, r'), then with random vectors normal to it."""
    size, rows, rank = frame.shape
    total = len(lifted.rhs) // size
    if total == rows and not samples:
        return lifted.tested(unfold(frame))
    test = np.zeros((size, total, rank + samples))
    test[:, :rows, :rank] = frame
    random = noise.matrix(size * total, samples).reshape(size, total, samples)
    test[:, :, rank:] = random
    test[:, :rows, rank:] -= (
        (unfold(frame) @ (unfold(frame).T @ unfold(random[:, :rows]))).reshape(size, rows, samples)
        if samples
        else 0
    )
    return lifted.tested(unfold(test))


def significant(sample: Array, basis: Array, threshold: float) -> tuple[Array, float]:
    """The dominant directions of a sample outside `basis` that exceed `threshold`, and its norm."""
    normal = sample - basis @ (basis.T @ sample)
    size = norm(normal)
    if size <= threshold:
        return normal[:, :0], size
    directions, carry = graded_qr(normal)
    return directions[:, : truncation_rank(row_norms(carry), threshold)], size


def enlarged(
    frame: Array, directions: Array, left: Side, pencil: Pencil, shift: float, noise: Noise
) -> Array:
    """A frame (n, r, r') with more columns: the preconditioned `directions` (n r, k)."""
    if not directions.shape[1]:
        return frame
    shape = *frame.shape[:2], -1
    directions = smoothed(left.spectrum, pencil, shift, directions.reshape(shape))
    added = extend_basis(unfold(frame), unfold(directions), noise.rng)
    return np.concatenate([frame, added.reshape(shape)], axis=2)


def typical_shift(side: Side, floor: float) -> float:
    """What the modes on the far side add to L, for a direction that is not yet in their frame."""
    return floor + float(side.spectrum.values.real.mean())
