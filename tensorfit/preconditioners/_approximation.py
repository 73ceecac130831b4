"""The user's `approximation`: a Kronecker sum or product to precondition with."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import same_sizes
from ..formats._cores import distance
from ..formats._train import TensorTrain
from ..operators._application import apply_to_train
from ..operators._blocks import Block, identity_block
from ..operators._frobenius import ScaledOperator, on_common_pattern
from ..operators._operator import TTOperator
from ..operators._system import scaled_operator
from ..operators._table import Table
from ._fitting import FittedSum
from ._masses import as_mass
from ._nearest_sum import NearestSum, nearest_sum, project
from ._product import ProductInverse

_FORMS = "a KroneckerSum or a KroneckerProduct"
# The misfit up to which an operator counts as a Kronecker sum.
_EXACT = 1e-5


def _factor(table: Table) -> Block:
    """The matrix of a table with a single slot."""
    positions, values = on_common_pattern(table.blocks)
    return Block(table.size, positions, table.weights @ values[table.which])


def _times(operator: ScaledOperator, factor: complex) -> ScaledOperator:
    *first, last = operator.tables
    return operator._replace(
        tables=(*first, last.weighted(factor * last.weights)),
        size=abs(factor) * operator.size,
        hermitian=operator.hermitian and not factor.imag,
    )


def _exact_sum(scaled: ScaledOperator, is_product: bool) -> NearestSum | None:
    """The approximation as a Kronecker sum. A definite product is a sum with masses alone."""
    if not is_product:
        nearest = nearest_sum(scaled)
        return nearest if nearest.misfit <= _EXACT else None
    masses = []
    for table in scaled.tables:
        is_identity = table.blocks == (identity_block(table.size),)
        if (mass := as_mass(table.blocks[0] if is_identity else _factor(table))) is None:
            return None
        masses.append(mass)
    nearest = project(scaled, masses)
    zeros = [m._replace(values=0 * m.values, adjoint=0 * m.adjoint) for m in nearest.modes]
    return nearest._replace(modes=zeros)


class Approximation:
    """A checked approximation L, scaled to agree with A so that its own scale does not matter.

    `fit` is L as a Kronecker sum. A product of matrices that are not all definite is no such sum,
    and has a `product` instead.
    """

    def __init__(self, operator: ScaledOperator, approximation: Any) -> None:
        if not isinstance(approximation, TTOperator):
            raise TypeError(f"approximation must be {_FORMS}, got {type(approximation).__name__}.")
        sizes = [table.size for table in operator.tables]
        same_sizes(approximation.mode_sizes, "approximation", sizes, "the operator")
        given = scaled_operator(approximation._sized(tuple(sizes)))
        if not given.size:
            raise ValueError(f"approximation is zero; give {_FORMS} that is close to the operator.")
        is_product = max(approximation.ranks) == 1
        nearest = _exact_sum(given, is_product)
        if nearest is None and not is_product:
            raise ValueError(
                f"approximation must be {_FORMS}, perhaps scaled or shifted, but this operator of "
                f"rank {max(approximation.ranks)} is neither. Leave out its coupling terms, or "
                "give None to have the nearest Kronecker sum found."
            )

        self.operator = operator
        self.fit: FittedSum | None = None
        self.product: ProductInverse | None = None
        if nearest is None:
            self.scaled = _times(given, operator.size / given.size)
            self.product = ProductInverse([_factor(table).matrix for table in self.scaled.tables])
        else:
            self.scaled, self.fit = self._matched(given, nearest)

    def _matched(self, given: ScaledOperator, own: NearestSum) -> tuple[ScaledOperator, FittedSum]:
        """L with the sign, or phase, and the size that A has on the ground vector of L."""

        def fitted(factor: complex, operator: ScaledOperator | None = None) -> FittedSum:
            modes = [
                m._replace(values=factor * m.values, adjoint=factor.conjugate() * m.adjoint)
                for m in own.modes
            ]
            nearest = own._replace(mean=factor * own.mean, modes=modes)
            return FittedSum(operator or _times(given, factor), nearest)

        sign = -1.0 if own.mean.real < 0 else 1.0
        fit = fitted(sign)
        if abs(fit.energy) <= fit.noise:
            # A singular L has no size there. It keeps the user's, and A gives it a floor.
            factor = sign * 2.0 ** float(np.clip(given.exponent - self.operator.exponent, -99, 99))
            return _times(given, factor), fitted(factor, self.operator)
        factor = sign * (fit.expectation(self.operator) / (fit.energy * fit.phase) or 1.0)
        if self.operator.hermitian and given.hermitian:
            factor = sign * abs(factor)
        return _times(given, factor), fitted(factor)

    def misfit(self) -> float:
        """The larger ‖(A − L) z‖ / ‖A z‖ of a rough z and a smooth one."""
        rng = np.random.default_rng(0)
        probes = [[rng.standard_normal(table.size) for table in self.operator.tables]]
        probes += [] if self.fit is None else [self.fit.grounds]
        misfits = []
        for vectors in probes:
            probe = TensorTrain.rank_one(vectors)
            images = (apply_to_train(side.tables, probe) for side in (self.operator, self.scaled))
            misfits.append(distance(*(image._slices for image in images)))
        return max(misfits)
