"""The alternating linear scheme: which sweeps to run, when to check, and when to give up.

Galerkin sweeps project A X = F on the frames. They minimize the energy of a definite A, and mostly
converge for other operators too, but need not. Where they are stuck, two remedies follow. A small
system is factorized whole. Otherwise sweeps on Aᴴ A X = Aᴴ F minimize the residual: they cannot
diverge, but square the rank and the condition of the operator. So they take over only for as long
as they make good progress.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..descent._growth import pad
from ..formats._cores import Canonical
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..manifolds._train import TrainPoint, from_tensor
from ..operators._dense_tables import parts
from ..operators._operator import TTOperator
from ..runs._monitor import Monitor
from ..runs._problem import Problem
from ._costs import DENSE_UNKNOWNS, dense_cost
from ._galerkin import Equations, Galerkin, has_free_ranks

# An estimate this low is worth a check whatever `tol` is: the rounding level is near.
_TINY_ESTIMATE = 1e-14
# Thresholds that prove too loose are lowered by a factor between these two.
_MOST_TIGHTENING = 0.1
_LEAST_TIGHTENING = 0.7
# A true residual this many times the estimate is nothing that the sweeps can see.
_BLIND = 30
# Galerkin sweeps are fruitless unless this many lower their estimate by this factor.
_FRUITLESS_SWEEPS = 2
_FRUITFUL = 0.1
# The normal equations are then tried, once the sweeps have cost this much per mode and channel,
# which is about what a trial costs; and again each time that their cost has grown by this factor.
_TRIAL_COST = 1000.0
_RETRY_FACTOR = 3
# They keep their turn while they have cost less than this share of the Galerkin sweeps, or two
# sweeps lower the true residual by this factor.
_TRIAL_SHARE = 0.25
_GOOD_PROGRESS = 0.5
# Above this rank of A, the square of it is too much to sweep with.
_SQUARABLE_RANK = 32


def _first_train(problem: Problem, start: Tensor) -> Canonical:
    if problem.adaptive:
        train, exponent = start.to_tt()._canonical()
        return train.scaled(2.0**exponent)
    point = pad(problem, from_tensor(start))
    assert isinstance(point, TrainPoint)
    return point.tensor._canonical()[0]


def _equations(problem: Problem) -> Equations:
    cores, analysis = problem.system.forward, problem.analysis
    preconditioner = analysis.preconditioner if analysis.near_sum else None
    return Equations(parts(cores.tables), cores.rhs, problem.hermitian, preconditioner)


def _sweep(scheme: Galerkin, monitor: Monitor, is_projection: bool = True) -> bool:
    """One sweep and its report. Returns whether more sweeps of this scheme are in vain.

    The estimates and the cost of a scheme speak of A X = F only if it `is_projection` of that.
    """
    problem = scheme.problem
    scheme.run()
    promising = scheme.expected <= max(problem.tol, _TINY_ESTIMATE)
    resting = scheme.is_stuck and not scheme.grew
    residual = monitor.observe(
        scheme.iterate(),
        rank=max(scheme.ranks, default=1),
        check=promising or resting or not is_projection,
        guess=scheme.expected if is_projection else min(monitor.last_residual, 1.0),
        gradient_norm=math.sqrt(scheme.updater.tangent),
        cost=scheme.updater.cost if is_projection else math.nan,
        inner_iterations=scheme.solver.steps,
    )
    if monitor.done or math.isnan(residual):
        return False
    limited = len(scheme.groups) == len(scheme.sizes) and problem.is_limited(scheme.ranks)
    if monitor.stalls.is_stalled(grew=scheme.grew, limited=limited, flat=scheme.solver.flat):
        return True
    is_underestimated = scheme.estimates[-1] < residual and (promising or is_projection)
    if is_underestimated or resting:
        # The thresholds, not the iteration, hold the residual up.
        factor = _LEAST_TIGHTENING * problem.tol / residual
        scheme.share *= min(max(factor, _MOST_TIGHTENING), _LEAST_TIGHTENING)
    if is_projection and residual > _BLIND * max(scheme.estimates[-1], problem.tol):
        # Merging drops entries that look like noise, and in an odd gauge they may not be.
        scheme.split_lines()
    return False


def _is_fruitless(scheme: Galerkin) -> bool:
    """Whether the latest sweeps on an operator that is not definite have achieved little."""
    estimates, span = scheme.estimates, _FRUITLESS_SWEEPS
    if scheme.solver.definite or len(estimates) <= span:
        return False
    return min(estimates[-span:]) > _FRUITFUL * min(estimates[:-span])


class _Whole:
    """The remedy for a small system: one group of all modes, whose local system is A X = F."""

    def __init__(self, galerkin: Galerkin, start: Canonical) -> None:
        self.galerkin = galerkin
        self.start = start
        # The cost that Galerkin sweeps may run up before this is tried.
        self.due = dense_cost(math.prod(galerkin.sizes), 1, definite=False)

    def attempt(self, monitor: Monitor, is_last_resort: bool) -> bool:
        """Solve, and refine until that stalls. Returns True: nothing else can do better."""
        galerkin = self.galerkin
        scheme = Galerkin(galerkin.problem, galerkin.kernels, galerkin.equations, self.start, True)
        while not (monitor.done or _sweep(scheme, monitor)):
            pass
        return True


class _NormalEquations:
    """The remedy for a large system that is not definite."""

    def __init__(self, galerkin: Galerkin, start: Canonical) -> None:
        self.galerkin = galerkin
        self.start = start
        channels = max(part.shape[-1] for part in galerkin.equations.operator)
        self.due = _TRIAL_COST * channels * len(galerkin.sizes)

    @cached_property
    def scheme(self) -> Galerkin | None:
        """The sweeps on Aᴴ A X = Aᴴ F; None if those are too large, or say nothing."""
        problem = self.galerkin.problem
        operator = TTOperator._from_parts(self.galerkin.equations.operator)
        if max(operator.ranks) > _SQUARABLE_RANK:
            return None
        rhs = (operator.H @ TensorTrain._from_slices(problem.system.forward.rhs)).round()
        size = rhs.norm()
        if not size:
            return None
        equations = Equations((operator.H @ operator / size)._parts, (rhs / size)._slices, True)
        return Galerkin(problem, self.galerkin.kernels, equations, self.start)

    def attempt(self, monitor: Monitor, is_last_resort: bool) -> bool:
        """Sweep while that goes well, or as the last resort until it stalls. Returns False."""
        self.due = _RETRY_FACTOR * self.galerkin.spent
        if self.galerkin.solver.definite or self.scheme is None:
            return False
        monitor.stalls.restart()
        residuals: list[float] = []
        while not monitor.done:
            if _sweep(self.scheme, monitor, is_projection=False):
                self.due = math.inf
                break
            residuals.append(monitor.last_residual)
            is_slow = len(residuals) > 2 and residuals[-1] > _GOOD_PROGRESS * residuals[-3]
            is_dear = self.scheme.spent > _TRIAL_SHARE * self.galerkin.spent
            if is_slow and is_dear and not is_last_resort:
                break
        if not is_last_resort:
            monitor.stalls.restart()
        return False


def alternate(problem: Problem, monitor: Monitor, start: Tensor, promising: bool) -> None:
    """Sweep until the monitor is satisfied. A `promising` start is checked before any sweep."""
    train = _first_train(problem, start)
    first = TensorTrain._from_canonical(train)
    monitor.observe(lambda: first, rank=max(first.ranks), check=promising, guess=problem.tol / 2)
    if monitor.done:
        return
    kernels = load_kernels(problem.system.dtype, may_compile=problem.budget.max_time == math.inf)
    galerkin = Galerkin(problem, kernels, _equations(problem), train)
    is_small = math.prod(galerkin.sizes) <= DENSE_UNKNOWNS and has_free_ranks(problem)
    remedy = _Whole(galerkin, train) if is_small else _NormalEquations(galerkin, train)
    while not monitor.done:
        if _sweep(galerkin, monitor):
            if not monitor.at_rounding_level:
                remedy.attempt(monitor, is_last_resort=True)
            return
        is_due = not monitor.done and galerkin.spent >= remedy.due and _is_fruitless(galerkin)
        if is_due and remedy.attempt(monitor, is_last_resort=False):
            return
