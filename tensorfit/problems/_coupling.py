"""The tables of an operator whose terms couple pairs of modes."""

from __future__ import annotations

from collections.abc import Sequence

from .._checks import Array
from ..operators._blocks import Term
from ..operators._compression import compress
from ..operators._table import Entry, Table


def coupled_tables(
    first: Sequence[Term], second: Sequence[Term], mass: Sequence[Term], coupling: Array
) -> tuple[Table, ...]:
    """Σ_{μ≠ν} coupling[μ, ν] P_μ Q_ν for P = `first` and Q = `second`, with masses elsewhere.

    Besides the two channels of a Kronecker sum, a bond carries P_μ and Q_μ for each mode μ on its
    left that has a partner on its right. Compression merges those that depend on each other.
    """
    order, tables = len(mass), []
    partners = (coupling != 0) | (coupling.T != 0)
    waiting: list[int] = []
    for mode, pair in enumerate(zip(first, second)):
        done = int(mode < order - 1)
        entries: list[Entry] = [(0, 0, *mass[mode])] if done else []
        entries += [(1, done, *mass[mode])] if mode else []
        still = [other for other in [*waiting, mode] if partners[other, mode + 1 :].any()]
        outgoing = {other: 2 + 2 * slot for slot, other in enumerate(still)}
        for side, factors in enumerate((coupling[:, mode], coupling[mode])):
            if mode in outgoing:
                entries.append((0, outgoing[mode] + side, *pair[side]))
            weight, block = pair[1 - side]
            for slot, other in enumerate(waiting):
                row = 2 + 2 * slot + side
                entries.append((row, done, factors[other] * weight, block))
                if other in outgoing:
                    entries.append((row, outgoing[other] + side, *mass[mode]))
        shape = 1 + (mode > 0) + 2 * len(waiting), 1 + done + 2 * len(still)
        tables.append(Table.build(mass[mode][1].size, shape, entries))
        waiting = still
    return compress(tables)
