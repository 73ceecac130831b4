"""Iterates whose true residual is known, and which of two is the better answer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from .._linalg import EPSILON
from ..formats._tensor import Tensor
from ..operators._environments import quadratic_terms
from ..runs._stalls import ROUNDING_MARGIN
from ._problem import Problem

# From this rounding level on, an iterate is large enough to be a null vector gone astray.
_SUSPECT_LEVEL = 1e-4
# An eigenvalue below this many ε ‖A‖ cannot be told from zero.
_ZERO_EIGENVALUE = 8
# Residuals below this rank two iterates well enough; above it the cost may know better.
_TELLING_RESIDUAL = 1e-2
# The share by which a cost must be lower to overrule the residual.
_CLEARLY_LOWER = 0.1


@dataclass(eq=False)
class Candidate:
    """An iterate of `problem`, with its true relative residual, or if `is_bound` a bound on it."""

    problem: Problem
    tensor: Tensor
    residual: float
    is_bound: bool = False

    @cached_property
    def norm(self) -> float:
        """‖X‖."""
        return self.tensor.norm()

    @property
    def amplification(self) -> float:
        """‖A‖ ‖X‖ / ‖F‖: how much a relative error of X shows in the residual.

        It is a lower bound on the condition number.
        """
        return self.problem.gain(self.norm) * self.norm

    @property
    def cost_noise(self) -> float:
        """The rounding error of ⟨X, A X⟩."""
        return EPSILON * self.problem.scaled.size * self.norm * self.norm

    def explains(self, residual: float) -> bool:
        """Whether rounding errors in this iterate can cause such a residual."""
        return residual < ROUNDING_MARGIN * self.problem.precision * self.amplification

    @cached_property
    def _terms(self) -> tuple[complex, complex]:
        """⟨X, A X⟩ and ⟨X, F⟩."""
        chain = self.problem.system.forward
        cores = self.tensor.to_tt()._slices
        return quadratic_terms(chain.tables, chain.rhs, cores, cores)

    @cached_property
    def cost(self) -> float:
        """Re(½⟨X, A X⟩ − ⟨X, F⟩). That of zero is zero."""
        energy, load = self._terms
        return energy.real / 2 - load.real

    @property
    def is_blown_up(self) -> bool:
        """Whether X is a huge null vector, whose size only rounding errors have set.

        A solution that an eigenvalue λ dominates has ⟨X, F⟩ = λ ‖X‖². That tells a singular
        operator from an ill-conditioned one, whose solution is as huge but has a λ above rounding.
        """
        if EPSILON * self.amplification < _SUSPECT_LEVEL:
            return False
        return not abs(self._terms[1]) > _ZERO_EIGENVALUE * self.cost_noise

    @property
    def _is_noise(self) -> bool:
        """Whether rounding errors alone explain the residual."""
        return self.residual < ROUNDING_MARGIN * EPSILON * self.amplification

    @property
    def is_worse_than_zero(self) -> bool:
        """Whether zero is the better answer: no higher in residual, nor in a cost that counts."""
        if self.residual <= 1:
            return False
        # Only the solution of a Hermitian system minimizes the cost.
        cost_counts = (self.problem.hermitian or self._is_noise) and not self.is_blown_up
        return not (cost_counts and self.cost < 0)

    def _wins_by_cost(self, other: Candidate) -> bool:
        """Whether this iterate is closer to the solution than one of lower residual.

        On an ill-conditioned system the rounded solution itself may have a residual above 1.
        """
        if not self.problem.hermitian or self.residual < _TELLING_RESIDUAL:
            return False
        if not (self._is_noise or other.residual > 1) or self.is_blown_up:
            return False
        return self.cost < other.cost - _CLEARLY_LOWER * abs(other.cost)

    def beats(self, other: Candidate) -> bool:
        """Whether this iterate is a better answer than an earlier one."""
        if min(self.residual, other.residual) <= self.problem.tol:
            return self.residual < other.residual
        if self.residual < other.residual:
            return not (self.is_blown_up or other._wins_by_cost(self))
        return self._wins_by_cost(other)
