"""One search for the lowest eigenpairs: its driver, its last check, and its result."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import time_limit
from .._linalg import EPSILON, NOISE
from ..formats._cores import Cores, unfold
from ..formats._ranks import UNLIMITED, at_limit
from ..formats._train import TensorTrain
from ..operators._frobenius import precision
from ..runs._checking import CheckTimer
from ..runs._reasons import StopReason, Verdict
from ..runs._record import Listener, Record
from ..runs._stalls import ROUNDING_MARGIN, StallPolicy
from ..sweeps._driver import Driver
from ..sweeps._groups import mode_gains
from ._block import BlockTrain
from ._levels import Levels
from ._pairs import Pairs
from ._problem import EigenProblem, block_shape
from ._residuals import has_small_cores, residual_work
from ._search import Searches
from ._start import first_block, joined, unit_block
from ._updater import EigenUpdater, largest_cut

# What the sweeps would still gain takes a part of `value_tol`, so the truncations get less.
_VALUE_TIGHTENING = 0.75
# A pass drops up to this share of the error that two passes are expected to leave. While progress
# is slow, finer directions belong to the error, and would only raise the ranks.
_DROPPED_SHARE = 0.15
# The expected error has been this many times too high.
_LONG_SHOT = 2.5

_LOST_AGAIN = Verdict(
    StopReason.STALLED,
    "A lower level exists, but the sweeps lose it. Raise max_rank, or lower tol.",
)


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
    has_bounds: bool
    # Whether they meet the tolerance.
    are_accurate: bool
    scale: float
    verdict: Verdict
    rows: list[EigenRow]


class EigenRun(Driver):
    """The driver for eigenpairs, and the `Run` of a fit.

    Its measure of error is the largest true relative residual; `_levels.py` says what `value_tol`
    makes of it. The sweeps run on the `merged` modes, and the pairs are rounded in the user's.
    """

    def __init__(self, problem: EigenProblem, listener: Listener | None = None) -> None:
        super().__init__(problem.tol, StallPolicy(self._is_at_rounding_level))
        self.problem = problem
        self.groups, self.merged = problem.merged
        # Whether the start was exact, or the searches have found nothing below the pairs.
        self._is_verified = False
        self.record: Record[EigenRow] = Record(problem.budget, listener)
        self.levels = Levels(problem, np.zeros(problem.carried), 1.0)
        # The pairs of the last whole sweep, at up to a given rank. They are made on request.
        self._latest: Callable[[int], Pairs]
        self._latest = cache(lambda _: Pairs(problem, BlockTrain(unit_block(problem), False), 1.0))
        # Those pairs, or a rounding of them, once checked; their error; and the same trimmed.
        self._checked: Pairs | None = None
        self._error = math.nan
        self._trimmed: tuple[list[TensorTrain], Array] | None = None
        # The operations of all sweeps.
        self._spent = 0.0
        self._timer = CheckTimer(problem.budget, partial(residual_work, problem))

    @property
    def has_begun(self) -> bool:
        """Whether there is an iterate."""
        return bool(self.record.rows)

    def converge(self) -> Verdict:
        """Make the start, and sweep until there is a reason to stop."""
        start = first_block(self.merged)
        self.levels = Levels(self.merged, start.values, start.spacing)
        self._is_verified, self._states = start.is_exact, start.states
        if start.is_exact and self.problem.sector is None and not self.problem.guesses:
            self.levels.count = self.problem.wanted
        self._first_sum = start.values[: self.problem.wanted].sum()
        return self._sweep_from(start.cores)

    def iterate(self) -> Verdict:
        """Converge, and go on from any lower vector that a search finds."""
        verdict = self.converge()
        searches = Searches(self.problem, self.levels, self._states)
        while self._meets_tol and not self._is_verified:
            assert self._checked is not None
            # The searches take over from any spare that is still coming down.
            self.levels.count = self.problem.wanted
            if self.record.asked_to_stop:
                return Verdict(StopReason.CALLBACK)
            # The pairs are checked, so no time need be kept for that.
            self.problem.budget.reserve(0.0)
            vectors = searches.with_lower_vector(self._checked, self.updater.slow)
            if vectors is None:
                self._is_verified = True
            elif self.record.stop_reason is not None:
                return Verdict(self.record.stop_reason)
            else:
                before = self._checked.values.sum()
                verdict = self._sweep_from(joined(self.merged, vectors), must_sweep=True)
                if self._meets_tol and self._checked.values.sum() >= before:
                    return _LOST_AGAIN
        return verdict

    def _sweep_from(self, cores: Cores, must_sweep: bool = False) -> Verdict:
        self.updater = EigenUpdater(self.merged, self.levels)
        # An exact start needs no sweep as a rule, and so no samples.
        is_final = self._is_verified and not self.levels.is_searching
        self.sweep = self.merged.sweep(cores, is_free=not is_final)
        self._rank_sums = [sum(self.ranks, 1)] * 2
        self.estimates = []
        self.tightening = 1.0 if self.problem.value_tol is None else _VALUE_TIGHTENING
        self.stalls.restart()
        self.levels.provisional = 0.0
        # The values of the start are known unless it is random, or a search has added to it.
        is_known = self.problem.sector is None and not (must_sweep or self.problem.guesses)
        self.levels.history = [self.levels.values[: self.problem.wanted]] * is_known
        self._follow_levels()
        if must_sweep:
            self.step()
        else:
            self.report(check=is_final)
        if not self.run():
            return Verdict(self.record.stop_reason or StopReason.CONVERGED)
        if self._is_at_rounding_level():
            return Verdict(StopReason.ROUNDING_LEVEL)
        return Verdict(StopReason.RANK_LIMIT if self.is_limited else StopReason.STALLED)

    def _follow_levels(self) -> None:
        """Set `tol` to the residual that `value_tol` asks for, as far as the levels know it."""
        if self.problem.value_tol is not None:
            self.tol = self.levels.goal(self.levels.values) / self.levels.scale(self.levels.values)

    @property
    def _hidden(self) -> float:
        return self.levels.hidden / self.levels.scale(self.levels.values)

    def _snapshot(self) -> Callable[[int], Pairs]:
        """The present block, without what enrichment has added in vain."""
        problem, levels = self.problem, self.levels
        block = BlockTrain(self.sweep.cores, self.sweep.mirrored).part(slice(problem.wanted))
        scale = levels.scale(levels.values)
        # A direction that is an eigenvector itself has no gain, but those after it have.
        gains = [max(gain, levels.width) for gain in self.gains]
        mass = 1.0 if problem.mass is None else problem.mass.size
        gains = mode_gains(self.groups, gains, typical=problem.operator.size + scale * mass)
        accuracy, expected = scale * self.rounding_accuracy(len(problem.shape)), self.expected
        tol, spent = self.tol, self._spent

        @cache
        def pairs(rank: int) -> Pairs:
            largest = largest_cut(unfold(block.cores[-1]).T)
            thresholds = [min(accuracy / gain, largest) for gain in gains]
            # What a cut to a lower rank leaves is large, and so cheap to check.
            guess = max(min(expected, 1.0), tol) if rank == UNLIMITED else 0.1
            return Pairs(
                problem, block.rounded(problem, thresholds, rank), guess, thresholds, spent
            )

        return pairs

    def prepare(self) -> None:
        """Free the ranks of an exact start that has not met `tol`."""
        if self.sweep.limits is None:
            self.sweep.set_limits(self.merged.limits)

    def earlier_rank_sum(self) -> int:
        """The ranks of a block depend on the direction, so they are compared within one."""
        return self._rank_sums[-2]

    def run_pass(self) -> float:
        """One sweep, and the largest relative residual that it met."""
        updater, levels, budget = self.updater, self.levels, self.problem.budget
        updater.tangent[:] = 0
        updater.steps, updater.operations = 0, 0.0
        # A bond truncates all vectors together. No one of them is taken to bear over half of that.
        levels.accuracy = self.accuracy(len(self.groups)) * math.sqrt(max(levels.wanted / 2, 1))
        if self.estimates:
            reach = self.tightening * self.expected * self.trend**2 * levels.scale(levels.values)
            levels.provisional = _DROPPED_SHARE * reach / math.sqrt(len(self.groups))
        began = budget.elapsed()
        self.sweep.run(updater)
        # Making the pairs costs up to another sweep, and checking them comes on top.
        self._timer.reserve(max(self.ranks, default=1), budget.elapsed() - began)
        levels.end_sweep()
        levels.measure_gain(self.gains, updater.mass)
        self._follow_levels()
        self._spent += updater.operations
        self._rank_sums.append(sum(self.ranks, 1))
        # The samples see all vectors together.
        squares = updater.tangent.max() + self.sweep.normal_squared / self.problem.wanted
        return math.sqrt(squares) / levels.scale(levels.values)

    @property
    def may_converge(self) -> bool:
        """Not before the spares have settled. A check that costs little is worth a long shot."""
        block = BlockTrain(self.sweep.cores, self.sweep.mirrored)
        odds = _LONG_SHOT if has_small_cores(self.merged, block) else 1
        error = max(self.expected, self._hidden)
        return not self.levels.is_searching and error <= max(odds * self.tol, NOISE)

    def report(self, check: bool) -> float:
        """Add a row, with the true residual if that is asked for or overdue."""
        problem, record = self.problem, self.record
        self._checked, self._error = None, math.nan
        self._latest = latest = self._snapshot()
        # The start in a sector is random, and the levels do not know its values yet.
        is_random = problem.sector is not None and not record.rows
        total = (latest(UNLIMITED) if is_random else self.levels).values[: problem.wanted].sum()
        rank, elapsed = max(self.ranks, default=1), problem.budget.elapsed()
        steps = self.updater.steps
        record.add(EigenRow(math.nan, float(problem.user_values(total)), steps, rank, elapsed))
        # Such a check only looks for a stall, which a halved estimate rules out.
        is_advancing = len(self.estimates) > 2 and self.estimates[-1] < self.estimates[-3] / 2
        if check or (record.is_check_overdue() and not is_advancing):
            self._check_latest()
            self.stalls.record(self._error, total - self._first_sum)
        record.tell(lambda: latest(UNLIMITED).vectors())
        return self._error

    def _check_latest(self) -> None:
        """Compute the true residuals of the latest pairs.

        If there is no time for that, they are first rounded to a rank at which there is.
        """
        record = self.record
        # The result needs these pairs in any case, so they are not given up half-way.
        with time_limit(lambda: math.inf):
            whole = self._latest(UNLIMITED)

        def at(rank: int) -> tuple[Pairs, float]:
            if rank == whole.block.rank:
                return whole, whole.residuals.max()
            record.out_of_time = True
            rounded = self._latest(rank)
            return rounded, rounded.residuals.max()

        # Below the rank k, the vectors might not stay independent.
        pairs, residual = self._timer.in_time(at, whole.block.rank, least=self.problem.wanted)
        self._checked = pairs
        if record.rows:
            residual, elapsed = residual / self.levels.scale(pairs.values), record.budget.elapsed()
            record.rows[-1] = record.rows[-1]._replace(residual=float(residual), time=elapsed)
            self._error = max(residual, self._hidden)

    @property
    def _meets_tol(self) -> bool:
        return self._error <= self.tol

    @property
    def done(self) -> bool:
        """Whether the latest pairs meet `tol`, or the budget or the callback says stop."""
        has_converged = self._meets_tol and not self.levels.is_searching
        return has_converged or self.record.stop_reason is not None

    @property
    def is_limited(self) -> bool:
        """Whether a bond is at a limit that is lower than the sizes of the modes allow."""
        shape = block_shape(self.merged.shape, self.problem.wanted)
        return at_limit(self.ranks, self.merged.limits, shape)

    def _is_at_rounding_level(self) -> bool:
        """Whether rounding errors in A and M can explain the residuals of the latest check."""
        problem, pairs = self.problem, self._checked
        assert pairs is not None
        mass_noise = EPSILON if problem.mass is None else precision(problem.mass)
        noise = precision(problem.operator) + np.abs(pairs.values).max() * mass_noise
        return bool(pairs.residuals.max() <= ROUNDING_MARGIN * noise)

    def check(self) -> None:
        """Check the last pairs, and then drop the directions that a vector does not use."""
        if self._checked is None:
            self._check_latest()
        assert self._checked is not None
        self._trimmed = self._checked.trimmed(self.levels.goal(self._checked.values))

    def result(self, verdict: Verdict) -> Eigenpairs:
        """The pairs of the last whole sweep. Residuals that there was no time for are NaN."""
        problem, pairs = self.problem, self._checked or self._latest(UNLIMITED)
        known = np.full(problem.wanted, math.nan) if self._checked is None else pairs.residuals
        vectors, residuals = self._trimmed or (pairs.vectors(), known)
        scale = self.levels.scale(pairs.values)
        residuals = residuals / scale
        has_bounds = self._checked is not None and pairs.has_bounds
        are_accurate = max(residuals.max(), self._hidden) <= self.tol
        # The values have their own rounding errors, which no residual shows.
        noise = EPSILON * max(np.abs(pairs.values).max(), 1)
        if are_accurate and problem.value_tol is not None and problem.value_tol < noise:
            are_accurate, verdict = False, Verdict(StopReason.ROUNDING_LEVEL)
        if are_accurate and self._is_verified and self.has_begun:
            verdict = Verdict(StopReason.CONVERGED)
        values, scale = problem.user_values(pairs.values), float(problem.user_values(scale))
        first = EigenRow(math.nan, values.sum(), 0, pairs.block.rank, problem.budget.elapsed())
        *rows, last = self.record.rows or [first]
        rows.append(last._replace(residual=float(residuals.max())))
        return Eigenpairs(
            values, vectors, residuals, has_bounds, are_accurate, scale, verdict, rows
        )
