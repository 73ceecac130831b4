"""Definiteness and the ends of the spectrum of a large sparse Hermitian pencil (K, M)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import EPSILON, LinearMap, eigh, norm
from ..local._factors import sparse_cholesky
from ._shifted import Band, BandSolver

# Bisections for the lowest eigenvalue, to all digits, and for the highest, which is only a bound.
_LOWEST_BISECTIONS, _HIGHEST_BISECTIONS = 54, 10
# A matrix is definite if it stays so without this share of its diagonal.
_MARGIN = 1e-10
# Lanczos steps for the spectrum of a mass matrix, and the share of its width by which they may
# miss the least eigenvalue. A matrix that is definite by less takes a factorization to tell.
_MASS_STEPS, _CLEARLY_POSITIVE = 50, 0.02


def _row_sums(matrix: Any) -> Array:
    return matrix @ np.ones(matrix.shape[0])


def is_definite(matrix: Any) -> bool:
    """Whether a Hermitian matrix is positive definite, and not just by rounding."""
    entries = matrix.diagonal().real
    if entries.min() <= 0:
        return False
    if np.all(_row_sums(abs(matrix)) < (2 - _MARGIN) * entries):
        return True  # By Gershgorin's theorem.
    diagonal = scipy.sparse.diags(entries)
    band = Band(matrix, diagonal)
    if band.is_narrow or not scipy.sparse.issparse(matrix):
        return band.is_definite(1.0, -_MARGIN)
    least, top = _scaled_range(matrix)
    if least > _CLEARLY_POSITIVE * top:
        return True
    return sparse_cholesky(matrix - _MARGIN * diagonal) is not None


def _scale(stiffness: Any, mass: Any) -> float:
    return float(abs(stiffness).max() / mass.diagonal().real.max()) or 1e-100


def _first_guess(size: int) -> Array:
    """Positive like most ground vectors, and random, so that it is orthogonal to none."""
    return np.random.default_rng(0).uniform(size=size)


def band_ends(stiffness: Any, mass: Any) -> tuple[float, float, Array]:
    """The lowest eigenvalue from below, a bound on the highest, and the lowest eigenvector.

    The eigenvalues come from bisection on definiteness, the vector from inverse iteration.
    """
    band, scale = Band(stiffness, mass), _scale(stiffness, mass)
    while not (band.is_definite(1, scale) and band.is_definite(-1, scale)):
        scale *= 2

    def least_shift(sign: int, bisections: int) -> float:
        inside, outside = scale, -scale
        for _ in range(bisections):
            middle = (inside + outside) / 2
            if band.is_definite(sign, middle):
                inside = middle
            else:
                outside = middle
        return inside

    lowest, highest = -least_shift(1, _LOWEST_BISECTIONS), least_shift(-1, _HIGHEST_BISECTIONS)
    solve = BandSolver(band, True).factorize(np.array([64 * EPSILON * scale - lowest]))
    ground = _first_guess(band.size)
    for _ in range(4):
        ground = solve((mass @ ground)[:, None, None]).ravel()
        ground /= np.abs(ground).max()
    return lowest, highest, ground


def _lanczos(apply: LinearMap, mass: Any, tol: float, steps: int) -> tuple[float, Array]:
    """The top eigenpair of a definite map that is Hermitian in the inner product of `mass`.

    Unlike ARPACK it returns its best pair when the top eigenvalues cluster and `steps` run out.
    """
    vector = _first_guess(mass.shape[0])
    basis = (vector / np.sqrt(np.vdot(vector, mass @ vector).real))[None]
    projected = np.zeros((steps + 1, steps + 1))
    for step in range(steps):
        vector = apply(basis[-1])
        projected[step, step] = np.vdot(basis[-1], mass @ vector).real
        for _ in range(2):
            vector = vector - (basis.conj() @ (mass @ vector)) @ basis
        length = np.sqrt(abs(np.vdot(vector, mass @ vector)))
        values, vectors = eigh(projected[: step + 1, : step + 1])
        if length * abs(vectors[-1, -1]) <= tol * values[-1]:
            break
        projected[step, step + 1] = projected[step + 1, step] = length
        basis = np.vstack([basis, vector / length])
    return float(values[-1]), vectors[:, -1] @ basis[: step + 1]


def _scaled_range(matrix: Any) -> tuple[float, float]:
    """For M over its diagonal: the least eigenvalue from above, and a bound on the highest."""
    diagonal = matrix.diagonal().real
    top = float((_row_sums(abs(matrix)) / diagonal).max())
    if top == 1:
        return 1.0, 1.0
    weight = scipy.sparse.diags(diagonal)
    distance, _ = _lanczos(lambda x: top * x - matrix @ x / diagonal, weight, 1e-4, _MASS_STEPS)
    return top - distance, top


def _highest_bound(stiffness: Any, mass: Any) -> float:
    """Gershgorin's bound for a semidefinite K, over the least eigenvalue of the scaled mass."""
    bound = float((_row_sums(abs(stiffness)) / mass.diagonal().real).max())
    least, top = _scaled_range(mass)
    return bound if top == 1 else 2 * bound / max(least, EPSILON)


def mesh_ends(stiffness: Any, mass: Any) -> tuple[float, float, Array, dict[float, Any]]:
    """`band_ends` by Lanczos on (K − σ M)⁻¹ M, and the factors for that σ, by their shift.

    The least ratio of the row sums of K and M is just below the spectrum of the usual elliptic
    operators, so one factorization suffices. Otherwise σ is lowered until K − σ M is definite.
    """
    scale, weights = _scale(stiffness, mass), _row_sums(mass).real
    weights = weights if weights.min() > 0 else mass.diagonal().real
    # A little lower, since a Neumann problem has its lowest eigenvalue right there.
    step = scale / len(weights) ** 2 + 1e-10 * scale
    below = float((_row_sums(stiffness).real / weights).min()) - step
    while (factors := sparse_cholesky(stiffness - below * mass)) is None:
        step = max(8 * step, scale / 64)
        below -= step
    top, ground = _lanczos(lambda x: factors.solve(mass @ x), mass, 1e-9, 60)
    highest = below + _highest_bound(stiffness - below * mass, mass)
    return below + 1 / top, highest, ground / norm(ground), {1 / top: factors}
