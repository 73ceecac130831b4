"""Samples as linear maps: sample s of a tensor X is X contracted with one vector φ_μ(s) per mode.

For an entry, φ_μ(s) is √n times a unit vector, so that ‖X‖² is the mean square of all entries and
cannot overflow at a high order. For a point, it holds the basis functions of feature μ. A *design*
holds these m vectors of one mode. With `left` (m, r) and `right` (m, r') for the other modes, a
core G of shape (n, r, r') gives the samples Σ φ(s)ᵢ left[s, a] G[i, a, b] right[s, b].
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._checks import Array
from .._clock import checkpoint
from .._linalg import EPSILON, norm
from .._memory import CACHE_ENTRIES, PIECE_ENTRIES

# A block of width w costs as much as w / 8 inner steps. Wider ones do not save that many.
_WIDEST_BLOCK = 48
# Longer batches make the products no faster, and leave more gaps.
_LONGEST_BATCH = 256


def khatri_rao(left: Array, right: Array) -> Array:
    """The Kronecker products of corresponding rows: (..., r) and (..., r') give (..., r r')."""
    return np.einsum("...a,...b->...ab", left, right, order="C").reshape(*left.shape[:-1], -1)


def inverse_root(gram: Array, shift: float) -> Array:
    """The inverse of the Cholesky factor of the real matrix gram + shift I."""
    checkpoint(len(gram) ** 3)
    # With a smaller shift, rounding errors could make the matrix indefinite.
    shifts = np.maximum(shift, 100 * EPSILON * len(gram) ** 0.5 * np.diag(gram))
    factor = scipy.linalg.cholesky(gram + np.diag(shifts), lower=True, check_finite=False)
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0]


class Entries:
    """The design of a mode of `size` slices, in which sample s lies in the slice `indices[s]`.

    The samples are dealt into `batches` of one length, each within the slice that `owners` gives,
    so that one stacked matrix product serves all slices. The `gaps` fill up a slice's last batch.
    """

    def __init__(self, indices: Array, size: int) -> None:
        self.indices, self.size = indices, size
        counts = np.bincount(indices, minlength=size)
        # A batch a little longer than the mean holds most slices of an even sample whole.
        mean = len(indices) / np.count_nonzero(counts)
        length = min(math.ceil(mean + 2 * math.sqrt(mean)), _LONGEST_BATCH)
        heights = -(-counts // length)
        self.owners = np.repeat(np.arange(size), heights)
        count = len(self.owners)
        self._sums = scipy.sparse.csc_array(
            (np.ones(count), self.owners, np.arange(count + 1)), (size, count)
        )
        order = np.argsort(indices, kind="stable")
        shifts = (np.cumsum(heights) - heights) * length - (np.cumsum(counts) - counts)
        self.places = np.empty_like(order)
        self.places[order] = np.arange(len(order)) + shifts[indices[order]]
        batches = np.full(len(self.owners) * length, -1)
        batches[self.places] = np.arange(len(order))
        self.batches, self.gaps = batches.reshape(-1, length), np.flatnonzero(batches < 0)

    def dealt(self, rows: Array) -> Array:
        """One row per sample, in batches: shape (batches, length, ...). Gaps are zero."""
        dealt = rows.take(self.batches.ravel(), axis=0)
        dealt[self.gaps] = 0
        return dealt.reshape(*self.batches.shape, *rows.shape[1:])

    def by_slice(self, terms: Array) -> Array:
        """The sums by slice of one array for each batch."""
        return (self._sums @ terms.reshape(len(terms), -1)).reshape(self.size, *terms.shape[1:])

    def spread(self, left: Array) -> _SparseSpread:
        """The matrix (m, n r) whose rows are φ(s) ⊗ left[s]."""
        return _SparseSpread(self, left)

    def at(self, vector: Array) -> Array:
        """The samples of a vector of this mode, or of each column of a matrix."""
        return (math.sqrt(self.size) * vector)[self.indices]

    def near_constant(self, change: Array) -> Array:
        """The vector whose samples are one, give or take the size of the entries of `change`."""
        return (1 + change) / math.sqrt(self.size)

    def least_squares(self, factors: Array, target: Array) -> Array:
        """The v with about the least ‖factors · at(v) − target‖."""
        squares = self.size * np.bincount(self.indices, np.abs(factors) ** 2, self.size)
        load = (target[None] @ self.spread(factors.conj()[:, None]))[0]
        # A slice that the other vectors hardly reach must not get a huge entry.
        return load / (squares + 0.1 * squares.mean() + np.finfo(float).tiny)


class _SparseSpread:
    """What `Entries.spread` stands for, with products by a matrix from either side."""

    __array_ufunc__ = None

    def __init__(self, design: Entries, left: Array) -> None:
        self.design, self.left, self.dealt = design, left, design.dealt(left)

    def __matmul__(self, matrix: Array) -> Array:
        design = self.design
        slices = math.sqrt(design.size) * matrix.reshape(design.size, -1, matrix.shape[1])
        if slices.shape[1] == 1:
            # BLAS is slow on the product of a column and a row.
            return self.left * slices[:, 0].take(design.indices, axis=0)
        products = self.dealt @ slices[design.owners]
        return products.reshape(-1, matrix.shape[1]).take(design.places, axis=0)

    def __rmatmul__(self, matrix: Array) -> Array:
        design = self.design
        sums = design.by_slice(np.swapaxes(self.dealt, 1, 2) @ design.dealt(matrix.T))
        return math.sqrt(design.size) * sums.reshape(-1, len(matrix)).T


class Features:
    """The design of a mode whose vectors are the rows of a matrix (m, n)."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.size = rows, rows.shape[1]

    def spread(self, left: Array) -> _DenseSpread:
        """The matrix (m, n r) whose rows are φ(s) ⊗ left[s]."""
        return _DenseSpread(self.rows, left)

    def at(self, vector: Array) -> Array:
        """The samples of a vector of this mode."""
        return self.rows @ vector

    def near_constant(self, change: Array) -> Array:
        """The vector whose samples are one, give or take the size of the entries of `change`."""
        varying = np.append(0.0, change[1:])
        size = norm(change) / (norm(self.at(varying)) or 1) * math.sqrt(len(self.rows) / self.size)
        return np.eye(1, self.size)[0] + size * varying

    def least_squares(self, factors: Array, target: Array) -> Array:
        """The v with about the least ‖factors · at(v) − target‖."""
        rows = factors[:, None] * self.rows
        # The shift weighs as much as one sample, and keeps unseen directions bounded.
        root = inverse_root(rows.T @ rows, 1.0)
        return root.T @ (root @ (target @ rows))

    def normal_equations(self, left: Array, right: Array, values: Array) -> tuple[Array, Array]:
        """The matrix of order n r r' and the right-hand side of the least squares for a core."""
        width = self.size * left.shape[1] * right.shape[1]
        gram, load = np.zeros((width, width)), np.zeros(width)
        height = max(PIECE_ENTRIES // width, width)
        for start in range(0, len(left), height):
            piece = slice(start, start + height)
            terms = khatri_rao(self.rows[piece], khatri_rao(left[piece], right[piece]))
            checkpoint(terms.size * width)
            gram += terms.T @ terms
            load += values[piece] @ terms
        return gram, load


class _DenseSpread(NamedTuple):
    """What `Features.spread` stands for. It is made in pieces, which stay in the cache."""

    rows: Array
    left: Array

    def __matmul__(self, matrix: Array) -> Array:
        product = np.empty((len(self.left), matrix.shape[1]))
        height = max(CACHE_ENTRIES // len(matrix), 1)
        for start in range(0, len(product), height):
            piece = slice(start, start + height)
            product[piece] = khatri_rao(self.rows[piece], self.left[piece]) @ matrix
        return product


class Samples(NamedTuple):
    """One design per mode, and the roots of the weights, by which the `values` are multiplied."""

    designs: list[Any]
    roots: Array
    values: Array


class EntryMap:
    """The linear map from one core (n, r, r') to entries, with the other modes held fixed."""

    def __init__(self, spread: _SparseSpread, right: Array) -> None:
        self.design = spread.design
        sides = spread.dealt, self.design.dealt(right)
        # The wider frame goes first. It is then only read, and all new arrays are narrow.
        self._is_flipped = sides[1].shape[2] > sides[0].shape[2]
        self._wide, self._narrow = sides[::-1] if self._is_flipped else sides
        self._sides, self._scale = sides, math.sqrt(self.design.size)

    def _turned(self, core: Array) -> Array:
        return np.swapaxes(core, 1, 2) if self._is_flipped else core

    def apply(self, core: Array) -> Array:
        """The samples of a core."""
        core = core.reshape(self.design.size, *(side.shape[2] for side in self._sides))
        slices = (self._scale * self._turned(core))[self.design.owners]
        products = np.einsum("bsa,bsa->bs", self._wide @ slices, self._narrow)
        return products.take(self.design.places)

    def adjoint(self, values: Array) -> Array:
        """The core whose inner product with any other is that of `values` with its samples."""
        weighted = np.einsum("bs,bsa->bsa", self.design.dealt(values.conj()), self._narrow)
        core = self.design.by_slice(np.swapaxes(self._wide, 1, 2) @ weighted)
        return self._scale * self._turned(core).conj()

    def blocks(self) -> Array:
        """The diagonal blocks of `adjoint` after `apply`, by slice: shape (n, k, w, w).

        A slice is one block, k = 1. If that is too wide, only its diagonal is kept, w = 1.
        """
        design, (left, right) = self.design, self._sides
        width = left.shape[2] * right.shape[2]
        order = width if width <= _WIDEST_BLOCK else 1
        blocks = np.zeros((design.size, width // order, order, order), np.result_type(left, right))
        height = max(CACHE_ENTRIES // (width * max(order, left.shape[1])), 1)
        for start in range(0, len(left), height):
            piece = slice(start, start + height)
            if order == width:
                terms = khatri_rao(left[piece], right[piece])
                products = np.swapaxes(terms, 1, 2).conj() @ terms
            else:
                products = np.swapaxes(np.abs(left[piece]) ** 2, 1, 2) @ np.abs(right[piece]) ** 2
            slices, firsts = np.unique(design.owners[piece], return_index=True)
            blocks[slices] += np.add.reduceat(products, firsts).reshape(-1, *blocks.shape[1:])
        return design.size * blocks
