"""The JSON header that says what a file holds, and the checks on its fields."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from .._checks import Array
from ._archive import Archive

FORMAT = "tensorfit"
# Version 2 added complex arrays. A file without any is written as version 1, so that earlier
# releases read it.
VERSION = 2
# Parsed JSON takes many times its own size, so the header has a limit of its own.
MAX_HEADER_BYTES = 2**22

# The JSON description of an object, and the arrays that go with it.
Record = dict[str, Any]
Arrays = dict[str, Array]


def encode_header(record: Record, arrays: Arrays) -> Array:
    """The header of a file that holds the object described by `record`, and these arrays."""
    version = 2 if any(array.dtype.kind == "c" for array in arrays.values()) else 1
    header = {"format": FORMAT, "version": version, "object": record}
    text = json.dumps(header, allow_nan=False).encode()
    if len(text) > MAX_HEADER_BYTES - 1024:
        raise ValueError("obj has too many modes, or too long a parameter, for the file format.")
    return np.frombuffer(text, np.uint8)


def read_header(archive: Archive) -> Record:
    """The record of the object, once the file is known to be ours and of a version we read."""
    foreign = "it is not a tensorfit file"
    if "tensorfit" not in archive:
        raise ValueError(f"{foreign}: the archive has no array 'tensorfit'.")
    archive.check_directory()
    if (size := archive.claimed_bytes("tensorfit")) > MAX_HEADER_BYTES:
        raise ValueError(
            f"its header claims {size:,} bytes; at most {MAX_HEADER_BYTES:,} are valid."
        )
    text = archive.read("tensorfit", ("uint8",), (None,)).tobytes()
    try:
        header = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"its header is not valid JSON ({error}).") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{foreign}: its header names another format.")
    version = field(header, "version", int)
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, newer than the version {VERSION} that this "
            "tensorfit reads. Upgrade tensorfit."
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}.")
    if version >= 2:
        archive.value_dtypes = ("float64", "complex128")
    return field(header, "object", dict)


def invalid(key: str, value: Any, expected: str) -> ValueError:
    """The error for a header field with a wrong value."""
    return ValueError(f"header field {key!r} is {reprlib.repr(value)}; it must be {expected}.")


def field(record: Record, key: str, *types: type) -> Any:
    """`record[key]`, which must be of exactly one of these types."""
    if key not in record:
        raise ValueError(f"header field {key!r} is missing.")
    if type(record[key]) not in types:
        raise invalid(key, record[key], f"of type {' or '.join(t.__name__ for t in types)}")
    return record[key]


def choice(record: Record, key: str, choices: Collection[str]) -> str:
    """`record[key]`, which must be among `choices`."""
    if (value := field(record, key, str)) not in choices:
        listed = ", ".join(choices)
        raise invalid(key, value, f"one of {listed}. If a newer tensorfit wrote it, upgrade")
    return value


def sizes(record: Record, key: str, length: int | None = None, unknown: bool = False) -> list[Any]:
    """A list of positive integers, of this `length` if given, and with nulls if `unknown`."""
    values = field(record, key, list)
    valid = all((type(n) is int and 0 < n < 2**63) or (unknown and n is None) for n in values)
    if not (values and valid and length in (None, len(values))):
        raise invalid(key, values, f"a list of {length or 'one or more'} positive integers")
    return values


def bond_ranks(record: Record, order: int) -> list[int]:
    """The d + 1 ranks of a train."""
    ranks = sizes(record, "ranks", order + 1)
    if ranks[0] != 1 or ranks[-1] != 1:
        raise invalid("ranks", ranks, "a list that starts and ends with 1")
    return ranks
