"""The record of a run: its true residuals, its best iterate, and why it ends."""

from __future__ import annotations

import enum
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from .._linalg import EPSILON
from ..formats._tensor import Tensor
from ._problem import Problem


class StopReason(str, enum.Enum):
    """Why a fit ended. Only ``CONVERGED`` means that the true residual is at most ``tol``."""

    CONVERGED = "converged"
    RANK_LIMIT = "rank_limit"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    ROUNDING_LEVEL = "rounding_level"
    SINGULAR = "singular"
    STALLED = "stalled"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.CONVERGED: "The residual is at most tol.",
    StopReason.RANK_LIMIT: "The residual has levelled off, and the rank is the limit. "
    "Raise max_rank; with a fixed rank, raise that or use rank='auto'.",
    StopReason.MAX_ITER: "The solver ran out of iterations. Raise max_iter.",
    StopReason.MAX_TIME: "The solver ran out of time. Raise max_time, or resume from solution_.",
    StopReason.ROUNDING_LEVEL: "tol is below the rounding level of this system, about "
    "1e-16 ‖A‖ ‖X‖ / ‖F‖. Raise tol.",
    StopReason.SINGULAR: "The operator is singular to working precision, and the right-hand side "
    "is not compatible with it. Check the boundary conditions, remove the part of rhs in the null "
    "space (for pure Neumann ends, its mean), or rescale entries that dwarf the others.",
    StopReason.STALLED: "The residual has stopped falling, though the rank is not the limit. The "
    "operator may be singular, indefinite or badly conditioned. Check the boundary conditions, or "
    "try another solver or start.",
    StopReason.CALLBACK: "The callback asked to stop.",
    StopReason.INTERRUPTED: "The fit was interrupted. Resume it from solution_.",
}


class Row(NamedTuple):
    """One iteration's line of the history."""

    residual: float
    gradient_norm: float
    cost: float
    step: float
    inner_iterations: int
    rank: int
    time: float


@dataclass(frozen=True)
class Budget:
    """The limits on a run. `started` is a reading of `time.perf_counter`."""

    max_iter: int
    max_time: float
    check_every: int | None
    started: float


class Check(NamedTuple):
    """A true residual, with the cost at that iterate."""

    residual: float
    cost: float


# Told the iteration, its row and a way to get its iterate; a true answer stops the run.
Listener = Callable[[int, Row, Callable[[], Tensor]], bool]


class Monitor:
    """Iterations report each iterate here, and run until `reason` is set.

    `attainable` is the residual at which to stop if a singular operator rules out `tol`.
    """

    def __init__(
        self, problem: Problem, budget: Budget, listener: Listener, attainable: float
    ) -> None:
        self.problem, self.budget, self.listener, self.attainable = (
            problem,
            budget,
            listener,
            attainable,
        )
        self.rows: list[Row] = []
        self.checks: list[Check] = []
        self.reason: StopReason | None = None
        self.best: Tensor | None = None
        self.best_residual = math.inf
        self._unchecked: Callable[[], Tensor] | None = None
        self._size = 0.0

    def elapsed(self) -> float:
        """Seconds since the fit began."""
        return time.perf_counter() - self.budget.started

    def expired(self) -> bool:
        """Whether the time is up."""
        return self.elapsed() >= self.budget.max_time

    def observe(
        self,
        produce: Callable[[], Tensor],
        gradient_norm: float,
        cost: float,
        step: float,
        inner_iterations: int,
        rank: int,
        *,
        wanted: bool,
        guess: float,
    ) -> float:
        """Record an iterate; returns its true residual, or NaN where that was not computed.

        `wanted` says whether the iteration would like it computed, and `guess` what it expects.
        """
        iteration, every = len(self.rows), self.budget.check_every
        self._unchecked = produce = cache(produce)
        user_cost = self.problem.system.user_cost(cost)
        self.rows.append(
            Row(math.nan, gradient_norm, user_cost, step, inner_iterations, rank, self.elapsed())
        )
        if iteration >= self.budget.max_iter:
            self.reason = StopReason.MAX_ITER
        elif self.expired():
            self.reason = StopReason.MAX_TIME
        if self.reason or (wanted if every is None else iteration % every == 0):
            self.checks.append(Check(self._check(guess), cost))
            if self.attainable and self.levelled(3, 0.05):
                self.reason = StopReason.SINGULAR
        stop = self.listener(iteration, self.rows[-1], lambda: self.problem.to_user(produce()))
        if stop and not self.reason:
            self.reason = StopReason.CALLBACK
        return self.rows[-1].residual

    def _check(self, guess: float) -> float:
        assert self._unchecked is not None
        tensor = self._unchecked()
        residual = self.problem.residual(tensor, max(guess, self.problem.tol / 2, EPSILON))
        self._size = tensor.norm()
        if residual < self.best_residual and (
            self.best is None or residual <= self.problem.tol or not self._blown_up
        ):
            self.keep(tensor, residual)
        self.rows[-1] = self.rows[-1]._replace(residual=residual, time=self.elapsed())
        self._unchecked = None
        return residual

    def keep(self, tensor: Tensor, residual: float) -> None:
        """Make the latest iterate, or a rounding of it, the result."""
        self.best, self.best_residual = tensor, residual
        update = {"residual": residual, "rank": max(tensor.ranks), "time": self.elapsed()}
        self.rows[-1] = self.rows[-1]._replace(**update)  # type: ignore[arg-type]
        if residual <= self.problem.tol:
            self.reason = StopReason.CONVERGED
        elif residual <= self.attainable:
            self.reason = StopReason.SINGULAR

    @property
    def _blown_up(self) -> bool:
        """Whether the last checked iterate is so large that rounding errors shape its residual."""
        return EPSILON * self.problem.gain(self._size) * self._size > 1e-4

    @property
    def last_residual(self) -> float:
        """The latest true residual; infinite before the first."""
        return self.checks[-1].residual if self.checks else math.inf

    @property
    def rounding_level(self) -> float:
        """The residual that rounding errors in the last checked iterate cause."""
        return self.problem.analysis.precision * self.problem.gain(self._size) * self._size

    def levelled(self, span: int, share: float) -> bool:
        """Whether the last `span` checks have lowered the residual by less than this share.

        Far from the solution the residual can stand still while the cost falls; that is progress.
        """
        if len(self.checks) <= span:
            return False
        before, recent = self.checks[:-span], self.checks[-span:]
        falling = before[-1].cost - recent[-1].cost > 1e-3 * abs(recent[-1].cost)
        bounded = self.problem.analysis.operator.symmetric and not self.attainable
        if falling and bounded and self.rounding_level < 1e-3:
            return False
        return min(recent).residual > (1 - share) * min(
            check.residual for check in before[-2 * span :]
        )

    @property
    def at_rounding_level(self) -> bool:
        """Whether the residual is so close to the rounding level that a halt is due to it."""
        return self.best_residual < 100 * self.rounding_level

    def halt(self, limited: bool, singular: bool = False) -> None:
        """End a run that makes no more progress, and name the cause."""
        self.finish(StopReason.STALLED)
        if self.reason is StopReason.CONVERGED:
            return
        if self._blown_up or self.attainable or (singular and self.best_residual > 1e-10):
            self.reason = StopReason.SINGULAR
        elif self.at_rounding_level:
            self.reason = StopReason.ROUNDING_LEVEL
        elif limited:
            self.reason = StopReason.RANK_LIMIT

    def finish(self, reason: StopReason | None = None) -> None:
        """Check the latest iterate, if that is still to do. Convergence overrides `reason`."""
        self.reason = reason or self.reason
        if self._unchecked is not None:
            self._check(min(self.last_residual, self.rows[-1].gradient_norm, 1.0))
        if self.best_residual <= self.problem.tol:
            self.reason = StopReason.CONVERGED
