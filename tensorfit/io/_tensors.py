"""Tensors to records and arrays, and back."""

from __future__ import annotations

import numpy as np

from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._archive import Archive
from ._header import Arrays, Record, bond_ranks, choice, sizes

TENSORS: dict[str, type[Tensor]] = {"TensorTrain": TensorTrain, "TuckerTensor": TuckerTensor}


def encode_tensor(tensor: Tensor, prefix: str = "") -> tuple[Record, Arrays]:
    """The record and the arrays of a tensor. The name of each array starts with `prefix`."""
    if isinstance(tensor, TuckerTensor):
        kind = "TuckerTensor"
        arrays = {"core": tensor.core, **{f"factor_{m}": u for m, u in enumerate(tensor.factors)}}
    else:
        kind = "TensorTrain"
        arrays = {f"core_{mode}": core for mode, core in enumerate(tensor.to_tt().cores)}
    # A file that `load` would refuse must not take the place of a good one.
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("obj holds a tensor with NaN or inf; only finite tensors can be saved.")
    record = {"type": kind, "shape": list(tensor.shape), "ranks": list(tensor.ranks)}
    return record, {prefix + name: array for name, array in arrays.items()}


def decode_tensor(record: Record, archive: Archive, prefix: str = "") -> Tensor:
    """The tensor that `record` describes."""
    kind = choice(record, "type", TENSORS)
    shape = sizes(record, "shape")
    if kind == "TensorTrain":
        ranks = bond_ranks(record, len(shape))
        shapes = enumerate(zip(ranks, shape, ranks[1:]))
        return TensorTrain([archive.numbers(f"{prefix}core_{m}", *axes) for m, axes in shapes])
    ranks = sizes(record, "ranks", len(shape))
    factors = [archive.numbers(f"{prefix}factor_{m}", n, ranks[m]) for m, n in enumerate(shape)]
    return TuckerTensor(archive.numbers(f"{prefix}core", *ranks), factors)
