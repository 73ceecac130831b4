"""The tables of a second-order operator with mixed derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..operators._blocks import Term
from ..operators._compression import compress
from ..operators._table import Entry, Table


def coupled_tables(
    own: Sequence[Term], mass: Sequence[Term], derivative: Sequence[Term], coupling: Array
) -> tuple[Table, ...]:
    """Σ_μ K_μ + Σ_{μ<ν} coupling[μ, ν] (C_μᵀ C_ν + C_μ C_νᵀ), with masses in all other modes.

    Besides the two channels of a Kronecker sum, a bond carries C_μ and C_μᵀ for each mode μ on its
    left that has a partner on its right. Compression merges those that depend on each other, which
    leaves the rank 2 + rank(coupling[:k, k:]) at bond k when the C_μ are skew.
    """
    order, tables = len(own), []
    waiting: list[int] = []
    for mode, (weight, block) in enumerate(derivative):
        pair = (weight, block), (weight, block.transposed)
        done = int(mode < order - 1)
        entries: list[Entry] = [(0, done, *own[mode])]
        entries += [(0, 0, *mass[mode])] if done else []
        entries += [(1, done, *mass[mode])] if mode else []
        still = [other for other in [*waiting, mode] if np.any(coupling[other, mode + 1 :])]
        outgoing = {other: 2 + 2 * slot for slot, other in enumerate(still)}
        for side in (0, 1):
            if mode in outgoing:
                entries.append((0, outgoing[mode] + side, *pair[side]))
            for slot, other in enumerate(waiting):
                row = 2 + 2 * slot + side
                entries.append((row, done, coupling[other, mode] * weight, pair[1 - side][1]))
                if other in outgoing:
                    entries.append((row, outgoing[other] + side, *mass[mode]))
        shape = 1 + (mode > 0) + 2 * len(waiting), 1 + done + 2 * len(still)
        tables.append(Table.build(block.size, shape, entries))
        waiting = still
    return compress(tables)
