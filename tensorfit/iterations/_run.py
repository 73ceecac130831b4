"""What every solve has around its iteration: scaling, the start, trivial cases, the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..manifolds._geometry import Geometry
from ..operators._operator import TTOperator
from ..operators._system import normalized, scaled_system
from ..preconditioners._analysis import Analysis, analyze
from ._descent import NotDefiniteError, refuse_indefinite
from ._start import given_start, laplace_start, random_start
from ._stopping import Budget, Listener, Monitor, Row, StopReason
from ._task import Task
from ._trimming import trim


class Method(NamedTuple):
    """An iteration, called with the task, the monitor, the start and whether that may suffice."""

    iterate: Callable[[Task, Monitor, Tensor, bool], None]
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


def _start(task: Task, start: Tensor | str) -> tuple[Tensor, bool]:
    """The first iterate, and whether it may meet `tol` as it is."""
    if isinstance(start, Tensor) and (given := given_start(task, start)) is not None:
        return given, True
    if isinstance(start, str) and start == "random":
        return random_start(task), False
    return laplace_start(task), task.analysis.misfit <= task.tol


def _incompatible(task: Task) -> bool:
    """Whether F has more than `tol` in a known null vector of Aᵀ, which no X can cancel."""
    vector = task.analysis.null_vector
    if vector is None:
        return False
    overlap = (vector * 2.0**200).inner(TensorTrain._from_slices(task.system.forward.rhs))
    return abs(overlap) / 2.0**200 > max(task.tol, 1e-10)


def run(
    method: Method, operator: TTOperator, rhs: Tensor, request: Request, listener: Listener
) -> Outcome:
    """Solve A X = F. A KeyboardInterrupt comes back with the best iterate, to be raised later."""

    def zero(
        residual: float, reason: StopReason, error: KeyboardInterrupt | None = None
    ) -> Outcome:
        train = TensorTrain.rank_one([np.zeros(size) for size in rhs.shape])
        reason = StopReason.CONVERGED if residual <= request.tol else reason
        row = Row(residual, math.nan, 0.0, math.nan, 0, 1, 0.0)
        return Outcome(
            method.geometry.rounded(train, 0.0, request.limits), residual, reason, [row], error
        )

    monitor, interrupt = None, None
    try:
        if not normalized(operator).size:
            return zero(float(rhs.log_norm() > -math.inf), StopReason.SINGULAR)
        analysis = analyze(operator)
        if method.needs_definite:
            _require_definite(analysis)
        system = scaled_system(analysis.operator, rhs, analysis.sign)
        if system.is_homogeneous:
            return zero(0.0, StopReason.CONVERGED)
        task = Task(system, analysis, method.geometry, *request[:3], request.rng)
        monitor = Monitor(task, request.budget, listener)
        _solve(method, task, monitor, request.start)
    except KeyboardInterrupt as error:
        if monitor is None or not monitor.rows:
            return zero(1.0, StopReason.INTERRUPTED, error)
        interrupt = error
        monitor.finish(StopReason.INTERRUPTED)
    assert monitor.best is not None
    assert monitor.reason is not None
    solution = monitor.task.system.to_user(monitor.best)
    return Outcome(solution, monitor.best_residual, monitor.reason, monitor.rows, interrupt)


def _solve(method: Method, task: Task, monitor: Monitor, start: Tensor | str) -> None:
    first, promising = _start(task, start)
    if _incompatible(task):
        nan, rank = math.nan, max(first.ranks)
        monitor.observe(lambda: first, nan, nan, nan, 0, rank, wanted=True, guess=1.0)
        return monitor.finish(StopReason.SINGULAR)
    method.iterate(task, monitor, first, promising)
    monitor.finish()
    threshold = task.tol * (method.trim_below if len(monitor.rows) > 1 else 1.0)
    if task.adaptive and monitor.best is not None and monitor.best_residual <= threshold:
        monitor.keep(*trim(task, monitor.best, monitor.best_residual))
