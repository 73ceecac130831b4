"""The alternating linear scheme: when to sweep again, to check, and to give up."""

from __future__ import annotations

import math
from functools import partial

from .._checks import Array
from .._linalg import EPSILON
from ..descent._growth import pad
from ..formats._cores import Canonical, bond_ranks, truncate_back
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..manifolds._train import TrainPoint, from_tensor
from ..operators._operator_core import operator_cores
from ..runs._monitor import Monitor
from ..runs._problem import Problem
from ._alternation import Bond, Sweep
from ._inverses import local_inverses
from ._linear import LinearUpdater
from ._local_solver import LocalSolver

# The share of `tol` that the truncations of a sweep may use, and that of the final rounding.
_SWEEP_SHARE, _FINAL_SHARE = 0.5, 0.7


def _iterate(
    problem: Problem, cores: list[Array], bonds: list[Bond], mirrored: bool, accuracy: float
) -> TensorTrain:
    """The train after a pass, without the directions that enrichment added in vain."""
    thresholds = None
    train = Canonical(cores, [], mirrored)
    if problem.adaptive:
        typical = problem.gain(train.norm)
        thresholds = [accuracy / (bond.gain or typical) for bond in bonds[1:]]
        thresholds = thresholds[:: -1 if mirrored else 1]
    return TensorTrain._from_canonical(truncate_back(train, thresholds))


def _first_train(problem: Problem, start: Tensor) -> Canonical:
    if problem.adaptive:
        train, exponent = start.to_tt()._canonical()
        return train.scaled(2.0**exponent)
    point = pad(problem, from_tensor(start))
    assert isinstance(point, TrainPoint)
    return point.tensor._canonical()[0]


def alternate(problem: Problem, monitor: Monitor, start: Tensor, promising: bool) -> None:
    """Sweep until the monitor is satisfied. A `promising` start is checked before any sweep."""
    train = _first_train(problem, start)
    first = TensorTrain._from_canonical(train)
    monitor.observe(lambda: first, rank=max(first.ranks), check=promising, guess=problem.tol / 2)
    if monitor.done:
        return
    system = problem.system
    kernels = load_kernels(system.dtype, problem.budget.max_time == math.inf)
    operator = operator_cores(system.forward.tables, kernels)
    limits = problem.limits if problem.adaptive else None
    sweep = Sweep(
        kernels, [operator], [system.forward.rhs], train.cores, train.mirrored, limits, problem.rng
    )
    inverses = local_inverses(
        problem.hermitian,
        problem.analysis.preconditioner if problem.analysis.near_sum else None,
    )
    solver = LocalSolver(inverses, problem.hermitian, monitor.expired)
    updater = LinearUpdater(
        solver, _SWEEP_SHARE * max(problem.tol, EPSILON) / math.sqrt(len(train.cores))
    )
    previous = math.inf
    while True:
        ranks = bond_ranks(sweep.cores)
        updater.tangent, solver.steps = 0.0, 0
        sweep.run(updater)
        reached = bond_ranks(sweep.cores)
        estimate = math.sqrt(updater.tangent + sweep.normal)
        expected = estimate * min(max(estimate / previous, 0.1), 1.0)
        slow, previous = estimate > 0.7 * previous, estimate or math.inf
        growing = sum(reached) > sum(ranks)
        residual = monitor.observe(
            partial(
                _iterate,
                problem,
                sweep.cores,
                sweep.bonds,
                sweep.mirrored,
                updater.accuracy * _FINAL_SHARE / _SWEEP_SHARE,
            ),
            gradient_norm=math.sqrt(updater.tangent),
            cost=updater.cost,
            inner_iterations=solver.steps,
            rank=max(reached, default=1),
            check=(slow and not growing) or expected <= max(problem.tol, 1e-14),
            guess=expected,
        )
        if monitor.done:
            return
        if math.isnan(residual):
            continue
        limited = problem.is_limited(reached[::-1] if sweep.mirrored else reached)
        if monitor.stalls.is_stalled(grew=growing, limited=limited, flat=solver.flat):
            return
        if estimate < residual or (not growing and slow):
            # The thresholds, not the iteration, hold the residual up.
            updater.accuracy *= min(max(0.7 * problem.tol / residual, 0.1), 0.7)
