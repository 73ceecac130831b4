"""An eigenvalue problem A X = λ M X, scaled so that the solver meets numbers of order one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..formats._train import TensorTrain
from ..kernels._backend import Kernels, load_kernels
from ..local._operator_core import OperatorCore, operator_cores
from ..operators._dense_tables import mode_sizes, parts
from ..operators._frobenius import ScaledOperator
from ..operators._table import Table, identity_table
from ..runs._budget import Budget


@dataclass(eq=False)
class EigenProblem:
    """The `wanted` lowest pairs, to the relative residual `tol`. A `mass` of None is the identity.

    The sweeps begin with `carried` vectors. Those beyond the wanted ones are guards: approximations
    of the next levels, which show whether one of these belongs among the lowest after all.
    """

    operator: ScaledOperator
    mass: ScaledOperator | None
    wanted: int
    carried: int
    tol: float
    limits: Sequence[int]
    guesses: Sequence[TensorTrain]
    rng: np.random.Generator
    budget: Budget

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return mode_sizes(self.operator.tables)

    @cached_property
    def tables(self) -> list[Sequence[Table]]:
        """The tables of A, and those of M."""
        if self.mass is None:
            return [self.operator.tables, [identity_table(size) for size in self.shape]]
        return [self.operator.tables, self.mass.tables]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the eigenvectors."""
        return np.result_type(*{part.dtype for tables in self.tables for part in parts(tables)})

    @cached_property
    def kernels(self) -> Kernels:
        """The kernels of that type."""
        return load_kernels(self.dtype, self.budget.remaining())

    @cached_property
    def cores(self) -> list[list[OperatorCore]]:
        """The cores of A, and those of M."""
        return [operator_cores(parts(tables), self.kernels) for tables in self.tables]

    @property
    def _mass_exponent(self) -> int:
        return 0 if self.mass is None else self.mass.exponent

    def user_values(self, values: Any) -> Array:
        """Eigenvalues in the user's units; 0 or ±inf where they are no floats."""
        with np.errstate(all="ignore"):
            return np.ldexp(values, self.operator.exponent - self._mass_exponent)

    def user_vector(self, vector: TensorTrain) -> TensorTrain:
        """A vector of M-norm one, scaled to have that norm in the user's M."""
        half, odd = divmod(self._mass_exponent, 2)
        return vector._scaled(math.sqrt(0.5) if odd else 1.0, -half)
