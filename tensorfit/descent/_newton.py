"""The directions of the approximate Newton method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import conjugate_gradients
from ..manifolds._geometry import Point
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ..operators._table import mirror_tables
from ..preconditioners._block_jacobi import block_diagonal, overlapping
from ..runs._definite import refuse_indefinite
from ..runs._problem import Problem
from ._descent import Move, State, tangent_move
from ._growth import grow, with_best_core
from ._tucker_newton import solve_newton_equation

_MAX_INNER = 100
# While the ranks are free, a step aims to lower the gradient by this factor.
_REDUCTION = 0.1


@dataclass(frozen=True)
class _Newton:
    problem: Problem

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
    """Solves P L P ξ = −grad f in closed form."""

    def _grown(self, point: Point, accuracy: float) -> Point:
        larger = super()._grown(point, accuracy)
        assert isinstance(larger, TuckerPoint)
        return point if larger is point else with_best_core(self.problem, larger)

    def propose(self, state: State) -> Move:
        """The Newton direction; its core is as accurate as quadratic convergence needs."""
        assert isinstance(state.point, TuckerPoint)
        gradient, analysis = state.model.gradient, self.problem.analysis
        tol = min(max(gradient.norm(), analysis.misfit / 10, 1e-12), 1e-2)
        direction, inner = solve_newton_equation(state.point, analysis.separable, -gradient, tol)
        return tangent_move(self.problem, state, direction, inner=inner)


@dataclass(frozen=True)
class TrainNewton(_Newton):
    """Solves P A P ξ = −grad f, or the same with L, by PCG; the options are the estimator's."""

    preconditioner: str
    direction: str
    forcing: str
    model: str
    correct_overlap: bool
    expired: Callable[[], bool]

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

    def propose(self, state: State) -> Move:
        """The inexact Newton direction, or the preconditioned gradient."""
        problem, point, gradient = self.problem, state.point, state.model.gradient
        assert isinstance(point, TrainPoint)
        separable = problem.analysis.separable
        if self.preconditioner == "overlapping":
            precondition = overlapping(point, separable, self.correct_overlap)
        else:
            precondition = block_diagonal(point, separable)
        if self.direction == "steepest_descent":
            return tangent_move(problem, state, -precondition(gradient))

        hessian = state.model.hessian
        if self.model == "laplace":
            forward = replace(problem.system.forward, tables=separable.tables)
            backward = replace(problem.system.backward, tables=mirror_tables(separable.tables))
            system = replace(problem.system, forward=forward, backward=backward)
            hessian = problem.geometry.linearize(point, system).hessian
        result = conjugate_gradients(
            lambda data: hessian(gradient._like(data)).data,
            lambda data: precondition(gradient._like(data)).data,
            gradient.data,
            self._threshold(gradient.norm(), state.residual),
            _MAX_INNER,
            self.expired,
        )
        if result.indefinite:
            raise refuse_indefinite()
        curvature = None
        if self.model == "operator":
            curvature = float(result.solution @ gradient.data - result.solution @ result.residual)
        direction = gradient._like(np.negative(result.solution, out=result.solution))
        move = tangent_move(problem, state, direction, curvature, result.iterations)
        return move._replace(singular=result.singular)
