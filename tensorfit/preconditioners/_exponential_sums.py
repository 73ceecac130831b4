"""Sums Σ_k w_k exp(−t_k x) that approximate 1/x or 1/√x in relative error on an interval."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._checks import Array, frozen


class ExponentialSum(NamedTuple):
    """Weights w and times t."""

    weights: Array
    times: Array

    def __call__(self, x: Array) -> Array:
        return np.exp(-np.multiply.outer(x, self.times)) @ self.weights

    def moved(self, lower: float, power: float) -> ExponentialSum:
        """The sum for [lower, lower · ratio], from one for [1, ratio]."""
        return ExponentialSum(self.weights / lower**power, self.times / lower)


def _trapezoid(power: float, first: float, step: float, count: int) -> ExponentialSum:
    """The trapezoid rule for x^-p = ∫ exp(p s − x eˢ) ds / Γ(p), on nodes from s = `first` up.

    All nodes below `first` are merged into one more term that has their first two moments.
    """
    times = np.exp(first + step * np.arange(count - 1))
    mass, moment = (math.exp(q * first) / math.expm1(q * step) for q in (power, power + 1))
    weights = np.concatenate([[mass], times**power]) * step / math.gamma(power)
    return ExponentialSum(weights, np.concatenate([[moment / mass], times]))


def reciprocal_quadrature(
    lower: float, upper: float, accuracy: float, angle: float = 0.0, doubling: bool = False
) -> ExponentialSum:
    """A sum for 1/z to about this relative accuracy, in closed form; longer than a fitted one.

    It holds for `lower` ≤ |z| ≤ `upper` and |arg z| ≤ `angle` < π/2. With `doubling`, the times
    double in a whole number of steps.
    """
    digits = -math.log(accuracy * math.cos(angle))
    # The integrand is analytic in a strip of half-width π/2 − angle.
    step = math.pi * (math.pi - 2 * angle) / (digits + 3)
    if doubling:
        step = math.log(2) / math.ceil(math.log(2) / step)
    first = math.log(lower / upper) - digits / 3 + 1
    last = math.log((digits + 2) / math.cos(angle))
    count = math.ceil((last - first) / step) + 1
    return _trapezoid(1.0, first, step, count).moved(lower, 1.0)


def fitted_sum(power: float, lower: float, upper: float, n_terms: int) -> ExponentialSum:
    """The sum of `n_terms` terms nearest to x^-power on [lower, upper], by least squares."""
    # Rounding the ratio up to a grid lets nearby intervals share one fit.
    level = max(math.ceil(8 * math.log2(upper / lower)), 8)
    return _fit(power, 2 ** (level / 8), n_terms).moved(lower, power)


@lru_cache(maxsize=256)
def _fit(power: float, ratio: float, n_terms: int) -> ExponentialSum:
    # Chebyshev spacing in log x weighs the ends, which brings least squares close to minimax.
    x = ratio ** ((1 - np.cos(np.linspace(0, math.pi, 12 * n_terms + 20))) / 2)
    scale = x**power

    def unpack(logs: Array) -> ExponentialSum:
        return ExponentialSum(*np.split(np.exp(np.clip(logs, -200, 50)), 2))

    def errors(logs: Array) -> Array:
        return scale * unpack(logs)(x) - 1

    def jacobian(logs: Array) -> Array:
        weights, times = unpack(logs)
        exponents = np.outer(x, times)
        terms = scale[:, None] * weights * np.exp(-exponents)
        return np.hstack([terms, -exponents * terms])

    starts = [
        np.log(
            np.concatenate(_trapezoid(power, first, (last - first) / max(n_terms - 2, 1), n_terms))
        )
        for first in -math.log(ratio) + np.arange(-10.0, 2.0)
        for last in np.arange(0.0, 4.0, 0.5)
        if last > first
    ]
    start = min(starts, key=lambda logs: np.abs(errors(logs)).max())
    fit = scipy.optimize.least_squares(errors, start, jacobian, method="lm", max_nfev=400).x
    best = min(
        start, fit, key=lambda logs: np.abs(errors(logs)).max() + np.square(errors(logs)).sum()
    )
    return ExponentialSum(*map(frozen, unpack(best)))
