"""Lowering the ranks of a converged iterate as far as its true residual allows."""

from __future__ import annotations

import math

from ..formats._tensor import Tensor
from ..operators._residual import residual_norm
from ._task import Task


def trim(task: Task, tensor: Tensor, residual: float) -> tuple[Tensor, float]:
    """A rounding of `tensor` whose true residual is still at most `tol`, and that residual.

    How much a rounding error shows in the residual is not known beforehand, so each trial
    calibrates the next.
    """
    slack, size = math.sqrt(task.tol**2 - residual**2), tensor.norm()
    best, tried = (tensor, residual), {tensor.ranks}
    if not size:
        return best
    tol = slack / (task.gain(size) * size)
    for _ in range(4):
        rounded = task.geometry.rounded(tensor, tol, task.limits)
        if rounded.ranks in tried:
            if len(tried) > 1 or max(tensor.ranks) == 1:
                break
            tol *= 8
            continue
        tried.add(rounded.ranks)
        value = residual_norm(task.system, rounded, task.tol)
        if value <= task.tol and sum(rounded.ranks) < sum(best[0].ranks):
            best = rounded, value
        used = math.sqrt(max(value**2 - residual**2, 0)) / (slack or task.tol or 1)
        if 0.3 <= used <= 1:
            break
        tol *= 0.7 / max(used, 0.01)
    return best
