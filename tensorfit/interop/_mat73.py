"""The variables in a MAT-file saved with -v7.3, which is an HDF5 file.

MATLAB writes a struct, a sparse matrix or an object of an @folder class as a group, and all else as
a dataset with its axes reversed. A cell array is a dataset of references to its items.
"""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from .._checks import Array, optional_package
from ._mat_values import Struct, Unread, map_cell

# The value of the attribute MATLAB_object_decode that marks a classdef object.
_CLASSDEF = 3


def _numbers(dataset: Any) -> Array:
    array = dataset[()]
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(group: Any) -> Any:
    starts = group["jc"][()].ravel().astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    # A matrix of zeros has neither values nor row indices.
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    rows = group["ir"][()].ravel().astype(np.int64)
    return scipy.sparse.csc_array((_numbers(group["data"]).ravel(), rows, starts), shape=shape)


def _converted(node: Any) -> Any:
    classname = node.attrs.get("MATLAB_class", "unknown")
    classname = classname.decode("latin1") if isinstance(classname, bytes) else str(classname)
    if node.attrs.get("MATLAB_object_decode") == _CLASSDEF:
        return Unread(classname, is_classdef=True)
    if classname in ("char", "function_handle", "unknown"):
        return Unread(classname)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if hasattr(node, "keys"):
        return Struct(classname, {name: _converted(child) for name, child in node.items()})
    # The data of an empty array are its sizes.
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0), dtype=object if classname == "cell" else float)
    if node.dtype == object:
        return map_cell(lambda reference: _converted(node.file[reference]), node[()].T)
    return _numbers(node).T


def read_variables(file: BinaryIO, wanted: str | None) -> dict[str, Any]:
    """The variable `wanted` alone if the file has it, and else all variables."""
    h5py = optional_package("h5py", "h5py", "Reading a v7.3 MAT-file")
    with h5py.File(file, "r") as contents:
        # The groups #refs# and #subsystem# hold what the variables refer to.
        names = [name for name in contents if not name.startswith("#")]
        chosen = [name for name in names if name == wanted] or names
        return {name: _converted(contents[name]) for name in chosen}
