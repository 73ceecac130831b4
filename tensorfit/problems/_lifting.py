"""A function that takes given Dirichlet data, in the basis of slopes.

It is the transfinite interpolant Σ_k Q_1 ⋯ Q_{k−1} (I − Q_k) g, which needs g on the faces only.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from .._checks import Array
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from . import _dyadic, _slopes
from ._coefficients import Face, Field, face_name, place
from ._loads import ROUNDING_SHARE, added
from ._reader import Reader
from ._slopes import Cores

# The slopes of g along a face are differences, which lose one bit per level and axis. So g is
# interpolated on coarser cells that lose this many in all: more would trade its interpolation
# error, 4^-level, for noise.
_LOST_BITS = 20
_NOISE = 1e-8
# The largest misfit on the faces, relative to the data, and the nodes per face that check it.
_MISFIT = 1e-5
_CHECKS = 200


def lifting(read: Reader, values: Mapping[Face, Field], levels: int, tol: float) -> TensorTrain:
    """The coefficients of a function that has these values, and is orthogonal to the range of Q."""
    dim = len(read.bounds)
    rng = np.random.default_rng(0)
    checks = {}
    for mode, side in read.faces("dirichlet"):
        fractions = np.rint(rng.random((_CHECKS, dim)) * 2.0**levels) / 2.0**levels
        fractions[:, mode] = side
        field = values.get((mode, side), Field("dirichlet", 0.0))
        checks[mode, side] = fractions, field(read.scaled(fractions))
    size = max(np.abs(data).max() for _, data in checks.values())

    parts = [TensorTrain.zeros((2,) * (dim * (levels + 1)))]
    for face, field in values.items():
        # Data that are zero but for rounding have no low rank, and no effect.
        if np.abs(checks[face][1]).max() > 1e-14 * size:
            parts.append(_of_face(read, field, face, levels, max(tol, _NOISE)))
    result = added(parts, tol * ROUNDING_SHARE)

    for face, (fractions, data) in checks.items():
        misfits = np.abs(_slopes.read_at(result.cores, levels, fractions) - data)
        if misfits.max() > max(_MISFIT, 100 * tol) * size:
            raise ValueError(
                f"dirichlet cannot be treated stably on a QuantizedBox: it is missed by "
                f"{misfits.max():.2g} on the face {face_name(face)}, at "
                f"{place(read.scaled(fractions)[misfits.argmax()])}. The data must be smooth along "
                "each face, periodic along a periodic axis, and equal where two Dirichlet faces "
                "meet. Smooth the jump, or use a Box."
            )
    return result


def _of_face(read: Reader, field: Field, face: Face, levels: int, tol: float) -> TensorTrain:
    mode, side = face
    others = len(read.bounds) - 1

    def data(fractions: Array) -> Array:
        return field(read.scaled(np.insert(fractions, mode, side, axis=1)))

    line = _slopes.end_function(read.ends[mode], side)
    if field.is_number or not others:
        line = line * data(np.zeros((1, others)))[0]
        cores = [np.array([0.0, 1.0])[None, :, None], *[_dyadic.ONES] * levels] * others
    else:
        cores = _coefficients(data, others, levels, tol)
    factors = [line[None, :, None], *[_dyadic.ONES] * levels]
    train = TensorTrain(_dyadic.inserted(cores, mode * (levels + 1), factors))

    projections: Cores = []
    for other, ends in enumerate(read.ends):
        # The faces of earlier modes have dealt with their edges.
        projected = other < mode or "periodic" in ends
        projections += _slopes.projection(_slopes.PROJECTORS[ends] if projected else None, levels)
    return TTOperator(projections) @ train


def _coefficients(data: Callable[[Array], Array], dim: int, levels: int, tol: float) -> Cores:
    """The slots of the interpolant of a function on the unit cube of this dimension."""
    coarse = min(levels, max(_LOST_BITS // dim, 1))
    cells = 2.0**coarse

    def entries(indices: Array) -> Array:
        # The leading bit is the slot: a difference quotient in slot 0, the value at 0 in slot 1.
        is_slope = indices < 0.5
        left = np.where(is_slope, 2 * indices, 0)
        weights = np.where(is_slope, -cells, 1), np.where(is_slope, cells, 0)
        result = np.zeros(len(indices))
        for corner in itertools.product((0, 1), repeat=dim):
            weight = np.where(corner, weights[1], weights[0]).prod(axis=1)
            result = result + weight * data(left + np.array(corner) / cells)
        return result

    return _dyadic.refined(
        _dyadic.sample_bits(entries, dim, coarse + 1, tol), coarse + 1, levels + 1
    )
