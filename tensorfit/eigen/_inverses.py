"""Preconditioners for a local pencil (B, C): approximate inverses of B − σ C.

The shift σ lies a `margin` below the Ritz values. Nearer, an exact inverse would return the Ritz
vector itself; further, it would no longer tell the wanted levels from the next ones. All three are
exact for a Kronecker sum with its masses, so the number of steps does not depend on the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, adjoint
from ..local._direct import factorize
from ..local._inverses import BlockJacobi
from ..local._jacobi import pencil_basis
from ..local._operator import LocalOperator
from ..local._operator_core import OperatorCore
from ..operators._table import Table
from ._davidson import BlockInverse, LocalPencil, Ritz, lowest_pairs

Builder = Callable[[LocalPencil, Ritz, float], BlockInverse]

# Up to this size of a mode, its eigenvectors cost less than the factors of the blocks.
_SMALL_MODE = 48
# The most unknowns for which a dense factorization is the last resort.
_DENSE_UNKNOWNS = 2500
# A shift that turns out to lie inside the spectrum gets this many times the margin, so many times.
_RETREAT, _RETREATS = 10.0, 4

_BLOCK_JACOBI = BlockJacobi(pencil_basis, hope=1.0)


class _Axes(NamedTuple):
    """A basis for one index of a core, and in it the diagonals of A's channels and of M's."""

    vectors: Array
    diagonals: list[Array]


def _axes(stacks: list[Array], weights: list[Array]) -> _Axes:
    """The eigenvectors of the weighted sums of the stacks (R, m, m) of A and M, or of A's alone."""
    size = stacks[0].shape[1]
    sums = [w.dot(s.reshape(len(s), -1)).reshape(size, size) for s, w in zip(stacks, weights)]
    vectors = lowest_pairs(sums[0], sums[1] if len(sums) > 1 else None, size)[1]
    return _Axes(vectors, [((stack @ vectors) * vectors.conj()).sum(axis=1) for stack in stacks])


def diagonal_inverse(pencil: LocalPencil, ritz: Ritz, margin: float) -> BlockInverse:
    """The inverse of the diagonal, in a basis for each of the core's three indices.

    Each basis holds the eigenvectors that the index has while the other two are in their dominant
    states. A diagonal is cheap to shift, so each vector gets its own σ.
    """
    site, (size, rank, columns) = pencil.site, pencil.shape
    parts = [part for part in (pencil.operator, pencil.mass) if part is not None]
    lefts = [part.left[:, :rank] for part in parts]
    rights = [part.right[:, :columns] for part in parts]

    # The mode's basis is found on one pass, and serves on the way back too.
    key = _Axes, site.mode
    if (kept := site.operators[0].notes.pop(key, None)) and kept[0] != site.mirrored:
        own, middles = kept[1], [middle.swapaxes(1, 2) for middle in kept[2]]
    else:
        blocks = [part.core.dense.reshape(size**2, -1).T.reshape(-1, size, size) for part in parts]
        fields = [(a[:, 0, :1] * b[:, 0, 0]).ravel() for a, b in zip(lefts, rights)]
        own, flat = _axes(blocks, fields)
        middles = [m.T.reshape(size, *part.core.shape) for m, part in zip(flat, parts)]
        site.operators[0].notes[key] = site.mirrored, own, middles
    before = _axes(lefts, [m[0].dot(b[:, 0, 0]) for m, b in zip(middles, rights)])
    site.left.notes[_Axes] = before
    after = site.right.notes.get(_Axes) or _axes(
        rights, [a[:, 0, 0].dot(m[0]) for m, a in zip(middles, lefts)]
    )
    levels, *masses = (
        (a.T @ m @ b).real.ravel() for a, m, b in zip(before.diagonals, middles, after.diagonals)
    )
    weights = masses[0] if masses else 1.0
    levels = levels / weights
    back = own, before.vectors, after.vectors.T
    forth = [adjoint(matrix) for matrix in back]

    def turned(rows: Array, first: Array, second: Array, third: Array) -> Array:
        cores = second @ rows.reshape(-1, columns).dot(third).reshape(-1, rank, columns)
        return (first @ cores.reshape(len(rows), size, -1)).reshape(rows.shape)

    def inverse(rows: Array, values: Array) -> Array:
        distances = np.maximum(levels - values[:, None], 0) + margin
        return turned(turned(rows, *forth) / (distances * weights), *back)

    return inverse


def _side_by_side(first: OperatorCore, second: OperatorCore) -> OperatorCore:
    """The core of the sum of two operators, whose channels follow each other."""
    key = "beside", first, second
    if key not in first.notes:
        (rows, columns), size = first.shape, first.size
        shape = rows + second.shape[0], columns + second.shape[1]
        both: Table | Array
        if isinstance(first.source, Table) and isinstance(second.source, Table):
            moved = [
                (rows + a, columns + b, weight, block) for a, b, weight, block in second.source
            ]
            both = Table.build(size, shape, [*first.source, *moved])
        else:
            dense = np.zeros((size * size, *shape), first.kernels.dtype)
            dense[:, :rows, :columns] = first.dense
            dense[:, rows:, columns:] = second.dense
            both = dense.reshape(size, size, *shape).transpose(2, 0, 1, 3)
        first.notes[key] = OperatorCore(both, first.kernels)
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
