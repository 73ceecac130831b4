"""How much of the variance of a function each of its independent inputs explains.

With √w_k multiplied into mode k, the mean square of f is a squared norm, and the mean over input k
is the projection on the unit vector e_k = √w_k.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import NOISE, norm
from ..formats import _cores
from ..formats._tensor import Tensor
from ._arguments import checked_tensor, probabilities
from ._schmidt import schmidt_form, unit_train


def sobol_indices(x: Tensor, weights: Any = None) -> tuple[Array, Array]:
    """The shares of the variance of a function that are due to each input.

    Parameters
    ----------
    x : TensorTrain or TuckerTensor
        The values of the function f on a grid, with one mode for each independent input.
    weights : sequence of array_like, optional
        The probabilities of the grid points: one vector per mode, or one for all. By default they
        are equal.

    Returns
    -------
    first : ndarray of shape (d,)
        Var E[f | input k] / Var f, the share of input k alone.
    total : ndarray of shape (d,)
        E Var[f | all other inputs] / Var f, which includes all its interactions.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import TensorTrain, stats
    >>> t = np.array([-1, 1])
    >>> f = TensorTrain.from_dense(t[:, None] + np.outer(t, t))
    >>> first, total = stats.sobol_indices(f)
    >>> first.round(3), total.round(3)
    (array([0.5, 0. ]), array([1. , 0.5]))
    """
    roots = [np.sqrt(share) for share in probabilities(weights, checked_tensor(x).shape)]
    constant = [root[:, None, None] for root in roots]
    function = unit_train([unit * core for unit, core in zip(constant, x._train_cores())]).cores
    mean = _cores.overlaps(constant, function).item()
    # The mean is subtracted from the tensor. Subtracting its square would lose twice the digits.
    deviation = _cores.add([function, [-mean * constant[0], *constant[1:]]])
    if _cores.plain_norm(deviation) <= NOISE * math.sqrt(x.ndim):
        raise ValueError(
            "x is constant where the weights are positive; it has no variance to share."
        )
    train = schmidt_form(deviation)

    averages = [np.tensordot(root, core, 1) for root, core in zip(roots, train.cores)]
    rights = [np.ones(1)]
    for average in averages[:0:-1]:
        rights.append(average @ rights[-1])
    first, total, left = [], [], np.ones(1)
    for mode, (core, values) in enumerate(zip(train.cores, [*train.values, 1.0])):
        varying = core - constant[mode] * averages[mode]
        first.append(norm(left @ varying @ rights.pop()) ** 2)
        total.append(norm(varying * values) ** 2)
        left = left @ averages[mode]
    return np.array(first), np.array(total)
