"""Approximate inverses of a local operator B, or of B − σ C in an eigenproblem.

Every solver takes its local preconditioners as `LocalInverse` objects. They are made of solves with
the n × n matrices of one mode, or of a `Preconditioner` for an operator on whole trains.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._checks import Array
from .._linalg import LinearMap, is_complex
from . import _jacobi
from ._block_elimination import BlockFactors
from ._blocks import block_solver
from ._operator import LocalOperator
from ._operator_core import OperatorCore
from ._site import Basis, Bond, Site
from ._work import CALL_WORK, LOOP_RATE, PRODUCT_RATE, elimination_work


class Inverse(NamedTuple):
    """An approximate inverse at one site: a map on cores (n, r, r'), and what else it can do."""

    apply: LinearMap
    # The same on directions (n, r, k) whose right vectors are not in the frame yet.
    smooth: LinearMap | None = None
    # `apply` on cores in single precision, if that is faster than in double.
    in_single: LinearMap | None = None


class Work(NamedTuple):
    """The work of building a preconditioner, and of applying it once."""

    build: float
    apply: float


class LocalInverse(Protocol):
    """A way to precondition local operators, with a forecast of its cost."""

    # The Krylov steps per digit that are assumed until some have been measured.
    prior_rate: float
    # Whether it is Hermitian for a Hermitian B, as CG needs.
    hermitian: bool

    def work(self, operator: LocalOperator) -> Work:
        """What it costs on this operator."""

    def build(self, site: Site, core: Array, shift: float | None = None) -> Inverse | None:
        """The inverse of B, or of B − `shift` · C, given the present `core`; None for none."""


class NoInverse:
    """No preconditioner: a poor one is worse, and a well-conditioned system needs none."""

    prior_rate = 3.0
    hermitian = True

    def work(self, operator: LocalOperator) -> Work:
        """Nothing."""
        return Work(0.0, 0.0)

    def build(self, site: Site, core: Array, shift: float | None = None) -> None:
        """The identity."""


class BlockJacobi:
    """Block Jacobi in the bases that `find` makes of the partial traces."""

    def __init__(self, find: Callable[[Array, Array, Array], Basis], prior_rate: float) -> None:
        self.find = find
        self.prior_rate = prior_rate
        self.hermitian = find is not _jacobi.general_basis

    def work(self, operator: LocalOperator) -> Work:
        """To build, two eigenproblems and the factors. To apply, four products and a solve."""
        size, rank, columns = operator.shape
        in_complex = not self.hermitian and not is_complex(operator.left)
        solver = block_solver(operator.core, not self.hermitian or is_complex(operator.left))
        factorization, solve = solver.operations(rank * columns)
        loop = 0 if operator.kernels.compiled else 4 * min(size, 300)
        eigen = (
            (0.12 if self.hermitian else 0.8)
            * (rank**2 + columns**2)
            * (1 + (rank + columns) / 200)
        )
        weight = 3 if in_complex else 1
        build = 100 + eigen + weight * factorization / LOOP_RATE + loop
        changes = 4 * operator.unknowns * (rank + columns) / PRODUCT_RATE
        return Work(build, 2 * CALL_WORK + weight * (changes + solve / LOOP_RATE) + loop)

    def build(self, site: Site, core: Array, shift: float | None = None) -> Inverse:
        """The inverse of the diagonal blocks."""
        operator = site.operator if shift is None else site.shifted(shift)
        left, right, middle = operator.left, operator.right, operator.core

        def basis(bond: Bond, own: Array, middle: OperatorCore, far: Array, fibres: Array) -> Basis:
            if self not in bond.bases:
                traces = _jacobi.partial_traces(own, middle, far, fibres.copy())
                bond.bases[self] = self.find(own, *traces)
            elif shift is not None:
                # The vectors serve again, but the diagonals depend on the shift.
                return _jacobi.in_basis(own, *bond.bases[self][:2])
            return bond.bases[self]

        # The first vector of each frame is the dominant singular vector, and so the smoothest.
        before = basis(site.left, left, middle.mirrored, right, core[:, 0])
        after = basis(site.right, right, middle, left, core[:, :, 0])

        def smooth(directions: Array) -> Array:
            typical = _jacobi.typical_basis(after, directions.shape[2])
            return _jacobi.DiagonalBlocks(operator, before, typical).solve(directions)

        blocks = _jacobi.DiagonalBlocks(operator, before, after)
        # General eigenvectors may be too close to dependent for single precision.
        return Inverse(blocks.solve, smooth, blocks.solve_in_single if self.hermitian else None)


class BlockElimination:
    """The inverse itself, by elimination along a banded mode."""

    prior_rate = 0.5
    hermitian = True

    def work(self, operator: LocalOperator) -> Work:
        """An inverse and two products for each index of the mode."""
        size, rank, columns = operator.shape
        return Work(*elimination_work(size, operator.core.layout.width, rank * columns))

    def build(self, site: Site, core: Array, shift: float | None = None) -> Inverse:
        """Its factors."""
        return Inverse(BlockFactors(site.operator if shift is None else site.shifted(shift)))


def local_inverses(given: LocalInverse | None = None) -> list[LocalInverse]:
    """The preconditioners worth trying: one given, or none; and those made from B itself."""
    return [
        given or NoInverse(),
        BlockJacobi(_jacobi.pencil_basis, prior_rate=1.5),
        BlockJacobi(_jacobi.trace_basis, prior_rate=6.0),
        BlockJacobi(_jacobi.general_basis, prior_rate=1.0),
        BlockElimination(),
    ]
