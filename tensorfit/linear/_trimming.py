"""Lowering the ranks of a converged iterate as far as its true residual allows."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ..sweeps._driver import AIM
from ._candidates import Candidate
from ._checks import checked

# A trial costs a true residual. It is made only if it lowers the sum of the ranks, or the largest
# rank, to these shares.
_SUM_SHARE = 0.85
_LARGEST_SHARE = 0.8
_TRIALS = 4
# A trial is cheap up to this share of the sweeps. Its calls take the time of this many operations
# for each core.
_CHEAP_SHARE = 0.02
_TRIAL_OPERATIONS = 2e7
# A rounding to a relative error near 1 would keep nothing.
_LARGEST_MARGIN = 0.9
# The margin is what the residual may still grow by, in quadrature. A trial that uses this share of
# it ends the search.
_ENOUGH = 0.3


def _saves(rounded: Tensor, tensor: Tensor) -> bool:
    """Whether the rounding is small enough to be worth its residual's cost."""
    ranks, before = rounded.ranks, tensor.ranks
    return sum(ranks) < _SUM_SHARE * sum(before) or max(ranks) < _LARGEST_SHARE * max(before)


def is_cheap_to_trim(converged: Candidate, spent: float | None) -> bool:
    """Whether a trial costs little beside sweeps of `spent` operations.

    That is so after many slow sweeps, which also leave the most error in the small directions.
    """
    if spent is None or spent < _TRIAL_OPERATIONS * converged.tensor.ndim / _CHEAP_SHARE:
        return False
    return converged.problem.residual_operations(converged.tensor) < _CHEAP_SHARE * spent


def trim(converged: Candidate, spent: float | None) -> Candidate:
    """A rounding of an iterate whose true residual is still at most `tol`.

    A rounding error shows in the residual at least as much as X itself does, and perhaps much
    more. Each trial calibrates the next. `spent` is as for `checked`.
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
        saves = _saves(rounded, tensor)
        if not tried and not saves:
            tol = min(4 * tol, margin)
            continue
        if not saves or rounded.ranks in tried:
            break
        if sum(rounded.ranks) >= sum(best.tensor.ranks):
            break
        tried.add(rounded.ranks)
        trial = checked(problem, rounded, max(residual, problem.tol / 2), spent)
        if trial.residual <= problem.tol:
            best = trial
        used = math.sqrt(max(trial.residual**2 - residual**2, 0)) / margin
        if _ENOUGH <= used <= 1:
            break
        tol = min(tol * AIM / max(used, 0.01), _LARGEST_MARGIN)
    return best
