"""What a true residual costs, for a fit with a time limit."""

from __future__ import annotations

from ..manifolds._geometry import TUCKER
from ..runs._checking import CheckTimer
from ._problem import Problem


def _check_work(problem: Problem, rank: int) -> float:
    """About the operations in the true residual of an iterate of this rank."""
    shape, channels, loads = problem.rhs.shape, problem.operator.ranks, max(problem.rhs.ranks)
    if problem.geometry is TUCKER:
        # The long modes are met by the factors alone, and the rest is work on the core.
        columns = max(channels) * rank + loads
        return (2.0 * sum(shape) + float(rank) ** (len(shape) - 1)) * columns**2
    bonds = [1, *(min(rank, limit) for limit in problem.limits), 1]
    cores = zip(shape, bonds, bonds[1:], channels[1:])
    return float(sum(n * left * (terms * right + loads) ** 2 for n, left, right, terms in cores))


def check_timer(problem: Problem) -> CheckTimer:
    """The timer for the true residuals of this problem."""
    return CheckTimer(problem.budget, lambda rank: _check_work(problem, rank))
