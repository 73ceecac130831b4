"""Compiling the kernels. Importing this module imports Numba."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

from . import _bands, _primitives

# Division by zero gives inf, as in NumPy. Fused multiply-adds are the one liberty taken.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}


@overload(_primitives.multiply_each, jit_options=_OPTIONS, strict=False)
def _multiply_each(matrix: Any, stack: Any, out: Any) -> Callable[..., Any]:
    def loop(matrix: Any, stack: Any, out: Any) -> None:
        for index in range(len(stack)):
            np.dot(matrix, stack[index], out[index])

    return loop


@overload(_primitives.multiply_blocks, jit_options=_OPTIONS, strict=False)
def _multiply_blocks(blocks: Any, matrix: Any) -> Callable[..., Any]:
    def loop(blocks: Any, matrix: Any) -> Any:
        values, columns, starts = blocks
        if not len(starts):
            return values @ matrix
        product = np.zeros((len(starts) - 1, matrix.shape[1]), matrix.dtype)
        for row in range(len(product)):
            for entry in range(starts[row], starts[row + 1]):
                value, column = values[0, entry], columns[entry]
                for index in range(matrix.shape[1]):
                    product[row, index] += value * matrix[column, index]
        return product

    return loop


@overload(_primitives.subtract_scaled, jit_options=_OPTIONS, strict=False)
def _subtract_scaled(target: Any, rows: Any, scales: Any) -> Callable[..., Any]:
    def loop(target: Any, rows: Any, scales: Any) -> None:
        for row in range(len(target)):
            for index in range(len(scales)):
                target[row, index] -= rows[row, index] * scales[index]

    return loop


@overload(_primitives.conjugate, jit_options=_OPTIONS, strict=False)
def _conjugate(array: Any) -> Callable[..., Any]:
    if isinstance(array.dtype, numba.types.Complex):
        return lambda array: array.conj()
    return lambda array: array


@cache
def _register(function: Callable[..., Any]) -> None:
    """Let compiled code call a plain function, which stays plain for everybody else."""
    register_jitable(**_OPTIONS)(function)


def _signature(function: Callable[..., Any], dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """The types that a kernel's annotations stand for."""
    value, indices = numba.from_dtype(dtype), numba.int64[::1]
    types = {
        "Vector": value[::1],
        "Matrix": value[:, ::1],
        "Stack": value[:, :, ::1],
        "Blocks": numba.types.Tuple([value[:, ::1], indices, indices]),
        "int": numba.int64,
        "float": numba.float64,
    }
    return tuple(types[item.annotation] for item in inspect.signature(function).parameters.values())


class _Notice(event.Listener):
    """Calls a function when the first compilation starts: the cache has not got the kernels."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self.announce = cache(announce)

    def on_start(self, event: Any) -> None:
        self.announce()

    def on_end(self, event: Any) -> None:
        """Nothing is said at the end."""


def compile_kernels(
    kernels: Iterable[Callable[..., Any]],
    callees: Iterable[Callable[..., Any]],
    dtype: np.dtype[Any],
    announce: Callable[[], None],
) -> dict[str, Callable[..., Any]]:
    """The `kernels` for one dtype by name, from Numba's cache or else compiled after `announce`.

    `callees` are the functions that kernels may call.
    """
    for function in callees:
        _register(function)
    compiled: dict[str, Callable[..., Any]] = {}
    with event.install_listener("numba:compile", _Notice(announce)):
        for function in kernels:
            # A real system may have a preconditioner in a complex basis.
            dtypes = (
                {dtype, np.dtype(complex)} if function.__module__ == _bands.__name__ else {dtype}
            )
            signatures = [_signature(function, each) for each in dtypes]
            kernel = numba.njit(signatures, cache=True, nogil=True, **_OPTIONS)(function)
            compiled[function.__name__] = kernel
    return compiled
