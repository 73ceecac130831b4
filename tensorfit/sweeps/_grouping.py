"""Which modes are visited together.

A visit to a small core costs mostly its calls, so small neighbours form one group. A quantized
axis, a *line*, can become one mode with sparse blocks. Its local problem is then solved as that of
any long mode is, while those of its digits are all ill-conditioned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg import EPSILON, INHERITED_NOISE
from ..formats._ranks import train_ranks
from ..local._work import line_work
from ..operators._dense import tables_of
from ..operators._dense_tables import DenseTables, mode_sizes, parts
from ..operators._frobenius import ScaledOperator
from ..operators._packed import Packed
from ..operators._table import Table
from ..preconditioners._analysis import has_small_modes
from ._groups import GROUP_MODES, small_groups
from ._merging import Part, find_lines, merge_dense

# Neighbours are merged up to a size, and this many rows n R of the operator's core. Larger groups
# take fewer calls and more operations. The larger size is for fits of many sweeps at low ranks.
_GROUP_SIZE, _LARGER_GROUP_SIZE = 8, 16
_GROUP_ROWS = 64
# Lines are looked for once the solves have cost this much per mode, about as the search does.
_SEARCH_WORK = 500.0
# The most points in a line.
_LONGEST_LINE = 2**13
# A visit holds about 20 arrays of its core's size, while the digits of a line need next to no
# memory. So a line that will have more entries than this counts as this many visits.
_LARGE_CORE, _LARGE_CORE_VISITS = 2**19, 10
# A rank limit from here on hardly binds inside a group.
_FAR_RANK = 256


def are_free(limits: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether no rank limit is in sight, so that modes may be merged and their bonds lost."""
    return all(limit >= far for limit, far in zip(limits, train_ranks(_FAR_RANK, shape)))


def _line_price(core: Packed, ranks: tuple[int, int], growth: float, definite: bool) -> float:
    """The work that the digits of a line may take before it is merged, between these ranks."""
    rank, columns = (math.ceil(growth * rank) if rank > 1 else 1 for rank in ranks)
    if core.size * rank * columns > _LARGE_CORE:
        return _LARGE_CORE_VISITS * line_work(core, rank, columns, definite)
    return line_work(core, *ranks, definite)


class Grouping:
    """The `groups` of the modes of some operators: ranges that follow each other.

    Neighbours are merged up to the size `largest`; by default, as far as that pays.
    """

    def __init__(
        self,
        operators: Sequence[Sequence[Part]],
        sizes: Sequence[int],
        largest: float | None = None,
        many_sweeps: bool = False,
    ) -> None:
        self._operators = operators
        self._sizes = sizes
        self._seeks_lines = largest is None and has_small_modes(sizes)
        if largest is None:
            channels = max(part.shape[-1] for operator in operators for part in operator)
            size = _LARGER_GROUP_SIZE if many_sweeps else _GROUP_SIZE
            largest = min(size, max(min(sizes), 2) ** GROUP_MODES, _GROUP_ROWS // channels)
        self._largest = largest
        # The lines, once they have been looked for.
        self._lines: dict[range, list[Packed]] | None = None
        self._merged_lines: dict[range, list[Packed]] = {}
        self._arrange()

    def _arrange(self) -> None:
        self.groups: list[range] = []
        start = 0
        for line in sorted(self._merged_lines, key=lambda line: line.start):
            self.groups += small_groups(self._sizes, range(start, line.start), self._largest)
            self.groups.append(line)
            start = line.stop
        self.groups += small_groups(self._sizes, range(start, len(self._sizes)), self._largest)

    def operator(self, index: int = 0) -> list[Part]:
        """The core of an operator in each group. Groups of the very same cores share one."""
        known: dict[tuple[int, ...], Part] = {}
        merged: list[Part] = []
        for group in self.groups:
            own = self._operators[index][group.start : group.stop]
            key = tuple(map(id, own))
            if len(group) == 1:
                merged.append(own[0])
            elif group in self._merged_lines:
                merged.append(self._merged_lines[group][index].to_table())
            else:
                if key not in known:
                    known[key] = merge_dense(own)
                merged.append(known[key])
        return merged

    def merge_all_lines(self) -> None:
        """Make each axis one group, unless one is too long: its parts would be worse than digits.

        These lines are never parted again, so they drop only what rounding errors can explain.
        """
        if self._seeks_lines:
            # The margin of one digit shows an axis that would be cut.
            lines = find_lines(self._operators, 16 * EPSILON, 4 * _LONGEST_LINE)
            if all(cores[0].size <= _LONGEST_LINE for cores in lines.values()):
                self._merged_lines = lines
                self._arrange()

    def merge_costly_lines(
        self,
        solves: Sequence[float],
        visits: Sequence[float],
        ranks: Sequence[int],
        growth: float,
        definite: bool,
    ) -> bool:
        """Merge all lines once their modes have cost more than visits to them. Says if it did.

        If they were merged one by one, the digits of the others would take ever higher ranks.
        `solves` and `visits` hold the work of each group's solve and of the rest of its visit.
        `ranks` are those between the groups, and are expected to rise by the factor `growth`.
        """
        if not self._seeks_lines or sum(solves) <= _SEARCH_WORK * len(self._sizes):
            return False
        if self._lines is None:
            self._lines = find_lines(self._operators, INHERITED_NOISE, _LONGEST_LINE)
        lengths = [len(group) for group in self.groups]
        by_mode = np.repeat(np.add(solves, visits) / lengths, lengths)
        bonds = [1, *np.repeat([*ranks, 1], lengths)]
        gain = sum(
            by_mode[line.start : line.stop].sum()
            - _line_price(core, (bonds[line.start], bonds[line.stop]), growth, definite)
            for line, (core,) in self._lines.items()
        )
        return gain > 0 and self.merge_found_lines()

    def merge_found_lines(self) -> bool:
        """Merge the lines that `merge_costly_lines` has found, at any price. Says if it did."""
        if not (self._seeks_lines and self._lines):
            return False
        self._merged_lines, self._seeks_lines = self._lines, False
        self._arrange()
        return True

    def part_lines(self) -> bool:
        """Do without lines from now on, and say whether the groups have changed."""
        had_lines = bool(self._merged_lines)
        self._seeks_lines = False
        self._merged_lines = {}
        self._arrange()
        return had_lines


class Merged(NamedTuple):
    """Groups of modes; and with one mode for each, the operators, the shape and any rank limits."""

    groups: list[range]
    operators: Sequence[ScaledOperator]
    shape: tuple[int, ...]
    limits: Sequence[int] | None


def merged_at_once(operators: Sequence[ScaledOperator], limits: Sequence[int] | None) -> Merged:
    """Groups for a whole fit, with all lines merged.

    A linear solve can end within a few cheap sweeps over the digits, so it waits until a line pays.
    Eigenpairs and time steps always take more.
    """
    sizes = mode_sizes(operators[0].tables)
    may_merge = limits is None or are_free(limits, sizes)
    cores = [parts(a.tables) for a in operators]
    grouping = Grouping(cores, sizes, None if may_merge else 0, many_sweeps=True)
    grouping.merge_all_lines()
    groups = grouping.groups
    if len(groups) < len(sizes):
        pairs = enumerate(operators)
        operators = [a._replace(tables=_as_tables(grouping.operator(k))) for k, a in pairs]
    shape = tuple(math.prod(sizes[group.start : group.stop]) for group in groups)
    return Merged(groups, operators, shape, limits and [limits[g.stop - 1] for g in groups[:-1]])


def _as_tables(cores: Sequence[Part]) -> Sequence[Table]:
    dense = [core for core in cores if not isinstance(core, Table)]
    if len(dense) == len(cores):
        return DenseTables(dense)
    converted = iter(tables_of(dense))
    return tuple(core if isinstance(core, Table) else next(converted) for core in cores)
