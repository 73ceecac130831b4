"""From the block that a sweep has left to eigenpairs: rounded, M-orthonormal, and checked."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, row_norms, triangular_factor
from ..formats import _cores
from ..formats._cores import Canonical
from ..formats._train import TensorTrain
from ..operators._application import apply_to_train
from ..operators._operator_core import OperatorCore
from ..operators._residual import residual_norm
from ..operators._system import scaled_system
from ._alternation import Site, Sweep
from ._eigen_davidson import LocalPencil, Subspace
from ._eigen_problem import EigenProblem
from ._eigen_start import absorb_labels

# Up to this many entries in a core of A X − λ M X, one plain QR sweep finds the residuals of all
# vectors. Beyond, it pays to drop the rows that do not matter, one vector at a time.
_PLAIN_ENTRIES = 500_000
# Singular values of a single vector below this share are what the others needed, and are dropped.
_VECTOR_NOISE = 1e-13
# The share of its residual that this may add.
_NOISE_SHARE = 1e-4


class Block(NamedTuple):
    """Left-orthogonal cores, the last of shape (n, r, k); in reverse order if `mirrored`."""

    cores: list[Array]
    mirrored: bool

    def rounded(self, thresholds: list[float]) -> Block:
        """Without at most `thresholds[μ]` in norm after core μ."""
        labels = np.eye(self.cores[-1].shape[2], dtype=self.cores[-1].dtype)[:, :, None]
        train = _cores.truncate_back(Canonical([*self.cores, labels], [], False), [*thresholds, 0])
        return Block(absorb_labels(_cores.truncate_back(train).cores), self.mirrored)

    def vector(self, index: int) -> TensorTrain:
        """One of the vectors."""
        cores = [*self.cores[:-1], self.cores[-1][:, :, index : index + 1]]
        return TensorTrain._from_slices(_cores.mirror(cores) if self.mirrored else cores)


class Pairs:
    """The wanted Ritz pairs in the span of a block. The vectors are M-orthonormal.

    Rounding spoils orthogonality, so the Rayleigh–Ritz step comes after it, and the vectors keep
    their common frames.
    """

    def __init__(self, problem: EigenProblem, block: Block) -> None:
        self.problem = problem
        cores, mirrored = block
        # Only a block that has lost its rank draws random vectors.
        rng = np.random.default_rng(0)
        sweep = Sweep(problem.kernels, problem.cores, [], cores, mirrored, None, rng)
        self._operators = [
            [core.mirrored for core in reversed(operator)] if mirrored else operator
            for operator in problem.cores
        ]
        last = [operator[-1] for operator in self._operators]
        site = Site(0, mirrored, sweep.bonds[-1], sweep.bonds[0], last, [])
        pencil = LocalPencil(site, problem.mass is not None)
        ritz = Subspace(pencil, pencil.rows(sweep.cores[-1]), problem.wanted, rng).ritz
        self.values = ritz.values
        self.block = Block([*sweep.cores[:-1], pencil.centre(ritz.vectors)], mirrored)
        self.ranks = _cores.bond_ranks(cores)[:: -1 if mirrored else 1]

    def _images(self, operators: list[list[OperatorCore]]) -> list[Array]:
        """For each operator, the coordinates (k, ·) of its images in one orthonormal basis."""
        lift = self.problem.kernels.lift
        factors = [np.ones((1, 1, 1), self.problem.dtype)] * len(operators)
        for core, *own in zip(self.block.cores, *operators):
            lifted = np.concatenate([lift(f, w.rightward, core) for f, w in zip(factors, own)])
            channels, rows, rank = lifted.shape
            factor = triangular_factor(lifted.transpose(1, 0, 2).reshape(rows, -1))
            joint = np.ascontiguousarray(factor.reshape(-1, channels, rank).transpose(1, 0, 2))
            factors = [joint[: own[0].shape[1]], joint[own[0].shape[1] :]]
        return [factor[0].T for factor in factors]

    def _residual_of(self, index: int, guess: float) -> float:
        """As the residual of the linear system A X = F, for F = λ M X."""
        problem, vector = self.problem, self.block.vector(index)
        weighted = apply_to_train(problem.tables[1], vector)
        # F is scaled to norm one, so λ must not be zero. This changes it by its rounding error.
        value = float(self.values[index]) or EPSILON**2
        system = scaled_system(problem.operator._replace(exponent=0), weighted * value)
        return abs(value) * residual_norm(system, system.from_user(vector), guess / abs(value))

    @cached_property
    def residuals(self) -> Array:
        """‖A X − λ M X‖ / ‖M X‖ for each pair."""
        entries = max(
            core.size * (a.shape[0] + m.shape[0]) * (a.shape[1] + m.shape[1])
            for core, a, m in zip(self.block.cores, *self._operators)
        )
        if entries > _PLAIN_ENTRIES:
            guess = self.problem.tol * np.abs(self.values).max()
            return np.array([self._residual_of(index, guess) for index in range(len(self.values))])
        images, weighted = self._images(self._operators)
        return row_norms(images - self.values[:, None] * weighted) / row_norms(weighted)

    def vectors(self) -> list[TensorTrain]:
        """The vectors in the user's units, each with the ranks that it needs itself."""
        vectors = [self.block.vector(index) for index in range(len(self.values))]
        if len(vectors) > 1:
            cuts = np.minimum(_NOISE_SHARE * self.residuals, _VECTOR_NOISE)
            vectors = [x.round(max(cut, 4 * EPSILON)) for x, cut in zip(vectors, cuts)]
        return [self.problem.user_vector(vector) for vector in vectors]
