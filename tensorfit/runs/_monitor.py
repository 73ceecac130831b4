"""Where a method reports its iterates: the history, the true residuals and the best iterate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._linalg import EPSILON
from ..formats._tensor import Tensor
from ..manifolds._geometry import TUCKER
from ._candidates import Candidate
from ._problem import Problem
from ._stalls import StallPolicy, Window

# Told the iteration, its residual or NaN, its rank, the time, and a way to get its iterate.
# A true answer stops the run.
Listener = Callable[[int, float, int, float, Callable[[], Tensor]], bool]

# The speed of a true residual in units of `_check_work`, until one has been timed, and the least
# that a timing is believed.
_USUAL_SPEED = 2e9
_LEAST_SPEED = 5e8
# A check of less work than this measures the interpreter and the set-up.
_TELLING_WORK = 1e8
# An iterate that there is no time to check is rounded, by this factor at a time.
_CHEAPER_RANK = 0.8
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


def _check_work(problem: Problem, rank: int) -> float:
    """About the operations in the true residual of an iterate of this rank."""
    shape, channels, loads = problem.rhs.shape, problem.operator.ranks, max(problem.rhs.ranks)
    if problem.geometry is TUCKER:
        # The long modes are met by the factors alone, and the rest is work on the core.
        columns = max(channels) * rank + loads
        return (2.0 * sum(shape) + float(rank) ** (len(shape) - 1)) * columns**2
    bonds = [1, *(min(rank, limit) for limit in problem.limits), 1]
    cores = zip(shape, bonds, bonds[1:], channels[1:])
    return float(sum(n * left * (terms * right + loads) ** 2 for n, left, right, terms in cores))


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
        self._speed = _USUAL_SPEED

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

        if budget.max_time < math.inf:
            budget.reserve(_check_work(problem, rank) / self._speed)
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

    def _affordable(self, pending: _Pending) -> Tensor | None:
        """The latest iterate, at the highest rank whose true residual the time still allows."""
        problem = self.problem
        if problem.budget.max_time == math.inf:
            return pending.tensor()
        rank = self.rows[-1].rank
        while rank and not problem.budget.affords(_check_work(problem, rank) / self._speed):
            rank = int(_CHEAPER_RANK * rank)
        if rank == self.rows[-1].rank:
            return pending.tensor()
        self.out_of_time = True
        if not rank:
            return None
        limits = tuple(min(limit, rank) for limit in problem.limits)
        return problem.geometry.rounded(pending.tensor(), 0.0, limits)

    def _residual(self, tensor: Tensor, guess: float) -> float:
        """The true residual. Under a time limit, its time calibrates the next estimates."""
        problem, budget = self.problem, self.problem.budget
        began = budget.elapsed()
        residual = problem.residual(tensor, max(guess, problem.tol / 2, EPSILON))
        if budget.max_time < math.inf:
            work = _check_work(problem, max(tensor.ranks))
            if work > _TELLING_WORK:
                self._speed = max(work / (budget.elapsed() - began), _LEAST_SPEED)
        return residual

    def check(self) -> None:
        """Compute the true residual of the latest iterate, if that is still to do and in time."""
        problem, budget, pending = self.problem, self.problem.budget, self._pending
        if pending is None or (tensor := self._affordable(pending)) is None:
            return
        residual = self._residual(tensor, pending.guess)
        self.latest = latest = Candidate(problem, tensor, residual)
        self.rows[-1] = self.rows[-1]._replace(residual=residual, time=budget.elapsed())
        if math.isfinite(residual) and (self.best is None or latest.beats(self.best)):
            self.keep(latest)
        self._pending = None
        if residual > problem.tol:
            has_minimum = problem.hermitian and not self.attainable
            cost = pending.cost if has_minimum else math.nan
            self.stalls.record(residual, cost, latest.cost_noise)

    def keep(self, candidate: Candidate) -> None:
        """Make the latest iterate, or a rounding of it, the result."""
        self.best = candidate
        self.rows[-1] = self.rows[-1]._replace(
            residual=candidate.residual,
            rank=max(candidate.tensor.ranks),
            time=self.problem.budget.elapsed(),
        )
