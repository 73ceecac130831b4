"""The Riemannian descent loop, for both formats and every direction rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..formats._tensor import Tensor
from ..manifolds._geometry import Point
from ..manifolds._tangent import Linearization, Tangent
from ..runs._definite import refuse_indefinite
from ..runs._problem import Problem
from ..runs._stopping import Monitor
from ._growth import pad

_ARMIJO = 1e-4
_BACKTRACKS = 20


class State(NamedTuple):
    """A point, the cost near it, and its true residual or NaN."""

    point: Point
    model: Linearization
    residual: float = math.nan


class Move(NamedTuple):
    """A direction Z, by ⟨Z, A X − F⟩, ⟨Z, A Z⟩, and the point that a step along it leads to."""

    slope: float
    curvature: float
    arrive: Callable[[float], Point]
    inner_iterations: int = 0
    singular: bool = False


class Rule(Protocol):
    """How a method chooses its directions and raises its ranks."""

    def propose(self, state: State) -> Move:
        """A direction of descent."""

    def anticipate(self, state: State) -> Point:
        """A point of higher rank, if a cheap look shows that the next step needs it."""

    def enlarge(self, state: State) -> Point:
        """A point of higher rank and no higher cost; the same point if there is none."""


def tangent_move(
    problem: Problem,
    state: State,
    direction: Tangent,
    curvature: float | None = None,
    inner: int = 0,
) -> Move:
    """The move along a tangent vector."""
    return Move(
        direction._inner(state.model.gradient),
        state.model.curvature(direction) if curvature is None else curvature,
        lambda step: problem.geometry.retract(state.point, direction, step),
        inner,
    )


def _cost_noise(problem: Problem, state: State) -> float:
    """The rounding error of the cost."""
    terms = problem.gain(0.0) * state.point.tensor.norm() ** 2, state.model.energy, state.model.load
    return 8 * problem.analysis.precision * max(map(abs, terms))


def at(problem: Problem, point: Point) -> State:
    """The state at a point."""
    state = State(point, problem.geometry.linearize(point, problem.system))
    if state.model.energy < 0 and state.model.energy < -1e4 * _cost_noise(problem, state):
        raise refuse_indefinite()
    return state


def search(problem: Problem, state: State, move: Move) -> tuple[State, float] | None:
    """The step that is exact on the tangent space, shortened until Armijo's condition holds."""
    if move.slope >= 0 or move.curvature <= 0:
        if move.curvature < 1e-6 * move.slope < 0:
            raise refuse_indefinite()
        return None
    step = -move.slope / move.curvature
    for attempt in range(_BACKTRACKS):
        trial = at(problem, move.arrive(step))
        excess = trial.model.cost - state.model.cost - _ARMIJO * step * move.slope
        if excess <= 0 or excess <= _cost_noise(problem, state):
            return trial, step
        # Far from the solution ξ dwarfs X, and its truncation keeps little of the promised fall.
        # That little can still be many times the cost so far.
        energy, load = trial.model.energy, trial.model.load
        if energy > 0 and -load * (load / energy) / 2 < 2 * state.model.cost < 0:
            return at(
                problem, problem.geometry.from_tensor(trial.point.tensor * (load / energy))
            ), step
        step /= 2 if attempt < 10 else 20
    return None


def _begin(problem: Problem, start: Tensor) -> State:
    """The state at the best multiple of `start`, at the problem's ranks."""
    state = at(problem, problem.geometry.from_tensor(start))
    energy, load = state.model.energy, state.model.load
    point = state.point
    if energy > 0 and abs(load / energy - 1) > 0.1 and abs(load / energy) > 1e-100:
        point = problem.geometry.from_tensor(start * (load / energy))
    point = point if problem.adaptive else pad(problem, point)
    return state if point is state.point else at(problem, point)


def _report(monitor: Monitor, state: State, step: float, inner: int, wanted: bool) -> State:
    """The state with its true residual, if the monitor computes that."""
    tensor, gradient = state.point.tensor, state.model.gradient.norm()
    row = gradient, state.model.cost, step, inner, max(tensor.ranks)
    return state._replace(
        residual=monitor.observe(lambda: tensor, *row, wanted=wanted, guess=gradient)
    )


def _raised(problem: Problem, state: State, enlarge: Callable[[State], Point]) -> State:
    """The state at the point that `enlarge` gives, if the ranks are free."""
    larger = enlarge(state) if problem.adaptive else state.point
    return state if larger is state.point else at(problem, larger)._replace(residual=state.residual)


def _advance(problem: Problem, state: State, rule: Rule) -> tuple[State, float, int, bool]:
    """The next state, the step or else 0, the inner iterations, and whether A looked singular."""
    move = rule.propose(state)
    if (found := search(problem, state, move)) is None:
        return state, 0.0, move.inner_iterations, move.singular or move.curvature <= 0 > move.slope
    return *found, move.inner_iterations, move.singular


def descend(problem: Problem, monitor: Monitor, start: Tensor, rule: Rule) -> None:
    """Step until the monitor is satisfied, raising the ranks where allowed and needed."""
    state, step, inner, singular = _begin(problem, start), math.nan, 0, False
    unchecked, growing = 0, problem.adaptive
    while True:
        ranks, gradient = state.point.ranks, state.model.gradient.norm()
        # The gradient is a lower bound on the residual. While it has not fallen, or the ranks are
        # on the rise, a check would show neither convergence nor a plateau.
        level = problem.tol if growing else max(problem.tol, 0.7 * monitor.last_residual)
        state = _report(monitor, state, step, inner, gradient <= level or unchecked >= 4)
        if monitor.reason:
            return
        checked, normal = not math.isnan(state.residual), gradient <= 0.6 * state.residual
        unchecked = 0 if checked else unchecked + 1
        if not (checked and monitor.at_rounding_level):
            stuck = checked and (normal or monitor.levelled(2, 0.1))
            state = _raised(problem, state, rule.enlarge if stuck else rule.anticipate)
        elif monitor.levelled(2, 0.3):
            return monitor.halt(False)
        growing = state.point.ranks != ranks
        if checked and (
            monitor.levelled(12, 0.001) or (normal and not growing and monitor.levelled(3, 0.01))
        ):
            return monitor.halt(problem.is_limited(ranks), singular)

        state, step, inner, flat = _advance(problem, state, rule)
        singular |= flat
        if not step and not growing:
            last = min(monitor.last_residual, 1.0)
            state = _raised(problem, state._replace(residual=last), rule.enlarge)
            if state.point.ranks == ranks:
                return monitor.halt(problem.is_limited(ranks), singular)
