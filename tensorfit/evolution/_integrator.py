"""One integration from t = 0 to the last requested time: the steps, their control, the outputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON
from ..formats import _cores
from ..formats._train import TensorTrain
from ..kernels._backend import load_kernels
from ..runs._budget import Budget, OutOfTimeError
from ..runs._reasons import StopReason
from ._equation import Equation
from ._invariants import Invariants
from ._radau import radau
from ._reduced import Reduced, Step, Trajectory
from ._slab import Slabs
from ._states import States

# A larger tolerance would leave the estimates of the error without meaning.
LOOSEST_TOL = 0.03
# The first step is tried at this share of the span, since shortening it costs less than growing.
_FIRST_SHARE = 0.25
# It passes the first output by at most this factor. Its frame would lack what vanishes sooner.
_FIRST_REACH = 1e3
# The factor by which a step may grow after one, two, and more pairs of passes. A slab that is far
# from the frames of the last takes more passes at higher ranks, and costs more than two short ones.
_MOST_GROWTH = 4.0, 1.6, 1.1
# The factors between which a step that fails is shortened.
_SHRINK = 0.25, 0.8
# Steps aim at this share of the longest one that the error allows, to be rejected less often.
_SAFETY = 0.9
# The norm may fall by this factor within a step. All nodes are solved for as accurately as the
# smallest needs, so a larger factor costs rank.
_MOST_DECAY = 1e3
# The pairs of passes after which a slab is given up for a shorter one, and the slabs after which
# the integration is.
_MOST_ROUNDS = 12
_MOST_ATTEMPTS = 20
# The share of `tol` for rounding an output, and for its interpolation. Neither error accumulates.
_OUTPUT_SHARE = 0.5
# Up to this many outputs of a step are rounded one by one. More share their cores.
_FEW_OUTPUTS = 4
# The rounding errors of a step that is not stiff, relative to the largest norm on it.
_LEAST_ERROR = 500 * EPSILON
# Restoring an invariant may scale a state by this many times its estimated error. What a total
# loses in the tails of a distribution can be far more, and scaling would move it into the bulk.
_SLACK = 3


@dataclass(eq=False)
class InitialValueProblem:
    """An equation, the ascending `times` of its outputs, and what the user allows."""

    equation: Equation
    times: Array
    tol: float
    # The user's limits on the ranks of the states, and those of a slab.
    limits: Sequence[int] | None
    slab_limits: Sequence[int]
    max_step: float
    weights: Sequence[Array] | None
    rng: np.random.Generator
    budget: Budget


class StepRow(NamedTuple):
    """One step in the history."""

    t: float
    step: float
    error: float
    rank: int
    sweeps: int
    inner_iterations: int
    time: float


class ErrorGrowth(NamedTuple):
    """What a step says of the growth of errors: its own, log ‖X‖ at its end, and `common_rate`."""

    error: float
    log_norm: float
    rate: float


# Is told of each step, and given the state after it on request. Returns whether to stop.
Listener = Callable[[int, StepRow, Callable[[], TensorTrain]], bool]


def _node_count(tol: float) -> int:
    """More nodes allow longer steps, whose slabs have higher ranks."""
    return int(np.clip(round(2 - math.log10(max(tol, EPSILON))), 5, 14))


class Integrator:
    """Integrates to the accuracy `tol`. After any interruption, its attributes hold what is done.

    `states` and `errors` are the outputs so far and their estimated errors: the sums of the errors
    of the steps before them.
    """

    def __init__(self, problem: InitialValueProblem, tol: float) -> None:
        self.problem = problem
        self.equation = problem.equation
        self.tol = tol
        self.invariants = Invariants(problem.equation, problem.weights)
        self.rule = radau(_node_count(tol))
        kernels = load_kernels(self.equation.dtype, problem.budget.remaining())
        self.slabs = Slabs(
            self.equation,
            self.rule,
            kernels,
            problem.slab_limits,
            problem.rng,
            problem.budget.expired,
        )
        self.span = float(problem.times[-1])
        self.t = 0.0
        start = self.equation.start
        self.state = start._replace(coefficients=start.coefficients.astype(self.equation.dtype))
        self.states: list[TensorTrain] = []
        self.errors: list[float] = []
        self.rows: list[StepRow] = []
        self.growth: list[ErrorGrowth] = []
        # The sum of the errors that max_rank has caused, and the latest of them.
        self.rank_error = 0.0
        self._last_rank_error = 0.0
        # Whether the last state is close to an eigenvector.
        self.is_in_a_mode = False
        self._error = 0.0
        self._rate: complex = 0.0
        self._sweeps = 0
        self._begin()

    def _begin(self) -> None:
        """Bring X at t = 0 within the limits, and record it."""
        start, self.rank_error = self._within_limits(self.state, 0.0, _LEAST_ERROR)
        if self.rank_error:
            self.state = start.orthogonalized()
        count = int(np.searchsorted(self.problem.times, 0.0, side="right"))
        self.states += [start.train(0)] * count
        self.errors += [self.rank_error] * count
        self._record(Step(0.0, 0.0, 0.0, np.zeros(count), math.inf), self.rank_error)

    # The choice of a step.

    def _step(self, length: float) -> Step:
        """A step of about this length. It ends at an output if that shortens it by little."""
        length = min(length, self.problem.max_step, self.span - self.t)
        accuracy = max(self.tol, 2 * _LEAST_ERROR)
        for coefficients in (self.equation.rates, self.equation.loads):
            length = coefficients.resolved_step(self.rule, self.t, length, accuracy)
        ahead = self.problem.times[len(self.states) :] - self.t
        count = int(np.searchsorted(ahead, length + 4 * EPSILON * self.t, side="right"))
        if count and ahead[count - 1] > _SHRINK[1] * length:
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
        return _LEAST_ERROR + EPSILON * stiffness * memory

    def _allowance(self, step: Step) -> float:
        """The relative error that a step may add.

        It has its share of the span. Short steps have more, in shares that sum to a logarithm.
        """
        share = min(max(step.length / self.span, 1 / (len(self.rows) + 10)), 0.5)
        # Beside the error that max_rank makes, more accuracy would be wasted.
        return max(share * self.tol, self._rounding_error(step), self._last_rank_error / 3)

    def _stretch(self, step: Step, trajectory: Trajectory) -> float:
        """The factor by which the step could be longer. Below one, it has failed."""
        allowance = self._allowance(step)
        # Rounding errors do not fall with the step, and must not hold it back.
        noise = _LEAST_ERROR * trajectory.peak / trajectory.least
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
            length = step.length * float(np.clip(_SAFETY * stretch, *_SHRINK))
        return step

    # One step.

    def _attempt(self, step: Step) -> tuple[Reduced, Trajectory, bool]:
        """Sweep until the slab is solved, or is seen to be too long. The flag tells which."""
        slabs, allowance = self.slabs, self._allowance(step)
        slabs.begin(step, self.state, allowance, self.invariants.total)
        before = math.inf
        for _ in range(_MOST_ROUNDS):
            ranks = sum(_cores.bond_ranks(slabs.frame))
            slabs.improve()
            self._sweeps += 2
            reduced = slabs.reduced()
            trajectory = reduced.solve(step)
            if self._stretch(step, trajectory) < 1:
                break
            if self.equation.sources:
                # The level of rounding errors depends on it, and the step does not.
                self._rate = reduced.common_rate(step.start + step.length, trajectory.values[-1])
            aimed_at = allowance * slabs.size
            allowance = self._allowance(step)
            slabs.aim(allowance, trajectory.least)
            was_too_coarse = aimed_at > 3 * allowance * slabs.size
            if slabs.error <= allowance and not was_too_coarse:
                return reduced, trajectory, True
            is_growing = sum(_cores.bond_ranks(slabs.frame)) > ranks
            is_slow = slabs.error > before / 2 and not was_too_coarse
            before = slabs.error
            if is_slow and slabs.tighten():
                before = math.inf
            elif is_slow and not is_growing:
                break
        return reduced, trajectory, False

    def _within_limits(self, states: States, tol: float, known: float) -> tuple[States, float]:
        """States rounded, with the invariants restored, and the error that max_rank has caused.

        `known` is the estimate of the error that they have already.
        """
        limits = self.problem.limits
        fine = states.rounded(tol, None) if tol else states
        for spare in (0, 1):
            rounded, error = fine, 0.0
            lowered = None if limits is None else [max(limit - spare, 1) for limit in limits]
            if fine.exceeds(lowered):
                rounded = fine.rounded(max(tol, EPSILON), lowered)
                error = _cores.distance(fine.cores(-1), rounded.cores(-1))
            slack = _SLACK * (known + tol + error)
            restored = self.invariants.restored(rounded, slack)
            # Restoring a total can take one more rank, which must then be left spare.
            if not restored.exceeds(limits):
                return restored, error
        return rounded, error

    def _emit(self, states: States, errors: Array) -> None:
        """Store outputs."""
        count = len(errors)
        size = 1 if count <= _FEW_OUTPUTS else count
        tol = max(_OUTPUT_SHARE * self.tol, 4 * EPSILON)
        for first in range(0, count, size):
            group, error = self._within_limits(
                states.selected(slice(first, first + size)), tol, errors.max()
            )
            trains = [group.train(index) for index in range(size)]
            self.errors += (errors[first : first + size] + error).tolist()
            self.states += trains
            self.rank_error = max(self.rank_error, error)

    def _accept(self, step: Step, trajectory: Trajectory) -> None:
        """Store the outputs of a solved slab, and move to its end."""
        logs = -step.shift * step.length * np.append(step.outputs, 1.0)
        bits = np.rint(np.clip(logs.real / math.log(2), -(2**40), 2**40))
        factors = np.exp(np.where(np.abs(bits) < 2**40, logs - bits * math.log(2), 0))
        exponents = self.slabs.exponent + bits.astype(np.int64)
        states = States(self.slabs.frame, factors[:, None] * trajectory.values, exponents)
        states = states.normalized()

        end = states.selected(slice(-1, None))
        self.invariants.watch(end)
        # The truncations are not measured; they come to about a quarter of the allowance.
        error = self.slabs.error + self._allowance(step) / 4 + self._rounding_error(step)
        self._emit(states.selected(slice(-1)), self._error + error + trajectory.errors)
        state, self._last_rank_error = self._within_limits(end, 0.0, error)
        self.state = state if state.frame is end.frame else state.orthogonalized()
        self.rank_error += self._last_rank_error
        self._record(step, error + trajectory.end_error + self._last_rank_error)

    def _rest(self, step: Step) -> None:
        """Pass over a step on which X and F are zero."""
        zero = 0 * self.state.rounded(0.5, None).train(0)
        self.states += [zero] * len(step.outputs)
        self.errors += [self._error] * len(step.outputs)
        self._record(step, 0.0)

    def _record(self, step: Step, error: float) -> None:
        if step.gap:
            self.t += step.length
        else:
            # The sum could miss the output by a rounding error.
            self.t = float(self.problem.times[len(self.states) - 1])
        self._error += error
        rank = max(core.shape[2] for core in self.state.frame)
        solver, seconds = self.slabs.solver, self.problem.budget.elapsed()
        self.rows.append(
            StepRow(self.t, step.length, self._error, rank, self._sweeps, solver.steps, seconds)
        )
        self.growth.append(ErrorGrowth(error, float(self.state.log_norms()[0]), self._rate.real))
        self._sweeps = solver.steps = 0

    def _is_at_rest(self, step: Step) -> bool:
        if self.state.coefficients.any():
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
            step = self._planned(reduced, _SHRINK[1] * step.length / 2**halvings)
            if step.length <= 4 * EPSILON * self.t:
                break
        if not is_solved:
            return StopReason.RANK_LIMIT if self.slabs.is_limited else StopReason.STALLED

        most = _MOST_GROWTH[min(self.slabs.rounds, len(_MOST_GROWTH)) - 1]
        growth = min(_SAFETY * self._stretch(step, trajectory), most)
        self._rate = reduced.common_rate(step.start + step.length, trajectory.values[-1])
        self._accept(step, trajectory)
        if self.t == self.span:
            self.is_in_a_mode = reduced.is_mode(self.t, trajectory.values[-1])
            return None
        # The frame of this step still holds the stiff components that can spoil the next.
        return self._planned(
            reduced._replace(initial=trajectory.values[-1]), self._even(growth * step.length)
        )

    def _even(self, length: float) -> float:
        """The length, changed so that no sliver is left before the end."""
        left = self.span - self.t
        return left / math.ceil(_SAFETY * left / length) if left < 4 * length else length

    def _as_train(self, state: States) -> TensorTrain:
        return self._within_limits(state, max(self.tol / 10, EPSILON), self._error)[0].train(0)

    def run(self, listener: Listener) -> StopReason:
        """Integrate until the end, or until something stops it."""
        times, budget = self.problem.times, self.problem.budget
        step: Step | StopReason | None = None
        if self.span:
            step = self._step(min(_FIRST_SHARE * self.span, _FIRST_REACH * times[len(self.states)]))
        while not isinstance(step, StopReason):
            wants_to_stop = listener(
                len(self.rows) - 1, self.rows[-1], partial(self._as_train, self.state)
            )
            if step is None:
                return StopReason.CONVERGED
            if wants_to_stop:
                return StopReason.CALLBACK
            if len(self.rows) > budget.max_iter:
                return StopReason.MAX_ITER
            try:
                step = self._advance(step)
            except OutOfTimeError:
                return StopReason.MAX_TIME
        return step
