"""The kinds of fitted attributes, each with its way into a file and back.

An attribute `name_` is the field `name` of the record of a fit. Its arrays have names that start
with `name`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..runs._reasons import StopReason
from ._archive import Archive
from ._header import Arrays, Record, field, invalid
from ._parameters import decode_value, encode_value
from ._tensors import decode_tensor, encode_tensor


class Kind(NamedTuple):
    """`encode(value, name)` gives a field and arrays; `decode(fit, name, archive)` the value."""

    encode: Callable[[Any, str], tuple[Any, Arrays]]
    decode: Callable[[Record, str, Archive], Any]


def _encode_plain(value: Any, name: str) -> tuple[Any, Arrays]:
    return encode_value(value, name), {}


def _decode_plain(fit: Record, name: str, archive: Archive) -> Any:
    return decode_value(field(fit, name, bool, int, float, str, list, dict, type(None)), name)


def _decode_count(fit: Record, name: str, archive: Archive) -> int:
    if (count := field(fit, name, int)) < 0:
        raise invalid(name, count, "at least zero")
    return count


def _decode_norm(fit: Record, name: str, archive: Archive) -> float:
    norm = decode_value(field(fit, name, float, int, dict), name)
    if not isinstance(norm, float | int) or norm < 0:
        raise invalid(name, norm, "a number that is at least zero")
    return norm


def _decode_names(fit: Record, name: str, archive: Archive) -> Array:
    names = field(fit, name, list)
    if not all(isinstance(entry, str) for entry in names):
        raise invalid(name, names, "a list of strings")
    return np.array(names, dtype=object)


def _encode_reason(reason: StopReason | str, name: str) -> tuple[str, Arrays]:
    return reason.value if isinstance(reason, StopReason) else reason, {}


def _decode_reason(fit: Record, name: str, archive: Archive) -> StopReason | str:
    """The reason, or its text if only a later release knows it."""
    text = field(fit, name, str)
    with suppress(ValueError):
        return StopReason(text)
    return text


def _widened(values: Any) -> Array:
    """`values` in one of the three types that the format has."""
    array = np.asarray(values)
    return array.astype(np.int64 if array.dtype.kind in "iu" else np.result_type(array, float))


def _encode_array(values: Any, name: str) -> tuple[list[int], Arrays]:
    return list(np.shape(values)), {name: _widened(values)}


def _decode_array(fit: Record, name: str, archive: Archive) -> Array:
    return archive.read(name, ("int64", *archive.value_dtypes), tuple(field(fit, name, list)))


def _encode_tensors(tensors: Sequence[Any], name: str) -> tuple[list[Record], Arrays]:
    records, arrays = [], {}
    for number, tensor in enumerate(tensors):
        record, own = encode_tensor(tensor, f"{name}_{number}_")
        records.append(record)
        arrays.update(own)
    return records, arrays


def _decode_tensors(fit: Record, name: str, archive: Archive) -> list[Any]:
    records = field(fit, name, list)
    if not all(isinstance(record, dict) for record in records):
        raise invalid(name, records, "a list of tensors")
    return [decode_tensor(record, archive, f"{name}_{k}_") for k, record in enumerate(records)]


def _decode_other_tensor(fit: Record, name: str, archive: Archive) -> Any:
    record = field(fit, name, dict, type(None))
    return None if record is None else decode_tensor(record, archive, f"{name}_")


def _encode_history(columns: dict[str, Array], name: str) -> tuple[list[str], Arrays]:
    return list(columns), {f"{name}_{key}": _widened(column) for key, column in columns.items()}


def history(expected: Sequence[str]) -> Kind:
    """A dict of columns of one length. An `expected` one that the file lacks is filled with NaN."""

    def decode(fit: Record, name: str, archive: Archive) -> dict[str, Array]:
        keys = field(fit, name, list)
        if not (keys and all(isinstance(key, str) for key in keys)):
            raise invalid(name, keys, "a list of column names")
        columns: dict[str, Array] = {}
        length = None
        for key in dict.fromkeys(keys):
            columns[key] = archive.read(f"{name}_{key}", ("float64", "int64"), (length,))
            length = len(columns[key])
        for key in expected:
            if key not in columns:
                archive.reserve(columns[keys[0]].nbytes, "its history")
                columns[key] = np.full(columns[keys[0]].shape, np.nan)
        return columns

    return Kind(_encode_history, decode)


# A flag, a number, a string, None, or a list or tuple of them.
PLAIN = Kind(_encode_plain, _decode_plain)
FLAG = Kind(_encode_plain, lambda fit, name, archive: field(fit, name, bool))
COUNT = Kind(_encode_plain, _decode_count)
NORM = Kind(_encode_plain, _decode_norm)
REASON = Kind(_encode_reason, _decode_reason)
# An array of strings, such as the names of the columns of a data frame.
NAMES = Kind(lambda names, name: (list(map(str, names)), {}), _decode_names)
# An array of numbers with at least one axis. It may hold NaN.
ARRAY = Kind(_encode_array, _decode_array)
# One tensor, whose arrays have the names that they have in a file of its own; so one per estimator.
SOLUTION = Kind(
    lambda tensor, name: encode_tensor(tensor),
    lambda fit, name, archive: decode_tensor(field(fit, name, dict), archive),
)
# A second tensor, or None.
OTHER_TENSOR = Kind(
    lambda tensor, name: (None, {}) if tensor is None else encode_tensor(tensor, f"{name}_"),
    _decode_other_tensor,
)
TENSOR_LIST = Kind(_encode_tensors, _decode_tensors)
