"""The directions of the approximate Newton method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import conjugate_gradients
from ..manifolds._geometry import Point
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ..operators._system import System
from ..operators._table import mirror_tables
from ..preconditioners._block_jacobi import TangentMap, block_diagonal, overlapping
from ..runs._definite import refuse_indefinite
from ..runs._problem import Problem
from ._descent import Move, State, tangent_move
from ._growth import grow, with_best_core
from ._tucker_newton import ClosedForm

_MAX_INNER = 100
# While the ranks are free, a step aims to lower the gradient by this factor.
_REDUCTION = 0.1
# The accuracy of the core in the closed form, where that only preconditions. PCG needs a nearly
# linear map, and a finer one takes more steps on the core.
_CORE_ACCURACY = 1e-3


@dataclass(frozen=True)
class _Newton:
    """`model` and `forcing` are the estimators' options."""

    problem: Problem
    model: str
    forcing: str = "superlinear"

    def _threshold(self, gradient: float, residual: float) -> float:
        """The forcing rule, but no more accuracy than `tol` or the present ranks can use."""
        forced = min(0.5, gradient)
        if self.forcing == "superlinear":
            forced = min(0.5, math.sqrt(gradient))
            if gradient < residual / 4:
                forced = max(forced, 0.25)
            elif self.problem.adaptive:
                forced = max(forced, _REDUCTION)
        return max(forced * gradient, min(gradient, self.problem.tol) / 4)

    def _refuse_if_negative(self, state: State, suspect: Tangent) -> None:
        """Refuse the operator if its curvature along a direction is negative beyond doubt."""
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
            self._threshold(gradient.norm(), state.residual),
            _MAX_INNER,
            self.problem.budget.expired,
            operator_norm=self.problem.gain(0.0),
        )
        if result.indefinite:
            self._refuse_if_negative(state, latest)
        curvature = None
        if self.model == "operator":
            curvature = float(np.vdot(result.solution, gradient.data - result.residual).real)
        direction = gradient._like(np.negative(result.solution, out=result.solution))
        move = tangent_move(self.problem, state, direction, curvature, result.iterations)
        return move._replace(singular=result.singular or result.indefinite)

    def _grown(self, point: Point, accuracy: float) -> Point:
        return grow(self.problem, point, accuracy)

    def anticipate(self, state: State) -> Point:
        """Grow where the normal residual exceeds what a step will leave of the gradient."""
        ahead = _REDUCTION * state.model.gradient.norm()
        return self._grown(state.point, max(self.problem.tol / 2, ahead))

    def enlarge(self, state: State) -> Point:
        """Grow where the normal residual matters, or else where it is largest."""
        for accuracy in (min(self.problem.tol, state.residual) / 2, 0.0):
            if (larger := self._grown(state.point, accuracy)) is not state.point:
                break
        return larger


@dataclass(frozen=True)
class TuckerNewton(_Newton):
    """Solves P L P ξ = −grad f in closed form, or P A P ξ = −grad f by PCG around that."""

    def _grown(self, point: Point, accuracy: float) -> Point:
        larger = super()._grown(point, accuracy)
        assert isinstance(larger, TuckerPoint)
        return point if larger is point else with_best_core(self.problem, larger)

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
        tol = min(tol, _CORE_ACCURACY)
        return self._inexact_move(
            state, state.model.hessian, lambda tangent: closed_form.solve(tangent, tol)[0]
        )


@dataclass(frozen=True)
class TrainNewton(_Newton):
    """Solves P A P ξ = −grad f, or the same with L, by PCG; the options are the estimator's."""

    preconditioner: str = "overlapping"
    direction: str = "newton"
    correct_overlap: bool = True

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
        if self.preconditioner == "overlapping":
            precondition = overlapping(point, problem.analysis.separable, self.correct_overlap)
        else:
            precondition = block_diagonal(point, problem.analysis.separable)
        if self.direction == "steepest_descent":
            return tangent_move(problem, state, -precondition(state.model.gradient))
        hessian = state.model.hessian
        if self.model == "laplace":
            hessian = problem.geometry.linearize(point, self._separable_system).hessian
        return self._inexact_move(state, hessian, precondition)
