"""The Riemannian descent loop, for both formats, any cost and any rule for its directions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from ..manifolds._geometry import Point

StateType = TypeVar("StateType")

# The share of the promised fall in cost that a step must deliver.
_ARMIJO = 1e-4
# What each rejected step is divided by: gently at first, then fast, for a step far too long.
_BACKTRACKS = (2,) * 10 + (20,) * 10


class Move(NamedTuple):
    """A direction Z, by the slope and curvature of the cost along it, and the point it leads to.

    `length` is ‖Z‖, which sets the rounding level of the curvature. Without it, a negative
    curvature is not held against the operator.
    """

    slope: float
    curvature: float
    arrive: Callable[[float], Point]
    inner_iterations: int = 0
    singular: bool = False
    length: float = math.inf


class Step(NamedTuple):
    """How the latest state was reached. A `length` of zero means that no step lowered the cost."""

    length: float = math.nan
    inner_iterations: int = 0
    # The cost looked singular along the direction.
    singular: bool = False


class Cost(Protocol[StateType]):
    """A function on a manifold. A state is a point with what the cost has worked out there."""

    def at(self, point: Point) -> StateType:
        """The state at a point."""

    def value(self, state: StateType) -> float:
        """The cost of a state."""

    def rounding(self, state: StateType) -> float:
        """The rounding error of that value."""

    def salvage(self, state: StateType, trial: StateType) -> StateType | None:
        """A state better than `state` that a rejected `trial` leads to, if there is one."""


class Course(Protocol[StateType]):
    """What steers a descent: it chooses the directions and the ranks, and says when to stop."""

    def review(self, state: StateType, step: Step) -> StateType | None:
        """Record a state. Returns the state to go on from, perhaps at other ranks, or None."""

    def advance(self, state: StateType) -> tuple[StateType, Step]:
        """A state of lower cost, such as `step_along` finds."""


def search(cost: Cost[StateType], state: StateType, move: Move) -> tuple[StateType, float] | None:
    """The step that is exact on the tangent space, shortened until Armijo's condition holds."""
    if move.slope >= 0 or move.curvature <= 0:
        return None
    step = -move.slope / move.curvature
    for divisor in _BACKTRACKS:
        trial = cost.at(move.arrive(step))
        excess = cost.value(trial) - cost.value(state) - _ARMIJO * step * move.slope
        if excess <= 0 or excess <= cost.rounding(state):
            return trial, step
        if (saved := cost.salvage(state, trial)) is not None:
            return saved, step
        step /= divisor
    return None


def step_along(cost: Cost[StateType], state: StateType, move: Move) -> tuple[StateType, Step]:
    """The next state along a direction; the same one if no step lowers the cost."""
    found = search(cost, state, move)
    if found is None:
        falls_forever = move.slope < 0 and move.curvature <= 0
        return state, Step(0.0, move.inner_iterations, move.singular or falls_forever)
    return found[0], Step(found[1], move.inner_iterations, move.singular)


def follow(course: Course[StateType], state: StateType) -> None:
    """Step from a state until the course is satisfied."""
    step = Step()
    while (reviewed := course.review(state, step)) is not None:
        # The old state is let go first: it can hold large arrays.
        state = reviewed
        state, step = course.advance(state)
