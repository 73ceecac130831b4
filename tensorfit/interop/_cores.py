"""Lists of cores, the form in which trains and operators pass between libraries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator


def from_cores(cores: Sequence[Array]) -> TensorTrain | TTOperator:
    """A train from cores with three axes, or an operator from cores with four."""
    return TTOperator(cores) if cores and cores[0].ndim == 4 else TensorTrain(cores)


def to_cores(obj: Any, name: str) -> list[Array]:
    """New, writable, C-ordered TT cores of a tensor in either format or of an operator."""
    if isinstance(obj, TTOperator):
        return obj.to_cores()
    if isinstance(obj, Tensor):
        return [np.array(core, order="C") for core in obj.to_tt().cores]
    raise TypeError(
        f"{name} must be a tensorfit tensor or operator, got {type(obj).__name__}. Pass the "
        "solution_ of a fitted solver, or TensorTrain.from_dense(array) for a full array."
    )
