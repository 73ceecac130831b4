"""From a Kronecker sum near an operator to the pencils and the floor of a preconditioner."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE, EPSILON, norm
from ..operators._blocks import as_matrix, identity_block
from ..operators._frobenius import ScaledOperator
from ..operators._table import Table
from ._masses import without_imaginary_noise
from ._nearest_sum import Mode, NearestSum, ground_defect, mean_field
from ._pencil import Pencil, hermitian_pencil, with_skew_part
from ._separable import SeparableInverse
from ._shifted import SparseSolver

# The mean field is followed while a step lowers the energy of its ground vector by this share,
# for at most so many steps. Each costs an eigenvector per distinct mode.
_ENERGY_GAIN, _MEAN_FIELD_STEPS = 0.05, 8
# L keeps its own lowest eigenvalue if that is within this share of A's value on the same vector.
_FLOOR_AGREEMENT = 0.1
# The share by which a negative floor is moved, so that it cannot cancel an eigenvalue exactly.
_DETUNING = 1e-7
# A sum within this relative distance of A, on rough and on smooth tensors, is as good as exact for
# a preconditioner.
CLOSE_MISFIT = 0.003


def _phase(nearest: NearestSum) -> complex:
    """The ω of modulus one for which the K_μ / ω are closest to Hermitian, and Re(mean / ω) ≥ 0.

    It takes out a global phase, and the i of I + i dt H, whose identity then is a complex shift.
    """
    if not isinstance(nearest.mean, complex):
        return 1.0
    # trace(K²) = ω² ‖K‖² for a Hermitian K / ω.
    square = complex(sum(np.vdot(m.adjoint, m.values) / m.mass.size for m in nearest.modes))
    if abs(square) <= EPSILON * abs(nearest.mean) ** 2:
        square = nearest.mean**2
    phase = cmath.exp(0.5j * cmath.phase(square))
    phase = phase if (nearest.mean / phase).real >= 0 else -phase
    return phase if abs(phase - 1) > 16 * EPSILON else 1.0


def _alike(first: Mode, second: Mode) -> bool:
    """Whether two modes differ by far less than the gaps of a second-order operator."""
    if first.mass is not second.mass or not np.array_equal(first.positions, second.positions):
        return False
    distance = norm(first.values - second.values)
    return distance <= max(1e-7 / first.mass.size**2, 1e-12) * norm(first.values)


@dataclass(frozen=True, eq=False)
class _Decomposed:
    """The pencil of a mode's Hermitian part, and the one with its skew part too."""

    mode: Mode
    phase: complex
    keeps_skew: bool

    def _part(self, sign: int) -> Array:
        plain, adjoint = self.mode.values / self.phase, self.mode.adjoint * self.phase
        return without_imaginary_noise((plain + sign * adjoint) / 2, norm(plain))

    def _matrix(self, values: Array) -> Array:
        size = self.mode.mass.size
        return as_matrix(*np.divmod(self.mode.positions, size), values, (size, size))

    @cached_property
    def hermitian(self) -> Pencil:
        block, mass = self.mode.mass, None
        if block is not identity_block(block.size):
            mass = block.matrix * (math.sqrt(block.size) / norm(block.values))
        return hermitian_pencil(self._matrix(self._part(1)), mass)

    @cached_property
    def general(self) -> Pencil:
        skew = self._part(-1)
        if not self.keeps_skew or norm(skew) <= ABOVE_NOISE * norm(self.mode.values):
            return self.hermitian
        return with_skew_part(self.hermitian, self._matrix(skew))


def _ground_terms(pencil: Pencil) -> float:
    """The size of the terms that cancel in the lowest eigenvalue."""
    sizes = np.abs(pencil.ground)
    return float(sizes @ (abs(pencil.stiffness) @ sizes))


class FittedSum:
    """A Kronecker sum near A, with each distinct mode decomposed once.

    Its ground vector g is the rank-one eigenvector of the lowest eigenvalue of its Hermitian part.
    Modes that are alike to those of `earlier` take over their decompositions.
    """

    def __init__(
        self, operator: ScaledOperator, nearest: NearestSum, earlier: FittedSum | None = None
    ) -> None:
        self.operator = operator
        self.nearest = nearest
        self.phase: complex = 1.0
        if not operator.hermitian:
            self.phase = _phase(nearest) if earlier is None else earlier.phase
        self._modes: list[_Decomposed] = []
        latest: dict[int, _Decomposed] = {}
        for index, mode in enumerate(nearest.modes):
            known = [latest.get(mode.mass.size), earlier and earlier._modes[index]]
            found = next((other for other in known if other and _alike(other.mode, mode)), None)
            self._modes.append(found or _Decomposed(mode, self.phase, not operator.hermitian))
            latest[mode.mass.size] = self._modes[-1]
        self.pencils = [mode.hermitian for mode in self._modes]
        self.grounds = [pencil.ground for pencil in self.pencils]

    @cached_property
    def energy(self) -> complex:
        """gᴴ A g / phase."""
        return self.expectation(self.operator) / self.phase

    def expectation(self, operator: ScaledOperator) -> complex:
        """gᴴ B g for an operator B."""

        @cache
        def link(table: Table, pencil: Pencil) -> Array:
            numbers = [np.vdot(pencil.ground, block @ pencil.ground) for block in table.blocks]
            return table.collapsed(np.array(numbers))

        return reduce(np.matmul, map(link, operator.tables, self.pencils)).item()

    @cached_property
    def noise(self) -> float:
        """The rounding error of `energy`."""
        terms = sum(map(cache(_ground_terms), self.pencils))
        return 16 * EPSILON * (abs(self.nearest.mean) + terms)

    @cached_property
    def smooth_misfit(self) -> float:
        """The relative difference of A and L on the ground vector of L."""
        weighted = map(cache(lambda pencil: pencil.weighted(pencil.ground)), self.pencils)
        defect = ground_defect(self.operator.tables, self.grounds, list(weighted))
        return max(defect - self.noise, 0.0) / abs(self.general.floor)

    @cached_property
    def _floor(self) -> complex:
        """The constant term of L. A sum near a definite A can be indefinite, so A has a say."""
        mean = self.nearest.mean / self.phase
        own = mean.real + sum(pencil.offset for pencil in self.pencils)
        energy = self.energy.real
        lowest = own if abs(own - energy) < _FLOOR_AGREEMENT * abs(energy) else energy
        if not self.operator.hermitian and abs(mean.imag) > self.noise:
            return complex(lowest, mean.imag)
        if abs(energy) > self.noise:
            return lowest if lowest > 0 else lowest * (1 + _DETUNING)
        return self._gap

    @property
    def _gap(self) -> float:
        """About the second eigenvalue, which stands in for a first one that is zero."""
        gaps = [p.highest / p.size**2 for p in self.pencils if p.highest > self.noise]
        return min(gaps, default=self.operator.size)

    @cached_property
    def definite(self) -> SeparableInverse:
        """The Hermitian part of L / phase, with a positive floor."""
        floor = abs(self._floor)
        return SeparableInverse(
            self.pencils, floor if self._floor.real > 0 else max(floor, self._gap)
        )

    @cached_property
    def general(self) -> SeparableInverse:
        """L, with its skew parts, its phase, and a floor that may be negative or complex."""
        exact = None
        # A Hermitian sum that is not definite resonates, and its solution has no low rank.
        resonates = self.operator.hermitian and self.energy.real <= self.noise
        if not (self.nearest.misfit or resonates):
            exact = self.nearest.mean / self.phase + sum(pencil.offset for pencil in self.pencils)
            exact = exact if abs(exact.imag) > self.noise else exact.real
        pencils = [mode.general for mode in self._modes]
        return SeparableInverse(pencils, self._floor, self.phase, exact)


def self_consistent(operator: ScaledOperator, nearest: NearestSum) -> FittedSum:
    """The mean field sum for its own ground vector, by iteration from the nearest sum."""
    fit = FittedSum(operator, nearest)
    if nearest.misfit <= CLOSE_MISFIT and fit.smooth_misfit <= CLOSE_MISFIT:
        # The mean field would gain nothing on smooth tensors, and lose digits on rough ones.
        return fit
    # For a mesh, each step is a sparse factorization.
    has_mesh = any(isinstance(pencil.solver, SparseSolver) for pencil in fit.pencils)
    for step in range(1 if has_mesh else _MEAN_FIELD_STEPS):
        following = FittedSum(operator, mean_field(operator.tables, nearest, fit.grounds), fit)
        if following.pencils == fit.pencils:
            return following if step else fit
        gain = fit.energy.real - following.energy.real
        if gain <= _ENERGY_GAIN * abs(following.energy) + following.noise:
            # All modes move at once, which can overshoot.
            return following if gain > -_ENERGY_GAIN * abs(fit.energy) else fit
        fit = following
    return fit
