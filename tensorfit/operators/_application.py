"""The product of an operator, as tables or dense cores, and a tensor. Solvers never form it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import OPERATION_NOISE, ldexp, split_number
from ..formats import _cores
from ..formats._multilinear import matricize, require_core, split_exponent, tensorize
from ..formats._products import ImplicitCore, ImplicitTrain
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain, require_train
from ..formats._tucker import TuckerTensor, tucker_from_train
from ._blocks import multiply
from ._dense import as_cores, as_slices
from ._frobenius import scale_tables
from ._table import Table


def balanced(parts: Sequence[Any]) -> tuple[Sequence[Any], int]:
    """Tables or dense cores whose partial products stay in range, and the exponent taken out."""
    if isinstance(parts[0], Table):
        scaled = scale_tables(parts)
        return scaled.tables, scaled.exponent
    slices, exponent = _cores.balance(as_slices(parts))
    return as_cores(slices), exponent


def apply_to_train(parts: Sequence[Any], tensor: TensorTrain) -> TensorTrain:
    """A X as a train whose ranks are the products of those of A and X."""
    ranks = [part.shape[-1] * rank for part, rank in zip(parts[:-1], tensor.ranks[1:])]
    require_train(tensor.shape, ranks)
    cores, exponent = _cores.balance(tensor._slices)
    return TensorTrain._from_slices(product(parts, cores))._scaled(1.0, exponent)


def product(parts: Sequence[Any], cores: _cores.Cores) -> list[Array]:
    """The cores of A X, with the products of the ranks. The last bond of X may be open."""
    return [
        _core_product(part, core).reshape(len(core), part.shape[0] * core.shape[1], -1)
        for part, core in zip(parts, cores)
    ]


def _core_product(part: Any, core: Array) -> Array:
    """A table or a dense core on the core (n, r, r') of a train: shape (n, R, r, R', r')."""
    if not isinstance(part, Table):
        return np.tensordot(part, core, (2, 0)).transpose(1, 0, 3, 2, 4)
    size, rows, columns = core.shape
    shape = size, part.shape[0], rows, part.shape[1], columns
    product = np.zeros(shape, np.result_type(part.dtype, core))
    for left, right, weight, block in part:
        image = block @ core.reshape(size, -1)
        product[:, left, :, right] += weight * image.reshape(core.shape)
    return product


def apply_to_tucker(parts: Sequence[Any], tensor: TuckerTensor) -> TuckerTensor:
    """A X as a Tucker tensor, of rank at most r times the number of distinct blocks in a mode."""
    require_core(tensor.ranks)
    return tucker_from_train(apply_to_train(parts, tensor.to_tt()), OPERATION_NOISE)


def implicit_product(parts: Sequence[Any], exponent: int, tensor: Tensor) -> ImplicitTrain:
    """A X without its cores, for the results of `balanced`."""
    cores, shift = _cores.balance(tensor._train_cores())
    mirrored = [p.mirrored if isinstance(p, Table) else p.swapaxes(0, 3) for p in reversed(parts)]
    forward = list(map(_implicit_core, parts, cores))
    backward = list(map(_implicit_core, mirrored, _cores.mirror(cores)))
    return ImplicitTrain(forward, backward, exponent + shift)


def _implicit_core(part: Any, core: Array) -> ImplicitCore:
    size, rank, next_rank = core.shape
    channels, next_channels = part.shape[0], part.shape[-1]
    if isinstance(part, Table):
        blocks = part.rightward
    else:
        blocks = part.transpose(3, 1, 2, 0).reshape(next_channels * size, -1)

    def premultiply(matrix: Array) -> Array:
        count = len(matrix)
        absorbed = matrix.reshape(count, channels, rank).swapaxes(0, 1).reshape(-1, rank) @ core
        image = multiply(blocks, absorbed.reshape(size * channels, -1))
        image = image.reshape(next_channels, size, count, next_rank)
        return image.transpose(1, 2, 0, 3).reshape(size, count, -1)

    return ImplicitCore((size, channels * rank, next_channels * next_rank), premultiply)


def apply_cores_to_array(cores: Sequence[Array], array: Array) -> Array:
    """A X for dense cores and a full array."""
    cores, exponent = balanced(cores)
    rest, shift = split_exponent(array)
    for core in cores:
        # The axes are (channel, modes to do, modes done); the mode just done moves to the end.
        rest = np.tensordot(core, rest.reshape(len(core), core.shape[2], -1), ((0, 2), (0, 1)))
        rest = rest.transpose(1, 2, 0)
    return ldexp(rest.reshape(array.shape), exponent + shift)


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
