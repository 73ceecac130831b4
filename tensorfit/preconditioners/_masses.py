"""Candidates for the mass matrices M_μ with which an operator is close to a Kronecker sum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, adjoint, eigh, norm, svd
from ..formats._cores import Cores, mirror, orthogonalize
from ..operators._blocks import Block, identity_block
from ..operators._frobenius import SURELY_HERMITIAN, on_common_pattern
from ..operators._table import Table
from ._spectrum_ends import is_definite

# Alternating fits stop at this change. An exact sum reaches it in a few sweeps, and more sweeps
# than these improve no other enough to pay.
_FIT_CHANGE, _FIT_SWEEPS = 1e-13, 20


def as_mass(block: Block, asymmetry: float = SURELY_HERMITIAN) -> Block | None:
    """The block without its phase, made exactly Hermitian, if it is then positive definite."""
    if block.kind == "identity":
        return block
    if block.positions[0]:
        return None
    positions, values = on_common_pattern([block, block.transposed])
    plain, transposed = values * (abs(values[0, 0]) / values[0, 0])
    if norm(plain - transposed.conj()) > asymmetry * norm(plain):
        return None
    mass = Block(block.size, positions, without_imaginary_noise((plain + transposed.conj()) / 2))
    return mass if is_definite(mass.matrix) else None


def without_imaginary_noise(values: Array, scale: float | None = None) -> Array:
    """The values as real numbers if only rounding, at their own or this scale, says otherwise."""
    noise = 16 * EPSILON * (norm(values) if scale is None else scale)
    return values.real.copy() if norm(values.imag) <= noise else values


def _roughness(block: Block) -> float:
    """Small for a mass matrix, large for a stiffness matrix, whose rows nearly sum to zero."""
    return block.size * norm(block.values) ** 2 / (abs(block.values.sum()) ** 2 or 1e-100)


def shared_masses(tables: Sequence[Table]) -> list[Block]:
    """For each mode, the block that the most terms of the operator share, if it can be a mass."""
    links = [table.collapsed(np.ones(len(table.blocks)), table.weights != 0) for table in tables]
    rights = [np.ones(1)]
    for link in reversed(links[1:]):
        rights.append(link @ rights[-1] / (link.sum() or 1))
        rights[-1] /= rights[-1].max() or 1
    masses, usable = [], cache(as_mass)
    left = np.ones(1)
    for table, link in zip(tables, links):
        paths = left[table.left] * rights.pop()[table.right] * (table.weights != 0)
        counts = np.bincount(table.which, paths, len(table.blocks))
        leaders = [table.blocks[k] for k in np.flatnonzero(counts >= 0.999 * counts.max())]
        # Lazily, since the test of definiteness may take a factorization.
        candidates = filter(None, map(usable, sorted(leaders, key=_roughness)))
        masses.append(next(candidates, identity_block(table.size)))
        left = left @ link
        left /= left.max() or 1
    return masses


def paired_masses(tables: Sequence[Table]) -> Iterator[list[Block]]:
    """For two modes, where no block is shared, each pair of blocks that can be masses."""
    if len(tables) == 2 and tables[0].shape[1] == 2:
        usable = [filter(None, map(as_mass, table.blocks)) for table in tables]
        yield from map(list, product(*(sorted(blocks, key=_roughness) for blocks in usable)))


def _span(blocks: tuple[Block, ...], start: Block) -> tuple[Array, Array, Array, Array]:
    """Positions, an orthonormal basis of the blocks on them, and the coordinates of the blocks
    and of `start` in it."""
    positions, values = on_common_pattern([*blocks, start])
    _, sizes, basis = svd(values[:-1])
    basis = basis[sizes >= 1e-13 * sizes[0]]
    coordinates = values @ adjoint(basis)
    return positions, basis, coordinates[:-1], coordinates[-1] + 1e-100


# One side of a bond: all its modes along their masses, and the Gram matrix of all but one so.
_Environment = tuple[Array, Array]


def _advanced(environment: _Environment, core: Array, unit: Array) -> _Environment:
    plain, excited = environment
    along, parts = np.tensordot(unit.conj(), core, 1), plain @ core
    plain = unit.conj() @ parts
    normal = parts - np.outer(unit, plain)
    excited = adjoint(along) @ excited @ along + adjoint(normal) @ normal
    scale = np.sqrt(norm(plain) ** 2 + abs(excited.trace())) or 1
    return plain / scale, excited / scale**2


def _refit(cores: Cores, units: list[Array]) -> list[Array]:
    """Each unit vector in turn made the best for the others: a dominant eigenvector."""
    left = np.ones(1), np.zeros((1, 1))
    rights, result = [left], []
    for core, unit in zip(mirror(cores[1:]), units[::-1]):
        rights.append(_advanced(rights[-1], core, unit))
    for core, unit, right in zip(cores, units, reversed(rights)):
        before, after = core @ right[0], left[0] @ core
        gram = before @ left[1].T @ adjoint(before) + after @ right[1].T @ adjoint(after)
        # The small pull towards the old vector decides where the others leave it open.
        pull = (1e-9 * gram.trace().real + 1e-300) * np.outer(unit, unit.conj())
        best = eigh(gram + pull)[1][:, -1]
        overlap = np.vdot(best, unit)
        result.append(best * (overlap / abs(overlap)) if overlap else best)
        left = _advanced(left, core, result[-1])
    return result


def fitted_masses(tables: Sequence[Table], start: Sequence[Block]) -> list[Block]:
    """Masses improved from `start` by alternating least squares, which no gauge can mislead."""
    span = cache(_span)
    spans = [span(table.blocks, mass) for table, mass in zip(tables, start)]
    cores = [table.collapsed(parts) for table, (_, _, parts, _) in zip(tables, spans)]
    cores = orthogonalize(cores)[0].cores
    units = [unit / norm(unit) for *_, unit in spans]
    for _ in range(_FIT_SWEEPS):
        previous, units = units, _refit(cores, units)
        if max(norm(a - b) for a, b in zip(units, previous)) < _FIT_CHANGE:
            break
    masses = []
    for old, unit, (positions, basis, *_) in zip(start, units, spans):
        values = unit @ basis
        present = np.abs(values) > 1e-14 * np.abs(values).max()
        masses.append(as_mass(Block(old.size, positions[present], values[present]), 1.0) or old)
    return masses
