"""Whether a pencil is a Kronecker sum with its masses, whose start needs no search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg import INHERITED_NOISE, least_squares, norm, row_norms
from ..formats._cores import unfold
from ..local._operator_core import OperatorCore
from ..operators._blocks import TINY
from ._problem import EigenProblem


def _carried_masses(operator: Sequence[OperatorCore], mass: Sequence[OperatorCore]) -> list[Any]:
    """For each inner bond, the combination of the channels on its left that is M; or None."""
    combinations: list[Any] = [np.ones(1)]
    for own, weight in zip(operator[:-1], mass):
        (positions, values), (places, entries) = own.pattern, weight.pattern
        combination = None
        if combinations[-1] is not None and np.isin(places, positions).all():
            wanted = np.zeros(values.shape[:2], values.dtype)
            wanted[np.searchsorted(positions, places)] = entries[:, 0] * combinations[-1]
            # The channels may differ in size by any factor.
            sizes = row_norms(unfold(values).T) + TINY
            solution = least_squares(unfold(values) / sizes, wanted.ravel()) / sizes
            if norm(values @ solution - wanted) <= INHERITED_NOISE * norm(wanted):
                combination = solution / norm(solution)
        combinations.append(combination)
    return combinations[1:]


def is_kronecker_sum(problem: EigenProblem) -> bool:
    """Whether M is a Kronecker product, and A = K ⊗ M + M ⊗ K' at every bond, in any gauge."""
    operator, mass = problem.cores
    if any(a.shape[1] > 2 or m.shape[1] > 1 for a, m in zip(operator, mass)):
        return False
    lefts = _carried_masses(operator, mass)
    rights = _carried_masses(*([core.mirrored for core in own[::-1]] for own in problem.cores))
    for core, left, right in zip(operator, lefts, rights[::-1]):
        known = (left is not None) + (right is not None)
        # Two combinations that overlap leave a term with K on both sides.
        if known < core.shape[1] or (core.shape[1] == 2 and abs(left @ right) > INHERITED_NOISE):
            return False
    return True
