"""Sweeps over the cores of a train.

Inside the package a core has shape (n, r, r'), a stack of n matrices. Its left unfolding
(n r, r') and its mode unfolding (n, r r') are then both views. Every sweep runs from left to right;
the other direction is the same sweep over the mirrored train. Mirroring transposes and never
conjugates. A core is left-orthogonal when its left unfolding U has UᴴU = I. All cores of a train
share one dtype, float64 or complex128.

The scale of a train travels apart from its cores, as an integer power of two.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, common_dtype
from .._clock import checkpoint
from .._linalg import (
    SMALLEST_NORM,
    adjoint,
    column_basis,
    ldexp,
    magnitudes,
    norm,
    row_norms,
    svd_split,
    triangular_factor,
    truncation_rank,
)
from .._parallel import contiguous, matmul

Cores = Sequence[Array]

# The exponent of a column that is exactly zero.
ABSENT = -(2**28)
# What each term of a Gram matrix is taken to be uncertain by: a thousand rounding errors.
_GRAM_NOISE = 2.0**-42


class Canonical(NamedTuple):
    """A train in the gauge of its SVDs.

    All cores but the last are left-orthogonal, and `values[μ][j]` is the norm of the part of the
    train right of core μ in bond index j. With `mirrored`, the modes are in reverse order.
    """

    cores: list[Array]
    values: list[Array]
    mirrored: bool

    @property
    def forward(self) -> list[Array]:
        """Views of the cores in the order of the modes."""
        if self.mirrored:
            return [core.transpose(0, 2, 1) for core in reversed(self.cores)]
        return self.cores

    @property
    def norm(self) -> float:
        """The Frobenius norm."""
        return norm(self.cores[-1])

    def scaled(self, factor: complex) -> Canonical:
        """The train times `factor`."""
        cores = common_dtype([*self.cores[:-1], factor * self.cores[-1]])
        return Canonical(cores, [abs(factor) * values for values in self.values], self.mirrored)


def flip(core: Array) -> Array:
    """A core (n, r, r') as it stands in the mirrored train: (n, r', r)."""
    return np.ascontiguousarray(core.transpose(0, 2, 1))


def mirror(cores: Cores) -> list[Array]:
    """The train with its modes in reverse order."""
    return [flip(core) for core in reversed(cores)]


def unfold(core: Array) -> Array:
    """The left unfolding (n r, r')."""
    return core.reshape(-1, core.shape[-1])


def times(core: Array, matrix: Array) -> Array:
    """Each slice of a core (n, r, k) times `matrix` (k, r'), in one product."""
    return (unfold(core) @ matrix).reshape(*core.shape[:2], matrix.shape[1])


def bond_ranks(cores: Cores) -> tuple[int, ...]:
    """The d - 1 inner ranks."""
    return tuple(core.shape[2] for core in cores[:-1])


def bond_exponents(cores: Cores) -> list[Array]:
    """For each index of each of the d + 1 bonds, log₂ of the norm of the part to its left.

    Where that part cancels, the result is instead well above its rounding error. A smaller one
    would scale the error up, core after core, until it swamped the other indices.
    """
    exponents, gram = [np.zeros(1, dtype=np.int64)], np.ones((1, 1))
    for core in cores:
        checkpoint(4 * core.size * core.shape[2])
        peaks = magnitudes(core).max(axis=0)
        paths = np.where(peaks > 0, np.frexp(peaks)[1] + exponents[-1][:, None], ABSENT)
        levels = paths.max(axis=0)
        levels[levels < ABSENT // 2] = ABSENT
        scaled = rescale(core, exponents[-1], levels)
        gram = adjoint(unfold(scaled)) @ unfold(gram @ scaled)
        # The uncertainty is carried along, which keeps the matrix definite and an upper bound.
        gram.flat[:: len(gram) + 1] += _GRAM_NOISE * core.shape[0] * core.shape[1]
        shifts = np.frexp(gram.diagonal().real)[1] // 2
        gram = ldexp(gram, -shifts - shifts[:, None])
        exponents.append(levels + shifts)
    return exponents


def rescale(core: Array, before: Array, after: Array) -> Array:
    """diag(2^before) · core · diag(2^-after), exactly."""
    shifts = np.where(before[:, None] < ABSENT // 2, ABSENT, before[:, None] - after)
    if np.abs(shifts).max() < 1000:
        return core * np.ldexp(1.0, shifts.astype(np.int32))
    return ldexp(core, shifts.astype(np.int32))


def balance(cores: Cores) -> tuple[list[Array], int]:
    """Cores whose left parts all have norms near one, and the exponent e: X = 2^e · cores."""
    exponents = bond_exponents(cores)
    balanced = [rescale(*triple) for triple in zip(cores, exponents, exponents[1:])]
    exponent = int(exponents[-1][0])
    return balanced, exponent if exponent > ABSENT // 2 else 0


def spread(cores: Cores, exponent: int) -> list[Array]:
    """The train times 2^exponent, with the factor shared evenly among the cores."""
    share, rest = divmod(exponent, len(cores))
    if abs(share) > 1020:
        raise OverflowError(
            f"The result has a norm near 2**{exponent}, which {len(cores)} float64 core(s) cannot "
            "hold. Rescale the inputs."
        )
    return [ldexp(core, share + (mode < rest)) for mode, core in enumerate(cores)]


def truncate(
    cores: Cores,
    thresholds: Sequence[float] | None = None,
    ranks: Sequence[int] | None = None,
    mirrored: bool = False,
) -> Canonical:
    """Left-orthogonalize by SVDs, dropping at most `thresholds[μ]` in norm or down to `ranks[μ]`.

    This is the TT-SVD when the cores after the first are right-orthogonal.
    """
    result, values, core = [], [], cores[0]
    for bond, following in enumerate(cores[1:]):
        basis, carry = svd_split(unfold(core))
        sizes = row_norms(carry)
        rank = len(sizes) if thresholds is None else truncation_rank(sizes, thresholds[bond])
        rank = rank if ranks is None else min(rank, ranks[bond])
        result.append(contiguous(basis[:, :rank]).reshape(len(core), -1, rank))
        values.append(sizes[:rank])
        core = matmul(carry[:rank], following)
    return Canonical([*result, core], values, mirrored)


def truncate_back(
    train: Canonical, thresholds: Sequence[float] | None = None, ranks: Sequence[int] | None = None
) -> Canonical:
    """The TT-SVD of a left-orthogonal train, from its far end. Limits are in the modes' order."""
    if not train.mirrored:
        thresholds = None if thresholds is None else thresholds[::-1]
        ranks = None if ranks is None else ranks[::-1]
    return truncate(mirror(train.cores), thresholds, ranks, not train.mirrored)


def orthogonalize(cores: Cores) -> tuple[Canonical, int]:
    """A left-orthogonal form of norm near one, its `values` not yet final, and its exponent."""
    balanced, exponent = balance(cores)
    train = truncate(balanced)
    shift = math.frexp(train.norm)[1]
    return train.scaled(2.0**-shift), exponent + shift


def independent(cores: Cores, cutoff: float) -> list[Array]:
    """The same train, in which each core keeps only independent columns."""
    result, core = [], cores[0]
    for following in cores[1:]:
        kept, mixing = column_basis(unfold(core), cutoff)
        result.append(core[:, :, kept])
        core = mixing @ following
    return [*result, core]


def rank_one_canonical(cores: Cores) -> tuple[Canonical, int] | None:
    """The mirrored TT-SVD of a train of rank one, from a norm per core, and its exponent.

    None for any other train, for zero, and for cores whose squares may leave the range of floats.
    """
    if any(core.shape[2] > 1 for core in cores):
        return None
    units, mantissa, exponent = [], 1.0, 0
    for core in reversed(cores):
        size = norm(core)
        if not SMALLEST_NORM < size < math.inf:
            return None
        units.append(core / size)
        mantissa, shift = math.frexp(mantissa * size)
        exponent += shift
    units[-1] *= mantissa
    return Canonical(units, [np.array([mantissa]) for _ in cores[1:]], True), exponent


def scaled_norm(cores: Cores) -> tuple[float, int]:
    """The Frobenius norm as (m, e), meaning m · 2^e. Accurate under cancellation."""
    balanced, exponent = balance(cores)
    return plain_norm(balanced), exponent


def plain_norm(cores: Cores) -> float:
    """The same for cores whose products stay in range."""
    factor = np.ones((1, 1))
    for core in cores:
        factor = triangular_factor(unfold(factor @ core))
    return float(abs(factor[0, 0]))


def overlaps(first: Cores, second: Cores) -> Array:
    """The inner products of the tensors that two trains hold in their open last bonds."""
    overlap = np.ones((1, 1))
    for left, right in zip(first, second):
        overlap = adjoint(unfold(left)) @ unfold(overlap @ right)
    return overlap


def largest_entry(cores: Cores) -> list[int]:
    """The index of a large entry of a left-orthogonal train, by its marginals."""
    indices, vector = [], np.ones(1)
    for core in reversed(cores):
        images = core @ vector
        indices.append(int(row_norms(images).argmax()))
        vector = images[indices[-1]] / row_norms(images).max()
    return indices[::-1]


def scaled_inner(first: Cores, second: Cores) -> tuple[Any, int]:
    """Σ conj(first) · second as (m, e), meaning m · 2^e; m is a float if both are real."""
    (first, exponent), (second, other) = balance(first), balance(second)
    overlap, exponent = np.ones((1, 1)), exponent + other
    for left, right in zip(first, second):
        overlap = adjoint(unfold(left)) @ unfold(overlap @ right)
        shift = math.frexp(np.abs(overlap).max())[1]
        overlap, exponent = ldexp(overlap, -shift), exponent + shift
    return overlap.item(), exponent


def distance(train: Cores, other: Cores) -> float:
    """‖train − other‖ / ‖train‖, and at most one."""
    size, exponent = scaled_norm(train)
    gap, shift = scaled_norm(add([train, [-other[0], *other[1:]]]))
    if not (gap and size):
        return float(gap > 0)
    return 2.0 ** min(math.log2(gap) - math.log2(size) + shift - exponent, 0.0)


def add(trains: Sequence[Cores]) -> list[Array]:
    """The sum of trains, with block diagonal cores: the ranks add."""
    result = []
    last = len(trains[0]) - 1
    dtype = np.result_type(*{core.dtype for train in trains for core in train})
    for mode, terms in enumerate(zip(*trains)):
        rows = sum(term.shape[1] for term in terms) if mode else 1
        columns = sum(term.shape[2] for term in terms) if mode < last else 1
        core = np.zeros((len(terms[0]), rows, columns), dtype)
        row = column = 0
        for term in terms:
            core[:, row : row + term.shape[1], column : column + term.shape[2]] += term
            row += term.shape[1] if mode else 0
            column += term.shape[2] if mode < last else 0
        result.append(core)
    return result


def to_dense(cores: Cores) -> Array:
    """The full array, from the two halves of the train so that little else is stored."""
    sizes = [len(core) for core in cores]
    logs = np.cumsum(np.log([1, *sizes]))
    middle = int(np.argmin(np.abs(logs - logs[-1] / 2)))
    return (left_matrix(cores[:middle]) @ right_matrix(cores[middle:])).reshape(sizes)


def left_matrix(cores: Cores) -> Array:
    """The first cores of a train, multiplied out: shape (n₁ ⋯ n_μ, r_μ)."""
    matrix = np.ones((1, 1))
    for core in cores:
        matrix = np.tensordot(matrix, core, (1, 1)).reshape(-1, core.shape[2])
    return matrix


def right_matrix(cores: Cores) -> Array:
    """The last cores of a train, multiplied out: shape (r_μ, n_{μ+1} ⋯ n_d)."""
    matrix = np.ones((1, 1))
    for core in reversed(cores):
        matrix = (core.transpose(1, 0, 2) @ matrix).reshape(core.shape[1], -1)
    return matrix


def from_dense(array: Array, threshold: float, ranks: Sequence[int] | None = None) -> Canonical:
    """The TT-SVD of a full array of moderate norm, dropping at most `threshold` at each bond."""
    cores, values, rest = [], [], array.reshape(1, -1)
    for bond, size in enumerate(array.shape[:-1]):
        before = len(rest)
        basis, rest = dominant_columns(rest.reshape(before * size, -1))
        sizes = row_norms(rest)
        rank = truncation_rank(sizes, threshold)
        rank = rank if ranks is None else min(rank, ranks[bond])
        cores.append(basis[:, :rank].reshape(before, size, rank).transpose(1, 0, 2).copy())
        values.append(sizes[:rank])
        rest = rest[:rank]
    return Canonical([*cores, rest.T[:, :, None].copy()], values, False)


def dominant_columns(matrix: Array) -> tuple[Array, Array]:
    """`svd_split` for a matrix that may be very wide."""
    if matrix.shape[1] < 3 * len(matrix):
        return svd_split(matrix)
    basis = svd_split(triangular_factor(matrix.T).T)[0]
    return basis, adjoint(basis) @ matrix
