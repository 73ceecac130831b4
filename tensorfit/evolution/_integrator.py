"""One integration from t = 0 to the last requested time: the steps, their control, the outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from ._radau import radau
from ._reduced import Reduced, Step, Trajectory
from ._slab import Demand, Slabs
from ._states import States

# A larger tolerance would leave the estimates of the error without meaning.
LOOSEST_TOL = 0.03
# The first step is tried at this share of the span, since shortening it costs less than growing.
_FIRST_SHARE = 0.25
# It passes the first output by at most this factor. Its frame would lack what vanishes sooner.
_FIRST_REACH = 1e3
# The factor by which a step may grow after one, two, and more pairs of passes. A slab that is far
# from the frames of the last takes more passes at higher ranks, and costs more than two short ones.
_MOST_STRETCH = 4.0, 1.6, 1.1
# Steps aim at this share of the longest one that the error allows, to be rejected less often.
_SAFETY = 0.8
# A step that fails is shortened by this factor at most.
_SHRINK = 0.25
# The norm may fall by this factor within a step. All nodes are solved for as accurately as the
# smallest needs, so a larger factor costs rank.
_MOST_DECAY = 1e3
# The slabs for one step after which the integration is given up.
_MOST_ATTEMPTS = 20
# The share of `tol` for rounding an output, and for its interpolation. Neither error accumulates.
_OUTPUT_SHARE = 0.5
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

    @cached_property
    def merged(self) -> Merged:
        """The groups of modes in which the steps are taken."""
        return merged_at_once([self.equation.mass, *self.equation.operators], self.limits)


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
    of the steps before them.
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
        limits, budget = problem.merged.limits, problem.budget
        self.slabs = Slabs(self.equation, self.rule, limits, problem.rng, budget.expired)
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
        self._sweeps = 0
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
        if count and ahead[count - 1] > _SAFETY * length:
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

    def _stretch(self, step: Step, trajectory: Trajectory) -> float:
        """The factor by which the step could be longer. Below one, it has failed."""
        allowance = self._allowance(step)
        # Rounding errors do not fall with the step, and must not hold it back.
        noise = ABOVE_NOISE * trajectory.peak / trajectory.least
        excess = max(
            (trajectory.end_error - noise) / allowance,
            (trajectory.errors.max(initial=0) - noise) / max(_OUTPUT_SHARE * self.tol, allowance),
        )
        by_error = max(excess, 1e-100) ** (-1 / len(self.rule.nodes))
        decay = math.log(max(trajectory.peak / trajectory.least, 1.01))
        return min(by_error, math.log(_MOST_DECAY) / decay)

    def _planned(self, reduced: Reduced, length: float) -> Step:
        """A step up to this length that passes on a reduced equation."""
        for _ in range(_MOST_ATTEMPTS):
            step = self._step(length)
            if (stretch := self._stretch(step, reduced.solve(step))) >= 1:
                break
            length = step.length * max(_SAFETY * stretch, _SHRINK)
        return step

    # One step.

    def _attempt(self, step: Step) -> tuple[Reduced, Trajectory, bool]:
        """Sweep on the slab. The flag is false if the step is too long, or the sweeps fail."""
        trajectory: Trajectory

        def judge(reduced: Reduced) -> Demand | None:
            nonlocal trajectory
            trajectory = reduced.solve(step)
            if self._stretch(step, trajectory) < 1:
                return None
            if self.equation.sources:
                # The level of rounding errors depends on it, and the step does not.
                self._rate = reduced.common_rate(step.start + step.length, trajectory.values[-1])
            return Demand(self._allowance(step), trajectory.least)

        slabs, total = self.slabs, self.invariants.total
        is_solved = slabs.solve(step, self.reached.state, self._allowance(step), total, judge)
        self._sweeps += len(slabs.estimates)
        return slabs.reduced, trajectory, is_solved

    def _as_output(self, states: States, tol: float, known: float) -> tuple[States, float]:
        """States in the user's modes, rounded to `tol`; otherwise as `within_limits`."""
        if tol:
            states = states.rounded(tol, None, self.problem.equation.shape)
        return within_limits(states, self.problem.limits, self._output_invariants, known + tol)

    def _emit(self, states: States, errors: Array) -> None:
        """Store outputs."""
        count = len(errors)
        size = 1 if count <= _FEW_OUTPUTS else count
        tol = max(_OUTPUT_SHARE * self.tol, 4 * EPSILON)
        for first in range(0, count, size):
            group, error = self._as_output(
                states.selected(slice(first, first + size)), tol, errors.max()
            )
            trains = [group.train(index) for index in range(size)]
            self.errors += (errors[first : first + size] + error).tolist()
            self.states += trains
            self.rank_error = max(self.rank_error, error)

    def _accept(self, step: Step, trajectory: Trajectory) -> None:
        """Store the outputs of a solved slab, and move to its end."""
        # The slab holds Y = exp(shift τ) X. The way back is split into a factor and a power of two.
        logs = -step.shift * step.length * np.append(step.outputs, 1.0)
        bits = np.rint(np.clip(logs.real / math.log(2), -(2**40), 2**40))
        factors = np.exp(np.where(np.abs(bits) < 2**40, logs - bits * math.log(2), 0))
        exponents = self.slabs.exponent + bits.astype(np.int64)
        states = States(self.slabs.frame, factors[:, None] * trajectory.values, exponents)
        states = states.normalized()

        end = states.selected(slice(-1, None))
        self.invariants.watch(end)
        if self.invariants.total is None:
            self._output_invariants.drop_total()
        # The truncations are not measured; they come to about a quarter of the allowance.
        error = self.slabs.error + self._allowance(step) / 4 + self._rounding_error(step)
        self.rounding_error += self._rounding_error(step)
        self._emit(states.selected(slice(-1)), self.reached.error + error + trajectory.errors)
        limits = self.problem.merged.limits
        state, self._last_rank_error = within_limits(end, limits, self.invariants, error)
        state = state if state.frame is end.frame else state.orthogonalized()
        self.rank_error += self._last_rank_error
        error += trajectory.end_error + self._last_rank_error
        if not self._is_unitary and end.coefficients.any():
            log_size = math.log(error * trajectory.least) + self.slabs.exponent * math.log(2)
            first = len(self.states) - len(step.outputs)
            outline = _cores.orthogonalize(end.rounded(LOOSEST_TOL, None).cores(0))[0]
            unit = outline.scaled(1 / outline.norm).cores
            self.step_errors.append(StepError(step, log_size, unit, states.log_norms(), first))
        self._record(step, state, error)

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
        rank = max(core.shape[2] for core in state.frame)
        solver, seconds = self.slabs.solver, self.problem.budget.elapsed()
        self.record.add(
            StepRow(t, step.length, self.reached.error, rank, self._sweeps, solver.steps, seconds)
        )
        self._sweeps = solver.steps = 0

    def _is_at_rest(self, step: Step) -> bool:
        if self.reached.state.coefficients.any():
            return False
        return not self.equation.loads.at(step.start, step.length, self.rule.nodes).any()

    def _advance(self, step: Step) -> Step | StopReason | None:
        """Take this step or a shorter one. Gives the next step, None at the end, or a failure."""
        if self._is_at_rest(step):
            self._rest(step)
            return None if self.t == self.span else self._step(_FIRST_SHARE * self.span)
        for attempt in range(_MOST_ATTEMPTS):
            reduced, trajectory, is_solved = self._attempt(step)
            if is_solved:
                break
            self._rate = reduced.common_rate(self.t, reduced.initial)
            was_too_long = self._stretch(step, trajectory) < 1
            # The reduced equation of a slab that was not solved, or fails again, is a poor guide.
            halvings = min(attempt + (not was_too_long), 3)
            step = self._planned(reduced, _SAFETY * step.length / 2**halvings)
            if step.length <= 4 * EPSILON * self.t:
                break
        if not is_solved:
            return StopReason.RANK_LIMIT if self.slabs.is_limited else StopReason.STALLED

        most = _MOST_STRETCH[min(self.slabs.rounds, len(_MOST_STRETCH)) - 1]
        stretch = min(_SAFETY * self._stretch(step, trajectory), most)
        self._rate = reduced.common_rate(step.start + step.length, trajectory.values[-1])
        self._accept(step, trajectory)
        if self.t == self.span:
            return None
        length = stretch * step.length
        if length > _SAFETY * (self.span - self.t):
            # The margin of safety is better spent than one more short step.
            length = self.span - self.t
        # The frame of this step still holds the stiff components that can spoil the next.
        return self._planned(reduced._replace(initial=trajectory.values[-1]), length)

    def as_train(self, reached: Reached) -> TensorTrain:
        """A state between the outputs. It may be a start again, so its rounding is finer."""
        state, _ = self._as_output(reached.state, max(self.tol / 10, EPSILON), reached.error)
        return state.train(0)

    def run(self) -> StopReason:
        """Integrate until the end, or until something stops it."""
        step: Step | StopReason | None = None
        if self.span:
            first_output = self.problem.times[len(self.states)]
            step = self._step(min(_FIRST_SHARE * self.span, _FIRST_REACH * first_output))
        while not isinstance(step, StopReason):
            self.record.tell(partial(self.as_train, self.reached))
            if step is None:
                return StopReason.CONVERGED
            step = self.record.stop_reason or self._advance(step)
        return step
