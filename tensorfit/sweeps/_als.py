"""The alternating linear scheme: when to sweep again, to check, and to give up."""

from __future__ import annotations

import math
from functools import partial

from .._linalg import EPSILON
from ..descent._growth import pad
from ..formats._cores import Canonical, bond_ranks, truncate_back
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..manifolds._train import TrainPoint, from_tensor
from ..runs._monitor import Monitor
from ..runs._problem import Problem
from ._sweep import Pass, Sweeper

# The share of `tol` that the truncations of a sweep may use, and that of the final rounding.
_SWEEP_SHARE, _FINAL_SHARE = 0.4, 0.8


def _iterate(problem: Problem, state: Pass, accuracy: float) -> TensorTrain:
    """The train after a pass, without the directions that enrichment added in vain."""
    thresholds = None
    if problem.adaptive:
        typical = problem.gain(state.train.norm)
        thresholds = [accuracy / (bond.gain or typical) for bond in state.bonds[1:]]
        thresholds = thresholds[:: -1 if state.train.mirrored else 1]
    return TensorTrain._from_canonical(truncate_back(state.train, thresholds))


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

    share = max(problem.tol, EPSILON) / math.sqrt(len(train.cores))
    sweeper = Sweeper(problem, monitor.expired, _SWEEP_SHARE * share)
    state, previous, singular = sweeper.prepare(train), math.inf, False
    while True:
        ranks = bond_ranks(state.train.forward)
        state, tally = sweeper.sweep(state)
        reached, singular = bond_ranks(state.train.forward), singular or tally.singular
        # The tally shows the residual before the sweep; its trend tells the one after.
        estimate = math.sqrt(tally.tangent + tally.normal)
        expected = estimate * min(max(estimate / previous, 0.1), 1.0)
        slow, previous = estimate > 0.7 * previous, estimate or math.inf
        residual = monitor.observe(
            partial(_iterate, problem, state, sweeper.accuracy * _FINAL_SHARE / _SWEEP_SHARE),
            gradient_norm=math.sqrt(tally.tangent),
            cost=tally.cost,
            inner_iterations=tally.inner_iterations,
            rank=max(reached, default=1),
            check=slow or expected <= max(problem.tol, 1e-14),
            guess=expected,
        )
        if monitor.done:
            return
        if math.isnan(residual):
            continue

        limited = problem.is_limited(reached)
        growing = sum(reached) > sum(ranks)
        if monitor.stalls.is_stalled(grew=growing, limited=limited, flat=singular):
            return
        sweeper.eager = False
        if not monitor.at_rounding_level and (estimate < residual or (not growing and slow)):
            # The thresholds, not the iteration, hold the residual up.
            sweeper.accuracy *= min(max(0.7 * problem.tol / residual, 0.1), 0.7)
            sweeper.eager = estimate < residual / 10
