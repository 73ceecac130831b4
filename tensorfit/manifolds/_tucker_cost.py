"""The gradient and the model Hessian on the Tucker manifold, on arrays of the core's size."""

from __future__ import annotations

from collections.abc import Sequence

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
# The slots of a table, each with its matrix times a factor.
Slots = list[tuple[int, int, Array]]


def _applied(table: Table, factor: Array) -> Slots:
    products = {block: block @ factor for block in table.blocks}
    slots: dict[tuple[int, int], Array] = {}
    for left, right, weight, block in table:
        slots[left, right] = slots.get((left, right), 0) + weight * products[block]
    return [(left, right, product) for (left, right), product in slots.items()]


def _tested(slots: Slots, test: Array) -> Slots:
    return [(left, right, adjoint(test) @ product) for left, right, product in slots]


def _push(channels: Channels, slots: Slots, mode: int) -> Channels:
    result: Channels = {}
    for left, right, matrix in slots:
        if left in channels:
            product = mode_product(channels[left], matrix, mode)
            result[right] = product + result[right] if right in result else product
    return result


def _pairing(first: Array, second: Array, mode: int) -> Array:
    """The contraction of two arrays over every mode but one."""
    others = [axis for axis in range(first.ndim) if axis != mode]
    return np.tensordot(first, second, (others, others))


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
    parts = []
    lefts = {0: core}
    for mode, basis in enumerate(bases):
        rights = {0: basis.conj()}
        for later in range(core.ndim - 1, mode, -1):
            rights = _push(rights, [(b, a, matrix.T) for a, b, matrix in small[later]], later)
        part = np.zeros((tables[mode].size, basis.shape[mode]))
        for left, right, product in applied[mode]:
            if left in lefts and right in rights:
                part = part + product @ _pairing(lefts[left], rights[right], mode)
        parts.append(part)
        lefts = _push(lefts, small[mode], mode)
    return [*parts, lefts.get(0, np.zeros([test.shape[1] for test in tests]))]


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
    product, rhs = contract_residual(point, system, point.factors, point.row_bases)

    def hessian(tangent: Tangent) -> Tangent:
        images = [
            contract_product(tables, core, factors, point.factors, point.row_bases)
            for core, factors in terms(point, tangent)
        ]
        return gauged(point, [np.sum(parts, axis=0) for parts in zip(*images)])

    def curvature(tangent: Tangent) -> float:
        """⟨ξ, A ξ⟩ for a Hermitian A, from the pairs of terms of ξ."""
        summands = terms(point, tangent)
        total = 0.0
        small = []
        for table, factor, move in zip(tables, point.factors, tangent.parts):
            both = np.hstack([factor, move])
            small.append(_tested(_applied(table, both), both))
        for first, (core, _) in enumerate(summands):
            for second in range(first, len(summands)):
                channels = {0: core}
                for mode, (slots, rank) in enumerate(zip(small, point.ranks)):
                    row, column = rank * (mode == second), rank * (mode == first)
                    blocks = [
                        (a, b, m[row : row + rank, column : column + rank]) for a, b, m in slots
                    ]
                    channels = _push(channels, blocks, mode)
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
