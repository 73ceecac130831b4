"""What ALS tries where its Galerkin sweeps fail.

Galerkin sweeps minimize the energy of a definite A, and mostly converge for other operators too,
but need not. A small system is then factorized whole. For a large one, sweeps on Aᴴ A X = Aᴴ F
minimize the residual. They cannot diverge, but square the rank and the condition of the operator,
so they take over only for as long as they make good progress.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..formats._cores import Canonical
from ..formats._train import TensorTrain
from ..local._work import DENSE_UNKNOWNS, dense_work
from ..operators._operator import TTOperator
from ._galerkin import Equations, Galerkin, has_free_ranks

# Galerkin sweeps count as failing unless this many lower their estimate by this factor.
_SLOW_SWEEPS = 2
_SLOW_FACTOR = 0.1
# The normal equations are then tried, once the sweeps have cost this much per mode and channel,
# which is about what a trial costs; and again each time that their work has grown by this factor.
_TRIAL_WORK = 1000.0
_RETRY_FACTOR = 3
# They keep their turn while they have cost less than this share of the Galerkin sweeps, or two
# sweeps lower the true residual by this factor.
_TRIAL_SHARE = 0.25
_GOOD_PROGRESS = 0.5
# Above this rank of A, the square of it is too much to sweep with.
_SQUARABLE_RANK = 32


class Remedy:
    """Another way from the `start` of some Galerkin sweeps to their solution."""

    def __init__(self, galerkin: Galerkin, start: Canonical) -> None:
        self.galerkin = galerkin
        self.start = start
        unknowns, order = math.prod(galerkin.sizes), len(galerkin.sizes)
        self._is_small = unknowns <= DENSE_UNKNOWNS and has_free_ranks(galerkin.problem)
        channels = max(part.shape[-1] for part in galerkin.equations.operator)
        # The work that the Galerkin sweeps may spend before the next attempt.
        self.waits_for = (
            dense_work(unknowns, 1, False) if self._is_small else _TRIAL_WORK * channels * order
        )

    @property
    def is_due(self) -> bool:
        """Whether the sweeps, on an operator that is not definite, cost much and achieve little."""
        galerkin, span = self.galerkin, _SLOW_SWEEPS
        estimates = galerkin.estimates
        if galerkin.solver.definite or galerkin.spent < self.waits_for or len(estimates) <= span:
            return False
        return min(estimates[-span:]) > _SLOW_FACTOR * min(estimates[:-span])

    def attempt(self, is_last_resort: bool) -> bool:
        """Have a turn. Returns whether the Galerkin sweeps can do no better after it."""
        galerkin = self.galerkin
        if self._is_small:
            # One group of all modes, whose local system is A X = F, is refined until that stalls.
            equations = galerkin.equations._replace(is_whole=True)
            Galerkin(galerkin.problem, galerkin.monitor, equations, self.start).run()
        elif not galerkin.solver.definite and self._normal_sweeps is not None:
            self._take_turn(self._normal_sweeps, is_last_resort)
        return self._is_small

    @cached_property
    def _normal_sweeps(self) -> Galerkin | None:
        """Sweeps on Aᴴ A X = Aᴴ F; None if those equations are too large, or say nothing."""
        galerkin = self.galerkin
        operator = TTOperator._from_parts(galerkin.equations.operator)
        if max(operator.ranks) > _SQUARABLE_RANK:
            return None
        rhs = (operator.H @ TensorTrain._from_slices(galerkin.equations.rhs)).round()
        size = rhs.norm()
        if not size:
            return None
        squared = operator.H @ operator / size
        equations = Equations(squared._parts, (rhs / size)._slices, hermitian=True, is_normal=True)
        return Galerkin(galerkin.problem, galerkin.monitor, equations, self.start)

    def _take_turn(self, sweeps: Galerkin, is_last_resort: bool) -> None:
        """Sweep while that goes well, or as the last resort until it stalls."""
        monitor = self.galerkin.monitor
        self.waits_for = _RETRY_FACTOR * self.galerkin.spent
        monitor.stalls.restart()
        residuals: list[float] = []
        while not monitor.done:
            if sweeps.step():
                self.waits_for = math.inf
                break
            # With `check_every`, a sweep may go unchecked.
            if not math.isnan(residual := monitor.rows[-1].residual):
                residuals.append(residual)
            is_slow = len(residuals) > 2 and residuals[-1] > _GOOD_PROGRESS * residuals[-3]
            is_costly = sweeps.spent > _TRIAL_SHARE * self.galerkin.spent
            if is_slow and is_costly and not is_last_resort:
                break
        if not is_last_resort:
            monitor.stalls.restart()
