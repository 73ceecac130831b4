"""‖A X − F‖ by plain QR sweeps over the cores of A X − F, for when those are small."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from .._checks import Array
from .._linalg import norm, triangular_factor
from ..formats._cores import Cores
from ._table import Table


def _operations(sizes: Sequence[int], widths: Sequence[int]) -> tuple[list[float], list[int]]:
    """The operations of a sweep up to each bond, and the rows of its factor there."""
    steps, rows = [0.0], [1]
    for size, width in zip(sizes, widths[1:]):
        height = rows[-1] * size
        rows.append(min(height, width))
        steps.append(2.0 * height * width**2 if height > width else 20.0 * height * width)
    return list(accumulate(steps)), rows


def meeting_bond(operator: Sequence[Table | Array], rhs: Cores, cores: Cores) -> tuple[int, float]:
    """The bond at which sweeps from both ends best meet, and about their operations."""
    sizes = [len(core) for core in cores]
    widths = [2, *(a.shape[-1] * x.shape[2] + f.shape[2] for a, f, x in zip(operator, rhs, cores))]
    forward, left = _operations(sizes, widths)
    backward, right = _operations(sizes[::-1], widths[::-1])
    totals = [
        before + after + 2.0 * rows * width * columns
        for before, after, rows, width, columns in zip(
            forward, backward[::-1], left, widths, right[::-1]
        )
    ]
    least = min(totals)
    return totals.index(least), least


def _left_factor(operator: Sequence[Table | Array], rhs: Cores, cores: Cores) -> Array:
    """Cᵀ for a factor C of the Gram matrix of the left part of A X and of F.

    Its rows are the R r pairs of a channel and a bond index of X, then the ρ bond indices of F.
    """
    factor = np.ones((2, 1))
    for part, load, core in zip(operator, rhs, cores):
        size, rank, columns = core.shape
        width, channels = factor.shape[1], part.shape[-1]
        products = factor[: -load.shape[1]].reshape(-1, rank, width)
        absorbed = core.transpose(0, 2, 1)[:, None] @ products
        if isinstance(part, Table):
            blocks = part.rightward
        else:
            blocks = part.transpose(3, 1, 2, 0).reshape(channels * size, -1)
        image = blocks @ absorbed.reshape(blocks.shape[1], -1)
        image = image.reshape(channels, size, columns, width).swapaxes(1, 2)
        loads = load.transpose(2, 0, 1) @ factor[-load.shape[1] :]
        factor = np.concatenate([image.reshape(-1, size, width), loads]).reshape(-1, size * width)
        if factor.shape[1] > len(factor):
            factor = triangular_factor(factor.T).T
    return factor


def qr_residual(operator: Sequence[Table | Array], rhs: Cores, cores: Cores, bond: int) -> float:
    """The norm, exact to rounding, from the factors on both sides of a `bond`."""
    left = _left_factor(operator[:bond], rhs[:bond], cores[:bond])
    right = _left_factor(
        [a.mirrored if isinstance(a, Table) else a.swapaxes(0, 3) for a in operator[bond:][::-1]],
        [core.swapaxes(1, 2) for core in rhs[bond:][::-1]],
        [core.swapaxes(1, 2) for core in cores[bond:][::-1]],
    )
    loads = rhs[bond].shape[1] if bond < len(rhs) else 1
    return norm(left[:-loads].T @ right[:-loads] - left[-loads:].T @ right[-loads:])
