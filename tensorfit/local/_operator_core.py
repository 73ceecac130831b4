"""One core of an operator, in the layouts that the kernels multiply with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import norm
from ..kernels._backend import Kernels
from ..kernels._primitives import Blocks
from ..operators._blocks import DENSE_SHARE, as_matrix
from ..operators._packed import Packed
from ..operators._table import Table
from ._band_layout import BandLayout, band_layout

# A dense core with up to this many entries is not worth the conversion to a sparse matrix.
_DENSE_ENTRIES = 4096


@dataclass
class ModeCache:
    """What a core shares with its mirror image: the band of its mode, and its block solvers."""

    layout: BandLayout | None = None
    # For real and for complex blocks.
    block_solvers: dict[bool, Any] = field(default_factory=dict)


class OperatorCore:
    """The R × R' matrices W_ab of order n in one mode, from a table or an array (R, n, n, R').

    Each layout is made when it is first needed.
    """

    def __init__(
        self, source: Table | Array, kernels: Kernels, cache: ModeCache | None = None
    ) -> None:
        self.source = source
        self.kernels = kernels
        self.cache = cache or ModeCache()
        # By the order of the axes, and by whether the kernels are compiled, which can change.
        self._matrices: dict[tuple[tuple[int, ...], bool], Blocks] = {}
        self._sums: dict[OperatorCore, OperatorCore] = {}
        if isinstance(source, Table):
            self.size = source.size
            self.shape = source.shape
        else:
            self.size = source.shape[1]
            self.shape = source.shape[0], source.shape[3]

    @cached_property
    def mirrored(self) -> OperatorCore:
        """The core as it stands in the train with its modes reversed."""
        source = self.source
        flipped = source.mirrored if isinstance(source, Table) else source.transpose(3, 1, 2, 0)
        return OperatorCore(flipped, self.kernels, self.cache)

    def beside(self, other: OperatorCore) -> OperatorCore:
        """The core of the sum of two operators, whose channels follow each other."""
        if other not in self._sums:
            (rows, columns), size = self.shape, self.size
            shape = rows + other.shape[0], columns + other.shape[1]
            both: Table | Array
            if isinstance(self.source, Table) and isinstance(other.source, Table):
                moved = [(rows + a, columns + b, w, block) for a, b, w, block in other.source]
                both = Table.build(size, shape, [*self.source, *moved])
            else:
                dense = np.zeros((size * size, *shape), self.kernels.dtype)
                dense[:, :rows, :columns] = self.dense
                dense[:, rows:, columns:] = other.dense
                both = dense.reshape(size, size, *shape).transpose(2, 0, 1, 3)
            self._sums[other] = OperatorCore(both, self.kernels)
        return self._sums[other]

    @cached_property
    def _stays_dense(self) -> bool:
        """Whether a dense source is multiplied as it is, zeros included."""
        source = self.source
        assert not isinstance(source, Table)
        return (
            source.size <= _DENSE_ENTRIES
            or int(np.count_nonzero(source)) > DENSE_SHARE * source.size
        )

    def _matrix(self, axes: tuple[int, int, int, int]) -> Blocks:
        key = axes, self.kernels.compiled
        if key not in self._matrices:
            self._matrices[key] = self.kernels.blocks(self._stacked(axes))
        return self._matrices[key]

    def _stacked(self, axes: tuple[int, int, int, int]) -> Blocks:
        """The core as a matrix, whose rows and columns each pair two of its axes in this order."""
        shape = self.shape[0], self.size, self.size, self.shape[1]
        sizes = [shape[axis] for axis in axes]
        layout = sizes[0] * sizes[1], sizes[2] * sizes[3]
        source = self.source
        if not isinstance(source, Table) and self._stays_dense:
            return source.transpose(axes).reshape(layout)
        indices, values = self._nonzeros
        rows = indices[axes[0]] * sizes[1] + indices[axes[1]]
        columns = indices[axes[2]] * sizes[3] + indices[axes[3]]
        return as_matrix(rows, columns, values, layout)

    @cached_property
    def _nonzeros(self) -> tuple[Sequence[Array], Array]:
        """The four indices and the value of each nonzero; a position may occur more than once."""
        source = self.source
        if not isinstance(source, Table):
            where = np.nonzero(source)
            return where, source[where]
        *indices, values = source.nonzeros()
        return indices, values

    @property
    def rightward(self) -> Blocks:
        """The matrix from (mode index, left channel) to (right channel, mode index)."""
        return self._matrix((3, 1, 2, 0))

    @property
    def leftward(self) -> Blocks:
        """The matrix from (right channel, mode index) to (mode index, left channel)."""
        return self._matrix((1, 0, 3, 2))

    @cached_property
    def plain_leftward(self) -> Any:
        """`leftward` as a dense or sparse matrix, whichever the kernels are."""
        return self._stacked((1, 0, 3, 2))

    @cached_property
    def single_leftward(self) -> Any:
        """The same in single precision."""
        return self._stacked((1, 0, 3, 2)).astype("F" if self.kernels.dtype.kind == "c" else "f")

    @cached_property
    def channel_sizes(self) -> Array:
        """The root mean square singular value of each W_ab."""
        return np.linalg.norm(self.pattern[1], axis=0) / np.sqrt(self.size)

    @cached_property
    def nonzeros(self) -> int:
        """About how many numbers a product with the core reads."""
        source = self.source
        if isinstance(source, Table):
            return source.nonzero_count
        return source.size if self._stays_dense else len(self._nonzeros[1])

    @cached_property
    def dense(self) -> Array:
        """All entries, in the shape (n n, R, R')."""
        source = self.source
        core = source.to_dense() if isinstance(source, Table) else source
        return self.kernels.array(core.transpose(1, 2, 0, 3)).reshape(-1, *self.shape)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The P positions i n + j at which any W_ab is nonzero, and the values (P, R, R') there."""
        source = self.source
        if not isinstance(source, Table):
            positions = np.flatnonzero(self.dense.any(axis=(1, 2)))
            # A core of zeros keeps one position, as a table does.
            positions = positions if len(positions) else np.zeros(1, int)
            return positions, self.dense[positions]
        _, positions, values = Packed.from_table(source)
        return positions, self.kernels.array(values)

    @cached_property
    def indices(self) -> tuple[Array, Array]:
        """The row i and the column j of each position of the `pattern`."""
        return np.divmod(self.pattern[0], self.size)

    @cached_property
    def diagonal(self) -> Array:
        """Those values (·, R, R') of the `pattern` that lie on the diagonal."""
        return self.pattern[1][np.equal(*self.indices)]

    @cached_property
    def ramped_traces(self) -> Array:
        """The traces of the W_ab under a ramp, which unlike even weights is no constant core."""
        if not isinstance(self.source, Table):
            return self.source.diagonal(0, 1, 2) @ (1 + np.arange(self.size) / self.size)
        rows, columns = self.indices
        return np.tensordot(1 + rows[rows == columns] / self.size, self.diagonal, 1)

    def hermitian_part(self, weights: Array, dense: bool = False) -> Any:
        """That of Σ weights[a, b] W_ab, as a sparse or a `dense` matrix."""
        values, shape = self.pattern[1], (self.size, self.size)
        entries = values.reshape(len(values), -1).dot(weights.ravel())
        if dense:
            matrix = np.zeros(shape, entries.dtype)
            matrix[self.indices] = entries
        else:
            matrix = scipy.sparse.csr_array((entries, self.indices), shape)
        return (matrix + matrix.conj().T) / 2

    @property
    def layout(self) -> BandLayout:
        """The `pattern` as a band."""
        if self.cache.layout is None:
            self.cache.layout = band_layout(self.pattern[0], self.size)
        return self.cache.layout


def combined(values: Array, left: Array, right: Array) -> Array:
    """Σ_ab values[:, a, b] left[a, p] right[b, q], in the shape (·, p q)."""
    half = values.reshape(-1, len(right)).dot(right).reshape(len(values), len(left), -1)
    return (left.T @ half).reshape(len(values), -1)


def surroundings(links: Sequence[Array], rescale: bool = False) -> list[Array]:
    """For each of some matrices (R, R') in a chain, the weights that the others give its entries.

    With the traces of the cores as links, these weights make the partial trace of each mode. With
    `rescale`, only their directions are right, and they stay in range however long the chain is.
    """
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for ahead, behind in zip(links[:-1], links[::-1]):
        lefts.append(lefts[-1] @ ahead)
        rights.append(behind @ rights[-1])
        if rescale:
            lefts[-1], rights[-1] = lefts[-1] / norm(lefts[-1]), rights[-1] / norm(rights[-1])
    return list(map(np.outer, lefts, rights[::-1]))


def operator_cores(sources: Sequence[Table | Array], kernels: Kernels) -> list[OperatorCore]:
    """The cores of an operator. Modes with the very same source share one, and its layouts."""
    distinct = {id(source): OperatorCore(source, kernels) for source in sources}
    return [distinct[id(source)] for source in sources]
