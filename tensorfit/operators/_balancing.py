"""A diagonal similarity D A D⁻¹ in one mode that evens out the rows and columns of an operator.

In u′ = v, v′ = −K u, the block K is far larger than the identity. Restricted to frames that mix u
and v, such an operator can grow at the rate ‖K‖, though it only oscillates, at √‖K‖. With u in the
units of v that growth is gone (Osborne, *On pre-conditioning of matrices*).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import norm
from ._dense import once_each
from ._dense_tables import parts
from ._packed import Packed, packed
from ._table import Table

# Modes up to this size may hold several fields. Their weights form a dense matrix.
_LARGEST_MODE = 256
# D must shrink the operator by this factor. It also distorts the norm in which errors are small, by
# its spread, so that may be at most this many times what it gains.
_LEAST_GAIN = 4.0


class Balance(NamedTuple):
    """D is the diagonal matrix of these powers of two, in one mode."""

    mode: int
    scales: Array

    def of_cores(self, cores: Sequence[Array], power: int = 1) -> list[Array]:
        """The cores of D X, or for the `power` −1 those of D⁻¹ X."""
        scales = self.scales[:, None, None] ** power
        return [core * scales if mode == self.mode else core for mode, core in enumerate(cores)]

    def of_operator(self, tables: Sequence[Table]) -> list[Table | Array]:
        """The cores of D A D⁻¹."""
        result = list(parts(tables))
        core = packed(result[self.mode])
        rows, columns = np.divmod(core.positions, core.size)
        ratios = self.scales[rows] / self.scales[columns]
        result[self.mode] = core._replace(values=core.values * ratios[:, None, None]).to_table()
        return result


def _grams(values: Sequence[Array]) -> Iterator[Array]:
    """Up to a factor, the Gram matrix of the channels left of each core."""
    gram = np.ones((1, 1))
    for own in values:
        yield gram
        gram = np.tensordot(own, gram @ own.conj(), ((0, 1), (0, 1)))
        gram /= np.abs(gram).max() or 1


def _weights(core: Packed, left: Array, right: Array) -> Array:
    """Up to a factor, the norm of the part of A that has the indices (i, j) in this mode."""
    squares = np.zeros(core.size**2)
    own = ((left.T @ core.values @ right) * core.values.conj()).sum(axis=(1, 2))
    squares[core.positions] = np.abs(own)
    return np.sqrt(squares).reshape(core.size, -1)


def balance_of(tables: Sequence[Table]) -> Balance | None:
    """The D that shrinks the Frobenius norm of A most; None if none is worth its spread."""
    cores = once_each(lambda _, part: packed(part), parts(tables))
    lefts = _grams([core.values for core in cores])
    rights = [*_grams([core.values.swapaxes(1, 2) for core in cores[::-1]])][::-1]
    best, most = None, _LEAST_GAIN
    for mode, (core, left, right) in enumerate(zip(cores, lefts, rights)):
        if core.size <= _LARGEST_MODE and (weights := _weights(core, left, right)).any():
            even, (units, _) = scipy.linalg.matrix_balance(weights, permute=False, separate=True)
            gain = norm(weights) / norm(even)
            if gain >= most and units.max() / units.min() <= _LEAST_GAIN * gain:
                best, most = Balance(mode, units.min() / units), gain
    return best
