"""The variables in a MAT-file saved with -v6 or -v7, which SciPy parses."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ._mat_values import UNDECODED, Struct, Unread, is_cell, map_cell

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:
    # Older releases of SciPy have it in a private module only.
    from scipy.io.matlab._mio5 import varmats_from_mat


class _UnreadableTextError(Exception):
    """SciPy fails on text whose length the writer has counted in bytes or in UTF-16 units."""


def _opaque_text(value: MatlabOpaque, *fields: str) -> str | None:
    """The text in whichever of these fields this version of SciPy gives to a classdef object."""
    for field in set(fields) & set(value.dtype.names or ()):
        text = value[field].flat[0]
        return text.decode("latin1") if isinstance(text, bytes) else str(text)
    return None


def _converted(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return value
    if isinstance(value, MatlabOpaque):
        return Unread(_opaque_text(value, "s2", "_Class") or "unknown", is_classdef=True)
    if isinstance(value, MatlabFunction):
        return Unread("function_handle")
    if not isinstance(value, np.ndarray) or value.dtype.kind in "SU":
        return Unread("char")
    if value.dtype.names:
        classname = getattr(value, "classname", None) or "struct"
        if value.size != 1:
            return Unread(f"{classname} array")
        fields = {name: _converted(value[name].flat[0]) for name in value.dtype.names}
        return Struct(classname, fields)
    return map_cell(_converted, value) if is_cell(value) else value


def _parse(file: BinaryIO, names: list[str] | None = None) -> dict[str, Any]:
    # mat_dtype=True would cast complex entries, and squeeze_me=True drop inner axes.
    try:
        loaded = scipy.io.loadmat(file, variable_names=names)
    except (TypeError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or "buffer is too small" in str(error):
            raise _UnreadableTextError from error
        raise
    variables = {}
    for name, value in loaded.items():
        if isinstance(value, MatlabOpaque):
            # SciPy calls a classdef object 'None', and keeps its name among its fields.
            name = _opaque_text(value, "s0") or name
        if not name.startswith("__"):
            variables[name] = _converted(value)
    return variables


def read_variables(file: BinaryIO, wanted: str | None) -> dict[str, Any]:
    """The variable `wanted` alone if the file has it, and else all variables."""
    with suppress(_UnreadableTextError):
        if wanted is not None and wanted in (found := _parse(file, [wanted])):
            return found
    # Parsed together, the objects that are all called 'None' would overwrite each other.
    variables = {}
    for name, part in varmats_from_mat(file):
        # The part without a name is the workspace behind objects and function handles.
        if name:
            try:
                variables.update(_parse(part))
            except _UnreadableTextError:
                variables[name] = UNDECODED
    return variables
