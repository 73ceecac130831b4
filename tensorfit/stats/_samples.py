"""Independent samples of a density, one mode after another.

The indices so far give each sample a row v, the product of their slices. The next index i then has
the mass v · t[i] for a density, and v T[i] vᴴ for a squared modulus. Both are linear in the *table*
t or T, so a sum of its items gives the mass of a block of indices.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Seed
from .._linalg import adjoint, is_complex, row_norms
from .._memory import CACHE_ENTRIES, PIECE_ENTRIES
from ..formats import _cores
from ..formats._tensor import Tensor
from ._arguments import checked_tensor, probabilities
from ._densities import masses, right_sums
from ._schmidt import unit_train

# A long mode is cut into at most this many blocks, and those again, so a sample costs log n.
_BLOCKS = 16
# The share of negative or imaginary mass that the error of a solve may explain.
_STRAY_SHARE = 1e-3


def _masses(table: Array, rows: Array) -> Array:
    """The masses (n, m) of a table (n, r) or (n, r, r), for the `rows` (m, r) of the samples."""
    if table.ndim == 2:
        return table @ rows.T
    # Viewed as real, the product of two complex rows is the real part of their inner product.
    if rows.shape[1] <= len(table):
        # At a low rank, the matrices vᴴ v are less to write than the products v T[i].
        squares = (rows.conj()[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        return table.reshape(len(table), -1).view(float) @ squares.view(float).T
    return np.array(
        [np.einsum("ma,ma->m", (rows @ t).view(float), rows.view(float)) for t in table]
    )


def _advanced(rows: Array, core: Array, indices: Array) -> Array:
    """Each row times the slice of its index, scaled to the norm one."""
    result = np.empty((len(rows), core.shape[2]), rows.dtype)
    step = max(1, CACHE_ENTRIES // core[0].size)
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        result[part] = (rows[part, None] @ core[indices[part]])[:, 0]
    result /= row_norms(result)[:, None] + np.finfo(float).tiny
    return result


class _Draws:
    """Draws indices, and adds up the `stray` shares of the masses that are no probabilities."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.stray = 0.0

    def indices(self, table: Array, rows: Array) -> Array:
        """An item of the `table` for each of the `rows`, by their masses."""
        if len(table) <= _BLOCKS:
            return self._by_masses(_masses(table, rows))
        # Every level of blocks gets about as many.
        levels = math.ceil(math.log(len(table), _BLOCKS))
        width = math.ceil(len(table) ** (1 - 1 / levels))
        starts = np.arange(0, len(table), width)
        blocks = self._by_masses(_masses(np.add.reduceat(table, starts), rows))
        result, order = starts[blocks], np.argsort(blocks, kind="stable")
        for start, members in zip(starts, np.split(order, np.cumsum(np.bincount(blocks)))):
            if members.size:
                result[members] += self.indices(table[start : start + width], rows.take(members, 0))
        return result

    def _by_masses(self, given: Array) -> Array:
        """One row for each column of masses (n, m). Negative ones count as zero."""
        cumulative = np.maximum(given.real, 0)
        lost = (cumulative - given.real).sum(axis=0)
        if is_complex(given):
            lost += np.abs(given.imag).sum(axis=0)
        for row in range(1, len(cumulative)):
            # Row by row this is several times faster than numpy.cumsum along the first axis.
            cumulative[row] += cumulative[row - 1]
        totals = cumulative[-1]
        self.stray += (lost / (totals + lost + np.finfo(float).tiny)).sum()
        # A level in (0, total] is never reached first by a row without mass.
        levels = (1 - self._rng.random(len(totals))) * totals
        return (cumulative < levels).sum(axis=0, dtype=np.uint8)


def _density_tables(x: Tensor, weights: Any) -> tuple[list[Array], list[Array]]:
    """The cores, and their tables (n, r), turned so that each sum is a positive multiple of one."""
    cores = masses(x, weights)
    tables = [core @ right for core, right in zip(cores, right_sums(cores))]
    total = tables[0].sum()
    return cores, [table * (abs(total) / total) for table in tables]


def _squared_tables(x: Tensor, weights: Any) -> tuple[list[Array], list[Array]]:
    """Right-orthogonal cores G, and the tables T[i] = G[i] G[i]ᴴ."""
    pairs = zip(probabilities(weights, x.shape), x._train_cores())
    weighted = [np.sqrt(share)[:, None, None] * core for share, core in pairs]
    cores = _cores.mirror(unit_train(_cores.mirror(weighted)).cores)
    return cores, [core @ adjoint(core) for core in cores]


def sample(
    x: Tensor, m: int, weights: Any = None, squared: bool = False, random_state: Seed = None
) -> Array:
    """Independent indices, drawn with the probability x[i] w₁[i₁] ⋯ w_d[i_d] over the sum of these.

    The method is that of Dolgov, Anaya-Izquierdo, Fox and Scheichl, *Approximation and sampling of
    multivariate probability distributions in the tensor train decomposition*.

    Parameters
    ----------
    x : TensorTrain or TuckerTensor
        The density. Small negative entries, as the error of a solve leaves them, count as zero.
    m : int
        The number of samples.
    weights : sequence of array_like, optional
        Quadrature weights w: one vector per mode, or one for all. By default they are equal.
    squared : bool, default=False
        Use the squared modulus of x[i], as in the measurement of a quantum state.
    random_state : int or numpy.random.Generator, optional
        The source of the samples. Without it, each call gives others.

    Returns
    -------
    ndarray of int, shape (m, d)
        One index per row, as :meth:`~tensorfit.TensorTrain.entries` takes them.

    Warns
    -----
    UserWarning
        If more than a thousandth of the mass that the samples meet is negative or imaginary.

    Examples
    --------
    >>> from tensorfit import TensorTrain, stats
    >>> twins = TensorTrain.from_dense([[1, 0], [0, 1]])
    >>> indices = stats.sample(twins, 100, random_state=0)
    >>> bool((indices[:, 0] == indices[:, 1]).all())
    True
    """
    order, count = checked_tensor(x).ndim, _checks.integer(m, "m", minimum=0)
    _checks.require_memory(count * order, "The samples", "Draw them in several calls.")
    squared, draws = _checks.flag(squared, "squared"), _Draws(_checks.generator(random_state))
    cores, tables = (_squared_tables if squared else _density_tables)(x, weights)

    result = np.empty((count, order), np.intp)
    batch = max(1, 2 * PIECE_ENTRIES // max(_BLOCKS, *(core.shape[1] for core in cores)))
    for start in range(0, count, batch):
        indices = result[start : start + batch]
        rows = np.ones((len(indices), 1), x.dtype)
        for mode, (core, table) in enumerate(zip(cores, tables)):
            indices[:, mode] = chosen = draws.indices(table, rows)
            rows = _advanced(rows, core, chosen)

    if draws.stray > _STRAY_SHARE * count:
        _checks.warn(
            f"x is no density: about {min(draws.stray / count, 1):.1%} of the mass that the "
            "samples met is negative or imaginary, and counted as zero. Compute x with a lower "
            "tol, or pass squared=True if it is a wave function.",
            UserWarning,
        )
    return result
