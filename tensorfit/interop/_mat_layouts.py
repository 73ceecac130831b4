"""The ways in which MATLAB's TT libraries lay out their cores, and the trains they stand for.

The message of each ValueError continues a sentence that names the file.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from ..formats._train import TensorTrain
from ..operators._constructors import KroneckerProduct
from ..operators._operator import TTOperator
from ._cores import from_cores
from ._mat_values import Struct, Unread, is_cell, is_numeric

KINDS = {"tensor": "a tensor, r x n x r'", "operator": "an operator, r x n x n x r'"}
HOW_TO_SAVE = (
    "Save the cores as a cell array: cores = core2cell(x) in TT-Toolbox, cores = x.U in TTeMPS."
)
# What each axis of a core is: the left rank, a mode size, a size of 1, or the right rank.
_USUAL_AXES = {"tensor": "rns", "operator": "rnns"}
_TAMEN_VECTOR_AXES = "rn1s", "r1ns"
_TENSOR_FIELDS = {"r", "n", "core", "ps"}
_MATRIX_FIELDS = {"tt", "n", "m"}


def classdef_remedy(classnames: Mapping[str, str]) -> str:
    """What to do about these variables, each a classdef object of the class given."""
    listed = ", ".join(f"{name} ({classname})" for name, classname in classnames.items())
    return (
        f"Only MATLAB can decode objects of a classdef class: {listed}. There, save the cores of a "
        "TTeMPS or TTeMPS_op x with cores = x.U; save('cores.mat', 'cores'). Convert a "
        "TTeMPS_op_laplace with TTeMPS_op_laplace_to_TTeMPS_op first."
    )


def is_toolbox_object(value: Any) -> bool:
    """Whether `value` is a tt_tensor or a tt_matrix, or the struct that one turns into.

    MATLAB makes a struct of an object that it loads while its class is not on the path.
    """
    if not isinstance(value, Struct):
        return False
    return value.fields.keys() >= _TENSOR_FIELDS or value.fields.keys() >= _MATRIX_FIELDS


def _check_numbers(value: Any, name: str) -> None:
    if isinstance(value, Unread) and value.is_classdef:
        raise ValueError(f"{name} is not numeric. {classdef_remedy({name: value.classname})}")
    if is_toolbox_object(value):
        raise ValueError(f"{name} is a whole train. Save it as a variable of its own.")
    if not is_numeric(value):
        raise ValueError(f"{name} is empty or not numeric. It must hold the entries of cores.")
    if not np.isfinite(value.data if scipy.sparse.issparse(value) else value).all():
        raise ValueError(f"{name} contains NaN or inf; all entries must be finite.")


def _dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _counts(struct: Struct, field: str, name: str) -> list[int]:
    """A field of positive integers. MATLAB stores them in the narrowest type, which overflows."""
    value = struct.fields[field]
    if is_numeric(value) and value.dtype.kind != "c":
        numbers = _dense(value).ravel().tolist()
        if all(number >= 1 and float(number).is_integer() for number in numbers):
            return [int(number) for number in numbers]
    raise ValueError(f"{name}.{field} must list positive integers. Is {name} an empty train?")


def _tt_tensor_cores(struct: Any, name: str) -> list[Array]:
    """The cores, which follow each other in the field `core` in Fortran order, from `ps` on."""
    if not (isinstance(struct, Struct) and struct.fields.keys() >= _TENSOR_FIELDS):
        raise ValueError(f"{name} is not a tt_tensor. {HOW_TO_SAVE}")
    ranks, sizes, starts = (_counts(struct, field, name) for field in ("r", "n", "ps"))
    _check_numbers(struct.fields["core"], f"{name}.core")
    entries = _dense(struct.fields["core"]).ravel(order="F")
    shapes = list(zip(ranks, sizes, ranks[1:]))
    lengths = [left * size * right for left, size, right in shapes]
    if (
        len(ranks) != len(sizes) + 1
        or np.diff(starts).tolist() != lengths
        or starts[-1] - 1 > len(entries)
    ):
        raise ValueError(f"the fields r, n, ps and core of {name} do not agree. Save it again.")
    if ranks[0] != 1 or ranks[-1] != 1:
        raise ValueError(
            f"{name} is a block of several trains, with the end ranks {ranks[0]} and {ranks[-1]}. "
            "Save each train as a variable of its own."
        )
    return [
        entries[start - 1 : stop - 1].reshape(shape, order="F")
        for shape, start, stop in zip(shapes, starts, starts[1:])
    ]


def _toolbox_cores(struct: Struct, name: str) -> list[Array]:
    """The cores of a tt_tensor, or of a tt_matrix, which is a tt_tensor of mode sizes n m."""
    if "tt" not in struct.fields:
        return _tt_tensor_cores(struct, name)
    cores = _tt_tensor_cores(struct.fields["tt"], f"{name}.tt")
    rows, columns = _counts(struct, "n", name), _counts(struct, "m", name)
    merged = [core.shape[1] for core in cores]
    if len(rows) != len(columns) or merged != [n * m for n, m in zip(rows, columns)]:
        raise ValueError(f"the fields n, m and tt of {name} do not agree. Save it again.")
    if rows == columns:
        return [core.reshape(len(core), n, n, -1, order="F") for core, n in zip(cores, rows)]
    if merged in (rows, columns):
        # A matrix of one column or one row is a vector.
        return cores
    raise ValueError(
        f"{name} is a tt_matrix with the row sizes {rows} and the column sizes {columns}, and an "
        f"operator is square in every mode. Save tt_tensor({name}) to read its entries."
    )


def _padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """A shape with the trailing ones that MATLAB drops, and with no more than `axes` needs."""
    while len(shape) > axes and shape[-1] == 1:
        shape = shape[:-1]
    return shape + (1,) * (axes - len(shape))


def _misfit(cells: Mapping[str, Any], axes: str) -> str | None:
    """Why these are not the cores of a train with such axes, or None if they are."""
    rank = 1
    for name, core in cells.items():
        shape = _padded(core.shape, len(axes))
        cell = f"{name} is {' x '.join(map(str, _padded(core.shape, 2)))}"
        if len(shape) > len(axes):
            return f"{cell}, which is more than {len(axes)} dimensions"
        if shape[0] != rank:
            return f"{cell} but must start with rank {rank}"
        if axes == "rnns" and shape[1] != shape[2]:
            return f"{cell}, and its mode is not square"
        if "1" in axes and shape[axes.index("1")] != 1:
            return f"{cell}, which is not the core of a vector"
        rank = shape[-1]
    return None if rank == 1 else f"{cell} but must end with rank 1"


def _train(cells: Mapping[str, Any], axes: str) -> TensorTrain | TTOperator:
    cores = [_dense(core).reshape(_padded(core.shape, len(axes))) for core in cells.values()]
    return from_cores([core.squeeze(axes.index("1")) if "1" in axes else core for core in cores])


def _tamen_product(cores: Sequence[Any]) -> TTOperator | None:
    """A Kronecker product as tamen holds it: sparse n x n cells, and dense ones of 1 x n x n."""
    matrices = []
    for core in cores:
        if not scipy.sparse.issparse(core):
            shape = _padded(core.shape, 3)
            if len(shape) > 3 or shape[0] != 1:
                return None
            core = core.reshape(shape[1:])
        if core.shape[0] != core.shape[1]:
            return None
        matrices.append(core)
    return KroneckerProduct(matrices)


def _from_cells(cells: Mapping[str, Any], name: str, kind: str | None) -> TensorTrain | TTOperator:
    """The train with these cores, in the layout that their sizes fit."""
    for label, core in cells.items():
        _check_numbers(core, label)
    misfits = {each: _misfit(cells, axes) for each, axes in _USUAL_AXES.items()}
    fitting = [each for each, misfit in misfits.items() if misfit is None]
    if kind in fitting or (kind is None and len(fitting) == 1):
        return _train(cells, _USUAL_AXES[kind or fitting[0]])
    if kind is None and fitting:
        raise ValueError(
            f"the cores in {name!r} fit both a tensor and an operator, since MATLAB drops trailing "
            "dimensions of size 1. Pass kind='tensor' or kind='operator'."
        )
    for axes in _TAMEN_VECTOR_AXES:
        if _misfit(cells, axes) is None:
            if kind != "operator":
                return _train(cells, axes)
            fitting.append("tensor")
    if (product := _tamen_product(list(cells.values()))) is not None:
        if kind != "tensor":
            return product
        fitting.append("operator")
    reasons = " ".join(
        f"As {KINDS[each]}: {misfits[each]}." for each in KINDS if kind in (None, each)
    )
    remedy = (
        f"They fit kind={fitting[0]!r}."
        if fitting
        else "Save core2cell(x) from TT-Toolbox, not core(x); or x.U from TTeMPS, after converting "
        "a TTeMPS_op_laplace to a TTeMPS_op."
    )
    raise ValueError(f"the sizes of the cores in {name!r} do not fit. {reasons} {remedy}")


def _sum_of_columns(cell: Array, name: str, kind: str | None) -> TensorTrain | TTOperator:
    """tamen's d x R cell array, which stands for the sum of the R trains in its columns."""
    terms: list[Any] = []
    for column, cores in enumerate(cell.T, 1):
        cells = {f"{name}{{{row},{column}}}": core for row, core in enumerate(cores, 1)}
        terms.append(_from_cells(cells, name, kind))
    forms = {
        ("operator", term.mode_sizes) if isinstance(term, TTOperator) else ("tensor", term.shape)
        for term in terms
    }
    if len(forms) > 1:
        raise ValueError(
            f"the columns of {name!r} differ in kind or size, so they are not the terms of a sum. "
            "Save a row or a column with one core per mode."
        )
    return functools.reduce(operator.add, terms)


def from_variable(value: Any, name: str, kind: str | None) -> TensorTrain | TTOperator:
    """The tensor or operator that the value of a MATLAB variable stands for."""
    if is_toolbox_object(value):
        cores = _toolbox_cores(value, name)
        found = "operator" if cores[0].ndim == 4 else "tensor"
        if kind not in (None, found):
            raise ValueError(f"variable {name!r} is of kind={found!r}, not {kind!r}.")
        return from_cores(cores)
    if isinstance(value, Unread) and value.is_classdef:
        raise ValueError(f"variable {name!r} is opaque. {classdef_remedy({name: value.classname})}")
    if not is_cell(value):
        raise ValueError(
            f"variable {name!r} is not a cell array, a tt_tensor or a tt_matrix. {HOW_TO_SAVE}"
        )
    if value.size and value.size == max(value.shape):
        cells = {f"{name}{{{number}}}": core for number, core in enumerate(value.flat, 1)}
        return _from_cells(cells, name, kind)
    if value.size and value.ndim == 2:
        return _sum_of_columns(value, name, kind)
    raise ValueError(
        f"variable {name!r} is a cell array of size {value.shape}. Save a row or a column with "
        "one core per mode."
    )
