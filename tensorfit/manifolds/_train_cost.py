"""The gradient and the model Hessian on the manifold of trains, from interface matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Array
from ..formats._sweeps import Cores, flip, unfold
from ..operators._interfaces import BOUNDARY, Interface, absorb, apply_blocks, join, lift
from ..operators._system import Chain, System
from ._tangent import Linearization, ModeMap, Tangent
from ._train import TrainPoint, gauged


def _walk(chain: Chain, trial: Cores, test: Cores) -> Iterator[tuple[Interface, Interface]]:
    """For each core, the interface left of it, and that interface lifted over it."""
    side = BOUNDARY
    for table, rhs, core, frame in zip(chain.tables, chain.rhs, trial, test):
        lifted = lift(side, table, core, rhs)
        yield side, lifted
        side = lifted.tested(unfold(frame))


def _local_residuals(point: TrainPoint, lifted: Any, rights: list[Interface]) -> list[Array]:
    links = [*point.links, np.ones((1, 1))]
    return [
        left.residual(right.linked(link.T)).reshape(shape)
        for left, right, link, shape in zip(lifted, rights, links, point.shapes)
    ]


def linearize(point: TrainPoint, system: System) -> Linearization:
    """The cost, the gradient and the model Hessian at a point."""
    rights = [side for side, _ in _walk(system.backward, point.back, point.back)][::-1]
    lefts, lifted = zip(*_walk(system.forward, point.left, point.left))
    total = lifted[-1].tested(unfold(point.left[-1]))
    order = len(rights)

    def from_left(tangent: Tangent) -> Iterator[tuple[int, Array, Array]]:
        """A applied to the terms of ξ whose δ is at or left of a core, lifted over that core."""
        carry = None
        for mode, part in enumerate(tangent.parts):
            absorbed = absorb(lefts[mode].operator, part)
            if carry is not None:
                absorbed += absorb(carry, point.right[mode])
            image = apply_blocks(system.forward.tables[mode], absorbed)
            yield mode, part, image
            carry = unfold(point.left[mode]).T @ image

    def from_right(tangent: Tangent) -> list[Array]:
        """The interface, right of each bond, of the terms of ξ whose δ lies there."""
        carries: list[Array] = []
        for mode in range(order - 1, 0, -1):
            absorbed = absorb(rights[mode].operator, flip(tangent.parts[mode]))
            if carries:
                absorbed += absorb(carries[-1], point.flipped[mode])
            image = apply_blocks(system.backward.tables[-1 - mode], absorbed)
            carries.append(unfold(point.back[-1 - mode]).T @ image)
        return carries[::-1]

    def hessian(tangent: Tangent) -> Tangent:
        later, parts = from_right(tangent), []
        for mode, part, image in from_left(tangent):
            local = join(image, rights[mode].operator)
            if mode < order - 1:
                local += join(lifted[mode].operator, later[mode])
            parts.append(local.reshape(part.shape))
        return gauged(point, parts)

    def curvature(tangent: Tangent) -> float:
        return tangent._inner(hessian(tangent))

    gradient = gauged(point, _local_residuals(point, lifted, rights))
    return Linearization(total.operator.item(), total.rhs.item(), gradient, hessian, curvature)


def project_weighted_residual(point: TrainPoint, system: System, weigh: ModeMap) -> Tangent:
    """P E (A X − F) for a Kronecker product E of symmetric matrices, which act on the frames."""

    def weighted(mode: int, core: Array) -> Array:
        return weigh(mode, core.reshape(len(core), -1)).reshape(core.shape)

    last = len(point.left) - 1
    left = [weighted(mode, core) for mode, core in enumerate(point.left)]
    back = [weighted(last - mode, core) for mode, core in enumerate(point.back)]
    rights = [side for side, _ in _walk(system.backward, point.back, back)][::-1]
    lifted = (pair[1] for pair in _walk(system.forward, point.left, left))
    parts = _local_residuals(point, lifted, rights)
    return gauged(point, [weighted(mode, part) for mode, part in enumerate(parts)])
