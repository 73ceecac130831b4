"""The singular values of a tensor at each bond, and the gauge in which they show."""

from __future__ import annotations

import numpy as np
import scipy.special

from .._checks import Array
from .._threads import single_blas_thread
from ..formats import _cores
from ..formats._cores import Canonical, Cores
from ..formats._tensor import Tensor
from ._arguments import checked_tensor


def unit_train(cores: Cores) -> Canonical:
    """The left-orthogonal train of norm one that is a positive multiple of these cores."""
    with single_blas_thread():
        train = _cores.orthogonalize(cores)[0]
    if not train.norm:
        raise ValueError("x is zero, so it cannot be normalized; pass a nonzero tensor.")
    return train.scaled(1 / train.norm)


def schmidt_form(cores: Cores) -> Canonical:
    """`unit_train` in the gauge of its SVDs: the parts right of a bond are orthogonal too."""
    backward = unit_train(_cores.mirror(cores))
    with single_blas_thread():
        return _cores.truncate(_cores.mirror(backward.cores))


def schmidt_values(x: Tensor) -> list[Array]:
    """The singular values of x / ‖x‖ as a matrix, for each way to cut its modes in two.

    Returns
    -------
    list of ndarray
        d − 1 falling vectors of norm one. Item k has the modes 0, …, k as rows.

    Examples
    --------
    >>> from tensorfit import TensorTrain, stats
    >>> stats.schmidt_values(TensorTrain.from_dense([[0, 4], [-3, 0]]))
    [array([0.8, 0.6])]
    """
    return schmidt_form(checked_tensor(x)._train_cores()).values


def entropies(x: Tensor) -> Array:
    """The entanglement entropy −Σ s² ln s² at each bond, for its :func:`schmidt_values` s.

    Returns
    -------
    ndarray of shape (d − 1,)
        In nats; divide by ln 2 for bits.

    Examples
    --------
    >>> from tensorfit import TensorTrain, stats
    >>> stats.entropies(TensorTrain.from_dense([[0, 1], [-1, 0]])).round(4)
    array([0.6931])
    """
    # A square that rounding has put above one would give a negative entropy.
    squares = (np.minimum(np.square(values), 1) for values in schmidt_values(x))
    return np.array([scipy.special.entr(shares).sum() for shares in squares])
