"""Spectra and time steps in the basis of slopes, where the mass M is only semidefinite.

The eigenvalues of M fall like 4^-level, while those of A are all near one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import Array, warn
from .._linalg import ABOVE_NOISE, EPSILON
from ..eigen._davidson import IndefiniteMassError
from ..estimators._eigen import eigenpairs
from ..estimators._estimator import keeping_result
from ..estimators._evolution import EvolutionSolver
from ..estimators._solve import solve
from ..evolution._coefficients import Function
from ..evolution._integrator import InitialValueProblem
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from ._domain import sum_at, with_functions
from ._in_time import value_at
from ._loads import ROUNDING_SHARE

Terms = Sequence[tuple[Function | None, TensorTrain]]

# An error of this many times `tol` needs a warning.
_ROUGH = 10


class _SolverInSlopes(EvolutionSolver):
    """Slopes that are rough along two axes sum to nearly nothing, and would never settle."""

    def _problem(self, *arguments: Any, **named: Any) -> InitialValueProblem:
        problem = super()._problem(*arguments, **named)
        problem.equation.has_weightless_parts = True
        return problem


def lowest_by_reciprocals(
    operator: TTOperator, mass: TTOperator, k: int, shift: float, options: dict[str, Any]
) -> tuple[Array, list[TensorTrain]]:
    """The lowest λ of (A, M), from the largest 1 / (λ + σ) of (M, A + σ M).

    σ starts at the positive `shift`, and rises until A + σ M is definite.
    """
    for sigma in shift * 100.0 ** np.arange(4):
        try:
            values, vectors = eigenpairs(-mass, k, mass=operator + sigma * mass, **options)
        except IndefiniteMassError:
            continue
        return -1 / values - sigma, [x / math.sqrt(-value) for value, x in zip(values, vectors)]
    raise ValueError(
        f"The operator plus {sigma:.1e} times the mass is not positive definite in floats. In more "
        "than one dimension, lower levels. If reaction or robin has a deep well, use a Box."
    )


def _slope(function: Function, span: float, tol: float) -> Function:
    """f′ by central differences within (0, `span`). A jump gives a pulse of the same area."""
    # The error is of second order, and a shorter step would drown in rounding errors.
    step = span * max(ROUNDING_SHARE * math.sqrt(tol), EPSILON ** (1 / 3))

    def slope(t: float) -> complex:
        before, after = max(t - step, 0.0), min(t + step, span)
        return (value_at(function, after) - value_at(function, before)) / (after - before)

    return slope


def _delayed(function: Function | None, delay: float) -> Function | None:
    return function and (lambda t: function(t + delay))


def _warn_if_rough(start: TensorTrain, mass: TTOperator, dim: int) -> None:
    """Steps are judged by the norm of the slopes, which for rough data says little about u.

    An error in the smoothest function is π^−dim times as large in u as it is in the slopes.
    """
    if dim == 1:
        return
    size = math.sqrt(abs(start.inner(mass @ start)))
    if start.norm() > _ROUGH * math.pi**dim * size:
        warn(
            "The initial function is rough, or misses the boundary values, so the error of evolve "
            f"may be {start.norm() / (math.pi**dim * size):.0f} times tol or more. Smooth it, or "
            "use a Box.",
            ConvergenceWarning,
        )


def evolve_from_load(
    operator: TTOperator,
    mass: TTOperator,
    load: TensorTrain,
    sources: Terms,
    lifted: Terms,
    times: Array,
    time_scale: float,
    dim: int,
    options: dict[str, Any],
) -> list[TensorTrain]:
    """The Y of (M Y + Σ f G)′ + A Y = Σ `sources`, for the terms f G of `lifted`.

    At t = 0, M Y + Σ f G is the `load` of the initial function. That function may have no slopes,
    so the start is one implicit Euler step of a length τ, whose error is of the order τ².
    """
    tol = max(options["tol"], ABOVE_NOISE)

    def euler(tau: float) -> TensorTrain:
        terms = [*((f, tau * x) for f, x in sources), *((f, -x) for f, x in lifted)]
        accuracy = max(ROUNDING_SHARE * tol, ABOVE_NOISE)
        rhs, max_time = sum_at(tau, load, terms), options["max_time"]
        return solve(mass + tau * operator, rhs, tol=accuracy, max_time=max_time).to_tt()

    later = times[times > 0]
    tau = ROUNDING_SHARE * math.sqrt(tol) * later.min(initial=time_scale)
    # At t = 0 the step itself is the error.
    states = [euler(min(tau, ROUNDING_SHARE * tol * time_scale))] if len(later) < len(times) else []
    states *= len(times) - len(later)
    if not len(later):
        return states
    slopes = [(_slope(f, later[-1], tol), -x) for f, x in lifted if f is not None]
    rhs = with_functions([(_delayed(f, tau), x) for f, x in (*sources, *slopes)])
    solver, start = _SolverInSlopes(**options), euler(tau)
    _warn_if_rough(start, mass, dim)
    with keeping_result(lambda: states + solver.states_):
        solver._fit("evolve", operator, start, later - tau, rhs, mass, None)
    return states + solver.states_
