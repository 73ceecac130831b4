"""The local problems of a time slab and of a steady state.

Both are judged by the error in X, not by the residual. For a stiff A, a residual tolerance asks for
more digits and more rank the finer the grid is; the change that a pass makes to X does not.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, norm
from ..local._operator import LocalOperator
from ..local._solver import LocalSolver, LocalSystem
from ..runs._budget import OutOfTimeError
from ..sweeps._alternation import Site, Sweep, Update
from ..sweeps._enrichment import smoothed

# Each visit lowers the residual of its core by this factor, and to this share of the error that the
# last pass left. Without the latter, a visit could remove rough residual only and look converged.
_REDUCTION = 0.03
# The share of a bond's allowance that a local solve may leave.
_SETTLED = 0.5
# A local solve that misses its target is repeated, by the method that is now expected to be best.
_TRIES = 3
# The fastest convergence from pass to pass that an estimate of the error counts on.
_BEST_RATE = 0.1


class ErrorUpdater:
    """What the two problems share: local solves, truncation by the norm, and the error estimate.

    `cut` is the error that one bond may leave. A residual of norm ρ is taken to cause an error of
    at most ρ / `gain`. Residuals below `noise` are rounding errors.
    """

    def __init__(self, solver: LocalSolver, cut: float, gain: float, noise: float) -> None:
        self.solver = solver
        self.cut = cut
        self.gain = gain
        self.noise = noise
        # The norm of what the last pass changed, and the estimate of the error that it left.
        self.change = math.inf
        self.error = math.inf
        self._changed = 0.0
        self._unsolved = 0.0

    @property
    def accuracy(self) -> float:
        """The residual that one bond may leave."""
        return max(self.gain * self.cut, self.noise)

    def update(self, site: Site, core: Array) -> Update:
        """The centre, improved."""
        raise NotImplementedError

    def run(self, sweep: Sweep) -> None:
        """One pass, after which `change` and `error` are up to date."""
        self._changed = self._unsolved = 0.0
        sweep.run(self)
        change = math.sqrt(self._changed)
        rate = change / self.change if change < self.change < math.inf else 1.0
        self.error = change * max(rate, _BEST_RATE) + math.sqrt(self._unsolved)
        self.change = change

    def _solve(self, system: LocalSystem, settled: float) -> Update:
        """The core plus its correction, unless the residual is at most `settled` already."""
        solver, operator = self.solver, system.operator
        accuracy = self.accuracy
        core = system.core
        inverse: LinearMap | None = None
        if solver.expired():
            raise OutOfTimeError
        must_solve = system.size > settled
        if must_solve:
            target = _REDUCTION * min(system.size, self.gain * self.change)
            target = max(target, min(_SETTLED * accuracy, system.size) / 2)
            for _ in range(_TRIES):
                core, inverse = solver.solve(system, target)
                # Once a factorization has met a singular matrix, its word is not enough.
                if solver.reached <= target and not solver.flat:
                    break
                residual, size, _ = operator.residual(core - system.core, system.residual)
                system = system._replace(core=core, residual=residual, size=size)
                if size <= max(2 * target, accuracy) or solver.expired():
                    break
            else:
                # A solve that fails changes little, which must not pass for convergence.
                self._unsolved += (size / self.gain) ** 2

        def smooth(directions: Array, count: int) -> Array:
            chosen = inverse if must_solve else solver.approximate_inverse(system)
            return smoothed(chosen, operator.shape, directions, count)

        return Update(core, accuracy, smooth=smooth, cut=self.cut)


def _local_operator(site: Site) -> LocalOperator:
    return LocalOperator(site.left.operators[0], site.operators[0], site.right.operators[0])


class SlabUpdater(ErrorUpdater):
    """B X = the sum of the sweep's tensors."""

    def update(self, site: Site, core: Array) -> Update:
        """The solution of the Galerkin system."""
        left, right, operator = site.left, site.right, _local_operator(site)
        rhs = np.zeros_like(core)
        for load, environment in zip(site.loads, right.tensors):
            rhs += operator.kernels.local_tensor(load, environment, left.rank, right.rank)
        residual, size, _ = operator.residual(core, rhs)
        update = self._solve(
            LocalSystem(site, operator, core, residual, size), _SETTLED * self.accuracy
        )
        self._changed += norm(update.core - core) ** 2
        if site.mirrored and site.left.before is None:
            # The mode of time is short, so its frame is completed at once. The residual would show
            # one new direction per pass.
            return update._replace(smooth=lambda *_: np.eye(len(core), dtype=core.dtype))
        return update


class NullVectorUpdater(ErrorUpdater):
    """The eigenvector of B whose eigenvalue is nearest to zero, by inverse iteration."""

    def update(self, site: Site, core: Array) -> Update:
        """θ B⁻¹ x for the Rayleigh quotient θ, as a correction to x, and scaled to norm one."""
        operator = _local_operator(site)
        core = core / norm(core)
        image = operator(core)
        residual = np.vdot(core, image) * core - image
        system = LocalSystem(site, operator, core, residual, norm(residual))
        # However small the residual is, it may come from a large error in a slow mode.
        update = self._solve(system, self.noise)
        size = norm(update.core)
        new = update.core / size if size else core
        change = norm(new - np.vdot(core, new) * core)
        self._changed += change**2
        if change > self.cut:
            # The slowest rate that a correction has shown stands in for the spectral gap.
            self.gain = min(self.gain, max(system.size / change, self.noise))
        return update._replace(core=new)
