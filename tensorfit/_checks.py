"""Argument checks shared by every layer. Each error names the argument and the remedy."""

from __future__ import annotations

import cmath
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._memory import available_memory

Array = NDArray[Any]
Seed = int | np.random.Generator | None


class TooLargeError(MemoryError, ValueError):
    """An array would not fit in memory. Raised before it is allocated."""


def fits_in_memory(entries: int) -> bool:
    """Whether this many float64 numbers fit."""
    return 8 * entries <= available_memory()


def require_memory(entries: int, what: str, remedy: str) -> None:
    """Refuse `what` if its `entries` float64 numbers cannot fit."""
    if not fits_in_memory(entries):
        raise TooLargeError(
            f"{what} needs {Decimal(entries):.2e} entries ({Decimal(8 * entries) / 10**9:.3g} GB), "
            f"and this process may use {available_memory() / 1e9:.3g} GB of memory. {remedy}"
        )


def count_text(count: int) -> str:
    """An integer in full, or in three digits where it is long; it may be too large for a float."""
    return str(count) if count < 10**12 else f"{Decimal(count):.2e}"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package, however deep the call has gone."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def numeric_array(value: Any, name: str, ndim: int | None = None) -> Array:
    """A new C-ordered copy of `value`, which must be finite, in float64 or complex128."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first.")
    try:
        array = np.asarray(value)
    except TooLargeError:
        raise
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}.")
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), got shape {array.shape}.")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; all entries must be finite.")
    return array


def real_array(value: Any, name: str, ndim: int | None = None) -> Array:
    """A new C-ordered float64 copy of `value`, which must be real and finite."""
    array = numeric_array(value, name, ndim)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} has complex entries, but must be real.")
    return array


def common_dtype(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, all complex128 if one is. Those that need no cast are not copied."""
    if any(array.dtype.kind == "c" for array in arrays):
        return [array.astype(complex, copy=False) for array in arrays]
    return list(arrays)


def value_dtype(dtype: Any) -> np.dtype[Any]:
    """The argument `dtype`, which must stand for float64 or complex128."""
    if np.dtype(dtype) not in (np.float64, np.complex128):
        raise TypeError(f"dtype must be float64 or complex128, got {np.dtype(dtype)}.")
    return np.dtype(dtype)


def number(value: Any, name: str) -> float | complex:
    """`value`, which must be finite, as a complex if its type is complex, else as a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value) if isinstance(value, numbers.Real) else complex(value)
    if not cmath.isfinite(result):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return result


def real_number(value: Any, name: str) -> float:
    """`value` as a finite float."""
    if not is_scalar(value):
        shape = getattr(value, "shape", None)
        given = f"{type(value).__name__} of shape {shape}" if shape else repr(value)
        raise TypeError(f"{name} must be a real number, got {given}.")
    result = number(value, name)
    if isinstance(result, complex):
        raise TypeError(f"{name} is complex, but must be a real number.")
    return result


def is_scalar(value: Any) -> bool:
    """Whether `value` is a Python or NumPy number, or an array without dimensions."""
    return isinstance(value, numbers.Number) or (isinstance(value, np.ndarray) and value.ndim == 0)


def nonnegative(value: Any, name: str) -> float:
    """`value` as a finite float that is at least zero."""
    result = real_number(value, name)
    if result < 0:
        raise ValueError(f"{name} must not be negative, got {value!r}.")
    return result


def integer(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int that is at least `minimum`. Floats and booleans are refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """`value`, a boolean or an integer, as a bool."""
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def items(values: Any, name: str) -> list[Any]:
    """`values` as a list with one item per mode."""
    if isinstance(values, str | dict) or not isinstance(values, Iterable) or is_scalar(values):
        raise TypeError(f"{name} must be a sequence with one item per mode, got {values!r}.")
    result = list(values)
    if not result:
        raise ValueError(f"{name} is empty; give one item per mode.")
    return result


def integers(values: Any, name: str) -> tuple[int, ...]:
    """`values` as a tuple of positive ints."""
    return tuple(integer(value, f"{name}[{k}]") for k, value in enumerate(items(values, name)))


def option(value: Any, name: str, choices: Sequence[str | None]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def generator(random_state: Any) -> np.random.Generator:
    """The generator that `random_state` (None, an int or a Generator) stands for."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    return np.random.default_rng(integer(random_state, "random_state", minimum=0))


def _size_hint(sizes: Sequence[int | None], name: str, others: Sequence[int | None]) -> str:
    """A further remedy where the `sizes` miss the `others` in a telling way."""
    sizes, others = tuple(sizes), tuple(others)
    if name == "x0" and others == tuple(size and size**2 for size in sizes):
        return (
            " If the unknown is a density matrix, that of a pure state psi is "
            "kron(psi, psi.conj())."
        )
    if sizes in (others[1:], others[:-1]) and len(set(others)) > len(set(sizes)):
        return " For a system of several fields, join tensors by stack and operators by block."
    return ""


def same_sizes(
    sizes: Sequence[int | None], name: str, others: Sequence[int | None], other_name: str
) -> None:
    """Refuse two lists of mode sizes that differ. A size of None matches any other."""
    if len(sizes) != len(others):
        raise ValueError(
            f"{name} has {len(sizes)} mode(s) but {other_name} has {len(others)}; "
            f"build both with the same order.{_size_hint(sizes, name, others)}"
        )
    for mode, (size, other) in enumerate(zip(sizes, others)):
        if size != other and None not in (size, other):
            raise ValueError(
                f"{name} has size {size} in mode {mode} but {other_name} has size {other}; "
                f"build both on the same grid.{_size_hint(sizes, name, others)}"
            )


def chained_cores(cores: Any, ndim: int, layout: str) -> list[Array]:
    """Checked copies of the cores of a train, whose first and last axes are the bonds."""
    listed = items(cores, "cores")
    arrays = common_dtype([numeric_array(core, f"cores[{k}]") for k, core in enumerate(listed)])
    for mode, core in enumerate(arrays):
        if core.ndim != ndim or core.size == 0:
            raise ValueError(
                f"cores[{mode}] has shape {core.shape}; the core of mode {mode} must have shape "
                f"{layout}, with no size zero."
            )
        expected = arrays[mode - 1].shape[-1] if mode else 1
        if core.shape[0] != expected:
            source = f"cores[{mode - 1}] ends with rank" if mode else "a train starts with rank"
            raise ValueError(
                f"cores[{mode}] starts with rank {core.shape[0]} but {source} {expected}; "
                f"the core of mode {mode} must have shape {layout}."
            )
    if arrays[-1].shape[-1] != 1:
        raise ValueError(
            f"cores[{len(arrays) - 1}] ends with rank {arrays[-1].shape[-1]} but a train ends with "
            f"rank 1; the core of mode {len(arrays) - 1} must have shape {layout}."
        )
    return arrays


def frozen(array: Array) -> Array:
    """`array`, made read-only."""
    array.flags.writeable = False
    return array


def file_name(path: Any) -> str:
    """A path as a string."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(
            f"path must be a str or a Path, and is the first argument; got {type(path).__name__}."
        )
    return os.fsdecode(path)


def optional_package(module: str, distribution: str, user: str) -> Any:
    """An optional module that `user` needs, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {distribution}, which could not be imported ({error}). "
            f"Install it with: pip install {distribution}",
            name=module,
        ) from error
