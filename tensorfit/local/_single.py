"""Krylov steps in single precision, at twice the speed.

A visit lowers its residual by a digit or two, and computes that residual in double precision. So
the Krylov steps in between need only a few digits. A product B y is off by about
ε ‖y‖ times the size of the terms of B, which `noise` gives. The solver holds that against its
target afterwards, and goes back to double precision where it was too much.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, is_complex, norm
from .._parallel import operation_weight
from ..kernels._contractions import apply_local, lift
from ..kernels._krylov import arnoldi_step
from ..kernels._shared import SharedProducts
from ._operator import LocalOperator

_EPSILON = float(np.finfo(np.float32).eps)
# From this many operations in a product, and this many for each unknown, the casts are worth it.
_LEAST_OPERATIONS, _LEAST_PER_UNKNOWN = 6e6, 200
# Entries below this share of their array are dropped: arithmetic on numbers that underflow is slow.
_NEGLIGIBLE = 1e-11
# The channels of an environment must lie within this factor of one, or they might overflow.
_RANGE = 1e6
_PRODUCTS = SharedProducts(apply_local, lift)


def _channel_sizes(environment: Array) -> Array:
    """The root mean square singular value of each channel."""
    rank = environment.shape[2]
    return np.linalg.norm(environment[:, :rank], axis=(1, 2)) / np.sqrt(rank)


def to_single(array: Array) -> Array:
    """An array of moderate entries in single precision."""
    result = array.astype(np.complex64 if is_complex(array) else np.float32)
    parts = result.view(np.float32)
    parts[np.abs(parts) < _NEGLIGIBLE] = 0
    return result


def as_unit(core: Array) -> tuple[Array, float]:
    """A core in single precision over its norm and free of negligible entries, and that norm."""
    size = norm(core) or 1.0
    unit = core * (1 / size)
    # Adding a small number removes all smaller ones in one pass.
    unit.view(np.float32)[...] += _NEGLIGIBLE
    return unit, size


def through_double(function: LinearMap, dtype: np.dtype[Any]) -> LinearMap:
    """A map on arrays of this `dtype`, as one on arrays in single precision."""
    return lambda core: function(core.astype(dtype)).astype(core.dtype, order="C")


class SingleProduct:
    """y ↦ B y on cores in single precision, with the error `noise` ‖y‖."""

    # Numba has compiled the kernels for double precision only.
    arnoldi_step = staticmethod(arnoldi_step)

    def __init__(self, operator: LocalOperator, noise: float) -> None:
        self.noise = noise
        self._left, self._right = map(to_single, operator.frames)
        self._blocks = operator.core.single_leftward

    def __call__(self, core: Array) -> Array:
        unit, size = as_unit(core)
        image = _PRODUCTS.apply_local(self._left, self._blocks, self._right, unit)
        image *= size
        return image


def pays_in_single(operator: LocalOperator) -> bool:
    """Whether a product is large enough to gain from single precision."""
    operations = operator.operations * operation_weight(operator.left.dtype)
    return operations >= max(_LEAST_OPERATIONS, _LEAST_PER_UNKNOWN * operator.unknowns)


def single_noise(operator: LocalOperator) -> float:
    """The error of a product with a core of norm one; infinite if the numbers are out of range."""
    left, right = _channel_sizes(operator.left), _channel_sizes(operator.right)
    middle = operator.core.channel_sizes
    size = norm(left[:, None] * middle * right)
    largest = max(left.max(), right.max(), middle.max())
    # What is dropped from one factor is magnified by the others.
    magnified = max((middle @ right).max(), (left @ middle).max(), left.max() * right.max())
    dropped = _NEGLIGIBLE * magnified * np.sqrt(max(operator.shape[1:]))
    return _EPSILON * size + dropped if largest < _RANGE else np.inf
