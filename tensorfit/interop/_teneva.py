"""teneva, whose trains are plain lists of NumPy cores."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from .._checks import Array
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..operators._operator import TTOperator
from ._cores import to_cores


def from_teneva(cores: Sequence[ArrayLike]) -> TensorTrain:
    """The train that a teneva tensor stands for. teneva itself is not needed.

    Parameters
    ----------
    cores : sequence of array_like
        The teneva tensor: one core of shape (r, n, r') per mode.

    Returns
    -------
    TensorTrain

    Examples
    --------
    >>> import teneva
    >>> from tensorfit import interop
    >>> interop.from_teneva(teneva.rand([4, 5, 6], 2, seed=0)).ranks
    (1, 2, 2, 1)
    """
    return TensorTrain(cores)


def to_teneva(tensor: TensorTrain | TuckerTensor) -> list[Array]:
    """A tensor as teneva holds it. teneva itself is not needed.

    Parameters
    ----------
    tensor : TensorTrain or TuckerTensor
        A Tucker tensor is converted to a train. teneva has no operators. Complex cores are passed
        on as they are, but many of teneva's functions assume real ones.

    Returns
    -------
    list of ndarray
        Writable copies of the cores, each of shape (r, n, r').

    Examples
    --------
    >>> import teneva
    >>> from tensorfit import TensorTrain, interop
    >>> x = TensorTrain.rank_one([[1, 2], [1, 1, 1]])
    >>> float(teneva.sum(interop.to_teneva(x)))
    9.0
    """
    if isinstance(tensor, TTOperator):
        raise TypeError(
            "tensor is an operator, and teneva has none. Use its to_cores(), or to_tensorly."
        )
    return to_cores(tensor, "tensor")
