"""Trains whose neighbouring modes are merged into groups, and the way back.

A group is a range of modes. A visit to a small core costs mostly its calls, so small modes are
visited several at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._checks import Array
from .._linalg import row_norms, truncation_rank
from ..formats._cores import Canonical, Cores, mirror
from ..kernels._backend import Kernels
from ._alternation import split

# The most binary modes in a group that is no line.
GROUP_MODES = 3


def small_groups(sizes: Sequence[int], modes: range, largest: float) -> list[range]:
    """These modes, with neighbours merged up to the size `largest`."""
    groups: list[range] = []
    size = 1
    for mode in modes:
        size *= sizes[mode]
        if groups and size <= largest:
            groups[-1] = range(groups[-1].start, mode + 1)
        else:
            groups.append(range(mode, mode + 1))
            size = sizes[mode]
    return groups


def has_lines(groups: Sequence[range]) -> bool:
    """Whether a group is a whole quantized axis, and not a few small neighbours."""
    return max(map(len, groups)) > GROUP_MODES


def _product(first: Array, second: Array) -> Array:
    return (first[:, None] @ second).reshape(-1, first.shape[1], second.shape[2])


def merge(cores: Cores, groups: Sequence[range], mirrored: bool = False) -> list[Array]:
    """One core (N, r, r') per group. Orthogonal cores stay so, and `mirrored` ones too."""
    if mirrored:
        return mirror(merge(mirror(cores), groups))
    return [reduce(_product, cores[group.start : group.stop]) for group in groups]


def merge_vectors(vectors: Sequence[Array], groups: Sequence[range]) -> list[Array]:
    """`merge` for a tensor of rank one, with one vector per mode."""
    return [reduce(np.kron, vectors[group.start : group.stop]) for group in groups]


def mode_gains(groups: Sequence[range], gains: Sequence[float], typical: float) -> list[float]:
    """The gain at each bond of the modes, from those between the groups, or zero where unknown.

    Inside a small group it is about that at its ends. A cut inside a line leaves a rough error,
    which has the `typical` gain of the operator.
    """
    result = []
    for group, left, right in zip(groups, [0.0, *gains], [*gains, 0.0]):
        inner = max(left, right, typical if len(group) > GROUP_MODES else 0.0)
        result += [inner or typical] * (len(group) - 1) + [right or typical]
    return result[:-1]


def unmerge(
    kernels: Kernels,
    cores: Cores,
    mirrored: bool,
    sizes: Sequence[int],
    thresholds: Sequence[float],
    limits: Sequence[int],
) -> Canonical:
    """The TT-SVD of a left-orthogonal train of groups, from its far end, into modes of `sizes`.

    `sizes`, and the `thresholds` and rank `limits` of their bonds, are in the order of the modes.
    The groups are found from the sizes of the cores. If the last core holds k vectors, their index
    becomes the first bond of the result.
    """
    step = 1 if mirrored else -1
    ahead = list(cores)
    rest = kernels.flip(ahead.pop())
    result, values = [], []
    for size, threshold, limit in zip(sizes[::step], thresholds[::step], limits[::step]):
        _, rank, columns = rest.shape
        # In C order the first mode of a group is the slowest index, and the last the fastest.
        if mirrored:
            peeled = rest.reshape(size, -1, rank, columns).swapaxes(1, 2)
        else:
            peeled = rest.reshape(-1, size, rank, columns).transpose(1, 2, 0, 3)
        basis, carry = split(kernels, np.ascontiguousarray(peeled).reshape(size, rank, -1))
        norms = row_norms(carry)
        kept = min(truncation_rank(norms, threshold) if threshold else len(norms), limit)
        result.append(np.ascontiguousarray(basis[:, :, :kept]))
        values.append(norms[:kept])
        if len(rest) == size and ahead:
            rest = kernels.pass_on(carry, kept, 0, kernels.flip(ahead.pop()))
        else:
            rest = carry[:kept].reshape(kept, -1, columns).swapaxes(0, 1)
    return Canonical([*result, np.ascontiguousarray(rest)], values, not mirrored)
