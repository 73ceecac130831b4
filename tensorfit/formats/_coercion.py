"""Arguments that may be a tensor in either format, or a full array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .. import _checks
from .._linalg import NOISE
from ._arguments import dense_array
from ._tensor import Tensor
from ._train import TensorTrain


def as_tensor(
    value: Any,
    name: str,
    sizes: Sequence[int | None],
    owner: str = "the operator",
    tol: float = NOISE,
) -> Tensor:
    """`value` as a tensor with the mode `sizes` of `owner`; an array is rounded to `tol`."""
    if (
        isinstance(value, list | tuple)
        and len(value) == len(sizes) != 4
        and all(getattr(item, "ndim", 0) == 3 for item in value)
    ):
        raise TypeError(f"{name} is a list of cores; pass TensorTrain({name}).")
    if not isinstance(value, Tensor):
        array = dense_array(value, name)
        known = [size for size in sizes if size is not None]
        if len(known) == len(sizes) and array.shape == (math.prod(known),):
            array = array.reshape(known)
        _checks.same_sizes(array.shape, name, sizes, owner)
        return TensorTrain.from_dense(array, tol)
    _checks.same_sizes(value.shape, name, sizes, owner)
    return value
