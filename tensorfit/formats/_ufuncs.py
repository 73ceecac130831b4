"""What NumPy's entrywise functions do with a tensor. None of them makes it dense.

Arithmetic with a NumPy number goes to the tensor's own operators. Any other function can only be
approximated, which takes a tolerance, so the error says how to ask for that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import is_scalar

# The method that stands for a function whose second operand is the tensor.
_REFLECTED = {
    "add": "__radd__",
    "subtract": "__rsub__",
    "multiply": "__rmul__",
    "divide": "__rtruediv__",
}


def needs_map(function: str) -> TypeError:
    """The error for a function of the entries."""
    return TypeError(
        f"{function}(x) has no exact low-rank form. Use x.map({function}, tol=...), which "
        "approximates it, or x.to_dense() if x is small."
    )


def needs_reciprocal() -> TypeError:
    """The error for a division by a tensor."""
    return TypeError(
        "A quotient by a tensor y has no exact low-rank form. Multiply by "
        "y.map(np.reciprocal, tol=...), or use solve(DiagonalOperator(y), x, tol) for x / y."
    )


def deferred(
    tensor: Any, ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """The result of a call of `ufunc` with the tensor among its `inputs`."""
    name, is_plain = ufunc.__name__, method == "__call__" and not options
    if is_plain and name in ("equal", "not_equal"):
        # Tensors compare by identity, whichever side of == they stand on.
        return (inputs[0] is inputs[1]) == (name == "equal")
    if is_plain and name in _REFLECTED and is_scalar(inputs[0]):
        return getattr(tensor, _REFLECTED[name])(inputs[0])
    if is_plain and len(inputs) == 1:
        raise needs_map(f"np.{name}")
    raise TypeError(
        f"np.{name} does not take a {type(tensor).__name__}. Tensors combine with numbers and with "
        "each other by +, - and *. Convert an array with from_dense, or the tensor with to_dense()."
    )
