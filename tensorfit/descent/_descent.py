"""The Riemannian descent loop, for both formats and every direction rule."""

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

# The share of the promised fall in cost that a step must deliver.
_ARMIJO = 1e-4
# What each rejected step is divided by: gently at first, then fast, for a step far too long.
_BACKTRACKS = (2,) * 10 + (20,) * 10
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


class Move(NamedTuple):
    """A direction Z, by ⟨Z, A X − F⟩, ⟨Z, A Z⟩, and the point that a step along it leads to.

    `length` is ‖Z‖, which sets the rounding level of the curvature. Without it, a negative
    curvature is not held against the operator.
    """

    slope: float
    curvature: float
    arrive: Callable[[float], Point]
    inner_iterations: int = 0
    singular: bool = False
    length: float = math.inf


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


def _cost_noise(problem: Problem, state: State) -> float:
    """The rounding error of the cost."""
    terms = problem.gain(0.0) * state.point.tensor.norm() ** 2, state.model.energy, state.model.load
    return 8 * problem.precision * max(map(abs, terms))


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


def search(problem: Problem, state: State, move: Move) -> tuple[State, float] | None:
    """The step that is exact on the tangent space, shortened until Armijo's condition holds."""
    if move.slope >= 0 or move.curvature <= 0:
        if problem.is_negative(move.curvature, move.length):
            raise refuse_indefinite()
        return None
    step = -move.slope / move.curvature
    for divisor in _BACKTRACKS:
        trial = at(problem, move.arrive(step))
        excess = trial.model.cost - state.model.cost - _ARMIJO * step * move.slope
        if excess <= 0 or excess <= _cost_noise(problem, state):
            return trial, step
        # Far from the solution ξ dwarfs X, and its truncation keeps little of the promised fall.
        # That little can still be many times the cost so far.
        multiple = _best_multiple(trial)
        lowest_cost = -multiple * trial.model.load / 2
        if state.model.cost < 0 and lowest_cost < 2 * state.model.cost:
            return at(problem, problem.geometry.from_tensor(trial.point.tensor * multiple)), step
        step /= divisor
    return None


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


class _Step(NamedTuple):
    """How the latest state was reached. A `length` of zero means that no step lowered the cost."""

    length: float = math.nan
    inner_iterations: int = 0
    # A looked singular along the direction.
    singular: bool = False


def _advance(problem: Problem, state: State, rule: Rule) -> tuple[State, _Step]:
    """The next state, along the rule's direction."""
    move = rule.propose(state)
    found = search(problem, state, move)
    if found is None:
        falls_forever = move.slope < 0 and move.curvature <= 0
        return state, _Step(0.0, move.inner_iterations, move.singular or falls_forever)
    return found[0], _Step(found[1], move.inner_iterations, move.singular)


def _wants_check(problem: Problem, monitor: Monitor, gradient: float, grew: bool) -> bool:
    """Whether the true residual could show convergence or a plateau.

    The gradient is a lower bound on it. While that has not fallen, or the ranks are on the rise,
    it would show neither.
    """
    if gradient <= problem.tol:
        return True
    return not grew and gradient <= _CHECK_SHARE * monitor.last_residual


def _report(problem: Problem, monitor: Monitor, state: State, step: _Step, grew: bool) -> State:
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


def descend(problem: Problem, monitor: Monitor, start: Tensor, rule: Rule) -> None:
    """Step until the monitor is satisfied, raising the ranks where allowed and needed."""
    state = _begin(problem, start)
    step = _Step()
    grew = problem.adaptive
    while True:
        state = _report(problem, monitor, state, step, grew)
        if monitor.done:
            return
        ranks = state.point.ranks
        limited = _is_mostly_normal(state) and problem.is_limited(ranks)
        state = _adapt_ranks(problem, monitor, state, rule)
        grew = state.point.ranks != ranks
        if monitor.stalls.is_stalled(grew, limited):
            return

        state, step = _advance(problem, state, rule)
        monitor.stalls.singular |= step.singular
        if not step.length and not grew:
            # No step lowers the cost at these ranks, so only higher ones can help.
            state = state._replace(residual=min(monitor.last_residual, 1.0))
            state = _raised(problem, state, rule.enlarge)
            if state.point.ranks == ranks:
                return
