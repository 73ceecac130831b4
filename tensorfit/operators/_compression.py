"""Sums of operators at the lowest rank that keeps their blocks as they are."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._checks import Array
from .._linalg import EPSILON
from ._table import Entry, Table, mirror_tables, shared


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


def compress(tables: Sequence[Table]) -> tuple[Table, ...]:
    """Remove each channel that is a linear combination of others, seen from either side.

    An SVD would mix all channels, and leave no block zero or the identity. Elimination keeps some
    of the channels unchanged instead, the sparsest first: terms come to share their identities.
    """
    return shared(mirror_tables(_sweep(mirror_tables(_sweep(tables)))))


def _sweep(tables: Sequence[Table]) -> list[Table]:
    result, table = [], tables[0]
    for following in tables[1:]:
        # Channels whose ratio is no float stay apart: that costs rank, and no accuracy.
        with suppress(FloatingPointError), np.errstate(over="raise"):
            table, following = _eliminate(table, following)
        result.append(table)
        table = following
    return [*result, table]


def _eliminate(table: Table, following: Table) -> tuple[Table, Table]:
    """Two neighbours without those channels between them that the first shows to be dependent."""
    rows, slots = np.unique(table.left * len(table.blocks) + table.which, return_inverse=True)
    matrix = np.zeros((len(rows), table.shape[1]), table.weights.dtype)
    matrix[slots, table.right] = table.weights
    kept, combinations = _independent_columns(matrix)
    if len(kept) == table.shape[1]:
        return table, following
    renamed = {old: new for new, old in enumerate(kept)}
    entries = [(a, renamed[b], weight, block) for a, b, weight, block in table if b in renamed]
    with np.errstate(under="raise"):
        moved: list[Entry] = [
            (int(new), b, weight * combinations[new, a], block)
            for a, b, weight, block in following
            for new in np.flatnonzero(combinations[:, a])
        ]
    return (
        Table.build(table.size, (table.shape[0], len(kept)), entries),
        Table.build(following.size, (len(kept), following.shape[1]), moved),
    )


def _independent_columns(matrix: Array) -> tuple[list[int], Array]:
    """Columns J and coefficients C with M = M[:, J] C, by Gaussian elimination.

    An entry counts as zero only when it cancels against its own terms, so a term of the operator
    is never lost for being small beside another.
    """
    rows, count = matrix.shape
    if not matrix.any():
        return [0], np.zeros((1, count))
    work = np.vstack([matrix, np.eye(count)])
    row_sizes = np.abs(matrix).max(axis=1) + np.finfo(float).tiny
    kept, waiting = [], np.ones(count, dtype=bool)
    for column in np.argsort(np.count_nonzero(matrix, axis=0), kind="stable"):
        waiting[column] = False
        pivot = np.argmax(np.abs(work[:rows, column]) / row_sizes)
        if work[pivot, column] == 0:
            continue
        kept.append(int(column))
        others = np.flatnonzero(waiting & (work[pivot] != 0))
        if len(others):
            update = np.outer(work[:, column], work[pivot, others] / work[pivot, column])
            rest = work[:, others] - update
            rest[np.abs(rest) <= 64 * EPSILON * np.abs(update)] = 0
            work[:, others] = rest
    kept.sort()
    combinations = -work[rows:][kept]
    combinations[:, kept] = np.eye(len(kept))
    # After elimination with small pivots the combinations may be too inexact to use.
    error = np.abs(matrix[:, kept] @ combinations - matrix)
    if np.any(error > 1024 * EPSILON * np.minimum(row_sizes[:, None], np.abs(matrix).max(axis=0))):
        return list(range(count)), np.eye(count)
    return kept, combinations
