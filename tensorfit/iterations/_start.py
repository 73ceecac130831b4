"""The first iterate."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import TUCKER
from ..preconditioners._exponential_sums import reciprocal_quadrature
from ..preconditioners._inverse import apply_inverse
from ._task import Task


def train_limits(task: Task) -> list[int]:
    """The TT ranks that can hold any tensor within the task's limits."""
    if task.geometry is not TUCKER:
        return list(task.limits)
    bonds = range(1, len(task.limits))
    return [min(math.prod(task.limits[:bond]), math.prod(task.limits[bond:])) for bond in bonds]


def laplace_start(task: Task) -> Tensor:
    """L⁻¹ F by an exponential sum, as accurate as `tol` and the distance from L to A make useful."""
    laplace, chain = task.analysis.laplace, task.system.forward
    accuracy = min(max(task.tol / 4, task.analysis.misfit / 4, 1e-14), 0.02)
    terms = reciprocal_quadrature(laplace.floor, laplace.ceiling, accuracy)
    # An error in X shows in the residual enlarged by up to the condition number.
    tol = max(
        accuracy * min(laplace.floor / laplace.ceiling, 1.0) ** 0.5
        if task.analysis.misfit < accuracy
        else accuracy / 4,
        1e-15,
    )
    train = apply_inverse(laplace, terms, chain.rhs, tol, train_limits(task))
    return task.geometry.rounded(train, tol, task.limits) if task.geometry is TUCKER else train


def random_start(task: Task) -> Tensor:
    """A random tensor, of the task's ranks or, if they are to be found, of rank two."""
    ranks = [min(limit, 2) for limit in task.limits] if task.adaptive else task.limits
    kind = TuckerTensor if task.geometry is TUCKER else TensorTrain
    return kind.random(task.system.shape, tuple(ranks), task.rng)


def given_start(task: Task, tensor: Tensor) -> Tensor | None:
    """The user's tensor in the task's units, format and ranks; None if it is zero."""
    scaled = task.system.from_user(tensor)
    level = scaled.log_norm()
    if level == -math.inf:
        return None
    if abs(level) > 100:
        # Its size says nothing about the solution, but its frames may.
        scaled = scaled.to_tt()._unit()
    return task.geometry.rounded(scaled, 1e-15, task.limits)
