"""The warning that central differences will oscillate."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ._coefficients import PerMode, place
from ._grids import largest


def warn_of_oscillation(
    diffusion: PerMode,
    drift: PerMode,
    centres: Sequence[Array],
    widths: Sequence[Array],
    remedy: str,
) -> None:
    """Warn where the cell Péclet number abs(b_k) h_k / (2 D_kk) is above one.

    `centres` and `widths` describe the cells to look at, one vector per mode.
    """
    if drift.is_zero:
        return

    def middles(cells: Array) -> Array:
        return np.stack([grid[index] for grid, index in zip(centres, cells.T)], axis=1)

    def numbers(cells: Array) -> Array:
        points = middles(cells)
        diagonal = {field: field(points) for field in dict.fromkeys(diffusion.fields)}
        result = np.zeros(points.shape)
        for mode, field in enumerate(drift.fields):
            transport = np.abs(field(points) + points @ drift.coupling[mode])
            transport *= widths[mode][cells[:, mode]] / 2
            damping = np.maximum(diagonal[diffusion.fields[mode]], 0)
            with np.errstate(divide="ignore"):
                np.divide(transport, damping, out=result[:, mode], where=transport > 0)
        return result

    indices = [np.arange(len(grid)) for grid in centres]
    worst, cell = largest(lambda cells: numbers(cells).max(axis=1), indices)
    # At exactly one the scheme is still monotone, and rounding must not tip it.
    if worst > 1 + 1e-9:
        warnings.warn(
            f"The solution may oscillate: the cell Péclet number abs(drift) h / (2 diffusion) is "
            f"{worst:.3g} in mode {numbers(cell[None]).argmax()} at "
            f"{place(middles(cell[None])[0])}, and central differences need at most 1. {remedy}",
            RuntimeWarning,
            stacklevel=3,
        )
