"""Sweeps on one linear system: their accuracy, their progress, and their report to the monitor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._linalg import EPSILON, norm
from ..formats._cores import Canonical, Cores, bond_ranks, mirror
from ..formats._train import TensorTrain
from ..kernels._backend import Kernels
from ..local._inverses import local_inverses
from ..local._operator_core import operator_cores
from ..local._solver import LocalSolver
from ..preconditioners._protocol import Preconditioner
from ..sweeps._alternation import Sweep
from ..sweeps._grouping import Grouping
from ..sweeps._groups import merge, unmerge
from ..sweeps._merging import Part
from ._monitor import Monitor
from ._problem import Problem
from ._projected import Projected
from ._updater import LinearUpdater

# The share of `tol` that the truncations of a sweep may use, and the most and the least of the
# rounding after it.
_SWEEP_SHARE = 0.45
_FINAL_SHARE = 0.7
_LEAST_SHARE = 0.25
# In a group of up to this many modes, a bond has about the gain of those at the group's ends. The
# bonds of a larger group share the accuracy of this many.
_NEAR_BONDS = 3
# A sweep is expected to lower the residual by no better factor than this.
_BEST_TREND = 0.1
# An estimate this low is worth a check whatever `tol` is: the rounding level is near.
_TINY_ESTIMATE = 1e-14
# An estimate counts as stuck above this share of the one two sweeps earlier.
_STUCK = 0.5
# Ranks that grow by less than this factor while the estimate is stuck may be following noise.
_CREEPING = 1.1
# Thresholds that prove too loose are lowered by a factor between these two.
_MOST_TIGHTENING = 0.1
_LEAST_TIGHTENING = 0.7
# A true residual this many times the estimate is nothing that the sweeps can see.
_BLIND = 30
# A limit from this rank on is that of the memory, and far off.
_FAR_RANK = 256


class Equations(NamedTuple):
    """What the sweeps solve: A X = F, or if `is_normal` its normal equations.

    It holds the cores of both sides, with a right-hand side of norm one, and any preconditioner.
    """

    operator: Sequence[Part]
    rhs: Cores
    hermitian: bool
    preconditioner: Preconditioner | None = None
    is_normal: bool = False


def has_free_ranks(problem: Problem) -> bool:
    """Whether no rank limit is in sight, so that modes may be merged and their bonds lost."""
    pairs = zip(problem.limits, problem.full_ranks)
    return problem.adaptive and all(limit >= min(full, _FAR_RANK) for limit, full in pairs)


class Galerkin:
    """ALS on some `equations` whose solution is that of the problem.

    With `whole`, all modes are one, and its local system is factorized.
    """

    def __init__(
        self,
        problem: Problem,
        kernels: Kernels,
        equations: Equations,
        start: Canonical,
        whole: bool = False,
    ) -> None:
        self.problem = problem
        self.kernels = kernels
        self.equations = equations
        self.sizes = problem.system.shape
        if whole:
            self.grouping = Grouping.whole(equations.operator, self.sizes)
        elif has_free_ranks(problem) and equations.preconditioner is None:
            self.grouping = Grouping.by_work(equations.operator, self.sizes, equations.hermitian)
        else:
            # A merged mode has no inner bonds to limit, and a preconditioner needs them apart.
            self.grouping = Grouping.apart(equations.operator, self.sizes)
        given = equations.preconditioner
        inverses = [] if whole else local_inverses(None if given is None else Projected(given))
        self.solver = LocalSolver(inverses, equations.hermitian, problem.budget.expired)
        self.updater = LinearUpdater(self.solver, equations.preconditioner is not None)
        # For each sweep, the residual that its visits met.
        self.estimates: list[float] = []
        # The nominal work of all sweeps.
        self.spent = 0.0
        # The residual that the thresholds aim at. It is lowered when they prove too loose.
        self._aim = max(problem.tol, EPSILON)
        self._begin(start)

    def _begin(self, train: Canonical) -> None:
        """Set the sweep up at a train, with the present groups of modes."""
        problem = self.problem
        self._groups = groups = self.grouping.groups
        cores = merge(train.forward, groups)
        limits = [problem.limits[group.stop - 1] for group in groups[:-1]]
        self.sweep = Sweep(
            self.kernels,
            [operator_cores(self.grouping.operator(), self.kernels)],
            [merge(self.equations.rhs, groups)],
            mirror(cores) if train.mirrored else cores,
            train.mirrored,
            limits if problem.adaptive else None,
            problem.rng,
        )
        self.solver.forget_modes()

    def _regroup(self) -> None:
        make_train = self._train_maker()
        train, _ = make_train()._canonical()
        self._begin(train)

    @property
    def _ranks(self) -> tuple[int, ...]:
        """The ranks between the groups, in the order of the modes."""
        return bond_ranks(self.sweep.cores)[:: -1 if self.sweep.mirrored else 1]

    def _accuracy(self, share: float) -> float:
        """The residual that each bond may leave: their squares add up."""
        bonds = sum(min(len(group), _NEAR_BONDS) for group in self._groups)
        return share * self._aim / math.sqrt(bonds)

    def _thresholds(self, gains: list[float], size: float) -> list[float]:
        """For each bond of the modes, the norm that may be dropped, given the groups' `gains`."""
        typical = self.problem.gain(size)
        # What the sweeps are expected to leave of `tol` is not there for the rounding to use.
        used = self._expected() / self._aim
        accuracy = self._accuracy(math.sqrt(max(_FINAL_SHARE**2 - used**2, _LEAST_SHARE**2)))
        thresholds = []
        for group, left, right in zip(self._groups, [0.0, *gains], [*gains, 0.0]):
            inner = accuracy / (max(left, right) or typical)
            if len(group) > _NEAR_BONDS:
                inner = min(inner, accuracy / typical) * math.sqrt(_NEAR_BONDS / len(group))
            thresholds += [inner] * (len(group) - 1) + [accuracy / (right or typical)]
        return thresholds[:-1]

    def _train_maker(self) -> Callable[[], TensorTrain]:
        """A function that makes the present train, without what enrichment has added in vain."""
        problem, sweep = self.problem, self.sweep
        thresholds = [0.0] * len(problem.limits)
        if problem.adaptive:
            gains = [bond.gain for bond in sweep.bonds[1:]][:: -1 if sweep.mirrored else 1]
            thresholds = self._thresholds(gains, norm(sweep.cores[-1]))
        arguments = sweep.cores, sweep.mirrored, self.sizes, thresholds, problem.limits
        return lambda: TensorTrain._from_canonical(unmerge(self.kernels, *arguments))

    def _run(self) -> float:
        """One sweep. Returns the factor by which it has changed the sum of the ranks."""
        solver, updater = self.solver, self.updater
        if self.estimates and self.grouping.adapt(
            solver.work, updater.work, self._ranks, solver.definite
        ):
            self._regroup()
        before = sum(self._ranks, 1)
        updater.begin(self._accuracy(_SWEEP_SHARE))
        self.sweep.run(updater)
        self.estimates.append(math.sqrt(updater.tangent_squared + self.sweep.normal_squared))
        self.spent += sum(solver.work.values()) + sum(updater.work.values())
        return sum(self._ranks, 1) / before

    def _expected(self) -> float:
        """The residual after the last sweep, from the one that its visits met and the trend."""
        *earlier, latest = self.estimates[-2:]
        trend = latest / earlier[0] if earlier and earlier[0] else 0.0
        return latest * min(max(trend, _BEST_TREND), 1.0)

    def _is_stuck(self) -> bool:
        """Whether the estimate has stopped falling. It is compared within one direction."""
        return len(self.estimates) > 2 and self.estimates[-1] > _STUCK * self.estimates[-3]

    def step(self, monitor: Monitor) -> bool:
        """One sweep and its report to the monitor. Returns whether more are in vain."""
        problem, is_normal = self.problem, self.equations.is_normal
        growth = self._run()
        grew = growth > 1
        expected = self._expected()
        is_promising = expected <= max(problem.tol, _TINY_ESTIMATE)
        is_creeping = self._is_stuck() and growth < _CREEPING
        is_resting = is_creeping and not grew
        # The estimate and the cost of the normal equations say little of A X = F.
        residual = monitor.observe(
            self._train_maker(),
            rank=max(self._ranks, default=1),
            check=is_promising or is_creeping or is_normal,
            guess=min(monitor.last_residual, 1.0) if is_normal else expected,
            gradient_norm=math.sqrt(self.updater.tangent_squared),
            cost=math.nan if is_normal else self.updater.cost,
            inner_iterations=self.solver.steps,
        )
        if monitor.done or math.isnan(residual):
            return False
        limited = len(self._groups) == len(self.sizes) and problem.is_limited(self._ranks)
        if monitor.stalls.is_stalled(grew=grew, limited=limited, flat=self.solver.flat):
            return True
        if is_resting or (is_promising and self.estimates[-1] < residual):
            # The thresholds, not the iteration, hold the residual up.
            factor = _LEAST_TIGHTENING * problem.tol / residual
            self._aim *= min(max(factor, _MOST_TIGHTENING), _LEAST_TIGHTENING)
        # Merging a line drops entries that look like noise, and they may not be.
        is_blind = not is_normal and residual > _BLIND * max(self.estimates[-1], problem.tol)
        if is_blind and self.grouping.part_lines():
            self._regroup()
        return False
