"""Environments, and the operator that they leave on one core.

A core has the shape (n, r, r'). The environment of an operator holds, for each of its R channels,
the matrix Tᴴ A_a U between m test vectors T and the r vectors of the frame U: shape (R, m, r). The
first r test vectors are the frame itself. The environment of a tensor is Tᴴ F: shape (m, ρ).
"""

from __future__ import annotations

import math

import numpy as np

from ._primitives import (
    Blocks,
    Matrix,
    Stack,
    conjugate,
    contiguous,
    multiply,
    multiply_blocks,
    multiply_each,
)


def squared_norm(array: Matrix) -> float:
    """The sum of |entry|²."""
    flat = array.reshape(-1)
    return float(np.vdot(flat, flat).real)


def adjoint(matrix: Matrix) -> Matrix:
    """Mᴴ."""
    return conjugate(matrix).T


def times_each(matrix: Matrix, stack: Stack) -> Stack:
    """matrix @ stack[i], for each i."""
    out = np.empty((len(stack), len(matrix), stack.shape[2]), stack.dtype)
    multiply_each(matrix, stack, out)
    return out


def flip(stack: Stack) -> Stack:
    """stack[i]ᵀ, for each i."""
    return contiguous(stack.transpose(0, 2, 1))


def lift(environment: Stack, rightward: Blocks, core: Stack) -> Stack:
    """An environment (R, m, r) moved over a core, with the mode index untested: (R', n m, r')."""
    channels, tests, rank = environment.shape
    size, _, columns = core.shape
    absorbed = times_each(environment.reshape(channels * tests, rank), core)
    image = multiply_blocks(rightward, absorbed.reshape(size * channels, tests * columns))
    return image.reshape(len(image) // size, size * tests, columns)


def advance(
    lifted: Stack, kept: int, tests: Matrix, environment: Stack, rightward: Blocks, added: Stack
) -> Stack:
    """The environment one bond further, for `tests` (k, n m) that are conjugated already.

    Its frame is the first `kept` columns of the core that was `lifted`, then the columns `added`.
    """
    result = np.empty((len(lifted), len(tests), kept + added.shape[2]), lifted.dtype)
    result[:, :, :kept] = times_each(tests, lifted)[:, :, :kept]
    if added.shape[2]:
        result[:, :, kept:] = times_each(tests, lift(environment, rightward, added))
    return result


def on_frames(left: Stack, right: Stack) -> tuple[Matrix, Stack]:
    """Two environments without their sample rows, laid out for `apply_local`."""
    rank, columns = left.shape[2], right.shape[2]
    rows = np.ascontiguousarray(left[:, :rank].transpose(1, 0, 2))
    return rows.reshape(rank, len(left) * rank), flip(right[:, :columns])


def apply_local(left: Matrix, leftward: Blocks, right: Stack, core: Stack) -> Stack:
    """Σ_ab W_ab ⊗ L_a ⊗ R_b times a core, in three products."""
    size, rank, columns = len(core), core.shape[1], right.shape[2]
    absorbed = times_each(core.reshape(size * rank, core.shape[2]), right)
    image = multiply_blocks(leftward, absorbed.reshape(len(right) * size, rank * columns))
    return times_each(left, image.reshape(size, left.shape[1], columns))


def local_tensor(load: Stack, right: Matrix, rank: int, columns: int) -> Stack:
    """A tensor between the two frames, from its `load` (n, m, ρ') and its right environment."""
    framed = contiguous(load[:, :rank]).reshape(len(load) * rank, load.shape[2])
    return multiply(framed, right[:columns].T).reshape(len(load), rank, columns)


def local_residual(
    left: Matrix, leftward: Blocks, right: Stack, core: Stack, rhs: Stack
) -> tuple[Stack, float, float]:
    """rhs − B core for the local operator B, its norm, and the norm of `rhs`."""
    residual = rhs - apply_local(left, leftward, right, core)
    return residual, math.sqrt(squared_norm(residual)), math.sqrt(squared_norm(rhs))


def local_matrix(left: Matrix, dense: Stack, right: Stack) -> Matrix:
    """The matrix of `apply_local`, for a `dense` operator core of shape (n n, R, R')."""
    rank, (channels, columns, _) = len(left), right.shape
    size = round(math.sqrt(len(dense)))
    rows = size * rank
    # First the left environment with the core: one matrix of order n r for each right channel.
    pairs = flip(left.reshape(rank, dense.shape[1], rank)).reshape(rank * rank, dense.shape[1])
    blocks = times_each(pairs, dense).reshape(size, size, rank, rank * channels)
    half = np.ascontiguousarray(blocks.transpose(0, 2, 1, 3)).reshape(rows, rows, channels)
    by_row = np.ascontiguousarray(right.transpose(2, 0, 1))
    matrix = np.empty((rows, columns, rows, columns), left.dtype)
    for row in range(rows):
        multiply_each(half[row], by_row, matrix[row])
    return matrix.reshape(rows * columns, rows * columns)
