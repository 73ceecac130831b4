"""M X' + Σ a_k(t) A_k X = Σ f_j(t) F_j, scaled so that every term has a size near one."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import FLOAT_BITS, is_complex
from ..formats._cores import Cores, balance
from ..formats._train import TensorTrain
from ..operators._application import product
from ..operators._dense_tables import adjoint_tables
from ..operators._frobenius import ScaledOperator
from ..operators._operator import TTOperator
from ..operators._system import scaled_operator
from ..operators._table import identity_table
from ..sweeps._grouping import Merged
from ..sweeps._groups import merge
from ..sweeps._sector import Sector
from ._coefficients import Coefficients, Function, Reversed
from ._sectors import common_sector
from ._states import States


class Equation:
    """The terms of the equation without those that are zero, and their coefficients.

    `rates` gives the a_k. `loads` gives the f_j, in units of 2^`load_exponent`.
    """

    # Whether the parts of X that M and A both nearly annihilate are of no interest.
    has_weightless_parts = False

    def __init__(
        self,
        operators: Sequence[tuple[Function | None, TTOperator]],
        sources: Sequence[tuple[Function | None, TensorTrain]],
        mass: TTOperator | None,
        x0: TensorTrain,
        span: float,
    ) -> None:
        self.shape = x0.shape
        self.start = States.of(x0)
        self.has_mass = mass is not None
        unit = ScaledOperator(tuple(map(identity_table, self.shape)), 0, 1.0, True)
        self.mass = unit if mass is None else scaled_operator(mass)
        if not self.mass.size:
            raise ValueError("mass is zero, but must be invertible. For A X = F use solve.")

        terms = [(f, scaled) for f, a in operators if (scaled := scaled_operator(a)).size]
        self.operators = [scaled for _, scaled in terms]
        levels = [scaled.exponent - self.mass.exponent for scaled in self.operators]
        if any(abs(level) > FLOAT_BITS for level in levels):
            raise OverflowError("The sizes of operator and mass are too far apart; rescale one.")
        scales = [2.0**level for level in levels]
        self.rates = Coefficients([f for f, _ in terms], scales, span, "operator")

        loads = [(f, load) for f, x in sources if (load := States.of(x)).coefficients.any()]
        self.sources: list[Cores] = [load.cores(0) for _, load in loads]
        levels = [int(load.exponents[0]) for _, load in loads]
        top = max(levels, default=0)
        self.load_exponent = top - self.mass.exponent
        scales = [2.0 ** (level - top) for level in levels]
        self.loads = Coefficients([f for f, _ in loads], scales, span, "rhs")

        # As they were given, with their exact zeros.
        trains = x0, *(x for _, x in sources)
        self._given: list[Cores] = [x._slices for x in trains if x.log_norm() > -math.inf]

        parts = [x0, self.rates.survey, self.loads.survey, *(cores[0] for cores in self.sources)]
        parts += [table for scaled in (self.mass, *self.operators) for table in scaled.tables]
        self.dtype = np.dtype(complex if any(map(is_complex, parts)) else float)

    def on_groups(self, merged: Merged) -> Equation:
        """The equation with one mode for each group. `merged` holds M, and then the A_k."""
        result = copy.copy(self)
        result.mass, *result.operators = merged.operators
        result.shape = merged.shape
        result._given = [merge(balance(cores)[0], merged.groups) for cores in self._given]
        result.start = self.start._replace(frame=merge(self.start.frame, merged.groups))
        result.sources = [merge(source, merged.groups) for source in self.sources]
        return result

    def adjoint(self) -> Equation:
        """Mᴴ Λ' + A(−t)ᴴ Λ = 0 for t ≤ 0, in the same sector. The equation must have no sources."""
        result = copy.copy(self)
        result.mass, *result.operators = (
            scaled if scaled.hermitian else scaled._replace(tables=adjoint_tables(scaled.tables))
            for scaled in (self.mass, *self.operators)
        )
        result.rates, result.sector = Reversed(self.rates), self.sector
        return result

    @cached_property
    def sector(self) -> Sector | None:
        """The sector in which X stays, if there is one. On merged modes it is quicker to find."""
        return common_sector([self.mass, *self.operators], self._given) if self._given else None

    def times_mass(self, cores: Cores) -> Cores:
        """The cores of M X."""
        return product(self.mass.tables, cores) if self.has_mass else cores

    def stiffness(self, rates: Array) -> float:
        """The typical size of M⁻¹ A, for the values (K, m) of the a_k."""
        sizes = np.array([scaled.size for scaled in self.operators])
        return float((sizes @ np.abs(rates)).max()) / self.mass.size
