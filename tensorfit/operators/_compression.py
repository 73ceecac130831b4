"""Sums of operators at the lowest rank that keeps their blocks as they are.

Each channel that is a linear combination of others, seen from either side, is removed. An SVD would
mix all channels, and leave no block zero or the identity. Elimination keeps some of the channels
unchanged instead, the sparsest first: terms come to share their identities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np

from .._checks import Array
from ..formats import _cores
from ._columns import independent_columns
from ._dense import as_cores, as_slices
from ._table import Entry, Table, mirror_tables, shared

Core = TypeVar("Core", Table, Array)


def add_tables(first: Sequence[Table], second: Sequence[Table]) -> tuple[Table, ...]:
    """The tables of the sum of two operators, compressed."""
    tables = []
    for mode, (one, other) in enumerate(zip(first, second)):
        rows = one.shape[0] if mode else 0
        columns = one.shape[1] if mode < len(first) - 1 else 0
        moved = [(a + rows, b + columns, weight, block) for a, b, weight, block in other]
        shape = rows + other.shape[0], columns + other.shape[1]
        tables.append(Table.build(one.size, shape, [*one, *moved]))
    return compress(tables)


def add_cores(first: Sequence[Array], second: Sequence[Array]) -> Sequence[Array]:
    """The dense cores of the sum of two operators, compressed."""
    with np.errstate(over="ignore"):
        return compress_cores(as_cores(_cores.add([as_slices(first), as_slices(second)])))


def compress(tables: Sequence[Table]) -> tuple[Table, ...]:
    """The same operator without dependent channels."""
    # Operators that look alike in every mode share their tables, and so this work.
    eliminate = cache(_eliminate_in_tables)
    forward = _sweep(shared(tables), eliminate)
    return shared(mirror_tables(_sweep(mirror_tables(forward), eliminate)))


def compress_cores(cores: Sequence[Array]) -> tuple[Array, ...]:
    """`compress` for dense cores (R, n, n, R')."""
    for _ in range(2):
        cores = [core.swapaxes(0, 3) for core in reversed(_sweep(cores, _eliminate_in_cores))]
    return tuple(cores)


def _sweep(
    cores: Sequence[Core], eliminate: Callable[[Core, Core], tuple[Core, Core]]
) -> list[Core]:
    result = list(cores)
    for mode in range(len(result) - 1):
        # Channels whose ratio is no float stay apart: that costs rank, and no accuracy.
        with suppress(FloatingPointError), np.errstate(over="raise"):
            result[mode : mode + 2] = eliminate(result[mode], result[mode + 1])
    return result


def _eliminate_in_tables(table: Table, following: Table) -> tuple[Table, Table]:
    """Two neighbours without those channels between them that the first shows to be dependent."""
    rows, slots = np.unique(table.left * len(table.blocks) + table.which, return_inverse=True)
    matrix = np.zeros((len(rows), table.shape[1]), table.weights.dtype)
    np.add.at(matrix, (slots, table.right), table.weights)
    if (found := independent_columns(matrix)) is None:
        return table, following
    kept, combinations = found
    with np.errstate(under="raise"):
        moved: list[Entry] = [
            (int(new), b, weight * combinations[new, a], block)
            for a, b, weight, block in following
            for new in np.flatnonzero(combinations[:, a])
        ]
    return (
        table.selected(np.arange(table.shape[0]), kept),
        Table.build(following.size, (len(kept), following.shape[1]), moved),
    )


def _eliminate_in_cores(core: Array, following: Array) -> tuple[Array, Array]:
    """`_eliminate_in_tables` for dense cores."""
    if (found := independent_columns(core.reshape(-1, core.shape[3]))) is None:
        return core, following
    kept, combinations = found
    with np.errstate(under="raise"):
        moved = combinations @ following.reshape(len(following), -1)
    return core[..., kept], moved.reshape(-1, *following.shape[1:])
