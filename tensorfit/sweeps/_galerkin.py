"""Sweeps on one linear system, with the modes in the groups that cost least."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg import EPSILON, norm
from ..formats._cores import Canonical, Cores, bond_ranks, mirror
from ..formats._train import TensorTrain
from ..kernels._backend import Kernels
from ..operators._merging import Part, find_lines, merge_dense
from ..operators._operator_core import operator_cores
from ..operators._packed import Packed
from ..preconditioners._analysis import has_small_modes
from ..preconditioners._protocol import Preconditioner
from ..runs._problem import Problem
from ._alternation import Sweep
from ._costs import line_cost
from ._groups import merge, small_groups, unmerge
from ._inverses import local_inverses
from ._linear import LinearUpdater
from ._local_solver import LocalSolver

# The share of `tol` that the truncations of a sweep may use, and that of the rounding after it.
_SWEEP_SHARE = 0.5
_FINAL_SHARE = 0.6
# Neighbours are first merged up to this size: at low ranks a visit costs mostly its calls. They are
# parted when the solves cost this many times the rest, since smaller systems can be factorized.
_GROUP_SIZE = 8
_DEAR_SOLVES = 2.0

# The most rows n R of a merged core of the operator. A product with it costs their square.
_GROUP_ROWS = 64
# In a group of up to this many modes, a bond has about the gain of those at the group's ends. The
# bonds of a larger group share the accuracy of this many.
_NEAR_BONDS = 3
# Lines are looked for once a sweep's solves cost this much per mode, about as the search does.
_SEARCH_COST = 300.0
# A line is merged if its visit costs at most this many times those to its modes. They grow faster.
_LINE_ALLOWANCE = 1.5
# A limit from this rank on is that of the memory, and far off.
_FAR_RANK = 256
# The residual estimate of a sweep counts as stuck above this share of the one two sweeps earlier.
_STUCK = 0.5


class Equations(NamedTuple):
    """B X = G, with ‖G‖ = 1: the cores of B and of G, and any preconditioner for B."""

    operator: Sequence[Part]
    rhs: Cores
    hermitian: bool
    preconditioner: Preconditioner | None = None


class Galerkin:
    """The state of ALS on some `equations` whose solution is that of the problem.

    If the ranks are free, small modes are merged, and so is each quantized axis (a line) once its
    ranks make that cheaper. With `whole`, all modes are one, and its system is factorized.
    """

    def __init__(
        self,
        problem: Problem,
        kernels: Kernels,
        equations: Equations,
        start: Canonical,
        whole: bool = False,
    ) -> None:
        self.problem = problem
        self.kernels = kernels
        self.equations = equations
        self.sizes = problem.system.shape
        # A merged mode has no inner bonds to limit, and a preconditioner knows the modes as given.
        may_merge = has_free_ranks(problem) and equations.preconditioner is None
        self._seeks_lines = may_merge and not whole and has_small_modes(self.sizes)
        inverses = [] if whole else local_inverses(False, equations.preconditioner)
        self.solver = LocalSolver(inverses, equations.hermitian, problem.budget.expired)
        self.updater = LinearUpdater(self.solver, problem.adaptive)
        # The share of `tol` that the thresholds aim at; lowered when they prove too loose.
        self.share = 1.0
        # For each sweep, the residual that its visits met.
        self.estimates: list[float] = []
        # The nominal cost of all sweeps, and whether the last one raised the ranks.
        self.spent = 0.0
        self.grew = False
        self._merged_lines: list[range] = []
        channels = max(part.shape[-1] for part in equations.operator)
        self._group_size = min(_GROUP_SIZE, _GROUP_ROWS // channels) if may_merge and not whole else 0
        modes = range(len(self.sizes))
        if whole:
            self._begin(start, [modes])
        elif may_merge:
            self._regroup(start, [])
        else:
            self._begin(start, [range(mode, mode + 1) for mode in modes])

    @cached_property
    def _lines(self) -> dict[range, Packed]:
        return find_lines(self.equations.operator)

    def _merged_operator(self, groups: Sequence[range]) -> list[Part]:
        known: dict[tuple[int, ...], Part] = {}
        merged = []
        for group in groups:
            parts = self.equations.operator[group.start : group.stop]
            key = tuple(map(id, parts))
            if len(group) == 1:
                known[key] = parts[0]
            elif group in self._merged_lines:
                known[key] = self._lines[group].to_table()
            elif key not in known:
                known[key] = merge_dense(parts)
            merged.append(known[key])
        return merged

    def _begin(self, train: Canonical, groups: list[range]) -> None:
        """Set the sweep up at a train, with these groups of modes."""
        problem = self.problem
        self.groups = groups
        cores = merge(train.forward, groups)
        self.sweep = Sweep(
            self.kernels,
            [operator_cores(self._merged_operator(groups), self.kernels)],
            [merge(self.equations.rhs, groups)],
            mirror(cores) if train.mirrored else cores,
            train.mirrored,
            [problem.limits[group.stop - 1] for group in groups[:-1]] if problem.adaptive else None,
            problem.rng,
        )
        self.solver.forget_modes()

    def _regroup(self, train: Canonical, lines: list[range]) -> None:
        self._merged_lines = sorted(lines, key=lambda line: line.start)
        groups, start = [], 0
        for line in self._merged_lines:
            groups += [*small_groups(self.sizes, range(start, line.start), self._group_size), line]
            start = line.stop
        self._begin(
            train,
            groups + small_groups(self.sizes, range(start, len(self.sizes)), self._group_size),
        )

    def _cheaper_lines(self) -> list[range]:
        """The lines whose modes have cost more in the last sweep than one visit would."""
        solves = sum(self.solver.costs.values())
        if not self._seeks_lines or solves < _SEARCH_COST * len(self.sizes):
            return []
        costs, ranks = np.zeros(len(self.sizes)), np.ones(len(self.sizes) + 1, int)
        for index, (group, rank) in enumerate(zip(self.groups, (*self.ranks, 1))):
            costs[group.start : group.stop] = (
                self.solver.costs[index] + self.updater.costs[index]
            ) / len(group)
            ranks[group.start + 1 : group.stop + 1] = rank
        return [
            line
            for line, core in self._lines.items()
            if line not in self._merged_lines
            and line_cost(core, ranks[line.start], ranks[line.stop], self.solver.definite)
            < _LINE_ALLOWANCE * costs[line.start : line.stop].sum()
        ]

    def _adapt_groups(self) -> None:
        """Merge or part modes, by what the last sweep has cost."""
        merged = [
            index
            for index, group in enumerate(self.groups)
            if len(group) > 1 and group not in self._merged_lines
        ]
        solves = sum(self.solver.costs[index] for index in merged)
        visits = sum(self.updater.costs[index] for index in merged)
        must_part = bool(self._group_size) and solves > _DEAR_SOLVES * visits
        if must_part:
            self._group_size = 0
        cheaper = self._cheaper_lines()
        if cheaper or must_part:
            self._regroup(self.iterate()()._canonical()[0], self._merged_lines + cheaper)

    def split_lines(self) -> None:
        """Go on without merged lines."""
        if self._merged_lines:
            self._seeks_lines = False
            self._regroup(self.iterate()()._canonical()[0], [])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks between the groups, in the order of the modes."""
        return bond_ranks(self.sweep.cores)[:: -1 if self.sweep.mirrored else 1]

    def _accuracy(self, share: float) -> float:
        """The residual that each bond may leave: their squares add up."""
        bonds = sum(min(len(group), _NEAR_BONDS) for group in self.groups)
        return share * self.share * max(self.problem.tol, EPSILON) / math.sqrt(bonds)

    def run(self) -> None:
        """One sweep."""
        self._adapt_groups()
        before = sum(self.ranks)
        self.updater.begin(self._accuracy(_SWEEP_SHARE))
        self.sweep.run(self.updater)
        self.estimates.append(math.sqrt(self.updater.tangent + self.sweep.normal))
        self.spent += sum(self.solver.costs.values()) + sum(self.updater.costs.values())
        self.grew = sum(self.ranks) > before

    @property
    def expected(self) -> float:
        """The residual after the last sweep, from the one that its visits met and the trend."""
        *earlier, latest = self.estimates[-2:]
        trend = latest / earlier[0] if earlier and earlier[0] else 0.0
        return latest * min(max(trend, 0.1), 1.0)

    @property
    def is_stuck(self) -> bool:
        """Whether the estimate has stopped falling. It is compared within one direction."""
        return len(self.estimates) > 2 and self.estimates[-1] > _STUCK * self.estimates[-3]

    def _thresholds(self, gains: list[float], size: float) -> list[float]:
        """For each bond of the modes, the norm that may be dropped, given the groups' `gains`."""
        typical = self.problem.gain(size)
        accuracy = self._accuracy(_FINAL_SHARE)
        thresholds = []
        for group, left, right in zip(self.groups, [0.0, *gains], [*gains, 0.0]):
            inner = accuracy / (max(left, right) or typical)
            if len(group) > _NEAR_BONDS:
                inner = min(inner, accuracy / typical) * math.sqrt(_NEAR_BONDS / len(group))
            thresholds += [inner] * (len(group) - 1) + [accuracy / (right or typical)]
        return thresholds[:-1]

    def iterate(self) -> Callable[[], TensorTrain]:
        """A function that makes the present train, without what enrichment has added in vain."""
        problem, sweep = self.problem, self.sweep
        thresholds = [0.0] * len(problem.limits)
        if problem.adaptive:
            gains = [bond.gain for bond in sweep.bonds[1:]][:: -1 if sweep.mirrored else 1]
            thresholds = self._thresholds(gains, norm(sweep.cores[-1]))
        arguments = sweep.cores, sweep.mirrored, self.sizes, thresholds, problem.limits
        return lambda: TensorTrain._from_canonical(unmerge(self.kernels, *arguments))


def has_free_ranks(problem: Problem) -> bool:
    """Whether no rank limit is in sight, so that modes may be merged and their bonds lost."""
    if not problem.adaptive:
        return False
    return all(
        limit >= min(full, _FAR_RANK) for limit, full in zip(problem.limits, problem.full_ranks)
    )
