"""The explicit product of an operator and a tensor, which solvers never need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..formats import _sweeps
from ..formats._multilinear import matricize, require_core, tensorize
from ..formats._train import TensorTrain, require_train
from ..formats._tucker import TuckerTensor, tucker_from_train
from ._table import Table


def apply_to_train(tables: Sequence[Table], tensor: TensorTrain) -> TensorTrain:
    """A X as a train whose ranks are the products of those of A and X."""
    ranks = [table.shape[1] * rank for table, rank in zip(tables[:-1], tensor.ranks[1:])]
    require_train(tensor.shape, ranks)
    cores, exponent = _sweeps.balance(tensor._slices)
    result = []
    for table, core in zip(tables, cores):
        size, rows, columns = core.shape
        product = np.zeros((size, table.shape[0], rows, table.shape[1], columns))
        for left, right, weight, block in table:
            product[:, left, :, right] += weight * (block @ core.reshape(size, -1)).reshape(
                core.shape
            )
        result.append(product.reshape(size, table.shape[0] * rows, -1))
    return TensorTrain._from_slices(result)._scaled(1.0, exponent)


def apply_to_tucker(tables: Sequence[Table], tensor: TuckerTensor) -> TuckerTensor:
    """A X as a Tucker tensor; its rank in a mode is at most r times the number of distinct blocks."""
    require_core(tensor.ranks)
    return tucker_from_train(apply_to_train(tables, tensor.to_tt()), 1e-15)


def apply_to_array(tables: Sequence[Table], array: Array) -> Array:
    """A X for a full array, whose axes after the modes are left alone."""
    channels = {0: array}
    for mode, table in enumerate(tables):
        following: dict[int, Array] = {}
        for left, right, weight, block in table:
            if left in channels:
                product = tensorize(block @ matricize(channels[left], mode), mode, array.shape)
                following[right] = following.get(right, 0) + weight * product
        channels = following
    return channels.get(0, np.zeros_like(array))
