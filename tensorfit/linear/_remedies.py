"""What ALS tries where its Galerkin sweeps fail, and how it chooses.

Galerkin sweeps minimize the energy of a definite A, and mostly converge for other operators too,
but need not. A small system can then be factorized whole. For a large one, sweeps on Aᴴ A X = Aᴴ F
minimize the residual. They cannot diverge, but square the rank and the condition of the operator.

The choice is made as in `local/_solver.py`. The *pace* of a method is the work that it takes to
halve its residual: as measured, or before its first turn as forecast, set-up included. The method
that is forecast to finish first has the turn. So one that does not help is dropped after about the
work of one halving, and healthy sweeps are never interrupted.

The normal equations go on from the best iterate. Galerkin sweeps go on from their own: from one of
least residual they jump to ten times that or more, and at its higher ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._linalg import EPSILON
from ..formats._cores import Canonical
from ..formats._train import TensorTrain
from ..local._work import DENSE_UNKNOWNS, dense_work, squaring_work
from ..operators._operator import TTOperator
from ._galerkin import Equations, Galerkin, has_free_ranks

# The Galerkin sweeps keep their turn up to this multiple of the other's forecast, and get it back
# at one. Turns so grow longer, and can show a stall.
_PATIENCE = 2
# Above this rank of A, the square of it is too much to sweep with.
_SQUARABLE_RANK = 32


class _Pace:
    """The work that one method takes to halve its residual, from a `level` down to `tol`."""

    def __init__(self, level: float, tol: float) -> None:
        # The residual at the latest halving.
        self.level = level
        self._tol = max(tol, EPSILON)
        self._latest = 0.0
        # The work since then.
        self.idle = 0.0

    @property
    def halvings(self) -> float:
        """How many are still to come."""
        return max(math.log2(self.level / self._tol), 1.0)

    @property
    def forecast(self) -> float:
        """The work to reach `tol` at the latest pace, unless the next halving is slower still."""
        return self.halvings * max(self._latest, self.idle)

    def record(self, work: float, residual: float) -> bool:
        """Count a sweep, and say whether it has completed a halving."""
        self.idle += work
        if not 0 < residual <= self.level / 2:
            return False
        self._latest, self.idle = self.idle / math.log2(self.level / residual), 0.0
        self.level = residual
        return True


def _normal_equations(equations: Equations) -> Equations | None:
    """Aᴴ A X = Aᴴ F; None if those are too large, or say nothing."""
    operator = TTOperator._from_parts(equations.operator)
    if max(operator.ranks) > _SQUARABLE_RANK:
        return None
    rhs = (operator.H @ TensorTrain._from_slices(equations.rhs)).round()
    size = rhs.norm()
    if not size:
        return None
    squared = operator.H @ operator / size
    return Equations(squared._parts, (rhs / size)._slices, hermitian=True, is_normal=True)


class Race:
    """Galerkin sweeps from a `start`, and their remedy where that is faster."""

    def __init__(self, galerkin: Galerkin, start: Canonical) -> None:
        self.galerkin = galerkin
        self.monitor = galerkin.monitor
        self._unknowns = math.prod(galerkin.sizes)
        self._is_small = self._unknowns <= DENSE_UNKNOWNS and has_free_ranks(galerkin.problem)
        # X = 0 has the residual one.
        self._pace = _Pace(1.0, galerkin.tol)
        # The Galerkin iterate at the latest halving, and the work of its visits but for the solves.
        self._best: Callable[[], TensorTrain] = lambda: TensorTrain._from_canonical(start)
        self._visits = 0.0
        # The sweeps on the normal equations and their pace, once they have had a turn.
        self._normal: tuple[Galerkin, _Pace] | None = None
        self._has_remedy = True

    def run(self) -> None:
        """Iterate until the monitor is satisfied, or all methods have stalled."""
        monitor = self.monitor
        while not monitor.done:
            has_stalled = self._galerkin_step()
            if monitor.done or (has_stalled and monitor.at_rounding_level):
                return
            if self.galerkin.merge_lines() if has_stalled else self.galerkin.regroup():
                # Sweeps over lines have a pace of their own.
                self._pace = _Pace(self._pace.level, self.galerkin.tol)
                if has_stalled:
                    monitor.stalls.restart()
                    continue
            if has_stalled or (self._is_remedy_due() and self._is_still_due()):
                if self._is_small:
                    self._solve_whole()
                    return
                self._try_normal_equations(is_last_resort=has_stalled)
            if has_stalled:
                return

    def _galerkin_step(self) -> bool:
        """One iteration, and what it tells of the pace. Returns whether it shows a stall."""
        galerkin, before = self.galerkin, self.galerkin.spent
        if self._normal is not None:
            rival = _PATIENCE * self._normal[1].forecast if self._has_remedy else math.inf
            galerkin.solver.allowance = rival / self._pace.halvings
        has_stalled = galerkin.step()
        # The estimate is always there, but may miss a part that a check has seen.
        residual = float(np.fmax(self.monitor.rows[-1].residual, galerkin.estimates[-1]))
        self._record(galerkin.spent - before, residual)
        return has_stalled

    def _record(self, work: float, residual: float) -> None:
        visits = sum(self.galerkin.updater.work.values())
        if self._pace.record(work, residual):
            self._best, self._visits = self.galerkin.train_maker(), visits
        self._visits = self._visits or visits

    def _is_still_due(self) -> bool:
        """`_is_remedy_due` after a check: an estimate does not show what the last sweep gained."""
        if self.galerkin.problem.check_every is None:
            self.monitor.check()
            self._record(0.0, self.monitor.last_residual)
        return self._is_remedy_due() and not self.monitor.done

    def _is_remedy_due(self) -> bool:
        """Whether the Galerkin sweeps should give way. For a definite A they never need to."""
        galerkin, pace = self.galerkin, self._pace
        if galerkin.solver.definite or not self._has_remedy:
            return False
        if self._normal is not None and self._normal[1].level < pace.level:
            return pace.forecast > _PATIENCE * self._normal[1].forecast
        if self._is_small:
            rival = dense_work(self._unknowns, 1, False)
        elif self._normal is None:
            rival = squaring_work(galerkin.equations.operator, self._visits)
        else:
            rival = self._normal[1].forecast / self._normal[1].halvings
        # A costly halving has still been one. Against a mere forecast, only idle work counts.
        return pace.idle > _PATIENCE * rival

    def _on(self, equations: Equations) -> Galerkin:
        """Sweeps on other equations, from the best Galerkin iterate."""
        train, exponent = self._best()._canonical()
        return Galerkin(self.galerkin.problem, self.monitor, equations, train.scaled(2.0**exponent))

    def _solve_whole(self) -> None:
        """One group of all modes, whose local system is A X = F, is refined until that stalls."""
        self._on(self.galerkin.equations._replace(is_whole=True)).run()

    def _normal_sweeps(self) -> tuple[Galerkin, _Pace] | None:
        """The sweeps on the normal equations, at the best iterate; None if there are none."""
        if self.galerkin.solver.definite or not self._has_remedy:
            return None
        if self._normal is None or self._pace.level < self._normal[1].level:
            known = self._normal and self._normal[0].equations
            equations = known or _normal_equations(self.galerkin.equations)
            self._normal = equations and (
                self._on(equations),
                _Pace(self._pace.level, self.galerkin.tol),
            )
        self._has_remedy = self._normal is not None
        return self._normal

    def _try_normal_equations(self, is_last_resort: bool) -> None:
        """Give them a turn: while they are ahead, or as the last resort until they stall."""
        if (normal := self._normal_sweeps()) is None:
            return
        monitor, (sweeps, pace) = self.monitor, normal
        monitor.stalls.restart()
        while not monitor.done:
            before = sweeps.spent
            # One sweep may not cost more than a halving that would lose the turn.
            sweeps.solver.allowance = (
                math.inf if is_last_resort else self._pace.forecast / pace.halvings
            )
            if sweeps.step():
                self._has_remedy = False
                break
            pace.record(sweeps.spent - before, monitor.rows[-1].residual)
            if pace.forecast > self._pace.forecast and not is_last_resort:
                break
        if not is_last_resort:
            monitor.stalls.restart()
