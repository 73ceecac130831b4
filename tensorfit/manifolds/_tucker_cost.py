"""The gradient and the model Hessian on the Tucker manifold, on arrays of the core's size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, adjoint
from ..formats._multilinear import mode_product
from ..operators._system import System
from ..operators._table import Table
from ._tangent import Linearization, ModeMap, Tangent
from ._tucker import TuckerPoint, contract_train, gauged, terms

# One dense array per channel of the operator.
Channels = dict[int, Array]
# A table with more slots than this many per channel is contracted as one dense array. That
# multiplies its zeros too, but in one call.
_SLOTS_PER_CHANNEL = 2


@dataclass(frozen=True, eq=False)
class _Slots:
    """The nonzero slots (`left`, `right`) of a table, each with a matrix (m, k)."""

    shape: tuple[int, int]
    left: Array
    right: Array
    matrices: Array

    def __iter__(self) -> Iterator[tuple[int, int, Array]]:
        return zip(self.left.tolist(), self.right.tolist(), self.matrices)

    @property
    def is_dense(self) -> bool:
        return len(self.left) > _SLOTS_PER_CHANNEL * sum(self.shape)

    @cached_property
    def dense(self) -> Array:
        """All matrices, with zeros in the empty slots: shape (R, R', m, k)."""
        array = np.zeros((*self.shape, *self.matrices.shape[1:]), self.matrices.dtype)
        array[self.left, self.right] = self.matrices
        return array

    @cached_property
    def backward(self) -> _Slots:
        """The transpose, in the channels and in each matrix."""
        return _Slots(self.shape[::-1], self.right, self.left, self.matrices.transpose(0, 2, 1))


def _applied(table: Table, factor: Array) -> _Slots:
    """The slots of a table times a factor (n, k)."""
    products = np.array([block @ factor for block in table.blocks])
    places, slots = np.unique(table.left * table.shape[1] + table.right, return_inverse=True)
    weights = np.zeros((len(places), len(products)), table.weights.dtype)
    np.add.at(weights, (slots, table.which), table.weights)
    matrices = np.tensordot(weights, products, 1)
    return _Slots(table.shape, *np.divmod(places, table.shape[1]), matrices)


def _tested(slots: _Slots, test: Array) -> _Slots:
    return replace(slots, matrices=adjoint(test) @ slots.matrices)


def _push(channels: Channels, slots: _Slots, mode: int) -> Channels:
    """The channels on the other side of a table, whose matrices act along `mode`."""
    if slots.is_dense and channels:
        stack = np.array(list(channels.values()))
        product = np.tensordot(slots.dense[list(channels)], stack, ((0, 3), (0, mode + 1)))
        return dict(enumerate(np.moveaxis(product, 1, mode + 1)))
    result: Channels = {}
    for left, right, matrix in slots:
        if left in channels:
            product = mode_product(channels[left], matrix, mode)
            result[right] = product + result[right] if right in result else product
    return result


def _joined(lefts: Channels, slots: _Slots, rights: Channels, mode: int, columns: int) -> Array:
    """Each slot's matrix, times the contraction of its two channels over all modes but one."""
    total = np.zeros((slots.matrices.shape[1], columns))
    if not (lefts and rights):
        return total
    others = np.delete(np.arange(next(iter(lefts.values())).ndim), mode)
    if slots.is_dense:
        first, second = np.array(list(lefts.values())), np.array(list(rights.values()))
        pairs = np.tensordot(first, second, (others + 1, others + 1))
        present = slots.dense[np.ix_(list(lefts), list(rights))]
        return np.tensordot(present, pairs, ((0, 1, 3), (0, 2, 1)))
    for left, right, matrix in slots:
        if left in lefts and right in rights:
            total = total + matrix @ np.tensordot(lefts[left], rights[right], (others, others))
    return total


def contract_product(
    tables: Sequence[Table],
    core: Array,
    factors: Sequence[Array],
    tests: Sequence[Array],
    bases: Sequence[Array],
) -> list[Array]:
    """`contract_train` for Z = A Y, where Y is the Tucker tensor with this core and factors."""
    applied = [_applied(table, factor) for table, factor in zip(tables, factors)]
    small = [_tested(slots, test) for slots, test in zip(applied, tests)]
    return _contract(core, applied, small, bases)


def _contract(
    core: Array, applied: Sequence[_Slots], small: Sequence[_Slots], bases: Sequence[Array]
) -> list[Array]:
    """`contract_product`, from the tables times the factors, and those tested."""
    parts = []
    lefts = {0: core}
    for mode, basis in enumerate(bases):
        rights = {0: basis.conj()}
        for later in range(core.ndim - 1, mode, -1):
            rights = _push(rights, small[later].backward, later)
        parts.append(_joined(lefts, applied[mode], rights, mode, basis.shape[mode]))
        lefts = _push(lefts, small[mode], mode)
    return [*parts, lefts.get(0, np.zeros([slots.matrices.shape[1] for slots in small]))]


def contract_residual(
    point: TuckerPoint, system: System, tests: Sequence[Array], bases: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """`contract_train` for A X and for F."""
    chain = system.forward
    product = contract_product(chain.tables, point.core, point.factors, tests, bases)
    return product, contract_train(chain.rhs, tests, bases)


def core_system(point: TuckerPoint, system: System) -> tuple[LinearMap, Array]:
    """A and F restricted to the tensors that have the point's factors."""
    chain = system.forward
    small = [_tested(_applied(table, u), u) for table, u in zip(chain.tables, point.factors)]

    def apply(core: Array) -> Array:
        channels = {0: core}
        for mode, slots in enumerate(small):
            channels = _push(channels, slots, mode)
        return channels.get(0, 0 * core)

    return apply, contract_train(chain.rhs, point.factors, [])[-1]


def linearize(point: TuckerPoint, system: System) -> Linearization:
    """The cost, the gradient and the model Hessian at a point."""
    tables = system.forward.tables
    applied = [_applied(table, factor) for table, factor in zip(tables, point.factors)]
    small = [_tested(slots, factor) for slots, factor in zip(applied, point.factors)]
    product = _contract(point.core, applied, small, point.row_bases)
    rhs = contract_train(system.forward.rhs, point.factors, point.row_bases)

    def hessian(tangent: Tangent) -> Tangent:
        *moves, core = tangent.parts
        images = [_contract(core, applied, small, point.row_bases)]
        # Each other term of ξ has W_μ in place of one factor.
        for mode, (move, basis) in enumerate(zip(moves, point.row_bases)):
            own_applied, own_small = list(applied), list(small)
            own_applied[mode] = _applied(tables[mode], move)
            own_small[mode] = _tested(own_applied[mode], point.factors[mode])
            images.append(_contract(basis, own_applied, own_small, point.row_bases))
        return gauged(point, [np.sum(parts, axis=0) for parts in zip(*images)])

    def curvature(tangent: Tangent) -> float:
        """⟨ξ, A ξ⟩ for a Hermitian A, from the pairs of terms of ξ."""
        summands = terms(point, tangent)
        total = 0.0
        doubled = []
        for table, factor, move in zip(tables, point.factors, tangent.parts):
            both = np.hstack([factor, move])
            doubled.append(_tested(_applied(table, both), both))
        for first, (core, _) in enumerate(summands):
            for second in range(first, len(summands)):
                channels = {0: core}
                for mode, (slots, rank) in enumerate(zip(doubled, point.ranks)):
                    row, column = rank * (mode == second), rank * (mode == first)
                    blocks = slots.matrices[:, row : row + rank, column : column + rank]
                    channels = _push(channels, replace(slots, matrices=blocks), mode)
                for image in channels.values():
                    pairing = float(np.vdot(summands[second][0], image).real)
                    total += pairing if first == second else 2 * pairing
        return total

    energy, load = (float(np.vdot(point.core, parts[-1]).real) for parts in (product, rhs))
    gradient = gauged(point, [a - b for a, b in zip(product, rhs)])
    return Linearization(energy, load, gradient, hessian, curvature)


def project_weighted_residual(point: TuckerPoint, system: System, weigh: ModeMap) -> Tangent:
    """P E (A X − F) for a Kronecker product E of Hermitian matrices, which act on the factors."""
    tests = [weigh(mode, factor) for mode, factor in enumerate(point.factors)]
    *parts, core = (
        a - b for a, b in zip(*contract_residual(point, system, tests, point.row_bases))
    )
    return gauged(point, [*(weigh(mode, part) for mode, part in enumerate(parts)), core])
