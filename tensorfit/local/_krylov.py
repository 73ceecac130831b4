"""Krylov solvers for the system of one core."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import EPSILON, LinearMap
from ._operator import LocalOperator

# The numbers that the basis of GMRES may hold, and its most vectors. A restart loses the basis, and
# a long one makes each step dear.
_BASIS_ENTRIES = 2**24
_BASIS_VECTORS = 120


class Goal(NamedTuple):
    """Iterate down to the residual `target`, for at most `max_steps`, or until `expired`."""

    target: float
    max_steps: int
    expired: Callable[[], bool]


class Correction(NamedTuple):
    """An approximate B⁻¹ r, the norm of the residual that it leaves, and the steps it took."""

    correction: Array
    size: float
    steps: int
    # B has shown a direction of negative curvature.
    indefinite: bool = False


def conjugate_gradients(
    operator: LocalOperator,
    precondition: LinearMap | None,
    residual: Array,
    size: float,
    goal: Goal,
) -> Correction:
    """Lower a `residual` of norm `size`, for a Hermitian positive definite B."""
    target, max_steps, expired = goal
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    residual = residual.copy()
    previous = 1.0
    for step in range(max_steps):
        preconditioned = residual if precondition is None else precondition(residual)
        energy, curvature, size = operator.conjugate_gradient_step(
            solution, residual, direction, preconditioned, previous
        )
        if not (energy > 0 and curvature > 0):
            return Correction(solution, size, step, indefinite=curvature <= 0 < abs(energy))
        previous = energy
        if size <= target or expired():
            break
    return Correction(solution, size, step + 1)


def gmres(
    operator: LocalOperator,
    precondition: LinearMap | None,
    residual: Array,
    size: float,
    goal: Goal,
) -> Correction:
    """The same for any B, by restarted flexible GMRES (Saad, 1993).

    It keeps the preconditioned vectors, so its residual is true even for a noisy preconditioner.
    """
    target, max_steps, expired = goal
    arnoldi_step = operator.kernels.arnoldi_step
    shape, dtype = residual.shape, residual.dtype
    length = min(max_steps, _BASIS_VECTORS, residual.size, max(_BASIS_ENTRIES // residual.size, 8))
    basis = np.empty((length + 1, residual.size), dtype)
    vectors = basis.reshape(-1, *shape)
    preconditioned = vectors if precondition is None else np.empty((length, *shape), dtype)
    triangle = np.empty((length, length), dtype)
    solution, start, steps = np.zeros_like(residual), residual, 0
    while True:
        vectors[0] = residual / size
        rotations = np.zeros((length + 1, length + 1), dtype)
        rotations[0, 0] = 1
        rhs = np.zeros(length + 1, dtype)
        rhs[0] = size
        before, count, largest = size, 0, 0.0
        for step in range(min(length, max_steps - steps)):
            if precondition is not None:
                preconditioned[step] = precondition(vectors[step])
            reached = arnoldi_step(
                basis, triangle, rotations, rhs, operator(preconditioned[step]), step
            )
            pivot = abs(triangle[step, step])
            largest = max(largest, pivot)
            if not pivot > 16 * EPSILON * largest:
                # The new image is rounding noise, or not finite.
                break
            size, count = reached, step + 1
            if size <= target or expired():
                break
        steps += max(count, 1)
        if count:
            trtrs = scipy.linalg.get_lapack_funcs("trtrs", (triangle,))
            weights = trtrs(triangle[:count, :count].T, rhs[:count])[0]
            solution += weights.dot(preconditioned[:count].reshape(count, -1)).reshape(shape)
        if size <= target or count < length or steps >= max_steps or size > 0.99 * before:
            return Correction(solution, size, steps)
        residual, size, _ = operator.residual(solution, start)
