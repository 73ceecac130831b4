"""The approximate Newton equation P L P ξ = η on the Tucker manifold, in closed form.

The factors are first turned so that Uᴴ M U = I and Uᴴ K U = Λ is diagonal, and each Q_μ so that the
other modes of L are diagonal on it, with eigenvalues γ_i. In the gauge Uᴴ M W = 0, column i of W
then couples only to s_i, column i of δS_(μ) Q_μᴴ. With G_i = K + γ_i M, B = M U and
H_i = Bᴴ G_i⁻¹ B,

    w_i = G_i⁻¹ (η_i + B λ_i) − U s_i,    λ_i = H_i⁻¹ (s_i − Bᴴ G_i⁻¹ η_i).

That leaves a Schur complement for δS: the diagonal matrix of sums of Λ's, plus the blocks
H_i⁻¹ − Λ − γ_i of each mode.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from .._checks import Array
from .._linalg import adjoint, eigh, norm, svd_split
from ..formats._multilinear import matricize, mode_products, tensorize
from ..local._krylov import conjugate_gradients
from ..local._solver import MAX_STEPS
from ..manifolds._tangent import Tangent
from ..manifolds._tucker import TuckerPoint
from ..preconditioners._pencil import Pencil
from ..preconditioners._separable import SeparableInverse
from ..preconditioners._spectrum import Spectrum


def factor_spectra(point: TuckerPoint, separable: SeparableInverse) -> list[Spectrum]:
    """Each mode of L on its factor, diagonalized."""
    return [
        separable.extend(separable.boundary(), mode, factor[:, None]).spectrum
        for mode, factor in enumerate(point.factors)
    ]


def core_eigenvalues(spectra: list[Spectrum], separable: SeparableInverse) -> Array:
    """The eigenvalues of L on the core, in its shape, from the `factor_spectra`."""
    return reduce(np.add.outer, [spectrum.values for spectrum in spectra]) + separable.floor


class _Mode:
    """The elimination of W_μ."""

    def __init__(
        self,
        mode: int,
        point: TuckerPoint,
        pencil: Pencil,
        spectra: list[Spectrum],
        diagonal: Array,
    ) -> None:
        self.mode = mode
        self.shape = point.ranks
        self.factor = point.factors[mode]
        own = spectra[mode]
        inverses = [None if m == mode else np.linalg.inv(s.back) for m, s in enumerate(spectra)]
        basis, carry = svd_split(matricize(mode_products(point.row_bases[mode], inverses), mode).T)
        others = matricize(diagonal, mode)[0] - own.values[0]
        shifts, rotation = eigh(adjoint(basis) @ (others[:, None] * basis))
        wanted = np.maximum(shifts, others.min())
        shifts = pencil.solver.nearby(wanted)
        self.is_exact = np.array_equal(shifts, wanted)
        self.basis = basis @ rotation
        # In the coordinates of the point, the new basis is the old one times `change`.
        self.change = np.linalg.solve(carry, rotation)
        self.turned = self.factor @ own.back
        self.weighted = pencil.weighted(self.turned)
        self.solve = pencil.solver.factorize(shifts)
        self.solved = self.solve(np.repeat(self.weighted[:, None], len(shifts), axis=1))
        compliance = adjoint(self.weighted) @ self.solved.reshape(len(self.factor), -1)
        self.stiffness = np.linalg.inv(compliance.reshape((len(shifts),) * 3).transpose(1, 0, 2))
        self.blocks = self.stiffness - (own.values + shifts[:, None])[:, None] * np.eye(len(shifts))

    def columns(self, core: Array) -> Array:
        """The s_i, as rows."""
        return (matricize(core, self.mode) @ self.basis.conj()).T

    def to_core(self, rows: Array) -> Array:
        """The adjoint of `columns`."""
        return tensorize((self.basis @ rows).T, self.mode, self.shape)

    def coupling(self, core: Array) -> Array:
        """This mode's part of the Schur complement, applied to δS."""
        return self.to_core(_each(self.blocks, self.columns(core)))

    def free_solution(self, load: Array) -> tuple[Array, Array]:
        """G_i⁻¹ η_i as columns, and Bᴴ G_i⁻¹ η_i as rows, for a load given in the old basis."""
        load = load @ self.change.conj()
        load = load - self.weighted @ (adjoint(self.turned) @ load)
        solution = self.solve(load[:, :, None])[:, :, 0]
        return solution, solution.T @ self.weighted.conj()

    def move(self, core: Array, solution: Array, overlap: Array) -> Array:
        """W_μ for a given δS, against the old basis."""
        columns = self.columns(core)
        multipliers = _each(self.stiffness, columns - overlap)
        move = (
            solution + np.einsum("nik,ik->ni", self.solved, multipliers) - self.turned @ columns.T
        )
        return move @ self.change.T


def _each(matrices: Array, rows: Array) -> Array:
    return (matrices @ rows[:, :, None])[:, :, 0]


def _solve_core(modes: list[_Mode], diagonal: Array, rhs: Array, tol: float) -> tuple[Array, int]:
    def schur(core: Array) -> Array:
        return sum((mode.coupling(core) for mode in modes), diagonal * core)

    goal = tol * norm(rhs)
    result = conjugate_gradients(schur, lambda core: core / diagonal, rhs, goal, MAX_STEPS)
    return result.solution, result.steps


class ClosedForm:
    """The inverse of P L P at one point."""

    def __init__(self, point: TuckerPoint, separable: SeparableInverse) -> None:
        self.point = point
        self.spectra = factor_spectra(point, separable)
        self.diagonal = core_eigenvalues(self.spectra, separable)
        self.modes = [
            _Mode(mode, point, pencil, self.spectra, self.diagonal)
            for mode, pencil in enumerate(separable.pencils)
        ]

    @property
    def is_exact(self) -> bool:
        """False if a mode that is a mesh has moved its shifts to save factorizations."""
        return all(mode.is_exact for mode in self.modes)

    def solve(self, rhs: Tangent, tol: float) -> tuple[Tangent, int]:
        """ξ with P L ξ = `rhs`, and the number of PCG steps that solved for the core to `tol`."""
        *loads, core_load = rhs.parts
        bases = [matricize(basis, mode) for mode, basis in enumerate(self.point.row_bases)]
        free = [
            mode.free_solution(load + mode.factor @ (matricize(core_load, mode.mode) @ adjoint(q)))
            for mode, load, q in zip(self.modes, loads, bases)
        ]
        reduced = mode_products(core_load, [spectrum.forth for spectrum in self.spectra])
        for mode, (_, overlap) in zip(self.modes, free):
            reduced = reduced + mode.to_core(_each(mode.stiffness, overlap))
        turned, iterations = _solve_core(self.modes, self.diagonal, reduced, tol)

        core = mode_products(turned, [spectrum.back for spectrum in self.spectra])
        moves = []
        for mode, pair, basis in zip(self.modes, free, bases):
            move = mode.move(turned, *pair)
            inside = adjoint(mode.factor) @ move
            moves.append(move - mode.factor @ inside)
            core += tensorize(inside @ basis, mode.mode, self.point.ranks)
        return Tangent._from_parts([*moves, core]), iterations
