"""Writers of the MAT-files that SciPy does not write: v7.3, and classdef objects."""

import struct
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject


class Object(NamedTuple):
    """An object of an @folder class, or a struct."""

    classname: str
    fields: dict


class Classdef(NamedTuple):
    classname: str


def cell(*columns):
    result = np.empty((len(columns[0]), len(columns)), dtype=object)
    for row, column in np.ndindex(result.shape):
        result[row, column] = columns[column][row]
    return result


def column(values, dtype=None):
    return np.array(values, dtype).reshape(-1, 1)


def tt_tensor(cores, classname="tt_tensor", **changes):
    """The fields as TT-Toolbox fills them, with the sizes in bytes as MATLAB stores them."""
    fields = {
        "d": column(len(cores), np.uint8),
        "r": column([1, *(core.shape[-1] for core in cores)], np.uint8),
        "n": column([core.size // len(core) // core.shape[-1] for core in cores], np.uint8),
        "core": column(np.concatenate([core.ravel(order="F") for core in cores])),
        "ps": column(np.cumsum([1, *(core.size for core in cores)]), float),
    }
    return Object(classname, {**fields, **changes})


def tt_matrix(cores, **changes):
    rows, columns = (column([core.shape[axis] for core in cores], np.uint8) for axis in (1, 2))
    return Object("tt_matrix", {"tt": tt_tensor(cores), "n": rows, "m": columns, **changes})


def _for_scipy(value):
    if not isinstance(value, Object):
        return value
    record = np.empty((1, 1), [(name, object) for name in value.fields])
    for name, item in value.fields.items():
        record[name][0, 0] = _for_scipy(item)
    return record if value.classname == "struct" else MatlabObject(record, value.classname)


def _element(tag, data):
    return struct.pack("=II", tag, len(data)) + data + bytes(-len(data) % 8)


def _matrix(array_class, *elements):
    return _element(14, _element(6, struct.pack("=II", array_class, 0)) + b"".join(elements))


def write_v7(path, variables):
    opaque = {name: value for name, value in variables.items() if isinstance(value, Classdef)}
    plain = {name: _for_scipy(value) for name, value in variables.items() if name not in opaque}
    scipy.io.savemat(path, plain, do_compression=True)
    # A classdef object is three names and a number that points into MATLAB's own workspace.
    size = _element(5, struct.pack("=ii", 1, 1))
    pointer = _matrix(13, size, _element(1, b""), _element(6, struct.pack("=I", 0xDD000000)))
    with open(path, "ab") as file:
        for name, value in opaque.items():
            names = (_element(1, text.encode()) for text in (name, "MCOS", value.classname))
            file.write(_matrix(17, *names, pointer))


def _hdf5_numbers(array):
    if array.dtype.kind != "c":
        return array
    return np.rec.fromarrays([array.real, array.imag], names="real,imag")


def _add(group, name, value):
    classname, attributes = "double", {}
    if isinstance(value, Classdef):
        node = group.create_dataset(name, data=np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32))
        classname, attributes = value.classname, {"MATLAB_object_decode": 3}
    elif isinstance(value, Object):
        node, classname = group.create_group(name), value.classname
        attributes = {} if classname == "struct" else {"MATLAB_object_decode": 2}
        for field, item in value.fields.items():
            _add(node, field, item)
    elif isinstance(value, str):
        node = group.create_dataset(name, data=column(list(value.encode()), np.uint16))
        classname = "char"
    elif scipy.sparse.issparse(value):
        node, matrix = group.create_group(name), value.tocsc()
        attributes = {"MATLAB_sparse": np.uint64(matrix.shape[0])}
        node["jc"] = matrix.indptr.astype(np.uint64)
        if matrix.nnz:
            node["ir"], node["data"] = matrix.indices.astype(np.uint64), _hdf5_numbers(matrix.data)
    elif not value.size:
        node = group.create_dataset(name, data=np.array(value.shape, np.uint64))
        attributes = {"MATLAB_empty": np.uint8(1)}
    elif value.dtype == object:
        import h5py

        items = group.file.require_group("#refs#")
        node, classname = group.create_dataset(name, value.shape[::-1], h5py.ref_dtype), "cell"
        for index in np.ndindex(value.shape):
            node[index[::-1]] = _add(items, str(len(items)), value[index]).ref
    else:
        while value.ndim > 2 and value.shape[-1] == 1:
            value = value[..., 0]
        node = group.create_dataset(name, data=_hdf5_numbers(value.T))
    node.attrs.update({"MATLAB_class": np.bytes_(classname), **attributes})
    return node


def write_v73(path, variables):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _add(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
