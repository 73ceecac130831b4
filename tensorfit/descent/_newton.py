"""The directions of the approximate Newton method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from .._checks import Array
from ..linear._definite import refuse_indefinite
from ..linear._problem import Problem
from ..local._krylov import conjugate_gradients
from ..local._solver import MAX_STEPS
from ..manifolds._geometry import Point
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint, retract_by_splitting
from ..manifolds._tucker import TuckerPoint
from ..operators._system import System
from ..operators._table import mirror_tables
from ..preconditioners._block_jacobi import (
    Around,
    TangentMap,
    block_diagonal,
    overlapping,
)
from ._descent import State, at, tangent_move
from ._growth import grow_train, grow_tucker, next_ranks, with_best_core
from ._loop import Move
from ._tucker_newton import ClosedForm

# Up to this misfit of L, a step without PCG is worth a try; one that fails costs an iteration.
_PLAIN_MISFIT = 0.3
# While the ranks are free, a step aims to lower the gradient by this factor.
_REDUCTION = 0.1
# The share of `tol` that the normal residual may keep. Less gives higher ranks, more takes longer.
_TOL_SHARE = 0.25
# The loosest forcing term. A step that lowers the gradient by less is no Newton step.
_LOOSEST = 0.5


@dataclass
class _Newton:
    """`model` and `forcing` are the estimators' options."""

    problem: Problem
    model: str
    forcing: str = "superlinear"
    # The gradient before the latest step that L alone chose; zero once such a step fell short.
    _before_plain_step: float = field(default=math.inf, init=False)

    def _threshold(self, gradient: float) -> float:
        """The forcing rule, but no more accuracy than `tol` or the present ranks can use."""
        forced = min(_LOOSEST, gradient)
        if self.forcing == "superlinear":
            forced = min(_LOOSEST, math.sqrt(gradient))
            if self.problem.adaptive:
                forced = max(forced, _REDUCTION)
        return max(forced * gradient, min(gradient, self.problem.tol) / 4)

    def _refuse_if_negative(self, state: State, suspect: Tangent) -> None:
        """Refuse the operator if its curvature along a direction is negative beyond rounding."""
        # A direction that is mostly rounding noise is no tangent vector until it is projected.
        geometry = self.problem.geometry
        tangent = geometry.project(state.point, geometry.embed(state.point, suspect))
        if self.problem.is_negative(state.model.curvature(tangent), suspect.norm()):
            raise refuse_indefinite()

    def _inexact_move(self, state: State, hessian: TangentMap, precondition: TangentMap) -> Move:
        """The move along the ξ that PCG finds for `hessian`(ξ) = −grad f."""
        gradient = latest = state.model.gradient

        def apply(data: Array) -> Array:
            nonlocal latest
            latest = gradient._like(data)
            return hessian(latest).data

        result = conjugate_gradients(
            apply,
            lambda data: precondition(gradient._like(data)).data,
            gradient.data,
            self._threshold(gradient.norm()),
            MAX_STEPS,
            self.problem.budget.expired,
            operator_norm=self.problem.gain(0.0),
        )
        if result.indefinite:
            self._refuse_if_negative(state, latest)
        curvature = None
        if self.model == "operator" and result.residual is not None:
            curvature = float(np.vdot(result.solution, gradient.data - result.residual).real)
        direction = gradient._like(np.negative(result.solution, out=result.solution))
        move = tangent_move(self.problem, state, direction, curvature, result.steps)
        return move._replace(singular=result.singular or result.indefinite)

    def _grown(self, state: State, threshold: float) -> State:
        """The state with new directions wherever the normal residual exceeds `threshold`."""
        raise NotImplementedError

    @property
    def _takes_plain_steps(self) -> bool:
        """Whether the preconditioned gradient serves as the Newton direction, with length one.

        While the ranks grow, it is they that limit the progress, and products with A gain nothing.
        """
        if not self.problem.adaptive or (self.model, self.forcing) != ("operator", "superlinear"):
            return False
        return self._before_plain_step > 0 and self.problem.analysis.misfit <= _PLAIN_MISFIT

    def _plain_move(self, state: State, direction: Tangent, retract: Callable[..., Point]) -> Move:
        """The move of length one along a direction that L alone chose."""
        gradient = state.model.gradient
        self._before_plain_step = gradient.norm()
        slope = direction._inner(gradient)
        return Move(slope, -slope, partial(retract, state.point, direction), 1)

    def _judge_plain_step(self, state: State) -> None:
        """Hold the latest plain step to the forcing rule, now that its outcome is known."""
        if state.model.gradient.norm() > _LOOSEST * self._before_plain_step:
            self._before_plain_step = 0.0

    def _grown_for(self, state: State, accuracy: float) -> State:
        self._judge_plain_step(state)
        return self._grown(state, accuracy / math.sqrt(len(state.point.ranks) or 1))

    def anticipate(self, state: State) -> State:
        """Grow where the normal residual exceeds what a step will leave of the gradient."""
        # With so close an L the new directions are good ones, and taking all saves iterations.
        ahead = 0.0 if self._takes_plain_steps else _REDUCTION * state.model.gradient.norm()
        return self._grown_for(state, max(_TOL_SHARE * self.problem.tol, ahead))

    def enlarge(self, state: State) -> State:
        """Grow where the normal residual matters, or else where it is largest."""
        larger = self._grown_for(state, _TOL_SHARE * min(self.problem.tol, state.residual))
        return self._grown_for(state, 0.0) if larger is state else larger


@dataclass
class TuckerNewton(_Newton):
    """Solves P L P ξ = −grad f in closed form, or P A P ξ = −grad f by PCG around that."""

    def _grown(self, state: State, threshold: float) -> State:
        problem, point = self.problem, state.point
        assert isinstance(point, TuckerPoint)
        larger = grow_tucker(problem, point, next_ranks(problem, point.ranks), threshold)
        return state if larger is point else at(problem, with_best_core(problem, larger))

    def propose(self, state: State) -> Move:
        """The Newton direction."""
        assert isinstance(state.point, TuckerPoint)
        gradient, analysis = state.model.gradient, self.problem.analysis
        closed_form = ClosedForm(state.point, analysis.separable)
        # As accurate as quadratic convergence needs, and as the misfit of L makes useful.
        tol = min(max(gradient.norm(), analysis.misfit / 10, 1e-12), 1e-2)
        if self.model == "laplace" or (
            analysis.misfit <= self.problem.tol and closed_form.is_exact
        ):
            direction, inner = closed_form.solve(-gradient, tol)
            return tangent_move(self.problem, state, direction, inner=inner)
        if self._takes_plain_steps:
            direction = closed_form.solve(-gradient, tol)[0]
            return self._plain_move(state, direction, self.problem.geometry.retract)
        return self._inexact_move(
            state, state.model.hessian, lambda tangent: closed_form.solve(tangent, tol)[0]
        )


@dataclass
class TrainNewton(_Newton):
    """Solves P A P ξ = −grad f, or the same with L, by PCG; the options are the estimator's."""

    preconditioner: str = "overlapping"
    direction: str = "newton"
    correct_overlap: bool = True
    # The latest grown point, with the environments of L that its growth has met.
    _known: tuple[TrainPoint, Around] | None = None

    def _grown(self, state: State, threshold: float) -> State:
        problem, point = self.problem, state.point
        assert isinstance(point, TrainPoint)
        grown = grow_train(
            problem, point, next_ranks(problem, point.ranks), threshold, state.model.walks
        )
        if grown is None:
            return state
        larger, gradient, around = grown
        self._known = larger, around
        # Only PCG needs the environments of the new directions.
        whole = cache(lambda: at(problem, larger).model)
        model = state.model._replace(
            gradient=gradient,
            walks=None,
            hessian=lambda tangent: whole().hessian(tangent),
            curvature=lambda tangent: whole().curvature(tangent),
        )
        return State(larger, model)

    @property
    def _takes_plain_steps(self) -> bool:
        # Only the corrected overlapping preconditioner has the scale of the inverse.
        has_scale = self.preconditioner == "overlapping" and self.correct_overlap
        return has_scale and super()._takes_plain_steps

    @cached_property
    def _separable_system(self) -> System:
        """The problem's system with L in place of A."""
        system, tables = self.problem.system, self.problem.analysis.separable.tables
        forward = replace(system.forward, tables=tables)
        backward = replace(system.backward, tables=mirror_tables(tables))
        return replace(system, forward=forward, backward=backward)

    def propose(self, state: State) -> Move:
        """The inexact Newton direction, or the preconditioned gradient."""
        problem, point = self.problem, state.point
        assert isinstance(point, TrainPoint)
        separable, known = problem.analysis.separable, self._known
        around = known[1] if known and known[0] is point else None
        if self.preconditioner == "overlapping":
            precondition = overlapping(point, separable, self.correct_overlap, around)
        else:
            precondition = block_diagonal(point, separable, around)
        if self.direction == "steepest_descent":
            return tangent_move(problem, state, -precondition(state.model.gradient))
        if self._takes_plain_steps:
            direction = -precondition(state.model.gradient)
            return self._plain_move(state, direction, retract_by_splitting)
        hessian = state.model.hessian
        if self.model == "laplace":
            hessian = problem.geometry.linearize(point, self._separable_system).hessian
        return self._inexact_move(state, hessian, precondition)
