"""Raising the ranks of a point without moving it.

The frames gain the dominant directions of the preconditioned normal residual, with weight zero.
The tangent space then holds them, and the next step finds their weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import conjugate_gradients, extend_basis, norm
from ..formats._multilinear import mode_products, tensorize
from ..formats._ranks import Ranks
from ..formats._sweeps import unfold
from ..manifolds._geometry import Point
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ..manifolds._tucker_cost import contract_residual, core_system
from ..operators._interfaces import BOUNDARY, Interface, lift
from ..preconditioners._local import boundary_side, sides
from ..preconditioners._tucker_newton import core_eigenvalues, factor_spectra
from ._enrichment import Noise, enlarged, sample_size, significant, typical_shift, with_samples
from ._task import Task


def _padded(array: Array, shape: Sequence[int]) -> Array:
    result = np.zeros(shape)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def _choose(sample: Array, basis: Array, threshold: float | None, room: int) -> Array:
    """At most `room` directions above `threshold`; exactly `room` if there is none."""
    directions = significant(sample, basis, threshold or 0.0)[0][:, :room]
    return directions if threshold is not None else _padded(directions, (len(basis), room))


def _enlarge_frames(
    task: Task,
    point: TrainPoint,
    mirrored: bool,
    samples: Sequence[Interface],
    limits: Sequence[int],
    threshold: float | None,
    noise: Noise,
) -> tuple[list[Array], list[Interface]]:
    """The left frames enlarged, and the interfaces of their new directions.

    `samples` holds the interfaces right of each bond, tested with vectors normal to its frame.
    """
    laplace, chain = task.analysis.laplace, task.system.chain(mirrored)
    pencils = laplace.pencils[:: -1 if mirrored else 1]
    rights = sides(laplace, point.back, not mirrored)[::-1]
    cores, tested, interface, side = [], [], BOUNDARY, boundary_side(laplace)
    for mode, core in enumerate(point.left):
        frame = _padded(core, (len(core), len(interface.rhs), core.shape[2]))
        if mode < len(point.links):
            lifted = lift(interface, chain.tables[mode], core, chain.rhs[mode])
            sample = lifted.residual(samples[mode].linked(point.links[mode].T))
            room = min(limits[mode], len(sample)) - core.shape[2]
            directions = _choose(sample, unfold(frame), threshold, room)
            shift = typical_shift(rights[mode], laplace.floor)
            frame = enlarged(frame, directions, side, pencils[mode], shift, noise)
            interface, side = lifted.tested(unfold(frame)), side.advanced(pencils[mode], frame)
            tested.append(interface.rows(slice(core.shape[2], None)))
        cores.append(frame)
    return cores, tested


def _grow_train(
    task: Task, point: TrainPoint, limits: Ranks, threshold: float | None
) -> TrainPoint:
    noise, chain, shape = Noise(task.rng), task.system.backward, task.system.shape
    samples, interface = [], BOUNDARY
    for mode, (core, limit) in enumerate(zip(point.back, reversed(limits))):
        rank = core.shape[2]
        lifted = lift(interface, chain.tables[mode], core, chain.rhs[mode])
        count = min(limit - rank, sample_size(rank)) + 2
        interface = lifted.tested(unfold(with_samples(core, len(interface.rhs), count, noise)))
        samples.append(interface.rows(slice(rank, None)))
    left, found = _enlarge_frames(task, point, False, samples[::-1], limits, threshold, noise)
    wanted = tuple(core.shape[2] for core in left[:-1])
    ranks = task.geometry.ranks(wanted, shape, "rank")
    if ranks == point.ranks:
        return point
    if ranks != wanted:
        left, found = _enlarge_frames(task, point, False, samples[::-1], ranks, None, noise)
    # Testing with the new left directions makes the right ones match them.
    back, _ = _enlarge_frames(task, point.mirrored, True, found[::-1], ranks[::-1], None, noise)
    return TrainPoint(left, back, [_padded(link, (r, r)) for link, r in zip(point.links, ranks)])


def _grow_tucker(
    task: Task, point: TuckerPoint, limits: Ranks, threshold: float | None
) -> TuckerPoint:
    laplace, noise = task.analysis.laplace, Noise(task.rng)
    tests = []
    for factor in point.factors:
        random = noise.matrix(len(factor), 1 if len(limits) > 4 else 4)
        tests.append(np.hstack([factor, random - factor @ (factor.T @ random)]))
    sizes = [test.shape[1] for test in tests]
    bases = [
        tensorize(noise.matrix(math.prod(sizes) // sizes[mode], limit - rank + 2).T, mode, sizes)
        for mode, (rank, limit) in enumerate(zip(point.ranks, limits))
    ]
    samples = [a - b for a, b in zip(*contract_residual(point, task.system, tests, bases))]
    chosen = [
        _choose(sample, factor, threshold, limit - factor.shape[1])
        for sample, factor, limit in zip(samples, point.factors, limits)
    ]
    wanted = [rank + directions.shape[1] for rank, directions in zip(point.ranks, chosen)]
    ranks = task.geometry.ranks(wanted, task.system.shape, "rank")
    if ranks == point.ranks:
        return point

    spectra = factor_spectra(point, laplace)
    means = [float(spectrum.values.mean()) for spectrum in spectra]
    factors = []
    for factor, directions, rank, pencil, mean in zip(
        point.factors, chosen, ranks, laplace.pencils, means
    ):
        if rank > factor.shape[1]:
            solve = pencil.solver.factorize(np.array([laplace.floor + sum(means) - mean]))
            smooth = solve(directions[:, None, : rank - factor.shape[1]])[:, 0]
            factor = np.hstack([factor, extend_basis(factor, smooth, task.rng)])
        factors.append(factor)
    return TuckerPoint(_padded(point.core, ranks), factors)


def with_best_core(task: Task, point: TuckerPoint) -> TuckerPoint:
    """The point with weights for its new directions: a few PCG steps on the core alone."""
    laplace = task.analysis.laplace
    (apply, rhs), spectra = core_system(point, task.system), factor_spectra(point, laplace)
    diagonal = core_eigenvalues(spectra, laplace)

    def precondition(core: Array) -> Array:
        turned = mode_products(core, [spectrum.forth for spectrum in spectra])
        return mode_products(turned / diagonal, [spectrum.back for spectrum in spectra])

    residual = rhs - apply(point.core)
    result = conjugate_gradients(apply, precondition, residual, norm(residual) / 50, 20)
    return TuckerPoint(point.core + result.solution, point.factors)


def _grow(task: Task, point: Point, limits: Ranks, threshold: float | None) -> Point:
    if limits == point.ranks:
        return point
    if isinstance(point, TrainPoint):
        return _grow_train(task, point, limits, threshold)
    return _grow_tucker(task, point, limits, threshold)


def pad(task: Task, point: Point) -> Point:
    """The point at exactly the task's ranks."""
    return _grow(task, point, task.limits, None)


def grow(task: Task, point: Point, accuracy: float) -> Point:
    """The point with higher ranks wherever the normal residual stands in the way of `accuracy`."""
    limits = [min(limit, rank + sample_size(rank)) for rank, limit in zip(point.ranks, task.limits)]
    feasible = task.geometry.ranks(tuple(limits), task.system.shape, "rank")
    return _grow(task, point, feasible, accuracy / math.sqrt(len(limits) or 1))
