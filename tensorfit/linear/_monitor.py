"""Where a method reports its iterates: the history, the true residuals and the best iterate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .._linalg import EPSILON
from ..formats._tensor import Tensor
from ..runs._checking import CheckTimer
from ..runs._record import Listener, Record
from ..runs._stalls import StallPolicy, Window
from ._candidates import Candidate
from ._checks import check_work, checked, made_exact
from ._problem import Problem

# Where the residual cannot reach `tol`, getting close to what it can is worth little.
_UNATTAINABLE = Window(3, 0.05)
# A method is plainly advancing if this many iterations have halved its lowest gradient so far.
_ADVANCING_ITERATIONS = 3


class Row(NamedTuple):
    """One iteration's line of the history."""

    residual: float
    gradient_norm: float
    cost: float
    step: float
    inner_iterations: int
    rank: int
    time: float


class Unchecked(NamedTuple):
    """An iterate that is made when first asked for, its cost, and the residual to expect."""

    tensor: Callable[[], Tensor]
    cost: float
    guess: float


class Monitor(Record[Row]):
    """A method calls `observe` on its start and after each iteration, until `done`.

    A method that returns earlier has given up; `stalls` tells it when to. Why the run ended is
    decided afterwards, in `_verdict`, from what is recorded here.
    """

    def __init__(self, problem: Problem, listener: Listener | None) -> None:
        super().__init__(problem.budget, listener)
        self.problem = problem
        self.stalls = StallPolicy(lambda: self.at_rounding_level)
        self.best: Candidate | None = None
        self.latest: Candidate | None = None
        # The residual at which to stop if a singular operator rules out `tol`.
        self.attainable = 0.0
        # The latest iterate, until it has been checked.
        self.unchecked: Unchecked | None = None
        # The operations of the method so far. One that counts them lets sketches serve as checks.
        self.spent: float | None = None
        self._timer = CheckTimer(
            problem.budget, lambda rank: check_work(problem, rank, self.credit)
        )

    @property
    def credit(self) -> float | None:
        """`spent`, unless the user says when to check, and so is after true residuals."""
        return self.spent if self.problem.check_every is None else None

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
        stopped = self.stop_reason is not None
        return stopped or self.best_residual <= self.problem.tol or self.has_settled

    def is_check_overdue(self) -> bool:
        """Never while the method is plainly advancing, since such a check only looks for a stall.

        At fixed ranks the gradient shows no advance: it vanishes while the residual stands still.
        """
        if not super().is_check_overdue():
            return False
        gradients = [row.gradient_norm for row in self.rows]
        lowest = np.fmin.reduce(gradients[:-_ADVANCING_ITERATIONS], initial=math.inf)
        is_advancing = self.problem.adaptive and gradients[-1] < lowest / 2
        return not is_advancing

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
        self._timer.reserve(rank)
        self.add(row)
        self.unchecked = iterate = Unchecked(cache(produce), cost, guess)
        if problem.check_every is not None:
            check = iteration % problem.check_every == 0
        elif not check:
            check = self.is_check_overdue()
        if check or self.stop_reason is not None:
            self.check()
        self.tell(lambda: problem.to_user(iterate.tensor()))
        return self.rows[-1].residual

    def check(self) -> None:
        """Compute the true residual of the latest iterate, if that is still to do.

        If there is no time for that, the iterate is first rounded to a rank at which there is.
        """
        problem, iterate = self.problem, self.unchecked
        if iterate is None:
            return
        whole = self.rows[-1].rank

        def at(rank: int) -> tuple[Candidate, float]:
            tensor, guess = iterate.tensor(), max(iterate.guess, problem.tol / 2, EPSILON)
            if rank == whole:
                return checked(problem, tensor, guess, self.credit), iterate.cost
            self.out_of_time = True
            limits = tuple(min(limit, rank) for limit in problem.limits)
            tensor = problem.geometry.rounded(tensor, 0.0, limits)
            # What a rounding leaves is large, and a large residual is the cheapest to bound.
            return Candidate(problem, tensor, problem.residual(tensor, 0.1)), math.nan

        self._record(*self._timer.in_time(at, whole))
        self.unchecked = None

    def finish(self) -> None:
        """Check the last iterate, and give the best one its true residual where that is cheap."""
        self.check()
        if self.best is not None and self.spent is not None:
            is_last = self.best.residual == self.rows[-1].residual
            self.best = made_exact(self.best, self.spent)
            if is_last:
                self.rows[-1] = self.rows[-1]._replace(residual=self.best.residual)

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
