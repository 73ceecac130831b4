"""What the Ritz values say: the scale of the residuals, and how long spares are needed.

A residual is ‖A X − λ M X‖ / ‖M X‖, in the units of λ. Its scale is the largest wanted |λ|. The
norm of A would grow like 1/h², and `tol` would say nothing on a fine mesh. So that the scale does
not vanish with λ, it is at least a share of the `width`, the distance up to the highest spare.
"""

from __future__ import annotations

import math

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
# are this share of its distance from them. More would release a wave packet that is still coming
# down; less raises the ranks of the first sweeps.
_SPARE_SHARE = 0.1
# It has settled if the change is this share of what `tol` allows.
_SETTLED = 0.2
# A preconditioner's shift lies this share of the width below the lowest Ritz value.
_MARGIN_SHARE = 0.3


class Levels:
    """Follows the Ritz values. `spacing` is the start's estimate of the width, and is positive."""

    # In a search: how far each of the found levels is lifted.
    lifts: Array = np.zeros(0)

    def __init__(self, problem: EigenProblem, values: Array, spacing: float) -> None:
        self.wanted = problem.wanted
        self.tol = problem.tol
        self.count = problem.carried
        self.values = values
        self.spacing = self.width = spacing
        self._least_scale = _WIDTH_SHARE * spacing
        # The relative residual that one bond may leave. The driver sets it for each pass.
        self.accuracy = 0.0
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

    def accuracies(self, values: Array) -> Array:
        """For each vector, the residual that one bond may leave."""
        scale = self.scale(values)
        goal = self.tol * scale
        root = math.sqrt(self._bonds)
        # Below the rounding level of the scaled pencil, the frames would grow by noise.
        residuals = np.full(len(values), max(self.accuracy * scale, EPSILON * max(scale, 1) / root))
        if len(values) > self.wanted:
            distances = values[self.wanted :] - values[self.wanted - 1]
            # Within a level, it is enough that the value, whose error is about r² / width, settles.
            loose = _SPARE_SHARE * np.maximum(distances, math.sqrt(goal * self.width))
            residuals[self.wanted :] = np.maximum(loose / root, residuals[0])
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
        if self.count == wanted:
            return
        self._measure_width(first, last)
        count = min(len(first), len(last))
        before, after = (values[wanted:count] - values[wanted - 1] for values in (first, last))
        change = np.abs(after - before)
        # A spare in the same level as the last wanted vector is never clear of it, but settles.
        resolution = max(_SETTLED * self.tol * self.scale(last), LEVEL_NOISE)
        needed = np.flatnonzero((change > _SPARE_SHARE * after) & (change > resolution))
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
        self._goal = levels.tol * levels.scale(found)
        # The sweeps so far, and what the last has gained.
        self._sweeps, self._change = 0, math.inf
        # What lies lower by less than the error of the found levels may be one of them. That error
        # is of second order, but a lift also sees the error of the vectors.
        error = self._goal * min(self._goal / max(self.width, self.spacing), 1)
        noise = LEVEL_NOISE * max(levels.scale(found), 1)
        self._resolution = (self._goal if self.lifts.any() else error) + noise

    def is_lower(self, value: float) -> bool:
        """Whether a value lies below the last found one by more than the error of that."""
        return bool(value < self._last - self._resolution)

    def _residual(self, value: float) -> float:
        """The residual r at which the error of a value, r or r² / spacing, hides no lower level."""
        error = _SPARE_SHARE * max(value - self._last, 0)
        return max(error, math.sqrt(error * self.spacing), self._goal, LEVEL_NOISE)

    def accuracies(self, values: Array) -> Array:
        """The residual that one bond may leave."""
        return np.array([self._residual(values[0]) / math.sqrt(self._bonds)])

    def end_sweep(self) -> None:
        """Measure what the sweep has gained."""
        assert self._first is not None
        self._change, self._first = abs(self._first[0] - self.values[0]), None
        self._sweeps += 1

    def has_settled(self, residual: float) -> bool:
        """Whether a vector with this residual is not to be expected below the found levels."""
        value = self.values[0]
        # A wave packet spreads by a few modes a sweep. After t sweeps its value falls like 1 / t,
        # so t times the last gain is still to come.
        to_come = self._sweeps * self._change
        is_still = to_come <= _FALLING * (value - self._last) or self._change <= self._resolution
        # The visits meet what the truncations of two sweeps have left, and sample it roughly.
        return is_still and residual <= 3 * self._residual(value)
