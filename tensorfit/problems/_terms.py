"""The operators of a PDE's terms on a product of axes.

A coefficient is sampled once, into a train. Each fibre of a core then is the coefficient of a 1D
matrix, so the operator has the ranks of the train, or twice those for diffusion.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._blocks import Term, term_from_matrix
from ..operators._constructors import KroneckerProduct, KroneckerSum
from ..operators._operator import TTOperator
from ..operators._table import Entry, Table
from ._axis import Axis
from ._coefficients import Face, Field, PerMode
from ._coupling import coupled_tables
from ._grids import largest, tabulated
from ._loads import face_values

Axes = Sequence[Axis]
# A term, with its coefficient sampled, for the box's axes or for the same axes with their walls.
Form = Callable[[Axes], TTOperator]
# A method of Axis, from a coefficient to a 1D matrix.
Build = Callable[[Axis, Any], Any]

# abs(b) has a kink where b changes sign, and so no low rank. Upwinding takes hypot(b, ε max abs(b))
# instead: a larger ε lowers the rank and adds more diffusion. The excess is at least ε² / 2 of the
# maximum, and the sampling error must stay below that.
_SMOOTHING = 0.1
_SPEED_TOL = 1e-3


class Samples(NamedTuple):
    """The values of a coefficient at nodes, or on the cells."""

    train: TensorTrain
    on_cells: bool = False


def each(axes: Axes, build: Callable[[Axis], Any]) -> list[Any]:
    """One matrix per mode, built once for each distinct axis."""
    return list(map(cache(build), axes))


def mass(axes: Axes) -> TTOperator:
    """The operator of ∫ u v."""
    return KroneckerProduct(each(axes, Axis.mass))


def diffusion(axes: Axes, coefficient: PerMode, tol: float) -> list[Form]:
    """The forms that add up to ∫ ∇v · D ∇u."""
    fields = coefficient.fields
    if not fields[0].is_one_dimensional and all(field is fields[0] for field in fields):
        return [partial(_isotropic, _on_cells(axes, fields[0], tol))]
    forms: list[Form] = [partial(_kronecker_sum, Axis.stiffness, fields)]
    if coefficient.coupling.any():
        forms.append(partial(_pairs, Axis.derivative, _weak_derivative, coefficient.coupling))
    for mode, field in enumerate(fields):
        if not field.is_one_dimensional:
            forms.append(partial(_product, _on_cells(axes, field, tol), {mode: Axis.stiffness}))
    return forms


def drift(axes: Axes, velocity: PerMode, upwind: bool, tol: float) -> list[Form]:
    """The forms that add up to ∫ v b · ∇u."""
    derivative = partial(Axis.derivative, upwind=upwind)
    forms: list[Form] = [partial(_kronecker_sum, derivative, velocity.fields)]
    if velocity.coupling.any():
        position = partial(Axis.mass, coefficient=np.positive)
        forms.append(partial(_pairs, Axis.derivative, position, velocity.coupling))
        if upwind:
            # Each B[μ, ν] x_ν is upwinded on its own, which keeps the rank of the central form.
            distance = partial(Axis.mass, coefficient=np.abs)
            forms.append(partial(_pairs, Axis._viscosity, distance, np.abs(velocity.coupling)))
    for mode, field in enumerate(velocity.fields):
        if not field.is_one_dimensional:
            samples = _at_points(axes, field, tol)
            forms.append(partial(_product, samples, {mode: Axis.derivative}))
            if upwind:
                forms.append(partial(_product, _speed(samples.train), {mode: Axis._viscosity}))
    return forms


def reaction(axes: Axes, rate: Field, tol: float) -> list[Form]:
    """The form ∫ c u v."""
    if rate.is_number:
        return [lambda axes: rate.value * mass(axes)]
    return [partial(_product, _at_points(axes, rate, tol), {})]


def transfer(axes: Axes, rates: Mapping[Face, Field], tol: float) -> list[Form]:
    """The forms ∫ α u v over the faces of Robin conditions."""
    forms: list[Form] = []
    for (mode, side), rate in rates.items():
        values = face_values(axes, [axis._points for axis in axes], rate, (mode, side), tol)
        forms.append(partial(_product, Samples(values), {mode: partial(Axis._end_mass, side=side)}))
    return forms


def total(forms: Sequence[Form], axes: Axes) -> TTOperator:
    """The operator of the sum of these forms."""
    first, *others = (form(axes) for form in forms)
    return sum(others, first)


def _at_points(axes: Axes, field: Field, tol: float) -> Samples:
    if isinstance(field.value, Tensor):
        return Samples(field.value.to_tt())
    return Samples(tabulated(field, [axis._points for axis in axes], tol))


def _on_cells(axes: Axes, field: Field, tol: float) -> Samples:
    if isinstance(field.value, Tensor):
        return Samples(field.value.to_tt())
    grids = [axis._cell_grid for axis in axes]
    if field.nonnegative:
        # Cross approximation may pass a negative corner by. The search heads for it, and it raises.
        largest(lambda points: -field(points), grids)
    return Samples(tabulated(field, grids, tol), on_cells=True)


def _speed(velocity: TensorTrain) -> Samples:
    """A tensor of low rank that is at least the absolute value of `velocity`."""
    indices = [np.arange(size) for size in velocity.shape]
    highest = largest(velocity.entries, indices)[0]
    lowest = -largest(lambda rows: -velocity.entries(rows), indices)[0]
    if lowest >= 0 or highest <= 0:
        return Samples(velocity if lowest >= 0 else -velocity)
    floor = _SMOOTHING * max(highest, -lowest)

    def smooth(rows: Array) -> Array:
        return np.hypot(velocity.entries(rows.astype(np.intp)), floor)

    return Samples(tabulated(smooth, indices, _SPEED_TOL))


def _weak_derivative(axis: Axis) -> Any:
    return axis.derivative().T


def _terms(axes: Axes, build: Callable[[Axis], Any]) -> list[Term]:
    return each(axes, lambda axis: term_from_matrix(build(axis), "A matrix of the axis"))


def _kronecker_sum(build: Build, fields: Sequence[Field], axes: Axes) -> TTOperator:
    """The part of a diffusion or a drift whose coefficients depend on their own mode at most."""
    constant = cache(build)
    matrices = [
        build(axis, field.along)
        if field.mode is not None
        else constant(axis, field.value if field.is_number else 0.0)
        for axis, field in zip(axes, fields)
    ]
    return KroneckerSum(matrices, mass=each(axes, Axis.mass))


def _pairs(
    first: Callable[[Axis], Any], second: Callable[[Axis], Any], coupling: Array, axes: Axes
) -> TTOperator:
    blocks = _terms(axes, first), _terms(axes, second), _terms(axes, Axis.mass)
    return TTOperator._from_tables(coupled_tables(*blocks, coupling))


def _entries(axis: Axis, build: Build, core: Array, on_cells: bool) -> list[Entry]:
    """The 1D matrix of each fibre of a core of shape (r, n, r')."""
    entries = []
    for a, b in np.argwhere(core.any(axis=1)).tolist():
        fibre = core[a, :, b]
        if np.all(fibre == fibre[0]):
            # As a number it gives an exact multiple of the plain matrix, which sums can share.
            coefficient = fibre[0].item()
        elif on_cells:
            coefficient = axis._cellwise(fibre)
        else:
            coefficient = axis._piecewise(fibre)
        entries.append((a, b, *term_from_matrix(build(axis, coefficient), "The coefficient")))
    return entries


def _size(axis: Axis) -> int:
    return axis.size if axis._walls == "dropped" else len(axis._grid)


def _product(samples: Samples, builds: Mapping[int, Build], axes: Axes) -> TTOperator:
    """The form with this coefficient that has `builds` in some modes and masses in the others."""
    tables = []
    for mode, (axis, core) in enumerate(zip(axes, samples.train.cores)):
        entries = _entries(axis, builds.get(mode, Axis.mass), core, samples.on_cells)
        tables.append(Table.build(_size(axis), (len(core), core.shape[2]), entries))
    return TTOperator._from_tables(tables)


def _isotropic(samples: Samples, axes: Axes) -> TTOperator:
    """∫ a ∇u · ∇v. Each channel of a comes twice: before the derivative is taken, and after."""
    tables = []
    for mode, (axis, core) in enumerate(zip(axes, samples.train.cores)):
        rows, _, columns = core.shape
        # Where the channels "after" begin. The first table has none on its left, and the last has
        # no others on its right.
        after_left = rows if mode else 0
        after_right = columns if mode < len(axes) - 1 else 0
        stiffnesses = _entries(axis, Axis.stiffness, core, samples.on_cells)
        masses = _entries(axis, Axis.mass, core, samples.on_cells)
        entries = [(a, after_right + b, weight, block) for a, b, weight, block in stiffnesses]
        if after_right:
            entries += masses
        if after_left:
            entries += [(after_left + a, after_right + b, w, block) for a, b, w, block in masses]
        shape = after_left + rows, after_right + columns
        tables.append(Table.build(_size(axis), shape, entries))
    return TTOperator._from_tables(tables)
