"""The first vectors: the exact ones for a Kronecker sum, and low ones of any symmetry otherwise.

Two passes find the mean field: the pencil that each mode has while the others are in their own low
states. Its lowest eigenvectors are a small basis for the mode. A third pass adds one mode after
another to a block, and keeps the lowest states of the block in the mean field of the modes to come
(Wilson's numerical renormalization group). The states kept are a beam, as in a beam search.

A single product state would not do. It picks one of two ordered phases or one symmetry sector, and
sweeps never leave that. So the mean field is that of a mixture of the two lowest states of a mode,
which for a spin prefers no direction, and the block keeps states of every kind.
"""

from __future__ import annotations

import math
import operator
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._checks import Array
from .._clock import checkpoint
from .._linalg import NOISE, adjoint, gaussian, norm
from ..formats import _cores
from ..formats._cores import Cores, unfold
from ..local._operator_core import OperatorCore
from ..preconditioners._exact_sum import is_kronecker_sum
from ..preconditioners._pencil import hermitian_pencil
from ._davidson import lowest_pairs
from ._levels import LEVEL_NOISE
from ._problem import EigenProblem

# The states of a mode that its mean field mixes.
_MIXED = 2
# The block keeps at least this many states. More find more sectors, and slow the first sweep.
_LEAST_STATES = 4
# It keeps more while all its eigenproblems together have at most this many entries. Trains of more
# than so many modes get less in proportion, since there the sweeps pay for the rank too.
_WIDE_ENTRIES, _FEW_MODES = 200_000, 8
# Up to this size all eigenvectors of a mode are computed, and up to the next a dense solver finds
# the lowest.
_SMALL_MODE, DENSE_MODE = 32, 160
# Beyond, inverse iteration takes this many steps on this many spare vectors. Its shift lies this
# share of ‖K‖ / ‖M‖ below the lowest eigenvalue, which is well above the rounding error.
_INVERSE_STEPS, _SPARE_VECTORS, _SHIFT_SHARE = 8, 4, 1e-11
# The rank of a random start in a sector. With few labels at a bond, the charge could hardly move.
_SECTOR_RANK = 8
# Vectors beyond the wanted number get this weight, so that a rank limit cuts them first.
_SPARE_WEIGHT = 1e-4


class Start(NamedTuple):
    """Left-orthogonal cores, whose last holds the vectors; their values; and a level spacing.

    If it `is_exact`, these are the lowest levels for certain.
    """

    cores: list[Array]
    values: Array
    spacing: float
    is_exact: bool
    # For each mode, its low states in the mean field.
    states: list[Array]


def by_inverse_iteration(matrix: Any, mass: Any, count: int, rng: np.random.Generator) -> Array:
    """The lowest eigenvectors of a large sparse pencil."""
    pencil = hermitian_pencil(matrix, mass)
    size = abs(matrix).max() / (1 if mass is None else abs(mass).max())
    solve = pencil.solver.factorize(np.array([_SHIFT_SHARE * size or 1.0]))
    basis = gaussian(rng, (pencil.size, count + _SPARE_VECTORS), matrix.dtype)
    for _ in range(_INVERSE_STEPS):
        checkpoint(4 * basis.size * basis.shape[1])
        image = solve(pencil.weighted(basis)[:, None])[:, 0]
        basis = scipy.linalg.qr(image, mode="economic", check_finite=False)[0]
    projected = adjoint(basis) @ (pencil.stiffness @ basis)
    return basis @ lowest_pairs(projected, adjoint(basis) @ pencil.weighted(basis), count)[1]


class _MeanFieldMode:
    """One mode of A, and of M if there is one. A field is a list with a vector for each."""

    def __init__(self, cores: Sequence[OperatorCore]) -> None:
        self.cores = cores
        self.size = cores[0].size
        self.indices = [core.indices for core in cores]
        self._set_links([(rows == columns) / self.size for rows, columns in self.indices])

    def _set_links(self, densities: Sequence[Array]) -> None:
        """The (R, R') expectations of the blocks, for a density matrix on each pattern."""
        self.links = [
            density.dot(core.pattern[1].reshape(len(density), -1)).reshape(core.shape)
            for density, core in zip(densities, self.cores)
        ]

    def _matrices(self, left: list[Array], right: list[Array], count: int) -> list[Any]:
        """The pencil in these fields, and None for a missing mass. It is sparse if that
        helps to find `count` eigenvectors."""
        filled = max(len(rows) for rows, _ in self.indices)
        is_dense = self.size <= max(DENSE_MODE, 2 * count) or filled > self.size**2 / 4
        fields = map(np.outer, left, right)
        matrix, *mass = (core.hermitian_part(f, is_dense) for core, f in zip(self.cores, fields))
        return [matrix, mass[0] if mass else None]

    def relax(self, left: list[Array], right: list[Array], count: int, rng: Any) -> None:
        """Find the `count` lowest `states` in the fields of both sides, and their mean field."""
        checkpoint(self.size**2)
        matrix, mass = self._matrices(left, right, count)
        count = min(count, self.size)
        if not isinstance(matrix, np.ndarray):
            self.states = by_inverse_iteration(matrix, mass, count, rng)
        elif self.size <= _SMALL_MODE:
            self.states = lowest_pairs(matrix, mass, count)[1]
        else:
            self.states = scipy.linalg.eigh(matrix, mass, subset_by_index=(0, count - 1))[1]
        mixed = self.states[:, :_MIXED] / math.sqrt(min(_MIXED, count))
        self._set_links([(mixed[i].conj() * mixed[j]).sum(axis=1) for i, j in self.indices])

    def projected(self, right: list[Array]) -> list[Array]:
        """For each operator, its blocks (R, p, p) between the states, in the field on the right."""
        states, result = self.cores[0].kernels.array(self.states), []
        for core, field in zip(self.cores, right):
            channels = core.kernels.array(np.eye(core.shape[0])[:, :, None])
            lifted = core.kernels.lift(channels, core.rightward, states[:, None])
            image = field.dot(lifted.reshape(len(field), -1)).reshape(self.size, -1)
            blocks = adjoint(states).dot(image).reshape(states.shape[1], core.shape[0], -1)
            result.append(blocks.transpose(1, 0, 2))
        return result


def _mean_field(
    modes: list[_MeanFieldMode], count: int, is_sum: bool, rng: Any
) -> list[list[Array]]:
    """Relax each mode, there and back. Returns the field on the right of each."""
    boundary = [np.ones(1)] * len(modes[0].cores)
    rights = [boundary]
    for mode in modes[:0:-1]:
        rights.append([link.dot(field) for link, field in zip(mode.links, rights[-1])])
    lefts = [boundary]
    for mode, right in zip(modes[:-1], rights[::-1]):
        # In a Kronecker sum the field is a mere shift, so the way back will do.
        if not is_sum:
            mode.relax(lefts[-1], right, _MIXED, rng)
        lefts.append([field.dot(link) for link, field in zip(mode.links, lefts[-1])])
    rights = [boundary]
    for mode, left in zip(modes[::-1], lefts[::-1]):
        mode.relax(left, rights[-1], count, rng)
        rights.append([link.dot(field) for link, field in zip(mode.links, rights[-1])])
    return rights[-2::-1]


class _Beam(NamedTuple):
    """How many states the block keeps. A wide beam tries every state of each mode, and keeps the
    highest states as well as the lowest: the modes to come may reverse the sign of their field."""

    states: int
    is_wide: bool

    def candidates(self, block_states: int, mode_states: int) -> tuple[Array, ...]:
        """The pairs (i, j) of a state of the block and one of the mode that are worth trying."""
        # In a Kronecker sum, i j pairs lie at or below (i, j). The factor allows for coupling.
        below = np.arange(1, block_states + 1)[:, None] * np.arange(1, mode_states + 1)
        return np.nonzero(below <= (math.inf if self.is_wide else 2 * self.states))

    def kept(self, vectors: Array) -> Array:
        """Those of these columns, whose values ascend, that stay."""
        if not self.is_wide or vectors.shape[1] <= self.states:
            return vectors[:, : self.states]
        half = self.states // 2
        return np.hstack([vectors[:, :half], vectors[:, -half:]])


def _beam(problem: EigenProblem) -> _Beam:
    """The widest beam that costs little. On a small problem it keeps everything, and is exact."""

    def entries(states: int) -> int:
        rank, total = 1, 0
        for size in problem.shape:
            total += (size * rank) ** 2
            rank = min(size * rank, states)
        return total

    least = max(problem.carried, _LEAST_STATES)
    allowed = int(_WIDE_ENTRIES * min(_FEW_MODES / len(problem.shape), 1))
    widths = range(2 * least, max(math.isqrt(allowed), 2 * least + 1))
    affordable = bisect_right(widths, allowed, key=entries)
    return _Beam(widths[affordable - 1], True) if affordable else _Beam(least, False)


def _renormalized(
    problem: EigenProblem, modes: list[_MeanFieldMode], is_sum: bool
) -> tuple[list[Array], Array]:
    """The cores of the states that the growing block keeps, and all its last values."""
    kernels, beam = problem.kernels, _beam(problem)
    count = max(problem.shape) if beam.is_wide else beam.states
    rights = _mean_field(modes, count, is_sum, problem.rng)
    lefts = [np.ones((1, 1, 1), kernels.dtype)] * len(modes[0].cores)
    cores = []
    for mode, right in zip(modes, rights):
        is_last = mode is modes[-1]
        rank, states = lefts[0].shape[1], mode.states.shape[1]
        old, new = beam.candidates(rank, states)
        matrices = [
            (left[:, old][:, :, old] * blocks[:, new][:, :, new]).sum(axis=0)
            for left, blocks in zip(lefts, mode.projected(right))
        ]
        mass = None if problem.mass is None else matrices[1]
        values, vectors = lowest_pairs(matrices[0], mass, len(old))
        vectors = vectors[:, : problem.carried] if is_last else beam.kept(vectors)
        coefficients = np.zeros((states, rank, vectors.shape[1]), vectors.dtype)
        coefficients[new, old] = vectors
        core = mode.states.dot(coefficients.reshape(states, -1)).reshape(mode.size, rank, -1)
        if mass is not None and not is_last:
            # The frame must be orthonormal. A QR decomposition keeps the order of the states.
            core = np.linalg.qr(unfold(core))[0].reshape(core.shape)
        cores.append(core := kernels.array(core))
        tests = adjoint(unfold(core))
        lefts = [tests @ kernels.lift(a, w.rightward, core) for a, w in zip(lefts, mode.cores)]
    return cores, values


def joined(problem: EigenProblem, blocks: Sequence[Cores]) -> list[Array]:
    """One block, within the rank limits, of the vectors of several."""
    # The number of the vector is one more mode of their sum.
    ends = np.cumsum([block[-1].shape[2] for block in blocks])
    labels = np.split(np.eye(ends[-1])[:, :, None], ends[:-1], axis=1)
    train = _cores.truncate(_cores.add([[*block, label] for block, label in zip(blocks, labels)]))
    limits = [*problem.limits, ends[-1]]
    train = _cores.truncate_back(train, [NOISE] * len(limits), limits)
    *frames, last, numbers = _cores.truncate_back(train).cores
    return [*frames, _cores.times(last, numbers[:, :, 0].T)]


def _with_guesses(problem: EigenProblem, cores: list[Array]) -> list[Array]:
    """One block, within the rank limits, of the user's guesses and then the vectors of `cores`."""
    blocks = [guess._unit()._slices for guess in problem.guesses]
    is_needed = len(blocks) + np.arange(cores[-1].shape[2]) < problem.wanted
    weights = np.where(is_needed, 1.0, _SPARE_WEIGHT) / np.linalg.norm(cores[-1], axis=(0, 1))
    return joined(problem, [*blocks, (*cores[:-1], cores[-1] * weights)])


def random_block(problem: EigenProblem, states: Sequence[Array] = ()) -> list[Array]:
    """As many random vectors as are carried: in the sector, or made of these `states`."""
    count, dtype, rng = problem.carried, problem.dtype, problem.rng
    if problem.sector is not None:
        return problem.sector.random_block(count, _SECTOR_RANK, dtype, rng)
    ranks = [1, *[_MIXED] * (len(states) - 1), count]
    cores = []
    for basis, *pair in zip(states, ranks, ranks[1:]):
        noise = gaussian(rng, (basis.shape[1], *pair), dtype)
        cores.append(np.tensordot(basis / norm(basis), noise, 1))
    return _cores.truncate(cores).cores


def unit_block(problem: EigenProblem) -> list[Array]:
    """The guesses and unit vectors, as a block: the answer if there was no time for a start."""
    if problem.sector is not None:
        return problem.sector.random_block(problem.wanted, 1, problem.dtype, problem.rng)
    ranks = [problem.wanted]
    for size in problem.shape[::-1]:
        ranks.insert(0, math.ceil(ranks[0] / size))
    triples = zip(problem.shape, ranks, ranks[1:])
    cores = [np.eye(n * r, s, dtype=problem.dtype).reshape(n, r, s) for n, r, s in triples]
    return _with_guesses(problem, cores) if problem.guesses else cores


def first_block(problem: EigenProblem) -> Start:
    """The start of a run."""
    operators = problem.cores[: 1 if problem.mass is None else 2]
    modes = [_MeanFieldMode(cores) for cores in zip(*operators)]
    is_sum = is_kronecker_sum(*problem.cores)
    cores, values = _renormalized(problem, modes, is_sum)
    # The block has dropped no state, or none that could matter.
    is_exact = len(values) == math.prod(problem.shape) or is_sum
    if problem.sector is not None:
        # Of the free start, only the distance of the levels is of use.
        cores, is_exact = random_block(problem), problem.carried == problem.sector.dimension
    if problem.guesses or any(map(operator.gt, _cores.bond_ranks(cores), problem.limits)):
        cores = _with_guesses(problem, cores)
    distances = values[min(problem.carried, len(values)) - 1 :] - values[0]
    distinct = distances[distances > LEVEL_NOISE * max(np.abs(values).max(), 1)]
    # If all levels are one, the size of the scaled pencil is the only scale there is.
    spacing = float(distinct[0]) if len(distinct) else 1.0
    return Start(cores, values[: problem.carried], spacing, is_exact, [m.states for m in modes])
