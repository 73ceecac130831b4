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
from ._masses import fitted_masses, paired_masses, shared_masses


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

    modes, captured = [], mean**2
    left: Array = np.ones(1)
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


def nearest_sums(operator: Normalized) -> list[NearestSum]:
    """The nearest Kronecker sum with identities, then any with mass matrices that fit better."""
    identities = [identity_block(table.size) for table in operator.tables]
    sums = [_project(operator, identities)]

    def consider(masses: list[Block]) -> None:
        if sums[-1].misfit and masses != identities:
            other = _project(operator, masses)
            if other.misfit < 0.8 * sums[-1].misfit:
                sums.append(other)

    if sums[-1].misfit:
        consider(shared_masses(operator.tables))
        for pair in paired_masses(operator.tables):
            consider(pair)
    if sums[-1].misfit > 0.1:
        consider(fitted_masses(operator.tables, [mode.mass for mode in sums[-1].modes]))
    return sums
