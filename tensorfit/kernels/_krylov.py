"""The steps of Arnoldi's process, for GMRES and for exponentials."""

from __future__ import annotations

import math

import numpy as np

from ._primitives import Matrix, Stack, Vector, conjugate, multiply

# A Taylor series of this degree is exact to rounding for a matrix of norm one half.
_DEGREE = 14


def extend_basis(basis: Matrix, image: Stack, step: int, overlaps: Vector) -> float:
    """Make row `step` + 1 of an orthonormal `basis` (k + 1, N) from the `image` of row `step`.

    Its `overlaps` with the earlier rows are filled in. Returns the norm of what they leave.
    """
    known, vector = basis[: step + 1], image.reshape(-1)
    overlaps[: step + 1] = conjugate(multiply(known, conjugate(vector)))
    rest = basis[step + 1]
    np.subtract(vector, multiply(overlaps[: step + 1], known), rest)
    length = math.sqrt(np.vdot(rest, rest).real)
    rest *= 1 / length if length else 0.0
    return length


def exponential(matrix: Matrix) -> Matrix:
    """exp(M) by scaling and squaring. At these orders, SciPy's takes ten times as long."""
    halvings = max(math.frexp(np.abs(matrix).sum(axis=0).max())[1] + 1, 0)
    scaled, unit = matrix * 0.5**halvings, np.eye(len(matrix)).astype(matrix.dtype)
    result = unit
    for degree in range(_DEGREE, 0, -1):
        result = unit + (scaled @ result) * (1 / degree)
    for _ in range(halvings):
        result = result @ result
    return result


def arnoldi_step(
    basis: Matrix, triangle: Matrix, rotations: Matrix, rhs: Vector, image: Stack, step: int
) -> float:
    """Add the `image` of basis vector `step` to a GMRES cycle, and return the residual's norm.

    `basis` (k + 1, N) gains an orthonormal row. The new column of the Hessenberg matrix is turned
    by the `rotations` (k + 1, k + 1) so far and one more, and becomes a row of `triangle` (k, k).
    `rhs` (k + 1) is the first residual under the same rotations.
    """
    overlaps = np.zeros(len(rotations), basis.dtype)
    length = extend_basis(basis, image, step, overlaps)

    column = rotations[: step + 1] @ overlaps
    pivot = math.hypot(abs(column[step]), length)
    cosine = column[step] / pivot if pivot else column[step]
    sine = length / pivot if pivot else 1.0
    column[step] = pivot
    triangle[step, : step + 1] = column
    rotations[step + 1] = -sine * rotations[step]
    rotations[step + 1, step + 1] = cosine
    rotations[step] *= np.conj(cosine)
    rotations[step, step + 1] = sine
    rhs[step + 1] = -sine * rhs[step]
    rhs[step] *= np.conj(cosine)
    return abs(rhs[step + 1])
