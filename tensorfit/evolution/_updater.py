"""The local problems of a time slab and of a steady state.

Both are judged by the error in X, not by the residual. For a stiff A, a residual tolerance asks for
more digits and more rank the finer the grid is; the change that a pass makes to X does not.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._clock import OutOfTimeError
from .._linalg import norm
from ..local._inverses import Inverse
from ..local._site import Site
from ..local._solver import LocalSolver, LocalSystem
from ..sweeps._alternation import Sweep, Update
from ..sweeps._driver import REDUCTION
from ..sweeps._enrichment import smoothed


class ErrorUpdater:
    """What the two problems share: local solves, truncation by the norm, and the size of a change.

    `cut` is the error that one bond may leave. A residual of norm ρ is taken to cause an error of
    at most ρ / `least_gain`. Residuals below `noise` are rounding errors.
    """

    def __init__(self, solver: LocalSolver, cut: float, least_gain: float, noise: float) -> None:
        self.solver = solver
        self.cut = cut
        self.least_gain = least_gain
        self.noise = noise
        # The norm of what the last pass changed, and the error that its failed solves have left.
        self.change = math.inf
        self.unsolved = 0.0
        self._changed = 0.0

    @property
    def accuracy(self) -> float:
        """The residual that one bond may leave."""
        return max(self.least_gain * self.cut, self.noise)

    def update(self, site: Site, core: Array) -> Update:
        """The centre, improved."""
        raise NotImplementedError

    def run(self, sweep: Sweep) -> float:
        """One pass. Returns its `change`, which estimates the error that it met."""
        self._changed = self.unsolved = 0.0
        sweep.run(self)
        self.change = math.sqrt(self._changed)
        return self.change

    def _solve(self, system: LocalSystem, settled: float) -> Update:
        """The core plus its correction, unless the residual is at most `settled` already."""
        solver, operator = self.solver, system.site.operator
        accuracy = self.accuracy
        core = system.core
        inverse: Inverse | None = None
        if solver.expired():
            raise OutOfTimeError
        must_solve = system.residual_norm > settled
        if must_solve:
            # Without the error that the last pass left, a visit could remove only the rough part of
            # the residual, and look converged.
            target = REDUCTION * min(system.residual_norm, self.least_gain * self.change)
            target = max(target, min(accuracy, system.residual_norm) / 2)
            core, inverse = solver.solve(system, target)
            # A factorization reports no residual, which is wrong if it has met a singular matrix.
            if solver.reached > target or solver.singular:
                size = operator.residual(core - system.core, system.residual)[1]
                if size > max(2 * target, accuracy):
                    # A solve that fails changes little, which must not pass for convergence.
                    self.unsolved = math.hypot(self.unsolved, size / self.least_gain)

        def smooth(directions: Array, count: int) -> Array:
            chosen = inverse if must_solve else solver.approximate_inverse(system.site, system.core)
            return smoothed(chosen, operator.shape, directions, count)

        return Update(core, accuracy, smooth=smooth, cut=self.cut)


class SlabUpdater(ErrorUpdater):
    """B X = the sum of the sweep's tensors."""

    # Whether a change counts only as far as it has lowered the residual.
    by_residual = False

    def update(self, site: Site, core: Array) -> Update:
        """The solution of the Galerkin system."""
        residual, size, _ = site.operator.residual(core, site.rhs())
        update = self._solve(LocalSystem(site, core, residual, size), self.accuracy)
        change = norm(update.core - core)
        self._changed += (min(change, size / self.least_gain) if self.by_residual else change) ** 2
        if site.mirrored and site.left.before is None:
            # The mode of time is short, so its frame is completed at once. The residual would show
            # one new direction per pass.
            return update._replace(smooth=lambda *_: np.eye(len(core), dtype=core.dtype))
        return update


class NullVectorUpdater(ErrorUpdater):
    """The eigenvector of B whose eigenvalue is nearest to zero, by inverse iteration."""

    def update(self, site: Site, core: Array) -> Update:
        """θ B⁻¹ x for the Rayleigh quotient θ, as a correction to x, and scaled to norm one."""
        core = core / norm(core)
        image = site.operator(core)
        residual = np.vdot(core, image) * core - image
        system = LocalSystem(site, core, residual, norm(residual))
        # However small the residual is, it may come from a large error in a slow mode.
        update = self._solve(system, self.noise)
        size = norm(update.core)
        new = update.core / size if size else core
        change = norm(new - np.vdot(core, new) * core)
        self._changed += change**2
        if change > self.cut:
            # The slowest rate that a correction has shown stands in for the spectral gap.
            self.least_gain = min(self.least_gain, max(system.residual_norm / change, self.noise))
        return update._replace(core=new)
