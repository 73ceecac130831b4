"""One fit to samples: rounds of steps at growing ranks, judged by held-out samples.

1. Steps go on until one gains little. That ends a round: ranks that the held-out samples do not
   need are cut, and new directions are added.
2. After a few rounds that have not helped those samples, the best iterate is taken up again.
3. A short last round fits all samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import time_limit
from .._linalg import norm
from ..descent._loop import Step, follow
from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..manifolds._geometry import Point, geometry_of
from ..runs._budget import Budget
from ..runs._reasons import StopReason, Verdict
from ..runs._record import Listener, Record
from ._growth import least_ranks, without_weakest_terms
from ._jacobian import Misfit, misfit_of
from ._model import Data, Model

# A round ends with a step that leaves more than this share of the misfit.
_SLOW = 0.8
# A round is idle unless it brings the held-out misfit below this share of the best.
_PROGRESS = 0.95
# Near the mean the misfit falls slowly, though each round may double what the fit explains. So a
# round that raises the explained square by this factor is not idle either.
_MORE_EXPLAINED = 1.2
# A fit interpolates if its residual is below this share of its held-out error.
_INTERPOLATES = 1e-3
# The idle rounds in a row that end the growth. It can take two to leave a saddle.
_PATIENCE = 3
# No held-out sample watches the last steps, so they are few.
_LAST_STEPS = 2
# Fewer held-out samples than this can vouch for nothing but an exact fit.
_FEWEST_HELD = 4
# How many standard errors make a gain on the held-out samples more than luck.
_SIGNIFICANT = 2.0
# A gain is clear without that test, which needs many samples, if this share of the noise is left.
_CLEARLY_LESS = 0.4
# What the held-out error may rise by when one rank is cut, and when all are cut together.
_ONE_CUT, _ALL_CUTS = 1.002, 1.02


class SampleRow(NamedTuple):
    """One row of the history. Both errors are relative to the root mean square of the values."""

    residual: float
    held_out_error: float
    rank: int
    step: float
    inner_iterations: int
    time: float


@dataclass(frozen=True)
class SampleProblem:
    """The `whole` data, split into `training` and `held`. The values have a mean square of one."""

    whole: Data
    training: Data
    held: Data
    # Makes the first prior and point from some data.
    begin: Callable[[Data], tuple[Model, Point]]
    # Makes the user's result from a tensor for the scaled values.
    restore: Callable[[Tensor], Tensor]
    limits: Ranks
    adaptive: bool
    tol: float
    rng: np.random.Generator
    budget: Budget


class Candidate(NamedTuple):
    """An iterate with its prior and errors."""

    point: Point
    model: Model
    residual: float
    held_out_error: float
    # The size of the misfit of each held-out sample.
    misfits: Array

    @property
    def noise(self) -> float:
        """The variance of the noise. A fit hides as much of it in training as it adds elsewhere."""
        return self.residual * self.held_out_error

    def meets(self, tol: float) -> bool:
        """Whether both errors do. Either alone can be small while the fit is poor."""
        return max(self.residual, self.held_out_error) <= tol


class SampleOutcome(NamedTuple):
    """What a fit leaves."""

    solution: Tensor
    residual: float
    held_out_error: float
    verdict: Verdict
    rows: Sequence[SampleRow]


def _error(misfit: Misfit) -> float:
    return math.sqrt(misfit.square) / norm(misfit.samples.roots)


def _is_better(new: Candidate, old: Candidate) -> bool:
    """Whether an iterate has the lower held-out error, and not by the luck of a few samples."""
    if new.held_out_error >= old.held_out_error or len(new.misfits) < _FEWEST_HELD:
        return False
    gains = old.misfits - new.misfits
    is_significant = gains.sum() > _SIGNIFICANT * norm(gains - gains.mean())
    return is_significant or new.noise < _CLEARLY_LESS * old.noise


class SampleRun:
    """The `Run` of a fit, and the `Course` of its descent."""

    model: Model
    best: Candidate

    def __init__(self, problem: SampleProblem, listener: Listener | None) -> None:
        self.problem = problem
        self.record: Record[SampleRow] = Record(problem.budget, listener)
        self._determined: list[Array] | None = None
        self._previous_residual = math.inf
        self._steps_in_round = self._idle_rounds = 0
        # The root mean square and the mean of the held-out misfits: the lowest so far, and at the
        # last round that was not idle. One outlier can own the first, and hide all progress.
        self._lowest_misfits = self._misfits_to_beat = np.full(2, math.inf)
        self._explained_to_beat = 0.0
        self._best_is_start = True
        # Why the ranks have stopped growing. Once it is set, the last round has begun.
        self._ending: StopReason | None = None

    @property
    def has_begun(self) -> bool:
        """Whether there is an iterate."""
        return bool(self.record.rows)

    def iterate(self) -> Verdict:
        """Fit until there is a reason to stop."""
        # The start is the least that a fit can return, so it has no time limit.
        with time_limit(lambda: math.inf):
            state = self._adopt(*self.problem.begin(self.problem.training))
            self._observe(state, Step())
        follow(self, state)
        return Verdict(self._ending or self.record.stop_reason or StopReason.PLATEAU)

    def check(self) -> None:
        """Every iterate has been measured already."""

    def result(self, verdict: Verdict) -> SampleOutcome:
        """The best iterate."""
        if not self.has_begun:
            raise MemoryError("The samples do not fit in memory even at the lowest rank.")
        best, rows = self.best, self.record.rows
        if best.meets(self.problem.tol):
            verdict = Verdict(StopReason.CONVERGED)
        elif verdict.reason is StopReason.CONVERGED:
            # The last round has left the whole of the samples above `tol`.
            verdict = Verdict(StopReason.PLATEAU)
        return SampleOutcome(
            self._solution(best), best.residual, best.held_out_error, verdict, rows
        )

    def advance(self, state: Misfit) -> tuple[Misfit, Step]:
        """One step at fixed ranks."""
        state, step, self._determined = self.model.improved(state, self.problem.budget.expired)
        self._steps_in_round += 1
        return state, step

    def review(self, state: Misfit, step: Step) -> Misfit | None:
        """Record an iterate, and choose the prior and the ranks for the next step."""
        latest = self.best if self._determined is None else self._observe(state, step)
        if self.record.stop_reason is not None:
            return None
        if self._ending is not None:
            is_over = self._steps_in_round == _LAST_STEPS
            return None if is_over else self._retuned(state, self.best.noise)
        if self.best.meets(self.problem.tol) and self._has_its_ranks(self.best.point):
            return self._last_round(StopReason.CONVERGED)
        state = self._retuned(state, latest.noise)
        is_slow = latest.residual >= _SLOW * self._previous_residual
        self._previous_residual = latest.residual
        # After an idle round, a new direction gets a second step to show what it is worth.
        if is_slow and self._steps_in_round > min(self._idle_rounds, 1):
            return self._next_round(state)
        return state

    def _solution(self, candidate: Candidate) -> Tensor:
        return self.problem.restore(candidate.model.solution(candidate.point))

    def _has_its_ranks(self, point: Point) -> bool:
        return self.problem.adaptive or point.ranks == self.problem.limits

    def _held(self, model: Model, point: Point) -> Misfit:
        return misfit_of(point, model.sampled(self.problem.held))

    def _adopt(self, model: Model, point: Point, state: Misfit | None = None) -> Misfit:
        """Go on under this model. Returns the state at the point, which may be `state`."""
        self.model = model
        if state is not None and state.point is point:
            return state
        data = self.problem.training if self._ending is None else self.problem.whole
        return misfit_of(point, model.sampled(data))

    def _retuned(self, state: Misfit, noise: float) -> Misfit:
        """The state under the prior that the last step suggests."""
        if self._determined is None:
            return state
        return self._adopt(*self.model.retuned(state, self._determined, noise), state)

    def _observe(self, state: Misfit, step: Step) -> Candidate:
        """Measure an iterate, keep it if it is the best, and tell the listener."""
        point, model, residual = state.point, self.model, _error(state)
        if self._ending is not None:
            self.best = self.best._replace(point=point, model=model, residual=residual)
            latest = self.best._replace(held_out_error=math.nan)
        else:
            held = self._held(model, point)
            latest = Candidate(point, model, residual, _error(held), np.abs(held.residual))
            misfits = latest.held_out_error, latest.misfits.mean()
            self._lowest_misfits = np.minimum(self._lowest_misfits, misfits)
            if not self.has_begun:
                self.best = latest
            elif self._displaces_best(latest):
                self.best, self._best_is_start = latest, False
        errors = residual, latest.held_out_error
        rank, time = max(point.ranks, default=1), self.problem.budget.elapsed()
        self.record.add(SampleRow(*errors, rank, step.length, step.inner_iterations, time))
        self.record.tell(lambda: self._solution(latest))
        return latest

    def _displaces_best(self, latest: Candidate) -> bool:
        """Ranks that the user has fixed come before the error."""
        if not self.problem.adaptive and sum(latest.point.ranks) > sum(self.best.point.ranks):
            self._misfits_to_beat = np.full(2, math.inf)
            return True
        return latest.meets(self.problem.tol) or _is_better(latest, self.best)

    def _has_gained(self) -> bool:
        """Whether the held-out samples have gained enough since the last round that helped them."""
        explained = self.record.rows[0].held_out_error ** 2 - self.best.held_out_error**2
        is_lower = (self._lowest_misfits < _PROGRESS * self._misfits_to_beat).any()
        if not is_lower and explained <= _MORE_EXPLAINED * self._explained_to_beat:
            return False
        self._misfits_to_beat, self._explained_to_beat = self._lowest_misfits, max(explained, 0.0)
        return True

    def _next_round(self, state: Misfit) -> Misfit | None:
        """The state at higher ranks, or that of the last round."""
        problem, self._steps_in_round = self.problem, 0
        self._idle_rounds = 0 if self._has_gained() else self._idle_rounds + 1
        if self._idle_rounds == _PATIENCE:
            return self._last_round(StopReason.PLATEAU)
        noise = _INTERPOLATES * self.best.held_out_error
        if problem.adaptive and self._idle_rounds and _error(state) < noise:
            return self._adopt(self.model, without_weakest_terms(state, noise))
        state = self._adopt(self.model, self._trimmed(self.model, state.point), state)
        if state.point.ranks == problem.limits:
            return state
        held = self._held(self.model, state.point)
        point = self.model.grown(state, held, problem.limits, self._idle_rounds, problem.rng)
        return self._adopt(self.model, point)

    def _last_round(self, reason: StopReason) -> Misfit | None:
        """The best iterate, at its least ranks and on all samples."""
        self._ending, self._steps_in_round = reason, 0
        if self._best_is_start:
            # No step has helped, so none is taken on all samples either.
            self._observe(self._adopt(*self.problem.begin(self.problem.whole)), Step())
            return None
        return self._adopt(self.best.model, self._trimmed(self.best.model, self.best.point))

    def _trimmed(self, model: Model, point: Point) -> Point:
        """The point at the least ranks that fit the held-out samples as well, or meet `tol`."""
        if not self.problem.adaptive:
            return point
        held, geometry = self._held(model, point), geometry_of(point)
        error, tol = _error(held), self.problem.tol
        ranks = least_ranks(held, max(_ONE_CUT * error, tol) * norm(held.samples.roots))
        if ranks == point.ranks:
            return point
        cut = geometry.from_tensor(geometry.rounded(point.tensor, 0.0, ranks))
        return cut if _error(self._held(model, cut)) <= max(_ALL_CUTS * error, tol) else point
