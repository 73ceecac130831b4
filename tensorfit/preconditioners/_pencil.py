"""One mode of a Kronecker sum: the pair (K, M), its spectrum, and functions of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._checks import Array
from .._linalg import adjoint, eigh
from ._shifted import Band, BandSolver, ShiftedSolver, SparseSolver, SpectralSolver
from ._spectrum import Spectrum, diagonalize
from ._spectrum_ends import band_ends, mesh_ends

# Up to this size, two products with the eigenvectors beat the recurrences of a banded solve.
_SPECTRAL_SIZE = 160
# exp(−z) is a polynomial of this degree in 1 / (1 + _POLE z), to about 1e-9 for all z ≥ 0.
_DEGREE, _POLE = 24, 1 / 17


@dataclass(frozen=True, eq=False)
class Pencil:
    """K and M, where K has been shifted by `offset` · M so that its lowest eigenvalue is zero.

    `mass` is None for the identity. `highest` bounds the eigenvalues, and `ground` is the
    eigenvector of the lowest, with groundᴴ M ground = 1. For a non-Hermitian K these describe its
    Hermitian part.
    """

    stiffness: Any
    mass: Any
    solver: ShiftedSolver
    offset: float
    highest: float
    ground: Array
    hermitian: bool = True

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.ground)

    @property
    def is_small(self) -> bool:
        """Whether functions of the pencil are best computed from dense matrices."""
        return _is_small(self.stiffness)

    def weighted(self, array: Array) -> Array:
        """M times an array of shape (n, k)."""
        return array if self.mass is None else self.mass @ array

    def exponentials(self, times: Array, rhs: Array) -> Array:
        """exp(−t M⁻¹K) M⁻¹ B for a Hermitian K, s times and B (n, k): shape (n, s, k)."""
        if isinstance(self.solver, SpectralSolver):
            decay = np.exp(-np.outer(self.solver.spectrum.values, times))
            return self.solver.multiplier(decay)(rhs[:, None])
        # Clenshaw's recurrence in Y = (M + γ t K)⁻¹ M, whose spectrum lies in (0, 1].
        shifts = 1 / (_POLE * times)
        solve = self.solver.factorize(shifts)
        first = solve(rhs[:, None] * shifts[:, None])

        def centred(array: Array) -> Array:
            weighted = self.weighted(array.reshape(len(array), -1)).reshape(array.shape)
            return 2 * shifts[:, None] * solve(weighted) - array

        coefficients = _exponential_coefficients()
        current, previous = coefficients[-1] * first, 0 * first
        for coefficient in coefficients[-2:0:-1]:
            current, previous = coefficient * first + 2 * centred(current) - previous, current
        return coefficients[0] * first + centred(current) - previous


@cache
def _exponential_coefficients() -> Array:
    """The Chebyshev coefficients of exp(−z) / y on 0 < y ≤ 1, where y = 1 / (1 + γ z)."""

    def function(u: Array) -> Array:
        y = (u + 1) / 2
        return np.exp((1 - 1 / y) / _POLE) / y

    return np.polynomial.chebyshev.chebinterpolate(function, _DEGREE)


def dense(matrix: Any) -> Array:
    """A sparse or dense matrix as an array."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _is_small(stiffness: Any) -> bool:
    return stiffness.shape[0] <= _SPECTRAL_SIZE or not scipy.sparse.issparse(stiffness)


def _or_identity(mass: Any, stiffness: Any) -> Any:
    """M, stored as K is."""
    size = stiffness.shape[0]
    if scipy.sparse.issparse(stiffness):
        return scipy.sparse.csr_array(scipy.sparse.identity(size) if mass is None else mass)
    return np.eye(size) if mass is None else dense(mass)


def hermitian_pencil(stiffness: Any, mass: Any) -> Pencil:
    """The pencil of a Hermitian K and a positive definite M or None; large ones stay sparse."""
    weight = _or_identity(mass, stiffness)
    solver: ShiftedSolver
    if _is_small(stiffness):
        full = dense(stiffness)
        values, vectors = eigh(full) if mass is None else scipy.linalg.eigh(full, dense(mass))
        lowest, highest, ground = float(values[0]), float(values[-1]), vectors[:, 0]
        forth, back = np.ascontiguousarray(adjoint(vectors)), np.ascontiguousarray(vectors)
        solver = SpectralSolver(Spectrum(values - lowest, forth, back))
    elif Band(stiffness, weight).is_narrow:
        lowest, highest, ground = band_ends(stiffness, weight)
        solver = BandSolver(Band(stiffness - lowest * weight, weight), True)
    else:
        lowest, highest, ground, known = mesh_ends(stiffness, weight)
        solver = SparseSolver(stiffness - lowest * weight, weight, True, known)
    ground = ground / math.sqrt(np.vdot(ground, weight @ ground).real)
    return Pencil(stiffness - lowest * weight, mass, solver, lowest, highest - lowest, ground)


def with_skew_part(pencil: Pencil, skew: Any) -> Pencil:
    """The pencil with a skew-Hermitian matrix added to K."""
    stiffness = pencil.stiffness + skew
    weight = _or_identity(pencil.mass, stiffness)
    solver: ShiftedSolver
    # Eigenvectors come last: those of a matrix that is far from normal are of no use.
    if (band := Band(stiffness, weight)).is_narrow:
        solver = BandSolver(band, False)
    elif _is_small(stiffness):
        mass = None if pencil.mass is None else dense(pencil.mass)
        solver = SpectralSolver(diagonalize(dense(stiffness), mass, False))
    else:
        solver = SparseSolver(stiffness, weight, False)
    return replace(pencil, stiffness=stiffness, solver=solver, hermitian=False)
