"""The ``.npz`` container: named arrays, with every claimed size checked before it is used."""

from __future__ import annotations

import errno
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, BinaryIO

import numpy as np

from .._checks import Array
from .._memory import CACHE_ENTRIES

# Deflate cannot expand its input by more than this factor.
_DEFLATE_RATIO = 1032
_NPY_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def write_arrays(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    """Write an uncompressed archive. It has no time stamps, so equal arrays give equal bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            portable = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, portable, version=(1, 0), allow_pickle=False)


@contextmanager
def _damage_as(cause: str) -> Iterator[None]:
    """Turn the many ways in which zipfile meets damage into a ValueError."""
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        OverflowError,
        OSError,
    ) as error:
        # A damaged offset makes a seek invalid; any other OSError is the disk's, not the file's.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise ValueError(f"{cause} ({str(error) or 'the data end early'}).") from error


def _npy_header(member: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        return _NPY_HEADERS[np.lib.format.read_magic(member)](member)
    except (OSError, zipfile.BadZipFile):
        raise
    except Exception as error:
        # NumPy evaluates the header as a Python literal, which can fail in almost any way.
        raise ValueError(f"array {name!r} has no valid .npy header of version 1 or 2.") from error


class Archive:
    """The arrays in an open file, read within `max_bytes`. Every fault is a ValueError."""

    def __init__(self, file: BinaryIO, max_bytes: int) -> None:
        self._size = os.fstat(file.fileno()).st_size
        self._max_bytes = max_bytes
        self._reserved = 0
        # The types that entries may have. The header widens them if its version has complex ones.
        self.value_dtypes: tuple[str, ...] = ("float64",)
        start = file.read(4)
        if not start:
            raise ValueError("the file is empty.")
        if not (b"PK\x03\x04".startswith(start) or start == b"PK\x05\x06"):
            raise ValueError("it is not a tensorfit file, nor any .npz archive.")
        with _damage_as("the archive is truncated or damaged"):
            self._zip = zipfile.ZipFile(file)
        self._members = {info.filename: info for info in self._zip.infolist()}
        if len(self._members) < len(self._zip.infolist()):
            raise ValueError("the archive holds two arrays of the same name.")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def claimed_bytes(self, name: str) -> int:
        """The unpacked size of an array, as the archive's directory states it."""
        return self._members[f"{name}.npy"].file_size

    def reserve(self, count: int, what: str) -> None:
        """Count the bytes that `what` will take against the limit."""
        self._reserved += count
        if self._reserved > self._max_bytes:
            raise ValueError(
                f"{what} would bring it to {self._reserved:,} bytes, above the limit of "
                f"max_bytes={self._max_bytes:,}. Raise max_bytes if you trust the file."
            )

    def check_directory(self) -> None:
        """Refuse a directory that claims more than the file holds or the limit allows."""
        members = self._members.values()
        for info in members:
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{info.filename!r} is compressed by a method other than deflate.")
            ratio = _DEFLATE_RATIO if info.compress_type == zipfile.ZIP_DEFLATED else 1
            if info.file_size > ratio * info.compress_size:
                raise ValueError(
                    f"{info.filename!r} claims {info.file_size:,} bytes, more than the file holds."
                )
        if (total := sum(info.compress_size for info in members)) > self._size:
            raise ValueError(f"its arrays claim {total:,} bytes, more than the file holds.")
        self.reserve(sum(info.file_size for info in members), "its arrays")

    def read(self, name: str, dtypes: tuple[str, ...], shape: tuple[int | None, ...]) -> Array:
        """The array `name`, which must have one of `dtypes` and this shape; None is any length."""
        if name not in self:
            raise ValueError(f"array {name!r} is missing.")
        with _damage_as(f"array {name!r} is damaged"), self._zip.open(f"{name}.npy") as member:
            found, fortran, dtype = _npy_header(member, name)
            if dtype.name not in dtypes:
                raise ValueError(f"array {name!r} has dtype {dtype}, not {' or '.join(dtypes)}.")
            count = math.prod(found) * dtype.itemsize
            held = self.claimed_bytes(name) - member.tell()
            if count != held:
                raise ValueError(
                    f"array {name!r} claims {count:,} bytes, but the file holds {held:,} for it."
                )
            if len(found) != len(shape) or any(
                type(a) is not int or a < 0 or b not in (a, None) for a, b in zip(found, shape)
            ):
                expected = str(shape).replace("None", "any")
                raise ValueError(f"array {name!r} has shape {found}, not {expected}.")
            # The buffer grows with the data that arrive, so a false claim costs no memory.
            data = bytearray()
            while chunk := member.read(CACHE_ENTRIES):
                data += chunk
        if len(data) != count:
            raise ValueError(f"array {name!r} claims {count:,} bytes, more than the file holds.")
        array = np.frombuffer(data, dtype).reshape(found, order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="), copy=False)

    def numbers(self, name: str, *shape: int | None) -> Array:
        """A finite array of entries, real or complex."""
        array = self.read(name, self.value_dtypes, shape)
        if not np.isfinite(array).all():
            raise ValueError(f"array {name!r} contains NaN or inf.")
        return array

    def indices(self, name: str, *shape: int | None) -> Array:
        """An int64 array with no negative entry."""
        array = self.read(name, ("int64",), shape)
        if (array < 0).any():
            raise ValueError(f"array {name!r} contains a negative index.")
        return array
