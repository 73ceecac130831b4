"""A tensor as a probability density on a grid: its marginals and its moments.

Summing a core (n, r, r') over its index leaves a matrix. The products of these matrices from either
end are the environments, which all modes share. Each is kept at norm one, and every result is a
quotient in which their scales cancel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import NOISE, magnitudes, norm
from ..formats import _cores
from ..formats._cores import Cores
from ..formats._indexing import distinct_modes
from ..formats._tensor import Tensor
from ._arguments import checked_tensor, probabilities, vectors


def marginal(x: Tensor, keep: int | Sequence[int], weights: Any = None) -> Any:
    """The sum of `x` over all modes but those to `keep`. It is not normalized.

    Parameters
    ----------
    x : TensorTrain or TuckerTensor
        The density.
    keep : int or sequence of int
        The modes of the result, in this order.
    weights : sequence of array_like, optional
        Quadrature weights: one vector per mode of `x`, or one for all. None stands for ones. Those
        of the modes in `keep` are not used.

    Returns
    -------
    TensorTrain or TuckerTensor
        In the format of `x`; ``to_dense()`` gives its array. A number if `keep` is empty.

    Examples
    --------
    >>> from tensorfit import TensorTrain, stats
    >>> p = TensorTrain.rank_one([[0.5, 0.5], [0.25, 0.75], [1, 0]])
    >>> stats.marginal(p, 1).to_dense()
    array([0.25, 0.75])
    """
    kept = distinct_modes(keep, "keep", checked_tensor(x).ndim)
    given = vectors(weights, "weights", x.shape)
    summed = [mode for mode in range(x.ndim) if mode not in kept]
    result = x.sum(summed, [given[mode] for mode in summed]) if summed else x
    ascending = sorted(kept)
    if kept == ascending:
        return result
    return result.transpose([ascending.index(mode) for mode in kept])


def masses(x: Tensor, weights: Any) -> list[Array]:
    """The cores of `x` times the weights, with each bond index scaled by the mass to its left.

    The usual balance goes by Euclidean norms. With a thousand modes, it would lose the broad part
    of a density that also has a narrow one: their masses are alike, and their norms are not.
    """
    shares = probabilities(weights, x.shape)
    cores = [share[:, None, None] * core for share, core in zip(shares, x._train_cores())]
    stand_ins = []
    for core in cores:
        sizes = magnitudes(core)
        relative = sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
        # Each fibre is scaled so that its Euclidean norm is the sum of its moduli.
        lengths = np.sqrt(np.square(relative).sum(axis=0))
        stand_ins.append(core * (relative.sum(axis=0) / np.where(lengths > 0, lengths, 1)))
    exponents = _cores.bond_exponents(stand_ins)
    return [_cores.rescale(*triple) for triple in zip(cores, exponents, exponents[1:])]


def right_sums(cores: Cores) -> list[Array]:
    """For each core, the sum of all that is to its right: a vector (r',) of norm one."""
    sums = [np.ones(1)]
    for core in reversed(cores):
        total = core.sum(axis=0) @ sums[-1]
        if norm(total) <= NOISE * norm(np.abs(core).sum(axis=0) @ np.abs(sums[-1])):
            raise ValueError(
                "The entries of x sum to zero, so it is no density. For the density |x|² of a "
                "wave function, use stats.expectations, or stats.sample with squared=True."
            )
        sums.append(total / norm(total))
    return sums[-2::-1]


def moments(x: Tensor, grids: Any = None, weights: Any = None) -> tuple[Array, Array]:
    """The mean and the covariance of the coordinates, under the density `x`.

    The index i has the probability x[i] w₁[i₁] ⋯ w_d[i_d], over the sum of these.

    Parameters
    ----------
    x : TensorTrain or TuckerTensor
        The density. A complex one gives complex moments, by the same sums.
    grids : sequence of array_like, optional
        The coordinates: one vector per mode, or one for all. By default they are the indices
        0, 1, …, which in a master equation count the molecules.
    weights : sequence of array_like, optional
        Quadrature weights w, in the same forms. By default they are equal.

    Returns
    -------
    mean : ndarray of shape (d,)
    covariance : ndarray of shape (d, d)

    Examples
    --------
    >>> from tensorfit import TensorTrain, stats
    >>> twins = TensorTrain.from_dense([[1, 0], [0, 1]])
    >>> mean, covariance = stats.moments(twins)
    >>> mean.round(3), covariance.round(3).tolist()
    (array([0.5, 0.5]), [[0.25, 0.25], [0.25, 0.25]])
    """
    points = vectors(grids, "grids", checked_tensor(x).shape, np.arange)
    cores = masses(x, weights)
    order, dtype = x.ndim, np.result_type(x.dtype, *{grid.dtype for grid in points})
    _checks.require_memory(order**2, "The covariance", "Take a marginal of x first.")
    mean, covariance = np.empty(order, dtype), np.empty((order, order), dtype)
    # The sum over the modes so far; and in row j the same with the factor q_j − mean[j].
    left, earlier = np.ones(1), np.empty((0, 1))
    for mode, (core, grid, right) in enumerate(zip(cores, points, right_sums(cores))):
        ends = core @ right
        ends = ends / (ends @ left).sum()
        density = ends @ left
        mean[mode] = grid @ density
        # Subtracting the mean first keeps the digits of a narrow peak far from the origin.
        centred = grid - mean[mode]
        covariance[mode, mode] = np.square(centred) @ density
        covariance[mode, :mode] = covariance[:mode, mode] = earlier @ (centred @ ends)

        total = core.sum(axis=0)
        earlier = np.vstack([earlier @ total, centred @ (left @ core)])
        left = left @ total
        left, earlier = left / norm(left), earlier / norm(left)
    return mean, covariance
