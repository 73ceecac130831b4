"""The cores of the train A X − F, applied but never formed.

A bond of that train has the width W = R r + ρ: the pairs of a channel of A and a bond index of X,
then the bond indices of F. All that lies on one side of a bond is a matrix with W rows. A *factor*
C (W, m) stands for it: any matrix with the same Gram matrix C Cᴴ. The norm of A X − F is that of
Cᵀ D, for the factors C and D on the two sides of any bond.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import adjoint, is_complex, row_norms
from .._memory import PIECE_ENTRIES
from .._parallel import ENTRY_OPERATIONS, contiguous, each, matmul, pieces, thread_count
from ..formats._cores import Cores
from ._blocks import multiply
from ._table import Table

# A product with fewer rows waits for the memory.
_LEAST_ROWS = 32
# The factors left of the first core and right of the last.
FIRST_FACTOR = np.array([[1.0], [1.0]])
LAST_FACTOR = np.array([[1.0], [-1.0]])


class Meeting(NamedTuple):
    """About the `operations` of a norm whose two sides are joined at a `bond`. Less is cheaper."""

    operations: float
    bond: int


Selector = Callable[[Table, tuple[int, ...], tuple[int, ...]], Table]


def selector() -> Selector:
    """`Table.selected`, but a run of equal modes shares one table, with its cached matrices."""
    return lru_cache(1)(lambda table, left, right: table.selected(np.array(left), np.array(right)))


class ResidualCore:
    """The matrices M_i (W', W) of one mode, from its cores of A, of F (`load`) and of X."""

    def __init__(self, part: Table | Array, load: Array, core: Array) -> None:
        self.part = part
        self.load = load
        self.core = core
        self.size = len(core)
        self.channels = part.shape[0], part.shape[-1]
        # W and W'.
        self.before = self.channels[0] * core.shape[1] + load.shape[1]
        self.width = self.channels[1] * core.shape[2] + load.shape[2]
        # A complex product takes four real ones.
        self.weight = 4 if any(map(is_complex, (part, load, core))) else 1

    @cached_property
    def mirrored(self) -> ResidualCore:
        """The core as it stands in the train with its modes reversed."""
        part = self.part.mirrored if isinstance(self.part, Table) else self.part.swapaxes(0, 3)
        return ResidualCore(part, self.load.swapaxes(1, 2), self.core.swapaxes(1, 2))

    def between(self, left: Array, right: Array, selected: Selector) -> ResidualCore:
        """The core with only these ascending channels on its two sides."""
        if (len(left), len(right)) == self.channels:
            return self
        if isinstance(self.part, Table):
            part = selected(self.part, tuple(left), tuple(right))
            return ResidualCore(part, self.load, self.core)
        return ResidualCore(self.part[left][..., right], self.load, self.core)

    def rows_of(self, channels: Array) -> Array:
        """Which of the W' rows belong to these channels or to F."""
        rows, loads = np.arange(self.width), self.load.shape[2]
        of_product = rows[:-loads].reshape(self.channels[1], -1)[channels]
        return np.concatenate([of_product.ravel(), rows[-loads:]])

    def pieces(self, factor: Array) -> list[slice]:
        """The columns of a factor, in groups that are small enough to lift."""
        # Each piece reads the whole core, so a far smaller one would only wait for the memory.
        columns, entries = factor.shape[1], max(PIECE_ENTRIES, 2 * self.core.size)
        return pieces(columns, self.size * columns * self.width // entries + 1)

    def shares(self, factor: Array, operations: float) -> list[list[slice]]:
        """Those `pieces`, dealt out to as many threads as these `operations` can use."""
        groups = self.pieces(factor)
        count = min(thread_count(operations), len(groups))
        return [groups[first::count] for first in range(count)]

    @cached_property
    def block_bounds(self) -> Array:
        """Bounds (R, R') on the spectral norms of the blocks of A."""
        part = self.part
        if isinstance(part, Table):
            return part.collapsed(np.array([b.bound for b in part.blocks]), np.abs(part.weights))
        sizes = np.abs(part)
        return np.sqrt(sizes.sum(axis=1).max(axis=1) * sizes.sum(axis=2).max(axis=1))

    @cached_property
    def _blocks(self) -> Any:
        """From (left channel, mode index) to (right channel, mode index)."""
        if isinstance(self.part, Table):
            return self.part.by_channel
        return self.part.transpose(3, 1, 0, 2).reshape(self.channels[1] * self.size, -1)

    @cached_property
    def _transposed_blocks(self) -> Any:
        """The transposed blocks, from (mode index, left channel) to (right channel, mode index)."""
        if isinstance(self.part, Table):
            return self.part.transposed.rightward
        return self.part.transpose(3, 2, 1, 0).reshape(self.channels[1] * self.size, -1)

    @cached_property
    def column_operations(self) -> float:
        """The operations of `lifted` for each column of a factor."""
        blocks = self._blocks if isinstance(self.part, Table) else self.part
        # A sparse product runs at about a sixth of the speed.
        entries = blocks.size if isinstance(blocks, np.ndarray) else 6 * blocks.nnz
        products = self.channels[0] * self.core.size + entries * self.core.shape[2] + self.load.size
        # The result is written, read and reordered.
        return self.weight * 2.0 * products + 3 * ENTRY_OPERATIONS * self.size * self.width

    @property
    def transfer_operations(self) -> float:
        """The operations of `transferred`."""
        return 2 * self.before * self.column_operations

    def _of_product(self, factor: Array, core: Array) -> Array:
        """The rows of `lifted` that some columns of X's core give: shape (R', r', n, m)."""
        size, rank, columns = core.shape
        products = factor[: -self.load.shape[1]].reshape(-1, rank, factor.shape[1])
        absorbed = matmul(core.swapaxes(1, 2).reshape(-1, rank), products)
        image = multiply(self._blocks, absorbed.reshape(size * len(products), -1))
        return image.reshape(-1, size, columns, factor.shape[1]).swapaxes(1, 2)

    def _of_load(self, factor: Array) -> Array:
        """The other rows: shape (ρ', n, m)."""
        return matmul(self.load.swapaxes(1, 2), factor[-self.load.shape[1] :]).swapaxes(0, 1)

    def lifted(self, factor: Array) -> Array:
        """The factor (W', n m) one bond further: all M_i C side by side."""
        checkpoint(self.column_operations * factor.shape[1])
        product, load = self._of_product(factor, self.core), self._of_load(factor)
        result = np.empty((self.width, *load.shape[1:]), np.result_type(product, load))
        result[: -len(load)].reshape(product.shape)[...] = product
        result[-len(load) :] = load
        return result.reshape(self.width, -1)

    def transferred(self, gram: Array) -> Array:
        """The Gram matrix one bond further, Σ_i M_i G M_iᴴ, a few rows at a time."""
        size, rank, columns = self.core.shape
        blocks, loads = self._transposed_blocks, self.load.shape[1]
        core, load = (a.reshape(-1, a.shape[2]).T for a in (self.core, self.load))
        places = np.arange(self.channels[1] * columns).reshape(-1, columns)
        result = np.empty((self.width,) * 2, np.result_type(gram, core, load, blocks.dtype))

        def fill(chosen: Array, images: Array) -> None:
            """The rows Σ_i Y_i M_iᴴ of the result, for `images` Y_i of shape (·, n, W)."""
            images = np.moveaxis(images, (-2, -1), (0, 1)).conj()
            of_product = contiguous(images[:, :-loads]).reshape(size * self.channels[0], -1)
            mixed = multiply(blocks, of_product).reshape(-1, size * rank, len(chosen))
            result[chosen, : places.size] = adjoint((core @ mixed).reshape(-1, len(chosen)))
            result[chosen, places.size :] = adjoint(
                load @ images[:, -loads:].reshape(size * loads, -1)
            )

        def fill_some(some: slice) -> None:
            checkpoint(operations / count)
            fill(places[:, some].ravel(), self._of_product(gram, self.core[:, :, some]))

        operations = self.transfer_operations
        # Each piece reads all of G, so it needs enough rows to make that worth while.
        count = (
            min(size * self.before * self.width // PIECE_ENTRIES, size * columns // _LEAST_ROWS) + 1
        )
        each(fill_some, pieces(columns, count), operations)
        fill(np.arange(places.size, self.width), self._of_load(gram))
        return result

    def term_sizes(self, factor: Array) -> Array:
        """The norms that the rows of `lifted` would have if no terms cancelled."""
        bounds = self.block_bounds
        squares, loads = row_norms(factor) ** 2, self.load.shape[1]
        core, load = ((np.abs(a) ** 2).sum(axis=0) for a in (self.core, self.load))
        products = bounds.T**2 @ squares[:-loads].reshape(len(bounds), -1) @ core
        return np.sqrt(np.concatenate([products.ravel(), squares[-loads:] @ load]))


def residual_cores(
    operator: Sequence[Table | Array], rhs: Cores, cores: Cores
) -> list[ResidualCore]:
    """The cores of A X − F."""
    return list(map(ResidualCore, operator, rhs, cores))


def mirror(cores: Sequence[ResidualCore]) -> list[ResidualCore]:
    """The same train with its modes reversed."""
    return [core.mirrored for core in reversed(cores)]
