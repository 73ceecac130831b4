"""The gradient and the model Hessian on the manifold of trains, from environment matrices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import iadd

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from ..formats._cores import Cores, flip, unfold
from ..operators._environments import (
    BOUNDARY,
    Environment,
    Strips,
    images,
    join,
    lift_in_strips,
    tested,
)
from ..operators._system import System, SystemCores
from ._tangent import Linearization, ModeMap, Tangent
from ._train import TrainPoint, gauge, gauged


def _walk(chain: SystemCores, trial: Cores, test: Cores) -> Iterator[tuple[Environment, Strips]]:
    """For each core, the environment left of it, and that environment lifted over it."""
    side = BOUNDARY
    for table, rhs, core, frame in zip(chain.tables, chain.rhs, trial, test):
        lifted = list(lift_in_strips(side, table, core, rhs))
        yield side, lifted
        side = tested(lifted, frame)


def _local_residuals(
    point: TrainPoint, lifted: Sequence[Strips], rights: list[Environment]
) -> Tangent:
    """A X − F between the frames around each core, not yet gauged."""
    _, last = next(iter(lifted[-1]))
    result = Tangent._empty(point.shapes, np.result_type(*last))
    links = [*point.links, np.ones((1, 1))]
    for strips, right, link, part in zip(lifted, rights, links, result.parts):
        right = right.linked(link.T)
        for own, left in strips:
            unfold(part[own])[:] = left.residual(right)
    return result


def linearize(point: TrainPoint, system: System) -> Linearization:
    """The cost, the gradient and the model Hessian at a point."""
    rights = [side for side, _ in _walk(system.backward, point.back, point.back)][::-1]
    lefts, lifted = zip(*_walk(system.forward, point.left, point.left))
    total = tested(lifted[-1], point.left[-1])
    last = len(rights) - 1

    def from_right(tangent: Tangent) -> list[Array]:
        """The environment, right of each bond, of the terms of ξ whose δ lies there."""
        carries: list[Array] = []
        for mode in range(last, 0, -1):
            terms = [(rights[mode].operator, flip(tangent.parts[mode]))]
            terms += [(carries[-1], point.flipped[mode])] if carries else []
            strips = images(system.backward.tables[-1 - mode], *terms)
            frame = point.back[-1 - mode]
            pieces = (adjoint(unfold(frame[own])) @ image for own, image in strips)
            carries.append(reduce(iadd, pieces))
        return carries[::-1]

    def hessian(tangent: Tangent) -> Tangent:
        # The sums below are made in place, so their first terms must have the widest type.
        dtype = np.result_type(tangent.data, total.operator)
        tangent = tangent._like(tangent.data.astype(dtype, copy=False))
        later = from_right(tangent)
        result = Tangent._empty(point.shapes, dtype)
        carry = None
        for mode, (part, target) in enumerate(zip(tangent.parts, result.parts)):
            # The terms of ξ whose δ is at this core, and those whose δ is left of it.
            terms = [(lefts[mode].operator, part)]
            terms += [] if carry is None else [(carry, point.right[mode])]
            strips = images(system.forward.tables[mode], *terms)
            carries = []
            for (own, image), (_, fixed) in zip(strips, lifted[mode]):
                local = unfold(target[own])
                local[:] = join(image, rights[mode].operator)
                if mode < last:
                    local += join(fixed.operator, later[mode])
                carries.append(adjoint(unfold(point.left[mode][own])) @ image)
            carry = reduce(iadd, carries)
        return gauge(point, result)

    def curvature(tangent: Tangent) -> float:
        return tangent._inner(hessian(tangent))

    gradient = gauge(point, _local_residuals(point, lifted, rights))
    energy, load = total.operator.item().real, total.rhs.item().real
    return Linearization(energy, load, gradient, hessian, curvature)


def project_weighted_residual(point: TrainPoint, system: System, weigh: ModeMap) -> Tangent:
    """P E (A X − F) for a Kronecker product E of Hermitian matrices, which act on the frames."""

    def weighted(mode: int, core: Array) -> Array:
        return weigh(mode, core.reshape(len(core), -1)).reshape(core.shape)

    last = len(point.left) - 1
    left = [weighted(mode, core) for mode, core in enumerate(point.left)]
    back = [weighted(last - mode, core) for mode, core in enumerate(point.back)]
    rights = [side for side, _ in _walk(system.backward, point.back, back)][::-1]
    lifted = [strips for _, strips in _walk(system.forward, point.left, left)]
    parts = _local_residuals(point, lifted, rights).parts
    return gauged(point, [weighted(mode, part) for mode, part in enumerate(parts)])
