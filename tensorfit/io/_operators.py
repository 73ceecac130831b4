"""Operators to records and arrays, and back: sparse 1D blocks, and the terms that place them."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators._blocks import Block, Term, identity_block, term_from_entries
from ..operators._constructors import DiagonalOperator, KroneckerProduct, KroneckerSum
from ..operators._operator import TTOperator
from ..operators._reshaping import MAX_MODE_SIZE
from ..operators._table import Table
from ._archive import Archive
from ._header import Arrays, Record, bond_ranks, choice, invalid, sizes

OPERATORS: dict[str, type[TTOperator]] = {
    "TTOperator": TTOperator,
    "KroneckerSum": KroneckerSum,
    "KroneckerProduct": KroneckerProduct,
    "DiagonalOperator": DiagonalOperator,
}


class _Stored(NamedTuple):
    """The arrays of an operator. Term k adds `weights[k]` times its block to a slot of a core."""

    blocks: Array  # rows (size, number of nonzeros)
    entries: Array  # rows (row, column), of one block after another
    values: Array  # the number at each of the entries
    terms: Array  # rows (mode, left channel, right channel, block)
    weights: Array


def _store_tables(tables: Sequence[Table], dtype: np.dtype) -> _Stored:
    """A block that modes share is stored once."""
    numbers: dict[Block, int] = {}
    terms, weights = [], []
    for mode, table in enumerate(tables):
        for left, right, weight, block in table:
            terms.append((mode, left, right, numbers.setdefault(block, len(numbers))))
            weights.append(weight)
    entries = [np.column_stack(block.indices) for block in numbers]
    return _Stored(
        blocks=np.array([(b.size, len(b.values)) for b in numbers], np.int64).reshape(-1, 2),
        entries=np.concatenate([np.zeros((0, 2), np.int64), *entries]),
        values=np.concatenate([np.zeros(0), *(block.values for block in numbers)]),
        terms=np.array(terms, np.int64).reshape(-1, 4),
        weights=np.array(weights, dtype),
    )


def _store_cores(cores: Sequence[Array]) -> _Stored:
    """Each nonzero slot is a block and a term of its own, so that no table has to be built."""
    blocks, entries, values, places = [], [], [], []
    for mode, core in enumerate(cores):
        slots = core.transpose(0, 3, 1, 2)
        counts = np.count_nonzero(slots, axis=(2, 3))
        left, right = np.nonzero(counts)
        blocks.append(np.column_stack([np.full(len(left), core.shape[1]), counts[left, right]]))
        entries.append(np.argwhere(slots)[:, 2:])
        values.append(slots[slots != 0])
        places.append(np.column_stack([np.full(len(left), mode), left, right]))
    count = sum(map(len, blocks))
    return _Stored(
        blocks=np.concatenate(blocks, dtype=np.int64),
        entries=np.concatenate(entries, dtype=np.int64),
        values=np.concatenate(values),
        terms=np.column_stack([np.concatenate(places), np.arange(count, dtype=np.int64)]),
        weights=np.ones(count),
    )


def encode_operator(operator: TTOperator) -> tuple[Record, Arrays]:
    """The record and the arrays of an operator."""
    record: Record = {
        "type": type(operator).__name__,
        "mode_sizes": list(operator.mode_sizes),
        "ranks": [int(rank) for rank in operator.ranks],
    }
    if operator._dense_cores is None:
        return record, _store_tables(operator._tables, operator.dtype)._asdict()
    return {**record, "dense": True}, _store_cores(operator._dense_cores)._asdict()


def _refuse(faults: Array, numbers: Array, message: str) -> None:
    """Raise `message`, with the number of the first item that is at fault, if there is one."""
    if faults.any():
        raise ValueError(message.format(numbers[faults.argmax()]))


def _read_blocks(archive: Archive, mode_sizes: Array) -> tuple[Array, Array, Array]:
    blocks = archive.indices("blocks", None, 2)
    # Python's integers cannot overflow.
    total = sum(blocks[:, 1].tolist())
    entries = archive.indices("entries", total, 2)
    values = archive.numbers("values", total)
    numbers = np.arange(len(blocks))
    _refuse(~np.isin(blocks[:, 0], mode_sizes), numbers, "block {} has a size which no mode has.")
    owners = np.repeat(numbers, blocks[:, 1])
    size = blocks[owners, 0]
    outside = np.maximum(entries[:, 0], entries[:, 1]) >= size
    _refuse(outside, owners, "block {} has an index outside its size.")
    unsorted = (np.diff(entries[:, 0] * size + entries[:, 1]) <= 0) & (np.diff(owners) == 0)
    _refuse(unsorted, owners, "block {} has repeated or unsorted indices.")
    return blocks, entries, values


def _read(archive: Archive, mode_sizes: Array, ranks: Array) -> _Stored:
    """The arrays, with every index checked."""
    blocks, entries, values = _read_blocks(archive, mode_sizes)
    terms = archive.indices("terms", None, 4)
    modes, left, right, which = terms.T
    order = len(mode_sizes)
    if (modes >= order).any() or (np.diff(modes) < 0).any():
        raise ValueError(f"the modes in 'terms' must be sorted, and below the order {order}.")
    outside = (left >= ranks[modes]) | (right >= ranks[modes + 1])
    _refuse(outside, modes, "a term of mode {} has an index outside the ranks.")
    _refuse(which >= len(blocks), modes, "a term of mode {} uses a block which does not exist.")
    misfit = blocks[which, 0] != mode_sizes[modes]
    _refuse(misfit, blocks[which, 0], "a mode of another size uses a block of size {}.")
    return _Stored(blocks, entries, values, terms, archive.numbers("weights", len(terms)))


def _table(
    mode: int, size: int, shape: tuple[int, int], stored: _Stored, blocks: list[Term]
) -> Table:
    """The table with exactly the stored terms. `Table.build` might merge and so round some."""
    own = slice(*np.searchsorted(stored.terms[:, 0], [mode, mode + 1]))
    _, lefts, rights, numbers = stored.terms[own].T.astype(np.intp, order="C")
    slots: dict[Block, int] = {}
    which, weights = [], []
    for number, weight in zip(numbers.tolist(), stored.weights[own].tolist()):
        scale, block = blocks[number]
        if not cmath.isfinite(weight * scale):
            raise ValueError(f"a term of mode {mode} overflows.")
        which.append(slots.setdefault(block, len(slots)))
        weights.append(weight * scale)
    used = tuple(slots) or (identity_block(size),)
    dtype = np.result_type(stored.weights, stored.values)
    return Table(
        size, shape, used, lefts, rights, np.array(which, np.intp), np.array(weights, dtype)
    )


def _tables(stored: _Stored, mode_sizes: list[int], ranks: list[int]) -> list[Table]:
    blocks = []
    bounds = np.cumsum([0, *stored.blocks[:, 1]])
    for size, start, stop in zip(stored.blocks[:, 0].tolist(), bounds, bounds[1:]):
        rows, columns = stored.entries[start:stop].T
        blocks.append(term_from_entries(size, rows * size + columns, stored.values[start:stop]))
    shapes = enumerate(zip(mode_sizes, pairwise(ranks)))
    return [_table(mode, size, shape, stored, blocks) for mode, (size, shape) in shapes]


def _cores(stored: _Stored, shapes: list[tuple[int, ...]]) -> list[Array]:
    """The inverse of `_store_cores`."""
    count = len(stored.blocks)
    if (
        not np.array_equal(stored.terms[:, 3], np.arange(count))
        or len(np.unique(stored.terms[:, :3], axis=0)) < count
        or (stored.weights != 1).any()
    ):
        raise invalid(
            "dense", True, "left out unless each slot is one block of its own, of weight 1"
        )
    modes, left, right, _ = np.repeat(stored.terms, stored.blocks[:, 1], axis=0).T
    rows, columns = stored.entries.T
    bounds = np.searchsorted(modes, np.arange(len(shapes) + 1))
    cores = [np.zeros(shape, stored.values.dtype) for shape in shapes]
    for core, own in zip(cores, map(slice, bounds, bounds[1:])):
        core[left[own], rows[own], columns[own], right[own]] = stored.values[own]
    return cores


def decode_operator(record: Record, archive: Archive) -> TTOperator:
    """The operator that `record` describes."""
    cls = OPERATORS[choice(record, "type", OPERATORS)]
    stated = sizes(record, "mode_sizes", unknown=True)
    mode_sizes = [size or 1 for size in stated]
    ranks = bond_ranks(record, len(stated))
    # No data back these two claims, yet each size gets an identity and each table a dense grid.
    archive.reserve(16 * sum(set(mode_sizes)), "the operator's mode sizes")
    archive.reserve(8 * sum(map(math.prod, pairwise(ranks))), "the operator's ranks")
    if max(mode_sizes) > MAX_MODE_SIZE:
        raise invalid("mode_sizes", stated, f"at most {MAX_MODE_SIZE:,} in each mode")

    stored = _read(archive, np.array(mode_sizes), np.array(ranks))
    unsized = [mode for mode, size in enumerate(stated) if size is None]
    operator = cls.__new__(cls)
    if record.get("dense") is True and not unsized:
        shapes: list[tuple[int, ...]] = list(zip(ranks, mode_sizes, mode_sizes, ranks[1:]))
        archive.reserve(stored.values.itemsize * sum(map(math.prod, shapes)), "its dense cores")
        operator._set(_cores(stored, shapes))
    else:
        operator._set(_tables(stored, mode_sizes, ranks), unsized)
    return operator
