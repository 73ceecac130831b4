"""Collocation at the Radau points of [0, 1]: the Radau IIA method, which is L-stable.

With p points, the value at 1 has order 2p − 1, and the polynomial in between has order p.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.special

from .._checks import Array


class RadauRule(NamedTuple):
    """The p `nodes`, of which the last is 1, and their quadrature `weights`.

    A polynomial with the value y₀ at 0 and y at the nodes has the slopes `derivative` @ (y − y₀).
    With W = diag(weights), the symmetric part of W `derivative` is positive semidefinite.
    """

    nodes: Array
    weights: Array
    derivative: Array


def _gaps(nodes: Array) -> Array:
    """The differences of the nodes, with ones on the diagonal."""
    return nodes[:, None] - nodes + np.eye(len(nodes))


@cache
def radau(count: int) -> RadauRule:
    """The rule with `count` ≥ 2 points."""
    roots, jacobi_weights = scipy.special.roots_jacobi(count - 1, 1, 0)
    nodes = np.append((1 + roots) / 2, 1.0)
    weights = np.append(jacobi_weights / (1 - roots) / 2, 1 / count**2)
    gaps = _gaps(np.append(0.0, nodes))
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps
    # The slope of a constant is zero, which fixes the diagonal.
    slopes -= np.diag(slopes.sum(axis=1))
    return RadauRule(nodes, weights, slopes[1:, 1:])


def interpolation(nodes: Array, points: Array) -> Array:
    """The matrix from a polynomial's values at the `nodes` to those at the `points`."""
    distances = points[:, None] - nodes
    # At a node the barycentric formula divides by zero. A tiny distance gives the same row.
    distances[distances == 0] = 1e-100
    terms = 1 / (distances * _gaps(nodes).prod(axis=1))
    return terms / terms.sum(axis=1, keepdims=True)
