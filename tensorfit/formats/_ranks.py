"""Rank arguments, and the ranks that a tensor of a given shape can have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._checks import integer, integers, is_scalar

Ranks = tuple[int, ...]
# A rank that stands for no limit.
UNLIMITED = 2**31


def train_ranks(rank: Any, shape: Sequence[int], name: str = "rank") -> Ranks:
    """The d - 1 feasible inner TT ranks for an int, or for d - 1 or d + 1 given ranks."""
    order = len(shape)
    if is_scalar(rank) or isinstance(rank, str):
        return feasible_train_ranks((integer(rank, name),) * (order - 1), shape)
    ranks = () if isinstance(rank, tuple | list) and not rank else integers(rank, name)
    if len(ranks) == order + 1 and ranks[0] == ranks[-1] == 1:
        ranks = ranks[1:-1]
    if len(ranks) != order - 1:
        raise ValueError(
            f"{name}={ranks} does not fit a train with {order} modes; give one int, {order - 1} "
            f"inner ranks, or {order + 1} ranks that start and end with 1."
        )
    return feasible_train_ranks(ranks, shape)


def feasible_train_ranks(ranks: Sequence[int], shape: Sequence[int]) -> Ranks:
    """Inner `ranks`, lowered until r_μ ≤ r_{μ-1} n_μ and r_{μ-1} ≤ n_μ r_μ."""
    result = [1, *ranks, 1]
    for mode, size in enumerate(shape):
        result[mode + 1] = min(result[mode + 1], result[mode] * size)
    for mode, size in reversed(list(enumerate(shape))):
        result[mode] = min(result[mode], result[mode + 1] * size)
    return tuple(result[1:-1])


def at_limit(ranks: Sequence[int], limits: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether the `limits` hold back an inner TT rank that the shape would let grow."""
    full = feasible_train_ranks([UNLIMITED] * (len(shape) - 1), shape)
    return any(limit <= rank < most for rank, limit, most in zip(ranks, limits, full))


def enclosing_train_ranks(ranks: Sequence[int]) -> Ranks:
    """The inner TT ranks that can hold every tensor of these multilinear ranks."""
    bonds = range(1, len(ranks))
    return tuple(min(math.prod(ranks[:k]), math.prod(ranks[k:]), UNLIMITED) for k in bonds)


def tucker_ranks(rank: Any, shape: Sequence[int], name: str = "rank") -> Ranks:
    """The d feasible multilinear ranks for an int or for d given ranks."""
    single = is_scalar(rank) or isinstance(rank, str)
    ranks = (integer(rank, name),) * len(shape) if single else integers(rank, name)
    if len(ranks) != len(shape):
        raise ValueError(
            f"{name}={ranks} does not fit a Tucker tensor with {len(shape)} modes; "
            "give one int, or one rank per mode."
        )
    return feasible_tucker_ranks(ranks, shape)


def feasible_tucker_ranks(ranks: Sequence[int], shape: Sequence[int]) -> Ranks:
    """`ranks`, lowered to the mode sizes and to the product of the other ranks."""
    result = [min(rank, size) for rank, size in zip(ranks, shape)]
    total = math.prod(result)
    return tuple(min(rank, total // rank) for rank in result)
