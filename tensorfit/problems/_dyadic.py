"""Functions sampled on 2^L cells per axis, as trains with binary modes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import ABOVE_NOISE, norm
from ..formats._train import TensorTrain
from ._coefficients import Field
from ._slopes import Cores

# The bits that cross approximation takes as one mode. With more, a sweep has fewer steps and sees
# more of the function at each, and takes 2^bits samples per fibre.
_GROUP = 4
# The centre of a cell of a finer level is no float. A function is constant below this one.
_FLOAT_LEVELS = 52
# The points that measure the noise of a function.
_NOISE_POINTS = 200

ONES = np.ones((1, 2, 1))


def sample(
    field: Field, points: Callable[[Array], Array], dim: int, levels: int, tol: float
) -> Cores:
    """The dim · levels cores of the values at the cells' centres.

    `points` maps the unit cube of this dimension to the box, or to a face.
    """
    resolved = min(levels, _FLOAT_LEVELS)
    half_cell = 0.5 ** (resolved + 1)
    tol = _above_noise(field, points(np.random.default_rng(0).random((_NOISE_POINTS, dim))), tol)
    cores = sample_bits(lambda corners: field(points(corners + half_cell)), dim, resolved, tol)
    return refined(cores, resolved, levels)


def _above_noise(field: Field, points: Array, tol: float) -> float:
    """`tol`, or the accuracy that the rounding of the coordinates leaves, if that is less.

    cos(k x) has an error of k ε. That noise has full rank, and cross approximation would chase it.
    """
    values = field(points)
    # Towards the first point, so that points on a face stay there.
    neighbours = field(np.nextafter(points, points[0]))
    noise = 2 * norm(neighbours - values) / (norm(values) or 1.0)
    if noise > max(tol, ABOVE_NOISE):
        _checks.warn(
            f"{field.name} changes by a relative {noise:.1e} between neighbouring floats, so it is "
            f"sampled to that accuracy and not to tol={tol:.1e}. Raise tol, or pass a tensor.",
            RuntimeWarning,
        )
    return max(tol, noise)


def sample_bits(function: Callable[[Array], Array], dim: int, levels: int, tol: float) -> Cores:
    """The dim · levels cores of a function at the multiples of 2^-levels in [0, 1)^dim."""
    # Each mode holds some bits of a coordinate, which is their sum. No sum is rounded.
    grids = [
        np.arange(2 ** min(_GROUP, levels - level)) * 0.5 ** min(level + _GROUP, levels)
        for level in range(0, levels, _GROUP)
    ]

    def of_parts(parts: Array) -> Array:
        return function(parts.reshape(len(parts), dim, -1).sum(axis=2))

    grouped = TensorTrain.from_function(of_parts, grids * dim, tol / 2)
    return balanced(grouped.reshape((2,) * (dim * levels), tol=tol / 2))


def balanced(train: TensorTrain) -> Cores:
    """The cores, scaled so that every channel is a function with mean square 1.

    The first core then has the size of the values, and not of the norm.
    """
    first, *others = train.orthogonalize(0).cores
    return [first * 0.5 ** (len(others) / 2), *(core * math.sqrt(2) for core in others)]


def refined(cores: Cores, coarse: int, fine: int) -> Cores:
    """The same piecewise constant function with `fine` modes per axis instead of `coarse`."""
    result = []
    for start in range(0, len(cores), coarse):
        result += cores[start : start + coarse]
        result += passing(result[-1].shape[2], ONES, fine - coarse)
    return result


def passing(rank: int, core: Array, count: int) -> Cores:
    """`count` cores that are `core`, of rank one, and pass a bond of this rank through."""
    return [core * np.eye(rank)[:, None, :]] * count


def inserted(cores: Cores, position: int, factors: Cores) -> Cores:
    """The train with more modes at `position`, along which it is the product of `factors`."""
    rank = cores[position - 1].shape[2] if position else 1
    middle = [passing(rank, factor, 1)[0] for factor in factors]
    return [*cores[:position], *middle, *cores[position:]]
