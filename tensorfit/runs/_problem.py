"""What an iteration is asked to solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..formats._ranks import UNLIMITED, Ranks
from ..formats._tensor import Tensor
from ..manifolds._geometry import Geometry
from ..operators._residual import residual_norm
from ..operators._system import System
from ..preconditioners._analysis import Analysis
from ..preconditioners._equilibration import Equilibration


class Original(NamedTuple):
    """The user's system, where the iteration works on an equilibrated one."""

    system: System
    equilibration: Equilibration


@dataclass(frozen=True)
class Problem:
    """A scaled system to solve to `tol`, at the ranks `limits` or, if `adaptive`, up to them."""

    system: System
    analysis: Analysis
    geometry: Geometry
    limits: Ranks
    adaptive: bool
    tol: float
    rng: np.random.Generator
    original: Original | None = None

    def to_user(self, tensor: Tensor) -> Tensor:
        """An iterate as the user's X."""
        tensor = self.system.to_user(tensor)
        return tensor if self.original is None else self.original.equilibration.scaling @ tensor

    def residual(self, tensor: Tensor, guess: float) -> float:
        """The true relative residual of an iterate, in the user's system."""
        if self.original is None:
            return residual_norm(self.system, tensor, guess)
        system = self.original.system
        return residual_norm(system, system.from_user(self.to_user(tensor)), guess)

    def is_limited(self, ranks: Ranks) -> bool:
        """Whether the limits hold back a rank that the shape would let grow."""
        full = self.geometry.ranks(UNLIMITED, self.system.shape, "rank")
        return any(limit <= rank < most for rank, limit, most in zip(ranks, self.limits, full))

    def gain(self, size: float) -> float:
        """A typical ‖A E‖ / ‖E‖ for a rough error E in an iterate of norm `size`."""
        return max(self.analysis.operator.size, min(1 / size, 1e100) if size else 0.0)
