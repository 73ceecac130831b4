"""Lowering the ranks of a converged iterate as far as its true residual allows."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ._problem import Problem


def _saves(rounded: Tensor, tensor: Tensor) -> bool:
    """Whether the rounding is small enough to be worth its residual's cost."""
    ranks, before = rounded.ranks, tensor.ranks
    return sum(ranks) < 0.85 * sum(before) or max(ranks) < 0.8 * max(before)


def trim(problem: Problem, tensor: Tensor, residual: float) -> tuple[Tensor, float]:
    """A rounding of `tensor` whose true residual is still at most `tol`, and that residual.

    A rounding error shows in the residual at least as much as X itself does, and perhaps much
    more. Each trial calibrates the next.
    """
    slack, size = math.sqrt(problem.tol**2 - residual**2), tensor.norm()
    best, tried = (tensor, residual), {tensor.ranks}
    if not (size and slack) or not _saves(
        problem.geometry.rounded(tensor, slack, problem.limits), tensor
    ):
        return best
    tol = min(2 * slack / (problem.gain(size) * size), slack)
    for _ in range(4):
        rounded = problem.geometry.rounded(tensor, tol, problem.limits)
        if len(tried) == 1 and not _saves(rounded, tensor):
            tol = min(4 * tol, slack)
            continue
        if rounded.ranks in tried or sum(rounded.ranks) >= sum(best[0].ranks):
            break
        tried.add(rounded.ranks)
        value = problem.residual(rounded, max(residual, problem.tol / 2))
        best = (rounded, value) if value <= problem.tol else best
        used = math.sqrt(max(value**2 - residual**2, 0)) / slack
        if 0.3 <= used <= 1:
            break
        tol *= 0.7 / max(used, 0.01)
    return best
