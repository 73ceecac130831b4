"""From the block that a sweep has left to eigenpairs: rounded, M-orthonormal, and checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, INHERITED_NOISE, NOISE, norm, svd
from ..formats._cores import Cores
from ..formats._train import TensorTrain
from ..local._site import Site
from ..sweeps._alternation import Sweep, Update
from ._block import BlockTrain
from ._davidson import LocalPencil, Subspace
from ._problem import EigenProblem
from ._residuals import block_residuals, is_small, vector_residual

# A vector gets ranks of its own if that leaves at most this share of its entries.
_WORTHWHILE = 0.75
# A residual above this leaves an error in every shared direction, so none could be dropped.
_NEARLY_EXACT = 1e3 * INHERITED_NOISE
# True residuals may take this share of the operations of the sweeps. They run at half their speed.
_CHECK_SHARE = 0.25


class _Orthogonalizer:
    """Makes a vector orthogonal to the sweep's tensors, by changes of at most `most` in a core.

    Each core removes the overlaps that it can. `overlap` is the norm of those that are left.
    """

    def __init__(self, most: float) -> None:
        self.most = most
        self.overlap = math.inf

    def update(self, site: Site, core: Array) -> Update:
        """The centre without its parts along the tensors."""
        rows = np.array([tensor.ravel() for tensor in site.tensors()])
        _, sizes, directions = svd(rows)
        parts = directions.conj().dot(core.ravel())
        is_small = np.abs(parts) <= self.most
        self.overlap = norm((sizes * parts)[~is_small])
        return Update(core - (parts * is_small).dot(directions).reshape(core.shape), 0.0)


class Pairs:
    """The wanted Ritz pairs in the span of a block, which has been rounded to these `thresholds`.

    The vectors are M-orthonormal. Rounding spoils that, so the Rayleigh–Ritz step comes after it.
    A `guess` of the residuals over |λ| saves work, and the sweeps have `spent` so many operations.
    """

    def __init__(
        self,
        problem: EigenProblem,
        block: BlockTrain,
        guess: float,
        thresholds: Sequence[float] = (),
        spent: float = math.inf,
    ) -> None:
        self.problem = problem
        self._guess = max(guess, EPSILON)
        self._spent = spent
        self.values, self.block = self._rayleigh_ritz(self._sweep(block))
        if problem.wanted == 1 and block.values is not None:
            scale = norm(self.block.cores[-1]) / norm(block.cores[-1])
            self.block = self.block._replace(values=[scale * own for own in block.values])
        self.singles = self.block.singles()
        self._is_small = is_small(problem, self.block)
        if problem.wanted > 1 and thresholds and not self._is_small:
            self._separate(thresholds)

    def _sweep(self, block: BlockTrain, tensors: Sequence[Cores] = ()) -> Sweep:
        problem = self.problem
        # Only a block whose vectors are dependent draws random ones.
        self._rng = rng = np.random.default_rng(0)
        return Sweep(problem.kernels, problem.cores, tensors, *block[:2], None, rng)

    def _rayleigh_ritz(self, sweep: Sweep) -> tuple[Array, BlockTrain]:
        *frames, last = sweep.cores
        pencil = LocalPencil(sweep.last_site, self.problem.mass is not None)
        rows = pencil.rows(last)
        ritz = Subspace(pencil, rows, len(rows), self._rng).ritz
        return ritz.values, BlockTrain([*frames, pencil.centre(ritz.vectors)], sweep.mirrored)

    def _separate(self, thresholds: Sequence[float]) -> None:
        """Round each vector to its own ranks, and make it orthogonal to those before it.

        One whose frames have no room for that keeps the shared ranks.
        """
        problem, values = self.problem, self.values.copy()
        images: list[Cores] = []
        for index, shared in enumerate(self.singles):
            for single in shared.rounded(problem, thresholds), shared:
                sweep = self._sweep(single, images)
                updater = _Orthogonalizer(norm(np.array(thresholds)))
                if not images:
                    break
                sweep.run(updater)
                if updater.overlap <= NOISE:
                    break
            (value,), self.singles[index] = self._rayleigh_ritz(sweep)
            # Only the Ritz value is sure to lie above the exact one.
            values[index] = max(values[index], value)
            images.append(problem.weighted(self.singles[index].forward))
        order = np.argsort(values, kind="stable")
        self.values, self.singles = values[order], [self.singles[index] for index in order]

    @cached_property
    def _checks(self) -> list[tuple[float, bool]]:
        problem = self.problem
        if self._is_small:
            return [(own, False) for own in block_residuals(problem, self.block, self.values)]
        spent, pairs = _CHECK_SHARE * self._spent / problem.wanted, zip(self.singles, self.values)
        return [vector_residual(problem, *pair, self._guess, spent) for pair in pairs]

    @property
    def residuals(self) -> Array:
        """‖A X − λ M X‖ / ‖M X‖ for each pair."""
        return np.array([residual for residual, _ in self._checks])

    @property
    def has_bounds(self) -> bool:
        """Whether any of them is a bound from a sketch."""
        return any(is_bound for _, is_bound in self._checks)

    def vectors(self) -> list[TensorTrain]:
        """The vectors, in the user's units."""
        return [self.problem.user_vector(x.to_train()) for x in self.singles]

    def trimmed(self, goal: float) -> tuple[list[TensorTrain], Array]:
        """The vectors without the shared directions that they do not use, and their residuals.

        No residual that is at most `goal` passes it.
        """
        problem, singles, residuals = self.problem, list(self.singles), self.residuals
        bonds = len(problem.shape) - 1
        may_trim = self._is_small and len(singles) > 1 and bonds > 0
        for index in np.flatnonzero(may_trim & (residuals <= _NEARLY_EXACT)):
            single = singles[index]
            # Dropping more than noise would cost as much of the orthogonality.
            cut = min(INHERITED_NOISE, goal) * norm(single.cores[-1]) / bonds
            own = single.rounded(problem, [cut] * bonds)
            if own.entries <= _WORTHWHILE * single.entries:
                (residual,) = block_residuals(problem, own, self.values[index : index + 1])
                if residual <= max(goal, residuals[index]):
                    singles[index], residuals[index] = own, residual
        return [problem.user_vector(x.to_train()) for x in singles], residuals
