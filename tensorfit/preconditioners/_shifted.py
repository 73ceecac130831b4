"""Solves with K + σ M for many shifts σ at once.

Each solver turns S shifts into a function on arrays of shape (n, S, c), which solves for the c
right-hand sides of every shift.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._checks import Array
from .._linalg import LinearMap


def real_product(matrix: Any, array: Array) -> Array:
    """A real matrix times the first axis of a real or complex array, in real arithmetic."""
    flat = np.ascontiguousarray(array).reshape(len(array), -1)
    return (matrix @ flat.view(np.float64)).view(array.dtype).reshape(-1, *array.shape[1:])


class SpectralSolver:
    """By the eigenvectors of a symmetric pencil: two matrix products, whatever the shifts."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values = values
        self.vectors, self.transposed = np.ascontiguousarray(vectors), vectors.T.copy()

    def multiplier(self, factors: Array) -> LinearMap:
        """B ↦ g(M⁻¹K) M⁻¹ B, for the values (n, S) of S functions g at the eigenvalues."""
        return lambda rhs: real_product(
            self.vectors, real_product(self.transposed, rhs) * factors[:, :, None]
        )

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        return self.multiplier(1 / (self.values[:, None] + shifts))


class Band:
    """A sparse pair (K, M) in LAPACK's band storage, reordered if that narrows the band."""

    def __init__(self, stiffness: Any, mass: Any) -> None:
        self.matrices = [scipy.sparse.coo_array(matrix) for matrix in (stiffness, mass)]
        self.size = size = stiffness.shape[0]
        self.order: Any = slice(None)
        self.places = np.arange(size)
        self.width = self._width(self.places)
        if self.width > 1:
            pattern = scipy.sparse.csr_matrix(abs(self.matrices[0]) + abs(self.matrices[1]))
            order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern)
            if (width := self._width(places := np.argsort(order))) < self.width:
                self.order, self.places, self.width = order, places, width

    def _width(self, places: Array) -> int:
        return max(int(np.abs(places[m.row] - places[m.col]).max(initial=0)) for m in self.matrices)

    @cached_property
    def diagonals(self) -> Array:
        """K and M with entry (i, j) at [width + i − j, j]: shape (2, 2 width + 1, n)."""
        bands = np.zeros((2, 2 * self.width + 1, self.size))
        for band, matrix in zip(bands, self.matrices):
            rows, columns = self.places[matrix.row], self.places[matrix.col]
            band[self.width + rows - columns, columns] = matrix.data
        return bands

    def is_definite(self, stiffness: float, mass: float) -> bool:
        """Whether this combination of symmetric K and M is positive definite."""
        band = stiffness * self.diagonals[0, self.width :] + mass * self.diagonals[1, self.width :]
        if self.width == 1:
            return not scipy.linalg.lapack.dpttrf(band[0], band[1, :-1])[-1]
        return not scipy.linalg.lapack.dpbtrf(band, lower=1)[-1]


class BandSolver:
    """By stacking all shifted matrices into one long band, for a single LAPACK call."""

    def __init__(self, band: Band, symmetric: bool) -> None:
        self.band, self.symmetric = band, symmetric

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        band = self.band
        stiffness, mass = band.diagonals[:, :, None, :]

        def stacked(rows: Any) -> Array:
            return (stiffness[rows] + shifts[:, None] * mass[rows]).reshape(
                -1, len(shifts) * band.size
            )

        routine = self._routine(stacked, shifts)

        def solve(rhs: Array) -> Array:
            columns = np.array(rhs[band.order].T, dtype=shifts.dtype, order="C")
            solution = routine(columns.reshape(len(columns), -1).T).T.reshape(columns.shape).T
            return np.ascontiguousarray(
                solution if isinstance(band.order, slice) else solution[band.places]
            )

        return solve

    def _routine(self, stacked: Any, shifts: Array) -> LinearMap:
        width = self.band.width
        names = "gttrf", "gttrs", "gbtrf", "gbtrs"
        gttrf, gttrs, gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(names, (shifts,))
        if width == 1 and self.symmetric and shifts.dtype.kind == "f":
            diagonal, below = stacked(slice(1, 3))
            *factors, failed = scipy.linalg.lapack.dpttrf(diagonal, below[:-1], True, True)
            if not failed:
                return lambda rhs: scipy.linalg.lapack.dpttrs(*factors, rhs, True)[0]
        rows = stacked(slice(None))
        if width == 1 and rows.shape[1] > 2:
            factors = gttrf(rows[2, :-1], rows[1], rows[0, 1:], True, True, True)[:-1]
            return lambda rhs: gttrs(*factors, rhs, overwrite_b=True)[0]
        lower, pivots, _ = gbtrf(np.vstack([np.zeros((width, rows.shape[1])), rows]), width, width)
        return lambda rhs: gbtrs(lower, width, width, rhs, pivots, overwrite_b=True)[0]


class SparseSolver:
    """By one sparse LU per distinct shift, for modes that are meshes themselves.

    Many shifts come only from the local preconditioners, which need no accuracy: they are moved to
    the nearest of a few, 20% apart.
    """

    def __init__(self, stiffness: Any, mass: Any) -> None:
        self.stiffness, self.mass = (
            scipy.sparse.csc_matrix(stiffness),
            scipy.sparse.csc_matrix(mass),
        )

    def factorize(self, shifts: Array) -> LinearMap:
        """The solve for these shifts."""
        if len(shifts) > 128:
            shifts = 1.2 ** np.rint(np.log(np.abs(shifts)) / np.log(1.2)).astype(shifts.dtype)
        distinct, groups = np.unique(shifts, return_inverse=True)
        factors = [
            scipy.sparse.linalg.splu(self.stiffness + shift * self.mass) for shift in distinct
        ]

        def solve(rhs: Array) -> Array:
            solution = np.empty(rhs.shape, shifts.dtype)
            for group, factor in enumerate(factors):
                chosen = rhs[:, groups == group].astype(shifts.dtype)
                solved = factor.solve(chosen.reshape(len(rhs), -1))
                solution[:, groups == group] = solved.reshape(chosen.shape)
            return solution

        return solve


ShiftedSolver = SpectralSolver | BandSolver | SparseSolver
