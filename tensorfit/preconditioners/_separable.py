"""A Kronecker sum as a preconditioner.

With frames on both sides, L acts on a core (n, r, r') as a Kronecker sum of three small pencils.
Diagonalizing the two outer ones leaves r r' shifted solves with the pencil of the mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import LinearMap, adjoint, is_complex
from ..formats._cores import times, unfold
from ..formats._train import TensorTrain
from ..operators._blocks import Term, term_from_matrix
from ..operators._constructors import sum_tables
from ..operators._table import Table, shared
from ._pencil import Pencil
from ._protocol import Target
from ._quadrature_solve import solve_by_quadrature
from ._spectrum import Spectrum, diagonalize
from ._sylvester import solve_two_modes


@dataclass(frozen=True, eq=False)
class SumEnvironment:
    """The pencil (r, r) of the modes on one side of a bond. A mass of None is the identity."""

    stiffness: Array
    mass: Array | None = None
    hermitian: bool = True

    @cached_property
    def spectrum(self) -> Spectrum:
        """The pencil, diagonalized."""
        return diagonalize(self.stiffness, self.mass, self.hermitian)

    def extended(self, pencil: Pencil, frame: Array) -> SumEnvironment:
        """The environment one mode further, for the left-orthogonal core `frame`."""
        flat, test = frame.reshape(len(frame), -1), adjoint(unfold(frame))
        stiff = (pencil.stiffness @ flat).reshape(frame.shape)
        weighted = pencil.weighted(flat).reshape(frame.shape)
        image = self.stiffness @ weighted + (stiff if self.mass is None else self.mass @ stiff)
        mass = None
        if self.mass is not None or pencil.mass is not None:
            mass = test @ unfold(weighted if self.mass is None else self.mass @ weighted)
        return SumEnvironment(test @ unfold(image), mass, self.hermitian and pencil.hermitian)


@dataclass(frozen=True, eq=False)
class SeparableInverse:
    """L = phase · (floor · M ⊗ ⋯ ⊗ M + Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M), with |phase| = 1.

    The Hermitian part of each K_μ is semidefinite and singular. L is Hermitian positive definite
    if the K_μ are Hermitian, the phase is one and the floor positive.
    """

    pencils: list[Pencil]
    floor: complex
    phase: complex = 1.0
    # With this floor, L is the operator itself. `floor` is kept away from the eigenvalues.
    exact_floor: complex | None = None

    @property
    def ceiling(self) -> float:
        """A bound on the eigenvalues of a definite L, of which `floor` is the lowest."""
        return abs(self.floor) + sum(pencil.highest for pencil in self.pencils)

    @cached_property
    def tables(self) -> tuple[Table, ...]:
        """L as an operator."""

        @cache
        def terms(pencil: Pencil) -> tuple[Term, Term]:
            mass = scipy.sparse.identity(pencil.size) if pencil.mass is None else pencil.mass
            share = self.floor / len(self.pencils)
            shifted = scipy.sparse.csr_array(pencil.stiffness) + share * mass
            stiffness = self.phase * shifted
            return term_from_matrix(stiffness, "L"), term_from_matrix(mass, "M")

        return shared(sum_tables(*zip(*map(terms, self.pencils))))

    @cached_property
    def _is_real(self) -> bool:
        numbers = np.array([self.floor, self.phase])
        return not any(map(is_complex, [numbers, *(pencil.stiffness for pencil in self.pencils)]))

    def _in_type(self, result: Array, given: Array) -> Array:
        """Without the imaginary noise that complex eigenvalues of a real L leave in real data."""
        real = self._is_real and not is_complex(given)
        return np.ascontiguousarray(result.real) if real else result

    def boundary(self) -> SumEnvironment:
        """The environment without modes."""
        return SumEnvironment(np.zeros((1, 1)))

    def extend(self, environment: SumEnvironment, mode: int, frame: Array) -> SumEnvironment:
        """The environment one mode further."""
        return environment.extended(self.pencils[mode], frame)

    def local_inverse(self, left: SumEnvironment, mode: int, right: SumEnvironment) -> LinearMap:
        """The inverse of L on cores (n, r, r')."""
        before, after, solver = left.spectrum, right.spectrum, self.pencils[mode].solver
        shifts = (before.values[:, None] + after.values).ravel() + self.floor
        solve = solver.factorize(solver.nearby(shifts))
        forth = np.ascontiguousarray(after.forth.T / self.phase)
        back = np.ascontiguousarray(after.back.T)

        def inverse(core: Array) -> Array:
            rotated = before.forth @ times(core, forth)
            solved = solve(rotated.reshape(len(core), -1, 1)).reshape(core.shape)
            return self._in_type(times(before.back @ solved, back), core)

        return inverse

    def bond_inverse(self, left: SumEnvironment, right: SumEnvironment) -> LinearMap:
        """The inverse of L on the matrices (r, r') at a bond."""
        before, after = left.spectrum, right.spectrum
        values = self.phase * (before.values[:, None] + after.values + self.floor)

        def inverse(matrix: Array) -> Array:
            scaled = before.forth @ matrix @ after.forth.T / values
            return self._in_type(before.back @ scaled @ after.back.T, matrix)

        return inverse

    def smooth(
        self, left: SumEnvironment, mode: int, right: SumEnvironment, directions: Array
    ) -> Array:
        """L⁻¹ times directions (n, r, k), with the mean of the right modes' eigenvalues."""
        before, solver = left.spectrum, self.pencils[mode].solver
        # A positive shift, so that no resonance singles out one direction.
        shift = abs(self.floor) + float(right.spectrum.values.real.mean())
        solve = solver.factorize(solver.nearby(before.values + shift))
        return self._in_type(before.back @ solve(before.forth @ directions), directions)

    def solve(self, rhs: TensorTrain, target: Target) -> TensorTrain | None:
        """L⁻¹ F by an exponential sum; None if the spectrum of L surrounds zero.

        An exact sum of two modes is a Sylvester equation, for which a projection is faster.
        """
        turned = rhs if self.phase == 1 else rhs / self.phase
        is_plain = all(pencil.hermitian and pencil.is_small for pencil in self.pencils)
        if len(self.pencils) == 2 and self.exact_floor is not None and not is_plain:
            train = solve_two_modes(self.pencils, self.exact_floor, turned, target)
            if train is not None:
                return train
        return solve_by_quadrature(self.pencils, self.floor, turned, target)
