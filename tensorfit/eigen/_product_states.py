"""Product states with low Rayleigh quotients.

If the blocks of each mode commute, the eigenvectors are products of their common eigenvectors, and
the eigenvalues are the entries of a train, which a beam searches. For other operators these states
are starts, in valleys that the sweeps may not have seen.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._clock import checkpoint
from .._linalg import gaussian, norm, row_norms
from ..formats import _cores
from ..formats._beam import low_entries
from ..formats._cores import Cores
from ..formats._indexing import entries
from ..local._operator_core import OperatorCore, surroundings
from ._davidson import lowest_pairs
from ._problem import EigenProblem
from ._start import DENSE_MODE, by_inverse_iteration

# The random combinations of a mode's blocks whose eigenvectors are tried as its basis.
_TRIALS = 3


def _diagonals(core: OperatorCore, basis: Any) -> Array:
    """uᴴ W_ab u for each column u of a dense or sparse basis: shape (p, R, R')."""
    values, (rows, columns) = core.pattern[1], core.indices
    flat = (basis[rows].conj() * basis[columns]).T @ values.reshape(len(values), -1)
    return flat.reshape(-1, *core.shape)


def _combination(core: OperatorCore, weights: Array) -> Any:
    """The Hermitian part of Σ weights[a, b] W_ab, as a matrix that is sparse in a long mode."""
    return core.hermitian_part(weights, dense=core.size <= DENSE_MODE)


def _unit_vectors(size: int) -> Any:
    return (
        np.eye(size) if size <= DENSE_MODE else scipy.sparse.csr_array(scipy.sparse.identity(size))
    )


def _mode_basis(cores: Sequence[OperatorCore], mass: Any, rng: Any) -> Any:
    """Of some bases that are orthogonal in this `mass`, that with the most on the diagonals."""
    size, dtype = cores[0].size, cores[0].kernels.dtype

    def random_matrix() -> Any:
        return sum(_combination(core, gaussian(rng, core.shape, dtype)) for core in cores)

    if size <= DENSE_MODE:
        bases = [np.eye(size)]
        bases += [lowest_pairs(random_matrix(), mass, size)[1] for _ in range(_TRIALS)]
        return max(bases, key=lambda u: norm(_diagonals(cores[0], u / row_norms(u.T))))
    if all(np.array_equal(*core.indices) for core in cores):
        return _unit_vectors(size)
    # A product is extreme where its factors are.
    matrix = random_matrix()
    return np.hstack([by_inverse_iteration(sign * matrix, mass, 2, rng) for sign in (1, -1)])


def _mean_masses(cores: Sequence[OperatorCore]) -> list[Any]:
    """For each mode, the partial trace of M over the others, with the trace n."""
    traces = [core.diagonal.sum(axis=0) for core in cores]
    weights = surroundings(traces, rescale=True)
    return [
        _combination(core, around * core.size / (around * trace).sum())
        for core, trace, around in zip(cores, traces, weights)
    ]


class ProductStates:
    """Product states of M-norm one with low Rayleigh quotients `values`, found from both ends.

    With a mass, the beam looks for the low entries of A − `shift` M.
    """

    def __init__(self, problem: EigenProblem, shift: float) -> None:
        sector, operators = problem.sector, problem.cores[: 1 if problem.mass is None else 2]
        masses = [None] * len(problem.shape) if problem.mass is None else _mean_masses(operators[1])
        known: dict[tuple[OperatorCore, ...], Any] = {}
        for cores, mass in zip(zip(*operators), masses):
            if sector is not None:
                # Only unit vectors are sure to have one value of the charges.
                known[cores] = _unit_vectors(cores[0].size)
            elif cores not in known:
                known[cores] = _mode_basis(cores, mass, problem.rng)
        self._bases = [known[cores] for cores in zip(*operators)]
        diagonals = cache(lambda mode, cores: _diagonals(cores[mode], known[cores]))
        trains = [[diagonals(k, own) for own in zip(*operators)] for k in range(len(operators))]
        cost = trains[0]
        if problem.mass is not None:
            cost = _cores.add([cost, [-shift * trains[1][0], *trains[1][1:]]])
        rules = (
            [None] * 2 if sector is None else [sector.allowed_next, sector.mirrored.allowed_next]
        )
        forth, back = map(low_entries, (cost, _cores.mirror(cost)), rules)
        self._indices = np.unique(np.vstack([forth, back[:, ::-1]]), axis=0)
        energies, *weights = (entries(train, self._indices).real for train in trains)
        self._squares = weights[0] if weights else np.ones(len(energies))
        self.values = energies / self._squares

    def _factors(self, mode: int, states: Any) -> Array:
        factors = self._bases[mode][:, self._indices[states, mode]]
        return factors.toarray() if scipy.sparse.issparse(factors) else factors

    def overlaps(self, cores: Cores) -> Array:
        """|⟨state, Y⟩|² for each state, and a train Y."""
        rows = np.ones((len(self.values), 1))
        for mode, core in enumerate(cores):
            checkpoint(2 * core.size * len(rows))
            factors = self._factors(mode, slice(None)).conj()
            rows = ((rows @ core) * factors[:, :, None]).sum(axis=0)
        return np.abs(rows[:, 0]) ** 2 / self._squares

    def are_beside(self, chosen: Array) -> Array:
        """Whether each state differs from one of the `chosen` in one factor at most."""
        differences = (self._indices[:, None] != self._indices[chosen]).sum(axis=2)
        return (differences <= 1).any(axis=1)

    def cores(self, state: int) -> list[Array]:
        """One state, with factors of norm one."""
        factors = (self._factors(mode, [state]) for mode in range(len(self._bases)))
        return [(factor / np.linalg.norm(factor))[:, :, None] for factor in factors]
