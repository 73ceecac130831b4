"""An integration from beginning to end: whether to repeat it more accurately, and the verdict.

Where the equation has amplified the errors of the steps beyond the tolerance, the integration is
repeated with smaller ones.

Where `max_rank` spoils even the first output, all the short steps that `tol` demands of splitting
before the limit binds are wasted. So with such a limit, rough integrations come first. One of them
is the result if the limit causes more error than its own tolerance does.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE
from ..formats._train import TensorTrain
from ..runs._guard import is_from_user_code
from ..runs._reasons import StopReason, Verdict
from ..runs._record import Listener
from ._amplification import amplified_errors
from ._collocation import Collocation
from ._integrator import InitialValueProblem, Integrator, StepRow
from ._method import Method
from ._splitting import Splitting

# An estimated error up to this multiple of `tol` counts as meeting it.
_MARGIN = 10
# An error near one says little about the amplification, since X itself is wrong. So one repetition
# lowers the tolerance by this factor at most.
_LEAST_FACTOR = 1e-4
# The largest `tol` of a rough integration, and its ratio to the next. That costs five times more.
_ROUGHEST, _ROUGH_RATIO = 4e-3, 30
# The first steps build the frames, and say little about the later ones.
_SETTLING = 5

_GO_ON = "or go on from the state_ of an EvolutionSolver, which is X at its t_."
_MESSAGES = {
    StopReason.CONVERGED: "The estimated error is within the tolerance.",
    StopReason.RANK_LIMIT: "The rank is the limit. Raise max_rank, or tol.",
    StopReason.MAX_ITER: f"It ran out of steps. Raise max_iter, {_GO_ON}",
    StopReason.MAX_TIME: f"It ran out of time. Raise max_time, {_GO_ON}",
    StopReason.ROUNDING_LEVEL: "Rounding errors are the limit: about 1e-16 t ‖M⁻¹ A‖, and more "
    "where the equation amplifies them, as when X decays faster than the slowest mode. Raise tol.",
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
    method: str


def _is_too_slow(integrator: Integrator) -> bool:
    """Whether splitting has settled at steps of which more are left than collocation would cost."""
    steps = [row.step for row in integrator.record.rows[1:]]
    if len(steps) < _SETTLING or steps[-1] > 2 * steps[-3]:
        return False
    problem, length = integrator.problem, max(steps[-3:])
    # max_step would hold collocation back as well.
    is_free = length < problem.max_step / 2
    return is_free and integrator.span - integrator.t > problem.method.most_steps * length


def _integrate(integrator: Integrator) -> Verdict | None:
    """Run an integrator. None if it is given up: as too slow, or as rough without a reason."""
    problem = integrator.problem
    at_zero = len(integrator.states)

    def is_futile() -> bool:
        has_output = len(integrator.states) > at_zero
        is_too_rough = has_output and problem.tol < integrator.tol > integrator.rank_error
        return is_too_rough or _is_too_slow(integrator)

    try:
        reason = integrator.run(is_futile)
    except OverflowError as error:
        if is_from_user_code(error):
            raise
        return _OVERFLOW
    return None if reason is None else Verdict(reason)


def _tolerances(problem: InitialValueProblem) -> list[float]:
    """Those of the rough integrations, and then `tol`."""
    tols = [problem.tol]
    if problem.method.name == "splitting" and problem.limits is not None and problem.times[-1]:
        while ABOVE_NOISE < _ROUGH_RATIO * tols[0] <= _ROUGHEST:
            tols.insert(0, _ROUGH_RATIO * tols[0])
    return tols


class EvolutionRun:
    """One integration, in the three steps that the guard calls."""

    has_begun = True

    def __init__(self, problem: InitialValueProblem, listener: Listener) -> None:
        self.problem = problem
        self.listener = listener
        self._tols = iter(_tolerances(problem))
        # The integration whose states are the result, and their errors once those are verified.
        first = self._integrator(next(self._tols))
        self._best: tuple[Integrator, Array | None] = first, None

    def _integrator(self, tol: float) -> Integrator:
        kind = Splitting if self.problem.method.name == "splitting" else Collocation
        return kind(self.problem, tol, self.listener)

    @property
    def _errors(self) -> Array:
        integrator, amplified = self._best
        own = np.array(integrator.errors[: len(integrator.states)])
        return own if amplified is None else amplified

    def iterate(self) -> Verdict:
        """Integrate, and again for as long as smaller errors of the steps would help."""
        tol = self.problem.tol
        integrator, enough = self._best[0], _MARGIN / 3 * tol
        while (verdict := _integrate(integrator)) is None or verdict.reason is StopReason.CONVERGED:
            if verdict is None:
                if _is_too_slow(integrator):
                    self.problem = replace(self.problem, method=Method("collocation"))
                integrator = self._integrator(next(self._tols, integrator.tol))
                if self._best[1] is None:
                    self._best = integrator, None
                continue
            own = max(integrator.errors)
            if own > _MARGIN * tol:
                self._best = integrator, None
                break
            self._best = integrator, amplified_errors(integrator, enough)
            error = self._errors.max()
            can_improve = own <= _MARGIN * integrator.tol and integrator.tol > ABOVE_NOISE
            if error <= enough or not can_improve:
                break
            finer = max(enough / 3 / error, _LEAST_FACTOR) * integrator.tol
            integrator = self._integrator(max(finer, ABOVE_NOISE))
        if verdict.reason is not StopReason.CONVERGED or self._errors.max() <= _MARGIN * tol:
            return verdict
        is_limited = integrator.rank_error > max(integrator.errors) / _MARGIN
        return Verdict(StopReason.RANK_LIMIT if is_limited else StopReason.ROUNDING_LEVEL)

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
        last = self._last_state()
        return Evolution(
            states, times, self._errors, *last, rows, verdict, integrator.problem.method.name
        )
