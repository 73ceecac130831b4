"""Raising the ranks of a point without moving it.

The frames gain the dominant directions of the preconditioned normal residual, with weight zero.
The tangent space then holds them, and the next step finds their weights.

That residual is seen through a few test vectors, drawn normal to the frame and scaled so that
squared norms are right on average. The size of this sample says whether the rank at a bond is too
low, and its range gives the directions to add.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import (
    NOISE,
    adjoint,
    eigh,
    extend_basis,
    gram_matrix,
    is_complex,
    norm,
    truncation_rank,
)
from ..formats._cores import bond_ranks, mirror, times, unfold
from ..formats._multilinear import mode_products, tensorize
from ..formats._ranks import Ranks
from ..linear._problem import Problem
from ..local._krylov import conjugate_gradients
from ..manifolds._geometry import Point
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint, gauged
from ..manifolds._train_cost import Walk, both_walks
from ..manifolds._tucker import TuckerPoint
from ..manifolds._tucker_cost import contract_residual, core_system
from ..operators._environments import BOUNDARY, Environment, lift
from ..operators._system import SystemCores
from ..preconditioners._block_jacobi import Around
from ..preconditioners._protocol import environments
from ..preconditioners._separable import SumEnvironment
from ..sweeps._enrichment import SPARE_SAMPLES, most_directions
from ._tucker_newton import core_eigenvalues, factor_spectra

# The weights of new Tucker directions lower the core's residual by this factor, in so many steps
# at most. They only have to give the next tangent space the right row bases.
_CORE_REDUCTION, _CORE_STEPS = 0.02, 20


def _random_matrix(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """A matrix Ω with E[Ω Ωᵀ] = I."""
    return rng.standard_normal((rows, columns)) / math.sqrt(columns or 1)


def _samples(frame: Array, rows: int, count: int, rng: np.random.Generator) -> Array:
    """Random test vectors (n, `rows`, `count`) that are normal to a frame (n, r, r')."""
    size, own, _ = frame.shape
    random = _random_matrix(rng, size * rows, count).reshape(size, rows, count)
    random = random.astype(frame.dtype, copy=False)
    random[:, :own] -= times(frame, adjoint(unfold(frame)) @ unfold(random[:, :own]))
    return random


def _padded(array: Array, shape: Sequence[int]) -> Array:
    result = np.zeros(shape, array.dtype)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def _choose(sample: Array, basis: Array, threshold: float | None, room: int) -> Array:
    """At most `room` directions above `threshold`; exactly `room` if there is none."""
    normal = sample - basis @ (adjoint(basis) @ sample)
    directions = normal[:, :0]
    if norm(normal) > (threshold or 0.0):
        # These are smoothed and made orthonormal later, so the Gram matrix is exact enough.
        squares, vectors = eigh(gram_matrix(normal))
        sizes = np.sqrt(np.maximum(squares[::-1], NOISE * squares[-1]))
        count = min(truncation_rank(sizes, threshold or 0.0), room)
        directions = normal @ (vectors[:, ::-1][:, :count] / sizes[:count])
    return directions if threshold is not None else _padded(directions, (len(basis), room))


class _Lifted:
    """An environment lifted over a core. The rows of the old frame are known from the gradient."""

    def __init__(self, walk: Walk, chain: SystemCores, step: int, core: Array, new: Environment):
        self._size, self._rank = core.shape[:2]
        self._old = walk.lifted(step)
        self._new = lift(new, chain.tables[step], core, chain.rhs[step]) if len(new.rhs) else None

    def residual(self, other: Environment) -> Array:
        """A X − F between the old and new rows, and the tests of the other side: (n m, m')."""
        halves = [part.residual(other) for part in (self._old, self._new) if part is not None]
        return unfold(np.concatenate([h.reshape(self._size, -1, h.shape[1]) for h in halves], 1))

    def tested(self, test: Array) -> Environment:
        """The rows combined by the conjugates of test vectors (n, m, k)."""
        if not test.size:
            return self._old.rows(slice(0))
        old = self._old.tested(unfold(test[:, : self._rank]))
        if self._new is None:
            return old
        return Environment(*map(np.add, old, self._new.tested(unfold(test[:, self._rank :]))))


class _Enlarged(NamedTuple):
    """Left frames with new directions, and what was met on the way. The iterate is unchanged."""

    frames: list[Array]
    # At each bond, the system tested with the whole frame; and L left of each core.
    environments: list[Environment]
    separable: list[SumEnvironment]
    # For each core, the residual between the new frame on its left and the tests on its right.
    residuals: list[Array]


def _enlarge_frames(
    problem: Problem,
    point: TrainPoint,
    walk: Walk,
    mirrored: bool,
    tests: Sequence[Environment],
    rights: Sequence[SumEnvironment],
    limits: Sequence[int],
    threshold: float | None,
) -> _Enlarged:
    """The left frames enlarged.

    `tests` holds the environments right of each bond, tested with vectors normal to the frame
    there; on the way back, with the frame first. `rights` holds those of L.
    """
    separable, chain = problem.analysis.separable, problem.system.cores(mirrored)
    result = _Enlarged([], [], [separable.boundary()], [])
    new = BOUNDARY.rows(slice(0))
    for step, core in enumerate(point.left):
        size, rows, rank = core.shape
        frame = _padded(core, (size, rows + len(new.rhs), rank))
        lifted = _Lifted(walk, chain, step, core, new)
        if step == len(point.links):
            result.frames.append(frame)
            result.residuals.append(lifted.residual(BOUNDARY))
            break
        residual = lifted.residual(tests[step].linked(point.links[step].T))
        room = min(limits[step], len(residual)) - rank
        sample = residual[:, rank:] if mirrored else residual
        directions = _choose(sample, unfold(frame), threshold, room)
        mode = len(point.links) - step if mirrored else step
        left = result.separable[-1]
        if directions.size:
            shape = *frame.shape[:2], -1
            smooth = separable.smooth(left, mode, rights[step], directions.reshape(shape))
            added = extend_basis(unfold(frame), unfold(smooth), problem.rng)
            frame = np.concatenate([frame, added.reshape(shape)], axis=2)
        new, old = lifted.tested(frame[:, :, rank:]), walk.sides[step + 1]
        result.frames.append(frame)
        result.environments.append(
            Environment(np.hstack([old.operator, new.operator]), np.vstack([old.rhs, new.rhs]))
        )
        result.separable.append(separable.extend(left, mode, frame))
        result.residuals.append(residual)
    return result


def _normal_samples(
    problem: Problem, point: TrainPoint, backward: Walk, limits: Ranks
) -> list[Environment]:
    """Right of each bond, the system tested with random vectors normal to the frame."""
    samples = [BOUNDARY.rows(slice(0))]
    for step, (core, limit) in enumerate(zip(point.back, reversed(limits))):
        _, rows, rank = core.shape
        lifted = _Lifted(backward, problem.system.backward, step, core, samples[-1])
        count = min(limit - rank, most_directions(rank)) + SPARE_SAMPLES
        samples.append(
            lifted.tested(_samples(core, rows + len(samples[-1].rhs), count, problem.rng))
        )
    return samples[:0:-1]


def grow_train(
    problem: Problem,
    point: TrainPoint,
    limits: Ranks,
    threshold: float | None,
    walks: tuple[Walk, Walk] | None = None,
) -> tuple[TrainPoint, Tangent, Around] | None:
    """The point with higher ranks, and the gradient and L there; None if no rank needs to grow."""
    if limits == point.ranks:
        return None
    forward, backward = walks or both_walks(point, problem.system)
    samples = _normal_samples(problem, point, backward, limits)
    rights = environments(problem.analysis.separable, point.back, True)[::-1]
    left = _enlarge_frames(problem, point, forward, False, samples, rights, limits, threshold)
    wanted = bond_ranks(left.frames)
    ranks = problem.geometry.ranks(wanted, problem.system.shape, "rank")
    if ranks == point.ranks:
        return None
    if ranks != wanted:
        left = _enlarge_frames(problem, point, forward, False, samples, rights, ranks, None)
    # Testing with the new left directions makes the right ones match them.
    tests, lefts = left.environments[::-1], left.separable[::-1]
    back = _enlarge_frames(problem, point.mirrored, backward, True, tests, lefts, ranks[::-1], None)
    links = [_padded(link, (rank, rank)) for link, rank in zip(point.links, ranks)]
    larger = TrainPoint(left.frames, back.frames, links)
    # That pass has met the residual between the new frames on both sides of every core.
    parts = [residual.reshape(f.shape) for residual, f in zip(back.residuals, back.frames)]
    return larger, gauged(larger, mirror(parts)), (left.separable, back.separable[::-1])


def grow_tucker(
    problem: Problem, point: TuckerPoint, limits: Ranks, threshold: float | None
) -> TuckerPoint:
    """The point with higher ranks; the same point if no rank needs to grow."""
    if limits == point.ranks:
        return point
    separable = problem.analysis.separable
    rng = problem.rng
    tests = []
    for factor in point.factors:
        random = _random_matrix(rng, len(factor), 1 if len(limits) > 4 else 4)
        # Rounding errors choose the signs of singular vectors, and must not choose the sample.
        phases = np.exp(1j * np.angle(adjoint(factor) @ random[:, 0]))
        oriented = factor * (phases if is_complex(factor) else phases.real)
        tests.append(np.hstack([oriented, random - factor @ (adjoint(factor) @ random)]))
    sizes = [test.shape[1] for test in tests]
    bases = [
        tensorize(
            _random_matrix(rng, math.prod(sizes) // sizes[mode], limit - rank + SPARE_SAMPLES).T,
            mode,
            sizes,
        )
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
    threshold = _CORE_REDUCTION * norm(residual)
    result = conjugate_gradients(apply, precondition, residual, threshold, _CORE_STEPS)
    return TuckerPoint(point.core + result.solution, point.factors)


def pad(problem: Problem, point: Point) -> Point:
    """The point at exactly the problem's ranks."""
    if isinstance(point, TuckerPoint):
        return grow_tucker(problem, point, problem.limits, None)
    grown = grow_train(problem, point, problem.limits, None)
    return point if grown is None else grown[0]


def next_ranks(problem: Problem, ranks: Ranks) -> Ranks:
    """The highest ranks that one step may grow to."""
    limits = [
        min(limit, rank + most_directions(rank)) for rank, limit in zip(ranks, problem.limits)
    ]
    return problem.geometry.ranks(tuple(limits), problem.system.shape, "rank")
