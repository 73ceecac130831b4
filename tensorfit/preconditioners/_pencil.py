"""One mode of a Kronecker sum: the pair (K, M), its spectrum, and functions of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._checks import Array
from .._linalg import EPSILON, eigh
from ._shifted import Band, BandSolver, ShiftedSolver, SparseSolver, SpectralSolver

# Up to this size, two products with the eigenvectors beat the recurrences of a banded solve.
_SPECTRAL_SIZE = 160
_NARROW = 8
# exp(−z) is a polynomial of this degree in 1 / (1 + _POLE z), to about 1e-9 for all z ≥ 0.
_DEGREE, _POLE = 24, 1 / 17


@dataclass(frozen=True, eq=False)
class Pencil:
    """K and M, where K has been shifted by `offset` · M so that its lowest eigenvalue is zero.

    `mass` is None for the identity. `highest` bounds the eigenvalues, and `ground` is the
    eigenvector of the lowest, with groundᵀ M ground = 1. For a non-symmetric K these describe its
    symmetric part.
    """

    stiffness: Any
    mass: Any
    solver: ShiftedSolver
    offset: float
    highest: float
    ground: Array

    def weighted(self, array: Array) -> Array:
        """M times an array of shape (n, k)."""
        return array if self.mass is None else self.mass @ array

    def exponentials(self, times: Array, rhs: Array) -> Array:
        """exp(−t M⁻¹K) M⁻¹ B for each of s times and B of shape (n, k): shape (n, s, k)."""
        if isinstance(self.solver, SpectralSolver):
            return self.solver.multiplier(np.exp(-np.outer(self.solver.values, times)))(
                rhs[:, None]
            )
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


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _or_identity(mass: Any, stiffness: Any) -> Any:
    if mass is not None:
        return scipy.sparse.csr_array(mass) if scipy.sparse.issparse(stiffness) else _dense(mass)
    size = stiffness.shape[0]
    return (
        scipy.sparse.csr_array(scipy.sparse.identity(size))
        if scipy.sparse.issparse(stiffness)
        else np.eye(size)
    )


def _sparse_solver(stiffness: Any, mass: Any, symmetric: bool) -> ShiftedSolver:
    band = Band(stiffness, mass)
    return BandSolver(band, symmetric) if band.width <= _NARROW else SparseSolver(stiffness, mass)


def is_definite(matrix: Any) -> bool:
    """Whether a symmetric matrix is positive definite, and not just by rounding."""
    diagonal = scipy.sparse.diags(matrix.diagonal())
    return Band(matrix, diagonal).is_definite(1.0, -1e-10) and matrix.diagonal().min() > 0


def _spectrum_ends(band: Band, scale: float) -> tuple[float, float]:
    """The lowest eigenvalue from below and a bound on the highest, by bisection on definiteness."""
    while not (band.is_definite(1, scale) and band.is_definite(-1, scale)):
        scale *= 2
    ends = []
    for sign, steps in ((1, 54), (-1, 10)):
        inside, outside = scale, -scale
        for _ in range(steps):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if band.is_definite(sign, middle) else (inside, middle)
            )
        ends.append(-sign * inside)
    return ends[0], ends[1]


def symmetric_pencil(stiffness: Any, mass: Any) -> Pencil:
    """The pencil of a symmetric K and a positive definite M or None; large ones stay sparse."""
    size, weight = stiffness.shape[0], _or_identity(mass, stiffness)
    if size <= _SPECTRAL_SIZE or not scipy.sparse.issparse(stiffness):
        full = _dense(stiffness)
        values, vectors = eigh(full) if mass is None else scipy.linalg.eigh(full, _dense(mass))
        lowest = float(values[0])
        spectral = SpectralSolver(values - lowest, vectors)
        shifted = stiffness - lowest * weight
        return Pencil(
            shifted, mass, spectral, lowest, float(values[-1]) - lowest, vectors[:, 0].copy()
        )

    scale = float(abs(stiffness).max() / weight.diagonal().max()) or 1e-100
    lowest, highest = _spectrum_ends(Band(stiffness, weight), scale)
    shifted = stiffness - lowest * weight
    solver = _sparse_solver(shifted, weight, symmetric=True)
    solve = solver.factorize(np.array([64 * EPSILON * max(highest - lowest, abs(lowest), scale)]))
    ground = np.random.default_rng(0).uniform(size=size)
    for _ in range(4):
        ground = solve((weight @ ground)[:, None, None]).ravel()
        ground /= np.abs(ground).max()
    ground /= math.sqrt(ground @ (weight @ ground))
    return Pencil(shifted, mass, solver, lowest, highest - lowest, ground)


def with_skew_part(pencil: Pencil, skew: Any) -> Pencil:
    """The pencil with a skew matrix added to K; left as it is where that has no fast solver."""
    stiffness = pencil.stiffness + skew
    weight = _or_identity(pencil.mass, stiffness)
    solver = _sparse_solver(stiffness, weight, symmetric=False)
    if isinstance(solver, SparseSolver) and isinstance(pencil.solver, SpectralSolver):
        return pencil
    return Pencil(stiffness, pencil.mass, solver, pencil.offset, pencil.highest, pencil.ground)
