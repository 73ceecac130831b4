"""Reading and writing tensorfit files with NumPy alone, as docs/file_format.rst describes them."""

import json
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"


def read(path):
    """The header and the other arrays."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("tensorfit").tobytes()), arrays


def write(path, header, arrays, savez=np.savez):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    savez(path, tensorfit=np.frombuffer(text, np.uint8), **arrays)
    return path


def edited(folder, name, changes, version=1):
    """A copy of a sample with new values, or none for `...`, in arrays and header fields.

    A header field is given by its path, such as "object.fit.n_iter".
    """
    header, arrays = read(DATA / f"v{version}_{name}.npz")
    for key, value in changes.items():
        *parents, last = key.split(".")
        place = header if parents or last in header else arrays
        for parent in parents:
            place = place[parent]
        if value is ...:
            del place[last]
        else:
            place[last] = value
    return write(folder / "edited.npz", header, arrays)
