"""Functions on a product grid that may be too large to list: their values and their maxima."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Array
from ..formats._train import TensorTrain

# Grids of up to this many points are listed, which is faster than sampling and misses nothing.
_ALL_POINTS = 2**16
# On larger grids: the random points to start from, and the passes over the modes from the best.
_STARTS = 1000
_PASSES = 2


def tabulated(
    function: Callable[[Array], Array], grids: Sequence[Array], tol: float
) -> TensorTrain:
    """The values on the product of `grids`, to the relative accuracy `tol`."""
    if _is_small(grids):
        values = function(_all_points(grids))
        return TensorTrain.from_dense(values.reshape([len(grid) for grid in grids]), tol)
    return TensorTrain.from_function(function, grids, tol)


def largest(function: Callable[[Array], Array], grids: Sequence[Array]) -> tuple[float, Array]:
    """The largest value found on the product of `grids`, and its point.

    `function` maps points of shape (m, d) to m values. On a large grid the search goes along one
    coordinate at a time, so it may end at a local maximum.
    """
    if _is_small(grids):
        return _best(function, _all_points(grids))
    rng = np.random.default_rng(0)
    value, point = _best(function, np.stack([rng.choice(grid, _STARTS) for grid in grids], axis=1))
    for _ in range(_PASSES):
        for mode, grid in enumerate(grids):
            line = np.tile(point, (len(grid), 1))
            line[:, mode] = grid
            value, point = _best(function, line)
    return value, point


def _is_small(grids: Sequence[Array]) -> bool:
    # A grid of one point counts as two, since NumPy limits the number of axes.
    return math.prod(max(len(grid), 2) for grid in grids) <= _ALL_POINTS


def _all_points(grids: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))


def _best(function: Callable[[Array], Array], points: Array) -> tuple[float, Array]:
    values = function(points)
    return float(values.max()), points[values.argmax()]
