"""Tensors known only through samples: a function on a grid, or a function of a train's entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import NOISE, ldexp
from .._memory import CACHE_ENTRIES
from . import _cores, _indexing
from ._arguments import mode_vectors
from ._cores import Cores
from ._functions import called

# The random points on which a function of integers is compared with the same on floats.
_TRIAL_POINTS = 30


class Source(Protocol):
    """What a cross approximation asks of a tensor."""

    shape: Sequence[int]

    def entries(self, indices: Array) -> Array:
        """The entries (m,) at multi-indices (m, d)."""

    def fibres(self, before: Array, after: Array) -> Array:
        """The entries at (before[a], i, after[b]) for all i of the mode between, as (n, a, b)."""


class Mirrored:
    """A source with its modes in reverse order."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.shape = source.shape[::-1]

    def entries(self, indices: Array) -> Array:
        return self.source.entries(indices[:, ::-1])

    def fibres(self, before: Array, after: Array) -> Array:
        return _cores.flip(self.source.fibres(after[:, ::-1], before[:, ::-1]))


def _evaluate(f: Any, arguments: Array, layout: str, place: Callable[[int], str]) -> Array:
    """The checked values of `f`, one for each row of `arguments`; `place` describes a row."""
    # What NumPy would warn of is either harmless, or reported below with its place.
    with np.errstate(all="ignore"):
        values = called(f, arguments, "f")
    if isinstance(values, np.ndarray | list) and np.shape(values) == (len(arguments),):
        array = np.asarray(values)
        if array.dtype.kind in "fc" and not np.isfinite(array).all():
            bad = int(np.argmin(np.isfinite(array)))
            raise ValueError(
                f"f returned {array[bad]} at {place(bad)}; it must be free of NaN and inf "
                "everywhere. Keep its arguments off a singularity, or rescale f."
            )
    values = _checks.numeric_array(values, "The result of f")
    if values.shape != (len(arguments),):
        raise ValueError(
            f"f returned shape {values.shape} for an argument of shape {arguments.shape}; it must "
            f"return shape ({len(arguments)},), {layout}."
        )
    return values


def grid_coordinates(f: Any, grids: Any) -> list[Array]:
    """The checked grids: of integers if all were given so, which lets f index with them.

    Integer arithmetic can refuse a power, wrap around or truncate. So f is tried on the corners and
    on some other points, and gets floats if only those work or if they give other values.
    """
    listed = _checks.items(grids, "grids")
    floats = mode_vectors(listed, "grids")
    given = [np.asarray(grid) for grid in listed]
    if not all(grid.dtype.kind in "iu" and np.can_cast(grid.dtype, np.int64) for grid in given):
        return floats
    rng = np.random.default_rng(0)
    integers = [grid.astype(np.int64) for grid in given]
    points = np.array([[g.min(), g.max(), *rng.choice(g, _TRIAL_POINTS)] for g in integers]).T

    def trial(dtype: type) -> Array | None:
        # A function that fails on both types is reported by the first real evaluation.
        with suppress(Exception), np.errstate(all="ignore"):
            return np.asarray(f(points.astype(dtype, order="C")), complex).reshape(len(points))
        return None

    whole, real = trial(np.int64), trial(float)
    if real is None or (whole is not None and np.allclose(whole, real, NOISE, 0, equal_nan=True)):
        return integers
    return floats


class GridFunction:
    """The values of `f` on the product of `grids`."""

    def __init__(self, f: Any, grids: Sequence[Array]) -> None:
        if not callable(f):
            raise TypeError(
                f"f must be a function of an (m, d) array of points, got {type(f).__name__}. "
                "For an array of values use from_dense."
            )
        self.f = f
        self.shape: Sequence[int] = [len(grid) for grid in grids]
        self.coordinates = np.concatenate(grids)
        self.offsets = np.cumsum([0, *self.shape[:-1]])

    def _at(self, points: Array) -> Array:
        layout = "one value per row. Coordinate k is x[:, k], and sums run over axis=1"
        return _evaluate(self.f, points, layout, lambda row: f"the point {points[row]}")

    def entries(self, indices: Array) -> Array:
        step = max(1, CACHE_ENTRIES // len(self.shape))
        batches = (indices[start : start + step] for start in range(0, len(indices), step))
        return np.concatenate([self._at(self.coordinates[rows + self.offsets]) for rows in batches])

    def fibres(self, before: Array, after: Array) -> Array:
        mode, order = before.shape[1], len(self.shape)
        size = self.shape[mode]
        fixed = np.empty((len(before), len(after), order), self.coordinates.dtype)
        fixed[:, :, :mode] = self.coordinates[before + self.offsets[:mode]][:, None]
        fixed[:, :, mode + 1 :] = self.coordinates[after + self.offsets[mode + 1 :]]
        grid = self.coordinates[self.offsets[mode] :][:size]
        values, step = [], max(1, CACHE_ENTRIES // fixed.size)
        for start in range(0, size, step):
            part = grid[start : start + step]
            points = np.repeat(fixed[None], len(part), axis=0)
            points[..., mode] = part[:, None, None]
            values.append(self._at(points.reshape(-1, order)))
        return np.concatenate(values).reshape(size, len(before), len(after))


class MappedTrain:
    """`f` of each entry of a train."""

    def __init__(self, f: Any, cores: Cores) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of an array of entries, got {type(f).__name__}.")
        self.f = f
        self.shape: Sequence[int] = [len(core) for core in cores]
        self.cores, self.exponent = _cores.balance(cores)
        self.mirrored = _cores.mirror(self.cores)

    def _of(self, entries: Array, index: Callable[..., Any]) -> Array:
        """`f` of an array of entries; `index` turns a position in it into a multi-index."""

        def place(row: int) -> str:
            position = np.unravel_index(row, entries.shape)
            return f"the index {tuple(map(int, index(*position)))}, where x is {entries[position]}"

        values = _evaluate(self.f, entries.ravel(), "one value per entry", place)
        return values.reshape(entries.shape)

    def dense(self) -> Array:
        """All entries."""
        return self._of(ldexp(_cores.to_dense(self.cores), self.exponent), lambda *index: index)

    def entries(self, indices: Array) -> Array:
        rows, exponents = _indexing.leading_rows(self.cores, indices)
        return self._of(ldexp(rows[:, 0], exponents + self.exponent), lambda row: indices[row])

    def fibres(self, before: Array, after: Array) -> Array:
        mode = before.shape[1]
        left, exponents = _indexing.leading_rows(self.cores[:mode], before)
        right, shifts = _indexing.leading_rows(self.mirrored[: after.shape[1]], after[:, ::-1])
        exponents = exponents[:, None] + shifts + self.exponent
        entries = ldexp(left @ self.cores[mode] @ right.T, exponents)
        return self._of(entries, lambda i, a, b: [*before[a], i, *after[b]])
