"""The driver for one linear system. Its measure of error is the true relative residual."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._linalg import EPSILON, norm
from .._parallel import operation_weight
from ..formats._cores import Canonical, Cores
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..local._inverses import local_inverses
from ..local._operator_core import operator_cores
from ..local._solver import LocalSolver
from ..local._work import PRODUCT_RATE
from ..sweeps._alternation import Sweep
from ..sweeps._driver import REDUCTION, Driver
from ..sweeps._grouping import Grouping, are_free
from ..sweeps._groups import merge, mode_gains, unmerge
from ..sweeps._merging import Part
from ._monitor import Monitor
from ._problem import Problem
from ._projected import Projected
from ._updater import LinearUpdater

# A true residual above this multiple of the estimate has a part that the sweeps do not see.
_UNSEEN = 30
# A sweep may neglect this share of the residual between the frames. More saves rank where the
# sweeps converge slowly, and takes more of them.
_COARSENESS = 0.5


class Equations(NamedTuple):
    """What the sweeps solve: A X = F, or if `is_normal` its normal equations.

    It holds the cores of both sides, with a right-hand side of norm one, and any preconditioner.
    """

    operator: Sequence[Part]
    rhs: Cores
    hermitian: bool
    preconditioner: Projected | None = None
    is_normal: bool = False
    # All modes are one, and its local system is factorized.
    is_whole: bool = False


def has_free_ranks(problem: Problem) -> bool:
    """Whether no rank limit is in sight, so that modes may be merged and their bonds lost."""
    return problem.adaptive and are_free(problem.limits, problem.rhs.shape)


class Galerkin(Driver):
    """ALS on some `equations` whose solution is that of the problem."""

    def __init__(
        self, problem: Problem, monitor: Monitor, equations: Equations, start: Canonical
    ) -> None:
        super().__init__(problem.tol, monitor.stalls)
        self.problem = problem
        self.monitor = monitor
        self.kernels = load_kernels(problem.system.dtype)
        self.equations = equations
        self.sizes = problem.system.shape
        # A merged mode has no inner bonds to limit, and a preconditioner needs the modes apart.
        may_merge = has_free_ranks(problem) and equations.preconditioner is None
        # The largest group is all modes, as many as pay, or a single one.
        largest = math.inf if equations.is_whole else None if may_merge else 0
        self.grouping = Grouping([equations.operator], self.sizes, largest)
        inverses = [] if equations.is_whole else local_inverses(equations.preconditioner)
        self.solver = LocalSolver(inverses, equations.hermitian, problem.budget.expired)
        # The normal equations square the condition, and so need twice the digits.
        reduction = REDUCTION**2 if equations.is_normal else REDUCTION
        self.updater = LinearUpdater(self.solver, equations.preconditioner is not None, reduction)
        # The nominal work of all sweeps.
        self.spent = 0.0
        self._regrouped_after = 0
        self._begin(start)

    def _begin(self, train: Canonical) -> None:
        """Set the sweep up at a train, with the present groups of modes."""
        problem = self.problem
        self._groups = groups = self.grouping.groups
        limits = [problem.limits[group.stop - 1] for group in groups[:-1]]
        self.sweep = Sweep(
            self.kernels,
            [operator_cores(self.grouping.operator(), self.kernels)],
            [merge(self.equations.rhs, groups)],
            merge(train.cores, groups, train.mirrored),
            train.mirrored,
            limits if problem.adaptive else None,
            problem.rng,
        )
        self.solver.forget_modes()

    def train_maker(self) -> Callable[[], TensorTrain]:
        """A function that makes the present train, without what enrichment has added in vain."""
        problem, sweep = self.problem, self.sweep
        thresholds = [0.0] * len(problem.limits)
        if problem.adaptive:
            gains = mode_gains(self._groups, self.gains, problem.gain(norm(sweep.cores[-1])))
            accuracy = self.rounding_accuracy(len(self.sizes))
            thresholds = [accuracy / gain for gain in gains]
        arguments = sweep.cores, sweep.mirrored, self.sizes, thresholds, problem.limits
        return lambda: TensorTrain._from_canonical(unmerge(self.kernels, *arguments))

    def regroup(self) -> bool:
        """Merge the digits of a quantized axis into a line, or undo that, by the last sweep.

        Returns whether the groups have changed.
        """
        if self._regrouped_after == len(self.estimates):
            return False
        self._regrouped_after = len(self.estimates)
        # Merging a line drops entries that look like noise. If the true residual is far above the
        # one that the sweeps see, they were none.
        grouping, solver = self.grouping, self.solver
        is_unseen = self.monitor.rows[-1].residual > _UNSEEN * max(self.estimates[-1], self.tol)
        has_parted = is_unseen and not self.equations.is_normal and grouping.part_lines()
        # All sweeps so far count: many cheap ones speak for lines as one costly one does.
        works = solver.work, self.updater.work
        weight = self.spent / sum(sum(work.values()) for work in works)
        solves, visits = ([weight * work[k] for k in range(len(self._groups))] for work in works)
        # The ranks grow about as the digits do.
        won = -math.log10(min(max(self.tol, EPSILON, self.estimates[-1]), 0.1))
        growth = max(-math.log10(max(self.tol, EPSILON)) / won, 1.0)
        arguments = solves, visits, self.ranks, growth, solver.definite
        return self._goes_on_regrouped(has_parted or grouping.merge_costly_lines(*arguments))

    def merge_lines(self) -> bool:
        """After a stall, merge the lines that seemed too costly. Returns whether there are any."""
        return self._goes_on_regrouped(self.grouping.merge_found_lines())

    def _goes_on_regrouped(self, has_changed: bool) -> bool:
        if has_changed:
            self._begin(self.train_maker()()._canonical()[0])
        return has_changed

    def prepare(self) -> None:
        """Regroup, unless that has been done since the last sweep."""
        self.regroup()

    def _accuracies(self) -> tuple[float, float]:
        """What a bond may drop in the next sweep, and what a local solve may leave.

        Both are δ near the end, and follow the residual between the frames before that:

        - An iterate far from the solution has small singular directions that are its error alone.
          Keeping them would raise the ranks without end where the sweeps converge slowly. That
          residual vanishes once the iteration has done all that the ranks allow, so dropping a
          share of it cannot hold up a solve that needs more rank.
        - In an ill-conditioned system it may be far below δ, with the true residual above `tol`.
          Without solves, the new directions would then never be used.
        """
        bonds, estimates = len(self.sizes), self.estimates
        accuracy, share = self.accuracy(bonds), _COARSENESS / math.sqrt(bonds)
        met = math.sqrt(self.updater.tangent_squared) if estimates else math.inf
        left = 0.0
        if len(estimates) > 2 and estimates[-3]:
            # As much as the normal residual is what new directions bring, and no lag of the sweeps.
            lag = math.sqrt(max(met**2 - self.sweep.normal_squared, 0.0))
            # Two sweeps lie between the residual that the last one met and what the next leaves.
            left = min(lag * min(estimates[-1] / estimates[-3], 1.0), *estimates, 1.0)
        self.follows_tol = accuracy >= share * left
        accuracy = max(accuracy, share * left)
        return accuracy, min(accuracy, max(share * met, EPSILON))

    def run_pass(self) -> float:
        """One sweep, and the residual that it met: between the frames, and normal to them."""
        updater = self.updater
        updater.begin(*self._accuracies())
        self.sweep.run(updater)
        work = sum(self.solver.work.values()) + sum(updater.work.values())
        self.spent += work
        # The forecasts of work count a complex product as a real one.
        operations = PRODUCT_RATE * work * operation_weight(self.kernels.dtype)
        self.monitor.spent = (self.monitor.spent or 0.0) + operations
        return math.sqrt(updater.tangent_squared + self.sweep.normal_squared)

    def report(self, check: bool) -> float:
        """Hand the train to the monitor."""
        self.stalls.singular |= self.solver.singular
        # The estimate and the cost of the normal equations say little of A X = F.
        is_normal = self.equations.is_normal
        return self.monitor.observe(
            self.train_maker(),
            rank=max(self.ranks, default=1),
            check=check or is_normal,
            guess=min(self.monitor.last_residual, 1.0) if is_normal else self.expected,
            gradient_norm=math.sqrt(self.updater.tangent_squared),
            cost=math.nan if is_normal else self.updater.cost,
            inner_iterations=self.solver.steps,
        )

    @property
    def done(self) -> bool:
        """Whether the monitor is satisfied."""
        return self.monitor.done

    @property
    def is_limited(self) -> bool:
        """Whether a rank is at its limit. Modes are merged only where the limits are far off."""
        return len(self._groups) == len(self.sizes) and self.problem.is_limited(self.ranks)
