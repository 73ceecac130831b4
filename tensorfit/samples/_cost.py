"""The cost ½ ‖X at the samples − y‖² + ½ ⟨X, R X⟩, and its Gauss–Newton move."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._checks import Array
from .._linalg import EPSILON, norm
from ..descent._loop import Move
from ..local._krylov import conjugate_gradients
from ..manifolds._geometry import Point, geometry_of
from ..manifolds._tangent import Tangent
from ._design import Samples
from ._jacobian import Misfit, misfit_of

# The inner iteration lowers its residual by this factor, or stops after so many steps. A more
# exact direction is wasted while the ranks, the prior and the noise still change.
_FORCING = 0.1
_INNER_STEPS = 30


class Penalty(Protocol):
    """The Hermitian operator R."""

    def energy(self, misfit: Misfit) -> float:
        """⟨X, R X⟩."""

    def pull(self, point: Point, tangent: Tangent | None = None) -> Tangent:
        """R X or R ξ, projected onto the tangent space."""


class SampleCost(NamedTuple):
    """The cost for these samples, as a `Cost` of the descent loop."""

    samples: Samples
    penalty: Penalty

    def at(self, point: Point) -> Misfit:
        """The state at a point."""
        return misfit_of(point, self.samples)

    def value(self, state: Misfit) -> float:
        """The cost of a state."""
        return (state.square + self.penalty.energy(state)) / 2

    def rounding(self, state: Misfit) -> float:
        """The rounding error of that value."""
        return 8 * EPSILON * norm(state.residual) * norm(self.samples.values)

    def salvage(self, state: Misfit, trial: Misfit) -> None:
        """A rejected trial is of no use."""

    def gradient(self, state: Misfit) -> Tangent:
        """The Riemannian gradient."""
        return state.adjoint(state.residual) + self.penalty.pull(state.point)

    def gauss_newton(
        self, state: Misfit, inverse: Callable[[Tangent], Tangent], expired: Callable[[], bool]
    ) -> Move:
        """The move along the ξ with (JᴴJ + R) ξ ≈ −gradient, by conjugate gradients."""
        point, gradient = state.point, self.gradient(state)

        def hessian(data: Array) -> Array:
            tangent = gradient._like(data)
            return (state.adjoint(state.apply(tangent)) + self.penalty.pull(point, tangent)).data

        def precondition(data: Array) -> Array:
            return inverse(gradient._like(data)).data

        threshold = _FORCING * gradient.norm()
        result = conjugate_gradients(
            hessian, precondition, -gradient.data, threshold, _INNER_STEPS, expired
        )
        direction = gradient._like(result.solution)
        # An iterate of conjugate gradients is the minimum along its own direction.
        slope = direction._inner(gradient)
        retract = geometry_of(point).retract
        return Move(slope, -slope, lambda step: retract(point, direction, step), result.steps)
