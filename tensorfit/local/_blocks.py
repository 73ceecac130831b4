"""Solves with the n × n diagonal blocks of a local operator.

Block (p, q) is Σ_ab l[a, p] r[b, q] W_ab, for the diagonals l and r of the two environments. Each
solver turns (l, r) into a function that solves, in an array (n, p q), each column with its block.
The function may overwrite its argument.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import LinearMap, adjoint, norm, pseudo_inverse
from ._band_layout import BandLayout
from ._meshes import SharedFactors
from ._operator_core import OperatorCore, combined

# All blocks are eliminated at once up to this half width, and whatever the width up to this size.
# Beyond, the factors of all blocks cost more than a few shared ones that are less exact.
_NARROW = 8
_SMALL = 32
# Without Numba the elimination runs Python's loop over the mode, which pays up to this size.
_SHORT = 300
# The largest size at which eigenvectors are worth computing: for a narrow band without Numba, and
# for blocks with more than this share of nonzeros.
_SPECTRAL_BAND = 160
_SPECTRAL_DENSE = 2000
_DENSE_SHARE = 0.1
# A matrix is in the span of two others, or Hermitian, up to this relative rounding noise.
_NOISE = 1e-12
# Products with a dense matrix do this many operations in the time of one in a loop.
_PRODUCT_GAIN = 10


class BlockSolver(Protocol):
    """A way to solve with the blocks of one mode."""

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations, in loops, of a factorization and of a solve."""

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for the diagonals `left` (R, p) and `right` (R', q)."""


class Elimination:
    """For narrow bands: every block has its own LU factors, and one loop serves all."""

    def __init__(self, size: int, layout: BandLayout) -> None:
        self.size = size
        self.layout = layout

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations of a factorization and of a solve."""
        entries = self.size * (2 * self.layout.width + 1) * blocks
        return entries * (self.layout.width + 4), 2 * entries

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for these diagonals."""
        rows, columns, width, _ = self.layout
        entries = combined(core.pattern[1], left, right)
        bands = np.zeros((self.size, 2 * width + 1, entries.shape[1]), entries.dtype)
        bands[columns, width + rows - columns] = entries
        core.kernels.factorize_bands(bands)

        def solve(rhs: Array) -> Array:
            core.kernels.solve_bands(bands, rhs)
            return rhs

        return self.layout.in_order(solve)


class Diagonalization:
    """For a mode that spans two Hermitian matrices: their eigenvectors diagonalize every block."""

    def __init__(self, dual: Array, values: Array, vectors: Array) -> None:
        # Takes the entries of a block to its multiples of the stiffness and of the mass.
        self.dual = dual
        self.values = values
        self.vectors = vectors

    @classmethod
    def of(cls, core: OperatorCore) -> Diagonalization | None:
        """The solver, if the mode spans two such matrices and one of them is definite."""
        positions, values = core.pattern
        slots = values.reshape(len(values), -1)
        slots = slots[:, slots.any(axis=0)]
        if slots.shape[1] < 2 or len(slots) < 2:
            return None
        triangle, order = scipy.linalg.qr(
            slots / np.abs(slots).max(axis=0), mode="r", pivoting=True
        )
        if norm(triangle[2:]) > _NOISE * norm(triangle):
            return None
        pair = np.zeros((2, core.size, core.size), slots.dtype)
        pair.reshape(2, -1)[:, positions] = slots[:, order[:2]].T
        traces = pair.trace(axis1=1, axis2=2)
        pair /= np.where(traces == 0, 1, traces)[:, None, None]
        if norm(pair - adjoint(pair)) > _NOISE * norm(pair):
            return None
        # With equal traces, the matrix of lower norm is nearer to the identity: the better mass.
        mass, stiffness = sorted(pair, key=norm)
        try:
            eigenvalues, vectors = scipy.linalg.eigh(stiffness, mass, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        entries = np.array([stiffness, mass]).reshape(2, -1)[:, positions]
        return cls(pseudo_inverse(entries.T, _NOISE), eigenvalues, vectors)

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations of a factorization and of a solve."""
        size = len(self.values)
        return 4.0 * size * blocks, 4 * size**2 * blocks / _PRODUCT_GAIN

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for these diagonals."""
        stiffness, mass = combined(np.tensordot(self.dual, core.pattern[1], 1), left, right)
        scales = 1 / (np.outer(self.values, stiffness) + mass)
        forth = adjoint(self.vectors)
        return lambda rhs: self.vectors.dot(forth.dot(rhs) * scales)


def _choose(core: OperatorCore) -> BlockSolver:
    size, layout = core.size, core.layout
    is_narrow = layout.width <= _NARROW
    if size <= _NARROW or (is_narrow and core.kernels.compiled):
        return Elimination(size, layout)
    is_dense = len(layout.rows) > _DENSE_SHARE * size**2
    if size <= (_SPECTRAL_DENSE if is_dense else _SPECTRAL_BAND):
        diagonalization = Diagonalization.of(core)
        if diagonalization is not None:
            return diagonalization
    if size <= (_SHORT if is_narrow else _SMALL):
        return Elimination(size, layout)
    return SharedFactors(size, layout)


def block_solver(core: OperatorCore, is_complex: bool) -> BlockSolver:
    """The solver that suits the mode of `core`, for real or complex blocks. The core keeps it."""
    solvers = core.cache.block_solvers
    if is_complex not in solvers:
        solvers[is_complex] = _choose(core)
    return solvers[is_complex]
