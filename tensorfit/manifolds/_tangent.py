"""Tangent vectors, and the local model of the cost, for both formats."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import norm

# Applies one Hermitian matrix per mode: (mode, array of shape (n, k)) -> array of shape (n, k).
ModeMap = Callable[[int, Array], Array]


@dataclass(frozen=True, eq=False)
class Tangent:
    """A tangent vector, with ``+``, ``-``, and multiplication and division by a number.

    It comes from :func:`project`, :func:`gradient` and the like, and :func:`embed` turns it into a
    tensor. Its fields are internal and may change.
    """

    # The parts, flattened and joined. They are coordinates in orthonormal, mutually orthogonal
    # subspaces. TT: (n, r, r') per mode. Tucker: (n, r) per mode, then the core.
    data: Array
    shapes: tuple[tuple[int, ...], ...]

    __array_ufunc__ = None

    @classmethod
    def _from_parts(cls, parts: Sequence[Array]) -> Tangent:
        data = np.concatenate([part.ravel() for part in parts])
        return cls(data, tuple(part.shape for part in parts))

    @classmethod
    def _empty(cls, shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Tangent:
        return cls(np.empty(sum(map(math.prod, shapes)), dtype), shapes)

    @cached_property
    def parts(self) -> list[Array]:
        """Views of `data` in the `shapes`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return [self.data[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self.shapes)]

    def norm(self) -> float:
        """The Frobenius norm of the tensor that this vector stands for."""
        return norm(self.data)

    def _like(self, data: Array) -> Tangent:
        return Tangent(data, self.shapes)

    def _partner(self, other: Tangent) -> Array:
        if not isinstance(other, Tangent) or other.shapes != self.shapes:
            raise ValueError("Both must be tangent vectors at the same point; transport one first.")
        return other.data

    def _inner(self, other: Tangent) -> float:
        return float(np.vdot(self.data, self._partner(other)).real)

    def __add__(self, other: Tangent) -> Tangent:
        return self._like(self.data + self._partner(other))

    def __sub__(self, other: Tangent) -> Tangent:
        return self._like(self.data - self._partner(other))

    def __neg__(self) -> Tangent:
        return self._like(-self.data)

    def __mul__(self, factor: complex) -> Tangent:
        return self._like(_checks.number(factor, "the factor") * self.data)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Tangent:
        return self * (1 / _checks.number(divisor, "the divisor"))


class Linearization(NamedTuple):
    """The cost f = ½⟨X, A X⟩ − Re⟨X, F⟩ near a point; P projects onto its tangent space."""

    energy: float
    """⟨X, A X⟩."""
    load: float
    """Re⟨X, F⟩."""
    gradient: Tangent
    """P (A X − F)."""
    hessian: Callable[[Tangent], Tangent]
    """ξ ↦ P A ξ."""
    curvature: Callable[[Tangent], float]
    """ξ ↦ ⟨ξ, A ξ⟩."""
    walks: Any = None
    """For a train, the `Walk` from each end that these were made of."""

    @property
    def cost(self) -> float:
        """f(X)."""
        return self.energy / 2 - self.load
