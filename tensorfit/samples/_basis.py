"""The basis functions of one feature: Legendre polynomials on its range, less their means."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legvander

from .._checks import Array

# The share of the range of a feature by which the polynomials reach beyond either end.
_MARGIN = 0.05


class Basis(NamedTuple):
    """φ₀ = 1 and φ_k = √(2k + 1) P_k − `means[k]` on [`low`, `high`]; constant outside."""

    low: float
    high: float
    means: Array

    @classmethod
    def for_feature(cls, feature: Array, weights: Array, degree: int) -> Basis:
        """The basis up to a degree, or up to what the distinct values of the feature can tell."""
        low, high = float(feature.min()), float(feature.max())
        margin = _MARGIN * high - _MARGIN * low
        size = min(degree + 1, len(np.unique(feature)))
        plain = cls(low - margin, high + margin, np.zeros(size))
        means = np.average(plain.at(feature), axis=0, weights=weights)
        return plain._replace(means=np.append(0.0, means[1:]))

    def reduced(self, feature: Array) -> Array:
        """The values of a feature, mapped to [−1, 1]."""
        centre, radius = self.low / 2 + self.high / 2, self.high / 2 - self.low / 2
        return (np.clip(feature, self.low, self.high) - centre) / (radius or 1.0)

    def at(self, feature: Array) -> Array:
        """The values of the basis functions, of shape (m, n)."""
        size = len(self.means)
        polynomials = legvander(self.reduced(feature), size - 1)
        return polynomials * np.sqrt(2 * np.arange(size) + 1) - self.means

    def gauss_rule(self, feature: Array, weights: Array) -> tuple[Array, Array]:
        """n nodes and weights with the sample means of all products of two basis functions.

        This is the method of Golub and Welsch, on the Lanczos vectors of the sample.
        """
        points = self.reduced(feature)
        vectors = np.sqrt(weights / weights.sum())[None]
        for _ in self.means[1:]:
            new = points * vectors[-1]
            for _ in range(2):
                new -= (vectors @ new) @ vectors
            # Values that differ only by rounding leave no further polynomial to tell them apart.
            if (size := np.linalg.norm(new)) < 1e-13:
                break
            vectors = np.vstack([vectors, new / size])
        nodes, turn = scipy.linalg.eigh((vectors * points) @ vectors.T)
        return self.low / 2 * (1 - nodes) + self.high / 2 * (1 + nodes), turn[0] ** 2
