"""Finding one cell array in a MAT-file, and telling why a file has none to read."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.io

_RESAVE = "Load it in MATLAB or Octave and save it again with save('-v7', 'cores.mat', 'cores')."
_CELLS = (
    "Save the cores as a cell array: cores = core2cell(x) in TT-Toolbox, cores = x.U in TTeMPS."
)
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file",
    b"Octave-1-": "in Octave's own binary format",
    b"\x1f\x8b": "compressed with gzip",
    b"#": "a text file, as Octave saves by default",
}


def _check_header(header: bytes) -> None:
    """Refuse all but the level 5 format, which -v6 and -v7 write."""
    if not header:
        raise ValueError("it is empty. Save or copy it again.")
    # Bytes 124 to 127 hold the version and the byte order.
    if header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return
    if header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise ValueError(f"it is a v7.3 (HDF5) MAT-file, which is not supported. {_RESAVE}")
    if header.startswith(b"MATLAB") and len(header) < 128:
        raise ValueError("it is truncated. Save or copy it again.")
    known = (text for start, text in _OTHER_FORMATS.items() if header.startswith(start))
    raise ValueError(f"it is {next(known, 'not a MAT-file of version 6 or 7')}. {_RESAVE}")


def _variables(path: str, only: str | None = None) -> dict[str, Any]:
    with open(path, "rb") as file:
        _check_header(file.read(128))
        file.seek(0)
        try:
            # mat_dtype=True would cast complex entries, and squeeze_me=True drop inner axes.
            contents = scipy.io.loadmat(file, variable_names=None if only is None else [only])
        except MemoryError:
            raise
        except Exception as error:  # SciPy's parser lets many kinds of error through.
            raise ValueError(
                f"it is truncated or damaged ({error}). Save or copy it again."
            ) from error
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _is_cell(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == object


def read_cell(path: str, variable: str | None) -> tuple[str, list[Any]]:
    """The name and the items of a row or column cell array; by default the only one in the file.

    The message of a ValueError continues a sentence that names the file.
    """
    variables = _variables(path, variable)
    if variable is None:
        cells = [name for name, value in variables.items() if _is_cell(value)]
        if not cells:
            raise ValueError(f"none of its variables {list(variables)} is a cell array. {_CELLS}")
        if len(cells) > 1:
            raise ValueError(f"it has the cell arrays {cells}. Choose one with variable=.")
        variable = cells[0]
    elif variable not in variables:
        raise ValueError(
            f"it has no variable {variable!r}. Set variable= to one of {list(_variables(path))}."
        )
    cell = variables[variable]
    if not _is_cell(cell):
        raise ValueError(f"variable {variable!r} is not a cell array. {_CELLS}")
    if not cell.size or cell.size != max(cell.shape):
        raise ValueError(
            f"variable {variable!r} is a cell array of size {cell.shape}. Save a row or a column "
            "with one core per mode."
        )
    return variable, list(cell.ravel())
