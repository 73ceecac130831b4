"""The one object that describes a solve."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import ABOVE_NOISE
from ..formats._ranks import UNLIMITED, Ranks
from ..formats._tensor import Tensor
from ..manifolds._geometry import TUCKER, Geometry
from ..operators._frobenius import ScaledOperator, precision
from ..operators._operator import TTOperator
from ..operators._residual import exact_operations, norm_or_bound, norm_within, residual_norm
from ..operators._system import System, scaled_operator, scaled_system
from ..preconditioners._analysis import SURELY_NEGATIVE, Analysis, analyze, has_small_modes
from ..preconditioners._equilibration import Equilibration, equilibrate
from ..runs._budget import Budget
from ..runs._checking import train_check_work

# A part of F in the null space up to this size may come from an inexact null vector.
_NULL_VECTOR_ERROR = 1e-10
# A singular system is solved to this multiple of the least residual that any X has.
_NEAR_LEAST = 1.1


@dataclass(eq=False)
class Problem:
    """A X = F, to the relative residual `tol`, at the ranks `limits` or, if `adaptive`, up to them.

    The fields are the user's arguments. Methods work on `system`, in which A and F have
    sizes near one. All that is derived is computed on first use, so a method pays only for what
    it reads.
    """

    operator: TTOperator
    rhs: Tensor
    tol: float
    geometry: Geometry
    limits: Ranks
    adaptive: bool
    # A tensor, "laplace" or "random".
    start: Tensor | str
    rng: np.random.Generator
    budget: Budget
    # An operator close to A, to precondition with. `analysis` checks it.
    approximation: TTOperator | None = None
    # How often the true residual is computed; None leaves that to the method.
    check_every: int | None = None
    # The rank at which `limits` were cut to fit in memory.
    memory_rank: int = UNLIMITED

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution: complex128 if A or F is complex, else float64."""
        return np.result_type(self.operator.dtype, self.rhs.dtype)

    @cached_property
    def equilibration(self) -> Equilibration | None:
        """The diagonal scaling between the user's system and `system`, if it needs one."""
        if has_small_modes(self.rhs.shape):
            return None
        return equilibrate(self.operator, self.approximation)

    @cached_property
    def analysis(self) -> Analysis:
        """What is known of A: lazy too, and kept with the operator."""
        if self.equilibration is None:
            return analyze(self.operator, self.approximation)
        return analyze(self.equilibration.operator, self.equilibration.approximation)

    @property
    def scaled(self) -> ScaledOperator:
        """The operator of `system`. Its sign is chosen so that its trace is not negative."""
        return self.analysis.operator

    @cached_property
    def system(self) -> System:
        """The system that the method solves, with ‖F‖ = 1."""
        rhs = self.rhs if self.equilibration is None else self.equilibration.scaling @ self.rhs
        return scaled_system(self.scaled, rhs, self.analysis.sign)

    @cached_property
    def _user_system(self) -> System:
        return scaled_system(scaled_operator(self.operator), self.rhs)

    @property
    def hermitian(self) -> bool:
        """Whether A = Aᴴ, up to rounding."""
        return self.scaled.hermitian

    @cached_property
    def precision(self) -> float:
        """The relative rounding error of a product with A. Costs two passes over its cores."""
        return precision(self.scaled)

    def is_limited(self, ranks: Ranks) -> bool:
        """Whether the limits hold back a rank that the shape would let grow."""
        full = self.geometry.ranks(UNLIMITED, self.rhs.shape, "rank")
        return any(limit <= rank < most for rank, limit, most in zip(ranks, self.limits, full))

    def gain(self, size: float) -> float:
        """A typical ‖A E‖ / ‖E‖ for a rough error E in an iterate of norm `size`."""
        # An iterate near the solution has the gain ‖F‖ / ‖X‖, which a localized F makes large.
        own = min(1 / size, 1e100) if size else 0.0
        return max(self.scaled.size, own)

    def is_negative(self, curvature: float, size: float) -> bool:
        """Whether ⟨Z, A Z⟩ = `curvature`, with ‖Z‖ = `size`, is negative beyond rounding."""
        if curvature >= 0:
            return False
        return -curvature > SURELY_NEGATIVE * self.precision * self.scaled.size * size * size

    def to_user(self, tensor: Tensor) -> Tensor:
        """An iterate as the user's X."""
        tensor = self.system.to_user(tensor)
        return tensor if self.equilibration is None else self.equilibration.scaling @ tensor

    def from_user(self, tensor: Tensor) -> Tensor:
        """The user's X as an iterate."""
        if self.equilibration is not None:
            tensor = self.equilibration.inverse @ tensor
        return self.system.from_user(tensor)

    def residual(self, tensor: Tensor, guess: float) -> float:
        """The true relative residual of an iterate, in the user's system."""
        return residual_norm(*self._for_residual(tensor), guess)

    def residual_within(self, tensor: Tensor, guess: float, most: float) -> float | None:
        """The same, or None if it takes more than `most` operations."""
        return norm_within(*self._for_residual(tensor), guess, most)

    def residual_or_bound(self, tensor: Tensor, guess: float, spent: float) -> tuple[float, bool]:
        """The same, or a bound and True if it takes more than the operations `spent`."""
        return norm_or_bound(*self._for_residual(tensor), guess, spent, self.rng)

    def residual_operations(self, tensor: Tensor) -> float:
        """A close forecast of the operations of `residual`."""
        return exact_operations(*self._for_residual(tensor))

    def _for_residual(self, tensor: Tensor) -> tuple[System, Tensor]:
        if self.equilibration is None:
            return self.system, tensor
        return self._user_system, self._user_system.from_user(self.to_user(tensor))

    def residual_work(self, rank: int) -> float:
        """About the operations in the true residual of an iterate of this rank."""
        shape, channels, loads = self.rhs.shape, self.operator.ranks, max(self.rhs.ranks)
        if self.geometry is TUCKER:
            # The long modes are met by the factors alone, and the rest is the core and its TT-SVD.
            columns = max(channels) * rank + loads
            core, side = float(rank) ** len(shape), float(rank) ** (len(shape) // 2)
            return (2.0 * sum(shape) + core / rank) * columns**2 + 3 * core * side
        return train_check_work(shape, channels[1:], self.limits, rank, loads)

    @cached_property
    def null_part(self) -> complex:
        """⟨z, F⟩ for a known z with Aᴴ z = 0, or else zero. No X can cancel that part of F."""
        vector = self.analysis.null_vector
        if vector is None:
            return 0.0
        # The factor keeps an overlap of many modes from underflowing with a warning.
        overlap = (vector * 2.0**200).inner(self.system.rhs_train) / 2.0**200
        return overlap if abs(overlap) > ABOVE_NOISE else 0.0

    @property
    def attainable(self) -> float:
        """The residual to settle for if `null_part` rules out `tol`; otherwise zero."""
        least = abs(self.null_part)
        return _NEAR_LEAST * least if least > max(self.tol, _NULL_VECTOR_ERROR) else 0.0

    def deflated(self) -> Problem:
        """The problem without `null_part`, which would drive the iterates to infinity."""
        vector = self.analysis.null_vector
        assert vector is not None
        solvable = copy.copy(self)
        solvable.system = self.system.with_rhs(self.system.rhs_train - self.null_part * vector)
        room = max(self.tol, self.attainable) ** 2 - abs(self.null_part) ** 2
        solvable.tol = max(math.sqrt(max(room, 0.0)), self.tol / 10)
        return solvable
