"""The arguments of the statistics, checked: a tensor, and one vector or matrix per mode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from ..formats._tensor import Tensor
from ..operators._blocks import as_matrix, matrix_entries
from ..operators._operator import TTOperator


def checked_tensor(x: Any) -> Tensor:
    """`x`, which must be in a low-rank format."""
    if isinstance(x, TTOperator):
        raise TypeError(
            "x must be a TensorTrain or a TuckerTensor, got an operator. Only expectations and "
            "correlations take a density matrix; its probabilities are x.diagonal().real."
        )
    if not isinstance(x, Tensor):
        raise TypeError(
            f"x must be a TensorTrain or a TuckerTensor, got {type(x).__name__}. Convert an array "
            "with TensorTrain.from_dense, and take one tensor from a list of them."
        )
    return x


def _for_each_mode(given: Any, name: str, order: int, ndim: int) -> list[tuple[str, Any]]:
    """A name and an item for each mode, from a list of them or one array of `ndim` axes for all."""
    if scipy.sparse.issparse(given):
        return [(name, given)] * order
    listed = _checks.items(given, name)
    first = listed[0]
    if first is not None and not scipy.sparse.issparse(first) and np.ndim(first) < ndim:
        return [(name, given)] * order
    if len(listed) != order:
        raise ValueError(
            f"{name} has {len(listed)} item(s) but x has {order} mode(s); give one for each mode, "
            "or a single one for all."
        )
    return [(f"{name}[{mode}]", item) for mode, item in enumerate(listed)]


def _require_size(size: int, name: str, mode: int, shape: Sequence[int], hint: str = "") -> None:
    if size != shape[mode]:
        raise ValueError(
            f"{name} has size {size} but mode {mode} of x has size {shape[mode]}; give one that "
            f"fits for each mode.{hint}"
        )


def vectors(given: Any, name: str, shape: Sequence[int], default: Any = np.ones) -> list[Array]:
    """One vector per mode. None, for all or for one, stands for `default(size)`."""
    given = [None] * len(shape) if given is None else given
    result = []
    for mode, (label, item) in enumerate(_for_each_mode(given, name, len(shape), 1)):
        vector = _checks.numeric_array(default(shape[mode]) if item is None else item, label, 1)
        _require_size(len(vector), label, mode, shape)
        result.append(vector)
    return result


def probabilities(weights: Any, shape: Sequence[int]) -> list[Array]:
    """The weights of each mode, scaled to the sum one."""
    result = []
    for mode, vector in enumerate(vectors(weights, "weights", shape)):
        if vector.dtype.kind == "c" or vector.min() < 0 or not vector.any():
            raise ValueError(
                f"weights must be real, not negative and not all zero, but those of mode {mode} "
                "are not. For a sum with any weights use x.sum."
            )
        relative = vector / vector.max()
        result.append(relative / relative.sum())
    return result


def matrices(given: Any, name: str, shape: Sequence[int]) -> list[Any]:
    """One dense or sparse matrix per mode. One that serves several modes is converted once."""
    if isinstance(given, TTOperator):
        raise TypeError(
            f"{name} is an operator, but must be a matrix for one mode. The expectation value of "
            "an operator A is x.inner(A @ x), or (A @ x).trace() for a density matrix."
        )
    known: dict[int, Any] = {}
    result = []
    # The list keeps the items alive, so that no other object can take the id of one.
    named = _for_each_mode(given, name, len(shape), 2)
    for mode, (label, item) in enumerate(named):
        if item is None:
            raise TypeError(f"{label} is None; give a matrix for mode {mode}, which may be zero.")
        if id(item) not in known:
            size, positions, values = matrix_entries(item, label)
            rows, columns = np.divmod(positions, size)
            known[id(item)] = as_matrix(rows, columns, values, (size, size))
        result.append(known[id(item)])
        size = result[-1].shape[0]
        hint = " If x holds the entries of a density matrix, pass TTOperator.from_tensor(x)."
        _require_size(size, label, mode, shape, hint * (size**2 == shape[mode]))
    return result
