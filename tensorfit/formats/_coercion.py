"""Arguments that may be a tensor in either format, or a full array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .. import _checks
from .._checks import Array
from .._linalg import NOISE
from ._arguments import dense_array
from ._tensor import Tensor
from ._train import TensorTrain


def as_array(
    value: Any, name: str, sizes: Sequence[int | None], owner: str = "the operator"
) -> Array:
    """A checked copy of a full array, or of its entries in C order, with the `sizes` of `owner`."""
    if _checks.is_scalar(value):
        start = " For the default start, if there is one, leave it out." if name == "x0" else ""
        raise TypeError(
            f"{name} is a number, but must be a tensor. For a constant one pass "
            f"{value} * TensorTrain.ones(operator.mode_sizes).{start} For a Box, constants go "
            "through box.source and box.evolve."
        )
    if (
        isinstance(value, list | tuple)
        and len(value) == len(sizes) != 4
        and all(getattr(item, "ndim", 0) == 3 for item in value)
    ):
        raise TypeError(f"{name} is a list of cores; pass TensorTrain({name}).")
    if hasattr(value, "to_tensor") and hasattr(value, "mode_sizes"):
        raise TypeError(
            f"{name} is an operator, but must be a tensor. If the unknown is an operator, such as "
            f"a density matrix, pass {name}.to_tensor()."
        )
    array = dense_array(value, name)
    known = [size for size in sizes if size is not None]
    if len(known) == len(sizes) and array.shape == (math.prod(known),):
        array = array.reshape(known)
    elif array.shape == (len(sizes),) and len(sizes) > 1:
        raise ValueError(
            f"{name} has 1 mode(s) but {owner} has {len(sizes)}. If it is an index, the tensor "
            "that is one there is TensorTrain.rank_one([np.arange(n) == k for n, k in "
            "zip(mode_sizes, index)])."
        )
    _checks.same_sizes(array.shape, name, sizes, owner)
    return array


def as_tensor(
    value: Any,
    name: str,
    sizes: Sequence[int | None],
    owner: str = "the operator",
    tol: float = NOISE,
) -> Tensor:
    """`value` as a tensor with the mode `sizes` of `owner`; an array is rounded to `tol`."""
    if not isinstance(value, Tensor):
        return TensorTrain.from_dense(as_array(value, name, sizes, owner), tol)
    _checks.same_sizes(value.shape, name, sizes, owner)
    return value
