"""Truncation and enrichment at a bond, both measured in the residual.

The centre core is split as U C, with U (n r, s) orthonormal. A U C is then Σ_b T_b P_b, where
T = `lifted` (R', n m, s) comes from the left environment and U, and P = `partner` (R', s, k m')
from C and the right environment. There are k vectors, and m' test vectors on the right.
"""

from __future__ import annotations

import math

import numpy as np

from ._contractions import adjoint, flip, squared_norm, times_each
from ._primitives import Matrix, Stack, Vector

# A direction of norm one counts as new if its squared norm outside the frame is above this. The
# Gram matrix that shows it is only accurate to the machine precision.
_NEW = 1e-13


def split(core: Stack) -> tuple[Stack, Matrix]:
    """A core (n, r, r') as U C, with the left singular vectors U (n, r, s) and C = Σ Vᴴ."""
    size, rank, columns = core.shape
    left, values, right = np.linalg.svd(core.reshape(size * rank, columns), full_matrices=False)
    carry = np.ascontiguousarray(right) * values.reshape(-1, 1)
    return np.ascontiguousarray(left).reshape(size, rank, len(values)), carry


def partner(carry: Matrix, right: Stack) -> Stack:
    """P for C (s, k r') and the right environment (R', m', r')."""
    product = times_each(carry.reshape(-1, right.shape[2]), flip(right))
    return product.reshape(len(right), len(carry), -1)


def truncation(
    lifted: Stack, partners: Stack, carry: Matrix, threshold: float, noise: float
) -> tuple[int, float, float]:
    """The rank at which the dropped directions E have ‖A E‖ ≤ `threshold`; ‖A E‖²; and the gain.

    The images of the singular directions are taken as orthogonal. Directions whose singular value
    is below `noise` times the first always go. The gain is ‖A e‖ / ‖e‖ for the last one kept.
    """
    floor = noise**2 * squared_norm(carry[:1])
    rank, dropped = len(carry), 0.0
    while True:
        left = np.ascontiguousarray(lifted[:, :, rank - 1])
        right = np.ascontiguousarray(partners[:, rank - 1])
        image = abs(((left @ adjoint(left)) * (right @ adjoint(right))).sum())
        weight = squared_norm(carry[rank - 1 : rank])
        if rank == 1 or (dropped + image > threshold**2 and weight > floor):
            return rank, dropped, math.sqrt(image / weight) if weight else 0.0
        rank -= 1
        dropped += image


def sampled_product(lifted: Stack, partners: Stack, rank: int, columns: int, tests: int) -> Matrix:
    """A U C, cut to `rank`, against the right `tests` that follow the frame's `columns`."""
    channels, width, _ = partners.shape
    by_vector = partners.reshape(channels, width, -1, tests)
    sampled = by_vector[:, :, :, columns:].copy()
    sampled[:, rank:] = 0
    factors = sampled.reshape(channels, width, by_vector.shape[2] * (tests - columns))
    product = lifted[0] @ factors[0]
    for channel in range(1, channels):
        product += lifted[channel] @ factors[channel]
    return product


def normal_directions(sample: Matrix, frame: Stack, threshold: float) -> tuple[Matrix, float]:
    """The dominant directions (n r, k) of a sample (n m, ·) outside a frame, and its squared norm.

    Together, the directions that are left out have a norm of at most `threshold`.
    """
    size, rank, columns = frame.shape
    basis = frame.reshape(size * rank, columns)
    framed = sample.reshape(size, len(sample) // size, sample.shape[1])[:, :rank]
    normal = framed.copy().reshape(size * rank, sample.shape[1])
    normal -= basis @ (adjoint(basis) @ normal)
    total = squared_norm(normal)
    if total <= threshold**2:
        return np.empty((len(normal), 0), normal.dtype), total
    values, vectors = np.linalg.eigh(adjoint(normal) @ normal)
    left_out = (np.cumsum(values) <= max(threshold**2, _NEW * total)).sum()
    return normal @ np.ascontiguousarray(vectors[:, left_out:][:, ::-1]), total


def new_columns(frame: Stack, directions: Matrix, most: int) -> Stack:
    """At most `most` orthonormal columns (n, r, k) for what the `directions` add to a frame."""
    size, rank, columns = frame.shape
    basis = frame.reshape(size * rank, columns)
    lengths = np.sqrt((np.abs(directions) ** 2).sum(axis=0))
    added = directions / (lengths + 1e-300)
    # The first pass leaves errors of the machine precision over _NEW, and the second removes them.
    for least in (_NEW, 0.25):
        added = added - basis @ (adjoint(basis) @ added)
        values, vectors = np.linalg.eigh(adjoint(added) @ added)
        count = min((values > least).sum(), most)
        if not count:
            return np.empty((size, rank, 0), frame.dtype)
        first = len(values) - count
        added = added @ np.ascontiguousarray(vectors[:, first:] / np.sqrt(values[first:]))
    return added.reshape(size, rank, added.shape[1])


def test_vectors(frame: Stack, rows: int, samples: int, noise: Vector) -> Matrix:
    """The conjugates (r' + samples, n rows) of a frame (n, r, r') and of vectors normal to it.

    The latter are cut from the Gaussian `noise`, and scaled so that squared norms come out right
    on average. `rows` counts the test vectors of the bond before.
    """
    size, rank, columns = frame.shape
    tests = np.zeros((columns + samples, size, rows), frame.dtype)
    tests[:columns, :, :rank] = frame.transpose(2, 0, 1).conj()
    flat = tests.reshape(columns + samples, size * rows)
    if samples:
        random = noise[: samples * size * rows].reshape(samples, size * rows) / math.sqrt(samples)
        flat[columns:] = random - (random @ adjoint(flat[:columns])) @ flat[:columns]
    return flat


def pass_on(carry: Matrix, kept: int, added: int, following: Stack) -> Stack:
    """The next centre core: the first `kept` rows of C, and zeros for `added` columns, times it."""
    size, rank, _ = following.shape
    padded = np.zeros((kept + added, carry.shape[1]), carry.dtype)
    padded[:kept] = carry[:kept]
    return times_each(padded.reshape(-1, rank), following).reshape(size, kept + added, -1)
