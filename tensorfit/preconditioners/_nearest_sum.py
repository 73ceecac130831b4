"""Kronecker sums near an operator, from its partial contractions.

Given a mass matrix M_μ of root mean square one for each mode, the operators M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M
with ⟨K_μ, M_μ⟩ = 0 are orthogonal to each other and to M ⊗ ⋯ ⊗ M. The projection onto them, in the
Frobenius norm, takes partial traces against M, so it does not depend on the gauge of the cores.

That sum is not uniformly close as a mesh is refined: a term diag(a) ⊗ K leaves the false potential
a · trace(K) / n ≈ 2 a / h² in the first mode. The *mean field* sum therefore contracts the other
modes with smooth vectors g in place of traces. Both reproduce an exact Kronecker sum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE, adjoint, norm, triangular_factor
from ..formats._cores import unfold
from ..operators._blocks import Block, identity_block, sums_at
from ..operators._frobenius import ScaledOperator, on_common_pattern
from ..operators._table import Table
from ._masses import fitted_masses, paired_masses, shared_masses

# Masses must lower the misfit to this share, and to at most this value: a preconditioner with
# masses costs more, and one with wrong masses is far worse than one with none.
_MASS_GAIN, _MASS_MISFIT = 0.8, 0.25
# Masses are fitted only if the blocks that the operator shows leave a misfit above this.
_FITTING_MISFIT = 0.1
# A sum with one more term has this TT rank. Up to it masses are cheap to fit, and likely to exist.
_FITTING_RANK = 3


class Mode(NamedTuple):
    """K_μ and its adjoint at ascending `positions`, and M_μ up to its scale."""

    positions: Array
    values: Array
    adjoint: Array
    mass: Block


class _Pattern(NamedTuple):
    """The blocks of a table, their transposes and the unit mass, on their common positions."""

    positions: Array
    blocks: Array
    transposes: Array
    mass: Array
    mass_block: Block


class NearestSum(NamedTuple):
    """L = mean · M ⊗ ⋯ ⊗ M + Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M, and the least ‖A − L‖ / ‖A‖ for its M."""

    mean: complex
    modes: list[Mode]
    misfit: float
    patterns: list[_Pattern]


def _pattern(blocks: tuple[Block, ...], mass: Block) -> _Pattern:
    positions, values = on_common_pattern([*blocks, *(block.transposed for block in blocks), mass])
    plain, transposes = np.split(values[:-1], 2)
    unit = values[-1] * math.sqrt(mass.size) / norm(values[-1])
    return _Pattern(positions, plain, transposes, unit, mass)


def _contract(
    tables: Sequence[Table], patterns: Sequence[_Pattern], grounds: Sequence[Array] | None
) -> tuple[complex, list[Mode]]:
    """The mean and the K_μ, with the other modes traced out or contracted with `grounds`."""
    links = []
    for mode, (table, pattern) in enumerate(zip(tables, patterns)):
        if grounds is None:
            probe = pattern.mass.conj() / table.size
        else:
            rows, columns = np.divmod(pattern.positions, table.size)
            probe = grounds[mode][rows].conj() * grounds[mode][columns]
        links.append(table.collapsed(pattern.blocks @ probe))
    rights = [np.ones(1)]
    for link in reversed(links):
        rights.append(link @ rights[-1])
    total = rights.pop()[0].item()

    modes = []
    mean = total
    left: Array = np.ones(1)
    for table, link, pattern in zip(tables, links, patterns):
        paths = left[table.left] * table.weights * rights.pop()[table.right]
        shares = sums_at(table.which, paths, len(table.blocks))
        matrix = shares @ pattern.blocks
        # Each contraction holds the whole operator, so `total` would be counted d times.
        along = np.vdot(pattern.mass, matrix).item() / table.size
        mean += along - total
        adjoint_values = (shares @ pattern.transposes).conj() - along.conjugate() * pattern.mass
        values = matrix - along * pattern.mass
        modes.append(Mode(pattern.positions, values, adjoint_values, pattern.mass_block))
        left = left @ link
    return mean, modes


def project(operator: ScaledOperator, masses: Sequence[Block]) -> NearestSum:
    """The nearest sum with these masses, in the Frobenius norm."""
    find_pattern = cache(_pattern)
    patterns = [find_pattern(table.blocks, mass) for table, mass in zip(operator.tables, masses)]
    mean, modes = _contract(operator.tables, patterns, None)
    captured = abs(mean) ** 2 + sum(norm(mode.values) ** 2 / mode.mass.size for mode in modes)
    missed = 1 - captured / operator.size**2
    misfit = math.sqrt(missed) if missed > ABOVE_NOISE else 0.0
    return NearestSum(mean, modes, misfit, patterns)


def mean_field(tables: Sequence[Table], near: NearestSum, grounds: Sequence[Array]) -> NearestSum:
    """The sum that acts as A does where all modes but one are in `grounds`, with gᴴ M g = 1."""
    mean, modes = _contract(tables, near.patterns, grounds)
    return near._replace(mean=mean, modes=modes)


def ground_defect(
    tables: Sequence[Table], grounds: Sequence[Array], weighted: Sequence[Array]
) -> float:
    """‖(A − L) g‖ / ‖M g‖ for the mean field sum L of g = ⊗ `grounds`, with M g = ⊗ `weighted`.

    That is the part of A g in which two or more modes have left M g. It is summed up directly, in
    Gram matrices of the parts where none, one or more modes have, so that nothing cancels.
    """
    known: dict[tuple[Table, int], tuple[Array, Array]] = {}
    none = np.ones(1)
    one = more = np.zeros((1, 1))
    for table, ground, image in zip(tables, grounds, weighted):
        if (key := (table, id(ground))) not in known:
            images = np.array([block @ ground for block in table.blocks])
            numbers = images @ ground.conj()
            rest = triangular_factor((images - np.outer(numbers, image)).T / norm(image))
            known[key] = table.collapsed(numbers), table.collapsed(rest.T)
        along, normal = known[key]
        first = none @ normal
        more = adjoint(along) @ more @ along + adjoint(unfold(normal)) @ unfold(
            (one + more) @ normal
        )
        one = adjoint(along) @ one @ along + adjoint(first) @ first
        none = none @ along
    return math.sqrt(abs(more.item()))


def nearest_sum(operator: ScaledOperator) -> NearestSum:
    """The nearest Kronecker sum: with identities, or with mass matrices if those fit better."""
    tables = operator.tables
    identities = [identity_block(table.size) for table in tables]

    def better(best: NearestSum, masses: list[Block]) -> NearestSum:
        other = project(operator, masses) if best.misfit and masses != identities else best
        return other if other.misfit < min(_MASS_GAIN * best.misfit, _MASS_MISFIT) else best

    best = project(operator, identities)
    if best.misfit:
        best = better(best, shared_masses(tables))
    if best.misfit:
        best = reduce(better, paired_masses(tables), best)
    rank = max(table.shape[1] for table in tables)
    # At rank two the operator may be an exact sum, which is worth finding at any misfit.
    if rank <= _FITTING_RANK and best.misfit > (_FITTING_MISFIT if rank > 2 else 0):
        best = better(best, fitted_masses(tables, [mode.mass for mode in best.modes]))
    return best
