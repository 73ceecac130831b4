"""The preconditioners for a local operator, each with a forecast of what it costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from .._checks import Array
from .._linalg import LinearMap, is_complex
from . import _jacobi
from ._blocks import block_solver
from ._jacobi import Basis
from ._operator import LocalOperator
from ._site import Bond, Site
from ._work import LOOP_RATE, PRODUCT_RATE, call_work

# The factor on the steps to expect from block Jacobi, beside a preconditioner that was given.
_DOUBT = 4.0


@dataclass(frozen=True)
class Smoother:
    """An inverse on cores that can also `smooth` directions (n, r, k) with no right vectors yet."""

    apply: LinearMap
    smooth: LinearMap

    def __call__(self, core: Array) -> Array:
        return self.apply(core)


class Work(NamedTuple):
    """The work of building a preconditioner, and of applying it once."""

    build: float
    apply: float


class LocalInverse(Protocol):
    """A preconditioner for local operators."""

    # The Krylov steps per digit to hope for, before any are measured.
    hope: float
    # Whether it is Hermitian for a Hermitian B, as CG needs.
    hermitian: bool

    def work(self, operator: LocalOperator) -> Work:
        """What it costs on this operator."""

    def build(self, site: Site, operator: LocalOperator, core: Array) -> LinearMap | None:
        """The map on cores, given the present one; None for the identity."""


class NoInverse:
    """No preconditioner: a poor one is worse, and a well-conditioned system needs none."""

    hope = 3.0
    hermitian = True

    def work(self, operator: LocalOperator) -> Work:
        """Nothing."""
        return Work(0.0, 0.0)

    def build(self, site: Site, operator: LocalOperator, core: Array) -> None:
        """The identity."""


class BlockJacobi:
    """Block Jacobi in the bases that `find` makes of the partial traces."""

    def __init__(self, find: Callable[[Array, Array, Array], Basis], hope: float) -> None:
        self.find = find
        self.hope = hope
        self.hermitian = find is not _jacobi.general_basis

    def work(self, operator: LocalOperator) -> Work:
        """An eigenproblem per side and the blocks' factors; four changes of basis and a solve."""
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
        return Work(build, 2 * call_work(operator) + weight * (changes + solve / LOOP_RATE) + loop)

    def _basis(self, bond: Bond, environment: Array, traces: Callable[[], Any]) -> Basis:
        """The basis of a bond. It serves again on the way back."""
        if self not in bond.notes:
            bond.notes[self] = self.find(environment, *traces())
        return bond.notes[self]

    def build(self, site: Site, operator: LocalOperator, core: Array) -> LinearMap:
        """The inverse of the diagonal blocks."""
        left, right, traces = operator.left, operator.right, _jacobi.partial_traces
        # The first vector of each frame is the dominant singular vector, and so the smoothest.
        before = self._basis(
            site.left, left, lambda: traces(left, operator.core.mirrored, right, core[:, 0].copy())
        )
        after = self._basis(
            site.right, right, lambda: traces(right, operator.core, left, core[:, :, 0].copy())
        )

        def smooth(directions: Array) -> Array:
            typical = _jacobi.typical_basis(after, directions.shape[2])
            return _jacobi.block_jacobi(operator, before, typical)(directions)

        return Smoother(_jacobi.block_jacobi(operator, before, after), smooth)


def local_inverses(given: LocalInverse | None) -> list[LocalInverse]:
    """The preconditioners worth trying: one given, or none; and those made from B itself."""
    # Where a given one does well the others can only tie, so they wait until it does not.
    doubt = 1.0 if given is None else _DOUBT
    return [
        given or NoInverse(),
        BlockJacobi(_jacobi.pencil_basis, hope=1.5 * doubt),
        BlockJacobi(_jacobi.trace_basis, hope=6.0 * doubt),
        BlockJacobi(_jacobi.general_basis, hope=1.0 * doubt),
    ]
