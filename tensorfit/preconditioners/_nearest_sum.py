"""The Kronecker sum nearest to an operator in the Frobenius norm.

Given a mass matrix M_μ of root mean square one for each mode, the operators M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M
with ⟨K_μ, M_μ⟩ = 0 are orthogonal to each other and to M ⊗ ⋯ ⊗ M. The projection onto them takes
partial traces against M, so it does not depend on the gauge of the cores.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import norm
from ..operators._blocks import Block, identity_block
from ..operators._frobenius import Normalized, on_common_pattern
from ..operators._table import Table
from ._pencil import is_definite


class Mode(NamedTuple):
    """The symmetric and the skew part of K_μ at ascending `positions`, and M_μ up to its scale."""

    positions: Array
    symmetric: Array
    skew: Array
    mass: Block


class NearestSum(NamedTuple):
    """L = mean · M ⊗ ⋯ ⊗ M + Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M, and ‖A − sym L‖ / ‖A‖."""

    mean: float
    modes: list[Mode]
    misfit: float


def _pattern(blocks: tuple[Block, ...], mass: Block) -> tuple[Array, Array, Array, Array]:
    """The common positions, the blocks and their transposes on them, and the unit mass."""
    positions, values = on_common_pattern([*blocks, *(block.transposed for block in blocks), mass])
    plain, transposed = np.split(values[:-1], 2)
    return positions, plain, transposed, values[-1] * math.sqrt(mass.size) / norm(values[-1])


def _project(operator: Normalized, masses: Sequence[Block]) -> NearestSum:
    tables, pattern = operator.tables, cache(_pattern)
    patterns = [pattern(table.blocks, mass) for table, mass in zip(tables, masses)]
    traces = [
        t.collapsed(plain @ unit / t.size) for t, (_, plain, _, unit) in zip(tables, patterns)
    ]
    rights = [np.ones(1)]
    for trace in reversed(traces):
        rights.append(trace @ rights[-1])
    mean = float(rights.pop()[0])

    modes, captured, left = [], mean**2, np.ones(1)
    for table, mass, trace, (positions, plain, transposed, unit) in zip(
        tables, masses, traces, patterns
    ):
        shares = left[table.left] * table.weights * rights.pop()[table.right]
        shares = np.bincount(table.which, shares, len(table.blocks))
        matrix, transpose = shares @ plain, shares @ transposed
        symmetric = (matrix + transpose) / 2 - mean * unit
        modes.append(Mode(positions, symmetric, (matrix - transpose) / 2, mass))
        captured += norm(symmetric) ** 2 / table.size
        left = left @ trace
    # The difference of squares is noise below 1e-13.
    missed = 1 - captured / operator.size**2
    return NearestSum(mean, modes, math.sqrt(missed) if missed > 1e-13 else 0.0)


def _background_blocks(tables: Sequence[Table]) -> list[Block]:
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


def nearest_sum(operator: Normalized) -> NearestSum:
    """The nearest Kronecker sum, with identities or, if that fits better, with mass matrices."""
    identities = [identity_block(table.size) for table in operator.tables]
    plain = _project(operator, identities)
    if plain.misfit and (masses := _background_blocks(operator.tables)) != identities:
        weighted = _project(operator, masses)
        if weighted.misfit < plain.misfit / 2:
            return weighted
    return plain
