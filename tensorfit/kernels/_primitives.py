"""The array operations that the kernels need, and that Numba lacks or does with a needless copy.

Each is one call in NumPy or SciPy, shared among threads if it is large. `_numba.py` spells it out.
"""

from __future__ import annotations

from typing import Any

from .. import _parallel
from .._checks import Array
from .._linalg import svd_split

# The annotations of a kernel are its signature for Numba.
Vector = Array
Matrix = Array
Stack = Array
Labels = Array
# All blocks of an operator's core as one matrix, dense or sparse; see `Kernels.blocks`.
Blocks = Any


def multiply(left: Array, right: Array) -> Array:
    """left @ right, of which one may be a vector."""
    if left.ndim == 1:
        return _parallel.matmul(left[None], right)[0]
    if right.ndim == 1:
        return _parallel.matmul(left, right[:, None])[:, 0]
    return _parallel.matmul(left, right)


def contiguous(array: Array) -> Array:
    """The array in C order."""
    return _parallel.contiguous(array)


def multiply_each(matrix: Matrix, stack: Stack, out: Stack) -> None:
    """out[i] = matrix @ stack[i]."""
    _parallel.matmul(matrix, stack, out)


def multiply_blocks(blocks: Blocks, matrix: Matrix) -> Matrix:
    """blocks @ matrix."""
    return _parallel.sparse_matmul(blocks, matrix)


def split_matrix(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The left singular vectors U, and Σ Vᴴ."""
    return svd_split(matrix)


def subtract_scaled(target: Matrix, rows: Matrix, scales: Vector) -> None:
    """target[i, j] −= rows[i, j] scales[j]."""
    target -= rows * scales


def conjugate(array: Array) -> Array:
    """The complex conjugate; of a real array, that array itself."""
    return array.conj()
