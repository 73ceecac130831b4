"""Splitting, merging and permuting the modes of a train, in C order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import NOISE, norm, row_norms, svd_split, truncation_rank
from . import _cores
from ._cores import Cores
from ._display import abbreviate


def new_shape(shape: Any, old: Sequence[int]) -> tuple[int, ...]:
    """The checked mode sizes after a reshape; one of those given may be -1."""
    listed = [shape] if _checks.is_scalar(shape) else _checks.items(shape, "shape")
    sizes = [_checks.integer(size, f"shape[{mode}]", -1) for mode, size in enumerate(listed)]
    if 0 in sizes or sizes.count(-1) > 1:
        raise ValueError(f"shape must hold positive sizes and at most one -1, got {tuple(sizes)}.")
    count, given = math.prod(old), abs(math.prod(sizes))
    if -1 in sizes and count % given == 0:
        sizes[sizes.index(-1)] = count // given
    elif count != given:
        pairs = enumerate(zip(sizes, old))
        mode = next((k for k, (a, b) in pairs if a != b), min(len(sizes), len(old)))
        raise ValueError(
            f"Cannot reshape {abbreviate(old)}, with {_checks.count_text(count)} entries, to shape "
            f"{abbreviate(sizes)}, with {'a multiple of ' * (-1 in sizes)}"
            f"{_checks.count_text(given)}. They first differ in mode {mode}; the product of the "
            "sizes must stay the same."
        )
    return tuple(sizes)


def permutation(axes: Any, order: int) -> list[int]:
    """The checked, non-negative `axes` of a transpose; None reverses the modes."""
    if axes is None:
        return list(reversed(range(order)))
    listed = [axes] if _checks.is_scalar(axes) else _checks.items(axes, "axes")
    given = [_checks.integer(axis, f"axes[{k}]", -order) for k, axis in enumerate(listed)]
    modes = [axis + order if axis < 0 else axis for axis in given]
    if sorted(modes) != list(range(order)):
        missing = sorted(set(range(order)) - set(modes))
        fault = f"lacks mode {missing[0]}" if missing else f"has {len(modes)} items"
        raise ValueError(f"axes must name each of the {order} modes once; {tuple(given)} {fault}.")
    return modes


def _right_orthogonal(cores: Cores) -> tuple[list[Array], int]:
    """A train of norm near one, all of it in the first core, and its exponent."""
    train, exponent = _cores.orthogonalize(_cores.mirror(cores))
    return _cores.mirror(train.cores), exponent


def _split(matrix: Array, rank: int, threshold: float) -> tuple[Array, Array]:
    """A left-orthogonal core (n, r, k) and the rest (k, m) of a matrix (r n, m)."""
    basis, rest = _cores.dominant_columns(matrix)
    kept = truncation_rank(row_norms(rest), threshold)
    return basis[:, :kept].reshape(rank, -1, kept).transpose(1, 0, 2).copy(), rest[:kept]


def _require_block(entries: int, what: str, remedy: str) -> None:
    # Its SVD needs a few copies, and a complex entry is two numbers.
    _checks.require_memory(6 * entries, what, remedy)


def reshape(cores: Cores, shape: Sequence[int], tol: float) -> tuple[list[Array], int]:
    """The TT-SVD with the mode sizes `shape`, to relative accuracy `tol`, and its exponent.

    Old cores are merged into a block (r, m, r') until the next new mode divides m and splits off.
    """
    cores, exponent = _right_orthogonal(cores)
    threshold = tol * norm(cores[0]) / math.sqrt(max(len(shape) - 1, 1))
    result, block, used = [], np.ones((1, 1, 1)), 0
    for mode, size in enumerate(shape):
        last = mode == len(shape) - 1
        start, merged = used, block.shape[1]
        while used < len(cores) and (last or merged % size):
            merged *= len(cores[used])
            used += 1
            _require_block(
                len(block) * merged * cores[used - 1].shape[2],
                f"Forming mode {mode} of the new shape",
                "Merge fewer modes, or choose sizes that divide the old ones.",
            )
        for core in cores[start:used]:
            block = np.tensordot(block, core, (2, 1)).reshape(len(block), -1, core.shape[2])
        if last:
            result.append(block.transpose(1, 0, 2).copy())
        else:
            core, rest = _split(block.reshape(len(block) * size, -1), len(block), threshold)
            result.append(core)
            block = rest.reshape(len(rest), -1, block.shape[2])
    return result, exponent


def transpose(cores: Cores, axes: Sequence[int], tol: float) -> tuple[list[Array], int]:
    """The train whose mode k is the old mode axes[k], to relative accuracy `tol`, and its exponent.

    Neighbours are swapped as in a bubble sort that runs back and forth with the orthogonality.
    """
    order = len(cores)
    places = [int(place) for place in np.argsort(axes)]
    swaps = sum(a > b for a, b in combinations(places, 2))
    # Mirroring is free, and leaves the other pairs to be swapped.
    if swaps > math.comb(order, 2) - swaps:
        cores, places = _cores.mirror(cores), places[::-1]
        swaps = math.comb(order, 2) - swaps
    cores, exponent = _right_orthogonal(cores)
    # The errors of the swaps are not orthogonal, so they add. Noise that is kept would multiply.
    threshold = max(tol / max(swaps, 1), NOISE) * norm(cores[0])
    mirrored = False
    while places != sorted(places):
        for k in range(order - 1):
            if places[k] > places[k + 1]:
                cores[k : k + 2] = _swap(cores[k], cores[k + 1], threshold)
                places[k], places[k + 1] = places[k + 1], places[k]
            else:
                basis, carry = svd_split(_cores.unfold(cores[k]))
                cores[k : k + 2] = basis.reshape(*cores[k].shape[:2], -1), carry @ cores[k + 1]
        cores, places = _cores.mirror(cores), [-place for place in reversed(places)]
        mirrored = not mirrored
    return _cores.mirror(cores) if mirrored else cores, exponent


def _swap(first: Array, second: Array, threshold: float) -> tuple[Array, Array]:
    """Two neighbouring cores with their modes exchanged; the new first is left-orthogonal."""
    (size, before, _), (other, _, after) = first.shape, second.shape
    _require_block(
        before * other * size * after,
        f"Exchanging two modes of sizes {size} and {other} between ranks {before} and {after}",
        "Raise tol, or keep modes that depend on each other close together.",
    )
    block = np.tensordot(first, second, (2, 1)).transpose(1, 2, 0, 3)
    core, rest = _split(block.reshape(before * other, -1), before, threshold)
    return core, rest.reshape(-1, size, after).transpose(1, 0, 2).copy()
