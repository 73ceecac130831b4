"""Operators that are given as dense cores (R, n, n, R')."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import magnitudes
from ._blocks import nonzeros, numeric_view, require_normal
from ._packed import Packed
from ._table import Table

# Cores stay dense if no mode is larger. A larger limit makes dense products do more work on zeros,
# and a smaller one leaves more operators to pay for their tables.
SMALL_MODE = 16

# What an operator is stored as: tables, or dense cores.
Parts = Sequence[Table] | Sequence[Array]
Result = TypeVar("Result")


def once_each(function: Callable[[int, Any], Result], items: Sequence[Any]) -> list[Result]:
    """`function(index, item)` of all items. One object in several places is handled once."""
    results: dict[int, Result] = {}
    for index, item in enumerate(items):
        if id(item) not in results:
            results[id(item)] = function(index, item)
    return [results[id(item)] for item in items]


def as_slices(cores: Sequence[Array]) -> list[Array]:
    """The cores as those of a train (n², R, R')."""
    return [core.reshape(len(core), -1, core.shape[3]).transpose(1, 0, 2) for core in cores]


def as_cores(slices: Sequence[Array]) -> list[Array]:
    """The inverse of `as_slices`."""
    sizes = [math.isqrt(len(core)) for core in slices]
    return [
        core.transpose(1, 0, 2).reshape(core.shape[1], size, size, -1)
        for core, size in zip(slices, sizes)
    ]


def read_cores(cores: Any) -> Parts:
    """A user's cores, checked: copies if all modes are small, and else their tables."""
    listed = _checks.items(cores, "cores")
    views = once_each(lambda mode, core: numeric_view(core, f"cores[{mode}]"), listed)
    _check_shapes(views)
    if all(view.shape[1] <= SMALL_MODE for view in views):
        return once_each(lambda mode, view: _checks.numeric_array(view, f"cores[{mode}]"), views)

    known: dict[Any, Table] = {}

    def scan(mode: int, core: Array) -> Table:
        places, values = nonzeros(core, f"cores[{mode}]")
        key = core.shape, values.dtype, places.tobytes(), values.tobytes()
        if key not in known:
            known[key] = _pack(core.shape, places, values).to_table()
        return known[key]

    return once_each(scan, views)


def _check_shapes(cores: Sequence[Array]) -> None:
    well_formed = all(core.ndim == 4 and core.size for core in cores)
    if not well_formed or [*map(len, cores), 1] != [1, *(core.shape[3] for core in cores)]:
        # This check copies the cores, so it runs only to word the error.
        _checks.chained_cores(cores, 4, "(r, n, n, r')")
    for mode, core in enumerate(cores):
        if core.shape[1] != core.shape[2]:
            raise ValueError(
                f"cores[{mode}] has shape {core.shape}; the blocks of mode {mode} must be square."
            )


def _pack(shape: tuple[int, ...], places: Array, values: Array) -> Packed:
    """The core of this shape that has `values` at the flat indices `places`."""
    rows, size, _, columns = shape
    left, own, right = np.unravel_index(places, (rows, size**2, columns))
    occupied = np.zeros(size**2, dtype=bool)
    occupied[own if len(own) else 0] = True
    positions = np.flatnonzero(occupied)
    packed = np.zeros((len(positions), rows, columns), values.dtype)
    packed[np.searchsorted(positions, own), left, right] = values
    return Packed(size, positions, packed)


def tables_of(cores: Sequence[Array]) -> list[Table]:
    """The tables of small cores. They hold the same numbers to the last bit, as a file must."""
    return once_each(lambda _, core: Packed.from_dense(core).to_table(tolerance=0.0), cores)


def scaled(core: Array, factor: complex) -> Array:
    """A core times a number."""
    peak = float(magnitudes(core).max())
    if factor and peak:
        require_normal(abs(factor) * peak)
    return factor * core


def unpacked(cores: Sequence[Packed]) -> Parts:
    """Dense cores if all modes are small, and else tables."""
    if all(core.size <= SMALL_MODE for core in cores):
        return [core.to_dense() for core in cores]
    return [core.to_table() for core in cores]
