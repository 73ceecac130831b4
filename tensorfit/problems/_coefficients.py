"""The coefficients and boundary data of a PDE, in the one form that both boxes work with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ..formats._functions import called
from ..formats._tensor import Tensor

SIDES = ("left", "right")
# A mode, and 0 for its left end or 1 for its right one.
Face = tuple[int, int]


def place(point: Array) -> str:
    """A point, for a message."""
    return f"the point ({', '.join(f'{x:.6g}' for x in point)})"


@dataclass(frozen=True, eq=False)
class Field:
    """A scalar function on the box, with the name that errors give it.

    `value` is a number, a tensor, a function of points, or a function of the coordinate `mode`.
    `interpolate` gives the values of a tensor at points.
    """

    name: str
    value: Any
    mode: int | None = None
    real: bool = False
    nonnegative: bool = False
    interpolate: Any = None

    @property
    def is_number(self) -> bool:
        return _checks.is_scalar(self.value)

    @property
    def is_zero(self) -> bool:
        return self.is_number and self.value == 0

    @property
    def is_one_dimensional(self) -> bool:
        """Whether it depends on no coordinate but that of its own mode."""
        return self.is_number or self.mode is not None

    def __call__(self, points: Array) -> Array:
        """The checked values, shape (m,), at points of shape (m, d)."""
        if self.is_number:
            return np.full(len(points), self.value)
        if isinstance(self.value, Tensor):
            return self.interpolate(self.value, points)
        if self.mode is not None:
            return self.along(points[:, self.mode])
        return self._checked(called(self.value, points, self.name), points, place)

    def along(self, x: Array) -> Array:
        """The checked values of a function of one coordinate."""
        values = called(self.value, x, self.name)
        if _checks.is_scalar(values):
            values = np.full(len(x), values)
        return self._checked(values, x, lambda t: f"the coordinate {t:.6g}")

    def _checked(self, values: Any, points: Array, where: Callable[[Any], str]) -> Array:
        values = np.asarray(values)
        if values.shape == points.shape == (len(points), 1):
            values = values[:, 0]
        if values.shape != (len(points),):
            raise ValueError(
                f"{self.name} returned shape {values.shape} for points of shape {points.shape}; it "
                f"must return one value per point, shape ({len(points)},). Coordinate k is p[:, k]."
            )
        if values.dtype.kind in "fc" and not np.isfinite(values).all():
            bad = np.argmin(np.isfinite(values))
            raise ValueError(
                f"{self.name} is {values[bad]} at {where(points[bad])}; it must be free of NaN "
                "and inf wherever it is sampled."
            )
        convert = _checks.real_array if self.real else _checks.numeric_array
        values = convert(values, self.name)
        if self.nonnegative and values.min() < 0:
            raise negative(self.name, values.min(), where(points[values.argmin()]))
        return values


class PerMode(NamedTuple):
    """A diffusion or a drift: one field per mode, and a constant (d, d) matrix with zero diagonal.

    D = diag(fields) + coupling, or b = fields + coupling x. An isotropic D repeats one field.
    """

    fields: list[Field]
    coupling: Array

    @property
    def is_zero(self) -> bool:
        return all(field.is_zero for field in self.fields) and not self.coupling.any()


class Boundary(NamedTuple):
    """u = value on Dirichlet faces, and n · D ∇u + transfer u = flux on the others."""

    values: dict[Face, Field]
    fluxes: dict[Face, Field]
    transfers: dict[Face, Field]


def face_name(face: Face) -> str:
    """A face as users write it."""
    return repr((face[0], SIDES[face[1]]))


def negative(name: str, value: float, where: str) -> ValueError:
    """The error for a negative diffusion."""
    return ValueError(
        f"{name} is negative, {value:.6g} at {where}; the equation is −div(a ∇u) = f with a ≥ 0."
    )
