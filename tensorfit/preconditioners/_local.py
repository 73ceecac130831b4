"""L restricted to one core of a train, and its inverse.

With frames on both sides, L acts on a core (n, r, r') as a Kronecker sum of three small pencils.
Diagonalizing the two outer ones leaves r r' shifted solves with the pencil of the mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, eigh, norm
from ..formats._cores import Cores, times, unfold
from ._analysis import SeparableInverse
from ._pencil import Pencil


class Spectrum(NamedTuple):
    """(K + σ M)⁻¹ = `back` diag(1 / (values + σ)) `forth`; complex for a non-symmetric K."""

    values: Array
    forth: Array
    back: Array


def diagonalize(stiffness: Array, mass: Array | None, symmetric: bool = True) -> Spectrum:
    """The spectrum of a small pencil with a semidefinite symmetric part."""
    if mass is not None:
        sizes, axes = eigh(mass)
        root = axes / np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]))
        values, forth, back = diagonalize(root.T @ stiffness @ root, None, symmetric)
        return Spectrum(values, forth @ root.T, root @ back)
    if not symmetric:
        values, vectors = np.linalg.eig(stiffness)
        inverse = np.linalg.pinv(vectors, 1e-14)
        if norm(np.abs(inverse @ vectors - np.eye(len(values)))) < 1e-6:
            return Spectrum(
                values.astype(complex), inverse.astype(complex), vectors.astype(complex)
            )
    values, vectors = eigh((stiffness + stiffness.T) / 2)
    return Spectrum(
        np.maximum(values, 0), np.ascontiguousarray(vectors.T), np.ascontiguousarray(vectors)
    )


@dataclass(frozen=True, eq=False)
class Side:
    """The modes of L on one side of a bond, in the orthonormal frame there."""

    stiffness: Array
    mass: Array | None = None
    symmetric: bool = True

    @cached_property
    def spectrum(self) -> Spectrum:
        """The pencil, diagonalized."""
        return diagonalize(self.stiffness, self.mass, self.symmetric)

    def advanced(self, pencil: Pencil, frame: Array) -> Side:
        """The side one core further, for the left-orthogonal core `frame`."""
        flat = frame.reshape(len(frame), -1)
        stiff, weighted = (pencil.stiffness @ flat).reshape(frame.shape), pencil.weighted(flat)
        weighted = weighted.reshape(frame.shape)
        image = self.stiffness @ weighted
        image += stiff if self.mass is None else self.mass @ stiff
        mass = None
        if self.mass is not None or pencil.mass is not None:
            mass = unfold(frame).T @ unfold(weighted if self.mass is None else self.mass @ weighted)
        return Side(unfold(frame).T @ unfold(image), mass, self.symmetric)


def boundary_side(separable: SeparableInverse) -> Side:
    """The side without modes."""
    return Side(np.zeros((1, 1)), None, separable.symmetric)


def sides(separable: SeparableInverse, frames: Cores, mirrored: bool) -> list[Side]:
    """The side left of each core of a left-orthogonal train."""
    result = [boundary_side(separable)]
    for pencil, frame in zip(separable.pencils[:: -1 if mirrored else 1], frames[:-1]):
        result.append(result[-1].advanced(pencil, frame))
    return result


def local_inverse(left: Spectrum, pencil: Pencil, right: Spectrum, floor: float) -> LinearMap:
    """The inverse of L on cores of shape (n, r, r')."""
    shifts = (left.values[:, None] + right.values).ravel() + floor
    solve = pencil.solver.factorize(shifts)
    forth, back = right.forth.T.copy(), right.back.T.copy()

    def inverse(core: Array) -> Array:
        rotated = left.forth @ times(core, forth)
        solved = solve(rotated.reshape(len(core), -1, 1)).reshape(core.shape)
        return np.ascontiguousarray(times(left.back @ solved, back).real)

    return inverse


def smoothed(left: Spectrum, pencil: Pencil, shift: float, directions: Array) -> Array:
    """(L_left + shift)⁻¹ times directions (n, r, k), where L_left has the modes up to this one."""
    solve = pencil.solver.factorize(left.values + shift)
    return np.ascontiguousarray((left.back @ solve(left.forth @ directions)).real)
