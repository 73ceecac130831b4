"""The gradient and the model Hessian on the manifold of trains, from environment matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from .._parallel import each
from ..formats._cores import Cores, flip, unfold
from ..operators._environments import BOUNDARY, Environment, absorb, apply_blocks, join, lift
from ..operators._system import System, SystemCores
from ._tangent import Linearization, ModeMap, Tangent
from ._train import TrainPoint, gauge, gauged


class Walk(NamedTuple):
    """For each core, the environment left of it, and that environment lifted over it."""

    sides: list[Environment]
    lifted: list[Environment]


def _walk(chain: SystemCores, trial: Cores, test: Cores) -> Walk:
    walk = Walk([BOUNDARY], [])
    for table, rhs, core, frame in zip(chain.tables, chain.rhs, trial, test):
        walk.lifted.append(lift(walk.sides[-1], table, core, rhs))
        walk.sides.append(walk.lifted[-1].tested(unfold(frame)))
    return Walk(walk.sides[:-1], walk.lifted)


def both_walks(point: TrainPoint, system: System) -> tuple[Walk, Walk]:
    """The walks over the left frames, and over the right frames from the other end."""
    jobs = (system.forward, point.left), (system.backward, point.back)
    cores = zip(system.forward.tables, point.left)
    operations = sum(8.0 * table.shape[1] * core.size * core.shape[1] for table, core in cores)
    forward, backward = each(lambda job: _walk(*job, job[1]), jobs, operations)
    return forward, backward


def _local_residuals(
    point: TrainPoint, lifted: Sequence[Environment], rights: list[Environment]
) -> Tangent:
    """A X − F between the frames around each core, not yet gauged."""
    result = Tangent._empty(point.shapes, np.result_type(*lifted[-1]))
    links = [*point.links, np.ones((1, 1))]
    for left, right, link, part in zip(lifted, rights, links, result.parts):
        unfold(part)[:] = left.residual(right.linked(link.T))
    return result


def linearize(point: TrainPoint, system: System) -> Linearization:
    """The cost, the gradient and the model Hessian at a point."""
    walks = both_walks(point, system)
    (lefts, lifted), rights = walks[0], walks[1].sides[::-1]
    total = lifted[-1].tested(unfold(point.left[-1]))
    last = len(rights) - 1

    def from_right(tangent: Tangent) -> list[Array]:
        """The environment, right of each bond, of the terms of ξ whose δ lies there."""
        carries: list[Array] = []
        for mode in range(last, 0, -1):
            absorbed = absorb(rights[mode].operator, flip(tangent.parts[mode]))
            if carries:
                absorbed += absorb(carries[-1], point.flipped[mode])
            image = apply_blocks(system.backward.tables[-1 - mode], absorbed)
            carries.append(adjoint(unfold(point.back[-1 - mode])) @ image)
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
            absorbed = absorb(lefts[mode].operator, part)
            if carry is not None:
                absorbed += absorb(carry, point.right[mode])
            image = apply_blocks(system.forward.tables[mode], absorbed)
            unfold(target)[:] = join(image, rights[mode].operator)
            if mode < last:
                unfold(target)[:] += join(lifted[mode].operator, later[mode])
            carry = adjoint(unfold(point.left[mode])) @ image
        return gauge(point, result)

    def curvature(tangent: Tangent) -> float:
        return tangent._inner(hessian(tangent))

    gradient = gauge(point, _local_residuals(point, lifted, rights))
    energy, load = total.operator.item().real, total.rhs.item().real
    return Linearization(energy, load, gradient, hessian, curvature, walks)


def project_weighted_residual(point: TrainPoint, system: System, weigh: ModeMap) -> Tangent:
    """P E (A X − F) for a Kronecker product E of Hermitian matrices, which act on the frames."""

    def weighted(mode: int, core: Array) -> Array:
        return weigh(mode, core.reshape(len(core), -1)).reshape(core.shape)

    last = len(point.left) - 1
    left = [weighted(mode, core) for mode, core in enumerate(point.left)]
    back = [weighted(last - mode, core) for mode, core in enumerate(point.back)]
    rights = _walk(system.backward, point.back, back).sides[::-1]
    lifted = _walk(system.forward, point.left, left).lifted
    parts = _local_residuals(point, lifted, rights).parts
    return gauged(point, [weighted(mode, part) for mode, part in enumerate(parts)])
