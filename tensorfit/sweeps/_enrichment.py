"""How many directions a bond looks for, and how those of the residual become good ones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, gaussian

# In one visit a bond gains at most this share of its rank, or else this many directions. Faster
# growth saves sweeps, and overshoots the final rank further.
_GROWTH = 0.5
_LEAST_GROWTH = 4
# Directions are added down to this share of a bond's accuracy. The samples see only part of the
# residual, and a direction too many is dropped again, while one too few costs a sweep.
ENRICHMENT_SHARE = 0.15
# Samples beyond the directions last found, to notice that there are more.
_SPARE_SAMPLES = 2
# The digits of the residual that one sweep aims to win. More saves sweeps, but brings in directions
# that are found inexactly, and make the local systems larger and harder.
_DIGITS_PER_SWEEP = 1.0
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Noise:
    """Gaussian numbers, cut at changing places from one pool, which saves drawing them."""

    def __init__(self, rng: np.random.Generator, dtype: Any) -> None:
        self._rng = rng
        self._pool = np.zeros(0, dtype)
        self._place = 0.0

    def take(self, count: int) -> Array:
        """`count` numbers of variance one."""
        if len(self._pool) < count + 1000:
            pool = gaussian(self._rng, 3 * count // 2 + 2000, self._pool.dtype)
            self._pool = pool / pool.std()
        # Steps of the golden ratio never come back to a place.
        self._place = (self._place + _GOLDEN_RATIO) % 1
        start = int(self._place * (len(self._pool) - count))
        return self._pool[start : start + count]


def most_directions(rank: int) -> int:
    """How many directions a bond of this rank may gain in one visit."""
    return max(_LEAST_GROWTH, int(_GROWTH * rank))


def sample_count(rank: int, found: int, sampled: int) -> int:
    """The samples for the way back, after `found` of `sampled` have been added to this rank."""
    return most_directions(rank + found) if found >= sampled > 0 else found + _SPARE_SAMPLES


def direction_counts(rank: int, shown: int, normal: float, threshold: float) -> tuple[int, int]:
    """How many of the directions that a sample has `shown` to take, and how many to make of them.

    The `rank` directions so far have lowered the residual from one to `normal`. At the same rate,
    the new ones are to win the digits down to `threshold`, but no more than one sweep can use.
    """
    won = max(-math.log10(normal), _DIGITS_PER_SWEEP)
    missing = math.log10(normal / threshold) if threshold else math.inf
    needed = math.ceil(rank * min(missing, _DIGITS_PER_SWEEP) / won)
    wanted = min(max(needed, _LEAST_GROWTH), most_directions(rank))
    found = min(shown, wanted)
    # The residual of a Sylvester equation has rank one or two however large it is. Adding only its
    # own directions would take one sweep for each rank of the solution.
    return found, wanted if missing > _DIGITS_PER_SWEEP else found


def smoothed(
    inverse: LinearMap | None, shape: tuple[int, ...], directions: Array, count: int
) -> Array:
    """Up to `count` directions of the error, from `directions` (n r, k) of the residual.

    `inverse` acts on cores of this `shape`. The directions are paired with the last vectors of the
    right frame, which are the most like those still to come. The inverse acts on each vector of
    that frame with another shift, so further columns of the result add a rational Krylov space.
    """
    if inverse is None:
        return directions
    columns = shape[2]
    paired = min(directions.shape[1], columns)
    core = np.zeros((len(directions), columns), directions.dtype)
    core[:, columns - paired :] = directions[:, :paired]
    with np.errstate(all="ignore"):
        image = inverse(core.reshape(shape)).reshape(core.shape)[:, max(columns - count, 0) :]
        if not 0 < np.vdot(image, image).real < math.inf:
            # The preconditioner has broken down.
            return directions
    return np.concatenate([image, directions[:, paired:]], axis=1)
