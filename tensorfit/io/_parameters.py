"""The values of estimator parameters to strict JSON, and back."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ._header import Record, choice, field, invalid

_BIT_GENERATORS = {"PCG64": np.random.PCG64, "PCG64DXSM": np.random.PCG64DXSM}


def is_left_out(value: Any) -> bool:
    """Whether `value` is code, or a random generator whose state the format does not hold."""
    if isinstance(value, np.random.Generator):
        return type(value.bit_generator) not in _BIT_GENERATORS.values()
    return callable(value) or isinstance(value, np.random.RandomState)


def encode_value(value: Any, name: str) -> Any:
    """`value` as JSON. What JSON lacks becomes an object with one key, which names the type."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, list | tuple | range):
        items = [encode_value(item, name) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, np.random.Generator) and not is_left_out(value):
        state = value.bit_generator.state
        return {
            "generator": {
                "algorithm": state["bit_generator"],
                "state": hex(state["state"]["state"]),
                "increment": hex(state["state"]["inc"]),
                "spare": state["uinteger"] if state["has_uint32"] else None,
            }
        }
    raise TypeError(
        f"The parameter {name} of obj holds a {type(value).__name__}, which cannot be saved. "
        "Use set_params to give it a number, a string or a tuple of them."
    )


def _generator(record: Record) -> np.random.Generator:
    algorithm = choice(record, "algorithm", _BIT_GENERATORS)
    state, increment = field(record, "state", str), field(record, "increment", str)
    spare, bits = field(record, "spare", int, type(None)), _BIT_GENERATORS[algorithm](0)
    try:
        words = {"state": int(state, 16), "inc": int(increment, 16)}
        # An even increment can make the stream constant, and rejection sampling endless.
        if not words["inc"] % 2:
            raise ValueError("The increment is even.")
        bits.state = {
            "bit_generator": algorithm,
            "state": words,
            "has_uint32": int(spare is not None),
            "uinteger": spare or 0,
        }
    except (ValueError, OverflowError) as error:
        raise invalid("generator", record, f"a state of {algorithm}") from error
    return np.random.Generator(bits)


def decode_value(value: Any, name: str) -> Any:
    """The inverse of `encode_value`."""
    if isinstance(value, list):
        return [decode_value(item, name) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"tuple"}:
        return tuple(decode_value(field(value, "tuple", list), name))
    if value.keys() == {"float"}:
        return float(choice(value, "float", ("inf", "-inf", "nan")))
    if value.keys() == {"generator"}:
        return _generator(field(value, "generator", dict))
    raise invalid(name, value, "a plain value, a tuple, a float or a generator")
