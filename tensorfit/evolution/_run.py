"""An integration from beginning to end: whether to repeat it more accurately, and the verdict.

An error made while X is large need not decay with X: it may lie in a slower mode. The steps bound
how much that can amplify their errors. The bound is often far too large, so where it exceeds the
tolerance the integration is repeated more accurately, and the two results are compared.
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
from ._integrator import InitialValueProblem, Integrator, Listener, Row
from ._states import States

# An estimated error up to this multiple of `tol` counts as meeting it.
_MARGIN = 10
# A bound up to this multiple of `tol` is trusted: only a small part of an error lies in the slowest
# mode. A lower value repeats more integrations in vain.
_TRUSTED_BOUND = 100
# A repetition lowers the tolerance by a factor in this range, and not below the last value.
_TIGHTENING = 1e-3, 1e-2
_LEAST_TOL = 1e-13
# After a decay by this factor, a slower mode is looked for, at this tolerance. Two rates within the
# last share of each other are taken as the same.
_DEEP_DECAY = 1e3
_PROBE_TOL = 0.03
_SAME_RATE = 0.05
# The outputs at which two integrations are compared.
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
    rows: list[Row]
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


def _least_rate(integrator: Integrator) -> float:
    return min((step.rate for step in integrator.growth[1:]), default=0.0)


def _hidden_rate(integrator: Integrator) -> float:
    """The rate of a mode that is slower than any seen, if X decayed enough for it to matter.

    A part of x0 in such a mode may have been below the tolerance, and cut off. A coarse integration
    from a start without symmetries shows the mode. The result is infinite if there is none.
    """
    problem, growth = integrator.problem, integrator.growth
    decay = growth[0].log_norm - growth[-1].log_norm
    equation = copy.copy(problem.equation)
    if equation.sources or not equation.rates.is_constant or decay < math.log(_DEEP_DECAY):
        return math.inf
    vectors = [problem.rng.uniform(0.5, 1, size) for size in equation.shape]
    equation.start = States.of(TensorTrain.rank_one(vectors))
    coarse = replace(problem, equation=equation, times=problem.times[-1:], max_step=math.inf)
    probe = Integrator(coarse, _PROBE_TOL)
    result = _integrate(probe, lambda *_: False)
    if result.error is not None:
        raise result.error
    seen, found = _least_rate(integrator), _least_rate(probe)
    is_slower = len(probe.growth) > 1 and found < seen - _SAME_RATE * abs(seen)
    return found if is_slower else math.inf


def _bounds(integrator: Integrator, hidden_rate: float) -> Array:
    """For each output, the relative error if the errors of all steps lay in the slowest mode."""
    rows, growth = integrator.rows, integrator.growth
    rates = [step.rate for step in growth[1:]]
    if integrator.equation.rates.is_constant:
        # Growth that has passed was that of a non-normal A, and belongs to no mode.
        least = max(_least_rate(integrator), min(growth[-1].rate, 0.0))
        rates = [min(least, hidden_rate, rate) for rate in rates]
    bounds = [0.0]
    for row, before, after, rate in zip(rows[1:], growth, growth[1:], rates):
        gain = math.exp(min(before.log_norm - after.log_norm - rate * row.step, 100))
        bounds.append(min(bounds[-1] * gain + after.error, 1e100))
    steps = np.searchsorted([row.t for row in rows], integrator.problem.times)
    return np.array(bounds)[steps]


def _difference(coarse: Evolution, fine: Evolution, bounds: Array) -> float:
    """The largest relative difference, at the outputs with the largest bound and a few others."""
    spread = np.linspace(0, len(bounds) - 1, _COMPARED).astype(int)
    worst = len(bounds) - 1 - int(bounds[::-1].argmax())
    return max(
        _cores.distance(fine.states[index]._slices, coarse.states[index]._slices)
        for index in {worst, *spread.tolist()}
    )


def _with_errors(result: Evolution, errors: Array) -> Evolution:
    """The result with estimates that are at least these."""
    return result._replace(errors=np.maximum(result.errors, np.minimum(errors, 1)))


def _verified(result: Evolution, integrator: Integrator, listener: Listener) -> Evolution:
    """A complete result; or a more accurate one, if its errors may have been amplified."""
    problem = integrator.problem
    hidden_rate = _hidden_rate(integrator)
    bounds = _bounds(integrator, hidden_rate)
    while bounds.max() > _TRUSTED_BOUND * problem.tol:
        if integrator.tol <= _LEAST_TOL:
            return _with_errors(result, bounds)
        factor = min(problem.tol / bounds.max(), _TIGHTENING[1])
        if hidden_rate == math.inf:
            # With a hidden mode the bound must be met: both results could miss it, and agree.
            factor = max(factor, _TIGHTENING[0])
        coarse = result
        integrator = Integrator(problem, max(factor * integrator.tol, _LEAST_TOL))
        result = _integrate(integrator, listener)
        if result.verdict.reason is not StopReason.CONVERGED:
            return _with_errors(coarse, bounds)._replace(verdict=result.verdict, error=result.error)
        bounds = _bounds(integrator, hidden_rate)
        # The difference is the error of the coarser result, and shows how far the bound was off.
        gained = min(result.errors[-1] / coarse.errors[-1], 1)
        expected = gained * _difference(coarse, result, bounds)
        if _MARGIN * expected <= problem.tol or gained > 1 / _MARGIN:
            return _with_errors(result, expected * bounds / bounds.max())
    return result


def integrate(problem: InitialValueProblem, listener: Listener) -> Evolution:
    """The states at the requested times."""

    def is_met(result: Evolution) -> bool:
        is_complete = result.verdict.reason is StopReason.CONVERGED
        return is_complete and result.errors.max() <= _MARGIN * problem.tol

    integrator = Integrator(problem, problem.tol)
    result = _integrate(integrator, listener)
    # With a total, the slowest mode is the steady state, and its share has been restored.
    if is_met(result) and not integrator.invariants.has_nonzero_total:
        try:
            result = _verified(result, integrator, listener)
        except KeyboardInterrupt as caught:
            return result._replace(verdict=_verdict(StopReason.INTERRUPTED), error=caught)
    if is_met(result) or result.verdict.reason is not StopReason.CONVERGED:
        return result
    is_limited = integrator.rank_error > problem.tol / _MARGIN
    reason = StopReason.RANK_LIMIT if is_limited else StopReason.ROUNDING_LEVEL
    return result._replace(verdict=_verdict(reason))
