"""The core of an operator: a sparse table of 1D blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import is_complex, magnitudes
from ._blocks import (
    Block,
    DistinctBlocks,
    as_matrix,
    identity_block,
    require_finite,
    require_normal,
    sums_at,
)

# A row and a column of the table, a weight, and the block that stands there.
Entry = tuple[int, int, complex, Block]


@dataclass(frozen=True, eq=False)
class Table:
    """An R × R' table of n × n matrices.

    Entry e adds `weights[e] * blocks[which[e]]` to the slot (`left[e]`, `right[e]`). The operator
    is the product of its tables, with Kronecker products between the slots.

    A bond is the link between two neighbouring modes. Its R values, which number the columns of
    one table and the rows of the next, are its channels: each stands for one term of the sum
    A = Σ_a (operator left of the bond)_a ⊗ (operator right of it)_a.
    """

    size: int
    shape: tuple[int, int]
    blocks: tuple[Block, ...]
    left: Array
    right: Array
    which: Array
    weights: Array

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.size, self.shape, self.blocks, self.left, self.right, self.which, self.weights
        return type(self), fields

    @classmethod
    def build(cls, size: int, shape: tuple[int, int], entries: Iterable[Entry]) -> Table:
        """The table with these entries. Blocks that are multiples of each other are stored once."""
        distinct = DistinctBlocks()
        sums: dict[tuple[int, int, int], complex] = {}
        dtype: type = float
        for left, right, weight, block in entries:
            if isinstance(weight, complex):
                dtype = complex
            if weight:
                index, ratio = distinct.find(block)
                sums[left, right, index] = sums.get((left, right, index), 0.0) + weight * ratio
        blocks = tuple(distinct.blocks) or (identity_block(size),)
        if any(is_complex(block.values) for block in blocks):
            dtype = complex
        weights: Array = np.array(list(sums.values()), dtype=dtype)
        require_finite(weights)
        rows, columns, which = np.array(list(sums), dtype=np.intp).reshape(-1, 3).T
        return cls(size, shape, blocks, rows, columns, which, weights)

    @classmethod
    def single(cls, weight: complex, block: Block) -> Table:
        """The 1 × 1 table of one matrix."""
        if block.kind == "identity" and isinstance(weight, float) and weight == 1:
            return identity_table(block.size)
        return cls.build(block.size, (1, 1), [(0, 0, weight, block)])

    @cached_property
    def is_identity(self) -> bool:
        """Whether this is the 1 × 1 table of the real identity."""
        if self.shape != (1, 1) or self.dtype != float:
            return False
        return [(weight, block.kind) for *_, weight, block in self] == [(1, "identity")]

    def __iter__(self) -> Iterator[Entry]:
        blocks = [self.blocks[index] for index in self.which]
        return zip(self.left.tolist(), self.right.tolist(), self.weights.tolist(), blocks)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """complex128 if a weight or a block is complex, else float64."""
        return np.result_type(self.weights, *{block.values.dtype for block in self.blocks})

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for tables that hold the very same blocks in the same way."""
        arrays = self.left, self.right, self.which, self.weights
        contents = (array.tobytes() for array in arrays)
        return self.shape, self.weights.dtype, tuple(map(id, self.blocks)), *contents

    @cached_property
    def mirrored(self) -> Table:
        """The table as it stands in the train with its modes reversed."""
        return replace(self, shape=self.shape[::-1], left=self.right, right=self.left)

    @property
    def transposed(self) -> Table:
        """The table of the transposed operator."""
        return replace(self, blocks=tuple(block.transposed for block in self.blocks))

    @property
    def conjugated(self) -> Table:
        """The table of the complex conjugate operator."""
        blocks = tuple(block.conjugated for block in self.blocks)
        return replace(self, blocks=blocks, weights=self.weights.conj())

    def weighted(self, weights: Array) -> Table:
        """The same entries with other weights."""
        return replace(self, weights=weights)

    def scaled(self, factor: complex) -> Table:
        """The table times a number."""
        sizes = magnitudes(self.weights[self.weights != 0])
        if factor and len(sizes):
            require_normal(abs(factor) * float(sizes.min()))
        entries = [(a, b, factor * weight, block) for a, b, weight, block in self]
        return Table.build(self.size, self.shape, entries)

    def selected(self, rows: Array, columns: Array) -> Table:
        """The part with these ascending rows and columns, and only the blocks that it uses."""
        new_rows, new_columns = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        new_rows[rows] = np.arange(len(rows))
        new_columns[columns] = np.arange(len(columns))
        left, right = new_rows[self.left], new_columns[self.right]
        kept = (left >= 0) & (right >= 0) & (self.weights != 0)
        used, which = np.unique(self.which[kept], return_inverse=True)
        blocks = tuple(self.blocks[index] for index in used) or (identity_block(self.size),)
        shape = len(rows), len(columns)
        return Table(self.size, shape, blocks, left[kept], right[kept], which, self.weights[kept])

    def collapsed(self, numbers: Array, weights: Array | None = None) -> Array:
        """The (..., R, R') array that has `numbers[k, ...]` in place of block k."""
        scales = self.weights if weights is None else weights
        slots, flat = self.left * self.shape[1] + self.right, numbers.reshape(len(numbers), -1)
        shape = math.prod(self.shape), len(numbers)
        result = as_matrix(slots, self.which, scales * 1.0, shape) @ flat
        result = result.reshape(*self.shape, *numbers.shape[1:])
        return np.moveaxis(result, (0, 1), (-2, -1)) if result.ndim > 2 else result

    @property
    def nonzero_count(self) -> int:
        """How many values `nonzeros` lists."""
        return int(np.take([len(block.values) for block in self.blocks], self.which).sum())

    def nonzeros(self) -> Sequence[Array]:
        """The indices (a, i, j, b) and the values of the nonzeros of the core. Repeats add up."""
        lengths = np.array([len(block.values) for block in self.blocks])
        counts = lengths[self.which]
        # Where each nonzero of each entry stands, when the blocks are laid end to end.
        offsets = np.cumsum(lengths)[self.which] - np.cumsum(counts)
        sources = np.arange(counts.sum()) + np.repeat(offsets, counts)
        rows, columns, values = (
            np.concatenate(arrays)[sources]
            for arrays in zip(*((*block.indices, block.values) for block in self.blocks))
        )
        left, right, weights = (np.repeat(a, counts) for a in (self.left, self.right, self.weights))
        return left, rows, columns, right, weights * values

    @cached_property
    def rightward(self) -> Any:
        """All blocks as one matrix from (mode index, left channel) to (right channel, index)."""
        left, rows, columns, right, values = self.nonzeros()
        shape = self.size * self.shape[0], self.shape[1] * self.size
        # Stored by columns, a product reads its input once and not once per channel.
        return as_matrix(columns * self.shape[0] + left, right * self.size + rows, values, shape).T

    @cached_property
    def by_channel(self) -> Any:
        """`rightward` with its columns in the order (left channel, mode index)."""
        left, rows, columns, right, values = self.nonzeros()
        shape = self.size * self.shape[0], self.shape[1] * self.size
        return as_matrix(left * self.size + columns, right * self.size + rows, values, shape).T

    def diagonal(self) -> Array:
        """The diagonals of the blocks, as the core (n, R, R') of a train."""
        return self.collapsed(np.array([block.matrix.diagonal() for block in self.blocks]))

    def to_dense(self) -> Array:
        """The core of shape (R, n, n, R')."""
        shape = self.shape[0], self.size, self.size, self.shape[1]
        *indices, values = self.nonzeros()
        return sums_at(np.ravel_multi_index(indices, shape), values, math.prod(shape)).reshape(
            shape
        )


@lru_cache(maxsize=64)
def identity_table(size: int) -> Table:
    """The 1 × 1 table of the identity, which most modes of most terms have."""
    return Table.build(size, (1, 1), [(0, 0, 1.0, identity_block(size))])


def shared(tables: Iterable[Table]) -> tuple[Table, ...]:
    """The same tables, with equal blocks and equal tables as one object, so they share caches."""
    blocks: dict[Any, Block] = {}
    unique: dict[Any, Table] = {}

    def first(block: Block) -> Block:
        other = blocks.setdefault((block.size, block.fingerprint), block)
        return other if other is block or np.array_equal(other.values, block.values) else block

    @cache
    def first_table(table: Table) -> Table:
        common = tuple(map(first, table.blocks))
        if any(a is not b for a, b in zip(common, table.blocks)):
            table = replace(table, blocks=common)
        return unique.setdefault(table.key, table)

    return tuple(map(first_table, tables))


def mirror_tables(tables: Sequence[Table]) -> tuple[Table, ...]:
    """The operator with its modes in reverse order."""
    return tuple(table.mirrored for table in reversed(tables))
