"""The ranks that a solve may use: those asked for, if its work arrays can fit in memory."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

from .. import _checks
from ..formats._multilinear import TUCKER_REMEDY, require_core
from ..formats._ranks import UNLIMITED, Ranks
from ..manifolds._geometry import TUCKER, Geometry


def _work(geometry: Geometry, shape: Sequence[int], ranks: Ranks, channels: int) -> int:
    """About how many numbers a solve holds at once, for an operator of rank `channels`."""
    if geometry is TUCKER:
        core = math.prod(ranks)
        residual = max(size * core // rank for size, rank in zip(shape, ranks))
        solves = sum(size * rank**2 for size, rank in zip(shape, ranks))
        return (10 + 4 * len(shape) + 3 * channels) * core + 6 * channels * residual + 3 * solves
    bonds = (1, *ranks, 1)
    cores = [size * left * right for size, left, right in zip(shape, bonds, bonds[1:])]
    return (12 + channels) * sum(cores) + 10 * channels * max(cores)


def rank_limits(
    geometry: Geometry, shape: Sequence[int], rank: Any, max_rank: Any, channels: int
) -> Ranks:
    """The feasible ranks for `rank` and `max_rank`, either of which may be None."""
    limits = geometry.ranks(UNLIMITED if rank is None else rank, shape, "rank")
    if max_rank is not None:
        limits = tuple(map(min, limits, geometry.ranks(max_rank, shape, "max_rank")))

    def capped(cap: int) -> Ranks:
        return geometry.ranks(tuple(min(limit, cap) for limit in limits), shape, "rank")

    def too_large(cap: int) -> bool:
        return not _checks.fits_in_memory(_work(geometry, shape, capped(cap), channels))

    cap = max(limits, default=1)
    if rank is None:
        # A search that cannot get past rank four is not worth starting.
        cap = max(4, 2 ** (bisect_left(range(32), True, key=lambda k: too_large(2**k)) - 1))
    ranks = capped(int(cap))
    what = f"A solve of order {len(shape)} at rank {max(ranks, default=1)}"
    remedy = TUCKER_REMEDY if geometry is TUCKER else "Lower the rank, or use rank='auto'."
    _checks.require_memory(_work(geometry, shape, ranks, channels), what, remedy)
    if geometry is TUCKER:
        require_core(ranks)
    return ranks
