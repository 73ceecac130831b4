"""The tables of an operator with small dense cores, built only for code that asks for them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from .._checks import Array
from ._dense import tables_of
from ._table import Table, mirror_tables, shared


class DenseTables(Sequence[Table]):
    """Dense `cores` (R, n, n, R') that pass for their tables.

    Building the tables can take longer than a whole solve. The sweep and the residual of small
    cores do not need them, and read `parts`.
    """

    def __init__(self, cores: Sequence[Array]) -> None:
        self.cores = cores

    @cached_property
    def _tables(self) -> tuple[Table, ...]:
        return shared(tables_of(self.cores))

    def __len__(self) -> int:
        return len(self.cores)

    def __getitem__(self, index: Any) -> Any:
        return self._tables[index]


def parts(tables: Sequence[Table]) -> Sequence[Table | Array]:
    """The dense cores behind these tables if there are any, and else the tables."""
    return tables.cores if isinstance(tables, DenseTables) else tables


def mode_sizes(tables: Sequence[Table]) -> tuple[int, ...]:
    """The size of each mode."""
    return tuple(part.size if isinstance(part, Table) else part.shape[1] for part in parts(tables))


def mirrored(tables: Sequence[Table]) -> Sequence[Table]:
    """The operator with its modes in reverse order."""
    if isinstance(tables, DenseTables):
        return DenseTables([core.swapaxes(0, 3) for core in reversed(tables.cores)])
    return mirror_tables(tables)


def adjoint_tables(tables: Sequence[Table]) -> Sequence[Table]:
    """The conjugate transpose of the operator."""
    if isinstance(tables, DenseTables):
        return DenseTables([core.swapaxes(1, 2).conj() for core in tables.cores])
    return shared(table.transposed.conjugated for table in tables)


def negated(tables: Sequence[Table]) -> Sequence[Table]:
    """Minus the operator."""
    if isinstance(tables, DenseTables):
        return DenseTables([*tables.cores[:-1], -tables.cores[-1]])
    return (*tables[:-1], tables[-1].weighted(-tables[-1].weights))
