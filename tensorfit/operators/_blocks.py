"""The 1D matrices that operators are made of."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._linalg import OPERATION_NOISE, is_complex
from .._memory import CACHE_ENTRIES
from .._parallel import sparse_matmul
from ..formats._multilinear import split_exponent

# Above this share of nonzeros a dense matrix product beats a sparse one.
DENSE_SHARE = 0.15
# Up to this many entries, SciPy's overhead per call exceeds a whole dense product.
FEW_ENTRIES = 1024
# Added to a size that may be zero, before a division or a logarithm.
TINY = 1e-300


def sums_at(slots: Array, values: Array, count: int) -> Array:
    """The vector of this length with each value added to its slot."""
    sums = np.bincount(slots, values.real, count).astype(values.dtype, copy=False)
    if is_complex(values):
        sums.imag = np.bincount(slots, values.imag, count)
    return sums


def union(arrays: Sequence[Array]) -> Array:
    """The distinct indices, ascending. A stable sort merges runs, where `numpy.unique` hashes."""
    indices = np.sort(np.concatenate(arrays), kind="stable")
    return indices[np.diff(indices, prepend=-1) != 0]


def multiply(matrix: Any, columns: Array) -> Array:
    """`matrix @ columns`. A real matrix takes real and imaginary parts apart: half the work."""
    if is_complex(columns) and not is_complex(matrix) and columns.ndim == 2:
        parts = sparse_matmul(matrix, np.ascontiguousarray(columns).view(float))
        return np.ascontiguousarray(parts).view(complex)
    return sparse_matmul(matrix, columns) if columns.ndim == 2 else matrix @ columns


def as_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """The sum of these entries, sparse or dense, whichever multiplies faster."""
    size = shape[0] * shape[1]
    if len(values) > DENSE_SHARE * size or size <= FEW_ENTRIES:
        positions = rows.astype(np.int64) * shape[1] + columns
        return sums_at(positions, values, size).reshape(shape)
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
        return other if self.kind == "identity" else multiply(self.matrix, other)

    @cached_property
    def transposed(self) -> Block:
        """The transpose; this very block if it is symmetric."""
        rows, columns = self.indices
        positions = columns * self.size + rows
        order = np.argsort(positions, kind="stable")
        other = Block(self.size, positions[order], self.values[order])
        return self if other.ratio_to(self, 0.0) == 1 else other

    @cached_property
    def conjugated(self) -> Block:
        """The complex conjugate; this very block if it is real."""
        if not is_complex(self.values):
            return self
        return Block(self.size, self.positions, self.values.conj())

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

    def ratio_to(self, other: Block, tolerance: float = OPERATION_NOISE) -> Any:
        """The c for which this block is c times `other` in every entry, if there is one."""
        if not np.array_equal(self.positions, other.positions):
            return None
        peak = np.argmax(np.abs(other.values))
        ratio = (self.values[peak] / other.values[peak]).item()
        errors = np.abs(self.values - ratio * other.values)
        return ratio if np.all(errors <= tolerance * np.abs(self.values)) else None


class DistinctBlocks:
    """A growing list of `blocks`, none of which is a multiple of another."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self._candidates: dict[Any, list[int]] = {}
        self._found: dict[Block, tuple[int, complex]] = {}

    def find(self, block: Block) -> tuple[int, complex]:
        """The k and c for which `block` is c times `blocks[k]`. A new block is appended."""
        if block not in self._found:
            self._found[block] = self._search(block)
        return self._found[block]

    def _search(self, block: Block) -> tuple[int, complex]:
        candidates = self._candidates.setdefault((block.size, block.fingerprint), [])
        for index in candidates:
            if (ratio := block.ratio_to(self.blocks[index])) is not None:
                return index, ratio
        candidates.append(len(self.blocks))
        self.blocks.append(block)
        return candidates[-1], 1.0


def require_finite(values: Array) -> None:
    """Refuse entries that arithmetic has taken out of range."""
    if not np.isfinite(values).all():
        raise OverflowError("The entries of the operator overflow; rescale it.")


def require_normal(size: float) -> None:
    """Refuse the size of a product of nonzero entries if it is infinite or has lost digits."""
    require_finite(np.asarray(size))
    if size < np.finfo(float).tiny:
        raise OverflowError("The entries of the operator underflow; rescale it.")


# A multiple of a block. The zero matrix is the identity with weight zero.
Term = tuple[complex, Block]


@lru_cache(maxsize=64)
def identity_block(size: int) -> Block:
    """The identity of this size."""
    return Block(size, np.arange(size, dtype=np.int64) * (size + 1), np.ones(size))


@lru_cache(maxsize=1024)
def unit_block(size: int, position: int) -> Block:
    """The matrix with a single one, at `position` = i n + j."""
    return Block(size, np.array([position], np.int64), np.ones(1))


def term_from_entries(size: int, positions: Array, values: Array) -> Term:
    """The matrix with these entries as a weight times a block whose largest entry is near one.

    The weight of complex entries is complex, and their block is real if it can be so exactly.
    """
    unit: complex = 1.0
    if is_complex(values):
        unit = 1 + 0j
        if not values.imag.any():
            values = values.real
        elif not values.real.any():
            unit, values = 1j, values.imag
    present = values != 0
    positions, values = positions[present].astype(np.int64), values[present]
    identity = identity_block(size)
    if not len(values):
        return 0 * unit, identity
    if np.array_equal(positions, identity.positions) and np.all(values == values[0]):
        return unit * values[0].item(), identity
    values, exponent = split_exponent(values)
    return unit * 2.0 ** (exponent - 1), Block(size, positions, 2 * values)


def numeric_view(value: Any, name: str) -> Array:
    """`value` as an array of numbers. A NumPy array is neither copied nor read."""
    is_plain = isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray)
    if is_plain and value.dtype.kind in "biufc":
        return np.asarray(value)
    return _checks.numeric_array(value, name)


def nonzeros(array: Array, name: str) -> tuple[Array, Array]:
    """The ascending flat indices of a user's nonzero entries, and checked copies of the entries."""
    # NumPy searches booleans many times faster than floats. NaN is nonzero, so it is found too.
    if not array.flags.c_contiguous:
        places = np.flatnonzero(array != 0)
        return places, _checks.numeric_array(array[np.unravel_index(places, array.shape)], name)
    flat = array.ravel()
    starts = range(0, len(flat), CACHE_ENTRIES)
    places = np.concatenate([np.flatnonzero(flat[k : k + CACHE_ENTRIES] != 0) + k for k in starts])
    return places, _checks.numeric_array(flat[places], name)


def matrix_entries(matrix: Any, name: str) -> tuple[int, Array, Array]:
    """The size of a user's square matrix, dense or sparse, and its positions and values."""
    if not scipy.sparse.issparse(matrix):
        matrix = numeric_view(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a square matrix.")
    size = int(matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        return size, *nonzeros(matrix, name)
    entries = scipy.sparse.coo_array(matrix)
    values = _checks.numeric_array(entries.data, name)
    positions = entries.row.astype(np.int64) * size + entries.col
    if np.any(positions[1:] <= positions[:-1]):
        positions, slots = np.unique(positions, return_inverse=True)
        values = _checks.numeric_array(sums_at(slots, values, len(positions)), name)
    return size, positions, values


def term_from_matrix(matrix: Any, name: str) -> Term:
    """A user's square matrix, dense or sparse, checked and copied."""
    return term_from_entries(*matrix_entries(matrix, name))
