"""A sweep over A X − F that keeps only the rows which matter, and bounds the rest.

It carries a factor C of the Gram matrix of the residual's left part. A QR sweep would carry
all R r + ρ rows of it. Here C is split into the part inside the iterate's own left frame, r rows
that are computed directly, and the part normal to it. Near a solution the normal part is small,
so it loses little by being squared into a Gram matrix, and it has few rows that matter.

Dropping rows lowers the squared norm of the residual by the squared norm of what they multiply.
With w_i bounding the norm of the part right of column i, and D the Gram matrix of those rows,
that is at most (Σ w_i √D_ii)². The rounding errors of a Gram matrix G are independent, and add
ε Σ w_i² G_ii. Where that would matter, the factor is refined. A channel of the operator that has
died out, such as a narrow Gaussian, is dropped whole, and its bound is added to the norm.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import (
    EPSILON,
    SMALLEST_NORM,
    adjoint,
    eigh,
    gram_matrix,
    norm,
    pivoted_cholesky,
    pivoted_triangular_factor,
    triangular_factor,
)
from .._memory import PIECE_ENTRIES
from .._parallel import each, pieces, thread_count
from ..formats._cores import Canonical, flip, unfold
from ._environments import BOUNDARY, Environment, lift
from ._exact_residual import (
    GRAM_ROUNDING,
)
from ._system import SystemCores
from ._table import Table

# Weights above this come from bounds too loose to drop rows by, and all rows are kept.
_LOOSEST_WEIGHT = 1e12
# Weights are raised to this, since the factor is divided by them again.
_SMALLEST_WEIGHT = 1e-100
# The share of √budget for dropped channels, which move the norm itself and not its square.
_PRUNING_SHARE = 1 / 100


def _squares(array: Array) -> Array:
    """|a|² of each entry."""
    return (array.conj() * array).real


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(np.add, arrays)


class _NormalRows:
    """A factor lifted over a core (n, r, r'): its r' rows `inside` that frame, and the rest M.

    M has n rows for each of the factor's. It is made and used in pieces, and never held whole.
    """

    def __init__(self, factor: Environment, table: Table, core: Array, load: Array) -> None:
        self._factor, self._cores = factor, (table, core, load)
        size, rank, columns = core.shape
        rows, width = len(factor.rhs), table.shape[1] * columns + load.shape[2]
        self._operations = float(size * rows * width**2)
        self._pieces = pieces(rows, size * rows * width // PIECE_ENTRIES + 1)
        # The first r rows of the factor are those of the frame.
        framed = [piece for piece in self._pieces if piece.start < rank]
        self._kept = each(self._lifted, framed, self._operations)
        pairs = [
            (unfold(core[:, piece]), lifted[:, : rank - piece.start])
            for piece, lifted in zip(framed, self._kept)
        ]
        operations = 2.0 * core.size * width
        checkpoint(2 * operations)
        self.inside = _total(each(lambda p: adjoint(p[0]) @ unfold(p[1]), pairs, operations))

        def remove(pair: tuple[Array, Array]) -> None:
            frame, part = pair
            part -= (frame @ self.inside).reshape(part.shape)

        each(remove, pairs, operations)

    def _lifted(self, piece: slice) -> Array:
        checkpoint(self._operations / len(self._pieces))
        matrix = lift(self._factor.rows(piece), *self._cores).to_matrix()
        return matrix.reshape(self._cores[0].size, -1, matrix.shape[1])

    def _matrices(self, some: slice) -> Iterator[Array]:
        for index in range(len(self._pieces))[some]:
            is_kept = index < len(self._kept)
            yield unfold(self._kept[index] if is_kept else self._lifted(self._pieces[index]))

    def gram(self, turn: Array | None = None) -> Array:
        """The Gram matrix of M, or of M times a square matrix."""

        def of_share(some: slice) -> Array:
            return _total(
                gram_matrix(m if turn is None else m @ turn) for m in self._matrices(some)
            )

        count = min(thread_count(self._operations), len(self._pieces))
        shares = [slice(first, None, count) for first in range(count)]
        return _total(each(of_share, shares, self._operations))

    def refined_factor(self, gram: Array) -> Array:
        """C with CᴴC = MᴴM as exactly as from a QR decomposition, given the Gram matrix of M.

        Turned by its eigenvectors, the columns are nearly orthogonal, and lose nothing by squaring.
        """
        sizes = np.sqrt(gram.diagonal().real) + SMALLEST_NORM
        vectors = eigh(gram / sizes / sizes[:, None])[1]
        second = self.gram(vectors / sizes[:, None])
        turned = np.sqrt(second.diagonal().real) + SMALLEST_NORM
        factor = pivoted_cholesky(second / turned / turned[:, None], EPSILON) * turned
        return factor @ (adjoint(vectors) * sizes)

    def triangle(self) -> Array:
        """The triangular factor of M."""
        stack: list[Array] = []
        for matrix in self._matrices(slice(None)):
            stack.append(matrix)
            # Each decomposition repeats the work on the triangle before, so it waits for rows.
            if sum(map(len, stack)) > 4 * matrix.shape[1]:
                stack = [triangular_factor(np.vstack(stack))]
        return triangular_factor(np.vstack(stack))


def _compress_rows(rows: _NormalRows, weights: Array, budget: float) -> tuple[Array, float]:
    """C with few rows and CᴴC ≈ MᴴM.

    The second result bounds the effect of the rest, and is near `budget`.
    """
    if not budget or weights.max() > _LOOSEST_WEIGHT:
        return rows.triangle(), 0.0
    weights = np.maximum(weights, _SMALLEST_WEIGHT)
    gram = rows.gram()
    squares = gram.diagonal().real * weights**2
    error = GRAM_ROUNDING * float(squares.sum())
    if error < budget / 4:
        factor = pivoted_cholesky(gram * np.outer(weights, weights), budget / (4 * len(gram) ** 2))
        rest = np.maximum(squares - _squares(factor).sum(axis=0), 0)
    else:
        factor = pivoted_triangular_factor(rows.refined_factor(gram) * weights)
        rest = np.zeros_like(squares)
        error = 0.0
    tails = np.cumsum(np.vstack([rest, _squares(factor[::-1])]), axis=0)
    losses = np.square(np.sqrt(tails).sum(axis=1))
    dropped = max(int(np.searchsorted(losses, budget - error)) - 1, 0)
    return factor[: len(factor) - dropped] / weights, error + float(losses[dropped])


def widened(value: float, error: float, shift: float) -> float:
    """The uncertainty of a squared norm, once the norm itself may also be off by `shift`."""
    return error + shift * (4 * math.sqrt(value**2 + error) + shift)


class _Factor(NamedTuple):
    """C at a bond, with the columns of the operator's `channels` that still matter."""

    environment: Environment
    channels: Array

    def table(self, whole: Table) -> tuple[Table, Array]:
        """The part of the next table that the channels feed, and the channels right of it."""
        if len(self.channels) < whole.shape[0]:
            return whole.restricted(self.channels)
        return whole, np.arange(whole.shape[1])

    def pruned(self, weights: Array, allowance: float) -> tuple[_Factor, float]:
        """Without the channels that add at most `allowance` to the norm, and what they add."""
        operator, rhs = self.environment
        sizes = (np.sqrt(_squares(operator).sum(axis=1)) * weights).sum(axis=1)
        kept = (sizes > allowance / len(sizes)) | (sizes == sizes.max())
        factor = _Factor(Environment(operator[kept], rhs), self.channels[kept])
        return factor, float(sizes[~kept].sum())


def left_factors(
    cores: SystemCores, train: Canonical, budget: float
) -> tuple[list[_Factor], float, float]:
    """The factor C left of each core, the norm found, and the uncertainty of its square."""
    factors = [_Factor(BOUNDARY, np.zeros(1, dtype=np.intp))]
    error = dropped = 0.0
    for mode, core in enumerate(train.cores[:-1]):
        table, channels = factors[-1].table(cores.tables[mode])
        rows = _NormalRows(factors[-1].environment, table, core, cores.rhs[mode])
        weights = np.outer(cores.operator_bounds[mode][channels], train.values[mode])
        columns = np.concatenate([weights.ravel(), cores.rhs_norms[mode]])
        normal, loss = _compress_rows(rows, columns, budget / len(train.cores))
        factor = _Factor(
            Environment.from_matrix(np.vstack([rows.inside, normal]), *weights.shape), channels
        )
        factor, rest = factor.pruned(weights, _PRUNING_SHARE * math.sqrt(budget) / len(train.cores))
        factors.append(factor)
        error += loss
        dropped += rest
    # The last core is lifted from its own side, where it has no rank.
    last = lift(BOUNDARY, cores.tables[-1].mirrored, flip(train.cores[-1]), flip(cores.rhs[-1]))
    factor = factors[-1]
    right = Environment(last.operator[factor.channels], last.rhs).to_matrix()
    right[:, -last.rhs.shape[1] :] *= -1
    value = norm(factor.environment.to_matrix() @ right.T)
    return factors, value, widened(value, error, dropped)
