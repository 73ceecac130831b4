"""Lowering the ranks of a converged iterate as far as its true residual allows."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ._task import Task


def _saves(rounded: Tensor, tensor: Tensor) -> bool:
    """Whether the rounding is small enough to be worth its residual's cost."""
    ranks, before = rounded.ranks, tensor.ranks
    return sum(ranks) < 0.85 * sum(before) or max(ranks) < 0.8 * max(before)


def trim(task: Task, tensor: Tensor, residual: float) -> tuple[Tensor, float]:
    """A rounding of `tensor` whose true residual is still at most `tol`, and that residual.

    A rounding error shows in the residual at least as much as X itself does, and perhaps much
    more. Each trial calibrates the next.
    """
    slack, size = math.sqrt(task.tol**2 - residual**2), tensor.norm()
    best, tried = (tensor, residual), {tensor.ranks}
    if not (size and slack) or not _saves(
        task.geometry.rounded(tensor, slack, task.limits), tensor
    ):
        return best
    tol = min(2 * slack / (task.gain(size) * size), slack)
    for _ in range(4):
        rounded = task.geometry.rounded(tensor, tol, task.limits)
        if len(tried) == 1 and not _saves(rounded, tensor):
            tol = min(4 * tol, slack)
            continue
        if rounded.ranks in tried or sum(rounded.ranks) >= sum(best[0].ranks):
            break
        tried.add(rounded.ranks)
        value = task.residual(rounded, max(residual, task.tol / 2))
        best = (rounded, value) if value <= task.tol else best
        used = math.sqrt(max(value**2 - residual**2, 0)) / slack
        if 0.3 <= used <= 1:
            break
        tol *= 0.7 / max(used, 0.01)
    return best
