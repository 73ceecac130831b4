"""What an iteration is asked to solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formats._ranks import Ranks
from ..manifolds._geometry import Geometry
from ..operators._system import System
from ..preconditioners._analysis import Analysis


@dataclass(frozen=True)
class Task:
    """A scaled system to solve to `tol`, at the ranks `limits` or, if `adaptive`, up to them."""

    system: System
    analysis: Analysis
    geometry: Geometry
    limits: Ranks
    adaptive: bool
    tol: float
    rng: np.random.Generator

    def is_limited(self, ranks: Ranks) -> bool:
        """Whether the limits hold back a rank that the shape would let grow."""
        full = self.geometry.ranks(2**31, self.system.shape, "rank")
        return any(limit <= rank < most for rank, limit, most in zip(ranks, self.limits, full))

    def gain(self, size: float) -> float:
        """A typical ‖A E‖ / ‖E‖ for a rough error E in an iterate of norm `size`."""
        return max(self.analysis.operator.size, min(1 / size, 1e100) if size else 0.0)
