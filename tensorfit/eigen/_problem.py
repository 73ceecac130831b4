"""An eigenvalue problem A X = λ M X, scaled so that the solver meets numbers of order one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..formats._cores import Cores
from ..formats._train import TensorTrain
from ..kernels._backend import Kernels, load_kernels
from ..local._operator_core import OperatorCore, operator_cores
from ..manifolds._geometry import TRAIN
from ..operators._application import product
from ..operators._dense_tables import mode_sizes, parts
from ..operators._frobenius import ScaledOperator
from ..operators._table import Table, identity_table
from ..runs._budget import Budget
from ..runs._limits import rank_limits
from ..sweeps._alternation import Sweep
from ..sweeps._grouping import merged_at_once
from ..sweeps._groups import merge
from ..sweeps._sector import Sector


def block_shape(shape: Sequence[int], vectors: int) -> list[int]:
    """The shape that bounds shared ranks: the vectors' index joins the first mode or the last."""
    widened = list(shape)
    widened[0] *= vectors
    widened[-1] *= vectors
    return widened


def block_limits(
    shape: Sequence[int], vectors: int, channels: int, max_rank: Any, is_complex: bool
) -> tuple[int, ...]:
    """The limits on the ranks that these many vectors share: `max_rank`, and the memory."""
    widened = block_shape(shape, vectors)
    remedy = "Lower k, or give the process more memory."
    return rank_limits(TRAIN, widened, None, max_rank, vectors + channels, is_complex, remedy).ranks


@dataclass(eq=False)
class EigenProblem:
    """The `wanted` lowest pairs, to the relative residual `tol`. A `mass` of None is the identity.

    The sweeps begin with `carried` vectors. Those beyond the wanted ones are spares: approximations
    of the next levels, which show whether one of these belongs among the lowest after all.
    With a `sector`, all vectors lie in it.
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
    sector: Sector | None = None
    # The error of the values to reach in place of `tol`, in the units of the scaled pencil.
    value_tol: float | None = None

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
        return load_kernels(self.dtype)

    @cached_property
    def cores(self) -> list[list[OperatorCore]]:
        """The cores of A, and those of M."""
        return [operator_cores(parts(tables), self.kernels) for tables in self.tables]

    @cached_property
    def merged(self) -> tuple[list[range], EigenProblem]:
        """The groups of modes that the sweeps visit, and the problem with one mode for each."""
        given = [self.operator] if self.mass is None else [self.operator, self.mass]
        groups, (operator, *mass), shape, limits = merged_at_once(given, self.limits)
        if len(groups) == len(self.shape):
            return groups, self
        channels = sum(max(part.shape[-1] for part in parts(each.tables)) for each in given)
        limits = block_limits(shape, self.carried, channels, limits, self.dtype.kind == "c")
        guesses = [TensorTrain._from_slices(merge(x._unit()._slices, groups)) for x in self.guesses]
        sector = self.sector and self.sector.on_groups(groups)
        merged = replace(self, operator=operator, limits=limits, guesses=guesses, sector=sector)
        return groups, replace(merged, mass=mass[0]) if mass else merged

    def sweep(self, start: Cores, tensors: Sequence[Cores] = (), is_free: bool = True) -> Sweep:
        """A sweep from a left-orthogonal block. Its ranks are fixed unless it `is_free`."""
        limits = self.limits if is_free else None
        return Sweep(self.kernels, self.cores, tensors, start, False, limits, self.rng, self.sector)

    def weighted(self, cores: Cores) -> Cores:
        """M X."""
        return cores if self.mass is None else product(self.tables[1], cores)

    @property
    def _mass_exponent(self) -> int:
        return 0 if self.mass is None else self.mass.exponent

    def user_values(self, values: Any) -> Array:
        """Eigenvalues in the user's units; 0 or ±inf where they are no floats."""
        with np.errstate(all="ignore"):
            return np.ldexp(values, self.operator.exponent - self._mass_exponent)

    def scaled_value(self, value: float) -> float:
        """The inverse of `user_values`."""
        with np.errstate(all="ignore"):
            return float(np.ldexp(value, self._mass_exponent - self.operator.exponent))

    def user_vector(self, vector: TensorTrain) -> TensorTrain:
        """A vector of M-norm one, scaled to have that norm in the user's M."""
        half, odd = divmod(self._mass_exponent, 2)
        return vector._scaled(math.sqrt(0.5) if odd else 1.0, -half)
