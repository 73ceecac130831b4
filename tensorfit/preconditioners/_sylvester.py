"""L⁻¹ F for a Kronecker sum of two modes, which is a Sylvester equation for the matrix X.

Each mode is projected on a rational Krylov basis, and the small equation is solved by Schur forms.
Unlike an exponential sum, that asks nothing of the spectrum but that L is regular, so it serves
convection and lightly damped vibrations. Where X has no low rank, the bases become the whole space.

The poles follow Druskin and Simoncini, "Adaptive rational Krylov subspaces for large-scale
dynamical systems". The residual of (K + s M) x = b on a basis is proportional to
∏ (s − pole) / ∏ (s + θ), over its poles and its Ritz values θ. The shifts s that matter are the
Ritz values of the other mode, and the next pole is the one at which that function is largest.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._clock import OutOfTimeError, checkpoint, share_of_time
from .._linalg import ABOVE_NOISE, EPSILON, adjoint, gaussian, is_complex, norm, svd_split
from .._memory import WORK_ENTRIES
from ..formats._train import TensorTrain
from ..operators._blocks import TINY
from ._pencil import Pencil
from ._protocol import Target
from ._rational_krylov import Projection
from ._shifted import SparseSolver

# A basis grows by at least this share between two small solves, so that all of them together cost
# a few times as much as the last.
_GROWTH = 0.25
# Beyond this share of the space, the further small solves would cost more than that on all of it.
_FULL_SHARE = 0.4
# The solves for each pole of a mesh, whose factorization costs as much as dozens of them.
_MESH_SOLVES = 5
# Adaptive poles take more factorizations and fewer solves. That pays beyond this many columns of F.
_FEW_LOADS = 2
# The columns of the random sketch that measures the residual.
_SKETCH = 6


class _SmallMatrix(NamedTuple):
    """The projection of M⁻¹ K + floor / 2, as `vectors` · `schur` · `vectors`ᴴ."""

    schur: Array
    vectors: Array
    values: Array


class _Side:
    """The basis of one mode, and its poles so far."""

    def __init__(self, pencil: Pencil, shift: complex, load: Array, is_definite: bool) -> None:
        self.pencil, self.shift = pencil, shift
        capacity = min(pencil.size, max(WORK_ENTRIES // pencil.size, 32))
        self.projection = Projection(pencil, capacity, load.dtype)
        self._poles: list[complex] = []
        self._block = load
        if pencil.mass is None:
            self._block = self.projection.add(load)
        # On a mesh, a real spectrum is served by two poles, of which one may be factorized already.
        self._fixed: list[complex] = []
        if is_definite and isinstance(pencil.solver, SparseSolver) and load.shape[1] <= _FEW_LOADS:
            lowest = abs(2 * shift)
            self._fixed = pencil.solver.poles(lowest, lowest + pencil.highest).tolist()
        # Otherwise the first poles are both ends of the spectrum, so that the Ritz values span it.
        for total in self._fixed or [shift, shift + abs(shift) + pencil.highest]:
            self._extend(total, 1)

    def _extend(self, total: complex, solves: int) -> None:
        """Add what powers of (K + total M)⁻¹ make of the latest block."""
        pole = total - self.shift
        projection, width = self.projection, self._block.shape[1]
        if projection.is_full or not width:
            return
        try:
            solve = self.pencil.solver.factorize(np.array([total]))
        except np.linalg.LinAlgError:
            return
        for _ in range(solves):
            checkpoint(4 * self._block.size * projection.basis.shape[1])
            # The first block is F itself, and later ones are vectors of the kind of X.
            load = self.pencil.weighted(self._block) if projection.basis.size else self._block
            image = solve(load[:, None])[:, 0]
            if not np.isfinite(image).all():
                return
            # A real basis takes the conjugate pole along.
            is_pair = is_complex(image) and not is_complex(projection.basis)
            added = projection.add(np.hstack([image.real, image.imag]) if is_pair else image)
            self._poles += ([pole, pole.conjugate()] if is_pair else [pole]) * width
            if not added.size:
                return
            if added.shape[1] > width:
                added = added @ gaussian(np.random.default_rng(0), (added.shape[1], width))
            self._block = added

    def grow(self, own: Array, shifts: Array) -> None:
        """Add poles from among the Ritz values `shifts` of the other mode."""
        # A projection can put Ritz values on the wrong side of the imaginary axis.
        sign = math.copysign(1.0, shifts.real.sum())
        own, shifts = (sign * np.abs(v.real) + 1j * v.imag for v in (own, shifts))
        goal = (1 + _GROWTH) * len(own)
        if goal > _FULL_SHARE * self.pencil.size:
            self.projection.complete()
        solves = _MESH_SOLVES if isinstance(self.pencil.solver, SparseSolver) else 1
        while (before := self.projection.basis.shape[1]) < goal:
            # New Ritz values are not known yet. They tend to lie near the new poles.
            ritz = np.concatenate([own, self._poles[len(self._poles) - before + len(own) :]])
            for total in self._fixed or [self.shift + self._worst_shift(ritz, shifts)]:
                self._extend(total, solves)
            if self.projection.basis.shape[1] == before:
                return

    def _worst_shift(self, ritz: Array, shifts: Array) -> complex:
        """The one of the `shifts` at which ∏ (s − pole) / ∏ (s + θ) is largest."""
        above, below = (
            np.log(np.abs(shifts[:, None] - roots) + TINY).sum(axis=1)
            for roots in (np.array(self._poles), -ritz)
        )
        worst = complex(shifts[np.argmax(above - below)])
        return worst if worst.imag else worst.real

    def small_matrix(self) -> _SmallMatrix:
        """The projected mode, for the basis as it is now."""
        self.projection.update()
        matrix = self.without_mass(self.projection.stiffness)
        checkpoint(25 * len(matrix) ** 3)
        schur, vectors = scipy.linalg.schur(matrix + self.shift * np.eye(len(matrix)))
        return _SmallMatrix(schur, vectors, np.linalg.eigvals(schur))

    def without_mass(self, matrix: Array) -> Array:
        """The inverse of the projected mass, times `matrix`."""
        return matrix if self.pencil.mass is None else np.linalg.solve(self.projection.mass, matrix)


def _small_solution(smalls: list[_SmallMatrix], loads: list[Array]) -> Array:
    """The Y of C₁ Y + Y C₂ᵀ = F₁ F₂ᵀ, by the method of Bartels and Stewart."""
    first, second = smalls
    load = (adjoint(first.vectors) @ loads[0]) @ (adjoint(second.vectors) @ loads[1]).T
    trsyl = scipy.linalg.get_lapack_funcs("trsyl", (load,))
    solution, scale, _ = trsyl(first.schur, second.schur.conj(), load, tranb="C")
    return first.vectors @ (solution / scale) @ second.vectors.T


def _sketched_residual(sides: list[_Side], small: Array, factors: list[Array]) -> float:
    """An estimate of ‖L X − F‖, from its product with a few random vectors."""
    (first, second), rng = sides, np.random.default_rng(0)
    probes = gaussian(rng, (second.pencil.size, _SKETCH)) / math.sqrt(_SKETCH)

    def times_solution(columns: Array) -> Array:
        return first.projection.basis @ (small @ (second.projection.basis.T @ columns))

    mass = second.pencil.mass
    weighted = times_solution(probes if mass is None else mass.T @ probes)
    stiff = times_solution(second.pencil.stiffness.T @ probes) + 2 * first.shift * weighted
    image = first.pencil.stiffness @ weighted + first.pencil.weighted(stiff)
    return norm(image - factors[0] @ (factors[1].T @ probes))


def _have_one_span(first: Array, second: Array) -> bool:
    """Whether the columns of `second` are combinations of those of `first`, to rounding."""
    basis = svd_split(first)[0]
    return norm(second - basis @ (adjoint(basis) @ second)) <= ABOVE_NOISE * norm(second)


def solve_two_modes(
    pencils: list[Pencil], floor: complex, rhs: TensorTrain, target: Target
) -> TensorTrain | None:
    """L⁻¹ F for L = floor + the sum of two pencils; None if no projection is better than zero."""
    dtype = np.result_type(rhs.dtype, floor, *(pencil.stiffness.dtype for pencil in pencils))
    factors = [
        core.reshape(len(core), -1).astype(dtype) for core in rhs.round(target.accuracy / 8)._slices
    ]
    size, best = rhs.norm(), None
    least = size
    # If time runs short, the best projection so far must do. Its check needs the rest.
    with suppress(OutOfTimeError), share_of_time(1 / 2), np.errstate(all="ignore"):
        # As in a Lyapunov equation, the same pencil and the same load need the same basis.
        is_shared = pencils[0] is pencils[1] and _have_one_span(*factors)
        is_definite = floor.real > 0 and not floor.imag and all(p.hermitian for p in pencils)
        pairs = zip(pencils, factors[: 2 - is_shared])
        distinct = [_Side(pencil, floor / 2, factor, is_definite) for pencil, factor in pairs]
        sides, widths = [distinct[0], distinct[-1]], [0, 0]
        while widths != (widths := [side.projection.basis.shape[1] for side in sides]):
            known = [side.small_matrix() for side in distinct]
            smalls, bases = [known[0], known[-1]], [side.projection.basis for side in sides]
            loads = [s.without_mass(adjoint(v) @ f) for s, v, f in zip(sides, bases, factors)]
            small = _small_solution(smalls, loads)
            residual = _sketched_residual(sides, small, factors)
            if residual < least:
                least, best = residual, (bases, small)
            noise = EPSILON * sum(pencil.highest for pencil in pencils) * norm(small)
            if residual <= max(target.accuracy * size / 2, noise):
                break
            for side, own, other in zip(distinct, smalls, smalls[::-1]):
                side.grow(own.values, other.values)
    if best is None:
        return None
    bases, small = best
    tol = target.accuracy / max(target.gain * norm(small), 1.0)
    train, exponent = TensorTrain.from_dense(small)._canonical(tol, target.ranks)
    # The train runs backwards, and stays orthogonal in orthonormal bases.
    cores = [np.tensordot(basis, core, 1) for basis, core in zip(bases[::-1], train.cores)]
    return TensorTrain._from_canonical(train._replace(cores=cores).scaled(2.0**exponent))
