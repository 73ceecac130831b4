"""Contractions of A X − F with test frames, one core at a time. A X is never formed.

A bond is the link between two neighbouring cores, and a frame is the product of the cores on one
side of it, with one column per bond index. An environment holds everything on one side of a bond:
for each channel a of the operator (see `Table`) the matrix Tᴴ A_a X, between the test frame T
(m columns) and the iterate (r columns), and the matrix Tᴴ F.

Only test vectors are conjugated. A right environment is the left one of the mirrored train, so two
environments are joined by a plain transpose.

The sweep has contractions of its own, in `kernels`, for speed: they take plain arrays of one
dtype, so that Numba can compile them. These take tables, and real and complex factors together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from ..formats._cores import Cores, unfold
from ._blocks import multiply
from ._table import Table


class Environment(NamedTuple):
    """`operator` has shape (R, m, r) and `rhs` shape (m, ρ).

    After `lift`, the m rows are all pairs of a mode index and a test vector.
    """

    operator: Array
    rhs: Array

    def rows(self, selection: slice) -> Environment:
        """The environment of some of the test vectors."""
        return Environment(self.operator[:, selection], self.rhs[selection])

    def tested(self, test: Array) -> Environment:
        """The rows combined by the conjugated columns of `test` (m, k)."""
        rows = adjoint(test)
        return Environment(rows @ self.operator, rows @ self.rhs)

    def linked(self, link: Array) -> Environment:
        """The environment after the iterate's bond index is changed by `link` (r, r')."""
        return Environment(self.operator @ link, self.rhs)

    def residual(self, other: Environment) -> Array:
        """A X − F between these test vectors and those of the other side: shape (m, m')."""
        return join(self.operator, other.operator) - self.rhs @ other.rhs.T


BOUNDARY = Environment(np.ones((1, 1, 1)), np.ones((1, 1)))


def absorb(left: Array, core: Array) -> Array:
    """The environment (R, m, r) times each slice of the core (n, r, r'): shape (n, R m, r')."""
    return left.reshape(-1, left.shape[2]) @ core


def apply_blocks(table: Table, absorbed: Array) -> Array:
    """All blocks of the table on the result of `absorb`, in one product: shape (R', n m, r')."""
    product = multiply(table.rightward, absorbed.reshape(table.size * table.shape[0], -1))
    return product.reshape(table.shape[1], -1, absorbed.shape[2])


def lift(left: Environment, table: Table, core: Array, rhs_core: Array) -> Environment:
    """Move an environment over one core, leaving the mode index untested."""
    return Environment(
        apply_blocks(table, absorb(left.operator, core)), unfold(left.rhs @ rhs_core)
    )


def join(left: Array, right: Array) -> Array:
    """Σ_a left[a] right[a]ᵀ for shapes (R, m, r) and (R, m', r)."""
    return (left @ np.ascontiguousarray(right.transpose(0, 2, 1))).sum(axis=0)


def quadratic_terms(
    tables: Sequence[Table], rhs: Cores, test: Cores, trial: Cores
) -> tuple[Any, Any]:
    """⟨Y, A X⟩ and ⟨Y, F⟩ for the trains Y = `test` and X = `trial`; Y is conjugated."""
    side = BOUNDARY
    for table, rhs_core, test_core, core in zip(tables, rhs, test, trial):
        side = lift(side, table, core, rhs_core).tested(unfold(test_core))
    return side.operator.item(), side.rhs.item()
