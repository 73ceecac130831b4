"""Candidates for the mass matrices M_μ with which an operator is close to a Kronecker sum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from .._checks import Array
from .._linalg import eigh, norm, svd
from ..formats._cores import Cores, mirror, orthogonalize
from ..operators._blocks import Block, identity_block
from ..operators._frobenius import on_common_pattern
from ..operators._table import Table
from ._pencil import is_definite


def _as_mass(block: Block) -> Block | None:
    """The block, made exactly symmetric and positive, if it is definite."""
    if block.kind == "identity":
        return block
    positions, (plain, transposed) = on_common_pattern([block, block.transposed])
    if norm(plain - transposed) > 1e-11 * norm(plain):
        return None
    mass = Block(block.size, positions, np.sign(plain[0]) * (plain + transposed) / 2)
    return mass if is_definite(mass.matrix) else None


def _roughness(block: Block) -> float:
    """Small for a mass matrix, large for a stiffness matrix, whose rows nearly sum to zero."""
    return block.size * norm(block.values) ** 2 / float(block.values.sum()) ** 2


def shared_masses(tables: Sequence[Table]) -> list[Block]:
    """For each mode, the block that the most terms of the operator share, if it can be a mass."""
    links = [
        table.collapsed(np.ones(len(table.blocks)), np.sign(table.weights) ** 2) for table in tables
    ]
    rights = [np.ones(1)]
    for link in reversed(links[1:]):
        rights.append(link @ rights[-1] / (link.sum() or 1))
        rights[-1] /= rights[-1].max() or 1
    masses, left, usable = [], np.ones(1), cache(_as_mass)
    for table, link in zip(tables, links):
        paths = left[table.left] * rights.pop()[table.right] * (table.weights != 0)
        counts = np.bincount(table.which, paths, len(table.blocks))
        leaders = [usable(table.blocks[k]) for k in np.flatnonzero(counts >= 0.999 * counts.max())]
        candidates = [block for block in leaders if block is not None]
        masses.append(min(candidates, key=_roughness, default=identity_block(table.size)))
        left = left @ link
        left /= left.max() or 1
    return masses


def paired_masses(tables: Sequence[Table]) -> Iterator[list[Block]]:
    """For two modes, where no block is shared, each pair of blocks that can be masses."""
    if len(tables) == 2 and tables[0].shape[1] == 2:
        usable = [filter(None, map(_as_mass, table.blocks)) for table in tables]
        yield from map(list, product(*(sorted(blocks, key=_roughness) for blocks in usable)))


def _symmetric_span(blocks: tuple[Block, ...], start: Block) -> tuple[Array, Array, Array, Array]:
    """Positions, an orthonormal basis of the symmetric parts on them, and the coordinates of the
    blocks and of `start` in it."""
    positions, values = on_common_pattern([*blocks, *(block.transposed for block in blocks), start])
    parts = values[: len(blocks)] + values[len(blocks) : -1]
    _, sizes, basis = svd(parts)
    basis = basis[sizes >= 1e-13 * sizes[0]]
    return positions, basis, parts @ basis.T, basis @ values[-1] + 1e-100


# One side of a bond: all its modes along their masses, and the Gram matrix of all but one so.
_Side = tuple[Array, Array]


def _advanced(side: _Side, core: Array, unit: Array) -> _Side:
    plain, excited = side
    along, parts = np.tensordot(unit, core, 1), plain @ core
    plain = unit @ parts
    normal = parts - np.outer(unit, plain)
    excited = along.T @ excited @ along + normal.T @ normal
    scale = np.sqrt(plain @ plain + abs(excited.trace())) or 1
    return plain / scale, excited / scale**2


def _refit(cores: Cores, units: list[Array]) -> list[Array]:
    """Each unit vector in turn made the best for the others: a dominant eigenvector."""
    left = np.ones(1), np.zeros((1, 1))
    rights, result = [left], []
    for core, unit in zip(mirror(cores[1:]), units[::-1]):
        rights.append(_advanced(rights[-1], core, unit))
    for core, unit, right in zip(cores, units, reversed(rights)):
        before, after = core @ right[0], left[0] @ core
        gram = before @ left[1] @ before.T + after @ right[1] @ after.T
        # The small pull towards the old vector decides where the others leave it open.
        best = eigh(gram + (1e-9 * gram.trace() + 1e-300) * np.outer(unit, unit))[1][:, -1]
        result.append(best if best @ unit >= 0 else -best)
        left = _advanced(left, core, result[-1])
    return result


def fitted_masses(tables: Sequence[Table], start: Sequence[Block]) -> list[Block]:
    """Masses improved from `start` by alternating least squares, which no gauge can mislead."""
    span = cache(_symmetric_span)
    spans = [span(table.blocks, mass) for table, mass in zip(tables, start)]
    cores = [table.collapsed(parts) for table, (_, _, parts, _) in zip(tables, spans)]
    cores = orthogonalize(cores)[0].cores
    units = [unit / norm(unit) for *_, unit in spans]
    for _ in range(100):
        previous, units = units, _refit(cores, units)
        if max(norm(a - b) for a, b in zip(units, previous)) < 1e-13:
            break
    masses = []
    for old, unit, (positions, basis, *_) in zip(start, units, spans):
        values = unit @ basis
        present = np.abs(values) > 1e-14 * np.abs(values).max()
        masses.append(_as_mass(Block(old.size, positions[present], values[present])) or old)
    return masses
