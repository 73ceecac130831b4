"""Kronecker and outer products of operators and of tensors."""

from __future__ import annotations

from typing import Any

from ..formats._multilinear import require_core
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._operator import TTOperator
from ._storage import prefer_dense


def kron(a: Any, b: Any) -> Any:
    """The Kronecker product, exactly: its dense form is ``numpy.kron`` of the dense forms.

    The dense form of an operator is a matrix, so the result has the modes of `a` followed by those
    of `b`. That of a tensor has one axis per mode, so mode μ of the result has the size n_μ m_μ,
    with the index of `a` as its leading digit; a tensor of lower order gets leading modes of size
    one. To put the modes of two tensors side by side, use :func:`outer`.

    Parameters
    ----------
    a, b : TTOperator, or TensorTrain or TuckerTensor
        Two operators, or two tensors. The result has the format of `a`.

    Examples
    --------
    >>> from tensorfit import TensorTrain, identity, kron
    >>> kron(identity((2, 3)), identity((4, 5))).mode_sizes
    (2, 3, 4, 5)
    >>> kron(TensorTrain.ones((2, 3)), TensorTrain.ones((4, 5))).shape
    (8, 15)
    """
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a._kron(b)
    if not (isinstance(a, TTOperator) and isinstance(b, TTOperator)):
        raise TypeError(
            f"a and b must be two operators or two tensors, got {type(a).__name__} and "
            f"{type(b).__name__}. KroneckerProduct([matrix]) turns a matrix into an operator."
        )
    if prefer_dense([a, b], a.mode_sizes + b.mode_sizes):
        cores = [*a._cores_of_sizes(a.mode_sizes), *b._cores_of_sizes(b.mode_sizes)]
        return TTOperator._from_parts(cores)
    unsized = [*a._unsized, *(len(a.mode_sizes) + mode for mode in b._unsized)]
    return TTOperator._from_parts(a._tables + b._tables, unsized)


def outer(x: Any, y: Any) -> Any:
    """The tensor x[i] y[j], with the modes of `x` followed by those of `y`, exactly.

    It is ``numpy.multiply.outer`` of the dense forms, and what Kronecker products of operators act
    on: ``kron(A, B) @ outer(x, y)`` is ``outer(A @ x, B @ y)``.

    Parameters
    ----------
    x, y : TensorTrain or TuckerTensor
        The factors. The result has the format of `x`.
    """
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
        raise TypeError(
            f"x and y must be TensorTrain or TuckerTensor, got {type(x).__name__} and "
            f"{type(y).__name__}. For operators use kron."
        )
    if isinstance(x, TuckerTensor):
        # With trailing modes of size one here, and leading ones in y, this is a Kronecker product.
        require_core([*x.ranks, *[1] * y.ndim])
        core = x.core.reshape(*x.ranks, *[1] * y.ndim)
        return TuckerTensor(core, [*x.factors, *[[[1.0]]] * y.ndim])._kron(y)
    return TensorTrain._from_slices([*x.to_tt()._slices, *y.to_tt()._slices])
