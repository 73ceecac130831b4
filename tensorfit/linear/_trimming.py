"""Lowering the ranks of a converged iterate as far as its true residual allows."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ..sweeps._driver import AIM
from ._candidates import Candidate

# A trial costs a true residual. It is made only if it lowers the sum of the ranks, or the largest
# rank, to these shares.
_SUM_SHARE = 0.85
_LARGEST_SHARE = 0.8
_TRIALS = 4
# A rounding to a relative error near 1 would keep nothing.
_LARGEST_MARGIN = 0.9
# The margin is what the residual may still grow by, in quadrature. A trial that uses this share of
# it ends the search.
_ENOUGH = 0.3


def _saves(rounded: Tensor, tensor: Tensor) -> bool:
    """Whether the rounding is small enough to be worth its residual's cost."""
    ranks, before = rounded.ranks, tensor.ranks
    return sum(ranks) < _SUM_SHARE * sum(before) or max(ranks) < _LARGEST_SHARE * max(before)


def trim(converged: Candidate) -> Candidate:
    """A rounding of an iterate whose true residual is still at most `tol`.

    A rounding error shows in the residual at least as much as X itself does, and perhaps much
    more. Each trial calibrates the next.
    """
    problem, tensor, residual = converged.problem, converged.tensor, converged.residual
    margin = min(math.sqrt(problem.tol**2 - residual**2), _LARGEST_MARGIN)
    if not (margin and converged.norm) or max(tensor.ranks) == 1 or problem.budget.expired():
        return converged
    if not _saves(problem.geometry.rounded(tensor, margin, problem.limits), tensor):
        return converged

    best = converged
    tried: set[tuple[int, ...]] = set()
    tol = min(2 * margin / converged.amplification, margin)
    for _ in range(_TRIALS):
        if problem.budget.expired():
            break
        rounded = problem.geometry.rounded(tensor, tol, problem.limits)
        if not tried and not _saves(rounded, tensor):
            tol = min(4 * tol, margin)
            continue
        if rounded.ranks in tried or sum(rounded.ranks) >= sum(best.tensor.ranks):
            break
        tried.add(rounded.ranks)
        value = problem.residual(rounded, max(residual, problem.tol / 2))
        if value <= problem.tol:
            best = Candidate(problem, rounded, value)
        used = math.sqrt(max(value**2 - residual**2, 0)) / margin
        if _ENOUGH <= used <= 1:
            break
        tol = min(tol * AIM / max(used, 0.01), _LARGEST_MARGIN)
    return best
