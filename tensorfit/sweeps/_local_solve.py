"""The linear system for one core in ALS."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._linalg import KrylovResult, LinearMap, conjugate_gradients, minimal_residuals, norm, svd

_MAX_STEPS = 200
# Up to this many unknowns, a dense solve is cheaper than many more Krylov steps.
_DENSE_SIZE = 600


def solve_core(
    apply: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    threshold: float,
    symmetric: bool,
    expired: Callable[[], bool],
) -> KrylovResult:
    """Solve by CG while the operator looks positive definite, else by minimal residuals."""
    steps = min(_MAX_STEPS, 20 + rhs.size // 8)
    result = None
    if symmetric:
        result = conjugate_gradients(apply, precondition, rhs, threshold, steps, expired)
    if result is None or result.indefinite:
        result = minimal_residuals(apply, precondition, rhs, threshold, steps, expired)
    if result.converged or rhs.size > _DENSE_SIZE or expired():
        return result
    return _least_squares(apply, rhs, threshold)._replace(iterations=result.iterations)


def _least_squares(apply: LinearMap, rhs: Array, threshold: float) -> KrylovResult:
    columns = [apply(unit.reshape(rhs.shape)).ravel() for unit in np.eye(rhs.size)]
    left, values, right = svd(np.transpose(columns))
    kept = values > 1e-14 * values[0]
    solution = (right[kept].T @ (left[:, kept].T @ rhs.ravel() / values[kept])).reshape(rhs.shape)
    residual = rhs - apply(solution)
    solved = norm(residual) <= threshold
    return KrylovResult(solution, residual, 0, solved, singular=not (solved or kept.all()))
