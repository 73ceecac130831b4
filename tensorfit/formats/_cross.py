"""A train from samples of a function, by cross approximation.

A sweep interpolates the function on fibres through pivots, which teneva's maximum-volume search
picks. Its result is then compared with the function on fresh points, and the worst of those join
the fibres of the next sweep. So the ranks grow where the error is.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from .._linalg import EPSILON, norm, row_norms, svd_split, truncation_rank
from .._threads import single_blas_thread
from . import _cores, _indexing
from ._cores import Cores

# The number of points that judge a sweep.
_SAMPLES = 2000
# The most numbers in one batch of points or of work.
_BATCH = 2**21
_MAX_SWEEPS, _PATIENCE = 60, 3

Oracle = Callable[[Array], Array]
Maxvol = Callable[[Array], tuple[Array, Array]]


def _oracle(f: Any, grids: Sequence[Array]) -> Oracle:
    """The checked values of `f` at multi-indices of shape (m, d)."""
    if not callable(f):
        raise TypeError(
            f"f must be a function of an (m, d) array of points, got {type(f).__name__}. "
            "For an array of values use from_dense."
        )
    coordinates = np.concatenate(grids)
    offsets = np.cumsum([0, *map(len, grids[:-1])])

    def evaluate(indices: Array) -> Array:
        values = f(coordinates[indices + offsets])
        if isinstance(values, np.ndarray | list) and np.shape(values) == (len(indices),):
            array = np.asarray(values)
            if array.dtype.kind == "f" and not (finite := np.isfinite(array)).all():
                bad = np.argmin(finite)
                raise ValueError(
                    f"f returned {array[bad]} at the point {coordinates[indices[bad] + offsets]}; "
                    "it must be free of NaN and inf on the whole grid. Move the grid off a "
                    "singularity, or rescale f."
                )
        values = _checks.real_array(values, "The result of f")
        if values.shape != (len(indices),):
            raise ValueError(
                f"f returned shape {values.shape} for points of shape {indices.shape}; it must "
                f"return one value per row, shape ({len(indices)},). Coordinate k is x[:, k], and "
                "sums run over axis=1."
            )
        return values

    return evaluate


def _fibres(evaluate: Oracle, before: Array, size: int, after: Array) -> Array:
    """The values at (before[a], i, after[b]) as a core of shape (size, a, b)."""
    shape, order = (size, len(before), len(after)), before.shape[1] + 1 + after.shape[1]
    total, step = math.prod(shape), max(1, _BATCH // order)
    _checks.require_memory(4 * total, "One step of the cross approximation", "Lower max_rank.")
    values = np.empty(total)
    for start in range(0, total, step):
        i, a, b = np.unravel_index(np.arange(start, min(start + step, total)), shape)
        values[start : start + step] = evaluate(np.hstack([before[a], i[:, None], after[b]]))
    return values.reshape(shape)


@single_blas_thread()
def _skeleton(matrix: Array, tol: float, max_rank: int, maxvol: Maxvol) -> tuple[Array, Array]:
    """Rows I and coefficients B of moderate size with M ≈ B M[I], column by column."""
    # A fibre far from a peak is tiny and still shows a shape; only subnormal digits show nothing.
    peaks = np.maximum(np.abs(matrix).max(axis=0), 1e-290)
    if not matrix.any():
        return np.zeros(1, dtype=np.intp), np.eye(len(matrix), 1)
    matrix = matrix / peaks
    basis, rest = svd_split(matrix / np.abs(matrix).max())
    sizes = row_norms(rest)
    rank = min(truncation_rank(sizes, tol * norm(sizes)), max_rank)
    basis, rows = basis[:, :rank], np.arange(len(basis))
    if rank == len(basis):
        return rows, np.eye(rank)
    # maxvol forms a square matrix over all its rows, so it gets a shortlist: the pivots of an LU
    # decomposition, and the rows that these represent worst.
    for row, other in enumerate(lapack.dgetrf(basis)[1]):
        rows[[row, other]] = rows[[other, row]]
    excess = np.abs(basis[rows[rank:]] @ np.linalg.inv(basis[rows[:rank]])).max(axis=1)
    shortlist = np.append(rows[:rank], rows[rank:][np.argsort(-excess)[: 4 * rank]])
    rows = shortlist[maxvol(basis[shortlist])[0]]
    return rows, basis @ np.linalg.inv(basis[rows])


def _sweep(
    evaluate: Oracle,
    shape: Sequence[int],
    suffixes: Sequence[Array],
    probes: Array,
    skeleton: Callable[[Array], tuple[Array, Array]],
) -> tuple[list[Array], list[Array]]:
    """The interpolating cores, and for each bond its pivots: indices of the modes before it."""
    cores, prefixes, before = [], [], np.zeros((1, 0), dtype=np.int32)
    for mode, size in enumerate(shape[:-1]):
        after = np.vstack([suffixes[mode], probes[:, mode + 1 :]])
        after = np.array(list({row.tobytes(): row for row in after}.values()))
        rows, coefficients = skeleton(_cores.unfold(_fibres(evaluate, before, size, after)))
        cores.append(coefficients.reshape(size, len(before), -1))
        index, parent = np.divmod(rows.astype(np.int32), len(before))
        prefixes.append(before := np.hstack([before[parent], index[:, None]]))
    return [*cores, _fibres(evaluate, before, shape[-1], before[:1, :0])], prefixes


class _Train(NamedTuple):
    """2^exponent times a train of norm near one whose cores after the first are orthogonal."""

    unit: list[Array]
    exponent: int

    @property
    def cores(self) -> list[Array]:
        return _cores.spread(self.unit, self.exponent)

    @property
    def log_norm(self) -> float:
        size = norm(self.unit[0])
        return math.log(size) + self.exponent * math.log(2) if size else -math.inf


@single_blas_thread()
def _rounded(cores: Cores, tol: float, max_rank: int) -> _Train:
    train, exponent = _cores.orthogonalize(cores)
    bonds = len(cores) - 1
    thresholds = [tol * train.norm / math.sqrt(bonds)] * bonds
    return _Train(_cores.truncate_back(train, thresholds, [max_rank] * bonds).forward, exponent)


def _relative(log_size: float, train: _Train) -> float:
    """exp(log_size) / ‖train‖, and at most one."""
    return 0.0 if log_size == -math.inf else math.exp(min(log_size - train.log_norm, 0.0))


@single_blas_thread()
def _distance(train: _Train, other: _Train) -> float:
    """‖train − other‖ / ‖train‖, and at most one."""
    first, *rest = other.cores
    size, exponent = _cores.scaled_norm(_cores.add([train.cores, [-first, *rest]]))
    return _relative(math.log(size) + exponent * math.log(2), train) if size else 0.0


@single_blas_thread()
def _draw(train: _Train, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Multi-indices of shape (count, d), and the logarithm of the probability of each.

    The first quarter is uniform, and the second favours the ends of the grids, where functions
    tend to be singular. Neither meets a peak in many dimensions, so the other half has the squares
    of the train as its density, and strays from that in about one mode.
    """
    stray, quarter = 1 / len(train.unit), count // 4
    columns, logs, rows = [], np.zeros((3, count)), np.ones((count, 1))
    for core in train.unit:
        size, rank, following = core.shape
        near_ends = (1 + np.minimum(np.arange(size), np.arange(size)[::-1])) ** -1.5
        near_ends /= near_ends.sum()
        index, draws = rng.integers(size, size=count), rng.random(count)
        index[quarter : 2 * quarter] = rng.choice(size, quarter, p=near_ends)
        wide = core.transpose(1, 2, 0).reshape(rank, -1)
        reached, step = np.empty((count, following)), max(1, _BATCH // 16 // (size * following))
        for start in range(0, count, step):
            batch = np.arange(start, min(start + step, count))
            options = (rows[batch] @ wide).reshape(len(batch), following, size)
            chances = np.einsum("mbi,mbi->mi", options, options) + 1e-300
            chances = chances * ((1 - stray) / chances.sum(axis=1, keepdims=True)) + stray / size
            drawn = (chances.cumsum(axis=1)[:, :-1] < draws[batch, None]).sum(axis=1)
            index[batch] = chosen = np.where(batch < 2 * quarter, index[batch], drawn)
            logs[2, batch] += np.log(chances[batch - start, chosen])
            reached[batch] = options[batch - start, :, chosen]
        logs[0] -= math.log(size)
        logs[1] += np.log(near_ends[index])
        rows = reached / np.maximum(np.abs(reached).max(axis=1, keepdims=True), 1e-300)
        columns.append(index)
    mixed = np.logaddexp.reduce(logs + np.log([[0.25], [0.25], [0.5]]))
    return np.stack(columns, axis=1).astype(np.int32), mixed


def _judge(
    evaluate: Oracle, train: _Train, count: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """The relative Frobenius error by importance sampling, and the points, the worst first."""
    indices, log_chances = _draw(train, count, rng)
    values = evaluate(indices)
    with np.errstate(divide="ignore", over="ignore"):
        misses = np.abs(values - _indexing.entries(train.cores, indices))
        logs = 2 * np.log(np.minimum(misses, np.finfo(float).max)) - log_chances
    error = _relative((np.logaddexp.reduce(logs) - math.log(count)) / 2, train)
    # The worst uniform points add little to the sum, but lead to peaks that the train lacks.
    return error, indices[np.append(np.argsort(-misses[: count // 4])[:2], np.argsort(-logs))]


def _first_probes(evaluate: Oracle, grids: Sequence[Array], rng: np.random.Generator) -> Array:
    """The points with the largest values, among random ones, the diagonal and the origin."""
    sizes = np.array([len(grid) for grid in grids])
    fractions = np.linspace(0, 1, min(sizes.max(), _SAMPLES))
    candidates = np.vstack(
        [
            rng.integers(sizes, size=(_SAMPLES, len(sizes))),
            np.rint(np.outer(fractions, sizes - 1)),
            [np.abs(grid).argmin() for grid in grids],
        ]
    ).astype(np.int32)
    order = np.argsort(-np.abs(evaluate(candidates)), kind="stable")
    return candidates[np.append(order[0], order[order < _SAMPLES][:4])]


def cross_approximation(
    f: Any, grids: Sequence[Array], tol: float, max_rank: int, random_state: Seed
) -> list[Array]:
    """Cores of shape (n, r, r') for the values of `f` on the product of `grids`."""
    evaluate, shape = _oracle(f, grids), [len(grid) for grid in grids]
    tol, max_rank = _checks.nonnegative(tol, "tol"), _checks.integer(max_rank, "max_rank")
    rng = _checks.generator(random_state)
    maxvol = _checks.optional_package("teneva", "teneva", "from_function").maxvol
    if len(shape) == 1:
        return [evaluate(np.arange(shape[0])[:, None])[:, None, None]]

    def skeleton(matrix: Array) -> tuple[Array, Array]:
        # Interpolation loses against the best approximation, so it is given room to spare.
        return _skeleton(matrix, max(local_tol, 16 * EPSILON), max_rank + 4, maxvol)

    local_tol = min(tol, 0.1) / (30 * math.sqrt(len(shape)))
    thorough = _SAMPLES * min(max(2000 // sum(shape), 1), 20)
    probes = _first_probes(evaluate, grids, rng)
    peak, suffixes = probes[:1], [probes[:0, mode:] for mode in range(1, len(shape))]
    results: list[tuple[float, _Train]] = []
    least, most_pivots, idle = math.inf, 0, 0
    for sweep in range(_MAX_SWEEPS):
        if sweep % 2:
            cores, prefixes = _sweep(
                lambda rows: evaluate(rows[:, ::-1]),
                shape[::-1],
                suffixes,
                probes[:, ::-1],
                skeleton,
            )
            cores = _cores.mirror(cores)
        else:
            cores, prefixes = _sweep(evaluate, shape, suffixes, probes, skeleton)
        suffixes, ranks = [rows[:, ::-1] for rows in reversed(prefixes)], list(map(len, prefixes))
        train = _rounded(cores, max(tol / 3, 16 * EPSILON), max_rank)
        error, worst = _judge(evaluate, train, _SAMPLES, rng)
        # An error that sits in few entries can escape the sample. It may still show as a change
        # between two sweeps, or in a larger sample.
        if results and error <= 0.7 * tol and _distance(train, results[-1][1]) <= tol:
            error, worst = _judge(evaluate, train, thorough, rng)
            if error <= 0.7 * tol:
                return train.cores
            results, least = [], math.inf
        probes = np.vstack([peak, worst[: 2 + max(4, max(ranks) // 2)]])
        growing = sum(ranks) > most_pivots and error > 1e-12
        idle = 0 if error < 0.8 * least or growing else idle + 1
        if error > least / 2:
            local_tol /= 10
        least, most_pivots = min(least, error), max(most_pivots, sum(ranks))
        results = [min(results, key=lambda result: result[0])] if results else []
        results.append((error, train))
        if idle == _PATIENCE:
            break

    train = min(results, key=lambda result: result[0])[1]
    # The least of several estimates is biased, so the chosen train is judged again.
    if (error := _judge(evaluate, train, thorough, rng)[0]) > tol:
        _warn(error, tol, max(_cores.bond_ranks(train.unit)), max_rank)
    return train.cores


def _warn(error: float, tol: float, rank: int, max_rank: int) -> None:
    if error < 1e-12:
        cause = "That is rounding level; raise tol."
    elif rank >= max_rank:
        cause = f"The rank reached max_rank={max_rank}; raise max_rank or tol."
    else:
        cause = (
            f"More sweeps did not help at rank {rank}: f may be noisy or rough. "
            "Raise tol, or try another random_state."
        )
    warnings.warn(
        f"from_function has an estimated relative error of {error:.1e} on fresh sample points, "
        f"above the {tol:.1e} it needs to meet tol. {cause}",
        ConvergenceWarning,
        stacklevel=4,
    )
