"""The checks of a mass, for eigenpairs and for time steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from .. import _checks
from .._clock import OutOfTimeError, time_limit
from .._linalg import EPSILON
from ..eigen._davidson import IndefiniteMassError
from ..eigen._problem import EigenProblem
from ..eigen._run import EigenRun
from ..operators._dense_tables import negated
from ..operators._frobenius import ScaledOperator, sign_of_trace
from ..operators._operator import TTOperator
from ..operators._system import scaled_operator
from ..operators._table import Table
from ..preconditioners._pencil import hermitian_pencil
from ..runs._budget import Budget

# An eigenvalue up to this share of the size of its matrix may be a rounded zero.
_ZERO = 16 * EPSILON
# The search for the lowest eigenvalue of a mass: its tolerance, sweeps and rank. Only the sign
# matters, and the local problems of the solve itself refuse what is missed here.
_TOL, _SWEEPS, _RANK = 1e-2, 4, 16


def checked_mass(mass: Any, sizes: Sequence[int | None]) -> None:
    """Refuse a `mass` that is no operator on modes of these sizes."""
    if not isinstance(mass, TTOperator):
        raise TypeError(
            f"mass must be a tensorfit operator, constant in time; got {type(mass).__name__}. "
            "Build it with KroneckerProduct(matrices), one matrix per mode, or with box.mass()."
        )
    _checks.same_sizes(mass.mode_sizes, "mass", sizes, "the operator")


def _least_share(table: Table) -> float:
    """For a table of one matrix: its lowest eigenvalue over their spread, once its trace is one."""
    trace = table.diagonal().sum()
    if not trace:
        return -1.0
    pencil = hermitian_pencil(sum(w * block.matrix for *_, w, block in table) / trace, None)
    return pencil.offset / max(pencil.highest, abs(pencil.offset))


def _least_value(mass: ScaledOperator, budget: Budget) -> tuple[float, str] | None:
    """An upper bound on the lowest eigenvalue, relative to the size, and what a user is told of it.

    It is exact for a Kronecker product. For others a few sweeps look for a low value. None says
    that they had no time for it.
    """
    if all(table.shape == (1, 1) for table in mass.tables):
        shares = list(map(cache(_least_share), mass.tables))
        return min(shares), f"its factor in mode {np.argmin(shares)} is not"
    limits = [_RANK] * (len(mass.tables) - 1)
    rng = np.random.default_rng(0)
    own_budget = Budget(_SWEEPS, budget.max_time / 2, budget.started)
    problem = EigenProblem(mass._replace(exponent=0), None, 1, 1, _TOL, limits, [], rng, own_budget)
    try:
        with time_limit(own_budget.left_to_iterate):
            (run := EigenRun(problem)).converge()
    except OutOfTimeError:
        return None
    share = run.levels.values[0] / mass.size
    return share, f"it has an eigenvalue of at most {share:.1e} times its typical one"


def require_definite(mass: TTOperator, budget: Budget, strictly: bool = True) -> None:
    """Refuse a Hermitian `mass` that is not positive definite.

    Unless `strictly`, only one with eigenvalues of both signs is refused.
    """
    scaled = scaled_operator(mass)
    if not scaled.size:
        raise IndefiniteMassError("it is zero")
    if sign_of_trace(scaled) < 0:
        if strictly:
            raise IndefiniteMassError(
                "it is negative definite, or indefinite with a negative trace"
            )
        scaled = scaled._replace(tables=negated(scaled.tables))
    if mass._cache.get("least value") is None:
        mass._cache["least value"] = _least_value(scaled, budget)
    if (least := mass._cache["least value"]) is not None:
        share, finding = least
        # The value of a semidefinite mass is a zero that many rounding errors may have moved.
        if share <= (_ZERO if strictly else -math.sqrt(EPSILON)):
            raise IndefiniteMassError(finding)
