"""The scalar functions of time in front of the terms of A and F."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON, is_complex
from ..runs._guard import user_code
from ._radau import RadauRule, interpolation

Function = Callable[[float], Any]

# The functions are sampled at this many times over the whole span, so that no step can pass over a
# pulse that is wider than their spacing.
_SURVEY = 1000
# A jump is located to this share of the time at which it happens.
_SHARPEST = 16 * EPSILON
# A step that misses the tolerance by no more than this factor has met no jump, only a fast change.
_MILD = 100


class Coefficients:
    """K functions of 0 ≤ t ≤ `span`, each times a scale. None stands for the constant one."""

    def __init__(
        self, functions: Sequence[Function | None], scales: Sequence[float], span: float, name: str
    ) -> None:
        self._functions = functions
        self._scales = np.array(scales, dtype=float)[:, None]
        self._name = name
        self.is_constant = all(function is None for function in functions)
        count = 1 if self.is_constant else _SURVEY
        self._times = span * (np.arange(count) + 0.5) / count
        # The values (K, m) on a grid over the span.
        self.survey = self._evaluate(self._times)
        self._peaks = np.abs(self.survey).max(axis=1, keepdims=True)

    def _value(self, function: Function, t: float) -> complex:
        return _checks.number(function(t), f"the coefficient of {self._name} at t = {t:g}")

    def _evaluate(self, times: Array) -> Array:
        with user_code():
            rows = [
                np.ones(len(times)) if f is None else [self._value(f, t) for t in times.tolist()]
                for f in self._functions
            ]
        return self._scales * np.array(rows).reshape(len(rows), len(times))

    def at(self, start: float, step: float, fractions: Array) -> Array:
        """The values (K, m) at `start` + `step` · `fractions`."""
        if self.is_constant:
            return np.repeat(self.survey, len(fractions), axis=1)
        # A jump at either end of the step belongs to the neighbouring step.
        end = start + step
        margin = min(2 * _SHARPEST * end, step / 2)
        values = self._evaluate(np.clip(start + step * fractions, start + margin, end - margin))
        if is_complex(values) and not is_complex(self.survey):
            raise TypeError(
                f"A coefficient of {self._name} is complex near t = {start:g}, but real at the "
                "times sampled first. Let it return a complex number at every time."
            )
        return values

    def _misfit(self, rule: RadauRule, start: float, step: float) -> float:
        """How far the functions are from their interpolants on a step, relative to their peaks."""
        surveyed = slice(*np.searchsorted(self._times, [start + 1e-9 * step, start + step]))
        between = np.append(0.0, (rule.nodes[1:] + rule.nodes[:-1]) / 2)
        points = np.append(between, (self._times[surveyed] - start) / step)
        values = np.hstack([self.at(start, step, between), self.survey[:, surveyed]])
        fitted = self.at(start, step, rule.nodes) @ interpolation(rule.nodes, points).T
        peaks = np.maximum(self._peaks, np.abs(values).max(axis=1, keepdims=True))
        return float((np.abs(values - fitted) / (peaks + 1e-300)).max())

    def resolved_step(self, rule: RadauRule, start: float, step: float, tol: float) -> float:
        """About the longest step up to `step` on which the rule resolves the functions to `tol`.

        The bisection ends a step right at a jump, so the next one need not be short.
        """
        if self.is_constant or (misfit := self._misfit(rule, start, step)) <= tol:
            return step
        good, bad = 0.0, step
        while bad - good > _SHARPEST * (start + bad) and bad > EPSILON * step:
            if misfit <= _MILD * tol and good > bad / 2:
                break
            middle = (good + bad) / 2
            if (found := self._misfit(rule, start, middle)) <= tol:
                good = middle
            else:
                bad, misfit = middle, found
        return good or bad


class Reversed(Coefficients):
    """The conjugates of some coefficients at −t: those of the adjoint equation."""

    def __init__(self, forward: Coefficients) -> None:
        self._forward = forward
        self.is_constant = forward.is_constant
        self.survey = forward.survey[:, ::-1].conj()

    def at(self, start: float, step: float, fractions: Array) -> Array:
        """The values (K, m) at `start` + `step` · `fractions`, which are at most zero."""
        return self._forward.at(max(-start - step, 0.0), step, 1 - fractions).conj()
