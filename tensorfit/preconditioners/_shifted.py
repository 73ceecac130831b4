"""Solves with K + σ M for many shifts σ at once.

Each solver turns S shifts into a function on arrays of shape (n, S, c), which solves for the c
right-hand sides of every shift. Matrices, shifts and right-hand sides may each be complex.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import LinearMap, is_complex
from ..local._band_layout import band_layout
from ..local._factors import band_cholesky, band_factors, sparse_factors
from ._spectrum import Spectrum

# Up to this half-width, LAPACK's band routines beat a general sparse factorization.
_NARROW = 8
# The ratio of neighbouring poles of a band: closer ones save solves, and cost factorizations.
_POLE_RATIO = 8.0
# The ratio of neighbouring shifts at which a mesh is factorized. It bounds the condition number
# that the rounding of shifts adds, and a lower one takes more factorizations.
_GRID_RATIO = 3.0
# A shift with a negative real part lies among the eigenvalues, and must be met more closely.
_RESONANT_GRID_RATIO = 1.05
_GRID_ANGLE = math.pi / 16
_KEPT_FACTORIZATIONS = 16


def accepting_complex(function: LinearMap, dtype: np.dtype) -> LinearMap:
    """A map of this type that acts on first axes, extended to complex arrays in real arithmetic."""
    if dtype.kind == "c":
        return lambda array: function(array.astype(complex, copy=False))

    def extended(array: Array) -> Array:
        if not is_complex(array):
            return function(array)
        parts = np.ascontiguousarray(array).view(np.float64)
        return np.ascontiguousarray(function(parts)).view(complex)

    return extended


def _product(matrix: Array) -> LinearMap:
    """The product with the first axis of an array."""

    def apply(array: Array) -> Array:
        return (matrix @ array.reshape(len(array), -1)).reshape(array.shape)

    return accepting_complex(apply, matrix.dtype)


class ShiftedSolver:
    """A solver for which any shift is as cheap as another, unless it says otherwise."""

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        raise NotImplementedError

    def nearby(self, shifts: Array) -> Array:
        """Shifts that are cheap to factorize, and close enough to these for a preconditioner."""
        return shifts

    def poles(self, lowest: float, highest: float) -> Array:
        """The poles of a rational Krylov basis for the shifts in this range."""
        count = math.ceil(math.log(highest / lowest) / math.log(_POLE_RATIO)) + 1
        return np.geomspace(lowest, highest, count)


class SpectralSolver(ShiftedSolver):
    """By the eigenvectors of the pencil: two matrix products, whatever the shifts."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum

    def multiplier(self, factors: Array) -> LinearMap:
        """B ↦ g(M⁻¹K) M⁻¹ B, for the values (n, S) of S functions g at the eigenvalues."""
        forth, back = _product(self.spectrum.forth), _product(self.spectrum.back)
        return lambda rhs: back(forth(rhs) * factors[:, :, None])

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        return self.multiplier(1 / (self.spectrum.values[:, None] + shifts))


class Band:
    """A sparse pair (K, M) in LAPACK's band storage, reordered if that narrows the band."""

    def __init__(self, stiffness: Any, mass: Any) -> None:
        matrices = [scipy.sparse.coo_array(matrix) for matrix in (stiffness, mass)]
        self.size = size = stiffness.shape[0]
        positions = np.concatenate([m.row.astype(np.int64) * size + m.col for m in matrices])
        self.layout = band_layout(positions, size)
        self.width = self.layout.width
        self._values = np.concatenate([matrix.data for matrix in matrices])
        self._owners = np.repeat([0, 1], [matrix.nnz for matrix in matrices])

    @property
    def is_narrow(self) -> bool:
        """Whether band routines are the fastest way to solve with the pair."""
        return self.width <= _NARROW

    @cached_property
    def diagonals(self) -> Array:
        """K and M with entry (i, j) at [width + i − j, j]: shape (2, 2 width + 1, n)."""
        rows, columns, width, _ = self.layout
        bands = np.zeros((2, 2 * width + 1, self.size), self._values.dtype)
        bands[self._owners, width + rows - columns, columns] = self._values
        return bands

    def is_definite(self, stiffness: float, mass: float) -> bool:
        """Whether this combination of Hermitian K and M is positive definite."""
        band = stiffness * self.diagonals[0, self.width :] + mass * self.diagonals[1, self.width :]
        return band_cholesky(band) is not None


class BandSolver(ShiftedSolver):
    """By stacking all shifted matrices into one long band, for a single LAPACK call."""

    def __init__(self, band: Band, hermitian: bool) -> None:
        self.band, self.hermitian = band, hermitian

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        band = self.band
        stiffness, mass = band.diagonals[:, :, None, :]
        stacked = (stiffness + shifts[:, None] * mass).reshape(len(stiffness), -1)
        factors = band_factors(stacked, self.hermitian and not is_complex(shifts))

        def solve(rhs: Array) -> Array:
            columns = np.ascontiguousarray(rhs.T, dtype=stacked.dtype)
            solution = factors.solve(columns.reshape(len(columns), -1).T).T.reshape(columns.shape)
            return np.ascontiguousarray(solution.T)

        return accepting_complex(band.layout.in_order(solve), stacked.dtype)


class SparseSolver(ShiftedSolver):
    """By one sparse LU per distinct shift, for modes that are meshes themselves.

    Factorizations cost far more than solves, so the latest are kept, and preconditioners use only
    shifts on a geometric grid. `known` holds factors that exist already, by their shifts.
    """

    def __init__(
        self, stiffness: Any, mass: Any, hermitian: bool, known: dict[Any, Any] | None = None
    ) -> None:
        self._known = known = known or {}
        self._dtype = np.result_type(stiffness.dtype, mass.dtype)

        @lru_cache(maxsize=_KEPT_FACTORIZATIONS)
        def factorized(shift: complex) -> Any:
            if shift in known:
                return known[shift]
            return sparse_factors(stiffness + shift * mass, hermitian and shift.real > 0)

        self._factorized = factorized

    def nearby(self, shifts: Array) -> Array:
        """The shifts with their moduli rounded down to a grid, and their angles rounded.

        Rounding down keeps the inverse of a definite matrix from getting smaller, on which the
        definiteness of the corrected overlapping preconditioner rests.
        """
        ratios = np.where(shifts.real > 0, _GRID_RATIO, _RESONANT_GRID_RATIO)
        moduli = ratios ** np.floor(np.log(np.abs(shifts) + 1e-300) / np.log(ratios))
        if not is_complex(shifts):
            return np.copysign(moduli, shifts)
        return moduli * np.exp(1j * _GRID_ANGLE * np.rint(np.angle(shifts) / _GRID_ANGLE))

    def poles(self, lowest: float, highest: float) -> Array:
        """Two poles, at a quarter and three quarters of the range; a known one can be the first."""
        low, high = np.geomspace(lowest, highest, 5)[[1, 3]]
        usable = [shift for shift in self._known if lowest / 30 < shift < low * _GRID_RATIO]
        if usable:
            low, high = usable[0], np.geomspace(lowest, highest, 6)[3]
        else:
            low = self.nearby(np.array(low))
        return np.unique([low, self.nearby(np.array(high))])

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        distinct, groups = np.unique(shifts, return_inverse=True)
        solves = []
        for shift in distinct.tolist():
            # A real shift keeps the factors of a real matrix real.
            shift = shift if shift.imag else shift.real
            dtype = np.result_type(self._dtype, type(shift))
            solves.append(accepting_complex(self._factorized(shift).solve, dtype))

        def solve(rhs: Array) -> Array:
            solution = np.empty(rhs.shape, np.result_type(rhs, shifts, self._dtype))
            for group, solve_group in enumerate(solves):
                chosen = rhs[:, groups == group]
                solved = solve_group(chosen.reshape(len(rhs), -1))
                solution[:, groups == group] = solved.reshape(chosen.shape)
            return solution

        return solve
