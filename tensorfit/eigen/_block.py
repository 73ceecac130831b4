"""Several vectors that share all cores but the last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..formats import _cores
from ..formats._cores import Canonical
from ..formats._ranks import UNLIMITED
from ..formats._train import TensorTrain
from ..local._operator_core import OperatorCore
from ..sweeps._groups import unmerge
from ._problem import EigenProblem


class BlockTrain(NamedTuple):
    """Left-orthogonal cores, the last of shape (n, r, k); in reverse order if `mirrored`.

    For one vector, `values` may hold the singular values at its bonds, as in a `Canonical`.
    """

    cores: list[Array]
    mirrored: bool
    values: list[Array] | None = None

    @property
    def entries(self) -> int:
        """How many numbers the cores hold."""
        return sum(core.size for core in self.cores)

    @property
    def rank(self) -> int:
        """The largest rank."""
        return max(_cores.bond_ranks(self.cores), default=1)

    def operators(self, problem: EigenProblem) -> list[list[OperatorCore]]:
        """The cores of A and of M, in the order of the block's."""
        if self.mirrored:
            return [[core.mirrored for core in reversed(own)] for own in problem.cores]
        return problem.cores

    def rounded(
        self, problem: EigenProblem, thresholds: Sequence[float], limit: int = UNLIMITED
    ) -> BlockTrain:
        """In the problem's own modes, without at most `thresholds[μ]` in norm after mode μ."""
        limits = [min(own, limit) for own in problem.limits]
        train = unmerge(
            problem.kernels, self.cores, self.mirrored, problem.shape, thresholds, limits
        )
        if self.cores[-1].shape[2] == 1:
            return BlockTrain(train.cores, train.mirrored, train.values)
        # The index of the vectors has stayed where it was, and the centre must return to it.
        train = _cores.truncate_back(train)
        return BlockTrain(train.cores, train.mirrored)

    def part(self, vectors: slice) -> BlockTrain:
        """Some of the vectors."""
        last = np.ascontiguousarray(self.cores[-1][:, :, vectors])
        is_whole = last.shape == self.cores[-1].shape
        return self if is_whole else BlockTrain([*self.cores[:-1], last], self.mirrored)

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
