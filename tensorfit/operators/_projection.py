"""The residual of a Tucker tensor in small bases, so that its cost stops depending on n."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import Array
from .._linalg import adjoint, row_norms, svd_split
from ..formats._cores import mirror
from ._blocks import TINY, Block
from ._system import System
from ._table import mirror_tables

# A mode that would shrink by less than this factor does not repay the SVD and the dense blocks.
_MIN_SHRINKAGE = 1.5


def in_small_bases(system: System, factors: Sequence[Array]) -> tuple[System, list[Array]]:
    """A system and orthonormal factors that give a Tucker core the same norm of A X − F.

    The mode vectors of A X − F lie in the span of those of F and of each block times the factor U.
    In an orthonormal basis Q of that span, a block B becomes [Qᴴ B U, 0] and U the identity.
    """
    factors = list(factors)
    tables, rhs = list(system.forward.tables), list(system.forward.rhs)
    for mode, (table, factor) in enumerate(zip(tables, factors)):
        rank = factor.shape[1]
        fibres = rhs[mode].reshape(table.size, -1)
        size = rank * len(table.blocks) + fibres.shape[1]
        if _MIN_SHRINKAGE * size > table.size:
            continue
        vectors = np.hstack([*(block @ factor for block in table.blocks), fibres])
        basis = svd_split(vectors / (row_norms(vectors.T) + TINY))[0]
        *images, small = np.split(
            adjoint(basis) @ vectors, rank * np.arange(1, len(table.blocks) + 1), 1
        )
        positions = (size * np.arange(size)[:, None] + np.arange(rank)).ravel()
        blocks = tuple(Block(size, positions, image.ravel()) for image in images)
        tables[mode] = replace(table, size=size, blocks=blocks)
        rhs[mode] = small.reshape(size, *rhs[mode].shape[1:])
        factors[mode] = np.eye(size, rank)
    forward = replace(system.forward, tables=tuple(tables), rhs=rhs)
    backward = replace(system.backward, tables=mirror_tables(tables), rhs=mirror(rhs))
    return replace(system, forward=forward, backward=backward), factors
