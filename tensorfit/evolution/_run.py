"""An integration from beginning to end: whether to repeat it more accurately, and the verdict.

An error made while X is large need not decay with X: it may lie in a slower eigenmode. Where the
bound on that effect exceeds the tolerance, the result is compared with one of another accuracy.
"""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import OutOfTimeError
from .._linalg import ABOVE_NOISE
from ..formats import _cores
from ..formats._train import TensorTrain
from ..runs._guard import is_from_user_code
from ..runs._reasons import StopReason, Verdict
from ..runs._record import Listener
from ._integrator import LOOSEST_TOL, InitialValueProblem, Integrator, StepRow
from ._states import States

# An estimated error up to this multiple of `tol` counts as meeting it.
_MARGIN = 10
# A bound up to this multiple of `tol` is trusted: only a small part of an error lies in the slowest
# eigenmode. A lower value compares more integrations in vain.
_TRUSTED_BOUND = 100
# The ratio of the tolerances of two integrations that are compared.
_RATIO = 100
# After a decay by this factor, a slower eigenmode is looked for.
_DEEP_DECAY = 1e3
# Two rates within this share of each other are taken as the same.
_SAME_RATE = 0.05
# From this difference on, the coarser of two results says nothing about the finer.
_UNRELATED = 0.3
# The outputs at which two integrations are compared, besides the one with the largest bound.
_COMPARED = 8

_GO_ON = "or go on from the state_ of an EvolutionSolver, which is X at its t_."
_MESSAGES = {
    StopReason.CONVERGED: "The estimated error is within the tolerance.",
    StopReason.RANK_LIMIT: "The rank is the limit. Raise max_rank, or tol.",
    StopReason.MAX_ITER: f"It ran out of steps. Raise max_iter, {_GO_ON}",
    StopReason.MAX_TIME: f"It ran out of time. Raise max_time, {_GO_ON}",
    StopReason.ROUNDING_LEVEL: "Rounding errors are the limit: about 1e-16 t ‖M⁻¹ A‖, and more "
    "where X decays faster than the slowest mode. Raise tol.",
    StopReason.STALLED: "No step could be solved, however short. Check that mass is positive "
    "definite, and that the coefficients stay finite.",
}
_OVERFLOW = Verdict(
    StopReason.STALLED, "X overflows. The equation is M X' + A X = F: check the sign of operator."
)


class Evolution(NamedTuple):
    """The outputs that were reached, their times and estimated errors; and X at the last `t`."""

    states: list[TensorTrain]
    times: Array
    errors: Array
    t: float
    state: TensorTrain
    rows: list[StepRow]
    verdict: Verdict


def _integrate(integrator: Integrator) -> Verdict:
    """Run an integrator."""
    try:
        return Verdict(integrator.run())
    except OverflowError as error:
        if is_from_user_code(error):
            raise
        return _OVERFLOW


def _least_rate(integrator: Integrator) -> float:
    """The rate of the slowest eigenmode that an integration has seen."""
    growth = integrator.growth
    # Transient growth comes from a non-normal A, and belongs to no eigenmode.
    least = min((step.rate for step in growth[1:]), default=0.0)
    return max(least, min(growth[-1].rate, 0.0))


def _unseen_rate(integrator: Integrator) -> float:
    """The rate of an eigenmode slower than any seen, if X decayed enough to show it; or infinity.

    A coarse integration from a start without symmetries shows it.
    """
    problem, growth = integrator.problem, integrator.growth
    if integrator.invariants.has_nonzero_total:
        return 0.0
    decay = growth[0].log_norm - growth[-1].log_norm
    equation = copy.copy(problem.equation)
    if equation.sources or not equation.rates.is_constant or decay < math.log(_DEEP_DECAY):
        return math.inf
    vectors = [problem.rng.uniform(0.5, 1, size) for size in equation.shape]
    equation.start = States.of(TensorTrain.rank_one(vectors))
    coarse = replace(problem, equation=equation, times=problem.times[-1:], max_step=math.inf)
    probe = Integrator(coarse, LOOSEST_TOL)
    if _integrate(probe).reason is StopReason.MAX_TIME:
        raise OutOfTimeError
    seen, found = _least_rate(integrator), _least_rate(probe)
    is_slower = len(probe.growth) > 1 and found < seen - _SAME_RATE * abs(seen)
    return found if is_slower else math.inf


def _bounds(integrator: Integrator, unseen_rate: float) -> Array:
    """For each output, the relative error if all steps' errors lay in the slowest eigenmode."""
    rows, growth = integrator.record.rows, integrator.growth
    least = unseen_rate
    if integrator.equation.rates.is_constant:
        least = min(least, _least_rate(integrator))
    bounds = [0.0]
    for row, before, after in zip(rows[1:], growth, growth[1:]):
        exponent = before.log_norm - after.log_norm - min(least, after.rate) * row.step
        bounds.append(min(bounds[-1] * math.exp(min(exponent, 100)) + after.error, 1e100))
    steps = np.searchsorted([row.t for row in rows], integrator.problem.times)
    return np.array(bounds)[steps]


def _compared(fine: Integrator, coarse: Integrator, bounds: Array) -> Array:
    """Estimates of the errors of the finer result. The difference is the error of the coarser."""
    spread = np.linspace(0, len(bounds) - 1, _COMPARED).astype(int)
    worst = len(bounds) - 1 - int(bounds[::-1].argmax())
    difference = max(
        _cores.distance(fine.states[index]._slices, coarse.states[index]._slices)
        for index in {worst, *spread.tolist()}
    )
    if difference > _UNRELATED:
        return np.maximum(fine.errors, np.minimum(bounds, 1))
    gained = min(fine.errors[-1] / coarse.errors[-1], 1)
    return np.maximum(fine.errors, bounds * min(gained * difference / bounds.max(), 1))


class EvolutionRun:
    """One integration, in the three steps that the guard calls."""

    has_begun = True

    def __init__(self, problem: InitialValueProblem, listener: Listener) -> None:
        self.problem = problem
        self.listener = listener
        # The integration whose states are the result, and their errors if those are amplified.
        first = Integrator(problem, problem.tol, listener)
        self._best: tuple[Integrator, Array | None] = first, None

    @property
    def _errors(self) -> Array:
        integrator, amplified = self._best
        own = np.array(integrator.errors[: len(integrator.states)])
        return own if amplified is None else amplified

    def iterate(self) -> Verdict:
        """Integrate, and verify a result that seems to meet `tol`."""
        first, most = self._best[0], _MARGIN * self.problem.tol
        verdict = _integrate(first)
        if verdict.reason is StopReason.CONVERGED and self._errors.max() <= most:
            verdict = self._verify(first)
        if verdict.reason is not StopReason.CONVERGED or self._errors.max() <= most:
            return verdict
        is_limited = first.rank_error > self.problem.tol / _MARGIN
        return Verdict(StopReason.RANK_LIMIT if is_limited else StopReason.ROUNDING_LEVEL)

    def _verify(self, integrator: Integrator) -> Verdict:
        """Bound the amplification of the errors, and integrate more accurately if it matters."""
        problem, tol = self.problem, self.problem.tol
        unseen_rate = _unseen_rate(integrator)
        bounds = _bounds(integrator, unseen_rate)
        if bounds.max() <= _TRUSTED_BOUND * tol:
            return Verdict(StopReason.CONVERGED)
        self._best = integrator, np.minimum(bounds, 1)
        # A part of x0 in a slower mode may have been cut off whole. Two results that both lack it
        # would agree, so then the tolerance must come down as far as the bound says.
        may_hide = unseen_rate < _least_rate(integrator) and integrator.is_near_eigenvector
        if not may_hide and _RATIO * tol <= LOOSEST_TOL:
            coarse = Integrator(problem, _RATIO * tol)
            if _integrate(coarse).reason is StopReason.CONVERGED:
                self._best = integrator, _compared(integrator, coarse, bounds)

        while self._errors.max() > _MARGIN / 3 * tol and integrator.tol > ABOVE_NOISE:
            factor = min(tol / bounds.max(), 1 / _RATIO) if may_hide else 1 / _RATIO
            finer = Integrator(problem, max(factor * integrator.tol, ABOVE_NOISE), self.listener)
            if (verdict := _integrate(finer)).reason is not StopReason.CONVERGED:
                return verdict
            bounds = _bounds(finer, unseen_rate)
            self._best = finer, _compared(finer, integrator, bounds)
            integrator = finer
        return Verdict(StopReason.CONVERGED)

    def check(self) -> None:
        """The errors are estimated along the way, so nothing is left to measure."""

    def _last_state(self) -> tuple[float, TensorTrain]:
        """The latest time at which X is known and is a float, and X there."""
        integrator, times = self._best[0], self.problem.times
        states, reached = integrator.states, integrator.reached
        if not states or reached.t > times[len(states) - 1]:
            with suppress(OverflowError):
                return reached.t, integrator.as_train(reached)
        if states:
            return float(times[len(states) - 1]), states[-1]
        return 0.0, self.problem.equation.start.train(0)

    def result(self, verdict: Verdict) -> Evolution:
        """The states so far."""
        integrator = self._best[0]
        states, rows = integrator.states, integrator.record.rows
        if not verdict.detail:
            verdict = Verdict(verdict.reason, _MESSAGES.get(verdict.reason, ""))
        times = self.problem.times[: len(states)]
        return Evolution(states, times, self._errors, *self._last_state(), rows, verdict)
