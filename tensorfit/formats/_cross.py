"""A train from samples of a tensor, by cross approximation.

A sweep interpolates the tensor on fibres through pivots of nearly maximal volume (Oseledets and
Tyrtyshnikov, *TT-cross approximation for multidimensional arrays*). Its result is then compared
with the tensor on fresh points. Ranks grow through two kinds of trial fibres: those through the
worst of these points, which find what distant modes do to each other, and those through neighbours
of the pivots, which find what adjacent modes do, at all bonds at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON, INHERITED_NOISE, norm, row_norms, svd_split, truncation_rank
from .._memory import CACHE_ENTRIES
from .._threads import single_blas_thread
from . import _cores, _indexing
from ._cores import Cores
from ._sampling import Mirrored, Source

# The number of points that judge a sweep.
_SAMPLES = 2000
_MAX_SWEEPS = 60
# Sweeps in a row that may bring neither a smaller error nor more pivots.
_PATIENCE = 3
# An error counts as smaller below this share of the least so far; estimates scatter that much.
_PROGRESS = 0.8
# The least number of neighbours tried at a bond: with more, sweeps are fewer and cost more.
_NEIGHBOURS = 8
# Pivots are exchanged while that raises their volume by this factor: stability against time.
_VOLUME_GAIN = 1.05
# An estimated error must be below this share of tol, since it is a mean of random samples.
_MARGIN = 0.7


def _maximum_volume(basis: Array) -> tuple[Array, Array]:
    """Rows I of a tall matrix U such that B = U U[I]⁻¹ has no entry much above one, and B.

    The method of Goreinov and others, *How to find a good submatrix*, started from pivoted QR.
    """
    rank = basis.shape[1]
    rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][:rank]
    coefficients = basis @ np.linalg.inv(basis[rows])
    while True:
        row, column = divmod(int(np.abs(coefficients).argmax()), rank)
        gain = coefficients[row, column]
        if abs(gain) <= _VOLUME_GAIN:
            return rows, coefficients
        rows[column] = row
        change = coefficients[row] - np.eye(1, rank, column)[0]
        coefficients -= np.outer(coefficients[:, column] / gain, change)


@single_blas_thread()
def _skeleton(matrix: Array, tol: float, max_rank: int) -> tuple[Array, Array]:
    """Rows I and coefficients B of moderate size with M ≈ B M[I], column by column."""
    if not matrix.any():
        return np.zeros(1, dtype=np.intp), np.eye(len(matrix), 1)
    # A fibre far from a peak is tiny and still shows a shape; only subnormal digits show nothing.
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-290)
    basis, rest = svd_split(matrix / np.abs(matrix).max())
    sizes = row_norms(rest)
    rank = min(truncation_rank(sizes, tol * norm(sizes)), max_rank)
    return _maximum_volume(basis[:, :rank])


def _neighbours(suffixes: Array, size: int, rng: np.random.Generator) -> Array:
    """Some of `suffixes`, with first indices that are spread evenly over a mode of this `size`."""
    count = min(max(_NEIGHBOURS, len(suffixes)), size * len(suffixes))
    result = suffixes[rng.integers(len(suffixes), size=count)]
    result[:, 0] = (np.arange(count) + rng.random()) * size // count
    return result


def _sweep(
    source: Source,
    suffixes: Sequence[Array],
    probes: Array,
    tol: float,
    max_rank: int,
    rng: np.random.Generator,
) -> tuple[list[Array], list[Array]]:
    """The interpolating cores, and for each bond its pivots: indices of the modes before it."""
    cores, prefixes = [], []
    before = np.zeros((1, 0), dtype=np.int32)
    for mode, size in enumerate(source.shape[:-1]):
        neighbours = _neighbours(suffixes[mode], source.shape[mode + 1], rng)
        after = np.vstack([suffixes[mode], probes[:, mode + 1 :], neighbours])
        after = np.array(list({row.tobytes(): row for row in after}.values()))
        _checks.require_memory(
            4 * size * len(before) * len(after),
            "One step of the cross approximation",
            "Lower max_rank.",
        )
        rows, coefficients = _skeleton(_cores.unfold(source.fibres(before, after)), tol, max_rank)
        cores.append(coefficients.reshape(size, len(before), -1))
        index, parent = np.divmod(rows.astype(np.int32), len(before))
        before = np.hstack([before[parent], index[:, None]])
        prefixes.append(before)
    return _checks.common_dtype([*cores, source.fibres(before, before[:1, :0])]), prefixes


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
        reached, step = (
            np.empty((count, following), core.dtype),
            max(1, CACHE_ENTRIES // (size * following)),
        )
        for start in range(0, count, step):
            batch = np.arange(start, min(start + step, count))
            options = (rows[batch] @ wide).reshape(len(batch), following, size)
            chances = np.einsum("mbi,mbi->mi", options.conj(), options).real + 1e-300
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
    source: Source, train: _Train, count: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """The relative Frobenius error by importance sampling, and the points, the worst first."""
    if (total := math.prod(source.shape)) <= 2 * count:
        # All entries cost hardly more than the sample, and give the exact error.
        count = total
        indices = np.array(list(product(*map(range, source.shape))), np.int32)
        log_chances = np.full(total, -math.log(total))
    else:
        indices, log_chances = _draw(train, count, rng)
    values = source.entries(indices)
    with np.errstate(divide="ignore", over="ignore"):
        misses = np.abs(values - _indexing.entries(train.cores, indices))
        logs = 2 * np.log(np.minimum(misses, np.finfo(float).max)) - log_chances
    error = _relative((np.logaddexp.reduce(logs) - math.log(count)) / 2, train)
    # The worst uniform points add little to the sum, but lead to peaks that the train lacks.
    return error, indices[np.append(np.argsort(-misses[: count // 4])[:2], np.argsort(-logs))]


def heavy_indices(cores: Cores, rng: np.random.Generator) -> Array:
    """Multi-indices (m, d), many of them where a train of order two or more is large."""
    return _draw(_rounded(cores, 0.1, 10), _SAMPLES // 10, rng)[0]


def _first_probes(source: Source, hints: Array, rng: np.random.Generator) -> Array:
    """The largest of random entries, the diagonal and `hints`; then four large random ones."""
    sizes = np.array(source.shape)
    fractions = np.linspace(0, 1, min(sizes.max(), _SAMPLES))
    scattered = rng.integers(sizes, size=(_SAMPLES, len(sizes)))
    diagonal = np.rint(np.outer(fractions, sizes - 1))
    candidates = np.vstack([scattered, diagonal, hints]).astype(np.int32)
    order = np.argsort(-np.abs(source.entries(candidates)), kind="stable")
    return candidates[np.append(order[0], order[order < _SAMPLES][:4])]


def cross_approximation(
    source: Source, hints: Array, tol: float, max_rank: int, rng: np.random.Generator, name: str
) -> list[Array]:
    """Cores (n, r, r') for `source`, which may be large at the multi-indices `hints`.

    A miss of `tol` draws a warning in the `name` of the public function.
    """
    shape, order = source.shape, len(source.shape)
    if order == 1:
        return [source.entries(np.arange(shape[0])[:, None])[:, None, None]]
    # Interpolation loses against the best approximation, so it is given room to spare.
    fibre_tol = min(tol, 0.1) / (30 * math.sqrt(order))
    # A few pivots beyond the limit leave the rounding a choice of the best directions.
    max_pivots = max_rank + 4
    # A function of d coordinates rounds about d times. Pivots spent on that noise multiply.
    noise = EPSILON * max(16, 2 * order)
    # The last check takes as many points as about the same work allows: more for a small train.
    thorough = _SAMPLES * min(max(2000 // sum(shape), 1), 20)
    probes = _first_probes(source, hints, rng)
    peak = probes[:1]
    # In a quantized grid the two corners are the ends of every cell. A kink close to an end shows
    # on no other fibre.
    anchors = np.vstack([peak, np.zeros_like(peak), np.array(shape, peak.dtype) - 1])
    suffixes = [peak[:, mode:] for mode in range(1, order)]
    best = previous = None
    least, most_pivots, idle = math.inf, 0, 0
    for sweep in range(_MAX_SWEEPS):
        limits = max(fibre_tol, noise), max_pivots
        if sweep % 2:
            cores, prefixes = _sweep(Mirrored(source), suffixes, probes[:, ::-1], *limits, rng)
            cores = _cores.mirror(cores)
        else:
            cores, prefixes = _sweep(source, suffixes, probes, *limits, rng)
        suffixes = [rows[:, ::-1] for rows in reversed(prefixes)]
        ranks = [len(rows) for rows in prefixes]
        train = _rounded(cores, max(tol / 3, 16 * EPSILON), max_rank)
        error, worst = _judge(source, train, _SAMPLES, rng)
        # An error that sits in few entries can escape the sample. It may still show as a change
        # between two sweeps, or in a larger sample.
        if (
            previous
            and error <= _MARGIN * tol
            and _cores.distance(train.cores, previous.cores) <= tol
        ):
            error, worst = _judge(source, train, thorough, rng)
            if error <= _MARGIN * tol:
                return train.cores
            least = math.inf
        probes = np.vstack([anchors, worst[: 2 + max(4, max(ranks) // 2)]])
        growing = sum(ranks) > most_pivots and error > INHERITED_NOISE
        idle = 0 if error < _PROGRESS * least or growing else idle + 1
        # Slow progress may come from cutting the fibres too coarsely.
        if error > least / 2:
            fibre_tol /= 10
        if best is None or error <= least:
            best, least = train, error
        most_pivots = max(most_pivots, sum(ranks))
        previous = train
        if idle == _PATIENCE:
            break

    assert best is not None
    # The least of several estimates is biased, so the chosen train is judged again.
    if (error := _judge(source, best, thorough, rng)[0]) > tol:
        _warn(name, error, tol, max(_cores.bond_ranks(best.unit)), max_rank)
    return best.cores


def _warn(name: str, error: float, tol: float, rank: int, max_rank: int) -> None:
    if error < INHERITED_NOISE:
        cause = "That is rounding level; raise tol."
    elif rank >= max_rank:
        cause = f"The rank reached max_rank={max_rank}; raise max_rank or tol."
    else:
        cause = (
            f"More sweeps did not help at rank {rank}: f may be noisy or rough. "
            "Raise tol, or try another random_state."
        )
    _checks.warn(
        f"{name} has an estimated relative error of {error:.1e} on fresh sample points, "
        f"above the {tol:.1e} it needs to meet tol. {cause}",
        ConvergenceWarning,
    )
