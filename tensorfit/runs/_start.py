"""The first iterate."""

from __future__ import annotations

import math

from ..formats._cores import scaled_inner
from ..formats._ranks import enclosing_train_ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import TUCKER
from ..preconditioners._exponential_sums import reciprocal_quadrature
from ..preconditioners._inverse import apply_inverse
from ._problem import Problem


def separable_start(problem: Problem) -> Tensor:
    """L⁻¹ F by an exponential sum, as accurate as `tol` and the misfit of L make useful."""
    separable, misfit = problem.analysis.separable, problem.analysis.misfit
    accuracy = min(max(problem.tol / 4, misfit / 4, 1e-14), 0.02)
    terms = reciprocal_quadrature(separable.floor, separable.ceiling, accuracy)
    # Where the start can meet tol, its rounding is measured by the residual that it causes.
    tol, gain = (2 * accuracy, problem.gain(0.0)) if misfit < accuracy else (accuracy / 4, 0.0)
    rhs = problem.system.forward.rhs
    if problem.geometry is not TUCKER:
        return apply_inverse(separable, terms, rhs, tol, problem.limits, gain)
    train = apply_inverse(separable, terms, rhs, tol, enclosing_train_ranks(problem.limits), gain)
    return problem.geometry.rounded(train, tol / max(gain * train.norm(), 1.0), problem.limits)


def _is_blind(problem: Problem, unit: Tensor) -> bool:
    """Whether a tensor of norm one overlaps F so little that the squares of its cost underflow."""
    mantissa, exponent = scaled_inner(unit.to_tt()._slices, problem.system.forward.rhs)
    return not mantissa or exponent + math.frexp(mantissa)[1] < -330


def random_start(problem: Problem) -> Tensor:
    """A random tensor, of the problem's ranks or, if they are to be found, of rank two.

    With hundreds of modes it may see nothing of F, and F is added to it.
    """
    ranks = tuple(min(limit, 2) for limit in problem.limits) if problem.adaptive else problem.limits
    shape, bonds = problem.system.shape, (1, *ranks, 1)
    tensor: Tensor
    if problem.geometry is TUCKER:
        tensor = TuckerTensor.random(shape, ranks, problem.rng)
    else:
        # Entries of one sign overlap the usual right-hand sides far more than centred ones do.
        cores = [problem.rng.uniform(size=size) for size in zip(shape, bonds, bonds[1:])]
        tensor = TensorTrain._from_slices(cores)._unit()
    if not _is_blind(problem, tensor):
        return tensor
    rhs = TensorTrain._from_slices(problem.system.forward.rhs)
    return problem.geometry.rounded(rhs + tensor / 10, 0.0, ranks)


def given_start(problem: Problem, tensor: Tensor) -> Tensor | None:
    """The user's tensor in the problem's units, format and ranks; None if it is of no use."""
    if problem.original is not None:
        tensor = problem.original.equilibration.inverse @ tensor
    level = tensor.log_norm()
    if level == -math.inf or _is_blind(problem, unit := tensor.to_tt()._unit()):
        return None
    # A size far from that of the solution says nothing about it, but the frames may.
    plausible = abs(level - problem.system.exponent * math.log(2)) < 100
    return problem.geometry.rounded(
        problem.system.from_user(tensor) if plausible else unit, 1e-15, problem.limits
    )
