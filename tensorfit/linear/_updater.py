"""The local problem of A X = F: the Galerkin system B x = f between the two frames."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .._checks import Array
from ..local._site import Site
from ..local._solver import LocalSolver, LocalSystem
from ..local._work import visit_work
from ..sweeps._alternation import Update
from ..sweeps._enrichment import BOLD, GRADUAL, smoothed


class LinearUpdater:
    """Solves for one core after another. `accuracy` is the residual that one bond may leave.

    `near_sum` says whether A is near a Kronecker sum. A solve lowers its residual by `reduction`.
    """

    def __init__(self, solver: LocalSolver, near_sum: bool, reduction: float) -> None:
        self.solver = solver
        self.near_sum = near_sum
        self.reduction = reduction
        self.accuracy = self.enough = 0.0
        # The sum of the squared local residuals, as the visits met them.
        self.tangent_squared = 0.0
        # The nominal work of the visit to each mode, but for its solve.
        self.work: defaultdict[int, float] = defaultdict(float)
        self._latest: tuple[Site, Array] | None = None

    def begin(self, accuracy: float, enough: float) -> None:
        """Clear the counts, for a sweep in which no local residual need fall below `enough`."""
        self.accuracy, self.enough = accuracy, enough
        self.tangent_squared = 0.0
        self.work.clear()
        self.solver.steps = 0
        self.solver.work.clear()

    @property
    def cost(self) -> float:
        """Re(½⟨X, A X⟩ − ⟨X, F⟩) after the latest visit."""
        assert self._latest is not None
        site, core = self._latest
        return float(np.vdot(core, site.operator(core) / 2 - site.rhs()).real)

    def update(self, site: Site, core: Array) -> Update:
        """The core with a lower local residual."""
        solver, operator = self.solver, site.operator
        residual, residual_norm, rhs_norm = operator.residual(core, site.rhs())
        self.tangent_squared += residual_norm**2
        self.work[site.mode] = visit_work(operator)
        # Frames far from the solution see little of F, and that little must still be solved for.
        accuracy, enough = (level * min(rhs_norm, 1.0) for level in (self.accuracy, self.enough))
        inverse = None
        must_solve = residual_norm > enough and not solver.expired()
        if must_solve:
            target = max(self.reduction * residual_norm, min(enough, residual_norm / 2))
            core, inverse = solver.solve(LocalSystem(site, core, residual, residual_norm), target)
        self._latest = site, core

        def smooth(directions: Array, count: int) -> Array:
            chosen = inverse if must_solve else solver.approximate_inverse(site, core)
            return smoothed(chosen, operator.shape, directions, count)

        enrichment = BOLD if self.near_sum or solver.definite else GRADUAL
        return Update(core, accuracy, smooth=smooth, enrichment=enrichment)
