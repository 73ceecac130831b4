"""The integrator whose steps are slabs: it solves for X at all collocation points at once."""

from __future__ import annotations

import math

from .._linalg import ABOVE_NOISE, EPSILON
from ..runs._reasons import StopReason
from ..runs._record import Listener
from ._integrator import (
    MOST_ATTEMPTS,
    OUTPUT_SHARE,
    SAFETY,
    SHRINK,
    InitialValueProblem,
    Integrator,
)
from ._invariants import within_limits
from ._reduced import Reduced, Step, Trajectory
from ._slab import Demand, Slabs

# The first step is tried at this share of the span, since shortening it costs less than growing.
_FIRST_SHARE = 0.25
# It passes the first output by at most this factor. Its frame would lack what vanishes sooner.
_FIRST_REACH = 1e3
# The factor by which a step may grow after one, two, and more pairs of passes. A slab that is far
# from the frames of the last takes more passes at higher ranks, and costs more than two short ones.
_MOST_STRETCH = 4.0, 1.6, 1.1
# The norm may fall by this factor within a step. All nodes are solved for as accurately as the
# smallest needs, so a larger factor costs rank.
_MOST_DECAY = 1e3


class Collocation(Integrator):
    """Implicit steps of a high order. The equation on each slab's frame gives the step's error."""

    def __init__(
        self, problem: InitialValueProblem, tol: float, listener: Listener | None = None
    ) -> None:
        super().__init__(problem, tol, listener)
        limits, budget = problem.merged.limits, problem.budget
        self.slabs = Slabs(self.equation, self.rule, limits, problem.rng, budget.expired)

    def _first_length(self) -> float:
        first_output = self.problem.times[len(self.states)] - self.t
        return min(_FIRST_SHARE * self.span, _FIRST_REACH * first_output)

    def _stretch(self, step: Step, trajectory: Trajectory) -> float:
        """The factor by which the step could be longer. Below one, it has failed."""
        allowance = self._allowance(step)
        # Rounding errors do not fall with the step, and must not hold it back.
        noise = ABOVE_NOISE * trajectory.peak / trajectory.least
        excess = max(
            (trajectory.end_error - noise) / allowance,
            (trajectory.errors.max(initial=0) - noise) / max(OUTPUT_SHARE * self.tol, allowance),
        )
        by_error = max(excess, 1e-100) ** (-1 / len(self.rule.nodes))
        decay = math.log(max(trajectory.peak / trajectory.least, 1.01))
        return min(by_error, math.log(_MOST_DECAY) / decay)

    def _planned(self, reduced: Reduced, length: float) -> Step:
        """A step up to this length that passes on a reduced equation."""
        for _ in range(MOST_ATTEMPTS):
            step = self._step(length)
            if (stretch := self._stretch(step, reduced.solve(step))) >= 1:
                break
            length = step.length * max(SAFETY * stretch, SHRINK)
        return step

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

    def _accept(self, step: Step, trajectory: Trajectory) -> None:
        """Store the outputs of a solved slab, and move to its end."""
        states = self._unshifted(step, self.slabs.frame, trajectory.values, self.slabs.exponent)
        end = states.selected(slice(-1, None))
        self._watch(end)
        # The truncations are not measured; they come to about a quarter of the allowance.
        error = self.slabs.error + self._allowance(step) / 4 + self._rounding_error(step)
        self.rounding_error += self._rounding_error(step)
        self._emit(states.selected(slice(-1)), self.reached.error + error + trajectory.errors)
        limits = self.problem.merged.limits
        state, self._last_rank_error = within_limits(end, limits, self.invariants, error)
        state = state if state.frame is end.frame else state.orthogonalized()
        self.rank_error += self._last_rank_error
        error += trajectory.end_error + self._last_rank_error
        log_size = math.log(error * trajectory.least) + self.slabs.exponent * math.log(2)
        self._note_error(step, log_size, end, states.log_norms())
        self._rank = max(core.shape[2] for core in end.frame)
        self._products, self.slabs.solver.steps = self.slabs.solver.steps, 0
        self._record(step, state, error)

    def _advance(self, step: Step) -> Step | StopReason | None:
        """Take this step or a shorter one. Gives the next step, None at the end, or a failure."""
        for attempt in range(MOST_ATTEMPTS):
            reduced, trajectory, is_solved = self._attempt(step)
            if is_solved:
                break
            self._rate = reduced.common_rate(self.t, reduced.initial)
            was_too_long = self._stretch(step, trajectory) < 1
            # The reduced equation of a slab that was not solved, or fails again, is a poor guide.
            halvings = min(attempt + (not was_too_long), 3)
            step = self._planned(reduced, SAFETY * step.length / 2**halvings)
            if step.length <= 4 * EPSILON * self.t:
                break
        if not is_solved:
            return StopReason.RANK_LIMIT if self.slabs.is_limited else StopReason.STALLED

        most = _MOST_STRETCH[min(self.slabs.rounds, len(_MOST_STRETCH)) - 1]
        stretch = min(SAFETY * self._stretch(step, trajectory), most)
        self._rate = reduced.common_rate(step.start + step.length, trajectory.values[-1])
        self._accept(step, trajectory)
        if self.t == self.span:
            return None
        length = stretch * step.length
        if length > SAFETY * (self.span - self.t):
            # The margin of safety is better spent than one more short step.
            length = self.span - self.t
        # The frame of this step still holds the stiff components that can spoil the next.
        return self._planned(reduced._replace(initial=trajectory.values[-1]), length)
