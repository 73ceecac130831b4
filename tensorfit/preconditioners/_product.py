"""A Kronecker product of any invertible matrices as a preconditioner."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, adjoint, pseudo_inverse
from ..formats._cores import times, unfold
from ..formats._train import TensorTrain
from ..local._factors import sparse_factors
from ._protocol import Target
from ._shifted import accepting_complex


def _factorized(matrix: Any, mode: int) -> LinearMap:
    try:
        factors = sparse_factors(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"approximation has a singular matrix in mode {mode}; every factor of a "
            "KroneckerProduct must be invertible to precondition with."
        ) from None
    return accepting_complex(factors.solve, matrix.dtype)


class ProductInverse:
    """L = P₁ ⊗ ⋯ ⊗ P_d. An environment is the matrix (r, r) of the factors on that side."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.matrices = matrices
        self._solves = [_factorized(matrix, mode) for mode, matrix in enumerate(matrices)]

    def _solve_mode(self, mode: int, core: Array) -> Array:
        return self._solves[mode](core.reshape(len(core), -1)).reshape(core.shape)

    def boundary(self) -> Array:
        """The environment without modes."""
        return np.ones((1, 1))

    def extend(self, environment: Array, mode: int, frame: Array) -> Array:
        """The environment one mode further."""
        image = (self.matrices[mode] @ frame.reshape(len(frame), -1)).reshape(frame.shape)
        return adjoint(unfold(frame)) @ unfold(environment @ image)

    def local_inverse(self, left: Array, mode: int, right: Array) -> LinearMap:
        """The inverse of L on cores (n, r, r')."""
        before, after = pseudo_inverse(left), pseudo_inverse(right).T
        return lambda core: before @ times(self._solve_mode(mode, core), after)

    def smooth(self, left: Array, mode: int, right: Array, directions: Array) -> Array:
        """The inverse of the factors up to this mode, times directions (n, r, k)."""
        return pseudo_inverse(left) @ self._solve_mode(mode, directions)

    def solve(self, rhs: TensorTrain, target: Target) -> TensorTrain:
        """L⁻¹ F, which has the ranks of F."""
        cores = [self._solve_mode(mode, core) for mode, core in enumerate(rhs._slices)]
        return TensorTrain._from_slices(cores).round(max_rank=target.ranks)
