"""Preconditioners for a local pencil (B, C): approximate inverses of B − σ C.

The shift σ lies a `margin` below the Ritz values. Nearer, an exact inverse would return the Ritz
vector itself; further, it would no longer tell the wanted levels from the next ones. All three are
exact for a Kronecker sum with its masses, so the number of steps does not depend on the mesh.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, adjoint
from ..operators._local_operator import LocalOperator
from ..operators._operator_core import OperatorCore
from ..operators._table import Table
from ..preconditioners._local_jacobi import pencil_basis
from ._eigen_davidson import BlockInverse, LocalPencil, Ritz, lowest_pairs
from ._inverses import BlockJacobi, factorize

Builder = Callable[[LocalPencil, Ritz, float], BlockInverse]

# Up to this size of a mode, its eigenvectors cost less than the factors of the blocks.
_SMALL_MODE = 48
# The most unknowns for which a dense factorization is the last resort.
_DENSE_UNKNOWNS = 2500
# A shift that turns out to lie inside the spectrum gets this many times the margin, so many times.
_RETREAT, _RETREATS = 10.0, 4

_BLOCK_JACOBI = BlockJacobi(pencil_basis, hope=1.0)


def _diagonalized(stacks: list[Array], weights: list[Array]) -> tuple[Array, list[Array]]:
    """The eigenvectors V of the weighted sums of two stacks (R, m, m) of A and M, or of A's alone,
    and the diagonals (R, m) of each stack in that basis."""
    size = stacks[0].shape[1]
    sums = [w.dot(s.reshape(len(s), -1)).reshape(size, size) for s, w in zip(stacks, weights)]
    axes = lowest_pairs(sums[0], sums[1] if len(sums) > 1 else None, size)[1]
    return axes, [((stack @ axes) * axes.conj()).sum(axis=1) for stack in stacks]


def diagonal_inverse(pencil: LocalPencil, ritz: Ritz, margin: float) -> BlockInverse:
    """The inverse of the diagonal, in a basis for each of the core's three indices.

    Each basis holds the eigenvectors that the index has while the other two are in their dominant
    states. A diagonal is cheap to shift, so each vector gets its own σ.
    """
    size, rank, columns = pencil.shape
    parts = [part for part in (pencil.operator, pencil.mass) if part is not None]
    lefts = [part.left[:, :rank] for part in parts]
    rights = [part.right[:, :columns] for part in parts]
    blocks = [part.core.dense.reshape(size * size, -1).T.reshape(-1, size, size) for part in parts]

    dominant = [np.outer(a[:, 0, 0], b[:, 0, 0]).ravel() for a, b in zip(lefts, rights)]
    own, middles = _diagonalized(blocks, dominant)
    middles = [m.T.reshape(size, *part.core.shape) for m, part in zip(middles, parts)]
    before, lefts = _diagonalized(lefts, [m[0].dot(b[:, 0, 0]) for m, b in zip(middles, rights)])
    after, rights = _diagonalized(rights, [a[:, 0].dot(m[0]) for m, a in zip(middles, lefts)])
    diagonals = [(a.T @ m @ b).real.ravel() for a, m, b in zip(lefts, middles, rights)]
    masses = diagonals[1] if pencil.mass is not None else 1.0
    levels = diagonals[0] / masses
    forth = adjoint(own), adjoint(before), after.conj()

    def turned(rows: Array, first: Array, second: Array, third: Array) -> Array:
        cores = second @ rows.reshape(-1, columns).dot(third).reshape(-1, rank, columns)
        return (first @ cores.reshape(len(rows), size, -1)).reshape(rows.shape)

    def inverse(rows: Array, values: Array) -> Array:
        distances = np.maximum(levels - values[:, None], 0) + margin
        return turned(turned(rows, *forth) / (distances * masses), own, before, after.T)

    return inverse


def _side_by_side(first: OperatorCore, second: OperatorCore) -> OperatorCore:
    """The core of the sum of two operators, whose channels follow each other."""
    key = "beside", first, second
    if key not in first.notes:
        a, b = first.source, second.source
        assert isinstance(a, Table)
        assert isinstance(b, Table)
        moved = [(row + a.shape[0], column + a.shape[1], *rest) for row, column, *rest in b]
        shape = a.shape[0] + b.shape[0], a.shape[1] + b.shape[1]
        first.notes[key] = OperatorCore(Table.build(a.size, shape, [*a, *moved]), first.kernels)
    return first.notes[key]


def _shifted(pencil: LocalPencil, shift: float) -> LocalOperator:
    """B − shift · C."""
    site = pencil.site
    left, mass = site.left.operators
    core = _side_by_side(*site.operators)
    right = np.concatenate(site.right.operators)
    return LocalOperator(np.concatenate([left, -shift * mass]), core, right)


def _row_by_row(inverse: LinearMap, shape: tuple[int, ...]) -> BlockInverse:
    return lambda rows, _: np.array([inverse(row.reshape(shape)).ravel() for row in rows])


def block_inverse(pencil: LocalPencil, ritz: Ritz, margin: float) -> BlockInverse:
    """Block Jacobi, whose n × n blocks are as sparse as the operator is in this mode."""
    shifted = _shifted(pencil, ritz.values[0] - margin)
    # The bases that a bond keeps hold the diagonals of the shift that they were made for.
    for bond in (pencil.site.left, pencil.site.right):
        bond.notes.pop(_BLOCK_JACOBI, None)
    lowest = ritz.vectors[0].reshape(pencil.shape)
    try:
        with np.errstate(all="ignore"):
            inverse = _BLOCK_JACOBI.build(pencil.site, shifted, lowest)
    except np.linalg.LinAlgError:
        return lambda rows, _: rows
    return _row_by_row(inverse, pencil.shape)


def dense_inverse(pencil: LocalPencil, ritz: Ritz, margin: float) -> BlockInverse:
    """The exact inverse, by dense factors."""
    for retreat in range(_RETREATS):
        shift = ritz.values[0] - margin * _RETREAT**retreat
        factors = factorize(_shifted(pencil, shift), definite=True)
        if factors.definite:
            break
    return _row_by_row(factors.inverse, pencil.shape)


def builders(pencil: LocalPencil) -> tuple[Builder, Builder]:
    """The preconditioner to try first, and the one to turn to where that is slow."""
    first = diagonal_inverse if pencil.shape[0] <= _SMALL_MODE else block_inverse
    return first, dense_inverse if pencil.unknowns <= _DENSE_UNKNOWNS else block_inverse
