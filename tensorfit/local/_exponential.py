"""Small linear equations y′ = −B y + g, by exponentials on Krylov spaces.

Arnoldi's process gives B V = V H + h v eᵀ, and then exp(−τ B) y ≈ ‖y‖ V exp(−τ H) e₁. If B does not
amplify, the error after m steps is at most τᵐ Π h_j / m! (Jawecki, Auzinger and Koch, *Computable
upper error bounds for Krylov approximations to matrix exponentials and associated φ-functions*).
That costs nothing, so it decides when to stop. The defect of the result then covers any other B.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import LinearMap, norm
from ..kernels._backend import Kernels

# The largest space, and the most spaces for one exponential. A longer time is covered in pieces.
_DIMENSION, _PIECES = 40, 100


class StepTooLongError(ArithmeticError):
    """An exponential would overflow, or take too many products."""


class Flow(NamedTuple):
    """The equation for B = `operator` − `shift`, to be solved to the relative accuracy `tol`.

    A product with the `operator` has so many `operations`.
    """

    kernels: Kernels
    operator: LinearMap
    operations: float
    shift: complex
    tol: float

    def _arnoldi(self, vector: Array, size: float, length: float) -> tuple[Array, Array, float]:
        """V (m, N), Hᵀ (m, m + 1) of B, and the share of `length` that they serve."""
        basis = np.empty((_DIMENSION + 1, vector.size), vector.dtype)
        columns = np.zeros((_DIMENSION, _DIMENSION + 1), vector.dtype)
        cores, bound = basis.reshape(-1, *vector.shape), 1.0
        np.multiply(vector, 1 / size, out=cores[0])
        for step, column in enumerate(columns):
            image = self.operator(cores[step])
            if not step:
                centre = np.vdot(cores[0], image)
            # A large multiple of the identity would cost the basis its orthogonality.
            image -= centre * cores[step]
            column[step + 1] = rest = self.kernels.extend_basis(basis, image, step, column)
            column[step] += centre - self.shift
            bound *= abs(length) * rest / (step + 1)
            if not bound < 1e250:
                raise StepTooLongError
            if bound <= self.tol:
                return basis[: step + 1], columns[: step + 1, : step + 2], 1.0
        return basis[:-1], columns, (self.tol / bound) ** (1 / (_DIMENSION - 1))

    def _piece(self, vector: Array, length: float, order: int) -> tuple[Array, float, int]:
        """exp(−τ B) y, or for the `order` one its integral; τ over `length`; and the products."""
        if not (size := norm(vector)):
            return vector, 1.0, 0
        basis, columns, share = self._arnoldi(vector, size, length)
        count = len(basis)
        # One more row integrates the defect, and one more column the exponential.
        bordered = np.zeros((count + 2, count + 2), vector.dtype)
        bordered[:-1, :count] = -columns.T
        bordered[0, -1] = order
        for _ in range(_PIECES):
            with np.errstate(all="ignore"):
                column = self.kernels.exponential(share * length * bordered)[:-1, -order]
                result = norm(column[:-1])
            if abs(column[-1]) <= 2 * self.tol * result < math.inf:
                return (size * column[:-1]).dot(basis).reshape(vector.shape), share, count
            share /= 2
        raise StepTooLongError

    def solve(self, start: Array, source: Array | None, length: float) -> tuple[Array, int]:
        """y at the time `length`, which may be negative, and how many products that took."""
        state, products, done = start, 0, 0.0
        for _ in range(_PIECES):
            checkpoint(_DIMENSION * self.operations)
            rest = (1 - done) * length
            if source is None:
                state, share, count = self._piece(state, rest, 0)
            else:
                slope = source + self.shift * state - self.operator(state)
                change, share, count = self._piece(slope, rest, 1)
                state = state + change
            products, done = products + count, done + share * (1 - done)
            if not norm(state) < 1e100:
                break
            if share == 1:
                return state, products
        raise StepTooLongError
