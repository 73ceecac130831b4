"""One integration from t = 0 to the last requested time: what both methods share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import ABOVE_NOISE, EPSILON
from ..formats import _cores
from ..formats._train import TensorTrain
from ..runs._budget import Budget
from ..runs._reasons import StopReason
from ..runs._record import Listener, Record
from ..sweeps._grouping import Merged, merged_at_once
from ..sweeps._groups import merge, merge_vectors
from ._equation import Equation
from ._invariants import Invariants, conserved_total, is_unitary, within_limits
from ._method import Method, without_mass
from ._radau import radau
from ._reduced import Step
from ._states import States

# A larger tolerance would leave the estimates of the error without meaning.
LOOSEST_TOL = 0.03
# Steps aim at this share of the longest one that the error allows, to be rejected less often.
SAFETY = 0.8
# A step that fails is shortened by this factor at most.
SHRINK = 0.25
# The attempts at one step after which the integration is given up.
MOST_ATTEMPTS = 20
# The share of `tol` for rounding an output, and for its interpolation. Neither error accumulates.
OUTPUT_SHARE = 0.5
# Up to this many outputs of a step are rounded one by one. More share their cores.
_FEW_OUTPUTS = 4


@dataclass(eq=False)
class InitialValueProblem:
    """An equation, the ascending `times` of its outputs, and what the user allows."""

    equation: Equation
    times: Array
    tol: float
    # The user's limits on the ranks of the states.
    limits: Sequence[int] | None
    max_step: float
    weights: Sequence[Array] | None
    rng: np.random.Generator
    budget: Budget
    method: Method

    @cached_property
    def _merged(self) -> tuple[Merged, Equation]:
        equation = self.equation
        operators = [equation.mass, *equation.operators]
        plain = without_mass(equation) if self.method.name == "splitting" else None
        if plain is None:
            merged = merged_at_once(operators, self.limits)
            return merged, equation
        # Splitting has no error within a group, so it merges whatever the limits are.
        merged = merged_at_once(operators + plain.operators * equation.has_mass, None)
        limits = self.limits and [self.limits[group.stop - 1] for group in merged.groups[:-1]]
        given = merged.operators[: len(operators)]
        others = [given[0], *(merged.operators[len(given) :] or given[1:])]
        plain = plain.on_groups(merged._replace(operators=others))
        return merged._replace(operators=given, limits=limits), plain

    @property
    def merged(self) -> Merged:
        """The groups of modes in which the steps are taken, with M and the A_k on them."""
        return self._merged[0]

    @property
    def plain(self) -> Equation:
        """For splitting: the equation on those groups, multiplied by M⁻¹."""
        return self._merged[1]


class StepRow(NamedTuple):
    """One step in the history."""

    t: float
    step: float
    error: float
    rank: int
    sweeps: int
    inner_iterations: int
    time: float


class StepError(NamedTuple):
    """What a step says of its error, for following it afterwards.

    `log_size` is the logarithm of its norm, as if it were made at the start of the `step`, and
    `state` is about X at the end, with norm one. `log_norms` are those of X at the outputs, of
    which the `first` has this number, and at the end.
    """

    step: Step
    log_size: float
    state: list[Array]
    log_norms: Array
    first: int


class Reached(NamedTuple):
    """A time, X there in the merged modes, and the estimate of its error."""

    t: float
    state: States
    error: float


def _node_count(tol: float) -> int:
    """More nodes allow longer steps, whose slabs have higher ranks."""
    return int(np.clip(round(2 - math.log10(max(tol, EPSILON))), 5, 14))


class Integrator:
    """Integrates to the accuracy `tol`, on merged modes. Outputs are split into the user's.

    `states` and `errors` are the outputs so far and their estimated errors: the sums of the errors
    of the steps before them. A subclass takes the steps.
    """

    def __init__(
        self, problem: InitialValueProblem, tol: float, listener: Listener | None = None
    ) -> None:
        self.problem = problem
        self.tol = tol
        self.equation = problem.equation.on_groups(problem.merged)
        weights = conserved_total(problem.equation, problem.weights)
        unitary = is_unitary(problem.equation)
        self._output_invariants = Invariants(problem.equation, weights, unitary)
        merged = None if weights is None else merge_vectors(weights, problem.merged.groups)
        self.invariants = Invariants(self.equation, merged, unitary)
        self.rule = radau(_node_count(tol))
        self.span = float(problem.times[-1])
        self.states: list[TensorTrain] = []
        self.errors: list[float] = []
        self.record: Record[StepRow] = Record(problem.budget, listener)
        self._is_unitary = unitary
        self.step_errors: list[StepError] = []
        # The sums of the errors that rounding and that max_rank have caused.
        self.rounding_error = 0.0
        self.rank_error = 0.0
        self._last_rank_error = 0.0
        self._rate: complex = 0.0
        # The work since the last row of the history, and the highest rank of it.
        self._sweeps = self._products = self._rank = 0
        self._begin()

    def _begin(self) -> None:
        """Bring X at t = 0 within the limits, and record it."""
        # The kernels take one type, and the start itself reaches them if it is rounded.
        given = self.problem.equation.start.astype(self.equation.dtype)
        start, self.rank_error = self._as_output(given, 0.0, ABOVE_NOISE)
        count = int(np.searchsorted(self.problem.times, 0.0, side="right"))
        self.states += [start.train(0)] * count
        self.errors += [self.rank_error] * count
        state = start.orthogonalized() if self.rank_error else given
        state = state._replace(frame=merge(state.frame, self.problem.merged.groups))
        self.reached = Reached(0.0, state, 0.0)
        self._record(Step(0.0, 0.0, 0.0, np.zeros(count), math.inf), state, self.rank_error)

    @property
    def t(self) -> float:
        """The time that the steps have reached."""
        return self.reached.t

    # The choice of a step.

    def _step(self, length: float) -> Step:
        """A step of about this length. It ends at an output if that shortens it by little."""
        length = min(length, self.problem.max_step, self.span - self.t)
        accuracy = max(self.tol, 2 * ABOVE_NOISE)
        for coefficients in (self.equation.rates, self.equation.loads):
            length = coefficients.resolved_step(self.rule, self.t, length, accuracy)
        ahead = self.problem.times[len(self.states) :] - self.t
        count = int(np.searchsorted(ahead, length + 4 * EPSILON * self.t, side="right"))
        if count and ahead[count - 1] > SAFETY * length:
            length = float(ahead[count - 1])
        ends_at_output = count and ahead[count - 1] == length
        gap = 0.0 if ends_at_output else float(ahead[count] - length)
        # A source does not decay with X.
        shift = 0.0 if self.equation.sources else self._rate
        return Step(self.t, length, shift, ahead[:count] / length, gap)

    def _rounding_error(self, step: Step) -> float:
        """The relative error that rounding in A X causes in a step."""
        stiffness = self.equation.stiffness(self.equation.rates.survey)
        # What a source sustains forgets its errors, so beyond that time they do not add up.
        forgets = self.equation.sources and self._rate.real * step.length > 1
        memory = 1 / self._rate.real if forgets else step.length
        return ABOVE_NOISE + EPSILON * stiffness * memory

    def _allowance(self, step: Step) -> float:
        """The relative error that a step may add.

        It has its share of the span. Short steps have more, in shares that sum to a logarithm.
        """
        share = min(max(step.length / self.span, 1 / (len(self.record.rows) + 10)), 0.5)
        # Beside the error that max_rank makes, more accuracy would be wasted.
        return max(share * self.tol, self._rounding_error(step), self._last_rank_error / 3)

    def _as_output(self, states: States, tol: float, known: float) -> tuple[States, float]:
        """States in the user's modes, rounded to `tol`; otherwise as `within_limits`."""
        if tol:
            states = states.rounded(tol, None, self.problem.equation.shape)
        return within_limits(states, self.problem.limits, self._output_invariants, known + tol)

    def _emit(self, states: States, errors: Array) -> None:
        """Store outputs."""
        count = len(errors)
        size = 1 if count <= _FEW_OUTPUTS else count
        tol = max(OUTPUT_SHARE * self.tol, 4 * EPSILON)
        for first in range(0, count, size):
            group, error = self._as_output(
                states.selected(slice(first, first + size)), tol, errors.max()
            )
            trains = [group.train(index) for index in range(size)]
            self.errors += (errors[first : first + size] + error).tolist()
            self.states += trains
            self.rank_error = max(self.rank_error, error)

    def _unshifted(self, step: Step, frame: list[Array], values: Array, exponent: int) -> States:
        """X at the outputs and the end, from the `values` of Y = exp(shift τ) X in 2^`exponent`."""
        # The way back is split into a factor and a power of two.
        logs = -step.shift * step.length * np.append(step.outputs, 1.0)
        bits = np.rint(np.clip(logs.real / math.log(2), -(2**40), 2**40))
        factors = np.exp(np.where(np.abs(bits) < 2**40, logs - bits * math.log(2), 0))
        return States(
            frame, factors[:, None] * values, exponent + bits.astype(np.int64)
        ).normalized()

    def _watch(self, state: States) -> None:
        """Give up the conserved total if it leaks from this state."""
        self.invariants.watch(state)
        if self.invariants.total is None:
            self._output_invariants.drop_total()

    def _note_error(self, step: Step, log_size: float, end: States, log_norms: Array) -> None:
        """Keep the `StepError` of a step whose outputs are stored, if the flow may amplify it."""
        if not self._is_unitary and end.coefficients.any():
            first = len(self.states) - len(step.outputs)
            outline = _cores.orthogonalize(end.rounded(LOOSEST_TOL, None).cores(0))[0]
            unit = outline.scaled(1 / outline.norm).cores
            self.step_errors.append(StepError(step, log_size, unit, log_norms, first))

    def _rest(self, step: Step) -> None:
        """Pass over a step on which X and F are zero."""
        zero = 0 * self.reached.state.rounded(0.5, None, self.problem.equation.shape).train(0)
        self.states += [zero] * len(step.outputs)
        self.errors += [self.reached.error] * len(step.outputs)
        self._record(step, self.reached.state, 0.0)

    def _record(self, step: Step, state: States, error: float) -> None:
        # The sum could miss an output by a rounding error.
        t = self.t + step.length if step.gap else float(self.problem.times[len(self.states) - 1])
        # One assignment, so that no interrupt can part the state from its time.
        self.reached = Reached(t, state, self.reached.error + error)
        rank = max(self._rank, *(core.shape[2] for core in state.frame))
        work = self._sweeps, self._products, self.problem.budget.elapsed()
        self.record.add(StepRow(t, step.length, self.reached.error, rank, *work))
        self._sweeps = self._products = self._rank = 0

    def _is_at_rest(self, step: Step) -> bool:
        if self.reached.state.coefficients.any():
            return False
        return not self.equation.loads.at(step.start, step.length, self.rule.nodes).any()

    def as_train(self, reached: Reached) -> TensorTrain:
        """A state between the outputs. It may be a start again, so its rounding is finer."""
        state, _ = self._as_output(reached.state, max(self.tol / 10, EPSILON), reached.error)
        return state.train(0)

    def run(self, is_futile: Callable[[], bool] = bool) -> StopReason | None:
        """Integrate until the end, or until something stops it. None if it `is_futile` first."""
        step: Step | StopReason | None = self._step(self._first_length()) if self.span else None
        while not isinstance(step, StopReason):
            if is_futile():
                return None
            self.record.tell(partial(self.as_train, self.reached))
            if step is None:
                return StopReason.CONVERGED
            if self.record.stop_reason is None and self._is_at_rest(step):
                self._rest(step)
                step = None if self.t == self.span else self._step(self._first_length())
            else:
                step = self.record.stop_reason or self._advance(step)
        return step

    # The hooks.

    def _first_length(self) -> float:
        """The step to try where none has been taken."""
        raise NotImplementedError

    def _advance(self, step: Step) -> Step | StopReason | None:
        """Take this step or a shorter one. Gives the next step, None at the end, or a failure."""
        raise NotImplementedError
