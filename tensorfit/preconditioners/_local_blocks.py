"""Solves with the n × n diagonal blocks of a local operator.

Block (p, q) is Σ_ab l[a, p] r[b, q] W_ab, for the diagonals l and r of the two environments. Both
solvers here turn (l, r) into a function that solves, in an array (n, p q), each column with its
block.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._checks import Array
from .._linalg import LinearMap
from ..operators._band_layout import BandLayout
from ..operators._operator_core import OperatorCore

# All blocks are eliminated at once up to this half width, and whatever the width up to this size.
# Beyond, the factors of all blocks cost more than a few shared ones that are less exact.
_NARROW = 8
_SMALL = 32
# Without Numba the elimination runs Python's loop over the mode, which pays up to this size.
_SHORT = 300
# Up to this half width LAPACK's band solver beats SuperLU.
_BANDED = 64
# Blocks that differ by this share from a multiple of another use its factors. A larger share saves
# factorizations and costs Krylov steps.
_ALIKE = 0.3
# How many entries of two blocks are compared.
_COMPARED_ENTRIES = 300
# The numbers that the factors kept for one mode may hold.
_KEPT_ENTRIES = 2**25


def _combined(values: Array, left: Array, right: Array) -> Array:
    """Σ_ab values[:, a, b] left[a, p] right[b, q], in the shape (·, p q)."""
    half = values.reshape(-1, len(right)).dot(right).reshape(len(values), len(left), -1)
    return (left.T @ half).reshape(len(values), -1)


class _BlockSolver:
    """What both solvers share: the pattern of the mode, in the order of its narrowest band."""

    def __init__(self, size: int, layout: BandLayout) -> None:
        self.size = size
        self.layout = layout

    def _in_order(self, solve: LinearMap) -> LinearMap:
        order = self.layout.order
        if order is None:
            return solve
        places = np.argsort(order)
        return lambda rhs: solve(rhs[order])[places]


class Elimination(_BlockSolver):
    """For narrow bands: every block has its own LU factors, and one loop serves all."""

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations of a factorization and of a solve."""
        entries = self.size * (2 * self.layout.width + 1) * blocks
        return entries * (self.layout.width + 4), 2 * entries

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for these diagonals; it overwrites its argument."""
        rows, columns, width, _ = self.layout
        entries = _combined(core.pattern[1], left, right)
        bands = np.zeros((self.size, 2 * width + 1, entries.shape[1]), entries.dtype)
        bands[columns, width + rows - columns] = entries
        core.kernels.factorize_bands(bands)

        def solve(rhs: Array) -> Array:
            core.kernels.solve_bands(bands, rhs)
            return rhs

        return self._in_order(solve)


class SharedFactors(_BlockSolver):
    """For a mode that is a mesh itself: blocks that are alike share the factors of one of them.

    Two blocks are alike if, up to one factor, they agree in a sample of their entries and in two
    forms with smooth vectors. The entries speak for the high frequencies, and the forms for the
    low ones. The factors are kept for later visits.
    """

    def __init__(self, size: int, layout: BandLayout) -> None:
        super().__init__(size, layout)
        self.factorizations = 0
        self._probes: Any = None
        self._references = np.zeros(0, int)
        self._features: list[Array] = []
        self._solves: list[LinearMap] = []

    @property
    def _entries(self) -> int:
        """About the size of one block's factors."""
        return self.size * min(2 * self.layout.width + 1, 2 * _BANDED, self.size)

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations of a factorization and of a solve."""
        return self._entries * min(self.layout.width, 300) * min(
            blocks, 4
        ) / 4, self._entries * blocks

    def _factorized(self, entries: Array) -> LinearMap:
        rows, columns, width, _ = self.layout
        self.factorizations += 1
        shape = self.size, self.size
        if len(entries) > self.size**2 / 10:
            matrix = np.zeros(shape, entries.dtype)
            matrix[rows, columns] = entries
            getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
            factors, pivots, _ = getrf(matrix)
            return lambda rhs: getrs(factors, pivots, rhs)[0]
        if width <= _BANDED:
            band = np.zeros((3 * width + 1, self.size), entries.dtype, order="F")
            band[2 * width + rows - columns, columns] = entries
            return _band_solver(band, width)
        matrix = scipy.sparse.csc_matrix((entries, (rows, columns)), shape)
        options = {"SymmetricMode": True, "DiagPivotThresh": 0.01}
        try:
            return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options=options).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def _choose_probes(self, solve: LinearMap, dtype: Any) -> None:
        """The linear maps from a block's entries to its features, and whom each is measured by.

        Feature 0 is the form with the smooth vector. An entry is measured by its row's diagonal.
        """
        rows, columns = self.layout[:2]
        smooth = np.ones((self.size, 1), dtype)
        for _ in range(2):
            smooth = solve(smooth)
            smooth /= np.abs(smooth).max()
        smooth = smooth[:, 0]
        form = smooth[rows].conj() * smooth[columns]
        # A drift leaves the form alone, but not the same form with one side tilted.
        tilted = form * np.cos(np.pi * rows / self.size)
        chosen = np.random.default_rng(0).permutation(len(rows))[:_COMPARED_ENTRIES]
        own_diagonal = np.arange(self.size) * 0
        own_diagonal[rows[rows == columns]] = np.flatnonzero(rows == columns)
        self._probes = (
            np.array([form, tilted]),
            np.concatenate([own_diagonal[rows[chosen]], chosen]),
        )
        self._references = np.concatenate([[0, 0], *[2 + np.arange(len(chosen))] * 2])

    def _alike(self, features: Array, known: Array) -> tuple[Array, Array]:
        """For blocks with `features` (F, k): their multiple of the `known` one, and the misfit."""
        sizes = np.abs(known)[self._references] + 1e-300
        rough = (
            (known[2:].conj() / sizes[2:] ** 2)
            @ features[2:]
            / np.sum(np.abs(known[2:] / sizes[2:]) ** 2)
        )
        scales = (rough + features[0] / (known[0] or 1)) / 2
        errors = np.abs(features / scales - known[:, None]) / sizes[:, None]
        return scales, errors.max(axis=0)

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for these diagonals."""
        values = core.pattern[1]

        def entries(block: int) -> Array:
            p, q = divmod(block, right.shape[1])
            return values.reshape(len(values), -1) @ np.outer(left[:, p], right[:, q]).ravel()

        first = None
        if self._probes is None:
            first = self._factorized(block := entries(0))
            self._choose_probes(first, block.dtype)
        forms, chosen = self._probes
        probed = np.concatenate([np.tensordot(forms, values, 1), values[chosen]])
        features = _combined(probed, left, right)
        if len(self._solves) * self._entries > _KEPT_ENTRIES:
            self._features, self._solves = [], []

        count = features.shape[1]
        owners, scales, misfits = (
            np.zeros(count, int),
            np.ones(count, features.dtype),
            np.full(count, np.inf),
        )

        def offer(owner: int) -> None:
            scale, misfit = self._alike(features, self._features[owner])
            better = misfit < misfits
            owners[better], scales[better], misfits[better] = owner, scale[better], misfit[better]

        for owner in range(len(self._solves)):
            offer(owner)
        while (waiting := np.flatnonzero(misfits > _ALIKE)).size:
            block = int(waiting[0])
            self._solves.append(first or self._factorized(entries(block)))
            self._features.append(features[:, block].copy())
            first = None
            offer(len(self._solves) - 1)
            owners[block], scales[block], misfits[block] = len(self._solves) - 1, 1, 0
        groups = [
            (self._solves[owner], np.flatnonzero(owners == owner)) for owner in np.unique(owners)
        ]

        def solve(rhs: Array) -> Array:
            columns = rhs.T.copy()
            for solve_group, members in groups:
                columns[members] = solve_group(columns[members].T).T
            return np.ascontiguousarray(columns.T) / scales

        return self._in_order(solve)


def _band_solver(band: Array, width: int) -> LinearMap:
    """The solve with a matrix in the storage of LAPACK's band LU: by Cholesky if that succeeds."""
    names = "pbtrf", "pbtrs", "gbtrf", "gbtrs"
    pbtrf, pbtrs, gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(names, (band,))
    centre, size = 2 * width, band.shape[1]
    noise = 1e-12 * np.abs(band[centre]).max()
    if all(
        np.abs(band[centre + k, : size - k] - band[centre - k, k:].conj()).max() <= noise
        for k in range(width + 1)
    ):
        factor, failed = pbtrf(band[centre:], lower=1)
        if not failed:
            return lambda rhs: pbtrs(factor, rhs, lower=1)[0]
    factors, pivots, _ = gbtrf(band, width, width)
    return lambda rhs: gbtrs(factors, width, width, rhs, pivots)[0]


def block_solver(core: OperatorCore, is_complex: bool) -> Elimination | SharedFactors:
    """The solver that suits the mode of `core`, for real or complex blocks. The core keeps it."""
    key = "blocks", is_complex
    if key not in core.notes:
        layout = core.layout
        is_narrow = layout.width <= _NARROW and (core.kernels.compiled or core.size <= _SHORT)
        kind = Elimination if is_narrow or core.size <= _SMALL else SharedFactors
        core.notes[key] = kind(core.size, layout)
    return core.notes[key]
