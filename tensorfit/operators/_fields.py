"""Systems of several fields, which one more mode numbers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .. import _checks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._blocks import unit_block
from ._operator import TTOperator
from ._table import Table


def _position(mode: Any, order: int) -> int:
    """The place of a new mode among `order` others; a negative one counts from the end."""
    if (place := _checks.integer(mode, "mode", -order - 1)) > order:
        raise ValueError(f"mode must be at most {order}, which is the last place; got {mode}.")
    return place % (order + 1)


def _listed(given: Any, name: str, content: str) -> list[Any]:
    if isinstance(given, Tensor | str | dict) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of {content}, got {type(given).__name__}.")
    return list(given)


def _blocks(rows: list[list[Any]]) -> dict[tuple[int, int], TTOperator]:
    """The operators that are not None, by row and column, with all sizes that any of them knows."""
    found = {}
    sizes: Sequence[int | None] = ()
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise ValueError(
                f"rows[{i}] has {len(row)} block(s) but there are {len(rows)} row(s); the table "
                "must be square. Give None for a zero block."
            )
        for j, item in enumerate(row):
            if item is None:
                continue
            if not isinstance(item, TTOperator):
                raise TypeError(
                    f"rows[{i}][{j}] must be an operator, or None for zero; got "
                    f"{type(item).__name__}. KroneckerProduct([matrix]) makes one of a matrix."
                )
            sizes = sizes or item.mode_sizes
            _checks.same_sizes(item.mode_sizes, f"rows[{i}][{j}]", sizes, "an earlier block")
            sizes = [a or b for a, b in zip(sizes, item.mode_sizes)]
            found[i, j] = item
    if not found:
        raise ValueError(
            "rows holds no operator, so the mode sizes are unknown; give at least one."
        )
    return {place: item._sized(sizes) for place, item in found.items()}


def block(rows: Sequence[Sequence[TTOperator | None]], mode: int = 0) -> TTOperator:
    """The operator of a system of several fields, from a square table of operators.

    It acts on :func:`stack` of the fields. With ``mode=0`` its dense form is ``numpy.block`` of the
    dense forms.

    Parameters
    ----------
    rows : sequence of sequences of TTOperator or None
        ``rows[i][j]`` takes field j to equation i, and None is zero. All have the same mode sizes.
    mode : int, default=0
        The place of the new mode, which numbers the fields; -1 puts it last. Keep it at an end for
        a saddle point, such as Stokes flow.

    Examples
    --------
    >>> from tensorfit import block, identity, problems
    >>> K = problems.laplace(d=3, n=10)
    >>> block([[None, -identity(K.mode_sizes)], [K, None]]).mode_sizes
    (2, 10, 10, 10)
    """
    listed = _listed(rows, "rows", "rows")
    table = [_listed(row, f"rows[{i}]", "operators") for i, row in enumerate(listed)]
    count, terms = len(table), []
    for (i, j), operator in _blocks(table).items():
        place = _position(mode, len(operator.mode_sizes))
        rank, unit = operator.ranks[place], unit_block(count, i * count + j)
        new = Table.build(count, (rank, rank), [(a, a, 1.0, unit) for a in range(rank)])
        tables = [*operator._tables[:place], new, *operator._tables[place:]]
        terms.append(TTOperator._from_parts(tables, [k + (k >= place) for k in operator._unsized]))
    return reduce(add, terms)


def _with_mode(x: Tensor, place: int, vector: _checks.Array) -> Tensor:
    """The outer product of `x` and a vector, whose mode goes to this place."""
    if isinstance(x, TuckerTensor):
        factors = [*x.factors[:place], vector[:, None], *x.factors[place:]]
        return TuckerTensor(np.expand_dims(x.core, place), factors)
    cores = x._train_cores()
    new = vector[:, None, None] * np.eye(x.ranks[place])
    return TensorTrain._from_slices([*cores[:place], new, *cores[place:]])


def stack(tensors: Sequence[Tensor | None], mode: int = 0) -> Any:
    """Several fields as one tensor, exactly, as ``numpy.stack`` joins arrays.

    The ranks add. To take a field out again, index the new mode: with ``mode=0`` it is ``x[k]``.

    Parameters
    ----------
    tensors : sequence of TensorTrain, TuckerTensor or None
        The fields, all of one shape. None is zero. The result has the format of the first tensor.
    mode : int, default=0
        The place of the new mode; -1 puts it last. Use the same as in :func:`block`.

    Examples
    --------
    >>> from tensorfit import TensorTrain, stack
    >>> x = stack([TensorTrain.ones((4, 5)), None])
    >>> x.shape, x[0].sum(), x[1].sum()
    ((2, 4, 5), 20.0, 0.0)
    """
    listed = _listed(tensors, "tensors", "tensors")
    fields = {k: item for k, item in enumerate(listed) if item is not None}
    if not fields:
        raise ValueError("tensors holds no tensor, so the shape is unknown; give at least one.")
    first, terms = next(iter(fields.values())), []
    for k, field in fields.items():
        if not isinstance(field, Tensor):
            raise TypeError(
                f"tensors[{k}] must be a TensorTrain or a TuckerTensor, or None for zero; got "
                f"{type(field).__name__}. TensorTrain.from_dense converts an array."
            )
        _checks.same_sizes(field.shape, f"tensors[{k}]", first.shape, "the first tensor")
        terms.append(_with_mode(field, _position(mode, field.ndim), np.eye(1, len(listed), k)[0]))
    return reduce(add, terms)
