"""Checks that the sizes of a PDE's terms suit its discretization."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import _checks
from .._checks import Array
from ._coefficients import Field, PerMode, place
from ._grids import largest

# In the basis of slopes, the ratio of any term to the least diffusion is a condition number. Above
# the first value the default residual of 1e-6 no longer promises a digit; above the second, no
# residual that floats can reach does.
_WARNED_RATIO = 1e7
_REFUSED_RATIO = 1e14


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

    def numbers(cells: Array) -> Array:
        points = _picked(centres, cells)
        transport = np.abs(_velocities(drift, points)) * _picked(widths, cells) / 2
        # A compressed coefficient may dip below zero.
        damping = np.maximum(_diagonal(diffusion, points), 0)
        with np.errstate(divide="ignore"):
            return np.divide(transport, damping, out=np.zeros(points.shape), where=transport > 0)

    indices = [np.arange(len(grid)) for grid in centres]
    worst, cell = largest(lambda cells: numbers(cells).max(axis=1), indices)
    # At exactly one the scheme is still monotone, and rounding must not tip it.
    if worst > 1 + 1e-9:
        _checks.warn(
            f"The solution may oscillate: the cell Péclet number abs(drift) h / (2 diffusion) is "
            f"{worst:.3g} in mode {numbers(cell[None]).argmax()} at "
            f"{place(_picked(centres, cell[None])[0])}, and central differences need at most 1. "
            f"{remedy}",
            RuntimeWarning,
        )


def least_diffusion(diffusion: PerMode, centres: Sequence[Array], lengths: Array) -> float:
    """The least D_kk / length_k² on the product of `centres`, which must be positive."""
    least = {}
    for field in dict.fromkeys(diffusion.fields):
        depth, point = largest(partial(_negated, field), centres)
        if depth >= 0:
            raise ValueError(
                f"{field.name} is zero at {place(point)}, and a QuantizedBox needs a positive "
                "diffusion along every axis to be stable. Use a Box."
            )
        least[field] = -depth
    return float(np.min([least[field] for field in diffusion.fields] / lengths**2))


def check_dominance(
    diffusion: PerMode, drift: PerMode, rate: Field, centres: Sequence[Array], lengths: Array
) -> None:
    """Warn of a term that dwarfs the diffusion, for which the slopes are a basis; or refuse it."""

    def stiffness(points: Array) -> Array:
        return np.max(_diagonal(diffusion, points) / lengths**2, axis=1)

    def transport(points: Array) -> Array:
        return np.max(np.abs(_velocities(drift, points)) / lengths, axis=1)

    sizes = {
        "diffusion": largest(stiffness, centres),
        "drift": largest(transport, centres),
        "reaction": largest(lambda points: np.abs(rate(points)), centres),
    }
    name = max(sizes, key=lambda name: sizes[name][0])
    size, point = sizes[name]
    ratio = size / least_diffusion(diffusion, centres, lengths)
    finding = (
        f"{name} at {place(point)} is {ratio:.1e} times the least diffusion, on the scale of the "
        "box. That is about the condition number on a QuantizedBox"
    )
    if ratio > _REFUSED_RATIO:
        raise ValueError(
            f"{finding}, so it cannot be treated stably. Use a Box with a graded mesh."
        )
    if ratio > _WARNED_RATIO:
        _checks.warn(
            f"{finding}, and the error may exceed the residual by as much, above all in thin "
            "layers. Solve to a far smaller tol, or use a Box with a graded mesh.",
            RuntimeWarning,
        )


def _picked(vectors: Sequence[Array], indices: Array) -> Array:
    """The entries of one vector per mode at indices of shape (m, d)."""
    return np.stack([vector[index] for vector, index in zip(vectors, indices.T)], axis=1)


def _negated(field: Field, points: Array) -> Array:
    return -field(points)


def _diagonal(diffusion: PerMode, points: Array) -> Array:
    """D_kk at each point, shape (m, d)."""
    values = {field: field(points) for field in dict.fromkeys(diffusion.fields)}
    return np.stack([values[field] for field in diffusion.fields], axis=1)


def _velocities(drift: PerMode, points: Array) -> Array:
    """b at each point, shape (m, d)."""
    return np.stack([field(points) for field in drift.fields], axis=1) + points @ drift.coupling.T
