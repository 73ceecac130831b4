"""Where a method reports its iterates: the history, the true residuals and the best iterate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..formats._tensor import Tensor
from ..runs._stalls import StallPolicy, Window
from ._candidates import Candidate
from ._checking import Checker
from ._problem import Problem

# Told the iteration, its residual or NaN, its rank, the time, and a way to get its iterate.
# A true answer stops the run.
Listener = Callable[[int, float, int, float, Callable[[], Tensor]], bool]

# After this many iterations without a check, one is made whatever the method thinks. Only checks
# can show a stall, but each may cost as much as an iteration.
_MOST_UNCHECKED = 4
# Where the residual cannot reach `tol`, getting close to what it can is worth little.
_UNATTAINABLE = Window(3, 0.05)


class Row(NamedTuple):
    """One iteration's line of the history."""

    residual: float
    gradient_norm: float
    cost: float
    step: float
    inner_iterations: int
    rank: int
    time: float


class _Pending:
    """The latest iterate, made when first asked for, and what the method said of it."""

    def __init__(self, produce: Callable[[], Tensor], cost: float, guess: float) -> None:
        self._produce = produce
        self._tensor: Tensor | None = None
        self.cost = cost
        self.guess = guess

    def tensor(self) -> Tensor:
        if self._tensor is None:
            self._tensor = self._produce()
        return self._tensor


class Monitor:
    """A method calls `observe` on its start and after each iteration, until `done`.

    A method that returns earlier has given up; `stalls` tells it when to. Why the run ended is
    decided afterwards, in `_verdict`, from what is recorded here.
    """

    def __init__(self, problem: Problem, listener: Listener | None) -> None:
        self.problem = problem
        self.listener = listener
        self.rows: list[Row] = []
        self.stalls = StallPolicy(lambda: self.at_rounding_level)
        self.best: Candidate | None = None
        self.latest: Candidate | None = None
        # The residual at which to stop if a singular operator rules out `tol`.
        self.attainable = 0.0
        self.out_of_iterations = False
        self.out_of_time = False
        self.asked_to_stop = False
        # What the listener raised.
        self.error: BaseException | None = None
        self._pending: _Pending | None = None
        self._checker = Checker(problem)

    def expired(self) -> bool:
        """Whether the time is up."""
        return self.problem.budget.expired()

    @property
    def best_residual(self) -> float:
        """The true residual of the best iterate; infinite before the first check."""
        return math.inf if self.best is None else self.best.residual

    @property
    def last_residual(self) -> float:
        """The latest true residual; infinite before the first check."""
        return math.inf if self.latest is None else self.latest.residual

    @property
    def at_rounding_level(self) -> bool:
        """Whether rounding errors can explain the residual. Reads `problem.precision`."""
        return self.latest is not None and self.latest.explains(self.best_residual)

    @property
    def has_settled(self) -> bool:
        """Whether a singular system is solved as far as it can be."""
        if not self.attainable:
            return False
        return self.best_residual <= self.attainable or self.stalls.levelled(_UNATTAINABLE)

    @property
    def done(self) -> bool:
        """Whether the method must return."""
        stopped = self.out_of_iterations or self.out_of_time or self.asked_to_stop
        return stopped or self.best_residual <= self.problem.tol or self.has_settled

    def observe(
        self,
        produce: Callable[[], Tensor],
        *,
        rank: int,
        check: bool,
        guess: float,
        gradient_norm: float = math.nan,
        cost: float = math.nan,
        step: float = math.nan,
        inner_iterations: int = 0,
    ) -> float:
        """Record an iterate. Returns its true residual, or NaN where that was not computed.

        `produce` makes the iterate, and must stay valid until the next call. `check` says whether
        the method wants the true residual, and `guess` what it expects. The rest is the history.
        """
        problem, budget = self.problem, self.problem.budget
        iteration = len(self.rows)
        user_cost = problem.system.user_cost(cost)
        row = Row(
            math.nan, gradient_norm, user_cost, step, inner_iterations, rank, budget.elapsed()
        )
        self.rows.append(row)
        self._pending = pending = _Pending(produce, cost, guess)

        budget.reserve(self._checker.seconds(rank))
        self.out_of_iterations = iteration >= budget.max_iter
        self.out_of_time = budget.expired()
        if problem.check_every is not None:
            check = iteration % problem.check_every == 0
        elif not check:
            check = self._is_overdue()
        if check or self.out_of_iterations or self.out_of_time:
            self.check()
        self._tell_listener(pending)
        return self.rows[-1].residual

    def _is_overdue(self) -> bool:
        """Whether the method has long gone unchecked, though its rank is no longer on the rise."""
        *earlier, latest = self.rows
        recent = earlier[-_MOST_UNCHECKED:]
        if len(recent) < _MOST_UNCHECKED or not all(math.isnan(row.residual) for row in recent):
            return False
        return latest.rank <= max(row.rank for row in recent)

    def _tell_listener(self, pending: _Pending) -> None:
        if self.listener is None:
            return
        row = self.rows[-1]

        def solution() -> Tensor:
            return self.problem.to_user(pending.tensor())

        try:
            iteration = len(self.rows) - 1
            stop = self.listener(iteration, row.residual, row.rank, row.time, solution)
        except BaseException as error:
            # It is raised again once the best iterate is safe.
            self.error = error
            stop = True
        self.asked_to_stop = stop

    def check(self) -> None:
        """Compute the true residual of the latest iterate, if that is still to do."""
        pending = self._pending
        if pending is None:
            return
        rank = self.rows[-1].rank
        if self._checker.affords(rank):
            self._record(self._checker.check(pending.tensor(), pending.guess), pending.cost)
        else:
            self.out_of_time = True
            if (rounded := self._checker.check_rounded(pending.tensor, rank)) is not None:
                self._record(rounded, math.nan)
        self._pending = None

    def _record(self, latest: Candidate, cost: float) -> None:
        self.latest = latest
        time = self.problem.budget.elapsed()
        self.rows[-1] = self.rows[-1]._replace(residual=latest.residual, time=time)
        if math.isfinite(latest.residual) and (self.best is None or latest.beats(self.best)):
            self.keep(latest)
        if latest.residual > self.problem.tol:
            has_minimum = self.problem.hermitian and not self.attainable
            self.stalls.record(
                latest.residual, cost if has_minimum else math.nan, latest.cost_noise
            )

    def keep(self, candidate: Candidate) -> None:
        """Make the latest iterate, or a rounding of it, the result."""
        self.best = candidate
        self.rows[-1] = self.rows[-1]._replace(
            residual=candidate.residual,
            rank=max(candidate.tensor.ranks),
            time=self.problem.budget.elapsed(),
        )
