"""The Riemannian descent loop, for both formats and every direction rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..formats._tensor import Tensor
from ..manifolds._geometry import Point
from ..manifolds._tangent import Linearization, Tangent
from ._growth import pad
from ._stopping import Monitor
from ._task import Task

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


class NotDefiniteError(ValueError):
    """The operator is not symmetric positive definite, as the Riemannian methods need."""


def refuse_indefinite() -> NotDefiniteError:
    """The error for a direction of negative curvature."""
    return NotDefiniteError(
        "operator is indefinite: a tensor Z with <Z, A Z> < 0 was found. The Newton and Richardson "
        "solvers need a positive definite operator; check its sign, or use ALSSolver or solve."
    )


def tangent_move(
    task: Task, state: State, direction: Tangent, curvature: float | None = None, inner: int = 0
) -> Move:
    """The move along a tangent vector."""
    return Move(
        direction._inner(state.model.gradient),
        state.model.curvature(direction) if curvature is None else curvature,
        lambda step: task.geometry.retract(state.point, direction, step),
        inner,
    )


def _cost_noise(task: Task, point: Point) -> float:
    """The rounding error of the cost."""
    size = point.tensor.norm()
    return 8 * task.analysis.precision * task.gain(size) * size**2


def at(task: Task, point: Point) -> State:
    """The state at a point."""
    model = task.geometry.linearize(point, task.system)
    if model.energy < 0 and model.energy < -1e4 * _cost_noise(task, point):
        raise refuse_indefinite()
    return State(point, model)


def search(task: Task, state: State, move: Move) -> tuple[State, float] | None:
    """The step that is exact on the tangent space, halved until Armijo's condition holds."""
    if move.slope >= 0 or move.curvature <= 0:
        if move.curvature < 1e-6 * move.slope < 0:
            raise refuse_indefinite()
        return None
    step = -move.slope / move.curvature
    for _ in range(_BACKTRACKS):
        trial = at(task, move.arrive(step))
        excess = trial.model.cost - state.model.cost - _ARMIJO * step * move.slope
        if excess <= 0 or excess <= _cost_noise(task, state.point):
            return trial, step
        step /= 2
    return None


def _begin(task: Task, start: Tensor) -> State:
    """The state at the best multiple of `start`, at the task's ranks."""
    state = at(task, task.geometry.from_tensor(start))
    energy, load = state.model.energy, state.model.load
    point = state.point
    if energy > 0 and abs(load / energy - 1) > 0.1 and abs(load / energy) > 1e-100:
        point = task.geometry.from_tensor(start * (load / energy))
    point = point if task.adaptive else pad(task, point)
    return state if point is state.point else at(task, point)


def descend(task: Task, monitor: Monitor, start: Tensor, rule: Rule) -> None:
    """Step until the monitor is satisfied, raising the ranks where allowed and needed."""
    state, step, inner, singular = _begin(task, start), math.nan, 0, False
    unchecked, growing = 0, task.adaptive
    while True:
        point, gradient = state.point, state.model.gradient.norm()
        # The gradient is a lower bound on the residual. While it has not fallen, or the ranks are
        # on the rise, a check would show neither convergence nor a plateau.
        level = task.tol if growing else max(task.tol, 0.7 * monitor.last_residual)
        residual = monitor.observe(
            lambda point=point: point.tensor,  # type: ignore[misc]
            gradient,
            state.model.cost,
            step,
            inner,
            max(point.ranks, default=1),
            wanted=gradient <= level or unchecked >= 4,
            guess=gradient,
        )
        if monitor.reason:
            return
        state, checked = state._replace(residual=residual), not math.isnan(residual)
        unchecked, normal = 0 if checked else unchecked + 1, gradient <= 0.6 * residual
        exhausted = checked and monitor.at_rounding_level
        if exhausted and monitor.levelled(2, 0.3):
            return monitor.halt(False)
        if task.adaptive and not exhausted:
            stuck = checked and (normal or monitor.levelled(2, 0.1))
            larger = rule.enlarge(state) if stuck else rule.anticipate(state)
            state = state if larger is point else at(task, larger)._replace(residual=residual)
        growing = state.point.ranks != point.ranks
        if checked and (
            monitor.levelled(12, 0.001) or (normal and not growing and monitor.levelled(3, 0.01))
        ):
            return monitor.halt(task.is_limited(point.ranks), singular)

        move = rule.propose(state)
        found, singular = search(task, state, move), singular or move.singular
        if found is None and task.adaptive:
            larger = state.point
            if larger is point:
                larger = rule.enlarge(state._replace(residual=min(monitor.last_residual, 1.0)))
            found = None if larger.ranks == point.ranks else (at(task, larger), 0.0)
        if found is None:
            flat = move.curvature <= 0 > move.slope
            return monitor.halt(task.is_limited(point.ranks), singular or flat)
        (state, step), inner = found, move.inner_iterations
