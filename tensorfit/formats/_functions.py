"""Calling a user's function on many points at once. The usual slips get a name and a remedy."""

from __future__ import annotations

import inspect
from contextlib import suppress
from typing import Any

from .._checks import Array

# What Python and NumPy say when code for one number, or one point, is given an array of them.
_SCALAR_CODE = ("converted to Python scalars", "truth value of an array", "values to unpack")


def needs_two_arguments(function: Any) -> bool:
    """Whether a call with one argument is too short for the signature of `function`."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        return (
            sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 1
        )
    return False


def _remedy(function: Any, points: Array, error: Exception) -> str | None:
    """What to tell the author of a function that has raised `error`; None if that is unknown."""
    has_rows = points.ndim == 2
    if needs_two_arguments(function):
        wrapper = " For a function g(x, y), pass lambda p: g(*p.T)." if has_rows else ""
        return f"It must take a single array.{wrapper}"
    if any(text in str(error) for text in _SCALAR_CODE):
        wrapper = "lambda p: np.apply_along_axis(f, 1, p)" if has_rows else "np.vectorize(f)"
        return (
            "It must work on a whole array: use NumPy's functions in place of math's and np.where "
            f"in place of if, or pass {wrapper}."
        )
    return "It must take an array." if isinstance(error, IndexError) and has_rows else None


def called(function: Any, points: Array, name: str) -> Any:
    """The function at a copy of `points` (m, d) or (m,), which it may overwrite."""
    try:
        return function(points.copy())
    except (TypeError, ValueError, IndexError) as error:
        if (remedy := _remedy(function, points, error)) is None:
            raise
        rows = " The array has one point per row; coordinate k is p[:, k]." * (points.ndim == 2)
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} failed on points of shape {points.shape}: {error}. {remedy}{rows}"
        ) from error
