"""One solve from beginning to end: the start, the method, the last check and the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..manifolds._geometry import Geometry
from ..operators._system import scaled_operator
from ..runs._reasons import StopReason, Verdict
from ..runs._record import Listener
from ._definite import require_definite
from ._monitor import Monitor, Row
from ._problem import Problem
from ._start import default_start, given_start, random_start
from ._trimming import is_cheap_to_trim, trim
from ._verdict import decide


class Method(NamedTuple):
    """An iteration, and what the run must know of it."""

    # Takes the problem, the monitor, the start, and whether that start may meet `tol` as it is.
    iterate: Callable[[Problem, Monitor, Tensor, bool], None]
    geometry: Geometry
    needs_definite: bool
    # A converged iterate is trimmed if its residual is below this share of `tol`, or that is cheap.
    trim_below: float = 1.0


class Outcome(NamedTuple):
    """The best iterate in the user's units, its true residual, and the history."""

    solution: Tensor
    residual: float
    verdict: Verdict
    rows: list[Row]
    # Whether the residual is a bound from a sketch.
    is_bound: bool = False


class LinearRun:
    """One solve of A X = F by a method, in the three steps that the guard calls."""

    def __init__(self, method: Method, problem: Problem, listener: Listener | None) -> None:
        self.method = method
        self.problem = problem
        self.monitor = Monitor(problem, listener)

    @property
    def has_begun(self) -> bool:
        """Whether there is an iterate."""
        return bool(self.monitor.rows)

    def iterate(self) -> Verdict:
        """Run the method from its start, and lower the ranks of a result that leaves room."""
        method, problem, monitor = self.method, self.problem, self.monitor
        if not scaled_operator(problem.operator).size:  # A = 0.
            return Verdict(StopReason.SINGULAR)
        if method.needs_definite:
            require_definite(problem)
        if problem.system.is_homogeneous:
            return Verdict(StopReason.CONVERGED)
        _run_method(method, problem, monitor)
        # The start has not been through the method's own truncations.
        share = method.trim_below if len(monitor.rows) > 1 else 1.0
        best = monitor.best
        if not (problem.adaptive and best and best.residual <= problem.tol):
            return decide(monitor)
        if best.residual <= share * problem.tol or is_cheap_to_trim(best, monitor.credit):
            monitor.keep(trim(best, monitor.credit))
        return decide(monitor)

    def check(self) -> None:
        """Check the last iterate of a run that was cut short; before the first, the user's."""
        problem, monitor = self.problem, self.monitor
        monitor.listener = None
        if monitor.rows:
            monitor.check()
        elif isinstance(problem.start, Tensor) and scaled_operator(problem.operator).size:
            given = None if problem.system.is_homogeneous else given_start(problem, problem.start)
            if given is not None:
                start = _typed(problem, given)
                monitor.observe(lambda: start, rank=max(start.ranks), check=True, guess=problem.tol)

    def _answer(self, verdict: Verdict) -> tuple[Tensor, float]:
        """The best iterate in the user's units, or zero if that is better; and its residual."""
        problem, monitor = self.problem, self.monitor
        best, unchecked = monitor.best, monitor.unchecked
        # The last check was cut off. Its iterate is kept if it promised to be the best; but under
        # a time limit, one whose residual is known comes first.
        is_out_of_time = verdict.reason is StopReason.MAX_TIME
        may_be_unchecked = verdict.reason is StopReason.INTERRUPTED or (is_out_of_time and not best)
        if may_be_unchecked and unchecked and unchecked.guess < min(monitor.best_residual, 1):
            return problem.to_user(unchecked.tensor()), math.nan
        if best is not None:
            # Along a null vector the cost falls without end, so there it is no merit.
            is_astray = verdict.reason is StopReason.SINGULAR and best.residual > 1
            if best.residual <= problem.tol or not (is_astray or best.is_worse_than_zero):
                return problem.to_user(best.tensor), best.residual
        train = TensorTrain.rank_one([np.zeros(size, problem.dtype) for size in problem.rhs.shape])
        residual = 0.0 if problem.rhs.log_norm() == -math.inf else 1.0
        return problem.geometry.rounded(train, 0.0, problem.limits), residual

    def result(self, verdict: Verdict) -> Outcome:
        """The outcome. It has converged if its residual says so, whatever ended the run."""
        solution, residual = self._answer(verdict)
        if residual <= self.problem.tol:
            verdict = Verdict(StopReason.CONVERGED)
        row = Row(residual, math.nan, 0.0, math.nan, 0, 1, self.problem.budget.elapsed())
        best = self.monitor.best
        is_bound = best is not None and best.is_bound and residual == best.residual
        return Outcome(solution, residual, verdict, self.monitor.rows or [row], is_bound)


def _typed(problem: Problem, tensor: Tensor) -> Tensor:
    """An iterate in the type of the solution."""
    return tensor if tensor.dtype == problem.dtype else tensor * complex(1)


def _start(method: Method, problem: Problem) -> tuple[Tensor, bool]:
    """The first iterate, and whether it may meet `tol` as it is."""
    start = problem.start
    if isinstance(start, Tensor) and (given := given_start(problem, start)) is not None:
        return _typed(problem, given), True
    if isinstance(start, str) and start == "random":
        return _typed(problem, random_start(problem)), False
    tensor, promising = default_start(problem, method.needs_definite)
    return _typed(problem, tensor), promising


def _run_method(method: Method, problem: Problem, monitor: Monitor) -> None:
    """Run the method; on the solvable part of F, if the operator turns out to be singular.

    Where the analysis is needed anyway, it shows at once whether F has a part along a null vector.
    Otherwise the system is solved as given, and a second time if that fails and F has such a part.
    """
    has_default_start = isinstance(problem.start, str) and problem.start == "laplace"
    is_analysed = method.needs_definite or (has_default_start and problem.analysis.near_sum)
    if not (is_analysed and problem.null_part):
        method.iterate(problem, monitor, *_start(method, problem))
        monitor.finish()
        if monitor.done or not problem.null_part:
            return
        monitor.stalls.restart()
    monitor.attainable = problem.attainable
    if monitor.attainable < 1:
        solvable = problem.deflated()
        method.iterate(solvable, monitor, *_start(method, solvable))
        monitor.finish()
