"""Block Jacobi: changes of basis, and elimination without pivoting on many band matrices at once.

Entry (i, j) of matrix p is at bands[j, w + i − j, p], for the half width w. Each step acts on all
matrices, so that the innermost loop is long however narrow the band is.
"""

from __future__ import annotations

import numpy as np

from ._contractions import times_each
from ._primitives import Matrix, Stack, multiply, subtract_scaled


def factorize_bands(bands: Stack) -> None:
    """Overwrite the matrices with their LU factors, and the diagonal with its reciprocal."""
    size, width = len(bands), bands.shape[1] // 2
    for column in range(size):
        below = min(width, size - 1 - column)
        np.reciprocal(bands[column, width], bands[column, width])
        lower = bands[column, width + 1 : width + 1 + below]
        for row in range(below):
            np.multiply(lower[row], bands[column, width], lower[row])
        for step in range(1, below + 1):
            later, top = bands[column + step], width - step
            subtract_scaled(later[top + 1 : top + 1 + below], lower, later[top])


def solve_bands(factors: Stack, rhs: Matrix) -> None:
    """Overwrite column p of `rhs` (n, p) with the solution for matrix p."""
    size, width = len(factors), factors.shape[1] // 2
    for column in range(size - 1):
        below = min(width, size - 1 - column)
        lower = factors[column, width + 1 : width + 1 + below]
        subtract_scaled(rhs[column + 1 : column + 1 + below], lower, rhs[column])
    for column in range(size - 1, -1, -1):
        above = min(width, column)
        np.multiply(rhs[column], factors[column, width], rhs[column])
        upper = factors[column, width - above : width]
        subtract_scaled(rhs[column - above : column], upper, rhs[column])


def change_bases(left: Matrix, core: Stack, right: Matrix) -> Stack:
    """left @ core[i] @ right, for each slice of a core."""
    size, rank, columns = core.shape
    turned = multiply(core.reshape(size * rank, columns), right)
    return times_each(left, turned.reshape(size, rank, right.shape[1]))
