"""The search for a level that the sweeps have skipped.

Sweeps improve one core at a time, so they stay in the valley or the symmetry sector of their
start. Once the k pairs (λ_i, X_i) meet `tol`, their levels are lifted by some w_i ≥ λ_k − λ_i,

    A + Σ w_i (M X_i) (M X_i)ᴴ,

and one more vector is swept from independent starts. A value below λ_k belongs to a vector outside
the span of the X_i, and proves that a level was skipped. Nothing proves the opposite. A search
ends once it settles above λ_k, or falls into that span, which it does long before it is accurate.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._checks import Array
from ..formats import _cores
from ..formats._cores import Cores
from ..operators._charges import exchanged_charges
from ..operators._dense_tables import parts
from ..preconditioners._analysis import has_small_modes
from ..runs._stalls import StallPolicy
from ..sweeps._driver import Driver
from ..sweeps._groups import GROUP_MODES, merge
from ..sweeps._sector import Sector, TooManyLabelsError
from ._levels import Levels, SearchLevels
from ._pairs import Pairs
from ._problem import EigenProblem
from ._product_states import ProductStates
from ._start import random_block
from ._updater import EigenUpdater

# A product state with less than this weight in the found vectors may lie in another valley.
_FOREIGN = 0.01
# Sweeps may lower it by this many times what they have gained on the best product state.
_GAIN_FACTOR = 1.5
# The random starts: for one pair; for several, or once a level has been skipped; and if the lowest
# level is multiple. Each falls into any vector of such a level, so 16 miss one of four at 1%.
_STARTS, _MORE_STARTS, _STARTS_FOR_MULTIPLE = 1, 2, 16
# The lowest level counts as multiple if it is split by less than this share of all the found ones.
_SPLITTING = 0.1


class Search(Driver):
    """The driver for one more vector, beside the `images` M X_i of the found ones."""

    def __init__(
        self,
        problem: EigenProblem,
        levels: SearchLevels,
        images: Sequence[Cores],
        start: Cores,
        slow: set[int],
    ) -> None:
        super().__init__(0.0, StallPolicy(lambda: False))
        self.problem = problem
        self.levels = levels
        self.updater = EigenUpdater(problem, levels, slow)
        self.sweep = problem.sweep(start, images, is_free=False)
        self.has_succeeded = self._has_failed = False

    @property
    def cores(self) -> Cores:
        """The vector, in the order of the modes."""
        return _cores.mirror(self.sweep.cores) if self.sweep.mirrored else self.sweep.cores

    def prepare(self) -> None:
        """Free the ranks after the first pass, whose enrichment would follow mere noise."""
        if len(self.estimates) == 1:
            self.sweep.set_limits(self.problem.limits)

    def run_pass(self) -> float:
        """One sweep, and the residual that it met."""
        self.updater.tangent[:] = 0
        self.sweep.run(self.updater)
        self.levels.end_sweep()
        return math.sqrt(self.updater.tangent[0] + self.sweep.normal_squared)

    def report(self, check: bool) -> float:
        """Judge the vector by its value, so that no residual need be checked."""
        levels = self.levels
        site, centre = self.sweep.last_site, self.sweep.cores[-1]
        known = sum(abs(np.vdot(image, centre)) ** 2 for image in site.tensors())
        whole = np.vdot(centre, site.mass(centre)).real
        is_spent = len(self.estimates) >= self.problem.budget.max_iter
        self.has_succeeded = levels.is_lower(levels.values[0])
        # At fixed ranks, the residual normal to the frames is not seen.
        has_settled = self.sweep.limits is not None and levels.has_settled(self.expected)
        self._has_failed = known > whole / 2 or has_settled or is_spent
        return math.nan

    @property
    def done(self) -> bool:
        """Whether the vector lies below the last level, or will not get there."""
        return self.has_succeeded or self._has_failed


class Searches:
    """The searches of one run. `states` are the low states of each merged mode."""

    def __init__(self, problem: EigenProblem, levels: Levels, states: Sequence[Array]) -> None:
        self.problem = problem
        self.levels = levels
        self.groups, merged = problem.merged
        # White noise in a long mode would take several sweeps to come down, so low states serve.
        self.states = [
            np.eye(len(own))
            if has_small_modes([len(own)]) or 1 < len(group) <= GROUP_MODES
            else own
            for own, group in zip(states, self.groups)
        ]
        # A copy keeps the layouts of the cores.
        self._single = copy.copy(merged)
        self._single.wanted = self._single.carried = 1
        self._random_starts = _STARTS if problem.wanted == 1 else _MORE_STARTS

    @cached_property
    def _charges(self) -> list[Array]:
        return exchanged_charges([parts(tables) for tables in self.problem.tables])

    def _steps(self, index: Sequence[int]) -> list[tuple[int, ...]]:
        """The least changes of the charges by another index in one mode: two for each charge."""
        given, steps = self.problem.sector, set()
        for mode, (own, i) in enumerate(zip(self._charges, index)):
            stays = slice(None) if given is None else given.labels[mode] == given.labels[mode][i]
            steps |= {tuple(step) for step in (own.T - own[:, i])[stays] if step.any()}
        return sorted(steps, key=lambda step: (np.abs(step).sum(), step))[: 2 * len(own)]

    def _neighbours(self, pairs: Pairs) -> Iterator[Sector]:
        """The sectors of conserved charges next to those of the vectors."""
        seen, neighbours = set(), []
        for single in pairs.singles if len(self._charges[0]) else []:
            index = _cores.largest_entry(single.cores)[:: -1 if single.mirrored else 1]
            own = np.sum([charges[:, i] for charges, i in zip(self._charges, index)], axis=0)
            seen.add(tuple(own))
            neighbours += [tuple(own + step) for step in self._steps(index)]
        for totals in dict.fromkeys(neighbours):
            if totals not in seen:
                yield Sector(self._charges, np.array(totals)).within(self.problem.sector)

    def _starts(
        self, pairs: Pairs, images: Sequence[Cores]
    ) -> Iterator[tuple[EigenProblem, Cores]]:
        """The best new product state, the neighbouring sectors, and then random trains."""
        single, values = self._single, pairs.values
        states = ProductStates(single, values[-1])
        weights = np.sum([states.overlaps(image) for image in images], axis=0)
        # The sweeps have been wherever one factor leads, so there only a lower value counts.
        is_seen = states.are_beside(weights >= _FOREIGN) & (states.values >= values[-1])
        foreign = np.where((weights < _FOREIGN) & ~is_seen, states.values, math.inf)
        gain = _GAIN_FACTOR * max(states.values.min() - values[0], 0)
        if SearchLevels(single, self.levels, values).is_lower(foreign.min() - gain):
            yield single, states.cores(int(foreign.argmin()))

        for sector in self._neighbours(pairs):
            confined = copy.copy(single)
            confined.sector = sector.on_groups(self.groups)
            # With too many charges to list their values, the other starts must do.
            with suppress(TooManyLabelsError):
                yield confined, random_block(confined)

        distances = values[1:] - values[0]
        is_multiple = len(distances) > 1 and distances[0] < _SPLITTING * distances[-1]
        for _ in range(_STARTS_FOR_MULTIPLE if is_multiple else self._random_starts):
            yield single, random_block(single, self.states)

    def with_lower_vector(self, pairs: Pairs, slow: set[int]) -> list[Cores] | None:
        """The vectors of the pairs on the merged modes, and one that lies lower; or None.

        `slow` is that of the run's `EigenUpdater`.
        """
        vectors = [merge(single.forward, self.groups) for single in pairs.singles]
        images = [self._single.weighted(vector) for vector in vectors]
        for problem, start in self._starts(pairs, images):
            levels = SearchLevels(problem, self.levels, pairs.values)
            search = Search(problem, levels, images, start, slow)
            search.run()
            if search.has_succeeded:
                self._random_starts = _MORE_STARTS
                return [*vectors, search.cores]
        return None
