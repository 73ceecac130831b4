"""Compiling the kernels. Importing this module imports Numba."""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

from . import _bands, _contractions, _krylov, _primitives, _ranks
from ._cache import replacing

Kernel = Callable[..., Any]

# Division by zero gives inf, as in NumPy. Fused multiply-adds are the one liberty taken.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}


@overload(_primitives.multiply, jit_options=_OPTIONS, strict=False)
def _multiply(left: Any, right: Any) -> Callable[..., Any]:
    return lambda left, right: left @ right


@overload(_primitives.contiguous, jit_options=_OPTIONS, strict=False)
def _contiguous(array: Any) -> Callable[..., Any]:
    return lambda array: np.ascontiguousarray(array)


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


@overload(_primitives.split_matrix, jit_options=_OPTIONS, strict=False)
def _split_matrix(matrix: Any) -> Callable[..., Any]:
    def factors(matrix: Any) -> Any:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return np.ascontiguousarray(left), np.ascontiguousarray(right) * values.reshape(-1, 1)

    return factors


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


# Compiled code may call any function of these modules. It stays plain for everybody else.
for _module in (_contractions, _ranks, _bands, _krylov):
    for _function in vars(_module).values():
        if inspect.isfunction(_function) and _function.__module__ == _module.__name__:
            register_jitable(**_OPTIONS)(_function)


def _signature(function: Callable[..., Any], dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """The types that a kernel's annotations stand for."""
    value, indices = numba.from_dtype(dtype), numba.int64[::1]
    types = {
        "Vector": value[::1],
        "Matrix": value[:, ::1],
        "Stack": value[:, :, ::1],
        "Blocks": numba.types.Tuple([value[:, ::1], indices, indices]),
        "Labels": indices,
        "int": numba.int64,
        "float": numba.float64,
    }
    return tuple(types[item.annotation] for item in inspect.signature(function).parameters.values())


class _NoCompiling(event.Listener):
    """Stops this thread where it would start to compile, since the cache has not got a kernel."""

    def __init__(self) -> None:
        self.thread = threading.current_thread()

    def on_start(self, event: Any) -> None:
        if threading.current_thread() is self.thread:
            raise LookupError

    def on_end(self, event: Any) -> None:
        """Nothing is left to do."""


def _jitted(folder: Path, kernels: Sequence[Kernel], dtype: np.dtype[Any]) -> dict[str, Kernel]:
    """The kernels by name, with `folder` as their cache."""
    # A dispatcher reads this setting when it is made, and there is no argument for it.
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        jitted = {k.__name__: numba.njit(cache=True, nogil=True, **_OPTIONS)(k) for k in kernels}
    finally:
        config.CACHE_DIR = usual
    for kernel, dispatcher in zip(kernels, jitted.values()):
        dispatcher.compile(_signature(kernel, dtype))
        if kernel.__module__ == _bands.__name__:
            # A real system may have a preconditioner in a complex basis.
            dispatcher.compile(_signature(kernel, np.dtype(complex)))
        dispatcher.disable_compile()
    return jitted


def load_from(folder: Path, kernels: Sequence[Kernel], dtype: np.dtype[Any]) -> dict[str, Kernel]:
    """The compiled kernels in a cache; none if it is missing, incomplete or damaged."""
    if _is_turned_off() or not folder.exists():
        return {}
    try:
        with event.install_listener("numba:compile", _NoCompiling()):
            return _jitted(folder, kernels, dtype)
    except Exception:
        # Unpickling a damaged file can raise nearly anything.
        return {}


def compile_into(
    folder: Path, kernels: Sequence[Kernel], dtype: np.dtype[Any]
) -> dict[str, Kernel]:
    """The kernels, compiled, and stored in place of what `folder` held."""
    if _is_turned_off():
        return {}
    with replacing(folder) as fresh:
        print(
            f"tensorfit: compiling the {dtype} kernels with Numba. This takes about a minute, and "
            "later runs load them from a cache.",
            file=sys.stderr,
        )
        return _jitted(fresh, kernels, dtype)


def _is_turned_off() -> bool:
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
