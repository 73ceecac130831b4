"""True residuals under a time limit: how long one will take, and what to do if that is too long."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._linalg import EPSILON
from ..formats._tensor import Tensor
from ..manifolds._geometry import TUCKER
from ._candidates import Candidate
from ._problem import Problem

# The speed of a true residual in units of `_check_work`, until one has been timed, and the least
# that a timing is believed.
_USUAL_SPEED = 2e9
_LEAST_SPEED = 5e8
# A check of less work than this measures the interpreter and the set-up.
_TELLING_WORK = 1e8
# An iterate that there is no time to check is rounded, by this factor at a time.
_CHEAPER_RANK = 0.8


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


class Checker:
    """Computes the true residuals of one run, and learns how fast that goes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._speed = _USUAL_SPEED

    def seconds(self, rank: int) -> float:
        """How long a check at this rank should take. Zero where there is no limit to keep."""
        if self.problem.budget.max_time == math.inf:
            return 0.0
        return _check_work(self.problem, rank) / self._speed

    def check(self, tensor: Tensor, guess: float) -> Candidate:
        """An iterate with its true residual, which is expected near `guess`."""
        problem, budget = self.problem, self.problem.budget
        began = budget.elapsed()
        residual = problem.residual(tensor, max(guess, problem.tol / 2, EPSILON))
        if budget.max_time < math.inf:
            work = _check_work(problem, max(tensor.ranks))
            if work > _TELLING_WORK:
                self._speed = max(work / (budget.elapsed() - began), _LEAST_SPEED)
        return Candidate(problem, tensor, residual)

    def affords(self, rank: int) -> bool:
        """Whether there is time for a check at this rank."""
        return self.problem.budget.affords(self.seconds(rank))

    def check_rounded(self, produce: Callable[[], Tensor], rank: int) -> Candidate | None:
        """The iterate at the highest rank that there is time to check; None if there is none."""
        while rank and not self.affords(rank):
            rank = int(_CHEAPER_RANK * rank)
        if not rank:
            return None
        limits = tuple(min(limit, rank) for limit in self.problem.limits)
        # What a rounding leaves is large, and a large residual is the cheapest to bound.
        return self.check(self.problem.geometry.rounded(produce(), 0.0, limits), guess=0.1)
