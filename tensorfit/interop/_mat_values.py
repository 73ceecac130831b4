"""The values in a MAT-file, in one form for all of its versions.

A numeric array is a NumPy or a SciPy sparse array with MATLAB's sizes, and a cell array is a NumPy
array of objects. Everything else is one of the two classes here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse


@dataclass(frozen=True)
class Struct:
    """One struct, or one object of a class defined by an @folder, as TT-Toolbox's classes are."""

    classname: str
    fields: dict[str, Any]


@dataclass(frozen=True)
class Unread:
    """A value that holds no cores, such as text, or an object that only MATLAB can decode."""

    classname: str
    is_classdef: bool = False


def is_cell(value: Any) -> bool:
    """Whether `value` is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def is_numeric(value: Any) -> bool:
    """Whether `value` is a dense or sparse array of numbers, with at least one entry."""
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return is_array and value.dtype.kind in "biufc" and 0 not in value.shape


def map_cell(convert: Any, cell: Any) -> Any:
    """The cell array of `convert(item)`."""
    # Filled one by one, since NumPy would merge items of equal shape into one array.
    result = np.empty(cell.shape, dtype=object)
    for index in np.ndindex(cell.shape):
        result[index] = convert(cell[index])
    return result


# Stands for a whole variable with text in it that the parser fails on.
UNDECODED = Unread("undecoded text")
