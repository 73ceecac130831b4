"""The first iterate."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._linalg import split_number
from ..formats._cores import scaled_inner
from ..formats._ranks import enclosing_train_ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import TUCKER
from ..preconditioners._analysis import has_small_modes
from ..preconditioners._protocol import Identity, Target
from ._problem import Problem

# The accuracy and the rank of F as a start. The first sweep replaces it anyway.
_PLAIN_ACCURACY, _PLAIN_RANK = 0.02, 4
# The accuracy of L⁻¹ F for an L that is far from A. A finer one has higher ranks, in vain.
_ROUGH_ACCURACY = 0.01
# The share of `tol` for an exact L. Its errors are estimated, so some room is left.
_TOL_SHARE = 0.5
# The squares of an overlap below 2 to this power underflow in the cost.
_BLIND_BITS = -330
# A start whose norm is off by more than e to this power says nothing about the solution's.
_PLAUSIBLE_LEVELS = 100


def _in_format(problem: Problem, train: TensorTrain, target: Target) -> Tensor:
    if problem.geometry is not TUCKER:
        return train
    tol = target.accuracy / max(target.gain * train.norm(), 1.0)
    return TUCKER.rounded(train, tol, problem.limits)


def default_start(
    problem: Problem, needs_definite: bool, expired: Callable[[], bool]
) -> tuple[Tensor, bool]:
    """L⁻¹ F where that pays, or else F at a low rank; and whether the result may meet `tol`.

    The methods that need a definite operator work with L in any case, so they always start from it.
    """
    rhs = TensorTrain._from_slices(problem.system.forward.rhs)
    ranks = enclosing_train_ranks(problem.limits) if problem.geometry is TUCKER else problem.limits
    may_pay = problem.approximation is not None or not has_small_modes(rhs.shape)
    if not (needs_definite or (may_pay and problem.analysis.near_sum)):
        target = Target(_PLAIN_ACCURACY, [min(rank, _PLAIN_RANK) for rank in ranks])
        return _in_format(problem, Identity().solve(rhs, target), target), False

    analysis = problem.analysis
    accuracy = max(_TOL_SHARE * problem.tol, analysis.misfit / 2, 1e-14)
    # Unless L is far from A, the rounding is measured by the residual that it causes.
    gain = problem.gain(0.0) if accuracy < _ROUGH_ACCURACY else 0.0
    target = Target(min(accuracy, _ROUGH_ACCURACY), ranks, gain, expired)
    train = (analysis.separable if needs_definite else analysis.preconditioner).solve(rhs, target)
    if train is not None:
        return _in_format(problem, train, target), analysis.misfit <= problem.tol

    # An indefinite L has no exponential sum. Its definite relative still smooths F.
    target = Target(_ROUGH_ACCURACY, ranks, 0.0, expired)
    train = analysis.separable.solve(rhs, target)
    assert train is not None
    return _in_format(problem, train / analysis.general.phase, target), False


def separable_start(problem: Problem) -> Tensor:
    """`default_start` from L."""
    needs_definite = problem.hermitian or not problem.analysis.near_sum
    return default_start(problem, needs_definite, problem.budget.expired)[0]


def _is_blind(problem: Problem, unit: Tensor) -> bool:
    """Whether a tensor of norm one overlaps F so little that the squares of its cost underflow."""
    mantissa, exponent = scaled_inner(unit.to_tt()._slices, problem.system.forward.rhs)
    return not mantissa or exponent + split_number(mantissa)[1] < _BLIND_BITS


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
    if problem.equilibration is not None:
        tensor = problem.equilibration.inverse @ tensor
    level = tensor.log_norm()
    if level == -math.inf or _is_blind(problem, unit := tensor.to_tt()._unit()):
        return None
    # A size far from that of the solution says nothing about it, but the frames may.
    plausible = abs(level - problem.system.exponent * math.log(2)) < _PLAUSIBLE_LEVELS
    return problem.geometry.rounded(
        problem.system.from_user(tensor) if plausible else unit, 1e-15, problem.limits
    )
