"""The refusal of a mass that is not positive definite."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from .._linalg import EPSILON
from ..operators._frobenius import ScaledOperator
from ..operators._table import Table
from ..preconditioners._pencil import hermitian_pencil
from ..runs._budget import Budget
from ._davidson import IndefiniteMassError
from ._problem import EigenProblem
from ._run import EigenRun

# An eigenvalue up to this share of the size of its matrix may be a rounded zero.
_ZERO = 16 * EPSILON
# The search for the lowest eigenvalue of a mass: its tolerance, sweeps and rank. Only the sign
# matters, and the local problems of the solve itself refuse what is missed here.
_TOL, _SWEEPS, _RANK = 1e-2, 4, 16


def _phase(table: Table) -> complex:
    """For a table of one matrix, the number of size one that is left if it is made definite.

    Zero if no multiple of the matrix is positive definite.
    """
    matrix = sum(weight * block.matrix for *_, weight, block in table)
    trace = table.diagonal().sum()
    if not trace:
        return 0.0
    pencil = hermitian_pencil(matrix / trace, None)
    return trace / abs(trace) if pencil.offset > _ZERO * pencil.highest else 0.0


def require_definite_mass(mass: ScaledOperator, budget: Budget) -> None:
    """Refuse a Hermitian `mass` that is not positive definite.

    The answer is exact for a Kronecker product. For others, a few sweeps look for a witness.
    """
    if not mass.size:
        raise IndefiniteMassError("it is zero")
    if all(table.shape == (1, 1) for table in mass.tables):
        phases = list(map(cache(_phase), mass.tables))
        if 0 in phases:
            raise IndefiniteMassError(f"its factor in mode {phases.index(0)} is not")
        if math.prod(phases).real < 0:
            raise IndefiniteMassError("it is negative definite")
        return
    limits = [_RANK] * (len(mass.tables) - 1)
    rng = np.random.default_rng(0)
    own_budget = Budget(_SWEEPS, budget.max_time / 2, budget.started)
    problem = EigenProblem(mass._replace(exponent=0), None, 1, 1, _TOL, limits, [], rng, own_budget)
    outcome = EigenRun(problem, None).finish()
    if outcome.error is not None:
        raise outcome.error
    if outcome.values[0] <= _ZERO:
        lowest = f"{outcome.values[0] / mass.size:.1e}"
        raise IndefiniteMassError(f"it has an eigenvalue of at most {lowest} times its typical one")
