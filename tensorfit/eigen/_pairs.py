"""From the block that a sweep has left to eigenpairs: rounded, M-orthonormal, and checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, INHERITED_NOISE, norm, row_norms, triangular_factor
from ..formats import _cores
from ..formats._cores import Canonical
from ..formats._ranks import UNLIMITED
from ..formats._train import TensorTrain
from ..local._operator_core import OperatorCore
from ..operators._application import apply_to_train
from ..operators._dense_tables import parts
from ..operators._residual import residual_norm
from ..operators._system import scaled_system
from ..runs._checking import train_check_work
from ..sweeps._alternation import Sweep
from ..sweeps._groups import has_lines, merge, unmerge
from ._davidson import LocalPencil, Subspace
from ._problem import EigenProblem

# Up to this many entries per vector in a core of A X − λ M X, one plain QR sweep finds all
# residuals. Beyond, it pays to drop the rows that do not matter, one vector at a time.
_PLAIN_ENTRIES = 200_000
# A vector gets ranks of its own if that leaves at most this share of its entries; it must then be
# checked again.
_WORTHWHILE = 0.75


class BlockTrain(NamedTuple):
    """Left-orthogonal cores, the last of shape (n, r, k); in reverse order if `mirrored`."""

    cores: list[Array]
    mirrored: bool

    @property
    def entries(self) -> int:
        """How many numbers the cores hold."""
        return sum(core.size for core in self.cores)

    @property
    def rank(self) -> int:
        """The largest rank."""
        return max(_cores.bond_ranks(self.cores), default=1)

    def rounded(
        self, problem: EigenProblem, thresholds: Sequence[float], limit: int = UNLIMITED
    ) -> BlockTrain:
        """In the problem's own modes, without at most `thresholds[μ]` in norm after mode μ."""
        limits = [min(own, limit) for own in problem.limits]
        train = unmerge(
            problem.kernels, self.cores, self.mirrored, problem.shape, thresholds, limits
        )
        if self.cores[-1].shape[2] > 1:
            # The index of the vectors has stayed where it was, and the centre must return to it.
            train = _cores.truncate_back(train)
        return BlockTrain(train.cores, train.mirrored)

    def part(self, vectors: slice) -> BlockTrain:
        """Some of the vectors."""
        last = np.ascontiguousarray(self.cores[-1][:, :, vectors])
        return BlockTrain([*self.cores[:-1], last], self.mirrored)

    def singles(self) -> list[BlockTrain]:
        """A block for each vector."""
        return [self.part(slice(j, j + 1)) for j in range(self.cores[-1].shape[2])]

    @property
    def forward(self) -> list[Array]:
        """The cores of the only vector, in the order of the modes."""
        return Canonical(self.cores, [], self.mirrored).forward

    def to_train(self) -> TensorTrain:
        """The only vector."""
        return TensorTrain._from_slices(self.forward)


def _operators(problem: EigenProblem, block: BlockTrain) -> list[list[OperatorCore]]:
    """The cores of A and of M, in the order of the block's."""
    if block.mirrored:
        return [[core.mirrored for core in reversed(operator)] for operator in problem.cores]
    return problem.cores


def _images(problem: EigenProblem, block: BlockTrain) -> list[Array]:
    """The coordinates (k, ·) of A X and of M X in one orthonormal basis, by a QR sweep."""
    kernels = problem.kernels
    factors = [np.ones((1, 1, 1), problem.dtype)] * 2
    for core, *own in zip(map(kernels.array, block.cores), *_operators(problem, block)):
        lifted = np.concatenate([kernels.lift(f, w.rightward, core) for f, w in zip(factors, own)])
        channels, rows, rank = lifted.shape
        factor = triangular_factor(lifted.transpose(1, 0, 2).reshape(rows, -1))
        joint = kernels.array(factor.reshape(-1, channels, rank).transpose(1, 0, 2))
        factors = [joint[: own[0].shape[1]], joint[own[0].shape[1] :]]
    return [factor[0].T for factor in factors]


def _as_linear_residual(
    problem: EigenProblem, vector: TensorTrain, value: float, guess: float
) -> float:
    """The residual of a pair, from that of the linear system A X = F for F = λ M X."""
    # F is scaled to norm one, so λ must not be zero. This moves it by less than a rounding error.
    value = math.copysign(max(abs(value), EPSILON / 16), value)
    rhs = apply_to_train(problem.tables[1], vector) * value
    system = scaled_system(problem.operator._replace(exponent=0), rhs)
    return abs(value) * residual_norm(system, system.from_user(vector), guess)


def residual_work(problem: EigenProblem, rank: int) -> float:
    """About the work of `true_residuals` at this rank, in the units of a `CheckTimer`."""
    channels = [a.shape[-1] + m.shape[-1] for a, m in zip(*map(parts, problem.tables))]
    return problem.wanted * train_check_work(problem.shape, channels, problem.limits, rank)


def true_residuals(problem: EigenProblem, block: BlockTrain, values: Array, guess: float) -> Array:
    """‖A X − λ M X‖ / ‖M X‖ for each vector of a block. A `guess` of it over |λ| saves work."""
    groups, merged = problem.merged
    if not has_lines(groups):
        # Small groups are exact products of the cores, and leave fewer bonds to factorize at.
        problem, block = merged, block._replace(cores=merge(block.cores, groups, block.mirrored))
    entries = max(
        core.size * (a.shape[0] + m.shape[0]) * (a.shape[1] + m.shape[1])
        for core, a, m in zip(block.cores, *_operators(problem, block))
    )
    if entries > _PLAIN_ENTRIES * len(values):
        pairs = zip(block.singles(), values)
        return np.array(
            [_as_linear_residual(problem, x.to_train(), value, guess) for x, value in pairs]
        )
    images, weighted = _images(problem, block)
    return row_norms(images - values[:, None] * weighted) / row_norms(weighted)


class Pairs:
    """The wanted Ritz pairs in the span of a block. The vectors are M-orthonormal.

    Rounding spoils orthogonality, so the Rayleigh–Ritz step comes after it, and the vectors keep
    their common frames.
    """

    def __init__(self, problem: EigenProblem, block: BlockTrain, guess: float) -> None:
        self.problem = problem
        self._guess = max(guess, problem.tol, EPSILON)
        cores, mirrored = block
        # Only a block whose vectors are dependent draws random ones.
        rng = np.random.default_rng(0)
        sweep = Sweep(problem.kernels, problem.cores, [], cores, mirrored, None, rng)
        pencil = LocalPencil(sweep.last_site, problem.mass is not None)
        ritz = Subspace(pencil, pencil.rows(sweep.cores[-1]), problem.wanted, rng).ritz
        self.values = ritz.values
        self.block = BlockTrain([*sweep.cores[:-1], pencil.centre(ritz.vectors)], mirrored)

    @cached_property
    def residuals(self) -> Array:
        """‖A X − λ M X‖ / ‖M X‖ for each pair."""
        return true_residuals(self.problem, self.block, self.values, self._guess)

    def vectors(self) -> list[TensorTrain]:
        """The vectors, in the user's units."""
        return [self.problem.user_vector(x.to_train()) for x in self.block.singles()]

    def separated(self, goal: float) -> tuple[list[TensorTrain], Array]:
        """The vectors with the ranks that each needs itself, and their residuals.

        No residual that is at most `goal` passes it.
        """
        problem, singles, residuals = self.problem, self.block.singles(), self.residuals.copy()
        bonds = len(problem.shape) - 1
        for index, single in enumerate(singles if len(singles) > 1 and bonds else []):
            # Dropping more than noise would cost as much of the orthogonality.
            cut = min(INHERITED_NOISE, goal) * norm(single.cores[-1]) / bonds
            own = single.rounded(problem, [cut] * bonds)
            if own.entries <= _WORTHWHILE * single.entries:
                (residual,) = true_residuals(
                    problem, own, self.values[index : index + 1], self._guess
                )
                if residual <= max(goal, residuals[index]):
                    singles[index], residuals[index] = own, residual
        return [problem.user_vector(x.to_train()) for x in singles], residuals
