"""‖A X − F‖ by a sweep that splits each factor at the iterate's own frame.

The left factor of a bond (see `_residual_cores.py`) is the sum of two orthogonal parts. The one
*inside* the left frame of X has r columns. It holds the large terms, which cancel in the residual,
and is carried as it is. The one *outside* has up to W columns. Near a solution it is small, so it
loses little by being squared into a Gram matrix G. That moves over a core in about 4 n W² r
operations, or in n W² m as a Cholesky factor of m columns. A QR decomposition takes the time of
4 n W³.

Three things make the squared norm uncertain. With the norms w of the rows right of the bond:

- Entry (i, j) of G has a rounding error of ε √(G_ii G_jj). These errors are independent, and add up
  to ε Σ G_ii w_i². Where that is too much, as for a stiff quantized operator, the sweep gives up.
- A channel of A with next to nothing outside the frame is left out of G, which moves the norm by at
  most Σ √G_ii w_i over its rows. The identity is such a channel, and so is one that has died out.
- A Cholesky factor that leaves out a matrix D lowers the squared norm by at most (Σ √D_ii w_i)².
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import (
    EPSILON,
    adjoint,
    gram_matrix,
    is_complex,
    norm,
    pivoted_cholesky,
    row_norms,
)
from .._parallel import each, matmul
from ..formats._cores import unfold
from ._residual_cores import FIRST_FACTOR, LAST_FACTOR, Meeting, ResidualCore, mirror, selector
from ._sketch import pilot_factors
from ._system import MAX_BOUND_BITS

# The error of entry (i, j) of a computed Gram matrix G, relative to √(G_ii G_jj).
_GRAM_ROUNDING = 32 * EPSILON
# The least columns of a pilot that gives the norms of a factor's rows to about a factor of two.
_PILOT_COLUMNS = 12
# The share of √budget for channels that are left out. They move the norm itself, not its square.
_PRUNING_SHARE = 1 / 100
# Weights are raised to this, since a factor is divided by them again.
_SMALLEST_WEIGHT = 1e-100


class Side(NamedTuple):
    """All left of a bond: the factor `inside` (W, r), and the `gram` of some `rows` outside.

    The rows are those of some `channels` and of F, and `weights` holds their w. So far the squared
    norm is uncertain by `error`, and the other channels have moved the norm by at most `pruned`.
    """

    inside: Array
    gram: Array
    channels: Array
    rows: Array
    weights: Array
    error: float = 0.0
    pruned: float = 0.0

    def root(self, loss: float) -> Array:
        """A factor of `gram` with few columns, which lowers the squared norm by at most `loss`."""
        weights = np.maximum(self.weights, _SMALLEST_WEIGHT)
        weighted = self.gram * weights * weights[:, None]
        # This much of each diagonal entry may be left, and then come the smallest rows of the root.
        floor = loss / (2 * len(weights)) ** 2
        root = pivoted_cholesky(weighted, floor)
        left_out = floor + np.cumsum(np.abs(root[::-1]) ** 2, axis=0)
        dropped = np.searchsorted(np.sqrt(left_out).sum(axis=1) ** 2, loss)
        return adjoint(root[: len(root) - dropped] / weights)

    def factor(self, loss: float) -> Array:
        """Both parts as one factor."""
        if not len(self.rows):
            return self.inside
        root = self.root(loss)
        outside = np.zeros((len(self.inside), root.shape[1]), root.dtype)
        outside[self.rows] = root
        return np.hstack([self.inside, outside])


def widened(value: float, error: float, shift: float) -> float:
    """The uncertainty of a squared norm, once the norm itself may also be off by `shift`."""
    return error + shift * (4 * math.sqrt(value**2 + error) + shift)


def _bounded_weights(
    cores: Sequence[ResidualCore], norms: Sequence[tuple[Array, Array]]
) -> list[Array]:
    """Bounds on w at each inner bond, from the `norms` of the parts of X and of F right of it."""
    weights, channels = [], np.ones(1)
    for core, (values, loads) in zip(cores[::-1], norms[::-1]):
        channels = np.minimum(core.block_bounds @ channels, 2.0**MAX_BOUND_BITS)
        weights.append(np.concatenate([np.outer(channels, values).ravel(), loads]))
    return weights[::-1]


def _measured_weights(cores: Sequence[ResidualCore]) -> list[Array]:
    """Estimates of w from a pilot, as if no terms cancelled in the next core.

    The bounds are free, but in a dense gauge of A they grow by a factor with each mode.
    """
    # The spread of a pilot grows with its cuts, and falls with its columns.
    backward, columns = mirror(cores[1:]), max(_PILOT_COLUMNS, len(cores) // 2)
    pilots = pilot_factors(backward[:-1], LAST_FACTOR, columns, np.random.default_rng(0))
    return [core.term_sizes(pilot) for core, pilot in zip(backward, pilots)][::-1]


def _rounding(squares: Array, weights: Array) -> float:
    """What the rounding of a Gram matrix with this diagonal may add to the squared norm."""
    return _GRAM_ROUNDING * float(squares @ weights**2)


def _gram(factor: Array) -> Array:
    """C Cᴴ."""
    if not is_complex(factor):
        return gram_matrix(factor.T)
    # NumPy sees the symmetry only in a real product.
    mixed = matmul(factor.imag.copy(), factor.real.copy().T)
    return gram_matrix(np.ascontiguousarray(factor).view(float).T) + 1j * (mixed - mixed.T)


def _split_at_frame(core: ResidualCore, inside: Array) -> tuple[Array, Array]:
    """What was inside the frame before a core: its factors inside and outside the next frame."""
    frame, outside = unfold(core.core), core.lifted(inside)
    inside = matmul(outside, frame.conj())
    outside -= matmul(inside, frame.T)
    return inside, outside


def _lifting_operations(core: ResidualCore, columns: int) -> float:
    """The operations of lifting a factor, and of the Gram matrix of the result."""
    return columns * (core.column_operations + core.weight * core.size * core.width**2)


def _least_by_root(core: ResidualCore) -> float:
    """The operations of moving a Gram matrix by a Cholesky factor of W / 3 columns.

    How few they are is known only afterwards. Finding them takes the time of W³ operations.
    """
    return core.weight * core.before**3 + _lifting_operations(core, core.before // 3)


def _lifted_gram(core: ResidualCore, factor: Array) -> Array:
    """The Gram matrix of a factor one bond further. Its n m columns are never held at once."""

    def of_share(some: Sequence[slice]) -> Array:
        return reduce(np.add, (_gram(core.lifted(factor[:, columns])) for columns in some))

    if not factor.size:
        return np.zeros((core.width, core.width))
    operations = _lifting_operations(core, factor.shape[1])
    return reduce(np.add, each(of_share, core.shares(factor, operations), operations))


def _moved(core: ResidualCore, side: Side, loss: float) -> Array:
    """The Gram matrix of what was outside, one bond further: by its factor if that is cheaper."""
    direct = core.transfer_operations
    if _least_by_root(core) < direct:
        root = side.root(loss)
        if _lifting_operations(core, root.shape[1]) < direct:
            return _lifted_gram(core, root)
    return core.transferred(side.gram)


def _reached(core: ResidualCore, channels: Array) -> Array:
    """The channels right of a core that these feed, and at least one."""
    feeds = core.block_bounds[channels].max(axis=0)
    return np.flatnonzero(feeds) if feeds.any() else np.zeros(1, np.intp)


def _add_at(gram: Array, rows: Array, other: Array, other_rows: Array) -> None:
    """Add to a matrix on some `rows` the entries that another has on the same ones."""
    _, here, there = np.intersect1d(rows, other_rows, assume_unique=True, return_indices=True)
    # The rows come in long runs, and slices are several times faster than index arrays.
    ends = np.flatnonzero((np.diff(here) > 1) | (np.diff(there) > 1)) + 1
    runs = [
        (slice(a[0], a[-1] + 1), slice(b[0], b[-1] + 1))
        for a, b in zip(np.split(here, ends), np.split(there, ends))
        if len(a)
    ]
    for (a, b), (c, d) in product(runs, repeat=2):
        gram[a, c] += other[b, d]


def sides(
    cores: Sequence[ResidualCore], norms: Sequence[tuple[Array, Array]], budget: float
) -> Iterator[Side]:
    """The left side of each core, for a left-orthogonal X, while their `error` meets the `budget`.

    `norms` holds, for each inner bond, the norms of the parts of X and of F right of it.
    """
    nothing = np.zeros(0, np.intp)
    yield (side := Side(FIRST_FACTOR, np.zeros((0, 0)), nothing, nothing, nothing))
    weights, is_measured, noise = _bounded_weights(cores, norms), False, 0.0
    # Half of the budget is for the Cholesky factors, and the rest for rounding.
    share = budget / 2 / len(cores)
    allowance = _PRUNING_SHARE * math.sqrt(budget) / len(cores)
    selected = selector()
    for bond, core in enumerate(cores[:-1]):
        inside, outside = _split_at_frame(core, side.inside)
        squares = row_norms(outside) ** 2
        reached, moved = side.rows, side.gram
        if bond:
            channels = _reached(core, side.channels)
            moved = _moved(core.between(side.channels, channels, selected), side, share)
            reached = core.rows_of(channels)
            squares[reached] += np.abs(moved.diagonal())

        if not (is_measured or noise + _rounding(squares, weights[bond]) < budget / 4):
            weights, is_measured = _measured_weights(cores), True
        noise += _rounding(squares, weights[bond])
        if not noise <= budget / 2:
            return

        of_product = (np.sqrt(squares) * weights[bond])[: -core.load.shape[2]]
        sizes = of_product.reshape(core.channels[1], -1).sum(axis=1)
        is_kept = (sizes > allowance / len(sizes)) | (sizes == sizes.max())
        channels, pruned = np.flatnonzero(is_kept), side.pruned + float(sizes[~is_kept].sum())
        rows = core.rows_of(channels)
        gram = _gram(outside[rows]).astype(np.result_type(outside, moved), copy=False)
        _add_at(gram, rows, moved, reached)
        error = noise + bond * share
        yield (side := Side(inside, gram, channels, rows, weights[bond][rows], error, pruned))


def split_meetings(cores: Sequence[ResidualCore]) -> list[Meeting]:
    """The bonds at which the sweep may stop for `split_norm`, in order."""
    steps = [0.0]
    for bond, core in enumerate(cores[:-1]):
        size, rank, columns = core.core.shape
        products = core.weight * size * rank * core.width * (4 * columns + core.width)
        moving = min(core.transfer_operations, _least_by_root(core)) if bond else 0
        steps.append(rank * core.column_operations + products + moving)
    left = list(accumulate(steps))
    meetings, right, columns = [], 0.0, 1
    for bond, core in zip(reversed(range(len(cores))), mirror(cores)):
        right += columns * core.column_operations
        columns *= core.size
        joining = core.weight * columns * core.width * (core.width + 2 * core.core.shape[2])
        meetings.append(Meeting(left[bond] + right + joining, bond))
        # Only the last right factor may be wide, since that one is never held whole.
        if columns > core.width:
            break
    return meetings[::-1]


def split_norm(side: Side, right: Sequence[ResidualCore]) -> tuple[float, float]:
    """The norm and the uncertainty of its square, from a side and the cores `right` of it."""
    *others, last = mirror(right)
    factor = LAST_FACTOR
    for core in others:
        factor = core.lifted(factor)

    def square(columns: slice) -> float:
        part = last.lifted(factor[:, columns])
        outside = (side.gram * _gram(part[side.rows])).sum().real if len(side.rows) else 0.0
        return norm(matmul(side.inside.T, part)) ** 2 + float(outside)

    operations = float(last.weight * last.size * factor.shape[1] * last.width**2)
    value = math.sqrt(max(sum(each(square, last.pieces(factor), operations)), 0.0))
    return value, widened(value, side.error, side.pruned)
