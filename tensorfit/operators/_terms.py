"""Sums of Kronecker products, in one pass over the modes.

A suffix is what remains of a term from some mode on; terms that end alike share theirs. Each
channel of a bond waits for a linear combination of suffixes. At a mode, the pairs (channel, block)
and the suffixes that remain after it are the rows and the columns of a coupling matrix N. A rank
factorization N = T M gives the table T, and in M what the next channels wait for. So shared
prefixes, shared suffixes and couplings of low rank all lower the rank in the same way.

Two channels stay outside N, and carry the identity: one for the terms that have not started, and
one for those that have ended.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._linalg import split_number
from ._blocks import Block, DistinctBlocks, identity_block
from ._columns import skeleton_rows
from ._compression import add_tables, compress
from ._table import Entry, Table

# A coefficient within this many bits of one can be divided by any other such. A term beyond that
# keeps its weights in its own modes, and is added as a whole operator, which is slower.
_COEFFICIENT_BITS = 400
# The number of the empty suffix.
_END = -1

# The coefficient of each suffix.
Combination = dict[int, complex]
# A channel left of a mode, and a block of that mode.
Row = tuple[int, Block]
Item = TypeVar("Item")


class Product(NamedTuple):
    """A Kronecker product: (mode, weight, block) by ascending mode, and identities elsewhere."""

    coefficient: complex
    factors: tuple[tuple[int, complex, Block], ...]


def in_pairs(add: Callable[[Item, Item], Item], items: Sequence[Item]) -> Item:
    """The sum as a balanced tree, so that few of the additions have a large operand."""
    if len(items) == 1:
        return items[0]
    middle = len(items) // 2
    return add(in_pairs(add, items[:middle]), in_pairs(add, items[middle:]))


def products_of(tables: Sequence[Table], limit: int) -> list[Product] | None:
    """The operator as one product per path through its tables, or None if over `limit`."""
    paths: dict[int, list[Any]] = {0: [()]}
    for mode, table in enumerate(tables):
        if table.is_identity:
            continue
        following: dict[int, list[Any]] = defaultdict(list)
        count = 0
        for left, right, weight, block in table:
            arriving = paths.get(left, [])
            count += len(arriving)
            if count > limit:
                return None
            if weight == 1 and block.kind == "identity":
                following[right] += arriving
            else:
                following[right] += [(*path, (mode, weight, block)) for path in arriving]
        paths = following
    return [Product(1.0, path) for path in paths.get(0, [])]


def tables_from_products(sizes: Sequence[int], products: Iterable[Product]) -> tuple[Table, ...]:
    """The compressed tables of the sum of the products."""
    distinct = DistinctBlocks()
    # A suffix is its first mode, the block there, and the number of the suffix after that.
    numbers: dict[tuple[int, Block, int], int] = {}
    starting: list[Combination] = [defaultdict(float) for _ in sizes]
    outliers = []
    for product in products:
        coefficient, exponent = split_number(product.coefficient)
        factors = []
        for mode, weight, block in product.factors:
            if block.kind != "identity":
                index, ratio = distinct.find(block)
                factors.append((mode, distinct.blocks[index]))
                weight *= ratio
            coefficient, shift = split_number(coefficient * weight)
            exponent += shift
        if abs(exponent) > _COEFFICIENT_BITS:
            outliers.append(_own_tables(sizes, product))
            continue
        factors = factors or [(0, identity_block(sizes[0]))]
        suffix = _END
        for mode, block in reversed(factors):
            suffix = numbers.setdefault((mode, block, suffix), len(numbers))
        starting[factors[0][0]][suffix] += coefficient * 2.0**exponent
    tables = compress(list(_sweep(sizes, starting, list(numbers))))
    return in_pairs(add_tables, [tables, *outliers])


def _own_tables(sizes: Sequence[int], product: Product) -> tuple[Table, ...]:
    """The tables of rank one of a single product."""
    terms: list[tuple[complex, Block]] = [(1.0, identity_block(size)) for size in sizes]
    for mode, weight, block in product.factors:
        terms[mode] = weight, terms[mode][1] if block.kind == "identity" else block
    tables = [Table.single(*term) for term in terms]
    return *tables[:-1], tables[-1].scaled(product.coefficient)


def _sweep(
    sizes: Sequence[int], starting: list[Combination], suffixes: list[tuple[int, Block, int]]
) -> Iterator[Table]:
    """The tables. A bond has the channel of unstarted terms first, and that of ended ones last."""
    last_start = max((mode for mode, terms in enumerate(starting) if terms), default=0)
    known: dict[Any, Table] = {}
    waiting: list[Combination] = []
    any_ended = False
    for mode, size in enumerate(sizes):
        identity = identity_block(size)
        arriving = [starting[mode], *waiting] if mode <= last_start else waiting
        rows: dict[Row, Combination] = defaultdict(dict)
        for channel, combination in enumerate(arriving):
            for suffix, coefficient in combination.items():
                first_mode, block, rest = suffixes[suffix]
                if first_mode == mode:
                    rows[channel, block][rest] = coefficient
                else:
                    rows[channel, identity][suffix] = coefficient
        ending = [(row, terms.pop(_END)) for row, terms in rows.items() if _END in terms]
        if any_ended:
            ending.append(((len(arriving), identity), 1.0))
        height = len(arriving) + any_ended

        columns: list[list[tuple[Row, complex]]] = []
        if mode < last_start:
            columns.append([((0, identity), 1.0)])
        waiting = []
        for column, combination in _factorize(rows):
            columns.append(column)
            waiting.append(combination)
        # A bond needs a channel even if every term has cancelled.
        any_ended = bool(ending) or not columns
        if any_ended:
            columns.append(ending)

        entries: tuple[Entry, ...] = tuple(
            (left, right, weight, block)
            for right, column in enumerate(columns)
            for (left, block), weight in column
        )
        is_complex = any(isinstance(entry[2], complex) for entry in entries)
        key = size, (height, len(columns)), entries, is_complex
        if key not in known:
            known[key] = Table.build(*key[:3])
        yield known[key]


def _factorize(
    rows: dict[Row, Combination],
) -> Iterator[tuple[list[tuple[Row, complex]], Combination]]:
    """The columns of T with the rows of M, for N = T M."""
    for members, suffixes in _connected_parts(rows):
        if len(members) == 1:
            yield [(members[0], 1.0)], rows[members[0]]
            continue
        coupling = np.array(
            [[rows[row].get(suffix, 0.0) for suffix in suffixes] for row in members]
        )
        if len(suffixes) > 1 and not coupling.any():
            continue
        kept, factor = skeleton_rows(coupling) if len(suffixes) > 1 else ([0], coupling)
        combinations = [rows[members[row]] for row in kept]
        if len(kept) == len(suffixes):
            # One channel per suffix is as few, and needs no arithmetic.
            factor = coupling
            combinations = [{suffix: 1.0} for suffix in suffixes]
        for weights, combination in zip(factor.T.tolist(), combinations):
            yield list(zip(members, weights)), combination


def _connected_parts(rows: dict[Row, Combination]) -> Iterator[tuple[list[Row], list[int]]]:
    """The rows and the suffixes of each diagonal block of N. Most have one row or one suffix."""
    users = defaultdict(list)
    for row, combination in rows.items():
        for suffix in combination:
            users[suffix].append(row)
    seen = set()
    for start, combination in rows.items():
        if start in seen or not combination:
            continue
        seen.add(start)
        members, suffixes = [start], []
        # The list grows while it is read: a breadth-first search.
        for row in members:
            for suffix in rows[row]:
                if suffix in users:
                    suffixes.append(suffix)
                    new = [other for other in users.pop(suffix) if other not in seen]
                    seen.update(new)
                    members += new
        yield members, suffixes
