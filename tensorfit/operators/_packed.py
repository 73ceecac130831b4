"""A core as a dense array over the positions that its blocks use: between arrays and tables."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .._clock import checkpoint
from .._linalg import OPERATION_NOISE
from ._blocks import (
    Block,
    Term,
    identity_block,
    sums_at,
    term_from_entries,
    union,
    unit_block,
)
from ._columns import proportional_columns
from ._table import Table


class Packed(NamedTuple):
    """`values[p]`, of shape (R, R'), holds entry (i, j) of all blocks, at `positions[p]` = i n + j.

    The positions ascend, and there is at least one. The `values` of all modes form a train.
    """

    size: int
    positions: Array
    values: Array

    @classmethod
    def from_dense(cls, core: Array) -> Packed:
        """A core (R, n, n, R'), with all its positions."""
        rows, size, _, columns = core.shape
        return cls(size, np.arange(size**2), core.reshape(rows, -1, columns).transpose(1, 0, 2))

    @classmethod
    def from_table(cls, table: Table) -> Packed:
        """A table, on the union of the patterns of its blocks."""
        positions = union([block.positions for block in table.blocks])
        shape = len(positions), *table.shape
        what = f"A core of size {table.size} and ranks {table.shape}"
        _checks.require_memory(math.prod(shape), what, "Round the operator first.")
        left, rows, columns, right, values = table.nonzeros()
        own = np.searchsorted(positions, rows * table.size + columns)
        slots = np.ravel_multi_index((own, left, right), shape)
        return cls(table.size, positions, sums_at(slots, values, math.prod(shape)).reshape(shape))

    def to_dense(self) -> Array:
        """The core (R, n, n, R')."""
        _, rows, columns = self.values.shape
        core = np.zeros((rows, self.size**2, columns), self.values.dtype)
        core[:, self.positions] = self.values.transpose(1, 0, 2)
        return core.reshape(rows, self.size, self.size, columns)

    def to_table(self, tolerance: float = OPERATION_NOISE) -> Table:
        """The table, with blocks that are proportional to within `tolerance` stored once.

        Where more than n² blocks differ, the unit matrices serve instead. Multiples of the
        identity always stay whole: spread over n entries, they would loosen every norm bound.
        """
        matrix = self.values.reshape(len(self.positions), -1)
        counts = np.count_nonzero(matrix, axis=0)
        diagonal = matrix[self.positions % (self.size + 1) == 0]
        is_identity = np.zeros(len(counts), dtype=bool)
        numbers: dict[Block, int] = {}
        # Triples of the slots a R' + b, the numbers of their blocks, and their weights.
        parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, matrix.dtype))]

        if len(diagonal) == self.size:
            constant = (diagonal == diagonal[0]).all(axis=0) & (diagonal[0] != 0)
            is_identity = constant & (counts == self.size)
        if len(slots := np.flatnonzero(is_identity)):
            numbers[identity_block(self.size)] = 0
            parts.append((slots, np.zeros_like(slots), diagonal[0, slots]))

        if len(slots := np.flatnonzero((counts > 0) & ~is_identity)):
            others = matrix[:, slots]
            kept, groups, weights = proportional_columns(others, tolerance)
            terms: list[Term]
            if len(kept) > self.size**2:
                used = np.flatnonzero(others.any(axis=1))
                terms = [(1.0, unit_block(self.size, p)) for p in self.positions[used].tolist()]
                groups, own = np.nonzero(others[used])
                slots, weights = slots[own], others[used[groups], own]
            else:
                terms = [term_from_entries(self.size, self.positions, others[:, k]) for k in kept]
            scales = np.array([scale for scale, _ in terms])
            found = np.array([numbers.setdefault(block, len(numbers)) for _, block in terms])
            parts.append((slots, found[groups], weights * scales[groups]))

        slots, which, weights = map(np.concatenate, zip(*parts))
        _, rows, columns = self.values.shape
        left, right = np.divmod(slots, columns)
        blocks = tuple(numbers) or (identity_block(self.size),)
        return Table(self.size, (rows, columns), blocks, left, right, which, weights)


def packed(part: Table | Array) -> Packed:
    """A core on the positions at which it is not zero."""
    checkpoint()
    core = Packed.from_table(part) if isinstance(part, Table) else Packed.from_dense(part)
    is_present = core.values.any(axis=(1, 2))
    return Packed(core.size, core.positions[is_present], core.values[is_present])
