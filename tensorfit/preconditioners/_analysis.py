"""What the solvers can learn about an operator. Each part is worked out on first use, and kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

from ..formats._cores import scaled_norm
from ..formats._train import TensorTrain
from ..operators._application import apply_to_train
from ..operators._dense_tables import mode_sizes, negated
from ..operators._frobenius import ScaledOperator, sign_of_trace
from ..operators._operator import TTOperator
from ..operators._system import scaled_operator
from ._approximation import Approximation
from ._fitting import CLOSE_MISFIT, FittedSum, self_consistent
from ._nearest_sum import NearestSum, nearest_sum
from ._protocol import Preconditioner
from ._separable import SeparableInverse

Result = TypeVar("Result")

# Up to this mean size of the modes, factorizing local systems is cheaper than any analysis.
_SMALL_MODE = 8
# Above this misfit in the Frobenius norm, a Kronecker sum does more harm than good.
_NEAR_MISFIT = 0.2
# An energy counts as negative from this many times its rounding error. Refusing a semidefinite
# operator is worse than meeting a barely indefinite one as singular.
SURELY_NEGATIVE = 1e4
# A vector is in the null space if the operator shrinks it to this share of its typical size.
_NULL_LEVEL = 1e-11


def has_small_modes(shape: Sequence[int]) -> bool:
    """Whether the modes are so small that a method which can do without the analysis should."""
    return sum(shape) <= _SMALL_MODE * len(shape)


class Analysis:
    """The user's A is `sign` times `operator`, whose trace has no negative real part.

    Up to `near_sum`, the attributes take a few passes over the cores. The others need the
    eigenvectors, or a factorization, of each distinct mode.
    """

    def __init__(self, operator: ScaledOperator, approximation: TTOperator | None = None) -> None:
        self.sign = sign_of_trace(operator)
        self.operator = operator
        if self.sign < 0:
            self.operator = operator._replace(tables=negated(operator.tables))
        self.approximation = None
        if approximation is not None:
            self.approximation = Approximation(self.operator, approximation)

    @cached_property
    def _nearest(self) -> NearestSum:
        return nearest_sum(self.operator)

    @cached_property
    def near_sum(self) -> bool:
        """Whether the user gave an approximation, or a Kronecker sum is close enough to pay."""
        if self.approximation is not None:
            return True
        if has_small_modes(mode_sizes(self.operator.tables)):
            return False
        nearest = self._nearest
        if not nearest.misfit:
            return True
        # Without symmetry, a small misfit says little about the spectrum.
        return self.operator.hermitian and nearest.misfit <= _NEAR_MISFIT

    @cached_property
    def _fit(self) -> FittedSum:
        if self.approximation is not None and self.approximation.fit is not None:
            return self.approximation.fit
        return self_consistent(self.operator, self._nearest)

    @property
    def separable(self) -> SeparableInverse:
        """A Hermitian positive definite Kronecker sum near the operator, however far that is."""
        return self._fit.definite

    @property
    def general(self) -> SeparableInverse:
        """The same with skew parts and any shift. It equals an operator that is a Kronecker sum."""
        return self._fit.general

    @property
    def preconditioner(self) -> Preconditioner:
        """The user's approximation, or else `general`."""
        if self.approximation is not None and self.approximation.product is not None:
            return self.approximation.product
        return self.general

    @cached_property
    def misfit(self) -> float:
        """How far L is from A: the larger relative difference on rough and on smooth tensors."""
        if self.approximation is not None:
            return self.approximation.misfit()
        return min(max(self._fit.nearest.misfit, self._fit.smooth_misfit), 1.0)

    @property
    def start_misfit(self) -> float:
        """The residual to expect from L⁻¹ F. Most of an F is rough, where a close L is best."""
        is_close = self.approximation is None and self.misfit <= CLOSE_MISFIT
        return self._fit.nearest.misfit if is_close else self.misfit

    @cached_property
    def _energy(self) -> float:
        """The real part of gᴴ A g / phase, for the ground vector g of L."""
        fit = self._fit
        if fit.operator is self.operator:
            return fit.energy.real
        return (fit.expectation(self.operator) / fit.phase).real

    @property
    def indefinite(self) -> bool:
        """Whether the ground vector of L proves that the operator is indefinite."""
        return self._energy < -SURELY_NEGATIVE * self._fit.noise

    @cached_property
    def null_vector(self) -> TensorTrain | None:
        """The ground vector of L with norm one, if Aᴴ z = 0 holds for it."""
        if self.indefinite or self._energy > self._fit.noise:
            return None
        vector = TensorTrain.rank_one(self._fit.grounds)._unit()
        adjoint = [table.transposed.conjugated for table in self.operator.tables]
        size = math.ldexp(*scaled_norm(apply_to_train(adjoint, vector)._slices))
        return vector if size <= _NULL_LEVEL * self.operator.size else None


def remembered(
    operator: TTOperator,
    name: str,
    approximation: TTOperator | None,
    compute: Callable[[TTOperator, TTOperator | None], Result],
) -> Result:
    """The result of `compute`, kept with the operator for none and for the latest approximation."""
    key = name if approximation is None else f"{name} with approximation"
    known = operator._cache.get(key)
    if known is None or known[0] is not approximation:
        operator._cache[key] = known = approximation, compute(operator, approximation)
    return known[1]


def analyze(operator: TTOperator, approximation: TTOperator | None = None) -> Analysis:
    """The analysis of a nonzero operator. An approximation that is of no use is refused."""
    return remembered(
        operator, "analysis", approximation, lambda a, b: Analysis(scaled_operator(a), b)
    )
