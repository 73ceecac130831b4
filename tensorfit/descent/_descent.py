"""The descent for A X = F: its cost ½⟨X, A X⟩ − Re⟨X, F⟩, its checks and its ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..formats._tensor import Tensor
from ..linear._definite import refuse_indefinite
from ..linear._monitor import Monitor
from ..linear._problem import Problem
from ..manifolds._geometry import Point
from ..manifolds._tangent import Linearization, Tangent
from ..runs._stalls import SLOW
from ._growth import pad
from ._loop import Move, Step, follow, step_along

# A start is rescaled if its best multiple differs from it by more than this share.
_MISSCALED = 0.1
# The true residual is computed once the gradient has fallen to this share of the last one.
# More checks cost time; fewer notice a plateau late.
_CHECK_SHARE = 0.7
# With a gradient below this share of the residual, the rest lies normal to the manifold, where
# only higher ranks can reach it.
_TANGENT_SHARE = 0.6


class State(NamedTuple):
    """A point, the cost near it, and its true residual or NaN."""

    point: Point
    model: Linearization
    residual: float = math.nan


class Rule(Protocol):
    """How a method chooses its directions and raises its ranks."""

    def propose(self, state: State) -> Move:
        """A direction of descent."""

    def anticipate(self, state: State) -> State:
        """The state at a higher rank, if a cheap look shows that the next step needs it."""

    def enlarge(self, state: State) -> State:
        """A state of higher rank and no higher cost; the same state if there is none."""


def tangent_move(
    problem: Problem,
    state: State,
    direction: Tangent,
    curvature: float | None = None,
    inner: int = 0,
) -> Move:
    """The move along a tangent vector."""
    if curvature is None or curvature <= 0:
        # A curvature that an inner iteration has summed up is too inexact for a verdict.
        curvature = state.model.curvature(direction)
    return Move(
        direction._inner(state.model.gradient),
        curvature,
        lambda step: problem.geometry.retract(state.point, direction, step),
        inner,
        length=direction.norm() if curvature < 0 else math.inf,
    )


def at(problem: Problem, point: Point) -> State:
    """The state at a point."""
    state = State(point, problem.geometry.linearize(point, problem.system))
    if state.model.energy < 0 and problem.is_negative(state.model.energy, point.tensor.norm()):
        raise refuse_indefinite()
    return state


def _best_multiple(state: State) -> float:
    """The real α for which α X has the lowest cost; zero if there is none."""
    energy = state.model.energy
    return state.model.load / energy if energy > 0 else 0.0


class EnergyCost(NamedTuple):
    """½⟨X, A X⟩ − Re⟨X, F⟩, as a `Cost` of the descent loop."""

    problem: Problem

    def at(self, point: Point) -> State:
        """The state at a point."""
        return at(self.problem, point)

    def value(self, state: State) -> float:
        """The cost of a state."""
        return state.model.cost

    def rounding(self, state: State) -> float:
        """The rounding error of that value."""
        largest = self.problem.gain(0.0) * state.point.tensor.norm() ** 2
        terms = largest, state.model.energy, state.model.load
        return 8 * self.problem.precision * max(map(abs, terms))

    def salvage(self, state: State, trial: State) -> State | None:
        """The best multiple of `trial`, if it more than doubles the fall in cost so far.

        Far from the solution ξ dwarfs X, and its truncation keeps little of the promised fall.
        That little can still be many times the cost so far.
        """
        multiple = _best_multiple(trial)
        lowest_cost = -multiple * trial.model.load / 2
        if state.model.cost < 0 and lowest_cost < 2 * state.model.cost:
            return self.at(self.problem.geometry.from_tensor(trial.point.tensor * multiple))
        return None


def definite(problem: Problem, move: Move) -> Move:
    """The move itself, unless its curvature shows that A is indefinite."""
    if problem.is_negative(move.curvature, move.length):
        raise refuse_indefinite()
    return move


def _begin(problem: Problem, start: Tensor) -> State:
    """The state at the best multiple of `start`, at the problem's ranks."""
    state = at(problem, problem.geometry.from_tensor(start))
    point = state.point
    multiple = _best_multiple(state)
    # A multiple near zero would wipe out the frames, which are all that such a start offers.
    if abs(multiple - 1) > _MISSCALED and abs(multiple) > 1e-100:
        point = problem.geometry.from_tensor(start * multiple)
    if not problem.adaptive:
        point = pad(problem, point)
    return state if point is state.point else at(problem, point)


def _wants_check(problem: Problem, monitor: Monitor, gradient: float, grew: bool) -> bool:
    """Whether the true residual could show convergence or a plateau.

    The gradient is a lower bound on it. While that has not fallen, or the ranks are on the rise,
    it would show neither.
    """
    if gradient <= problem.tol:
        return True
    return not grew and gradient <= _CHECK_SHARE * monitor.last_residual


def _report(problem: Problem, monitor: Monitor, state: State, step: Step, grew: bool) -> State:
    """The state with its true residual, if the monitor computes that."""
    tensor = state.point.tensor
    gradient = state.model.gradient.norm()
    residual = monitor.observe(
        lambda: tensor,
        rank=max(tensor.ranks),
        check=_wants_check(problem, monitor, gradient, grew),
        guess=gradient,
        gradient_norm=gradient,
        cost=state.model.cost,
        step=step.length,
        inner_iterations=step.inner_iterations,
    )
    return state._replace(residual=residual)


def _is_mostly_normal(state: State) -> bool:
    """Whether the true residual is known, and mostly out of reach at these ranks."""
    return state.model.gradient.norm() <= _TANGENT_SHARE * state.residual


def _raised(problem: Problem, state: State, enlarge: Callable[[State], State]) -> State:
    """The state that `enlarge` gives, if the ranks are free."""
    return enlarge(state)._replace(residual=state.residual) if problem.adaptive else state


def _adapt_ranks(problem: Problem, monitor: Monitor, state: State, rule: Rule) -> State:
    """The state at the ranks for the next step."""
    if math.isnan(state.residual):
        return _raised(problem, state, rule.anticipate)
    if monitor.at_rounding_level:
        # New directions would be rounding noise.
        return state
    stuck = _is_mostly_normal(state) or monitor.stalls.levelled(SLOW)
    return _raised(problem, state, rule.enlarge if stuck else rule.anticipate)


class _LinearCourse:
    """Steps until the monitor is satisfied, and raises the ranks where allowed and needed."""

    def __init__(self, problem: Problem, monitor: Monitor, rule: Rule) -> None:
        self.problem, self.monitor, self.rule = problem, monitor, rule
        # Whether the ranks rose just before the latest step.
        self._grew = problem.adaptive

    def advance(self, state: State) -> tuple[State, Step]:
        move = definite(self.problem, self.rule.propose(state))
        return step_along(EnergyCost(self.problem), state, move)

    def review(self, state: State, step: Step) -> State | None:
        problem, monitor = self.problem, self.monitor
        monitor.stalls.singular |= step.singular
        if not step.length and not self._grew:
            # No step lowers the cost at these ranks, so only higher ones can help.
            ranks = state.point.ranks
            state = state._replace(residual=min(monitor.last_residual, 1.0))
            state = _raised(problem, state, self.rule.enlarge)
            if state.point.ranks == ranks:
                return None

        state = _report(problem, monitor, state, step, self._grew)
        if monitor.done:
            return None
        ranks = state.point.ranks
        limited = _is_mostly_normal(state) and problem.is_limited(ranks)
        state = _adapt_ranks(problem, monitor, state, self.rule)
        self._grew = state.point.ranks != ranks
        return None if monitor.stalls.is_stalled(self._grew, limited) else state


def descend(problem: Problem, monitor: Monitor, start: Tensor, rule: Rule) -> None:
    """Solve A X = F from a start, along the directions of a rule."""
    follow(_LinearCourse(problem, monitor, rule), _begin(problem, start))
