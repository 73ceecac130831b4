"""Solves with the diagonal blocks of a local operator whose mode is a mesh itself.

A factorization of each block would cost too much, so blocks that are alike share the factors of one
of them, also from visit to visit. Two blocks are alike if, up to one factor, they agree in their
features: a sample of their entries, which speaks for the high frequencies, and two forms with a
smooth vector, which speak for the low ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import INHERITED_NOISE, LinearMap
from .._memory import CACHE_ENTRIES, WORK_ENTRIES
from ..operators._blocks import DENSE_SHARE, TINY
from ._band_layout import BandLayout
from ._factors import band_factors, dense_factors, sparse_factors
from ._operator_core import OperatorCore, combined

# Up to this half width LAPACK's band solver beats SuperLU.
_BANDED = 64
# Blocks that differ by this share from a multiple of another use its factors. A larger share saves
# factorizations and costs Krylov steps.
_ALIKE = 0.3
# How many entries of two blocks are compared: the most, and the fewest if the blocks are so many
# that comparing them would cost more than solving with them.
_COMPARED_ENTRIES, _FEWEST_ENTRIES = 300, 12


def _is_hermitian(band: Array) -> bool:
    width, size = len(band) // 2, band.shape[1]
    skew = max(
        np.abs(band[width + offset, : size - offset] - band[width - offset, offset:].conj()).max()
        for offset in range(width + 1)
    )
    return skew <= INHERITED_NOISE * np.abs(band[width]).max()


def _factorized(size: int, layout: BandLayout, entries: Array) -> LinearMap:
    """The solve with the matrix that has these entries: dense, banded or sparse."""
    rows, columns, width, _ = layout
    if len(entries) > DENSE_SHARE * size**2:
        matrix = np.zeros((size, size), entries.dtype)
        matrix[rows, columns] = entries
        return dense_factors(lambda: matrix, hermitian=False).solve
    if width <= _BANDED:
        band = np.zeros((2 * width + 1, size), entries.dtype, order="F")
        band[width + rows - columns, columns] = entries
        return band_factors(band, _is_hermitian(band)).solve
    return sparse_factors(scipy.sparse.csc_matrix((entries, (rows, columns)), (size, size))).solve


class _Probes(NamedTuple):
    """The features of a block: two `forms` on its entries, then the `chosen` entries themselves.

    Each feature is measured by the one in `references`: an entry by the diagonal of its row.
    """

    forms: Array
    chosen: Array
    references: Array

    @classmethod
    def of(cls, size: int, layout: BandLayout, solve: LinearMap, dtype: np.dtype) -> _Probes:
        """The probes, with a smooth vector from inverse iteration with one block."""
        rows, columns = layout.rows, layout.columns
        smooth = np.ones(size, dtype)
        for _ in range(2):
            smooth = solve(smooth[:, None])[:, 0]
            smooth /= np.abs(smooth).max()
        form = smooth[rows].conj() * smooth[columns]
        # A drift leaves the form alone, but not the same form with one side tilted.
        tilted = form * np.cos(np.pi * rows / size)
        sample = np.random.default_rng(0).permutation(len(rows))[:_COMPARED_ENTRIES]
        diagonal = np.zeros(size, int)
        diagonal[rows[rows == columns]] = np.flatnonzero(rows == columns)
        own = 2 + 2 * np.arange(len(sample))
        # Each entry follows the diagonal of its row, so that any leading part is a sample too.
        chosen = np.column_stack([diagonal[rows[sample]], sample]).ravel()
        return cls(np.array([form, tilted]), chosen, np.concatenate([[0, 0], own.repeat(2)]))

    def scales(self, features: Array, known: Array) -> Array:
        """For blocks with `features` (F, k): their multiple of a `known` one."""
        sizes = np.abs(known)[self.references[: len(known)]] + TINY
        entries = known[2:] / sizes[2:]
        rough = (entries.conj() / sizes[2:]) @ features[2:] / np.vdot(entries, entries).real
        return (rough + features[0] / known[0]) / 2

    def misfits(self, features: Array, known: Array, scales: Array) -> Array:
        """How far these multiples are from it, by as many of its features as are given."""
        sizes = np.abs(known)[self.references[: len(features)]] + TINY
        errors = np.abs(features * (1 / scales) - known[: len(features), None])
        return (errors / sizes[:, None]).max(axis=0)


class _Assignment:
    """For each block, the factors that serve it best so far, and the multiple of theirs it is."""

    def __init__(self, probes: _Probes, features: Array) -> None:
        self.probes = probes
        self.features = features
        self.owners = np.zeros(features.shape[1], int)
        self.scales = np.ones(features.shape[1], features.dtype)
        self.misfits = np.full(features.shape[1], np.inf)

    def offer(self, owner: int, known: Array) -> None:
        """Give these factors to the blocks that they serve better."""
        probes, known = self.probes, known[: len(self.features)]
        scales = probes.scales(self.features, known)
        # More features can only raise a misfit, and the first few rule most blocks out.
        least = probes.misfits(self.features[:_FEWEST_ENTRIES], known, scales)
        close = np.flatnonzero(least < np.minimum(self.misfits, _ALIKE))
        misfits = probes.misfits(self.features[:, close], known, scales[close])
        is_better = misfits < self.misfits[close]
        better = close[is_better]
        self.owners[better] = owner
        self.scales[better] = scales[better]
        self.misfits[better] = misfits[is_better]

    def give(self, owner: int, block: int) -> None:
        """Give a block its own factors."""
        self.owners[block] = owner
        self.scales[block] = 1
        self.misfits[block] = 0


class SharedFactors:
    """The factors of the blocks of one mode that have been met so far."""

    def __init__(self, size: int, layout: BandLayout) -> None:
        self.size = size
        self.layout = layout
        # About the size of one block's factors. SuperLU's grow much slower than the band.
        self._entries = size * min(2 * layout.width + 1, 2 * _BANDED, size)
        self._probes: _Probes | None = None
        self._known: list[tuple[Array, LinearMap]] = []

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations of a factorization, as most blocks find factors, and of a solve."""
        return self._entries**2 / self.size, self._entries * blocks

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for these diagonals."""
        values = core.pattern[1]

        def of_block(entries: Array, block: int) -> Array:
            p, q = divmod(block, right.shape[1])
            return combined(entries, left[:, p : p + 1], right[:, q : q + 1])[:, 0]

        def factors(block: int) -> LinearMap:
            return _factorized(self.size, self.layout, of_block(values, block))

        first = None
        if self._probes is None:
            first = factors(0)
            self._probes = _Probes.of(self.size, self.layout, first, left.dtype)
        if len(self._known) * self._entries > WORK_ENTRIES:
            self._known = []
        forms, chosen, _ = self._probes
        probed = np.concatenate([np.tensordot(forms, values, 1), values[chosen]])
        pairs = max(CACHE_ENTRIES // (left.shape[1] * right.shape[1]), _FEWEST_ENTRIES)
        assignment = _Assignment(self._probes, combined(probed[: 2 + 2 * pairs], left, right))
        for owner, (known, _) in enumerate(self._known):
            assignment.offer(owner, known)
        while (waiting := np.flatnonzero(assignment.misfits > _ALIKE)).size:
            block, owner = int(waiting[0]), len(self._known)
            known = of_block(probed, block)
            self._known.append((known, first or factors(block)))
            first = None
            assignment.offer(owner, known)
            assignment.give(owner, block)
        groups = [
            (self._known[owner][1], np.flatnonzero(assignment.owners == owner))
            for owner in np.unique(assignment.owners)
        ]

        def solve(rhs: Array) -> Array:
            columns = rhs.T.copy()
            for solve_group, members in groups:
                columns[members] = solve_group(columns[members].T).T
            return np.ascontiguousarray(columns.T) / assignment.scales

        return self.layout.in_order(solve)
