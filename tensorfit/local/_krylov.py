"""Conjugate gradients, for any array of unknowns, and GMRES for the system of one core."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import EPSILON, LinearMap, norm
from .._memory import WORK_ENTRIES
from ._operator import LocalOperator
from ._single import SingleProduct

# The most vectors in the basis of GMRES. A restart loses them, and many make each step costly.
_BASIS_VECTORS = 120


class KrylovResult(NamedTuple):
    """The correction found, the norm of the residual that it leaves, and the steps it took.

    CG also gives that `residual`, and says whether it has met negative or zero curvature.
    """

    solution: Array
    residual_norm: float
    steps: int
    residual: Array | None = None
    indefinite: bool = False
    singular: bool = False


# A preconditioned step is of order one. A longer one than this is worth a product to find ‖A‖.
_LONG_STEP = 1e6
# Multiples of ε ‖A‖ below which A counts as zero along a direction, and below minus which it counts
# as negative. The first is tight, so that a condition of 1e14 is still solved. The second is wide,
# since a refusal must not rest on noise.
_ZERO_LEVEL, _NEGATIVE_LEVEL = 4, 1000


def never() -> bool:
    """The `expired` of a solve without a time limit."""
    return False


def _estimate_norm(apply: LinearMap, like: Array) -> float:
    """‖A‖ from below, by two steps of the power method from a fixed random vector."""
    vector = np.random.default_rng(0).standard_normal(like.shape).astype(like.dtype)
    for _ in range(2):
        vector = apply(vector / (norm(vector) or 1.0))
    return norm(vector)


def conjugate_gradients(
    apply: LinearMap,
    precondition: LinearMap | None,
    rhs: Array,
    threshold: float,
    max_iter: int,
    expired: Callable[[], bool] = never,
    operator_norm: float = 0.0,
) -> KrylovResult:
    """Solve A x = b from x = 0 until ‖b − A x‖ ≤ `threshold`, in at least one step.

    Stops before a step p whose curvature pᴴA p is not above the rounding level ε ‖A‖ ‖p‖². It
    reports `indefinite` if the curvature is far below minus that level, and else `singular`.
    Where A is the projection of a larger operator, its rounding errors are of the size of that
    one: give this as `operator_norm`.
    """
    solution, residual, direction = np.zeros_like(rhs), rhs, rhs
    previous, size = math.inf, norm(rhs)
    estimated = False
    for iteration in range(max_iter):
        smoothed = residual if precondition is None else precondition(residual)
        energy = float(np.vdot(residual, smoothed).real)
        if not energy > 0:
            return KrylovResult(solution, size, iteration, residual)
        direction = smoothed + (energy / previous) * direction if iteration else smoothed
        image = apply(direction)
        curvature = float(np.vdot(direction, image).real)
        if curvature * _LONG_STEP <= energy and not estimated:
            operator_norm = max(operator_norm, _estimate_norm(apply, image))
            estimated = True
        # The energy is the curvature that the preconditioner expects, and so a scale of A too.
        level = EPSILON * max(energy, operator_norm * norm(direction) ** 2)
        if not curvature > _ZERO_LEVEL * level:
            is_negative = curvature < -_NEGATIVE_LEVEL * level
            return KrylovResult(solution, size, iteration, residual, is_negative, not is_negative)
        step = energy / curvature
        previous = energy
        solution = solution + step * direction if iteration else step * direction
        residual = residual - step * image
        # The next product needs the memory.
        del smoothed, image
        size = norm(residual)
        if size <= threshold or expired():
            break
    return KrylovResult(solution, size, iteration + 1, residual)


def _basis_length(vector: Array) -> int:
    # The preconditioned vectors take as much memory again.
    affordable = max(WORK_ENTRIES * 8 // (2 * vector.nbytes), 8)
    return min(_BASIS_VECTORS, vector.size, affordable)


def gmres(
    operator: LocalOperator | SingleProduct,
    precondition: LinearMap | None,
    residual: Array,
    target: float,
    max_steps: int,
    expired: Callable[[], bool],
) -> KrylovResult:
    """Lower a `residual` to the norm `target` for any B, by restarted flexible GMRES.

    That method of Saad (1993) keeps the preconditioned vectors, so its residual is true even for a
    noisy preconditioner.
    """
    size = norm(residual)
    arnoldi_step = operator.arnoldi_step
    shape, dtype = residual.shape, residual.dtype
    length = min(max_steps, _basis_length(residual))
    basis = np.empty((length + 1, residual.size), dtype)
    preconditioned: list[Array] = []
    triangle = np.empty((length, length), dtype)
    solution, start, steps = np.zeros_like(residual), residual, 0
    while True:
        np.divide(residual.ravel(), size, out=basis[0])
        preconditioned.clear()
        rotations = np.zeros((length + 1, length + 1), dtype)
        rotations[0, 0] = 1
        rhs = np.zeros(length + 1, dtype)
        rhs[0] = size
        before, count, largest = size, 0, 0.0
        for step in range(min(length, max_steps - steps)):
            vector = basis[step].reshape(shape)
            if precondition is not None:
                preconditioned.append(vector := precondition(vector))
            reached = arnoldi_step(basis, triangle, rotations, rhs, operator(vector), step)
            pivot = abs(triangle[step, step])
            largest = max(largest, pivot)
            if not pivot > 16 * np.finfo(dtype).eps * largest:
                # The new image is rounding noise, or not finite.
                break
            size, count = reached, step + 1
            if size <= target or expired():
                break
        steps += max(count, 1)
        if count:
            trtrs = scipy.linalg.get_lapack_funcs("trtrs", (triangle,))
            weights = trtrs(triangle[:count, :count].T, rhs[:count])[0]
            if precondition is None:
                solution += weights.dot(basis[:count]).reshape(shape)
            for weight, vector in zip(weights, preconditioned):
                solution += weight * vector
        if size <= target or count < length or steps >= max_steps or size > 0.99 * before:
            return KrylovResult(solution, size, steps)
        residual = start - operator(solution)
        size = norm(residual)
