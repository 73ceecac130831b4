"""Which modes a linear solve visits together, by what its sweeps cost.

Small neighbours start as one mode. A quantized axis, a line, becomes one mode with sparse blocks
once its ranks are high: its local system is then solved as that of any long mode is, while those
of its digits are all ill-conditioned.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..local._work import line_work
from ..operators._packed import Packed
from ..preconditioners._analysis import has_small_modes
from ._groups import small_groups
from ._merging import Part, find_lines, merge_dense

# Neighbours are merged up to this size, this many modes, and this many rows n R of the operator's
# core. Larger groups take fewer calls, and a product with the core costs the square of its rows.
_GROUP_SIZE = 16
_GROUP_MODES = 3
_GROUP_ROWS = 64
# They are parted when the solves cost this many times the rest: smaller systems can be factorized.
_DEAR_SOLVES = 2.0
# Lines are looked for once a sweep's solves cost this much per mode, about as the search does.
_SEARCH_WORK = 500.0
# A line is merged if its visit costs at most this many times those to its modes. They grow faster.
_LINE_ALLOWANCE = 1.5


class Grouping:
    """The `groups` of the modes of an operator: ranges that follow each other."""

    def __init__(self, operator: Sequence[Part], sizes: Sequence[int], largest: float) -> None:
        self._operator = operator
        self._sizes = sizes
        self._largest = largest
        self._may_part = False
        self._seeks_lines = False
        self._merged_lines: list[range] = []
        self._arrange()

    @classmethod
    def apart(cls, operator: Sequence[Part], sizes: Sequence[int]) -> Grouping:
        """Each mode by itself, for good."""
        return cls(operator, sizes, 0)

    @classmethod
    def whole(cls, operator: Sequence[Part], sizes: Sequence[int]) -> Grouping:
        """All modes as one, for good."""
        return cls(operator, sizes, math.inf)

    @classmethod
    def by_work(cls, operator: Sequence[Part], sizes: Sequence[int], hermitian: bool) -> Grouping:
        """Groups that `adapt` may change."""
        channels = max(part.shape[-1] for part in operator)
        grouping = cls(
            operator,
            sizes,
            min(_GROUP_SIZE, max(min(sizes), 2) ** _GROUP_MODES, _GROUP_ROWS // channels),
        )
        # For other operators the groups stay, since Galerkin's projection is more stable in them.
        grouping._may_part = hermitian
        grouping._seeks_lines = has_small_modes(sizes)
        return grouping

    def _arrange(self) -> None:
        self.groups: list[range] = []
        start = 0
        for line in sorted(self._merged_lines, key=lambda line: line.start):
            self.groups += small_groups(self._sizes, range(start, line.start), self._largest)
            self.groups.append(line)
            start = line.stop
        self.groups += small_groups(self._sizes, range(start, len(self._sizes)), self._largest)

    @cached_property
    def _lines(self) -> dict[range, Packed]:
        return find_lines(self._operator)

    def operator(self) -> list[Part]:
        """The core of the operator in each group. Groups of the very same cores share one."""
        known: dict[tuple[int, ...], Part] = {}
        merged: list[Part] = []
        for group in self.groups:
            parts = self._operator[group.start : group.stop]
            if len(group) == 1:
                merged.append(parts[0])
            elif group in self._merged_lines:
                merged.append(self._lines[group].to_table())
            else:
                key = tuple(map(id, parts))
                if key not in known:
                    known[key] = merge_dense(parts)
                merged.append(known[key])
        return merged

    def _cheaper_lines(
        self, work: Sequence[float], ranks: Sequence[int], definite: bool
    ) -> list[range]:
        """The lines whose modes have cost more than one visit to them would."""
        lengths = [len(group) for group in self.groups]
        by_mode = np.repeat(np.divide(work, lengths), lengths)
        bonds = [1, *np.repeat([*ranks, 1], lengths)]
        return [
            line
            for line, core in self._lines.items()
            if line not in self._merged_lines
            and line_work(core, bonds[line.start], bonds[line.stop], definite)
            < _LINE_ALLOWANCE * by_mode[line.start : line.stop].sum()
        ]

    def adapt(
        self,
        solves: Mapping[int, float],
        visits: Mapping[int, float],
        ranks: Sequence[int],
        definite: bool,
    ) -> bool:
        """Merge or part modes after a sweep, and say whether the groups have changed.

        `solves` and `visits` hold the work of each group's solve and of the rest of its visit.
        `ranks` are those between the groups.
        """
        before = self.groups
        small = [
            index
            for index, group in enumerate(before)
            if len(group) > 1 and group not in self._merged_lines
        ]
        are_dear = sum(solves[k] for k in small) > _DEAR_SOLVES * sum(visits[k] for k in small)
        if are_dear and self._may_part:
            self._largest = 0
        if self._seeks_lines and sum(solves.values()) > _SEARCH_WORK * len(self._sizes):
            work = [solves[index] + visits[index] for index in range(len(before))]
            self._merged_lines += self._cheaper_lines(work, ranks, definite)
        self._arrange()
        return self.groups != before

    def part_lines(self) -> bool:
        """Do without lines from now on, and say whether the groups have changed."""
        had_lines = bool(self._merged_lines)
        self._seeks_lines = False
        self._merged_lines = []
        self._arrange()
        return had_lines
