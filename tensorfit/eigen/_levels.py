"""What the Ritz values say: the scale of the residuals, and how long spares are needed.

A residual is ‖A X − λ M X‖ / ‖M X‖, in the units of λ. Its scale is the largest wanted |λ|. The
norm of A would grow like 1/h², and `tol` would say nothing on a fine mesh. So that the scale does
not vanish with λ, it is at least a share of the `width`, the distance up to the highest spare.

How `value_tol` becomes a residual
----------------------------------
An error E of X raises the value by ⟨E, (A − λ) E⟩, which is at most r² / g for its residual r and
its gain g = r / ‖E‖. What truncations drop has a high gain, which the bonds measure. So they aim at
r = √(`value_tol` g). A smooth error has a gain as low as the distance of the levels, and hides in
that residual. But the sweeps go on lowering it, so it shows in the changes of the values.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import EPSILON
from ._problem import EigenProblem

# Levels of the scaled pencil that are closer than this are one level.
LEVEL_NOISE = 100 * EPSILON
# The least scale, as a share of the width. It is small so that |λ| is the scale wherever it can be.
_WIDTH_SHARE = 0.1
# Values that a sweep lowers to this share are still far from their limit.
_FALLING = 0.5
# A spare is clear of the wanted levels once its residual, and the change of its value in a sweep,
# are this share of its distance from them. Less raises the ranks of the first sweeps. What comes
# down more slowly is left to the searches.
_SPARE_SHARE = 0.1
# It has settled if the change is this share of what `tol` allows.
_SETTLED = 0.2
# The ratio of the gains of two sweeps is expected to rise by this factor, and to be at least this.
_SLOWING, _BEST_RATIO = 2, 0.01
# From this many sweeps on, a search has left the steep fall from its random start behind.
_SLOW_SWEEPS = 5
# Spares and searches may leave this many times the residual of the wanted pairs.
_ROUGHER = 4
# A preconditioner's shift lies this share of the width below the lowest Ritz value.
_MARGIN_SHARE = 0.3


class Levels:
    """Follows the Ritz values. `spacing` is the start's estimate of the width, and is positive."""

    # In a search: how far each of the found levels is lifted.
    lifts: Array = np.zeros(0)

    def __init__(self, problem: EigenProblem, values: Array, spacing: float) -> None:
        self.wanted = problem.wanted
        self.tol = problem.tol
        self.value_tol = problem.value_tol
        self.count = problem.carried
        self.values = values
        self.spacing = self.width = self.gain = spacing
        # The wanted values after each sweep.
        self.history: list[Array] = []
        self._least_scale = _WIDTH_SHARE * spacing
        # The relative residual that one bond may leave. The driver sets it for each pass.
        self.accuracy = 0.0
        # The residual below which a bond keeps nothing in this pass, whatever the goal is.
        self.provisional = 0.0
        self._bonds = len(problem.shape)
        self._first: Array | None = None
        self._floor = values[0]

    @property
    def is_searching(self) -> bool:
        """While a spare may still come down, small residuals may belong to the wrong levels."""
        return self.count > self.wanted

    def scale(self, values: Array) -> float:
        """What the residuals of the pairs with these ascending values are divided by."""
        return float(max(-values[0], values[self.wanted - 1], self._least_scale))

    def goal(self, values: Array) -> float:
        """The residual to reach. No value is further from an exact one than its residual."""
        if self.value_tol is None:
            return self.tol * self.scale(values)
        return max(math.sqrt(self.value_tol * self.gain), self.value_tol)

    def resolution(self, values: Array) -> float:
        """The distance below which two levels need not be told apart."""
        return self.goal(values) if self.value_tol is None else self.value_tol

    def measure_gain(self, gains: Sequence[float], mass: float) -> None:
        """Take the `gains` of the bonds, for vectors with ‖M X‖² = `mass`."""
        least = max(self.width, self.spacing)
        self.gain = max(statistics.median_low(gains or [0.0]) / mass, least)

    @property
    def hidden(self) -> float:
        """With `value_tol`: the residual that stands for what further sweeps would gain."""
        if self.value_tol is None or len(self.history) < 2:
            return 0.0
        *earlier, change = np.abs(np.diff(self.history[-3:], axis=0)).max(axis=1)
        # At the slowest, the values fall like 1 / t after t sweeps.
        ratio = 1 - 1 / len(self.history)
        if earlier and earlier[0]:
            ratio = min(max(_SLOWING * change / earlier[0], _BEST_RATIO), ratio)
        return math.sqrt(max(change - LEVEL_NOISE, 0) * ratio / (1 - ratio) * self.gain)

    def local_accuracies(self, values: Array) -> Array:
        """For each vector, the residual that a local solve may leave. Its error can be smooth."""
        share = 1 if self.value_tol is None else max(self.width, self.spacing) / self.gain
        return math.sqrt(min(share, 1)) * self.accuracies(values)

    def accuracies(self, values: Array) -> Array:
        """For each vector, the residual that one bond may leave."""
        scale = self.scale(values)
        root = math.sqrt(self._bonds)
        # Below the rounding level of the scaled pencil, the frames would grow by noise.
        residuals = np.full(len(values), max(self.accuracy * scale, EPSILON * max(scale, 1) / root))
        if len(values) > self.wanted:
            distances = values[self.wanted :] - values[self.wanted - 1]
            # Within a level, it is enough that the value, whose error is about r² / width, settles.
            loose = _SPARE_SHARE * np.maximum(
                distances, math.sqrt(self.resolution(values) * self.width)
            )
            residuals[self.wanted :] = np.maximum(loose / root, _ROUGHER * residuals[0])
        return residuals

    def margin(self, value: float, error: float) -> float:
        """How far below a Ritz value with this residual to shift a preconditioner."""
        # The width of a block that lies within one level is next to nothing. And a random start
        # lies far above the floor, so that a small margin would leave the shift among the levels.
        most = max(_MARGIN_SHARE * self.spacing, value - self._floor)
        return max(_MARGIN_SHARE * self.width, min(error, most))

    def note(self, values: Array) -> None:
        """Take the values that a visit has left."""
        self.values = values
        if self._first is None:
            self._first = values

    def _measure_width(self, first: Array, last: Array) -> None:
        self.width = max(float(last[-1] - last[0]), LEVEL_NOISE)
        size = np.abs(last).max()
        # If the null space is larger than the block, all values fall towards zero. A scale that
        # followed them would ask for ever more accuracy.
        is_vanishing = size <= LEVEL_NOISE or (
            size < _FALLING * np.abs(first).max() and self.width < _FALLING * (first[-1] - first[0])
        )
        if not is_vanishing:
            self._least_scale = _WIDTH_SHARE * self.width

    def end_sweep(self) -> None:
        """Measure the width, and release the spares that can no longer become wanted."""
        first, last, wanted = self._first, self.values, self.wanted
        assert first is not None
        self._first = None
        self.history.append(last[:wanted])
        if self.count == wanted:
            return
        self._measure_width(first, last)
        count = min(len(first), len(last))
        before, after = (values[wanted:count] - values[wanted - 1] for values in (first, last))
        change = np.abs(after - before)
        # A spare in the same level as the last wanted vector is never clear of it, but settles, or
        # joins it.
        resolution = self.goal(last) if self.value_tol is None else _ROUGHER**2 * self.value_tol
        resolution = max(_SETTLED * resolution, LEVEL_NOISE)
        is_moving = (change > _SPARE_SHARE * after) & (change > resolution)
        needed = np.flatnonzero(is_moving & (after > resolution))
        self.count = wanted + (int(needed[-1]) + 1 if len(needed) else 0)


class SearchLevels(Levels):
    """Follows the vector of a search, beside the `found` values of a run with these `levels`."""

    is_searching = True

    def __init__(self, problem: EigenProblem, levels: Levels, found: Array) -> None:
        super().__init__(problem, found, levels.spacing)
        self.width = levels.width
        # Several levels would each draw the vector in, so they are lifted well above the last. One
        # alone stays: to fall into it is the quickest end of a search.
        height = max(found[-1] - found[0], levels.spacing) if len(found) > 1 else 0.0
        self.lifts = found[-1] - found + height
        self._last = found[-1]
        self.value_tol = None
        self._goal = levels.goal(found)
        # What the last sweep has gained.
        self._change = math.inf
        # What lies lower by less than the error of the found levels may be one of them. That error
        # is of second order, but a lift also sees the error of the vectors.
        error = self._goal * min(self._goal / max(self.width, self.spacing), 1)
        self._error = error = levels.value_tol or error
        noise = LEVEL_NOISE * max(levels.scale(found), 1)
        self._resolution = (levels.resolution(found) if self.lifts.any() else error) + noise

    def is_lower(self, value: float) -> bool:
        """Whether a value lies below the last found one by more than the error of that."""
        return bool(value < self._last - self._resolution)

    def _residual(self, value: float) -> float:
        """The residual r at which the error of a value, r or r² / spacing, hides no lower level."""
        error = _SPARE_SHARE * max(value - self._last, 0)
        return max(error, math.sqrt(error * self.spacing), _ROUGHER * self._goal, LEVEL_NOISE)

    def accuracies(self, values: Array) -> Array:
        """The residual that one bond may leave."""
        return np.array([self._residual(values[0]) / math.sqrt(self._bonds)])

    def end_sweep(self) -> None:
        """Measure what the sweep has gained."""
        assert self._first is not None
        self.history.append(self.values)
        self._change = abs(self._first[0] - self.values[0])
        if len(self.history) >= _SLOW_SWEEPS:
            # A packet that has to travel gains in one direction only, so two sweeps are averaged.
            self._change = abs(self.history[-3][0] - self.values[0]) / 2
        self._first = None

    def has_settled(self, residual: float) -> bool:
        """Whether a vector with this residual is not to be expected below the found levels."""
        value = self.values[0]
        # A wave packet spreads by a few modes a sweep. After t sweeps its value falls like 1 / t,
        # so t times the last gain is still to come.
        to_come = len(self.history) * self._change
        is_still = (
            to_come <= _FALLING * (value - self._last) + _ROUGHER**2 * self._error
            or self._change <= self._resolution
        )
        # The visits meet what the truncations of two sweeps have left, and sample it roughly.
        return is_still and residual <= 3 * self._residual(value)
