"""Finding the variable to read in a MAT-file, and telling why a file has none."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from . import _mat5, _mat73
from ._mat_layouts import HOW_TO_SAVE, classdef_remedy, is_toolbox_object
from ._mat_values import UNDECODED, Unread, is_cell, is_numeric

_RESAVE = "Load it in MATLAB or Octave and save it again with save('-v7', 'cores.mat', 'cores')."
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file",
    b"Octave-1-": "in Octave's own binary format",
    b"\x1f\x8b": "compressed with gzip",
    b"#": "a text file, as Octave saves by default",
}
# Bytes 124 to 127 of the header hold the version and the byte order.
_READERS = {
    b"\x00\x01IM": _mat5,
    b"\x01\x00MI": _mat5,
    b"\x00\x02IM": _mat73,
    b"\x02\x00MI": _mat73,
}


def _reader(header: bytes) -> ModuleType:
    """The module that reads a file with these first 128 bytes."""
    if header[124:] in _READERS:
        return _READERS[header[124:]]
    if not header:
        raise ValueError("it is empty. Save or copy it again.")
    if header.startswith(b"MATLAB") and len(header) < 128:
        raise ValueError("it is truncated. Save or copy it again.")
    if header.startswith(b"version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer. Fetch the file itself with git lfs pull.")
    known = (text for start, text in _OTHER_FORMATS.items() if header.startswith(start))
    raise ValueError(f"it is {next(known, 'not a MAT-file of version 6, 7 or 7.3')}. {_RESAVE}")


def _variables(path: str, wanted: str | None) -> dict[str, Any]:
    with open(path, "rb") as file:
        reader = _reader(file.read(128))
        file.seek(0)
        try:
            return reader.read_variables(file, wanted)
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Both parsers let many kinds of error through.
            raise ValueError(
                f"it is truncated or damaged ({error}). Save or copy it again."
            ) from error


def _refuse_undecoded(name: str, value: Any) -> None:
    if value is UNDECODED:
        raise ValueError(
            f"its variable {name!r} holds text that SciPy cannot decode, such as an emoji. Save "
            "the cores in a variable without it."
        )


def _only_train(variables: dict[str, Any]) -> str:
    """The name of the only cell array of numbers, or else of the only TT-Toolbox object."""
    cells = [name for name, value in variables.items() if is_cell(value)]
    numeric = [name for name in cells if any(map(is_numeric, variables[name].flat))]
    objects = [name for name, value in variables.items() if is_toolbox_object(value)]
    if len(numeric) == 1:
        return numeric[0]
    candidates = numeric + objects or cells
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise ValueError(f"it has the variables {candidates}. Choose one with variable=.")
    classdefs = {
        name: value.classname
        for name, value in variables.items()
        if isinstance(value, Unread) and value.is_classdef
    }
    for name, value in variables.items():
        _refuse_undecoded(name, value)
    raise ValueError(
        f"none of its variables {list(variables)} is a cell array or a TT-Toolbox object. "
        + (classdef_remedy(classdefs) if classdefs else HOW_TO_SAVE)
    )


def read_variable(path: str, variable: str | None) -> tuple[str, Any]:
    """The name and the value of a variable; by default of the only train in the file.

    The message of a ValueError continues a sentence that names the file.
    """
    variables = _variables(path, variable)
    if variable is None:
        variable = _only_train(variables)
    elif variable not in variables:
        raise ValueError(
            f"it has no variable {variable!r}. Set variable= to one of {list(variables)}."
        )
    _refuse_undecoded(variable, variables[variable])
    return variable, variables[variable]
