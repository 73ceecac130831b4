"""Operators to records and arrays, and back: sparse 1D blocks, and the terms that place them."""

from __future__ import annotations

import cmath
import math
from itertools import pairwise

import numpy as np

from .._checks import Array
from ..operators._blocks import Block, Term, identity_block, term_from_entries
from ..operators._constructors import DiagonalOperator, KroneckerProduct, KroneckerSum
from ..operators._operator import TTOperator
from ..operators._table import Table
from ._archive import Archive
from ._header import Arrays, Record, bond_ranks, choice, invalid, sizes

OPERATORS: dict[str, type[TTOperator]] = {
    "TTOperator": TTOperator,
    "KroneckerSum": KroneckerSum,
    "KroneckerProduct": KroneckerProduct,
    "DiagonalOperator": DiagonalOperator,
}
# The position i n + j of an entry must fit in an int64.
_MAX_MODE_SIZE = 2**31


def encode_operator(operator: TTOperator) -> tuple[Record, Arrays]:
    """The record and the arrays of an operator. A block that modes share is stored once."""
    numbers: dict[Block, int] = {}
    terms, weights = [], []
    for mode, table in enumerate(operator._tables):
        for left, right, weight, block in table:
            terms.append((mode, left, right, numbers.setdefault(block, len(numbers))))
            weights.append(weight)
    entries = [np.column_stack(np.divmod(block.positions, block.size)) for block in numbers]
    record = {
        "type": type(operator).__name__,
        "mode_sizes": list(operator.mode_sizes),
        "ranks": [int(rank) for rank in operator.ranks],
    }
    return record, {
        "blocks": np.array([(b.size, len(b.values)) for b in numbers], np.int64).reshape(-1, 2),
        "entries": np.concatenate([np.zeros((0, 2), np.int64), *entries]),
        "values": np.concatenate([np.zeros(0), *(block.values for block in numbers)]),
        "terms": np.array(terms, np.int64).reshape(-1, 4),
        "weights": np.array(weights, operator.dtype),
    }


def _read_blocks(archive: Archive, mode_sizes: set[int]) -> list[Term]:
    blocks = archive.indices("blocks", None, 2).tolist()
    total = sum(count for _, count in blocks)
    entries, values = archive.indices("entries", total, 2), archive.numbers("values", total)
    result, start = [], 0
    for number, (size, count) in enumerate(blocks):
        part, start = slice(start, start + count), start + count
        if size not in mode_sizes:
            raise ValueError(f"block {number} has size {size}, which no mode has.")
        if (entries[part] >= size).any():
            raise ValueError(f"block {number} has an index outside its size {size}.")
        positions = entries[part, 0] * size + entries[part, 1]
        if (np.diff(positions) <= 0).any():
            raise ValueError(f"block {number} has repeated or unsorted indices.")
        result.append(term_from_entries(size, positions, values[part]))
    return result


def _table(
    mode: int, size: int, shape: tuple[int, int], terms: Array, weights: Array, blocks: list[Term]
) -> Table:
    """The table with exactly these terms. `Table.build` might merge some, and so round them."""
    slots: dict[Block, int] = {}
    which, scaled = [], []
    for (left, right, number), weight in zip(terms.tolist(), weights.tolist()):
        if left >= shape[0] or right >= shape[1]:
            raise ValueError(f"a term of mode {mode} has an index outside the ranks {shape}.")
        if number >= len(blocks):
            raise ValueError(f"a term of mode {mode} uses block {number}, which does not exist.")
        scale, block = blocks[number]
        if block.size != size:
            raise ValueError(f"mode {mode} has size {size}, but uses a block of size {block.size}.")
        if not cmath.isfinite(weight * scale):
            raise ValueError(f"a term of mode {mode} overflows.")
        which.append(slots.setdefault(block, len(slots)))
        scaled.append(weight * scale)
    lefts, rights = terms[:, 0].astype(np.intp), terms[:, 1].astype(np.intp)
    used = tuple(slots) or (identity_block(size),)
    # A table without terms keeps the type of the weights.
    products = np.concatenate([weights[:0], scaled])
    return Table(size, shape, used, lefts, rights, np.array(which, np.intp), products)


def decode_operator(record: Record, archive: Archive) -> TTOperator:
    """The operator that `record` describes."""
    cls = OPERATORS[choice(record, "type", OPERATORS)]
    stated = sizes(record, "mode_sizes", unknown=True)
    mode_sizes, ranks = [size or 1 for size in stated], bond_ranks(record, len(stated))
    shapes = list(pairwise(ranks))
    # No data back these two claims, yet each size gets an identity and each table a dense grid.
    archive.reserve(16 * sum(set(mode_sizes)), "the operator's mode sizes")
    archive.reserve(8 * sum(map(math.prod, shapes)), "the operator's ranks")
    if max(mode_sizes) > _MAX_MODE_SIZE:
        raise invalid("mode_sizes", stated, f"at most {_MAX_MODE_SIZE:,} in each mode")

    blocks = _read_blocks(archive, set(mode_sizes))
    terms = archive.indices("terms", None, 4)
    weights = archive.numbers("weights", len(terms))
    if (terms[:, 0] >= len(stated)).any() or (np.diff(terms[:, 0]) < 0).any():
        raise ValueError(f"the modes in 'terms' must be sorted, and below the order {len(stated)}.")
    bounds = np.searchsorted(terms[:, 0], np.arange(len(stated) + 1))
    tables = [
        _table(mode, size, shape, terms[start:stop, 1:], weights[start:stop], blocks)
        for mode, (size, shape, start, stop) in enumerate(
            zip(mode_sizes, shapes, bounds, bounds[1:])
        )
    ]
    operator = cls.__new__(cls)
    operator._set(tables, (mode for mode, size in enumerate(stated) if size is None))
    return operator
