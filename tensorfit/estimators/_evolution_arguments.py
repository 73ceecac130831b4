"""The arguments of `evolve` and `steady_state`, checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..evolution._coefficients import Function
from ..evolution._equation import Equation
from ..formats._arguments import mode_vectors
from ..formats._coercion import as_tensor
from ..formats._tensor import Tensor
from ..operators._operator import TTOperator, check_operator
from ..runs._budget import Budget
from ._mass import checked_mass, require_definite


def checked_times(times: Any) -> Array:
    """The times as a vector."""
    values = _checks.real_array(times, "times")
    if values.ndim > 1 or not values.size:
        raise ValueError(f"times must be a number or a vector of them, got shape {values.shape}.")
    values = values.reshape(-1).copy()
    if values.min() < 0:
        raise ValueError(
            f"times must not be negative, got {values.min():g}. The start is at t = 0; to go back "
            "in time, negate operator and rhs."
        )
    if (falls := np.flatnonzero(np.diff(values) < 0)).size:
        first, second = values[falls[0] : falls[0] + 2]
        raise ValueError(f"times must ascend, but {second:g} follows {first:g}. Sort them.")
    return values


def checked_weights(weights: Any, shape: Sequence[int]) -> list[Array]:
    """One vector per mode, none of which is zero."""
    vectors = mode_vectors(weights, "weights")
    _checks.same_sizes(tuple(map(len, vectors)), "weights", shape, "the operator")
    for mode, vector in enumerate(vectors):
        if not vector.any():
            raise ValueError(f"weights are all zero in mode {mode}, so every total is zero.")
    return vectors


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and any(map(callable, value))


def _has_constant_coefficient(value: Any) -> bool:
    """Whether `value` is a pair of a number and a term."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    is_term = [isinstance(item, TTOperator) or getattr(item, "ndim", 0) > 0 for item in value]
    return any(is_term) and any(map(_checks.is_scalar, value))


def _terms(value: Any, name: str) -> list[tuple[Function | None, Any]]:
    """A term, a pair of a function and a term, or a list of those, as a list of pairs."""
    if callable(value):
        raise TypeError(
            f"{name} cannot be a function. Give it as a list of pairs (f, term), which stands for "
            "the sum of f(t) * term."
        )
    for item in [value, *value] if isinstance(value, list | tuple) else []:
        if _has_constant_coefficient(item):
            raise TypeError(
                f"A pair in {name} has a number as its coefficient, where a function of time "
                "belongs. Write c * term in place of (c, term)."
            )
    is_sum = isinstance(value, list | tuple) and any(
        isinstance(item, Tensor | TTOperator) or _is_pair(item) for item in value
    )
    pairs: list[tuple[Function | None, Any]] = []
    for item in value if is_sum and not _is_pair(value) else [value]:
        if not _is_pair(item):
            pairs.append((None, item))
        elif all(map(callable, item)):
            raise TypeError(f"A pair in {name} must hold one function of time and one term.")
        else:
            pairs.append((item[0], item[1]) if callable(item[0]) else (item[1], item[0]))
    return pairs


def checked_equation(
    operator: Any, x0: Any, rhs: Any, mass: Any, span: float, budget: Budget
) -> Equation:
    """The equation for the arguments of `evolve`."""
    operators = [(f, check_operator(term)) for f, term in _terms(operator, "operator")]
    start = as_tensor(x0, "x0", operators[0][1].mode_sizes).to_tt()
    shape = start.shape
    for _, term in operators:
        _checks.same_sizes(term.mode_sizes, "a term of operator", shape, "x0")
    if mass is not None:
        checked_mass(mass, shape)
        mass = mass._sized(shape)
    loads = [] if rhs is None else _terms(rhs, "rhs")
    sources = [(f, as_tensor(term, "rhs", shape).to_tt()) for f, term in loads]
    terms = [(f, term._sized(shape)) for f, term in operators]
    equation = Equation(terms, sources, mass, start, span)
    # The projection of an indefinite mass on a frame can be singular. That of a semidefinite one
    # mostly is not, and a step that meets one refuses it.
    if mass is not None and equation.mass.hermitian:
        require_definite(mass, budget, strictly=False)
    return equation
