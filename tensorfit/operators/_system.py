"""A linear system A X = F, scaled so that the solvers meet numbers of order one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..formats import _cores
from ..formats._tensor import Self, Tensor
from ..formats._train import TensorTrain
from ._dense_tables import mirrored, mode_sizes, parts
from ._frobenius import ScaledOperator, scale_dense, scale_tables
from ._operator import TTOperator
from ._table import Table

# Bounds are capped at 2 to this power, so that their squares and products stay floats.
MAX_BOUND_BITS = 300


@dataclass(frozen=True, eq=False)
class SystemCores:
    """The cores of A and F, in one of the two directions.

    `rhs_norms[μ]` holds the norms of the parts of F right of core μ, one per bond index.
    """

    tables: Sequence[Table]
    rhs: list[Array]
    rhs_norms: list[Array]
    # Whether the cores of F are left-orthogonal in this direction.
    is_orthogonal: bool


@dataclass(frozen=True, eq=False)
class System:
    """A' X' = F', where the user's X is `factor` · 2^`exponent` · X'.

    The user's cost ½⟨X, A X⟩ − Re⟨X, F⟩ is `cost_factor` · 2^`cost_exponent` times that of X'.
    """

    forward: SystemCores
    backward: SystemCores
    factor: float = 1.0
    exponent: int = 0
    cost_factor: float = 1.0
    cost_exponent: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return mode_sizes(self.forward.tables)

    @property
    def is_homogeneous(self) -> bool:
        """Whether F is zero."""
        return not self.forward.rhs[-1].any() or not self.forward.rhs[0].any()

    def cores(self, is_mirrored: bool) -> SystemCores:
        """The cores in the order of the modes, or in reverse."""
        return self.backward if is_mirrored else self.forward

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution: complex128 if A or F is complex, else float64."""
        return np.result_type(self.forward.rhs[0], *{p.dtype for p in parts(self.forward.tables)})

    @property
    def rhs_train(self) -> TensorTrain:
        """F', in the canonical form that it is stored in."""
        is_mirrored = not self.forward.is_orthogonal
        cores = self.cores(is_mirrored)
        return TensorTrain._from_canonical(
            _cores.Canonical(cores.rhs, cores.rhs_norms, is_mirrored)
        )

    def with_rhs(self, rhs: Tensor) -> System:
        """The system with another F', in the same units."""
        train, exponent = rhs.to_tt()._canonical()
        forward, backward = _both_directions(self.forward.tables, train.scaled(2.0**exponent))
        return replace(self, forward=forward, backward=backward)

    def to_user(self, tensor: Self) -> Self:
        """X for X'."""
        return tensor._scaled(self.factor, self.exponent)

    def from_user(self, tensor: Self) -> Self:
        """X' for X."""
        return tensor._scaled(1 / self.factor, -self.exponent)

    def user_cost(self, cost: float) -> float:
        """The cost in the user's units; 0 or ±inf where that is no float."""
        with np.errstate(all="ignore"):
            return float(np.ldexp(cost * self.cost_factor, self.cost_exponent))


def scaled_operator(operator: TTOperator) -> ScaledOperator:
    """The scaled form of an operator, computed once."""
    if "scaled" not in operator._cache:
        cores = operator._dense_cores
        scaled = None if cores is None else scale_dense(cores)
        operator._cache["scaled"] = scaled or scale_tables(operator._tables)
    return operator._cache["scaled"]


def _both_directions(
    tables: Sequence[Table], rhs: _cores.Canonical
) -> tuple[SystemCores, SystemCores]:
    cores = [np.ascontiguousarray(core) for core in rhs.forward]
    ones = [np.ones(len(values)) for values in reversed(rhs.values)]
    norms, mirrored_norms = (ones, rhs.values) if rhs.mirrored else (rhs.values, ones)
    backward = SystemCores(mirrored(tables), _cores.mirror(cores), mirrored_norms, rhs.mirrored)
    return SystemCores(tables, cores, norms, not rhs.mirrored), backward


def scaled_system(operator: ScaledOperator, rhs: Tensor, sign: float = 1.0) -> System:
    """The system with ‖F'‖ = 1, or zero, for A = `sign` · `operator`."""
    train, exponent = rhs.to_tt()._canonical()
    size = train.norm or 1.0
    return System(
        *_both_directions(operator.tables, train.scaled(1 / size)),
        factor=sign * size,
        exponent=exponent - operator.exponent,
        cost_factor=sign * size**2,
        cost_exponent=2 * exponent - operator.exponent,
    )


def plain_system(operator: TTOperator, rhs: Tensor) -> System:
    """The system in the user's units."""
    train, exponent = rhs.to_tt()._canonical()
    return System(*_both_directions(operator._tables, train.scaled(2.0**exponent)))
