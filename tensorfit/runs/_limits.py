"""The ranks that a run may use: those asked for, if its work arrays can fit in memory."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .._memory import available_memory
from ..formats._multilinear import TUCKER_REMEDY, require_core
from ..formats._ranks import UNLIMITED, Ranks
from ..manifolds._geometry import TUCKER, Geometry

# A search that cannot get to this rank is not worth starting.
_LEAST_RANK = 4


class RankLimits(NamedTuple):
    """The highest feasible ranks, and the rank at which memory cut them, or else `UNLIMITED`."""

    ranks: Ranks
    memory_rank: int


def _tucker_work(shape: Sequence[int], ranks: Ranks, channels: int) -> int:
    """About how many numbers a Tucker solve holds at once, for an operator of rank `channels`."""
    core = math.prod(ranks)
    residual = max(size * core // rank for size, rank in zip(shape, ranks))
    solves = sum(size * rank**2 for size, rank in zip(shape, ranks))
    return (10 + 4 * len(shape) + 3 * channels) * core + 6 * channels * residual + 3 * solves


def _train_work(sizes: Array, bonds: Array, channels: int) -> int:
    """The same for a train with these d + 1 ranks."""
    cores = sizes * bonds[:-1] * bonds[1:]
    return int((12 + channels) * cores.sum() + 10 * channels * cores.max())


def rank_limits(
    geometry: Geometry,
    shape: Sequence[int],
    rank: Any,
    max_rank: Any,
    channels: int,
    is_complex: bool = False,
    remedy: str = "Use fewer or smaller modes, or give the process more memory.",
) -> RankLimits:
    """The limits for `rank` and `max_rank`, either of which may be None.

    `channels` is the rank of the operator. `remedy` is the advice if even a low rank cannot fit.
    """
    limits = geometry.ranks(UNLIMITED if rank is None else rank, shape, "rank")
    if max_rank is not None:
        lower = tuple(map(min, limits, geometry.ranks(max_rank, shape, "max_rank")))
        limits = geometry.ranks(lower, shape, "rank")
    words = 2 if is_complex else 1
    sizes = np.array(shape, dtype=float)
    bonds = np.array((1, *limits, 1), dtype=float)

    def capped(cap: int) -> Ranks:
        return tuple(limit if limit < cap else cap for limit in limits)

    def work(cap: int) -> int:
        if geometry is TUCKER:
            return words * _tucker_work(shape, capped(cap), channels)
        return words * _train_work(sizes, np.minimum(bonds, cap), channels)

    room = available_memory() // 8
    highest = max(limits, default=1)
    cap = highest
    if rank is None and work(highest) > room:
        powers = range(highest.bit_length())
        too_large = bisect_left(powers, True, key=lambda power: work(2**power) > room)
        cap = min(max(2**too_large // 2, _LEAST_RANK), highest)
    what = f"A solve of order {len(shape)} at rank {cap}"
    if geometry is TUCKER:
        remedy = TUCKER_REMEDY
    elif rank is not None:
        remedy = "Lower the rank, or use rank='auto'."
    _checks.require_memory(work(cap), what, remedy)
    if geometry is TUCKER:
        require_core(capped(cap))
    return RankLimits(capped(cap), cap if cap < highest else UNLIMITED)
