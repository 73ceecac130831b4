"""What every solve has around its iteration: scaling, the start, trivial cases, the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..manifolds._geometry import Geometry
from ..operators._operator import TTOperator
from ..operators._system import normalized, scaled_system
from ..preconditioners._analysis import Analysis, analyze
from ..preconditioners._equilibration import equilibrate
from ._definite import NotDefiniteError, refuse_indefinite
from ._problem import Original, Problem
from ._start import given_start, random_start, separable_start
from ._stopping import Budget, Listener, Monitor, Row, StopReason
from ._trimming import trim


class Method(NamedTuple):
    """An iteration on a problem, a monitor, a start, and whether that start may suffice."""

    iterate: Callable[[Problem, Monitor, Tensor, bool], None]
    geometry: Geometry
    needs_definite: bool
    # A converged iterate is trimmed if its residual is below this share of `tol`.
    trim_below: float = 1.0


class Request(NamedTuple):
    """The checked wishes of the user. `start` is a tensor, or the name of a start."""

    limits: Ranks
    adaptive: bool
    tol: float
    start: Tensor | str
    rng: np.random.Generator
    budget: Budget


class Outcome(NamedTuple):
    """The best iterate in the user's units, its true residual, and the history."""

    solution: Tensor
    residual: float
    reason: StopReason
    rows: list[Row]
    interrupt: KeyboardInterrupt | None = None


def _require_definite(analysis: Analysis) -> None:
    if not analysis.operator.symmetric:
        raise NotDefiniteError(
            "operator is not symmetric. The Newton and Richardson solvers need a symmetric "
            "positive definite operator; use ALSSolver or solve."
        )
    if analysis.sign < 0 or analysis.indefinite:
        raise refuse_indefinite()


def _start(problem: Problem, start: Tensor | str) -> tuple[Tensor, bool]:
    """The first iterate, and whether it may meet `tol` as it is."""
    if isinstance(start, Tensor) and (given := given_start(problem, start)) is not None:
        return given, True
    if isinstance(start, str) and start == "random":
        return random_start(problem), False
    return separable_start(problem), problem.analysis.misfit <= problem.tol


def _compatible(problem: Problem) -> tuple[Problem, float]:
    """The problem without the part of F in a known null vector of Aᵀ, which no X can cancel.

    If that part rules out `tol`, the second result is the residual to settle for; otherwise zero.
    """
    vector, rhs = problem.analysis.null_vector, TensorTrain._from_slices(problem.system.forward.rhs)
    if vector is None or abs(overlap := (vector * 2.0**200).inner(rhs) / 2.0**200) < 1e-13:
        return problem, 0.0
    attainable = 1.1 * abs(overlap) if abs(overlap) > max(problem.tol, 1e-10) else 0.0
    tol = math.sqrt(max(max(problem.tol, attainable) ** 2 - overlap**2, problem.tol**2 / 100))
    return replace(
        problem, system=problem.system.with_rhs(rhs - overlap * vector), tol=tol
    ), attainable


def _scaled_problem(method: Method, operator: TTOperator, rhs: Tensor, request: Request) -> Problem:
    original = None
    if (equilibration := equilibrate(operator)) is not None:
        original = Original(scaled_system(normalized(operator), rhs), equilibration)
        operator, rhs = equilibration.operator, equilibration.scaling @ rhs
    analysis = analyze(operator)
    if method.needs_definite:
        _require_definite(analysis)
    system = scaled_system(analysis.operator, rhs, analysis.sign)
    return Problem(system, analysis, method.geometry, *request[:3], request.rng, original)


def _zero(method: Method, rhs: Tensor, request: Request, reason: StopReason) -> Outcome:
    """The outcome of answering with zero."""
    train = TensorTrain.rank_one([np.zeros(size) for size in rhs.shape])
    residual = float(rhs.log_norm() > -math.inf)
    reason = StopReason.CONVERGED if residual <= request.tol else reason
    row = Row(residual, math.nan, 0.0, math.nan, 0, 1, 0.0)
    return Outcome(method.geometry.rounded(train, 0.0, request.limits), residual, reason, [row])


def _at_start(method: Method, operator: TTOperator, rhs: Tensor, request: Request) -> Outcome:
    """The outcome of an interrupt before the first iterate: the user's start, or else zero."""
    if not isinstance(request.start, Tensor):
        return _zero(method, rhs, request, StopReason.INTERRUPTED)
    request = request._replace(budget=replace(request.budget, max_iter=0))
    outcome = run(method, operator, rhs, request, lambda *_: False)
    converged = outcome.reason is StopReason.CONVERGED
    return outcome if converged else outcome._replace(reason=StopReason.INTERRUPTED)


def run(
    method: Method, operator: TTOperator, rhs: Tensor, request: Request, listener: Listener
) -> Outcome:
    """Solve A X = F. A KeyboardInterrupt comes back with the best iterate, to be raised later."""
    monitor, interrupt = None, None
    try:
        if not normalized(operator).size:
            return _zero(method, rhs, request, StopReason.SINGULAR)
        problem = _scaled_problem(method, operator, rhs, request)
        if problem.system.is_homogeneous:
            return _zero(method, rhs, request, StopReason.CONVERGED)
        solvable, attainable = _compatible(problem)
        if attainable >= 1:
            return _zero(method, rhs, request, StopReason.SINGULAR)
        monitor = Monitor(problem, request.budget, listener, attainable)
        method.iterate(solvable, monitor, *_start(solvable, request.start))
        _conclude(method, problem, monitor)
    except KeyboardInterrupt as error:
        if monitor is None or not monitor.rows:
            if not request.budget.max_iter:
                raise
            return _at_start(method, operator, rhs, request)._replace(interrupt=error)
        interrupt = error
        monitor.finish(StopReason.INTERRUPTED)
    assert monitor.best is not None
    assert monitor.reason is not None
    if monitor.reason is StopReason.SINGULAR and monitor.best_residual > 1:
        return _zero(method, rhs, request, monitor.reason)._replace(rows=monitor.rows)
    solution = monitor.problem.to_user(monitor.best)
    return Outcome(solution, monitor.best_residual, monitor.reason, monitor.rows, interrupt)


def _conclude(method: Method, problem: Problem, monitor: Monitor) -> None:
    """Check the last iterate, and lower the ranks of a converged one."""
    monitor.finish()
    threshold = problem.tol * (method.trim_below if len(monitor.rows) > 1 else 1.0)
    if problem.adaptive and monitor.best is not None and monitor.best_residual <= threshold:
        monitor.keep(*trim(problem, monitor.best, monitor.best_residual))
