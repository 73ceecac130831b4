"""Operators A₀, A₁, … in one train, whose last bond chooses among them."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..kernels._backend import Kernels
from ..local._operator_core import OperatorCore, operator_cores
from ..operators._blocks import unit_block
from ..operators._operator import TTOperator
from ..operators._table import Table


class OperatorFamily:
    """Gives the cores of Σ_k A_k ⊗ T_k for any small matrices T_k in one more mode.

    The cores of the other modes are the same for all T_k, so their layouts, and what the
    preconditioners have learned about them, serve every step.
    """

    def __init__(self, terms: Sequence[Sequence[Table]], kernels: Kernels) -> None:
        count = len(terms)
        marked = [
            TTOperator._from_parts([*tables, Table.single(1.0, unit_block(count, k * (count + 1)))])
            for k, tables in enumerate(terms)
        ]
        *tables, last = functools.reduce(operator.add, marked)._tables
        self.kernels = kernels
        self._cores = operator_cores(tables, kernels)
        # A_k is the sum over the channels a of the last bond, with the weights [k, a].
        self._weights = last.diagonal()[:, :, 0]

    def cores(self, matrices: Array) -> list[OperatorCore]:
        """The d + 1 cores for the T_k, which have the shape (K, p, p)."""
        last = np.tensordot(self._weights, matrices, (0, 0))[..., None]
        return [*self._cores, OperatorCore(self.kernels.array(last), self.kernels)]

    def projections(self, environment: Array) -> Array:
        """Uᴴ A_k U (K, r, r), from the environment of the frame U at the last bond."""
        return np.tensordot(self._weights, environment[:, : environment.shape[2]], 1)
