"""torchTT, which has one class for tensors and operators."""

from __future__ import annotations

from typing import Any

from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..operators._operator import TTOperator
from ._cores import from_cores, to_cores
from ._packages import require


def from_torchtt(obj: Any) -> TensorTrain | TTOperator:
    """The tensor or operator that a torchTT object stands for.

    Parameters
    ----------
    obj : torchtt.TT
        On any device. Gradients are not followed. An operator must be square in every mode.

    Returns
    -------
    TensorTrain or TTOperator
        An operator if ``obj.is_ttm``.

    Examples
    --------
    >>> import torchtt  # doctest: +SKIP
    >>> from tensorfit import interop
    >>> interop.from_torchtt(torchtt.eye([4, 5])).mode_sizes  # doctest: +SKIP
    (4, 5)
    """
    if not isinstance(obj, require("torchtt", "torchTT").TT):
        raise TypeError(
            f"obj must be a torchtt.TT, got {type(obj).__name__}. Wrap a list of cores or a full "
            "tensor with torchtt.TT(...) first."
        )
    return from_cores([core.numpy(force=True) for core in obj.cores])


def to_torchtt(obj: TensorTrain | TuckerTensor | TTOperator) -> Any:
    """A tensor or an operator as a torchTT object. Needs torchTT.

    Parameters
    ----------
    obj : TensorTrain, TuckerTensor or TTOperator
        A Tucker tensor is converted to a train. The cores of an operator become dense.

    Returns
    -------
    torchtt.TT
        In float64 or complex128 on the CPU; its method ``to`` changes either.

    Examples
    --------
    >>> from tensorfit import interop, problems
    >>> interop.to_torchtt(problems.laplace(d=3, n=4)).is_ttm  # doctest: +SKIP
    True
    """
    torchtt, torch = require("torchtt", "torchTT"), require("torch", "torch")
    return torchtt.TT([torch.from_numpy(core) for core in to_cores(obj, "obj")])
