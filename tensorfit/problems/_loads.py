"""Right-hand sides on a product of axes: sources, fluxes through faces, and values on walls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .._checks import Array
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ._axis import Axis
from ._coefficients import Face, Field, face_name
from ._grids import tabulated

# Sums of sampled data are rounded to this share of the sampling tolerance. A smaller share would
# keep more of the sampling error, which has a high rank.
ROUNDING_SHARE = 1e-2


def check_shape(axes: Sequence[Axis], shape: Sequence[int | None], name: str) -> None:
    """Refuse a tensor that has its values neither at the points nor at the nodes of each axis."""
    if len(shape) != len(axes):
        hint = " If it holds several fields, take one, as x[0]." * (len(shape) == len(axes) + 1)
        raise ValueError(
            f"{name} has {len(shape)} mode(s) but the box has {len(axes)}; give its values at "
            f"box.points or at box.nodes.{hint}"
        )
    for mode, (axis, size) in enumerate(zip(axes, shape)):
        if size not in (None, axis.size, len(axis._grid)):
            raise ValueError(
                f"{name} has size {size} in mode {mode} but the box has {axis.size} points and "
                f"{len(axis._grid)} nodes there; give its values at box.points or at box.nodes."
            )


def mapped(tensor: Tensor, change: Callable[[int, Array], Array]) -> TensorTrain:
    """The train with a linear map `change(mode, fibres)` applied in each mode; fibres: (n, k)."""
    cores = []
    for mode, core in enumerate(tensor.to_tt().cores):
        fibres = change(mode, core.transpose(1, 0, 2).reshape(core.shape[1], -1))
        cores.append(fibres.reshape(-1, len(core), core.shape[2]).transpose(1, 0, 2))
    return TensorTrain(cores)


def on_nodes(axes: Sequence[Axis], tensor: Tensor) -> TensorTrain:
    """The tensor with zeros on the walls where it has no values."""
    return mapped(tensor, lambda mode, fibres: axes[mode]._on_grid(fibres))


def inside(axes: Sequence[Axis], tensor: Tensor) -> TensorTrain:
    """The tensor without any values on the walls."""
    return mapped(tensor, lambda mode, fibres: axes[mode]._on_grid(fibres)[axes[mode]._free])


def at_points(axes: Sequence[Axis], field: Field, tol: float) -> TensorTrain:
    """The values of a coefficient at the points."""
    if isinstance(field.value, Tensor):
        return inside(axes, field.value)
    return _sampled(field, [axis._points for axis in axes], tol)


def projected(axes: Sequence[Axis], tensor: Tensor) -> TensorTrain:
    """The L² projection of values on the nodes, onto the functions that vanish on the walls."""

    def project(mode: int, fibres: Array) -> Array:
        mass, loads = axes[mode].mass().tocsc(), axes[mode]._load() @ fibres
        return scipy.sparse.linalg.splu(mass.astype(loads.dtype)).solve(loads)

    return mapped(tensor, project)


def face_values(
    axes: Sequence[Axis], grids: Sequence[Array], field: Field, face: Face, tol: float
) -> TensorTrain:
    """The values on a face, with size 1 in its mode. A function or a number is taken on `grids`."""
    mode, side = face
    grids = [*grids[:mode], axes[mode]._nodes[[-side]], *grids[mode + 1 :]]
    if not isinstance(field.value, Tensor):
        return _sampled(field, grids, tol)
    cores = field.value.to_tt().cores
    sizes: list[int | None] = list(field.value.shape)
    if len(cores) == len(axes) - 1:
        rank = field.value.to_tt().ranks[mode]
        cores.insert(mode, np.eye(rank)[:, None, :])
        sizes.insert(mode, None)
    check_shape(axes, sizes, field.name)
    if sizes[mode] not in (None, len(axes[mode]._grid)):
        raise _lacks_walls(field, face, mode)
    cores[mode] = cores[mode][:, [-side]]
    return TensorTrain(cores)


def load(axes: Sequence[Axis], field: Field, tol: float, face: Face | None = None) -> TensorTrain:
    """The integrals ∫ f φ_i over the box, or over one face."""
    rules = {axis: axis._load_rule() for axis in dict.fromkeys(axes)}
    grids = [rules[axis][0] for axis in axes]
    given = isinstance(field.value, Tensor)
    if face is not None:
        values = face_values(axes, grids, field, face, tol)
    else:
        values = field.value if given else _sampled(field, grids, tol)

    def integrals(mode: int, fibres: Array) -> Array:
        axis = axes[mode]
        if face is not None and mode == face[0]:
            return _at_end(fibres, axis.size, face[1])
        return axis._load() @ axis._on_grid(fibres) if given else rules[axis][1] @ fibres

    return mapped(values, integrals)


def wall_values(axes: Sequence[Axis], values: Mapping[Face, Field], tol: float) -> TensorTrain:
    """The tensor on the nodes with these values on the walls, and zeros elsewhere.

    Where two faces meet, the one that comes first in `values` counts.
    """
    grids = [axis._grid for axis in axes]
    unset = [np.ones(len(grid)) for grid in grids]
    parts = []
    for (mode, side), field in values.items():
        cores = face_values(axes, grids, field, (mode, side), tol).cores
        for other, core in enumerate(cores):
            if other == mode:
                cores[other] = core * _at_end(np.ones((1, 1)), len(grids[mode]), side)
            elif core.shape[1] == len(grids[other]):
                cores[other] = core * unset[other][:, None]
            else:
                raise _lacks_walls(field, (mode, side), other)
        parts.append(TensorTrain(cores))
        unset[mode][-side] = 0
    return added(parts)


def added(parts: Sequence[TensorTrain], tol: float | None = None) -> TensorTrain:
    """The sum, rounded after each term so that its rank stays low."""
    result = parts[0]
    for part in parts[1:]:
        result = (result + part).round(tol)
    return result


def _sampled(field: Field, grids: Sequence[Array], tol: float) -> TensorTrain:
    if field.is_number:
        return field.value * TensorTrain.rank_one([np.ones(len(grid)) for grid in grids])
    return tabulated(field, grids, tol)


def _at_end(row: Array, size: int, side: int) -> Any:
    """`size` rows that are zero but for the first or the last."""
    return np.eye(size, 1, -(size - 1) * side) * row


def _lacks_walls(field: Field, face: Face, mode: int) -> ValueError:
    return ValueError(
        f"{field.name} has no values at the Dirichlet ends of mode {mode}, which the face "
        f"{face_name(face)} needs; give them at box.nodes, not at box.points."
    )
