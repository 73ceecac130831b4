"""One step of each Krylov solver."""

from __future__ import annotations

import math

import numpy as np

from ._contractions import apply_local, squared_norm
from ._primitives import Blocks, Matrix, Stack, Vector, conjugate


def conjugate_gradient_step(
    left: Matrix,
    leftward: Blocks,
    right: Stack,
    solution: Stack,
    residual: Stack,
    direction: Stack,
    smoothed: Stack,
    previous: float,
) -> tuple[float, float, float]:
    """Update the `solution`, `residual` and `direction` of CG on a local operator, in place.

    Returns ⟨residual, `smoothed`⟩, which is the next `previous`; the direction's curvature; and the
    new residual's norm. No step is taken unless the first two are positive.
    """
    x, r, p = solution.reshape(-1), residual.reshape(-1), direction.reshape(-1)
    energy = float(np.vdot(r, smoothed.reshape(-1)).real)
    np.add(p * (energy / previous), smoothed.reshape(-1), p)
    image = apply_local(left, leftward, right, direction).reshape(-1)
    curvature = float(np.vdot(p, image).real)
    if energy > 0 and curvature > 0:
        x += (energy / curvature) * p
        r -= (energy / curvature) * image
    return energy, curvature, math.sqrt(squared_norm(residual))


def arnoldi_step(
    basis: Matrix, triangle: Matrix, rotations: Matrix, rhs: Vector, image: Stack, step: int
) -> float:
    """Add the `image` of basis vector `step` to a GMRES cycle, and return the residual's norm.

    `basis` (k + 1, N) gains an orthonormal row. The new column of the Hessenberg matrix is turned
    by the `rotations` (k + 1, k + 1) so far and one more, and becomes a row of `triangle` (k, k).
    `rhs` (k + 1) is the first residual under the same rotations.
    """
    known, vector = basis[: step + 1], image.reshape(-1)
    overlaps = np.zeros(len(rotations), basis.dtype)
    overlaps[: step + 1] = conjugate(known @ conjugate(vector))
    rest = basis[step + 1]
    np.subtract(vector, overlaps[: step + 1] @ known, rest)
    length = math.sqrt(np.vdot(rest, rest).real)
    rest *= 1 / length if length else 0.0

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
