"""The first iterate."""

from __future__ import annotations

import math
from functools import partial

from .._linalg import MODERATE_BITS
from ..formats._cores import Canonical, overlaps
from ..formats._ranks import enclosing_train_ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import TUCKER
from ..preconditioners._analysis import has_small_modes
from ..preconditioners._protocol import Target
from ..runs._checking import CheckTimer, train_check_work
from ..sweeps._driver import AIM
from ._diagonalization import direct_solution, has_no_low_rank
from ._problem import Problem

# The accuracy and the rank of F as a start. Its frames often hold the solution's.
_PLAIN_ACCURACY, _PLAIN_RANK = 0.02, 16
# The residual of L⁻¹ F for an L that is far from A. A finer one has higher ranks, in vain.
_ROUGH_ACCURACY = 0.03
# The share of the misfit of L that the rounding of L⁻¹ F may add to it.
_MISFIT_SHARE = 0.05
# Below this overlap with F, the cost and the squares of its gradient come close to underflow.
_LEAST_OVERLAP = 1e-100


def _in_format(problem: Problem, train: TensorTrain, target: Target) -> Tensor:
    if problem.geometry is not TUCKER:
        return train
    tol = target.accuracy / max(target.gain * train.norm(), 1.0)
    return TUCKER.rounded(train, tol, problem.limits)


def default_start(problem: Problem, needs_definite: bool) -> tuple[Tensor, bool]:
    """L⁻¹ F where that pays, or else F at a low rank; and whether the result may meet `tol`.

    The methods that need a definite operator work with L in any case, so they always start from it.
    """
    rhs = problem.system.rhs_train
    ranks = enclosing_train_ranks(problem.limits) if problem.geometry is TUCKER else problem.limits
    if problem.adaptive and not needs_definite and has_no_low_rank(problem.rhs):
        solution = direct_solution(problem.system.forward.tables, rhs.to_dense())
        if solution is not None:
            return TensorTrain.from_dense(solution, 0.0, ranks or None), True
    may_pay = problem.approximation is not None or not has_small_modes(rhs.shape)
    if not (needs_definite or (may_pay and problem.analysis.near_sum)):
        target = Target(_PLAIN_ACCURACY, [min(rank, _PLAIN_RANK) for rank in ranks])
        if any(rank > limit for rank, limit in zip(rhs.ranks[1:], target.ranks)):
            rhs = rhs.round(tol=target.accuracy, max_rank=target.ranks)
        return _in_format(problem, rhs, target), False

    analysis = problem.analysis
    misfit = analysis.start_misfit
    # Under a time limit, the start must have a rank at which it can be checked after it is made.
    work = partial(train_check_work, rhs.shape, problem.operator.ranks[1:], ranks)
    most = CheckTimer(problem.budget, work).affordable_rank(max(ranks, default=1), share=1 / 4)
    ranks = tuple(min(rank, max(most, 1)) for rank in ranks)
    accuracy = max(AIM * problem.tol, _MISFIT_SHARE * misfit, 1e-14)
    # Rounding is measured by the residual that it causes, or the start would worsen with the mesh.
    gain = problem.gain(0.0)
    target = Target(min(accuracy, _ROUGH_ACCURACY), ranks, gain)
    train = (analysis.separable if needs_definite else analysis.preconditioner).solve(rhs, target)
    if train is not None:
        return _in_format(problem, train, target), misfit <= problem.tol

    # An indefinite L has no exponential sum. Its definite relative still smooths F.
    target = Target(_ROUGH_ACCURACY, ranks)
    train = analysis.separable.solve(rhs, target)
    assert train is not None
    return _in_format(problem, train / analysis.general.phase, target), False


def _unit(tensor: Tensor) -> Canonical:
    train = tensor.to_tt()._canonical()[0]
    return train.scaled(1 / train.norm)


def _misses_rhs(problem: Problem, unit: Canonical) -> bool:
    """Whether a train of norm one overlaps F so little that the squares of its cost underflow."""
    overlap = overlaps(unit.cores, problem.system.cores(unit.mirrored).rhs)
    return abs(overlap.item()) < _LEAST_OVERLAP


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
    if not _misses_rhs(problem, _unit(tensor)):
        return tensor
    rhs = problem.system.rhs_train
    return problem.geometry.rounded(rhs + tensor / 10, 0.0, ranks)


def given_start(problem: Problem, tensor: Tensor) -> Tensor | None:
    """The user's tensor in the problem's units, format and ranks; None if it is of no use."""
    if problem.equilibration is not None:
        tensor = problem.equilibration.inverse @ tensor
    # One orthogonalization gives the norm, the overlap with F, and the start of the rounding.
    train, exponent = tensor.to_tt()._canonical(1e-15)
    if not train.norm:
        return None
    unit = train.scaled(1 / train.norm)
    if _misses_rhs(problem, unit):
        return None
    level = math.log2(train.norm / abs(problem.system.factor)) + exponent - problem.system.exponent
    # A size far from that of the solution says nothing about it, but the frames may.
    is_plausible = abs(level) < MODERATE_BITS
    if is_plausible and isinstance(tensor, TuckerTensor):
        return problem.geometry.rounded(problem.system.from_user(tensor), 1e-15, problem.limits)
    factor = train.norm / problem.system.factor
    size = math.ldexp(factor, exponent - problem.system.exponent) if is_plausible else 1.0
    start = TensorTrain._from_canonical(unit.scaled(size))
    fits = all(rank <= limit for rank, limit in zip(start.ranks[1:], problem.limits))
    if fits and problem.geometry is not TUCKER:
        return start
    return problem.geometry.rounded(start, 1e-15, problem.limits)
