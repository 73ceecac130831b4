"""The prior for regression, and the alternating least squares that fit under it.

Between orthonormal frames, the entry (k, a, b) of a core has the variance w_k / (1/σ_a² + 1/σ_b²),
with the singular values σ of its two bonds. So a weak direction cannot take a large coefficient, as
in Grasedyck and Krämer, "Stable ALS approximation in the TT-format for rank-adaptive tensor
completion" (2019). The relevance w_k of degree k follows MacKay's rule. It falls to zero for a
feature or a degree that the data do not need, and that is what chooses the degrees.

The blocks of a core are dense here, so that an exact solve costs no more than a preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, eigh
from ..descent._loop import Step
from ..formats._cores import flip, unfold
from ..formats._ranks import Ranks
from ..formats._train import TensorTrain
from ..manifolds import _train
from ..manifolds._geometry import Point
from ..manifolds._train import TrainPoint
from ._design import Features, Samples, inverse_root
from ._greedy import sum_of_vectors, with_rank_one_term
from ._jacobian import TrainMisfit
from ._model import Data, Improvement

# A degree is in use if the samples determine this many of its parameters.
_IN_USE = 0.5
# The degrees on trial above the last one in use. An even function needs two to show its next.
_ON_TRIAL = 2
# The solves under MacKay's rule: for a core, which starts from its last pass, and for the start.
_CORE_SOLVES, _ADDITIVE_SOLVES = 3, 12
# The most terms of the start, whose solves take their cube.
_ADDITIVE_TERMS = 400
# The noise is never taken to be below the rounding errors.
_LEAST_NOISE = EPSILON**2
# The start may have more terms than samples. With less noise, rounding would set its variances.
_LEAST_START_NOISE = 1e-6


def _prices(degrees: Array) -> Array:
    """What the variance of each degree is divided by.

    Among many degrees, some fit noise by luck. With the price p, a coefficient survives only if
    its square is about 4 p − 2 times its variance under noise. A clear signal hardly feels it.
    """
    return np.clip(degrees, 1, 3)


def _posterior(gram: Array, load: Array, variances: Array, noise: float) -> tuple[Array, Array]:
    """The mean of the parameters under a prior, and how far the samples determine each."""
    scales = np.sqrt(variances)
    scaled = scales[:, None] * gram * scales
    root = inverse_root(scaled, noise)
    determined = np.maximum(np.einsum("ka,ka->a", root, root @ scaled), np.finfo(float).tiny)
    return scales * (root.T @ (root @ (scales * load))), determined


def _fitted_core(
    design: Features, left: Array, core: Array, right: Array, values: Array, noise: float
) -> tuple[Array, Array]:
    """The best core under the prior that `core` suggests, and `determined` for its degrees."""
    # What the samples can just tell from zero. It lets a direction or a degree come back.
    floor = noise / len(values)
    (before, left_turn), (after, right_turn) = (
        eigh(matrix.T @ matrix) for matrix in (unfold(flip(core)), unfold(core))
    )
    shape = 1 / np.add.outer(1 / (np.abs(before) + floor), 1 / (np.abs(after) + floor)).ravel()
    gram, load = design.normal_equations(left @ left_turn, right @ right_turn, values)
    entries = (left_turn.T @ core @ right_turn).reshape(len(core), -1)
    relevance = np.sum(entries**2 / shape, axis=1) + floor / (10 * shape.max())
    for _ in range(_CORE_SOLVES):
        mean, determined = _posterior(gram, load, np.outer(relevance, shape).ravel(), noise)
        entries, counts = mean.reshape(entries.shape), determined.reshape(entries.shape).sum(axis=1)
        relevance = np.sum(entries**2 / shape, axis=1) / (counts * _prices(np.arange(len(core))))
    return left_turn @ entries.reshape(core.shape) @ right_turn.T, counts


def _size_for(counts: Array, most: int) -> int:
    """The number of basis functions: those in use and those on trial."""
    return min(1 + int(max(np.flatnonzero(counts > _IN_USE), default=0)) + _ON_TRIAL, most)


def _resized(cores: Sequence[Array], sizes: Sequence[int]) -> TensorTrain:
    """The train cut or padded with zeros to these mode sizes."""
    return TensorTrain._from_slices(
        [
            np.pad(core[:size], ((0, max(size - len(core), 0)), (0, 0), (0, 0)))
            for core, size in zip(cores, sizes)
        ]
    )


@dataclass(frozen=True)
class Relevance:
    """The `Model` of regression. `sizes` count the basis functions in play, out of `most`."""

    sizes: Sequence[int]
    most: Sequence[int]
    noise: float

    def sampled(self, data: Data) -> Samples:
        """The inputs are the values (m, n) of the basis functions."""
        designs = [Features(own[:, :size]) for own, size in zip(data.inputs, self.sizes)]
        return Samples(designs, data.roots, data.values)

    def solution(self, point: TrainPoint) -> TensorTrain:
        """The coefficients."""
        return point.tensor

    def improved(self, misfit: TrainMisfit, expired: Callable[[], bool]) -> Improvement:
        """One pass over the cores."""
        samples, point = misfit.samples, misfit.point
        left, link, cores, determined = misfit.lefts[0], np.ones((1, 1)), [], []
        for design, right, frame in zip(samples.designs, misfit.rights, point.right):
            core, counts = _fitted_core(
                design, left, link @ frame, right, samples.values, self.noise
            )
            basis, link = np.linalg.qr(unfold(core))
            left = design.spread(left) @ basis
            cores.append(basis.reshape(*core.shape[:2], -1))
            determined.append(counts)
        cores[-1] = cores[-1] @ link
        point = _train.from_tensor(TensorTrain._from_slices(cores))
        return Improvement(TrainMisfit(point, samples), Step(1.0), determined)

    def retuned(
        self, misfit: TrainMisfit, determined: list[Array], noise: float
    ) -> tuple[Relevance, TrainPoint]:
        """The model with the degrees that the last pass has used, and two more."""
        sizes = list(map(_size_for, determined, self.most))
        model = replace(self, sizes=sizes, noise=max(noise, _LEAST_NOISE))
        if sizes == self.sizes:
            return model, misfit.point
        return model, _train.from_tensor(_resized(misfit.point.left, sizes))

    def grown(
        self,
        fit: TrainMisfit,
        held: TrainMisfit,
        limits: Ranks,
        idle_rounds: int,
        rng: np.random.Generator,
    ) -> Point:
        """A new term. The next passes shrink it away at the bonds that do not need it."""
        return with_rank_one_term(fit, limits, rng)


def additive_start(data: Data, limits: Ranks) -> tuple[Relevance, TrainPoint]:
    """The best sum of functions of one feature each, which has rank two."""
    most = [own.shape[1] for own in data.inputs]
    # One solve couples all features, so many of them start at lower degrees.
    tried = [min(size, 1 + max(_ADDITIVE_TERMS // len(most), 1)) for size in most]
    columns = (own[:, 1:size] for own, size in zip(data.inputs, tried))
    table = np.hstack([data.inputs[0][:, :1], *columns])
    table *= data.roots[:, None]
    degrees = np.concatenate([[0], *(np.arange(1, size) for size in tried)])
    gram, load = table.T @ table, table.T @ data.values
    # The first guess is nearly linear, and takes half of the variance for noise.
    variances, noise = 0.03 ** np.maximum(degrees - 1, 0) / len(most), 0.5
    for _ in range(_ADDITIVE_SOLVES):
        mean, counts = _posterior(gram, load, variances, noise)
        misfit = float(np.sum((table @ mean - data.values) ** 2))
        # Generalized cross-validation, which stays large when the fit merely interpolates.
        free = max(len(table) - counts.sum(), 1e-6)
        noise = max(misfit * len(table) / free**2, _LEAST_START_NOISE)
        variances = mean**2 / (counts * _prices(degrees))
        # One slope says little of its own variance, so all lean on a common one, as in ridge.
        slopes = degrees == 1
        common = np.sum(mean[slopes] ** 2) / (counts[slopes].sum() or 1)
        variances[slopes] = (mean[slopes] ** 2 + common) / (counts[slopes] + 1)

    ends = np.cumsum([size - 1 for size in tried])[:-1]
    vectors = [np.append(0.0, own) for own in np.split(mean[1:], ends)]
    vectors[0][0] = mean[0]
    sizes = [_size_for(np.append(1.0, own), n) for own, n in zip(np.split(counts[1:], ends), most)]
    cores = sum_of_vectors(vectors, [np.eye(1, size)[0] for size in tried])
    train = _resized(cores, sizes).round(max_rank=limits or None)
    return Relevance(sizes, most, noise), _train.from_tensor(train)
