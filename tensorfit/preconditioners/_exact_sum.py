"""Whether a pencil is a Kronecker sum with its masses, so that its lowest level is known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg import INHERITED_NOISE, least_squares, norm, row_norms
from ..formats._cores import unfold
from ..local._operator_core import OperatorCore, surroundings
from ..operators._blocks import TINY
from ._pencil import hermitian_pencil


def _carried_masses(operator: Sequence[OperatorCore], mass: Sequence[OperatorCore]) -> list[Any]:
    """For each inner bond, the combination of the channels on its left that is M; or None."""
    combinations: list[Any] = [np.ones(1)]
    for own, weight in zip(operator[:-1], mass):
        (positions, values), (places, entries) = own.pattern, weight.pattern
        combination = None
        where = np.searchsorted(positions, places)
        if combinations[-1] is not None and (positions.take(where, mode="clip") == places).all():
            wanted = np.zeros(values.shape[:2], values.dtype)
            wanted[where] = entries[:, 0] * combinations[-1]
            # The channels may differ in size by any factor.
            sizes = row_norms(unfold(values).T) + TINY
            solution = least_squares(unfold(values) / sizes, wanted.ravel()) / sizes
            if norm(values @ solution - wanted) <= INHERITED_NOISE * norm(wanted):
                combination = solution / norm(solution)
        combinations.append(combination)
    return combinations[1:]


def is_kronecker_sum(operator: Sequence[OperatorCore], mass: Sequence[OperatorCore]) -> bool:
    """Whether M is a Kronecker product, and A = K ⊗ M + M ⊗ K' at every bond, in any gauge."""
    if any(a.shape[1] > 2 or m.shape[1] > 1 for a, m in zip(operator, mass)):
        return False
    lefts = _carried_masses(operator, mass)
    rights = _carried_masses(*([core.mirrored for core in own[::-1]] for own in (operator, mass)))
    for core, left, right in zip(operator, lefts, rights[::-1]):
        known = (left is not None) + (right is not None)
        # Two combinations that overlap leave a term with K on both sides.
        if known < core.shape[1] or (core.shape[1] == 2 and abs(left @ right) > INHERITED_NOISE):
            return False
    return True


def least_numerical_value(operator: Sequence[OperatorCore], mass: Sequence[OperatorCore]) -> float:
    """The least Re ⟨X, A X⟩ / ⟨X, M X⟩ of a Kronecker sum with a positive definite M."""
    traces = [core.diagonal.sum() for core in mass]
    links = [core.diagonal.sum(axis=0) / trace for core, trace in zip(operator, traces)]
    weights = surroundings(links)
    # The partial trace of each mode holds its own term, and the means of all the others.
    mean, least = (weights[0] * links[0]).sum().real, []
    for own, factor, trace, around in zip(operator, mass, traces, weights):
        pencil = own.hermitian_part(around / trace), factor.hermitian_part(np.array(1 / trace))
        least.append(hermitian_pencil(*pencil).offset - mean)
    return float(mean + sum(least))


def mass_contrast(mass: Sequence[OperatorCore]) -> float:
    """The largest ratio of two diagonal entries in one factor of a Kronecker product."""
    diagonals = [(core.size, np.abs(core.diagonal)) for core in mass]
    return max(d.max() / d.min() if len(d) == n and d.all() else math.inf for n, d in diagonals)
