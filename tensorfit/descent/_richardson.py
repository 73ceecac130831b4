"""The directions of the preconditioned Richardson iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..formats._cores import balance
from ..formats._train import TensorTrain
from ..linear._problem import Problem
from ..manifolds._geometry import Point
from ..operators._environments import quadratic_terms
from ..operators._residual import residual_train
from ..preconditioners._exponential_sums import ExponentialSum, fitted_sum
from ..preconditioners._inverse import apply_inverse, project_preconditioned_residual
from ._descent import EnergyCost, State, definite, tangent_move
from ._loop import Move, search

# The relative accuracy of the gradient, and of its product with the preconditioner.
_ROUNDING = 1e-3
# The share of a step that its rounding may undo. Less keeps higher ranks.
_DROPPED_SHARE = 0.1


@dataclass(frozen=True)
class Richardson:
    """Steps along −L⁻¹ (A X − F): projected onto the tangent space, or `truncated` afterwards.

    Without `terms` the preconditioner is the identity.
    """

    problem: Problem
    truncated: bool
    terms: ExponentialSum | None

    def _precondition(self, train: TensorTrain, ranks: Sequence[int]) -> TensorTrain:
        if self.terms is None:
            return train
        cores, exponent = balance(train._slices)
        separable = self.problem.analysis.separable
        return apply_inverse(separable, self.terms, cores, _ROUNDING, ranks)._scaled(1.0, exponent)

    def _ambient_direction(self, state: State) -> TensorTrain:
        """L⁻¹ times the rounded gradient, as a train."""
        tensor = state.point.tensor.to_tt()
        size = state.residual if state.residual > 0 else state.model.gradient.norm()
        ranks = [4 * rank + 8 for rank in tensor.ranks[1:-1]]
        gradient = residual_train(self.problem.system, tensor, _ROUNDING * size, ranks)
        return self._precondition(gradient, ranks)

    def _ambient_move(self, state: State) -> Move:
        problem, chain = self.problem, self.problem.system.forward
        direction = -self._ambient_direction(state)
        train = state.point.tensor.to_tt()
        product, load = quadratic_terms(chain.tables, chain.rhs, direction._slices, train._slices)
        cores = direction._slices
        curvature = quadratic_terms(chain.tables, chain.rhs, cores, cores)[0].real
        length, size = direction.norm(), train.norm()

        def arrive(step: float) -> Point:
            tol = 0.0
            if problem.adaptive:
                # Drop what is small beside the step, and would be so in the residual too.
                amplified = math.sqrt(min(curvature / length**2 / problem.gain(size), 1.0))
                change = step * length / max(size, step * length)
                tol = max(_DROPPED_SHARE * amplified * change, 1e-15)
            moved = problem.geometry.rounded(train + step * direction, tol, problem.limits)
            return problem.geometry.from_tensor(moved)

        return Move((product - load).real, curvature, arrive, length=length)

    def propose(self, state: State) -> Move:
        """The Richardson direction, or where that does not descend, one that surely does."""
        problem, gradient = self.problem, state.model.gradient
        if self.truncated:
            return self._ambient_move(state)
        if self.terms is None:
            return tangent_move(problem, state, -gradient)
        separable = problem.analysis.separable
        direction = project_preconditioned_residual(
            state.point, problem.system, separable, self.terms
        )
        if direction._inner(gradient) <= 0:
            # The normal residual has turned the direction uphill; P L⁻¹ P cannot do that.
            train = problem.geometry.embed(state.point, gradient).to_tt()
            direction = problem.geometry.project(
                state.point, self._precondition(train, train.ranks[1:-1])
            )
        return tangent_move(problem, state, -direction)

    def anticipate(self, state: State) -> State:
        """The state itself: no look at the normal residual is cheaper than a truncated step."""
        return state

    def enlarge(self, state: State) -> State:
        """A truncated step, rounded to a tolerance; the truncated variant takes no others."""
        if self.truncated or state.point.ranks == self.problem.limits:
            return state
        move = definite(self.problem, self._ambient_move(state))
        found = search(EnergyCost(self.problem), state, move)
        return state if found is None else found[0]


def richardson_rule(problem: Problem, truncated: bool, n_terms: int | None) -> Richardson:
    """The rule with a sum of `n_terms` terms fitted to the spectrum of L, or with none."""
    separable = problem.analysis.separable
    terms = fitted_sum(1.0, abs(separable.floor), separable.ceiling, n_terms) if n_terms else None
    return Richardson(problem, truncated, terms)
