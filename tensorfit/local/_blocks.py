"""Solves with the n × n diagonal blocks of a local operator.

Block (p, q) is Σ_ab l[a, p] r[b, q] W_ab, for the diagonals l and r of the two environments. Each
solver turns (l, r) into a function that solves, in an array (n, p q), each column with its block.
The function may overwrite its argument.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._linalg import LinearMap
from .._memory import PIECE_ENTRIES
from ._band_layout import BandLayout
from ._meshes import SharedFactors
from ._operator_core import OperatorCore, combined

# All blocks are eliminated at once up to this half width, and whatever the width up to this size.
# Beyond, the factors of all blocks cost more than a few shared ones that are less exact.
_NARROW = 8
_SMALL = 32
# Without Numba the elimination runs Python's loop over the mode, which pays up to this size.
_SHORT = 300


class Elimination:
    """For narrow bands: every block has its own LU factors, and one loop serves all."""

    def __init__(self, size: int, layout: BandLayout) -> None:
        self.size = size
        self.layout = layout

    def operations(self, blocks: int) -> tuple[float, float]:
        """About the operations, in loops, of a factorization and of a solve."""
        entries = self.size * (2 * self.layout.width + 1) * blocks
        # Bands that have left the cache are also slow to assemble.
        passes = 4 if entries < PIECE_ENTRIES else 30
        return entries * (self.layout.width + passes), 2 * entries

    def factorize(self, core: OperatorCore, left: Array, right: Array) -> LinearMap:
        """The solve for the diagonals `left` (R, p) and `right` (R', q)."""
        rows, columns, width, _ = self.layout
        values = core.pattern[1]
        # The operator's entries are laid out as a band, since they are fewer than the blocks'.
        band = np.zeros((self.size, 2 * width + 1, *values.shape[1:]), values.dtype)
        band[columns, width + rows - columns] = values
        bands = combined(band.reshape(-1, *values.shape[1:]), left, right)
        bands = bands.reshape(self.size, 2 * width + 1, -1)
        core.kernels.factorize_bands(bands)

        def solve(rhs: Array) -> Array:
            core.kernels.solve_bands(bands, rhs)
            return rhs

        return self.layout.in_order(solve)


def block_solver(core: OperatorCore, is_complex: bool) -> Elimination | SharedFactors:
    """The solver that suits the mode of `core`, for real or complex blocks. The core keeps it."""
    solvers = core.cache.block_solvers
    if is_complex not in solvers:
        size, layout = core.size, core.layout
        is_short = core.kernels.compiled or size <= _SHORT
        can_eliminate = size <= _SMALL or (layout.width <= _NARROW and is_short)
        solvers[is_complex] = (Elimination if can_eliminate else SharedFactors)(size, layout)
    return solvers[is_complex]
