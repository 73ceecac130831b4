"""The gradient and the model Hessian on the manifold of trains, from environment matrices."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from .._parallel import each
from ..formats._cores import Cores, flip, unfold
from ..operators._environments import BOUNDARY, Environment, absorb, apply_blocks, join, lift
from ..operators._system import System, SystemCores
from ._tangent import Linearization, ModeMap, Tangent
from ._train import TrainPoint, gauge, gauged


class Walk:
    """For each core, the environment left of it in `sides`; and the `total` after the last."""

    def __init__(self, chain: SystemCores, trial: Cores, test: Cores, keep: bool) -> None:
        """With `keep`, what `lifted` gives is stored. That is R times the size of the train."""
        self._cores = list(zip(chain.tables, trial, chain.rhs))
        self._kept: list[Environment] = []
        self.sides = [BOUNDARY]
        for step, frame in enumerate(test):
            lifted = self.lifted(step)
            if keep:
                self._kept.append(lifted)
            self.sides.append(lifted.tested(unfold(frame)))
        self.total = self.sides.pop()

    def lifted(self, step: int) -> Environment:
        """The environment left of a core, lifted over it."""
        if step < len(self._kept):
            return self._kept[step]
        return lift(self.sides[step], *self._cores[step])


def both_walks(point: TrainPoint, system: System) -> tuple[Walk, Walk]:
    """The walks over the left frames, and over the right frames from the other end."""
    # Every product with the Hessian reads the forward walk. The other is read too seldom to keep.
    jobs = (
        (system.forward, point.left, point.left, True),
        (system.backward, point.back, point.back, False),
    )
    cores = zip(system.forward.tables, point.left)
    operations = sum(8.0 * table.shape[1] * core.size * core.shape[1] for table, core in cores)
    forward, backward = each(lambda job: Walk(*job), jobs, operations)
    return forward, backward


def _local_residuals(point: TrainPoint, forward: Walk, rights: list[Environment]) -> Tangent:
    """A X − F between the frames around each core, not yet gauged."""
    result = Tangent._empty(point.shapes, np.result_type(*forward.total))
    links = [*point.links, np.ones((1, 1))]
    for mode, (right, link, part) in enumerate(zip(rights, links, result.parts)):
        unfold(part)[:] = forward.lifted(mode).residual(right.linked(link.T))
    return result


def linearize(point: TrainPoint, system: System) -> Linearization:
    """The cost, the gradient and the model Hessian at a point."""
    forward, backward = walks = both_walks(point, system)
    lefts, rights, total = forward.sides, backward.sides[::-1], forward.total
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
                unfold(target)[:] += join(forward.lifted(mode).operator, later[mode])
            carry = adjoint(unfold(point.left[mode])) @ image
        return gauge(point, result)

    def curvature(tangent: Tangent) -> float:
        return tangent._inner(hessian(tangent))

    gradient = gauge(point, _local_residuals(point, forward, rights))
    energy, load = total.operator.item().real, total.rhs.item().real
    return Linearization(energy, load, gradient, hessian, curvature, walks)


def project_weighted_residual(point: TrainPoint, system: System, weigh: ModeMap) -> Tangent:
    """P E (A X − F) for a Kronecker product E of Hermitian matrices, which act on the frames."""

    def weighted(mode: int, core: Array) -> Array:
        return weigh(mode, core.reshape(len(core), -1)).reshape(core.shape)

    last = len(point.left) - 1
    left = [weighted(mode, core) for mode, core in enumerate(point.left)]
    back = [weighted(last - mode, core) for mode, core in enumerate(point.back)]
    rights = Walk(system.backward, point.back, back, keep=False).sides[::-1]
    forward = Walk(system.forward, point.left, left, keep=True)
    parts = _local_residuals(point, forward, rights).parts
    return gauged(point, [weighted(mode, part) for mode, part in enumerate(parts)])
