"""The 1D matrices that operators are made of."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON
from ..formats._multilinear import split_exponent

# Above this share of nonzeros a dense matrix product beats a sparse one.
DENSE_SHARE = 0.15


def as_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """The sum of these entries, sparse or dense, whichever multiplies faster."""
    size = shape[0] * shape[1]
    if len(values) > DENSE_SHARE * size or size <= 1024:
        positions = rows.astype(np.int64) * shape[1] + columns
        return np.bincount(positions, values, size).astype(float, copy=False).reshape(shape)
    # SciPy's own conversion checks and sorts more than a product needs.
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    return scipy.sparse.csr_array((values[order], columns[order], starts), shape=shape)


@dataclass(frozen=True, eq=False)
class Block:
    """A nonzero n × n matrix: its nonzero `values` at the ascending `positions` i n + j."""

    size: int
    positions: Array
    values: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.size, self.positions, self.values)

    @cached_property
    def indices(self) -> tuple[Array, Array]:
        """The rows and the columns of the values."""
        return np.divmod(self.positions, self.size)

    @cached_property
    def kind(self) -> str:
        """One of identity, diagonal, banded, sparse and dense."""
        rows, columns = self.indices
        width = int(np.abs(rows - columns).max())
        if width == 0:
            return "identity" if len(rows) == self.size and np.all(self.values == 1) else "diagonal"
        if 2 * width <= self.size and (2 * width + 1) * self.size <= 4 * len(rows):
            return "banded"
        return "dense" if len(rows) > DENSE_SHARE * self.size**2 else "sparse"

    @cached_property
    def matrix(self) -> Any:
        """The block as something to multiply with."""
        return as_matrix(*self.indices, self.values, (self.size, self.size))

    def __matmul__(self, other: Array) -> Array:
        return other if self.kind == "identity" else self.matrix @ other

    @cached_property
    def transposed(self) -> Block:
        """The transpose; this very block if it is symmetric."""
        rows, columns = self.indices
        positions = columns * self.size + rows
        order = np.argsort(positions, kind="stable")
        other = Block(self.size, positions[order], self.values[order])
        return self if other.ratio_to(self, 0.0) == 1 else other

    @cached_property
    def bound(self) -> float:
        """An upper bound on the spectral norm: √(‖·‖₁ ‖·‖∞)."""
        sums = [np.bincount(index, np.abs(self.values)).max() for index in self.indices]
        return float(np.sqrt(sums[0] * sums[1]))

    @cached_property
    def fingerprint(self) -> tuple[bytes, float]:
        """A key that multiples of one matrix share, but for rare accidents of rounding."""
        sizes = np.abs(self.values)
        moment = sizes @ np.cos(np.arange(len(sizes))) / sizes.sum()
        return hashlib.sha256(self.positions.tobytes()).digest(), round(float(moment), 10)

    def ratio_to(self, other: Block, tolerance: float = 4 * EPSILON) -> float | None:
        """The c for which this block is c times `other` in every entry, if there is one."""
        if not np.array_equal(self.positions, other.positions):
            return None
        peak = np.argmax(np.abs(other.values))
        ratio = float(self.values[peak] / other.values[peak])
        errors = np.abs(self.values - ratio * other.values)
        return ratio if np.all(errors <= tolerance * np.abs(self.values)) else None


# A multiple of a block. The zero matrix is the identity with weight zero.
Term = tuple[float, Block]


@lru_cache(maxsize=64)
def identity_block(size: int) -> Block:
    """The identity of this size."""
    return Block(size, np.arange(size, dtype=np.int64) * (size + 1), np.ones(size))


def term_from_entries(size: int, positions: Array, values: Array) -> Term:
    """The matrix with these entries as a weight times a block whose largest entry is near one."""
    present = values != 0
    positions, values = positions[present].astype(np.int64), values[present]
    identity = identity_block(size)
    if not len(values):
        return 0.0, identity
    if np.array_equal(positions, identity.positions) and np.all(values == values[0]):
        return float(values[0]), identity
    values, exponent = split_exponent(values)
    return 2.0 ** (exponent - 1), Block(size, positions, 2 * values)


def term_from_matrix(matrix: Any, name: str) -> Term:
    """A user's square matrix, dense or sparse, checked and copied."""
    if not scipy.sparse.issparse(matrix):
        matrix = _checks.real_array(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} has shape {matrix.shape}; each mode needs a square matrix.")
    size = int(matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        positions = np.flatnonzero(matrix)
        return term_from_entries(size, positions, matrix.ravel()[positions])
    entries = scipy.sparse.coo_array(matrix, copy=True)
    values = _checks.real_array(entries.data, name)
    flat = entries.row.astype(np.int64) * size + entries.col
    positions, slots = np.unique(flat, return_inverse=True)
    sums = _checks.real_array(np.bincount(slots, values, len(positions)), name)
    return term_from_entries(size, positions, sums)
