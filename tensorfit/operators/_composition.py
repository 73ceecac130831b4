"""The exact product of two operators, and the operators that multiply a matrix from one side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._clock import checkpoint
from .._linalg import magnitudes
from .._memory import WORK_ENTRIES
from ._blocks import (
    Block,
    Term,
    identity_block,
    require_finite,
    require_normal,
    term_from_matrix,
    union,
)
from ._compression import compress, compress_cores
from ._packed import Packed
from ._table import Table

# The floats' worth of memory that one entry takes while a table is built from Python objects.
_ENTRY_COST = 40
# A pair of blocks costs a sparse product and a search. So many pairs come from a rounded operator,
# whose slots all differ, and which has no structure to keep.
_MANY_PAIRS = 200
_REMEDY = "Round the factors first, or apply them to a tensor in turn."


def multiply_tables(first: Sequence[Table], second: Sequence[Table]) -> tuple[Table, ...]:
    """The compressed tables of A B."""
    counts = [len(one.weights) * len(other.weights) for one, other in zip(first, second)]
    _require_product([_ENTRY_COST * count for count in counts])
    if _have_many_blocks(first, second):
        return _multiply_packed(first, second)
    block_product = cache(_block_product)

    @cache
    def product(one: Table, other: Table) -> Table:
        rows, columns = other.shape
        _require_range(one.weights, other.weights)
        others = list(other)
        entries = []
        for a, b, weight, block in one:
            checkpoint()
            for c, e, other_weight, other_block in others:
                scale, result = block_product(block, other_block)
                entries.append(
                    (a * rows + c, b * columns + e, weight * other_weight * scale, result)
                )
        return Table.build(one.size, (one.shape[0] * rows, one.shape[1] * columns), entries)

    return compress(list(map(product, first, second)))


def _have_many_blocks(first: Sequence[Table], second: Sequence[Table]) -> bool:
    """Whether the pairs of blocks are too many for a loop, and the product fits in arrays."""
    pairs = list(zip(first, second))
    if max(len(one.blocks) * len(other.blocks) for one, other in pairs) <= _MANY_PAIRS:
        return False

    def entries(one: Table, other: Table) -> float:
        filled = [len(union([block.positions for block in t.blocks])) for t in (one, other)]
        return min(math.prod(filled) / one.size, one.size**2) * math.prod(one.shape + other.shape)

    return max(entries(*pair) for pair in pairs) <= WORK_ENTRIES


def _multiply_packed(first: Sequence[Table], second: Sequence[Table]) -> tuple[Table, ...]:
    """`multiply_tables` by one sparse product per mode."""
    patterns, cores = [], []
    for one, other in zip(first, second):
        checkpoint()
        _require_range(one.weights, other.weights)
        size, (rows, columns) = one.size, other.shape
        # The rows (a, b, i) by the columns k, times the rows k by the columns (c, e, j).
        product = scipy.sparse.coo_array(_by_inner_index(one) @ _by_inner_index(other.transposed).T)
        a, b, i = np.unravel_index(product.row, (*one.shape, size))
        c, e, j = np.unravel_index(product.col, (*other.shape, size))
        # A product that is zero keeps one position, as a table does.
        positions = np.union1d(i * size + j, [0])
        core = np.zeros(
            (one.shape[0] * rows, len(positions), 1, one.shape[1] * columns), product.dtype
        )
        core[a * rows + c, np.searchsorted(positions, i * size + j), 0, b * columns + e] = (
            product.data
        )
        require_finite(core)
        patterns.append((size, positions))
        cores.append(core)
    return tuple(
        Packed(*pattern, core[:, :, 0].swapaxes(0, 1)).to_table()
        for pattern, core in zip(patterns, compress_cores(cores))
    )


def _by_inner_index(table: Table) -> Any:
    """The sparse matrix with entry (i, k) of the slot (a, b) in row (a, b, i) and column k."""
    left, rows, columns, right, values = table.nonzeros()
    shape = *table.shape, table.size
    places = np.ravel_multi_index((left, right, rows), shape), columns
    return scipy.sparse.csr_array((values, places), (math.prod(shape), table.size))


def multiply_cores(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
    """The compressed dense cores of A B."""
    _require_product([a.size * len(b) * b.shape[3] for a, b in zip(first, second)])
    cores = []
    for one, other in zip(first, second):
        _require_range(one, other)
        # (a, i, k, b) and (c, k, j, e) give (a, i, b, c, j, e), and then (a c, i, j, b e).
        product = np.tensordot(one, other, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
        cores.append(product.reshape(len(one) * len(other), *one.shape[1:3], -1))
    return compress_cores(cores)


def _require_product(entries: Sequence[int]) -> None:
    what = f"The product, whose largest core is that of mode {np.argmax(entries)},"
    # Compression holds a second copy.
    _checks.require_memory(2 * sum(entries), what, _REMEDY)


def _require_range(first: Array, second: Array) -> None:
    """Refuse factors whose largest entries have no float as their product."""
    peaks = [float(magnitudes(array).max(initial=0)) for array in (first, second)]
    if all(peaks):
        require_normal(peaks[0] * peaks[1])


def _block_product(first: Block, second: Block) -> Term:
    if first.kind == "identity":
        return 1.0, second
    if second.kind == "identity":
        return 1.0, first
    return term_from_matrix(first.matrix @ second.matrix, "a product of blocks")


def on_matrices(tables: Sequence[Table], from_left: bool) -> list[Table]:
    """The tables of X ↦ A X or X ↦ X A, where X has the index i n + j in each mode.

    A block B becomes B ⊗ I or I ⊗ Bᵀ.
    """

    @cache
    def lifted(block: Block) -> Block:
        size = block.size
        what = f"A block of size {size}²"
        _checks.require_memory(
            8 * size * len(block.values), what, "Reshape to smaller modes first."
        )
        if block.kind == "identity":
            return identity_block(size**2)
        own = scipy.sparse.coo_array((block.values, block.indices), shape=(size, size))
        unit = scipy.sparse.identity(size)
        product = scipy.sparse.kron(*((own, unit) if from_left else (unit, own.T)), format="coo")
        positions = product.row.astype(np.int64) * size**2 + product.col
        order = np.argsort(positions)
        return Block(size**2, positions[order], product.data[order])

    return [replace(t, size=t.size**2, blocks=tuple(map(lifted, t.blocks))) for t in tables]
