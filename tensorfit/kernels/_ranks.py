"""Truncation and enrichment at a bond, both measured in the residual.

The centre core is split as U C, with U (n r, s) orthonormal. A U C is then Σ_b T_b P_b, where
T = `lifted` (R', n m, s) comes from the left environment and U, and P = `partner` (R', s, k m')
from C and the right environment. There are k vectors, and m' test vectors on the right.
"""

from __future__ import annotations

import math

import numpy as np

from ._contractions import adjoint, flip, squared_norm, times_each
from ._primitives import Labels, Matrix, Stack, Vector, conjugate, multiply, split_matrix

# A direction of norm one counts as new if its squared norm outside the frame is above this. The
# Gram matrix that shows it is only accurate to the machine precision.
_NEW = 1e-13
# The weight of the noise that completes the samples where the residual has too few directions.
_FILLING = 1e-6


def split(core: Stack) -> tuple[Stack, Matrix]:
    """A core (n, r, r') as U C, with the left singular vectors U (n, r, s) and C = Σ Vᴴ."""
    size, rank, columns = core.shape
    left, values, right = np.linalg.svd(core.reshape(size * rank, columns), full_matrices=False)
    carry = np.ascontiguousarray(right) * values.reshape(-1, 1)
    return np.ascontiguousarray(left).reshape(size, rank, len(values)), carry


def split_blocks(core: Stack, rows: Labels, columns: Labels) -> tuple[Stack, Matrix]:
    """`split` by one SVD for each label of the n r `rows`, with Σ descending.

    If the `columns` have labels too, U C is the part of the core in which the two agree.
    """
    size, rank, width = core.shape
    matrix = core.reshape(size * rank, width)
    most = min(width * (1 if len(columns) else len(np.unique(rows))), len(rows))
    # U is filled by rows, as its transpose.
    basis, carry = np.zeros((most, len(rows)), core.dtype), np.zeros((most, width), core.dtype)
    squares, count = np.zeros(most), 0
    for label in np.unique(columns if len(columns) else rows):
        own = np.flatnonzero(rows == label)
        others = np.flatnonzero(columns == label) if len(columns) else np.arange(width)
        if len(own):
            left, right = split_matrix(matrix[own][:, others])
            end = count + len(right)
            basis[count:end, own], carry[count:end, others] = left.T, right
            squares[count:end], count = (np.abs(right) ** 2).sum(axis=1), end
    order = np.argsort(-squares[:count], kind="mergesort")
    return np.ascontiguousarray(basis[order].T).reshape(size, rank, count), carry[order]


def partner(carry: Matrix, right: Stack) -> Stack:
    """P for C (s, k r') and the right environment (R', m', r')."""
    product = times_each(carry.reshape(-1, right.shape[2]), flip(right))
    return product.reshape(len(right), len(carry), -1)


def truncation(
    lifted: Stack, partners: Stack, carry: Matrix, threshold: float, noise: float
) -> tuple[int, float]:
    """The rank at which the dropped directions E have ‖A E‖ ≤ `threshold`, and the gain.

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
            return rank, math.sqrt(image / weight) if weight else 0.0
        rank -= 1
        dropped += image


def cut_product(lifted: Stack, partners: Stack, rank: int, selection: Matrix) -> Matrix:
    """A U C, cut to `rank`, times a `selection` (k m', c) of the right test vectors: (n m, c)."""
    channels, width, tests = partners.shape
    selected = partners.reshape(channels * width, tests) @ selection
    factors = selected.reshape(channels, width, selection.shape[1])
    factors[:, rank:] = 0
    product = multiply(lifted[0], factors[0])
    for channel in range(1, channels):
        product += multiply(lifted[channel], factors[channel])
    return product


def selection(vectors: int, rank: int, tests: int, mixed: int, noise: Vector) -> Matrix:
    """Columns that pick the samples among the right test vectors, for each of k `vectors`.

    Then come `mixed` columns that combine the `rank` vectors of the frame at random.
    """
    sampled = tests - rank
    chosen = np.zeros((vectors, tests, vectors * sampled + mixed), noise.dtype)
    for vector in range(vectors):
        for sample in range(sampled):
            chosen[vector, rank + sample, vector * sampled + sample] = 1
    mixing = noise[: vectors * rank * mixed].reshape(vectors, rank, mixed)
    chosen[:, :rank, vectors * sampled :] = mixing / math.sqrt(max(mixed, 1))
    return chosen.reshape(vectors * tests, vectors * sampled + mixed)


def _inside(basis: Matrix, vectors: Matrix) -> Matrix:
    """The projection of some columns on the orthonormal ones of a `basis`."""
    return multiply(basis, multiply(adjoint(basis), vectors))


def _along(rows: Matrix, vectors: Matrix) -> Matrix:
    """The same for rows."""
    return multiply(conjugate(multiply(conjugate(vectors), rows.T)), rows)


def _normal_rows(rows: Matrix, vectors: Matrix) -> Matrix:
    """The part of some `vectors` that is normal to orthonormal `rows`, scaled to norm one."""
    normal = vectors - _along(rows, vectors)
    return normal / (math.sqrt(squared_norm(normal)) + 1e-300)


def normal_directions(
    sample: Matrix, count: int, frame: Stack, threshold: float
) -> tuple[Matrix, float]:
    """The dominant directions (n r, k) of a sample (n m, ·) outside a frame, and its squared norm.

    Together, the directions that are left out have a norm of at most `threshold`.
    """
    size, rank, columns = frame.shape
    basis = frame.reshape(size * rank, columns)
    framed = sample.reshape(size, len(sample) // size, sample.shape[1])[:, :rank, :count]
    normal = framed.copy().reshape(size * rank, count)
    normal -= _inside(basis, normal)
    total = squared_norm(normal)
    if total <= threshold**2:
        return np.empty((len(normal), 0), normal.dtype), total
    values, vectors = np.linalg.eigh(multiply(adjoint(normal), normal))
    left_out = (np.cumsum(values) <= max(threshold**2, _NEW * total)).sum()
    return multiply(normal, np.ascontiguousarray(vectors[:, left_out:][:, ::-1])), total


def new_columns(frame: Stack, directions: Matrix, most: int) -> Stack:
    """At most `most` orthonormal columns (n, r, k) for what the `directions` add to a frame."""
    size, rank, columns = frame.shape
    basis = frame.reshape(size * rank, columns)
    lengths = np.sqrt(np.diag(multiply(adjoint(directions), directions)).real)
    added = directions / (lengths + 1e-300)
    # The first pass leaves errors of the machine precision over _NEW, and the second removes them.
    for least in (_NEW, 0.25):
        added = added - _inside(basis, added)
        values, vectors = np.linalg.eigh(multiply(adjoint(added), added))
        count = min((values > least).sum(), most)
        if not count:
            return np.empty((size, rank, 0), frame.dtype)
        first = len(values) - count
        added = multiply(added, np.ascontiguousarray(vectors[:, first:] / np.sqrt(values[first:])))
    return added.reshape(size, rank, added.shape[1])


def test_vectors(
    frame: Stack, rows: int, residual: Matrix, aimed: int, random: int, noise: Vector
) -> Matrix:
    """The conjugates of a frame (n, r, r') and of samples normal to it, as rows of length n `rows`.

    The first `aimed` samples are an orthonormal basis for most of the `residual` (n `rows`, ·). The
    `random` ones are scaled so that the squared norm of the rest comes out right on average.
    """
    size, rank, columns = frame.shape
    height, known = size * rows, columns + aimed
    tests = np.zeros((known + random, size, rows), frame.dtype)
    tests[:columns, :, :rank] = conjugate(frame).transpose(2, 0, 1)
    flat = tests.reshape(known + random, height)
    drawn = noise[: (aimed + random) * height].reshape(aimed + random, height)
    if aimed:
        # One step of the power method brings out the dominant directions. The residual is wide, so
        # it is its few combinations that are made normal to the frame.
        rest = adjoint(residual)
        aims = noise[len(noise) - aimed * len(rest) :].reshape(aimed, len(rest)) @ rest
        aims = _normal_rows(flat[:columns], aims)
        aims = _normal_rows(flat[:columns], (aims @ residual) @ rest)
        flat[columns:known] = aims + (_FILLING / math.sqrt(height)) * drawn[:aimed]
        for row in range(columns, known):
            flat[row] -= conjugate(flat[:row] @ conjugate(flat[row])) @ flat[:row]
            flat[row] *= 1 / math.sqrt(squared_norm(flat[row : row + 1]))
    if random:
        others = drawn[aimed:] / math.sqrt(random)
        flat[known:] = others - _along(flat[:known], others)
    return flat


def pass_on(carry: Matrix, kept: int, added: int, following: Stack) -> Stack:
    """The next centre core: the first `kept` rows of C, and zeros for `added` columns, times it."""
    size, rank, _ = following.shape
    padded = np.zeros((kept + added, carry.shape[1]), carry.dtype)
    padded[:kept] = carry[:kept]
    return times_each(padded.reshape(-1, rank), following).reshape(size, kept + added, -1)
