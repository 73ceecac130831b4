"""Raising the ranks of a point without moving it.

The frames gain the dominant directions of the preconditioned normal residual, with weight zero.
The tangent space then holds them, and the next step finds their weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import adjoint, conjugate_gradients, extend_basis, norm
from ..formats._cores import unfold
from ..formats._multilinear import mode_products, tensorize
from ..formats._ranks import Ranks
from ..manifolds._geometry import Point
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ..manifolds._tucker_cost import contract_residual, core_system
from ..operators._environments import BOUNDARY, Environment, lift
from ..preconditioners._protocol import environments
from ..runs._problem import Problem
from ._enrichment import Noise, sample_size, significant, with_samples
from ._tucker_newton import core_eigenvalues, factor_spectra


def _padded(array: Array, shape: Sequence[int]) -> Array:
    result = np.zeros(shape, array.dtype)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def _choose(sample: Array, basis: Array, threshold: float | None, room: int) -> Array:
    """At most `room` directions above `threshold`; exactly `room` if there is none."""
    directions = significant(sample, basis, threshold or 0.0)[0][:, :room]
    return directions if threshold is not None else _padded(directions, (len(basis), room))


def _enlarge_frames(
    problem: Problem,
    point: TrainPoint,
    mirrored: bool,
    samples: Sequence[Environment],
    limits: Sequence[int],
    threshold: float | None,
) -> tuple[list[Array], list[Environment]]:
    """The left frames enlarged, and the environments of their new directions.

    `samples` holds the environments right of each bond, tested with vectors normal to its frame.
    """
    separable, chain = problem.analysis.separable, problem.system.cores(mirrored)
    rights = environments(separable, point.back, not mirrored)[::-1]
    left = separable.boundary()
    environment = BOUNDARY
    cores, tested = [], []
    for step, core in enumerate(point.left):
        size, _, rank = core.shape
        frame = _padded(core, (size, len(environment.rhs), rank))
        if step < len(point.links):
            mode = len(point.links) - step if mirrored else step
            lifted = lift(environment, chain.tables[step], core, chain.rhs[step])
            sample = lifted.residual(samples[step].linked(point.links[step].T))
            room = min(limits[step], len(sample)) - rank
            directions = _choose(sample, unfold(frame), threshold, room)
            if directions.size:
                shape = *frame.shape[:2], -1
                smooth = separable.smooth(left, mode, rights[step], directions.reshape(shape))
                added = extend_basis(unfold(frame), unfold(smooth), problem.rng)
                frame = np.concatenate([frame, added.reshape(shape)], axis=2)
            environment = lifted.tested(unfold(frame))
            left = separable.extend(left, mode, frame)
            tested.append(environment.rows(slice(rank, None)))
        cores.append(frame)
    return cores, tested


def _grow_train(
    problem: Problem, point: TrainPoint, limits: Ranks, threshold: float | None
) -> TrainPoint:
    noise = Noise(problem.rng)
    chain, shape = problem.system.backward, problem.system.shape
    samples = []
    environment = BOUNDARY
    for mode, (core, limit) in enumerate(zip(point.back, reversed(limits))):
        rank = core.shape[2]
        lifted = lift(environment, chain.tables[mode], core, chain.rhs[mode])
        count = min(limit - rank, sample_size(rank)) + 2
        environment = lifted.tested(unfold(with_samples(core, len(environment.rhs), count, noise)))
        samples.append(environment.rows(slice(rank, None)))
    left, found = _enlarge_frames(problem, point, False, samples[::-1], limits, threshold)
    wanted = tuple(core.shape[2] for core in left[:-1])
    ranks = problem.geometry.ranks(wanted, shape, "rank")
    if ranks == point.ranks:
        return point
    if ranks != wanted:
        left, found = _enlarge_frames(problem, point, False, samples[::-1], ranks, None)
    # Testing with the new left directions makes the right ones match them.
    back, _ = _enlarge_frames(problem, point.mirrored, True, found[::-1], ranks[::-1], None)
    return TrainPoint(left, back, [_padded(link, (r, r)) for link, r in zip(point.links, ranks)])


def _grow_tucker(
    problem: Problem, point: TuckerPoint, limits: Ranks, threshold: float | None
) -> TuckerPoint:
    separable = problem.analysis.separable
    noise = Noise(problem.rng)
    tests = []
    for factor in point.factors:
        random = noise.matrix(len(factor), 1 if len(limits) > 4 else 4)
        tests.append(np.hstack([factor, random - factor @ (adjoint(factor) @ random)]))
    sizes = [test.shape[1] for test in tests]
    bases = [
        tensorize(noise.matrix(math.prod(sizes) // sizes[mode], limit - rank + 2).T, mode, sizes)
        for mode, (rank, limit) in enumerate(zip(point.ranks, limits))
    ]
    samples = [a - b for a, b in zip(*contract_residual(point, problem.system, tests, bases))]
    chosen = [
        _choose(sample, factor, threshold, limit - factor.shape[1])
        for sample, factor, limit in zip(samples, point.factors, limits)
    ]
    wanted = [rank + directions.shape[1] for rank, directions in zip(point.ranks, chosen)]
    ranks = problem.geometry.ranks(wanted, problem.system.shape, "rank")
    if ranks == point.ranks:
        return point

    spectra = factor_spectra(point, separable)
    means = [float(spectrum.values.mean()) for spectrum in spectra]
    factors = []
    for factor, directions, rank, pencil, mean in zip(
        point.factors, chosen, ranks, separable.pencils, means
    ):
        if rank > factor.shape[1]:
            shift = np.array([separable.floor + sum(means) - mean])
            solve = pencil.solver.factorize(pencil.solver.nearby(shift))
            smooth = solve(directions[:, None, : rank - factor.shape[1]])[:, 0]
            factor = np.hstack([factor, extend_basis(factor, smooth, problem.rng)])
        factors.append(factor)
    return TuckerPoint(_padded(point.core, ranks), factors)


def with_best_core(problem: Problem, point: TuckerPoint) -> TuckerPoint:
    """The point with weights for its new directions: a few PCG steps on the core alone."""
    separable = problem.analysis.separable
    apply, rhs = core_system(point, problem.system)
    spectra = factor_spectra(point, separable)
    diagonal = core_eigenvalues(spectra, separable)

    def precondition(core: Array) -> Array:
        turned = mode_products(core, [spectrum.forth for spectrum in spectra])
        return mode_products(turned / diagonal, [spectrum.back for spectrum in spectra])

    residual = rhs - apply(point.core)
    result = conjugate_gradients(apply, precondition, residual, norm(residual) / 50, 20)
    return TuckerPoint(point.core + result.solution, point.factors)


def _grow(problem: Problem, point: Point, limits: Ranks, threshold: float | None) -> Point:
    if limits == point.ranks:
        return point
    if isinstance(point, TrainPoint):
        return _grow_train(problem, point, limits, threshold)
    return _grow_tucker(problem, point, limits, threshold)


def pad(problem: Problem, point: Point) -> Point:
    """The point at exactly the problem's ranks."""
    return _grow(problem, point, problem.limits, None)


def grow(problem: Problem, point: Point, accuracy: float) -> Point:
    """The point with higher ranks wherever the normal residual stands in the way of `accuracy`."""
    limits = [
        min(limit, rank + sample_size(rank)) for rank, limit in zip(point.ranks, problem.limits)
    ]
    feasible = problem.geometry.ranks(tuple(limits), problem.system.shape, "rank")
    return _grow(problem, point, feasible, accuracy / math.sqrt(len(limits) or 1))
