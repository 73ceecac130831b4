"""An operator as a train of coordinates, on which norms, rounding and permuting are a tensor's.

The blocks of a mode span few dimensions. In an orthonormal basis of that span the Frobenius norm is
that of the coordinates, and the work no longer depends on n. The basis holds the identity if the
mode does, and its other members stay within the band of the blocks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, OPERATION_NOISE, row_norms, svd_split
from ..formats import _cores
from ..formats._ranks import train_ranks
from ..formats._train import TensorTrain
from ._blocks import Block, Term, identity_block, term_from_entries
from ._compression import compress, compress_cores
from ._dense import Parts, as_cores, as_slices
from ._frobenius import on_common_pattern
from ._storage import StoredOperator
from ._table import Table
from ._terms import Product, products_of, tables_from_products

# The bits by which the size of a channel, taken from two rounded exponents, may be too large.
_ESTIMATE_BITS = 3
# Dense cores with more than this share of nonzeros have no blocks worth searching channels for.
_FILLED_SHARE = 0.9
# An operator of up to this many Kronecker products is permuted term by term, which keeps its
# blocks. Beyond that, swapping modes by SVDs is faster.
_MAX_PRODUCTS = 10_000
# A train warns of a tolerance from one on, and the caller has been warned already.
_LOOSEST = 1 - EPSILON


class Coordinates(NamedTuple):
    """The train, and the basis of each mode; None for the unit matrices of dense cores."""

    train: TensorTrain
    bases: list[list[Term]] | None

    @classmethod
    def of(cls, parts: Any) -> Coordinates:
        """The coordinates of tables or of dense cores."""
        if not isinstance(parts[0], Table):
            return cls(TensorTrain._from_slices(as_slices(parts)), None)
        basis = cache(_orthonormal_basis)
        core = cache(lambda table: table.collapsed(basis(table.blocks)[1]))
        train = TensorTrain._from_slices([core(table) for table in parts])
        return cls(train, [basis(table.blocks)[0] for table in parts])

    def parts(self) -> Parts:
        """The inverse of `of`."""
        if self.bases is None:
            return as_cores(self.train._slices)
        return list(map(_table, self.train._slices, self.bases))


def _orthonormal_basis(blocks: tuple[Block, ...]) -> tuple[list[Term], Array]:
    """A basis of the span of the blocks, and their coordinates (blocks, basis)."""
    size = blocks[0].size
    positions, values = on_common_pattern(blocks)
    norms = row_norms(values)[:, None]
    basis: list[Term] = []
    coordinates = []
    if any(block.kind == "identity" for block in blocks):
        diagonal = positions % (size + 1) == 0
        means = values[:, diagonal].mean(axis=1, keepdims=True)
        values[:, diagonal] -= means
        basis.append((1 / math.sqrt(size), identity_block(size)))
        coordinates.append(means * math.sqrt(size))
    vectors, carry = svd_split((values / norms).T)
    kept = row_norms(carry) > OPERATION_NOISE
    basis += [term_from_entries(size, positions, vector) for vector in vectors.T[kept]]
    coordinates.append(carry[kept].T * norms)
    return basis, np.hstack(coordinates)


def _table(core: Array, basis: list[Term]) -> Table:
    """The table with the coordinates (K, R, R') in this basis."""
    scales, blocks = zip(*basis)
    which, left, right = np.nonzero(core)
    weights = core[which, left, right] * np.array(scales)[which]
    return Table(blocks[0].size, core.shape[1:], blocks, left, right, which, weights)


def rounded(parts: Any, sizes: Sequence[int], tol: float, max_rank: Any) -> Parts:
    """The operator at the ranks of its TT-SVD; with its own blocks, if some channels suffice."""
    tol = min(tol, _LOOSEST)
    if max_rank is not None:
        max_rank = train_ranks(max_rank, [size**2 for size in sizes], "max_rank")
    has_tables = isinstance(parts[0], Table)
    parts = compress(parts) if has_tables else compress_cores(parts)
    exact = Coordinates.of(parts)
    result = exact.train.round(tol, max_rank)
    if result.ranks == exact.train.ranks:
        return parts
    is_filled = not has_tables and np.mean([np.mean(core != 0) for core in parts]) > _FILLED_SHARE
    kept = None if is_filled else _sufficient_channels(exact.train, result, tol)
    if kept is None:
        return exact._replace(train=result).parts()
    bonds = zip(parts, kept, kept[1:])
    if has_tables:
        return [table.selected(rows, columns) for table, rows, columns in bonds]
    return [core[rows][..., columns] for core, rows, columns in bonds]


def permuted(operator: StoredOperator, axes: Sequence[int], tol: float) -> Parts:
    """The operator with mode `axes[μ]` in place μ, to the relative accuracy `tol`."""
    products = None if operator._dense_cores else products_of(operator._tables, _MAX_PRODUCTS)
    if products is None:
        train, bases = Coordinates.of(operator._parts)
        bases = bases and [bases[mode] for mode in axes]
        return Coordinates(train.transpose(axes, tol=min(tol, _LOOSEST)), bases).parts()
    places = np.argsort(axes).tolist()
    moved = [
        Product(1.0, tuple(sorted((places[mode], w, block) for mode, w, block in product.factors)))
        for product in products
    ]
    sizes = [operator._sizes[mode] for mode in axes]
    return rounded(tables_from_products(sizes, moved), sizes, tol, None)


def _sufficient_channels(exact: TensorTrain, result: TensorTrain, tol: float) -> list[Array] | None:
    """The largest channels of each bond, as many as `result` has, if they alone meet `tol`."""
    cores = exact._slices
    allowed = result.log_norm() + math.log(tol) if tol else -math.inf
    lefts = _cores.bond_exponents(cores)
    rights = _cores.bond_exponents(_cores.mirror(cores))[::-1]
    kept = []
    for left, right, rank in zip(lefts, rights, result.ranks):
        levels = left + right
        order = np.argsort(-levels, kind="stable")
        if np.any((levels[order[rank:]] - _ESTIMATE_BITS) * math.log(2) > allowed):
            return None
        kept.append(np.sort(order[:rank]))
    part = [core[:, rows][:, :, columns] for core, rows, columns in zip(cores, kept, kept[1:])]
    return kept if (exact - TensorTrain._from_slices(part)).log_norm() <= allowed else None
