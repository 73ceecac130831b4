"""A direct solve for data without low rank, if the matrices in each mode of A commute.

Then they share their eigenvectors Q_μ, and in the basis Q = Q₁ ⊗ ⋯ ⊗ Q_d the operator is a diagonal
D, so X = Q D⁻¹ Qᴴ F. That holds for a Kronecker product of Hermitian matrices plus a shift, which
is the covariance of a Gaussian process with noise, and for a Kronecker sum of them.

It takes arrays of the full size. So it serves only an F that is about that large already, as noisy
measurements are. Their solution has full rank, to which sweeps would have to grow step by step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array, fits_in_memory
from .._linalg import adjoint, eigh, gaussian, gram_matrix, ldexp, norm, pivoted_cholesky
from ..formats import _cores
from ..formats._multilinear import mode_products, split_exponent
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..local._work import DENSE_UNKNOWNS
from ..operators._application import apply_to_array
from ..operators._table import Table
from ..preconditioners._pencil import dense

# The arrays of the full size that a direct solve holds at once. A solve by sweeps holds more than
# this many copies of F, so an F of that share of the full size counts as large.
_COPIES = 8
# A matrix counts as diagonalized up to this share of its norm. The true residual has the last word.
_OFF_DIAGONAL = 1e-8


def _suits(shape: Sequence[int]) -> bool:
    """Whether the system is not tiny, and its eigenvectors take no more room than its data."""
    entries = math.prod(shape)
    is_large = entries > DENSE_UNKNOWNS and max(shape) ** 2 <= _COPIES * entries
    return is_large and fits_in_memory(2 * _COPIES * entries)


def has_no_low_rank(rhs: Tensor) -> bool:
    """Whether F takes so many numbers that arrays of the full size cost nothing more."""
    stored = sum(part.size for part in rhs._parts)
    return math.prod(rhs.shape) <= _COPIES * stored and _suits(rhs.shape)


def _diagonalized(table: Table) -> tuple[Array, Array] | None:
    """Q, and the diagonals (n, R, R') of the core in that basis; None if there is no such Q."""
    matrices = np.array([dense(block.matrix) for block in table.blocks])
    # A generic combination has no more multiple eigenvalues than all the matrices share.
    mixture = np.tensordot(
        gaussian(np.random.default_rng(0), [len(matrices)], table.dtype), matrices, 1
    )
    vectors = eigh(mixture + adjoint(mixture))[1]
    turned = adjoint(vectors) @ matrices @ vectors
    diagonals = np.einsum("kii->ki", turned)
    if norm(turned - diagonals[:, :, None] * np.eye(table.size)) > _OFF_DIAGONAL * norm(matrices):
        return None
    return vectors, table.collapsed(diagonals)


def direct_solution(tables: Sequence[Table], rhs: Array) -> Array | None:
    """A⁻¹ F; None if the matrices of A do not commute, or A is singular."""
    bases, diagonals = [], []
    for table in tables:
        if (found := _diagonalized(table)) is None:
            return None
        bases.append(found[0])
        diagonals.append(found[1])
    with np.errstate(all="ignore"):
        coordinates = mode_products(rhs, list(map(adjoint, bases))) / _cores.to_dense(diagonals)
        solution = mode_products(coordinates, bases)
    return solution if np.isfinite(solution).all() else None


def _middle_bond(shape: Sequence[int]) -> int:
    """The number of modes that make the rows of the squarest unfolding."""
    logs = np.cumsum(np.log(shape))
    return int(np.argmin(np.abs(logs - logs[-1] / 2))) + 1


def _is_incompressible(array: Array, tol: float) -> bool:
    """Whether the squarest unfolding keeps more than half its rank at the relative error `tol`."""
    matrix = split_exponent(array)[0].reshape(
        math.prod(array.shape[: _middle_bond(array.shape)]), -1
    )
    gram = gram_matrix(matrix if matrix.shape[1] <= len(matrix) else matrix.T)
    # A Gram matrix holds half the digits.
    floor = max(tol, _OFF_DIAGONAL) ** 2 * gram.trace().real
    return 2 * len(pivoted_cholesky(gram, floor)) > len(gram)


def _uncompressed(array: Array) -> TensorTrain:
    """The train with all entries in its middle core, and identities in the others."""
    shape, middle = array.shape, _middle_bond(array.shape) - 1
    cores = []
    for mode, size in enumerate(shape):
        left, right = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
        if mode == middle:
            core = array.reshape(left, size, right)
        elif mode < middle:
            core = np.eye(left * size).reshape(left, size, -1)
        else:
            core = np.eye(size * right).reshape(-1, size, right)
        cores.append(core.swapaxes(0, 1))
    return TensorTrain._from_slices(cores)


def solution_of_full_rank(tables: Sequence[Table], rhs: Array, tol: float) -> TensorTrain | None:
    """A⁻¹ F as a train, if a direct solve meets `tol` and no rounding would gain much.

    That saves the SVDs of F, of X and of the residual, which take many times as long as the solve.
    """
    if not (_suits(rhs.shape) and _is_incompressible(rhs, tol)):
        return None
    if (solution := direct_solution(tables, rhs)) is None:
        return None
    scaled, exponent = split_exponent(rhs)
    residual = ldexp(apply_to_array(tables, solution), -exponent) - scaled
    return _uncompressed(solution) if norm(residual) <= tol * norm(scaled) else None
