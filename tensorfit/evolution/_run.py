"""An integration from beginning to end: whether to repeat it more accurately, and the verdict.

An error made while X is large need not decay with X: it may lie in a slower mode. Where the bound
on that effect exceeds the tolerance, the result is compared with one of another accuracy.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..formats import _cores
from ..formats._train import TensorTrain
from ..runs._reasons import OUT_OF_MEMORY, StopReason, Verdict
from ._integrator import LOOSEST_TOL, InitialValueProblem, Integrator, Listener, StepRow
from ._states import States

# An estimated error up to this multiple of `tol` counts as meeting it.
_MARGIN = 10
# A bound up to this multiple of `tol` is trusted: only a small part of an error lies in the slowest
# mode. A lower value compares more integrations in vain.
_TRUSTED_BOUND = 100
# The ratio of the tolerances of two integrations that are compared, and the least tolerance.
_RATIO = 100
_LEAST_TOL = 1e-13
# After a decay by this factor, a slower mode is looked for.
_DEEP_DECAY = 1e3
# Two rates within this share of each other are taken as the same.
_SAME_RATE = 0.05
# From this difference on, the coarser of two results says nothing about the finer.
_UNRELATED = 0.3
# The outputs at which two integrations are compared, besides the one with the largest bound.
_COMPARED = 8

_MESSAGES = {
    StopReason.CONVERGED: "The estimated error is within the tolerance.",
    StopReason.RANK_LIMIT: "The rank is the limit. Raise max_rank, or tol.",
    StopReason.MAX_ITER: "It ran out of steps. Raise max_iter.",
    StopReason.MAX_TIME: "It ran out of time. Raise max_time, or go on from the last state.",
    StopReason.ROUNDING_LEVEL: "Rounding errors are the limit: about 1e-16 t ‖M⁻¹ A‖, and more "
    "where X decays faster than the slowest mode. Raise tol.",
    StopReason.STALLED: "No step could be solved, however short. Check that mass is positive "
    "definite, and that the coefficients stay finite.",
}
_OVERFLOW = Verdict(
    StopReason.STALLED, "X overflows. The equation is M X' + A X = F: check the sign of operator."
)


class Evolution(NamedTuple):
    """The states that were reached, their estimated errors, and the history of their steps."""

    states: list[TensorTrain]
    errors: Array
    rows: list[StepRow]
    verdict: Verdict
    # Ctrl-C, or what a callback or a coefficient raised. The caller raises it, after storing.
    error: BaseException | None = None


def _verdict(reason: StopReason) -> Verdict:
    return Verdict(reason, _MESSAGES.get(reason, ""))


def _integrate(integrator: Integrator, listener: Listener) -> Evolution:
    """Whatever ends the integration, the states so far come back."""
    error: BaseException | None = None
    try:
        verdict = _verdict(integrator.run(listener))
    except MemoryError:
        verdict = OUT_OF_MEMORY
    except OverflowError:
        verdict = _OVERFLOW
    except (KeyboardInterrupt, Exception) as caught:
        error = caught
        verdict = _verdict(StopReason.INTERRUPTED)
    errors = np.array(integrator.errors[: len(integrator.states)])
    return Evolution(integrator.states, errors, integrator.rows, verdict, error)


def _on_the_side(integrator: Integrator) -> Evolution:
    """An integration that the user is not shown."""
    result = _integrate(integrator, lambda *_: False)
    if result.error is not None:
        raise result.error
    return result


def _least_rate(integrator: Integrator) -> float:
    """The rate of the slowest mode that an integration has seen."""
    growth = integrator.growth
    # ErrorGrowth that has passed was that of a non-normal A, and belongs to no mode.
    least = min((step.rate for step in growth[1:]), default=0.0)
    return max(least, min(growth[-1].rate, 0.0))


def _unseen_rate(integrator: Integrator) -> float:
    """The rate of a mode slower than any seen, if X decayed enough for it to matter; or infinity.

    A coarse integration from a start without symmetries shows the mode.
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
    _on_the_side(probe)
    seen, found = _least_rate(integrator), _least_rate(probe)
    is_slower = len(probe.growth) > 1 and found < seen - _SAME_RATE * abs(seen)
    return found if is_slower else math.inf


def _bounds(integrator: Integrator, unseen_rate: float) -> Array:
    """For each output, the relative error if the errors of all steps lay in the slowest mode."""
    rows, growth = integrator.rows, integrator.growth
    least = unseen_rate
    if integrator.equation.rates.is_constant:
        least = min(least, _least_rate(integrator))
    bounds = [0.0]
    for row, before, after in zip(rows[1:], growth, growth[1:]):
        log_gain = before.log_norm - after.log_norm - min(least, after.rate) * row.step
        bounds.append(min(bounds[-1] * math.exp(min(log_gain, 100)) + after.error, 1e100))
    steps = np.searchsorted([row.t for row in rows], integrator.problem.times)
    return np.array(bounds)[steps]


def _compared(fine: Evolution, coarse: Evolution, bounds: Array) -> Array:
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


def _verified(result: Evolution, integrator: Integrator, listener: Listener) -> Evolution:
    """A complete result; or a more accurate one, if its errors have been amplified."""
    problem, tol = integrator.problem, integrator.problem.tol
    unseen_rate = _unseen_rate(integrator)
    bounds = _bounds(integrator, unseen_rate)
    if bounds.max() <= _TRUSTED_BOUND * tol:
        return result
    # A part of x0 in a slower mode may have been cut off whole. Two results that both lack it would
    # agree, so then the tolerance must come down as far as the bound says.
    may_hide = unseen_rate < _least_rate(integrator) and integrator.is_in_a_mode
    errors = np.minimum(bounds, 1)
    if not may_hide and _RATIO * tol <= LOOSEST_TOL:
        coarse = _on_the_side(Integrator(problem, _RATIO * tol))
        if coarse.verdict.reason is StopReason.CONVERGED:
            errors = _compared(result, coarse, bounds)

    while errors.max() > _MARGIN / 3 * tol and integrator.tol > _LEAST_TOL:
        factor = min(tol / bounds.max(), 1 / _RATIO) if may_hide else 1 / _RATIO
        integrator = Integrator(problem, max(factor * integrator.tol, _LEAST_TOL))
        finer = _integrate(integrator, listener)
        if finer.verdict.reason is not StopReason.CONVERGED:
            return result._replace(errors=errors, verdict=finer.verdict, error=finer.error)
        bounds = _bounds(integrator, unseen_rate)
        errors = _compared(finer, result, bounds)
        result = finer
    return result._replace(errors=errors)


def integrate(problem: InitialValueProblem, listener: Listener) -> Evolution:
    """The states at the requested times."""

    def is_met(result: Evolution) -> bool:
        is_complete = result.verdict.reason is StopReason.CONVERGED
        return is_complete and result.errors.max() <= _MARGIN * problem.tol

    integrator = Integrator(problem, problem.tol)
    result = _integrate(integrator, listener)
    if is_met(result):
        try:
            result = _verified(result, integrator, listener)
        except KeyboardInterrupt as caught:
            return result._replace(verdict=_verdict(StopReason.INTERRUPTED), error=caught)
    if is_met(result) or result.verdict.reason is not StopReason.CONVERGED:
        return result
    is_limited = integrator.rank_error > problem.tol / _MARGIN
    reason = StopReason.RANK_LIMIT if is_limited else StopReason.ROUNDING_LEVEL
    return result._replace(verdict=_verdict(reason))
