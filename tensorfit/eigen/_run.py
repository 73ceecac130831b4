"""Sweeps for the lowest eigenpairs: when to sweep again, to check, and to give up."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON
from ..formats._cores import bond_ranks, unfold
from ..formats._train import TensorTrain
from ..operators._frobenius import precision
from ..runs._budget import OutOfTimeError
from ..runs._reasons import StopReason
from ..runs._stalls import StallPolicy
from ..sweeps._alternation import Sweep
from ._levels import Levels
from ._pairs import BlockTrain, Pairs
from ._problem import EigenProblem
from ._start import first_block
from ._updater import EigenUpdater, largest_cut

# A sweep is slow if it leaves this share of the estimated residual. The next sweep is not expected
# to leave less than the second share.
_SLOW, _FASTEST = 0.7, 0.05
# A failed check tightens the truncations by its miss, but at most by the first factor, and by the
# second on top of that.
_MOST_TIGHTENING, _SAFETY = 0.1, 0.7
# After this many sweeps without a check, the estimates are no longer trusted.
_MOST_UNCHECKED = 6
# A residual up to this many times the rounding error of the operator may be nothing else.
_ROUNDING_MARGIN = 100


class EigenRow(NamedTuple):
    """One line of the history. NaN marks what was not computed."""

    residual: float
    eigenvalue_sum: float
    inner_iterations: int
    rank: int
    time: float


class Eigenpairs(NamedTuple):
    """The pairs in the user's units, their true relative residuals, and the history."""

    values: Array
    vectors: list[TensorTrain]
    residuals: Array
    scale: float
    reason: StopReason
    rows: list[EigenRow]
    # Ctrl-C, or what a callback raised. The caller raises it, once it has stored the rest.
    error: BaseException | None


class EigenRun:
    """One search for eigenpairs. `listener` is told of each iterate, as in a linear solve."""

    def __init__(self, problem: EigenProblem, listener: Callable[..., bool] | None) -> None:
        self.problem = problem
        self.listener = listener
        self.rows: list[EigenRow] = []
        self.error: BaseException | None = None
        start = first_block(problem)
        self.levels = Levels(problem, start.values, start.spacing)
        self.updater = EigenUpdater(problem, self.levels)
        self.stalls = StallPolicy(self._is_at_rounding_level)
        self.sweep = Sweep(
            problem.kernels, problem.cores, [], start.cores, False, problem.limits, problem.rng
        )
        self.latest = self._snapshot(0.0)

    def _snapshot(self, accuracy: float) -> Callable[[], Pairs]:
        """The pairs of the present block, on request, without what enrichment added in vain."""
        sweep, problem, width = self.sweep, self.problem, self.levels.width
        block = BlockTrain(sweep.cores, sweep.mirrored).part(slice(problem.wanted))
        gains = [bond.gain for bond in sweep.bonds[1:]]

        @cache
        def pairs() -> Pairs:
            if not accuracy:
                return Pairs(problem, block)
            largest = largest_cut(unfold(block.cores[-1]).T)
            # A direction that is an eigenvector itself has no gain, but those after it have.
            thresholds = [min(accuracy / max(gain, width), largest) for gain in gains]
            return Pairs(problem, block.rounded(thresholds))

        return pairs

    def _residuals(self) -> Array:
        """The true relative residuals of the latest iterate."""
        pairs = self.latest()
        return pairs.residuals / self.levels.scale(pairs.values)

    def _is_at_rounding_level(self) -> bool:
        problem, pairs = self.problem, self.latest()
        mass_noise = EPSILON if problem.mass is None else precision(problem.mass)
        noise = precision(problem.operator) + np.abs(pairs.values).max() * mass_noise
        return bool(pairs.residuals.max() <= _ROUNDING_MARGIN * noise)

    def _report(self, residual: float) -> bool:
        """Record the latest iterate, and say whether the listener asks to stop."""
        problem, latest = self.problem, self.latest
        total = float(problem.user_values(self.levels.values[: problem.wanted].sum()))
        rank = max(bond_ranks(self.sweep.cores), default=1)
        elapsed = problem.budget.elapsed()
        self.rows.append(EigenRow(residual, total, self.updater.steps, rank, elapsed))
        if self.listener is None:
            return False
        try:
            iteration = len(self.rows) - 1
            return self.listener(iteration, residual, rank, elapsed, lambda: latest().vectors())
        except Exception as error:
            self.error = error
            return True

    def _sweep(self) -> float:
        """One pass. Returns an estimate of the largest relative residual that it began with."""
        updater, levels, budget = self.updater, self.levels, self.problem.budget
        updater.tangent[:] = 0
        updater.steps = 0
        began = budget.elapsed()
        self.sweep.run(updater)
        # The last check costs about as much as a sweep.
        budget.reserve(budget.elapsed() - began)
        levels.end_sweep()
        self.latest = self._snapshot(levels.accuracies(levels.values)[0])
        # The samples see all vectors together.
        squares = updater.tangent.max() + self.sweep.normal_squared / self.problem.wanted
        return math.sqrt(squares) / levels.scale(levels.values)

    def _is_limited(self) -> bool:
        """Whether a bond is at a limit that is lower than the sizes of the modes allow."""
        problem, shape = self.problem, self.problem.shape
        ranks = bond_ranks(self.sweep.cores)[:: -1 if self.sweep.mirrored else 1]
        for bond, (rank, limit) in enumerate(zip(ranks, problem.limits), 1):
            full = problem.wanted * min(math.prod(shape[:bond]), math.prod(shape[bond:]))
            if limit <= rank < full:
                return True
        return False

    def _diagnosis(self) -> StopReason:
        """Why the residual has levelled off."""
        if self._is_at_rounding_level():
            return StopReason.ROUNDING_LEVEL
        return StopReason.RANK_LIMIT if self._is_limited() else StopReason.STALLED

    def _iterate(self) -> StopReason:
        """Sweep until there is a reason to stop."""
        problem, levels = self.problem, self.levels
        if self._report(math.nan):
            return StopReason.CALLBACK
        first_sum = levels.values[: problem.wanted].sum()
        previous = math.inf
        # The ranks of a block depend on the direction, so each direction has its own record.
        sizes = [0, 0]
        unchecked = 0
        for _ in range(problem.budget.max_iter):
            estimate = self._sweep()
            size = sum(bond_ranks(self.sweep.cores))
            grew = size > sizes[self.sweep.mirrored]
            sizes[self.sweep.mirrored] = size
            expected = estimate * min(max(estimate / previous, _FASTEST), 1.0)
            is_stuck = estimate > _SLOW * previous and not grew
            previous = estimate or math.inf
            # While a guard may still come down, small residuals may belong to the wrong levels.
            is_searching = levels.count > problem.wanted
            is_promising = expected <= problem.tol and not is_searching
            must_check = is_promising or is_stuck or unchecked == _MOST_UNCHECKED
            unchecked = 0 if must_check else unchecked + 1

            residual = float(self._residuals().max()) if must_check else math.nan
            asked_to_stop = self._report(residual)
            if residual <= problem.tol and not is_searching:
                return StopReason.CONVERGED
            if asked_to_stop:
                return StopReason.CALLBACK
            if not must_check:
                continue
            self.stalls.record(residual, levels.values[: problem.wanted].sum() - first_sum)
            if self.stalls.is_stalled(grew=grew, limited=self._is_limited()):
                return self._diagnosis()
            if residual > problem.tol and (estimate < residual or is_stuck):
                # The thresholds, not the iteration, hold the residual up.
                levels.tighten(_SAFETY * max(problem.tol / residual, _MOST_TIGHTENING))
        return StopReason.MAX_ITER

    def finish(self) -> Eigenpairs:
        """Run. Whatever ends the sweeps, the pairs of the last whole one come back."""
        try:
            reason = self._iterate()
        except OutOfTimeError:
            reason = StopReason.MAX_TIME
        except MemoryError:
            reason = StopReason.RANK_LIMIT
        except KeyboardInterrupt as interrupt:
            self.error = interrupt
            reason = StopReason.INTERRUPTED
        problem, pairs = self.problem, self.latest()
        scale = self.levels.scale(pairs.values)
        vectors, residuals = pairs.separated(problem.tol * scale)
        residuals = residuals / scale
        if residuals.max() <= problem.tol:
            reason = StopReason.CONVERGED
        if not self.rows:
            self.listener = None
            self._report(math.nan)
        self.rows[-1] = self.rows[-1]._replace(residual=float(residuals.max()))
        values, user_scale = problem.user_values(pairs.values), float(problem.user_values(scale))
        return Eigenpairs(values, vectors, residuals, user_scale, reason, self.rows, self.error)
