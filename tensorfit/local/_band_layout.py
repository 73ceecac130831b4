"""The sparsity pattern of a mode, in the order that gives it the narrowest band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._checks import Array
from .._linalg import LinearMap
from ..operators._dense import SMALL_MODE


class BandLayout(NamedTuple):
    """The rows and columns of a pattern and its half width, after the mode is put in `order`."""

    rows: Array
    columns: Array
    width: int
    order: Array | None

    def in_order(self, solve: LinearMap) -> LinearMap:
        """A solve in this order, as one in the order of the mode."""
        order = self.order
        if order is None:
            return solve
        places = np.argsort(order)
        return lambda rhs: solve(rhs[order])[places]


def band_layout(positions: Array, size: int) -> BandLayout:
    """The layout of the `positions` i n + j: as they are, or by reverse Cuthill-McKee."""
    rows, columns = np.divmod(positions, size)
    plain = BandLayout(rows, columns, int(np.abs(rows - columns).max(initial=0)), None)
    if plain.width <= 1 or size <= SMALL_MODE:
        return plain
    graph = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
    places = np.argsort(order)
    width = int(np.abs(places[rows] - places[columns]).max())
    return BandLayout(places[rows], places[columns], width, order) if width < plain.width else plain
