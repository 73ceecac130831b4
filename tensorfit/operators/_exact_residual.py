"""‖A X − F‖ by a plain QR sweep over the cores of A X − F, for when those are small."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import norm, triangular_factor
from ..formats._cores import Cores
from ._table import Table


def qr_operations(operator: Sequence[Table | Array], rhs: Cores, cores: Cores) -> float:
    """About the floating point operations of `qr_residual`."""
    total, rows = 0.0, 1
    for part, load, core in zip(operator, rhs, cores):
        columns = part.shape[-1] * core.shape[2] + load.shape[2]
        height = rows * len(core)
        rows = min(height, columns)
        total += 2.0 * height * columns * rows
    return total


def qr_residual(operator: Sequence[Table | Array], rhs: Cores, cores: Cores) -> float:
    """The norm, exact to rounding. The left parts of the three trains must stay in range.

    The sweep carries the transpose of a triangular factor of the residual's left part. Its rows
    are the R r pairs of a channel and a bond index of X, and then the ρ bond indices of F.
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
        image = image.reshape(channels, size, columns, width).transpose(0, 2, 1, 3)
        loads = load.transpose(2, 0, 1) @ factor[-load.shape[1] :]
        factor = np.concatenate([image.reshape(-1, size, width), loads]).reshape(-1, size * width)
        if factor.shape[1] > len(factor):
            factor = triangular_factor(factor.T).T
    return norm(factor[0] - factor[1])
