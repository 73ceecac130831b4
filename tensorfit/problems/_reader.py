"""The coefficients and boundary data of a PDE, read from the forms that users give them in."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON
from ..formats._arguments import dense_array
from ..formats._functions import called
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ._coefficients import SIDES, Boundary, Face, Field, PerMode, face_name, negative
from ._grids import largest

# A compressed tensor of non-negative values may dip below zero by this share of its maximum.
_DIP = 1e-7


@dataclass(frozen=True)
class Reader:
    """Checks arguments against a box with these `bounds`, shape (d, 2), and these `ends`.

    `check_shape(shape, name)` refuses a tensor that does not fit the box, and
    `interpolate(tensor, points)` evaluates one that does.
    """

    bounds: Array
    ends: Sequence[tuple[str, str]]
    check_shape: Callable[[Sequence[int], str], None]
    interpolate: Callable[[Tensor, Array], Array]

    def field(self, given: Any, name: str, real: bool = False) -> Field:
        """A number, a function of points, or a tensor or array of values."""
        field = self._any_shape(given, name, real)
        if isinstance(field.value, Tensor):
            self.check_shape(field.value.shape, name)
        return field

    def diffusion(self, given: Any, name: str, signed: bool = False) -> PerMode:
        """D. If `signed`, it may be negative."""
        order = len(self.bounds)
        coupling = np.zeros((order, order))
        given = given.toarray() if hasattr(given, "toarray") else given
        if self._is_matrix(given):
            matrix = _symmetric_matrix(given, name, order)
            if not signed:
                _check_semidefinite(matrix, name)
            fields = self._listed(matrix.diagonal(), name)
            coupling = matrix - np.diag(matrix.diagonal())
        elif self._is_list(given):
            fields = self._listed(given, name)
        else:
            fields = [self.field(given, name, real=True)] * order
        checked = {
            field: field if signed else _nonnegative(field) for field in dict.fromkeys(fields)
        }
        return PerMode([checked[field] for field in fields], coupling)

    def drift(self, given: Any, name: str) -> PerMode:
        """b."""
        order = len(self.bounds)
        coupling = np.zeros((order, order))
        given = given.toarray() if hasattr(given, "toarray") else given
        if self._is_matrix(given):
            matrix = _square_matrix(given, name, order)
            fields = [
                Field(name, partial(np.multiply, rate), mode) if rate else Field(name, 0.0)
                for mode, rate in enumerate(matrix.diagonal())
            ]
            coupling = matrix - np.diag(matrix.diagonal())
        elif callable(given):
            fields = [
                Field(f"{name}[{mode}]", partial(_component, given, name, mode), real=True)
                for mode in range(order)
            ]
        elif self._is_list(given):
            fields = self._listed(given, name)
        elif _checks.is_scalar(given) or order == 1:
            fields = [self.field(given, name, real=True)] * order
        else:
            raise TypeError(
                f"{name} must be a number, a sequence with one item per mode, a matrix of shape "
                f"({order}, {order}) or a function of points; got {type(given).__name__}."
            )
        return PerMode(fields, coupling)

    def boundary(self, dirichlet: Any, neumann: Any, robin: Any) -> Boundary:
        """The data of each face, without those that are zero."""
        values, fluxes, transfers = {}, {}, {}
        for face, name, given in self._per_face(dirichlet, "dirichlet", "dirichlet"):
            values[face] = self._any_shape(given, name)
        for face, name, given in self._per_face(neumann, "neumann", "neumann"):
            fluxes[face] = self._any_shape(given, name)
        for face, name, given in self._per_face(robin, "robin", "neumann"):
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise TypeError(f"{name} must be a pair (alpha, g), for n · D ∇u + alpha u = g.")
            # A face that robin names overrides Neumann data for all faces, and the other way round.
            if face in fluxes and isinstance(neumann, Mapping) == isinstance(robin, Mapping):
                raise ValueError(
                    f"neumann and robin both give data for the face {face_name(face)}; give each "
                    "as a dict of its own faces."
                )
            if face not in fluxes or isinstance(robin, Mapping):
                transfers[face] = self._any_shape(given[0], f"alpha of {name}")
                fluxes[face] = self._any_shape(given[1], f"g of {name}")
        return Boundary(*map(_without_zeros, (values, fluxes, transfers)))

    def faces(self, condition: str) -> list[Face]:
        """The faces with this condition."""
        return [
            (mode, side)
            for mode, ends in enumerate(self.ends)
            for side in (0, 1)
            if ends[side] == condition
        ]

    def scaled(self, fractions: Array) -> Array:
        """The points of the box that stand for these points of the unit cube."""
        start, stop = self.bounds.T
        return (1 - fractions) * start + fractions * stop

    def points(self, given: Any) -> Array:
        """Points of shape (m, d) in the box. Those outside by a rounding error are moved in."""
        order = len(self.bounds)
        shape = np.shape(given)
        if len(shape) == 1 and order == 1:
            given = np.asarray(given)[:, None]
        elif len(shape) != 2 or shape[1] != order:
            raise ValueError(
                f"points has shape {shape}; it must have shape (m, {order}), one point per row."
            )
        array = np.asarray(given)
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise ValueError(f"points[{np.isnan(array).any(axis=1).argmax()}] contains NaN.")
        points = _checks.real_array(given, "points")
        inside = np.clip(points, *self.bounds.T)
        outside = np.abs(points - inside) > 8 * EPSILON * np.abs(self.bounds).max(axis=1)
        if outside.any():
            row, mode = np.argwhere(outside)[0]
            start, stop = self.bounds[mode]
            raise ValueError(
                f"points[{row}] is outside the box: its coordinate in mode {mode} is "
                f"{points[row, mode]}, and that axis covers [{start}, {stop}]."
            )
        return inside

    def _any_shape(self, given: Any, name: str, real: bool = False) -> Field:
        if _checks.is_scalar(given):
            return Field(name, (_checks.real_number if real else _checks.number)(given, name))
        if callable(given):
            return Field(name, given, real=real)
        given = read_tensor(given, name)
        if real and given.dtype.kind == "c":
            raise TypeError(f"{name} has complex entries; it must be real.")
        return Field(name, given, interpolate=self.interpolate)

    def _is_matrix(self, given: Any) -> bool:
        """Whether `given` is meant as a (d, d) matrix, and not as values on a grid."""
        if not isinstance(given, np.ndarray | list | tuple) or _checks.is_scalar(given):
            return False
        if not len(given) or not all(isinstance(row, np.ndarray | list | tuple) for row in given):
            return False
        if any(np.ndim(row) != 1 for row in given):
            return False
        order = len(self.bounds)
        return order > 2 or (len(given), len(given[0])) == (order, order)

    def _is_list(self, given: Any) -> bool:
        """Whether `given` has one item per mode, and is no array of values on a grid."""
        if callable(given) or isinstance(given, Tensor) or _checks.is_scalar(given):
            return False
        order = len(self.bounds)
        if isinstance(given, np.ndarray | list | tuple) and len(given) != order:
            first = given[0] if len(given) else 0
            numeric = isinstance(first, np.ndarray | list) or _checks.is_scalar(first)
            return not (numeric and np.ndim(first) == order - 1)
        return not (isinstance(given, np.ndarray) and given.ndim == order > 1)

    def _listed(self, given: Any, name: str) -> list[Field]:
        listed = _checks.items(given, name)
        if len(listed) != len(self.bounds):
            raise ValueError(
                f"{name} has {len(listed)} item(s) but the box has {len(self.bounds)} mode(s); "
                "give one per mode."
            )
        fields = []
        for mode, item in enumerate(listed):
            field = self.field(item, f"{name}[{mode}] (mode {mode})", real=True)
            if callable(item) and self._takes_coordinate(item, mode):
                field = replace(field, mode=mode)
            fields.append(field)
        return fields

    def _takes_coordinate(self, function: Any, mode: int) -> bool:
        """Whether a function in a list takes its own coordinate, and not points. It is tried."""
        # More coordinates than modes, so that p @ vector and p[k] cannot pass for elementwise.
        start, stop = self.bounds[mode]
        x = start + (stop - start) * np.linspace(0.4, 0.6, len(self.bounds) + 3)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                values = function(x.copy())
                if _checks.is_scalar(values):
                    # A constant, unless it reduces its argument as p.sum(axis=-1) does.
                    return bool(values == function(x[1:-1].copy()))
        except (IndexError, TypeError, ValueError):
            return False
        # A table of values may ignore its argument, and so have any length.
        return np.ndim(values) == 1 and len(values) > 1

    def _per_face(self, given: Any, name: str, condition: str) -> list[tuple[Face, str, Any]]:
        """The faces that an argument covers, each with a name for errors and its data."""
        faces = self.faces(condition)
        if given is None or (_checks.is_scalar(given) and given == 0):
            return []
        if not isinstance(given, Mapping):
            if not faces:
                raise ValueError(
                    f"{name} is given, but no end of the box is {condition!r}; choose the "
                    "conditions with ends=."
                )
            return [(face, name, given) for face in faces]
        result: dict[Face, tuple[Face, str, Any]] = {}
        for key, item in given.items():
            face = mode, side = _face(key, name, len(self.bounds))
            if face not in faces:
                raise ValueError(
                    f"{name} has data for the face {face_name(face)}, which is "
                    f"{self.ends[mode][side]!r}; make that end {condition!r} with ends=."
                )
            if face in result:
                raise ValueError(f"{name} names the face {face_name(face)} twice.")
            result[face] = face, f"{name}[{face_name(face)}]", item
        return list(result.values())


def _face(key: Any, name: str, order: int) -> Face:
    if isinstance(key, tuple) and len(key) == 2 and key[0] in range(order):
        for side, word in enumerate(SIDES):
            if key[1] in (side, word):
                return int(key[0]), side
    raise ValueError(
        f"{name} has the key {key!r}; a face is (mode, 'left') or (mode, 'right'), with a mode "
        f"from 0 to {order - 1}."
    )


def _without_zeros(fields: dict[Face, Field]) -> dict[Face, Field]:
    return {face: field for face, field in fields.items() if not field.is_zero}


def _component(function: Any, name: str, mode: int, points: Array) -> Array:
    vectors = np.asarray(called(function, points, name))
    if vectors.shape == (points.size,) == (len(points),):
        return vectors
    if vectors.shape != points.shape:
        raise ValueError(
            f"{name} returned shape {vectors.shape} for points of shape {points.shape}; it must "
            "return one vector per row, in that same shape. Or give a list with one item per mode."
        )
    return vectors[:, mode]


def read_tensor(given: Any, name: str) -> Tensor:
    """A tensor, or an array as a train."""
    if isinstance(given, Tensor):
        return given
    if isinstance(given, np.ndarray) and given.dtype.kind in "fc" and not np.isfinite(given).all():
        index = tuple(np.argwhere(~np.isfinite(given))[0].tolist())
        raise ValueError(f"{name} is {given[index]} at the index {index}; NaN and inf are refused.")
    return TensorTrain.from_dense(dense_array(given, name))


def _nonnegative(field: Field) -> Field:
    """The field, refused where it is negative: a function when it is sampled, the others now."""
    if field.is_number and field.value < 0:
        raise negative(field.name, field.value, "every point")
    if isinstance(field.value, Tensor):
        entries = field.value.to_tt().entries
        indices = [np.arange(size) for size in field.value.shape]
        depth, index = largest(lambda rows: -entries(rows), indices)
        if depth > 0 and depth > _DIP * largest(entries, indices)[0]:
            raise negative(field.name, -depth, f"the index {tuple(index.tolist())}")
    return replace(field, nonnegative=True)


def _square_matrix(given: Any, name: str, order: int) -> Array:
    matrix = _checks.real_array(given, name)
    if matrix.shape != (order, order):
        raise ValueError(
            f"{name} has shape {matrix.shape}; a box with {order} mode(s) needs one item per mode, "
            f"or a matrix of shape ({order}, {order})."
        )
    return matrix


def _symmetric_matrix(given: Any, name: str, order: int) -> Array:
    matrix = _square_matrix(given, name, order)
    skew = np.abs(matrix - matrix.T)
    if skew.max() > 1e-12 * np.abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{name} is not symmetric: it couples modes {i} and {j} by {matrix[i, j]} and by "
            f"{matrix[j, i]}. Pass (D + D.T) / 2."
        )
    return matrix + (matrix.T - matrix) / 2


def _check_semidefinite(matrix: Array, name: str) -> None:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -math.sqrt(EPSILON) * abs(values[-1]):
        mode = np.abs(vectors[:, 0]).argmax()
        raise ValueError(
            f"{name} has the negative eigenvalue {values[0]:.6g}, mostly along mode {mode}; the "
            "matrix must be positive semidefinite."
        )
