"""What an operator is stored as: tables, small dense cores, or a sum that is yet to be formed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ._blocks import identity_block, require_finite
from ._compression import add_cores, add_tables
from ._dense import SMALL_MODE, once_each, tables_of
from ._table import Table, shared
from ._terms import in_pairs, products_of, tables_from_products

# In a long sum, operands of up to this many Kronecker products are taken apart into them. That is
# much faster than adding tables, but the products of an operand grow exponentially with its order.
_FEW_PRODUCTS = 16
# Algebra on tables runs Python per entry, at the cost of about this many numbers of a dense core.
_ENTRY_WORK = 32
# Up to this many entries a table is quick anyway, and stays one.
_MANY_ENTRIES = 200


class _Summands(NamedTuple):
    """A linked list, so that one more operand costs the same however many there are."""

    last: StoredOperator
    earlier: _Summands | None
    length: int


class StoredOperator:
    """The state of an operator.

    `_tables` serves every operator, and is built on first use. `_dense_cores` is a tuple of frozen
    C-ordered cores (R, n, n, R') of one dtype for an operator that came from small dense cores, and
    else None. A sum is formed when either is read, so that all terms of a loop meet in one pass.
    """

    def _start(self, sizes: Iterable[int | None]) -> None:
        self._known_tables: tuple[Table, ...] | None = None
        self._known_cores: tuple[Array, ...] | None = None
        self._summands: _Summands | None = None
        self._sizes: tuple[Any, ...] = tuple(sizes)
        # Modes that hold only identities of a size not yet known; their tables have size 1.
        self._unsized = frozenset(mode for mode, size in enumerate(self._sizes) if size is None)
        # What the layers above have worked out about this operator, kept for the next solve.
        self._cache: dict[Any, Any] = {}

    def _set(self, parts: Iterable[Any], unsized: Iterable[int] = ()) -> None:
        """Take tables, or dense cores that nobody will change."""
        parts = list(parts)
        sizes: list[int | None] = [p.size if isinstance(p, Table) else p.shape[1] for p in parts]
        for mode in unsized:
            sizes[mode] = None
        self._start(sizes)
        self._store(parts)

    def _store(self, parts: Sequence[Any]) -> None:
        if isinstance(parts[0], Table):
            self._known_tables = shared(parts)
            return
        dtype = np.result_type(*{core.dtype for core in parts})
        cores = once_each(lambda _, core: _checks.frozen(np.ascontiguousarray(core, dtype)), parts)
        self._known_cores = tuple(cores)

    def _set_sum(self, first: StoredOperator, second: StoredOperator) -> None:
        self._start(a or b for a, b in zip(first._sizes, second._sizes))
        lists = [operand._summands or _Summands(operand, None, 1) for operand in (first, second)]
        # The shorter sum is formed now: joining both lists would double that of A + A each time.
        if lists[0].length >= lists[1].length:
            earlier, last = lists[0], second
        else:
            earlier, last = lists[1], first
        last._form_sum()
        self._summands = _Summands(last, earlier, earlier.length + 1)

    def _form_sum(self) -> None:
        link = self._summands
        if link is None:
            return
        operands = []
        while link is not None:
            operands.append(link.last)
            link = link.earlier
        self._store(_add(operands[::-1], self._sizes))
        self._summands = None

    def __getstate__(self) -> dict[str, Any]:
        self._form_sum()
        tables = None if self._known_cores else self._known_tables
        return {**self.__dict__, "_known_tables": tables, "_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for core in self._known_cores or ():
            _checks.frozen(core)

    @property
    def _dense_cores(self) -> tuple[Array, ...] | None:
        self._form_sum()
        return self._known_cores

    @property
    def _tables(self) -> tuple[Table, ...]:
        cores = self._dense_cores
        if self._known_tables is None:
            assert cores is not None
            self._known_tables = shared(tables_of(cores))
        return self._known_tables

    @property
    def _parts(self) -> tuple[Any, ...]:
        """The dense cores if there are any, and else the tables."""
        return self._dense_cores or self._tables

    def _tables_of_sizes(self, sizes: Sequence[int | None]) -> list[Table]:
        """The tables, with the open mode sizes taken from `sizes` where those are known."""
        tables = list(self._tables)
        for mode in self._unsized:
            if (size := sizes[mode]) is not None:
                entries = [(a, b, weight, identity_block(size)) for a, b, weight, _ in tables[mode]]
                tables[mode] = Table.build(size, tables[mode].shape, entries)
        return tables

    def _cores_of_sizes(self, sizes: Sequence[int | None]) -> Sequence[Array]:
        """The same as dense cores, which must not be changed."""
        return self._dense_cores or [table.to_dense() for table in self._tables_of_sizes(sizes)]


def prefer_dense(operands: Sequence[StoredOperator], sizes: Sequence[int | None]) -> bool:
    """Whether the result of these operands, which has these mode sizes, should have dense cores."""
    all_small = all(size is not None and size <= SMALL_MODE for size in sizes)
    return all_small and any(
        operand._dense_cores or any(map(_is_crowded, operand._tables)) for operand in operands
    )


def _is_crowded(table: Table) -> bool:
    entries = len(table.weights)
    return entries > max(_MANY_ENTRIES, table.size**2 * math.prod(table.shape) / _ENTRY_WORK)


def _add(operands: Sequence[StoredOperator], sizes: Sequence[int | None]) -> Sequence[Any]:
    """The compressed tables or dense cores of a sum."""
    if not prefer_dense(operands, sizes):
        return _add_as_tables(operands, sizes)
    dense, others = [], []
    for operand in operands:
        if prefer_dense([operand], sizes):
            dense.append(operand._cores_of_sizes(sizes))
        else:
            others.append(operand)
    if others:
        dense.append([table.to_dense() for table in _add_as_tables(others, sizes)])
    cores = in_pairs(add_cores, dense)
    for core in cores:
        require_finite(core)
    return cores


def _add_as_tables(
    operands: Sequence[StoredOperator], sizes: Sequence[int | None]
) -> tuple[Table, ...]:
    products, wholes = [], []
    for operand in operands:
        own = products_of(operand._tables, _FEW_PRODUCTS) if len(operands) > 2 else None
        if own is None:
            wholes.append(tuple(operand._tables_of_sizes(sizes)))
        else:
            products += own
    if products or not wholes:
        wholes.append(tables_from_products([size or 1 for size in sizes], products))
    return in_pairs(add_tables, wholes)
