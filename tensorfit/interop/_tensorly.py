"""tensorly's TT tensors, TT matrices and Tucker tensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..operators._operator import TTOperator
from ._cores import from_cores, to_cores
from ._packages import require


def _is_tucker_pair(obj: Any) -> bool:
    """Whether `obj` is (core, [matrix, ...]), and not a list of two cores."""
    return (
        isinstance(obj, list | tuple)
        and len(obj) == 2
        and isinstance(obj[1], list | tuple)
        and all(hasattr(factor, "shape") for factor in obj[1])
    )


def from_tensorly(obj: Any) -> TensorTrain | TuckerTensor | TTOperator:
    """The tensor or operator that a tensorly decomposition stands for.

    Parameters
    ----------
    obj : TTTensor, TTMatrix or TuckerTensor of tensorly
        Or their plain forms: a list of cores, or a pair ``(core, factors)``. The arrays are those
        of the active backend. A TT matrix must be square in every mode.

    Returns
    -------
    TensorTrain, TTOperator or TuckerTensor

    Examples
    --------
    >>> from tensorly.random import random_tt
    >>> from tensorfit import interop
    >>> interop.from_tensorly(random_tt((4, 5, 6), rank=[1, 2, 3, 1])).ranks
    (1, 2, 3, 1)
    """
    tl = require("tensorly", "tensorly")
    if isinstance(obj, tl.tucker_tensor.TuckerTensor) or _is_tucker_pair(obj):
        core, factors = obj
        return TuckerTensor(tl.to_numpy(core), [tl.to_numpy(factor) for factor in factors])
    if isinstance(obj, tl.tt_tensor.TTTensor | tl.tt_matrix.TTMatrix | list | tuple):
        return from_cores([tl.to_numpy(core) for core in obj])
    raise TypeError(
        f"obj must be a TTTensor, TTMatrix or TuckerTensor of tensorly, got {type(obj).__name__}. "
        "For a full array use TensorTrain.from_dense; for a CP tensor, add up its terms with "
        "TensorTrain.rank_one."
    )


def to_tensorly(obj: TensorTrain | TuckerTensor | TTOperator) -> Any:
    """A tensor or an operator as a tensorly decomposition. Needs tensorly.

    Parameters
    ----------
    obj : TensorTrain, TuckerTensor or TTOperator
        The cores of an operator become dense.

    Returns
    -------
    TTTensor, TuckerTensor or TTMatrix of tensorly
        With float64 or complex128 arrays of the active backend.

    Examples
    --------
    >>> from tensorfit import interop, problems
    >>> interop.to_tensorly(problems.laplace(d=3, n=4)).to_matrix().shape
    (64, 64)
    """
    tl = require("tensorly", "tensorly")

    def converted(array: Array) -> Any:
        # tl.float64 is that of the backend at import; tl.backend.float64 follows a switch.
        dtype = tl.backend.complex128 if np.iscomplexobj(array) else tl.backend.float64
        return tl.tensor(np.array(array, order="C"), dtype=dtype)

    if isinstance(obj, TuckerTensor):
        if obj.ndim == 1:
            raise ValueError(
                "obj has one mode, and a Tucker tensor of tensorly needs two. Pass obj.to_tt()."
            )
        factors = [converted(factor) for factor in obj.factors]
        return tl.tucker_tensor.TuckerTensor((converted(obj.core), factors))
    container = tl.tt_matrix.TTMatrix if isinstance(obj, TTOperator) else tl.tt_tensor.TTTensor
    return container([converted(core) for core in to_cores(obj, "obj")])
