"""The explicit product of an operator and a tensor, which solvers never need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import ldexp, split_number
from ..formats import _cores
from ..formats._multilinear import matricize, require_core, tensorize
from ..formats._train import TensorTrain, require_train
from ..formats._tucker import TuckerTensor, tucker_from_train
from ._table import Table


def apply_to_train(tables: Sequence[Table], tensor: TensorTrain) -> TensorTrain:
    """A X as a train whose ranks are the products of those of A and X."""
    ranks = [table.shape[1] * rank for table, rank in zip(tables[:-1], tensor.ranks[1:])]
    require_train(tensor.shape, ranks)
    cores, exponent = _cores.balance(tensor._slices)
    result = []
    for table, core in zip(tables, cores):
        size, rows, columns = core.shape
        product = np.zeros(
            (size, table.shape[0], rows, table.shape[1], columns), np.result_type(table.dtype, core)
        )
        for left, right, weight, block in table:
            image = block @ core.reshape(size, -1)
            product[:, left, :, right] += weight * image.reshape(core.shape)
        result.append(product.reshape(size, table.shape[0] * rows, -1))
    return TensorTrain._from_slices(result)._scaled(1.0, exponent)


def apply_to_tucker(tables: Sequence[Table], tensor: TuckerTensor) -> TuckerTensor:
    """A X as a Tucker tensor, of rank at most r times the number of distinct blocks in a mode."""
    require_core(tensor.ranks)
    return tucker_from_train(apply_to_train(tables, tensor.to_tt()), 1e-15)


def apply_to_array(tables: Sequence[Table], array: Array) -> Array:
    """A X for a full array, whose axes after the modes are left alone.

    Each channel has a power of two apart from its array, so that partial products stay in range.
    """
    channels = {0: array}
    levels = {0: 0}
    for mode, table in enumerate(tables):
        entries = [(a, b, w, block) for a, b, w, block in table if w and a in channels]
        peaks: dict[int, int] = {}
        for left, right, weight, _ in entries:
            level = levels[left] + split_number(weight)[1]
            peaks[right] = max(peaks.get(right, level), level)
        following: dict[int, Array] = {}
        for left, right, weight, block in entries:
            product = tensorize(block @ matricize(channels[left], mode), mode, array.shape)
            share = ldexp(np.asarray(weight), levels[left] - peaks[right])
            following[right] = following.get(right, 0) + share * product
        channels, levels = following, peaks
    dtype = np.result_type(array, *{table.dtype for table in tables})
    if not channels:
        return np.zeros(array.shape, dtype)
    return ldexp(channels[0], levels[0]).astype(dtype, copy=False)
