"""How many directions a bond looks for, and how those of the residual become good ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import LinearMap
from ..local._inverses import Inverse

# In one visit a bond gains at most this share of its rank, or else this many directions. Faster
# growth saves sweeps, and overshoots the final rank further.
_GROWTH = 0.5
_LEAST_GROWTH = 4
# Samples beyond the directions last found, to notice that there are more.
SPARE_SAMPLES = 2
# A residual up to this rank is smoothed with many shifts, and any other with a typical one.
_LOW_RANK = 2


class Enrichment(NamedTuple):
    """How a bond is enriched: down to this `share` of its accuracy, for `digits` in one sweep."""

    share: float
    digits: int


# The samples see only part of the residual, hence a share below one. A direction too many is
# dropped again, while one too few costs a sweep.
USUAL = Enrichment(0.15, 1)
# An operator that is definite, or near a Kronecker sum, can gain two digits a sweep. It takes many
# directions where the residual is large, and so needs none where that is nearly small enough.
BOLD = Enrichment(0.6, 2)
# For other operators they can make the local systems harder, so they come slowly. But they come
# always: a wave, as in a cascade, moves one bond a sweep unless the frames ahead of it are ready.
GRADUAL = Enrichment(0.0, 1)


def most_directions(rank: int) -> int:
    """How many directions a bond of this rank may gain in one visit."""
    return max(_LEAST_GROWTH, int(_GROWTH * rank))


def sample_count(rank: int, sampled: int, shown: int, wanted: int) -> int:
    """The samples for the way back, at this new rank, where `sampled` have `shown` directions.

    If nearly all have shown one, there are more to find, and the demand grows with the rank. It
    must not take all: a symmetry can hide the aimed samples from the frame.
    """
    found = min(shown, wanted)
    is_saturated = shown > 0 and shown + SPARE_SAMPLES >= sampled
    expected = math.ceil((1 + _GROWTH) * wanted) if is_saturated else found
    most = max(most_directions(rank), found + SPARE_SAMPLES)
    return min(expected + SPARE_SAMPLES, most)


def direction_counts(
    rank: int, shown: int, normal: float, accuracy: float, enrichment: Enrichment
) -> tuple[int, int]:
    """How many of the directions that a sample has `shown` to take, and how many to make of them.

    The `rank` directions so far have lowered the residual from one to `normal`. At the same rate,
    the new ones are to win the digits that are missing to `accuracy`, or those of one sweep.
    """
    won = max(-math.log10(normal), 1.0)
    missing = math.log10(normal / accuracy) if accuracy else math.inf
    needed = math.ceil(rank * min(missing, enrichment.digits) / won)
    most = max(most_directions(rank), enrichment.digits * _LEAST_GROWTH)
    wanted = min(max(needed, _LEAST_GROWTH), most)
    found = min(shown, wanted)
    # The residual of a Sylvester equation has rank one or two however large it is. Adding only its
    # own directions would take one sweep for each rank of the solution.
    return found, wanted if missing > 0 else found


def _on_many_shifts(
    inverse: LinearMap, shape: tuple[int, ...], directions: Array, count: int
) -> Array:
    """The directions, paired with the last vectors of the right frame, under the inverse.

    It acts on each vector of that frame with another shift, so that further columns of the result
    add a rational Krylov space.
    """
    columns = shape[2]
    paired = min(directions.shape[1], columns)
    core = np.zeros((len(directions), columns), directions.dtype)
    core[:, columns - paired :] = directions[:, :paired]
    image = inverse(core.reshape(shape)).reshape(core.shape)[:, max(columns - count, 0) :]
    return np.concatenate([image, directions[:, paired:]], axis=1)


def smoothed(
    inverse: Inverse | None, shape: tuple[int, ...], directions: Array, count: int
) -> Array:
    """Up to `count` directions of the error, from `directions` (n r, k) of the residual.

    `inverse` acts on cores of this `shape`.
    """
    if inverse is None:
        return directions
    found = directions.shape[1]
    with np.errstate(all="ignore"):
        if inverse.smooth is not None and (found > _LOW_RANK or found >= count):
            image = inverse.smooth(directions.reshape(*shape[:2], -1)).reshape(directions.shape)
        else:
            image = _on_many_shifts(inverse.apply, shape, directions, count)
        has_broken_down = not 0 < np.vdot(image, image).real < math.inf
    return directions if has_broken_down else image
