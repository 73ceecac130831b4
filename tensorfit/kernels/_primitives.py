"""The array operations that the kernels need, and that Numba lacks or does with a needless copy.

Each is one call in NumPy or SciPy. `_numba.py` spells it out.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array

# The annotations of a kernel are its signature for Numba.
Vector = Array
Matrix = Array
Stack = Array
# All blocks of an operator's core as one matrix, dense or sparse; see `Kernels.blocks`.
Blocks = Any


def multiply_each(matrix: Matrix, stack: Stack, out: Stack) -> None:
    """out[i] = matrix @ stack[i]."""
    np.matmul(matrix, stack, out=out)


def multiply_blocks(blocks: Blocks, matrix: Matrix) -> Matrix:
    """blocks @ matrix."""
    return blocks @ matrix


def subtract_scaled(target: Matrix, rows: Matrix, scales: Vector) -> None:
    """target[i, j] −= rows[i, j] scales[j]."""
    target -= rows * scales


def conjugate(array: Array) -> Array:
    """The complex conjugate; of a real array, that array itself."""
    return array.conj()
