"""The first iterate."""

from __future__ import annotations

import math

from ..formats._ranks import enclosing_train_ranks
from ..formats._sweeps import scaled_inner
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import TUCKER
from ..preconditioners._exponential_sums import reciprocal_quadrature
from ..preconditioners._inverse import apply_inverse
from ._task import Task


def laplace_start(task: Task) -> Tensor:
    """L⁻¹ F by an exponential sum, as accurate as `tol` and the misfit of L make useful."""
    laplace, misfit = task.analysis.laplace, task.analysis.misfit
    accuracy = min(max(task.tol / 4, misfit / 4, 1e-14), 0.02)
    terms = reciprocal_quadrature(laplace.floor, laplace.ceiling, accuracy)
    # Where the start can meet tol, its rounding is measured by the residual that it causes.
    tol, gain = (2 * accuracy, task.gain(0.0)) if misfit < accuracy else (accuracy / 4, 0.0)
    rhs = task.system.forward.rhs
    if task.geometry is not TUCKER:
        return apply_inverse(laplace, terms, rhs, tol, task.limits, gain)
    train = apply_inverse(laplace, terms, rhs, tol, enclosing_train_ranks(task.limits), gain)
    return task.geometry.rounded(train, tol / max(gain * train.norm(), 1.0), task.limits)


def _is_blind(task: Task, unit: Tensor) -> bool:
    """Whether a tensor of norm one overlaps F so little that the squares of its cost underflow."""
    mantissa, exponent = scaled_inner(unit.to_tt()._slices, task.system.forward.rhs)
    return not mantissa or exponent + math.frexp(mantissa)[1] < -330


def random_start(task: Task) -> Tensor:
    """A random tensor, of the task's ranks or, if they are to be found, of rank two.

    With hundreds of modes it may see nothing of F, and F is added to it.
    """
    ranks = tuple(min(limit, 2) for limit in task.limits) if task.adaptive else task.limits
    shape, bonds = task.system.shape, (1, *ranks, 1)
    tensor: Tensor
    if task.geometry is TUCKER:
        tensor = TuckerTensor.random(shape, ranks, task.rng)
    else:
        # Entries of one sign overlap the usual right-hand sides far more than centred ones do.
        cores = [task.rng.uniform(size=size) for size in zip(shape, bonds, bonds[1:])]
        tensor = TensorTrain._from_slices(cores)._unit()
    if not _is_blind(task, tensor):
        return tensor
    rhs = TensorTrain._from_slices(task.system.forward.rhs)
    return task.geometry.rounded(rhs + tensor / 10, 0.0, ranks)


def given_start(task: Task, tensor: Tensor) -> Tensor | None:
    """The user's tensor in the task's units, format and ranks; None if it is of no use."""
    if task.original is not None:
        tensor = task.original.equilibration.inverse @ tensor
    level = tensor.log_norm()
    if level == -math.inf or _is_blind(task, unit := tensor.to_tt()._unit()):
        return None
    # A size far from that of the solution says nothing about it, but the frames may.
    plausible = abs(level - task.system.exponent * math.log(2)) < 100
    return task.geometry.rounded(
        task.system.from_user(tensor) if plausible else unit, 1e-15, task.limits
    )
