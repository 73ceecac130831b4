"""The eigendecomposition of a small pencil (K, M), as a way to solve with K + σ M."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import OPERATION_NOISE, adjoint, eigh, norm, pseudo_inverse

# Eigenvectors that invert worse than this belong to a nearly defective matrix.
_INVERSION_ERROR = 1e-6


class Spectrum(NamedTuple):
    """(K + σ M)⁻¹ = `back` diag(1 / (values + σ)) `forth`; complex for a non-Hermitian K."""

    values: Array
    forth: Array
    back: Array


def inverse_root(mass: Array) -> Array:
    """W with Wᴴ M W = I, for a positive definite M."""
    sizes, axes = eigh(mass)
    return axes / np.sqrt(np.maximum(sizes, OPERATION_NOISE * sizes[-1]))


def diagonalize(stiffness: Array, mass: Array | None, hermitian: bool = True) -> Spectrum:
    """The spectrum of K, whose Hermitian part is semidefinite; of that part if K is defective."""
    if mass is not None:
        root = inverse_root(mass)
        values, forth, back = diagonalize(adjoint(root) @ stiffness @ root, None, hermitian)
        return Spectrum(values, forth @ adjoint(root), root @ back)
    if not hermitian:
        values, vectors = np.linalg.eig(stiffness)
        inverse = pseudo_inverse(vectors)
        if norm(inverse @ vectors - np.eye(len(values))) < _INVERSION_ERROR:
            return Spectrum(values, inverse, vectors)
    values, vectors = eigh((stiffness + adjoint(stiffness)) / 2)
    forth, back = np.ascontiguousarray(adjoint(vectors)), np.ascontiguousarray(vectors)
    return Spectrum(np.maximum(values, 0), forth, back)
