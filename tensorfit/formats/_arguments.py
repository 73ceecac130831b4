"""Checks of the arrays and tolerances that both formats take."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._linalg import NOISE


def rounding_tolerance(tol: float | None) -> float:
    """The relative accuracy of a rounding; by default only rounding noise is dropped."""
    if tol is None:
        return NOISE
    checked = _checks.nonnegative(tol, "tol")
    if checked >= 1:
        _checks.warn(
            f"tol={checked:g} is a relative error, not a number of digits or a rank, and from 1 on "
            "it allows any result. Pass tol=1e-8 for eight digits, or max_rank=8 for rank eight.",
            UserWarning,
        )
    return checked


def dense_array(array: ArrayLike, name: str) -> Array:
    """A checked copy of a full tensor."""
    result = _checks.numeric_array(array, name)
    if result.ndim == 0 or result.size == 0:
        raise ValueError(f"{name} has shape {result.shape}; it needs a mode, and none of size 0.")
    return result


def mode_vectors(vectors: Any, name: str) -> list[Array]:
    """Checked copies of one vector per mode."""
    listed = _checks.items(vectors, name)
    result = [_checks.numeric_array(item, f"{name}[{mode}]", 1) for mode, item in enumerate(listed)]
    for mode, vector in enumerate(result):
        if not vector.size:
            raise ValueError(f"{name}[{mode}] is empty; mode {mode} needs at least one entry.")
    return result
