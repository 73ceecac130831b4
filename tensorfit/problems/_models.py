"""The test problems of Kressner, Steinlechner and Vandereycken, on (-10, 10)^d."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Seed
from ..formats._train import TensorTrain
from ..operators._blocks import identity_block, term_from_entries, term_from_matrix
from ..operators._compression import compress
from ..operators._constructors import KroneckerSum
from ..operators._operator import TTOperator
from ..operators._table import Table
from ..preconditioners._exponential_sums import fitted_sum


def _stencil(values: Sequence[float], n: int) -> Any:
    return scipy.sparse.diags(values, [-1, 0, 1], shape=(n + 1, n + 1)).tocsr()[:n, :n]


def laplace(d: int, n: int) -> KroneckerSum:
    """−Δ on (-10, 10)^d with zero boundary values: tridiag(-1, 2, -1) / h² per mode, h = 20/(n+1).

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.laplace(d=3, n=50).ranks
    (1, 2, 2, 1)
    """
    d, n = _checks.integer(d, "d"), _checks.integer(n, "n")
    return KroneckerSum([_stencil([-1.0, 2.0, -1.0], n) / (20 / (n + 1)) ** 2] * d)


def anisotropic_diffusion(d: int, n: int, alpha: float = 0.25) -> TTOperator:
    """The Laplacian plus 2α B ⊗ B on each pair of neighbouring modes, B = tridiag(-1, 0, 1) / 2h.

    This is the matrix printed in the paper. It discretizes −div(D ∇u) for D = tridiag(−α, 1, −α):
    the sign of α is the opposite of that in the paper's text. Its TT rank is 3, and it is positive
    definite for every d when ``abs(alpha) <= 0.5``.
    """
    base, alpha = laplace(d, n), _checks.real_number(alpha, "alpha")
    weight, block = term_from_matrix(_stencil([-1.0, 0.0, 1.0], n) / (40 / (n + 1)), "B")
    tables = []
    for mode, table in enumerate(base._tables):
        rows, columns = table.shape
        entries = list(table)
        entries += [(0, 2, 2 * alpha * weight, block)] if mode < d - 1 else []
        entries += [(2, columns - 1, weight, block)] if mode else []
        tables.append(
            Table.build(table.size, (rows + (mode > 0), columns + (mode < d - 1)), entries)
        )
    return TTOperator._from_tables(compress(tables))


def newton_potential(d: int, n: int, n_terms: int = 10) -> TTOperator:
    """−Δ + V, with V(x) ≈ 1/‖x‖ as a sum of `n_terms` Gaussians fitted to the range of the grid.

    Its TT rank is `n_terms` + 2. `n` must be even, or a grid point would lie on the singularity.
    """
    base, n_terms = laplace(d, n), _checks.integer(n_terms, "n_terms")
    if n % 2:
        raise ValueError(
            f"n={n} is odd, which puts a grid point on the singularity of 1/|x|; use an even n."
        )
    squares = np.square((np.arange(n) - (n - 1) / 2) * (20 / (n + 1)))
    weights, times = fitted_sum(0.5, d * squares.min(), d * squares.max(), n_terms)
    diagonal = identity_block(n).positions
    gaussians = [term_from_entries(n, diagonal, np.exp(-time * squares)) for time in times]
    tables = []
    for mode in range(d):
        first, last = mode == 0, mode == d - 1
        entries = [
            (0 if first else k, 0 if last else k, scale * (weights[k] if first else 1), block)
            for k, (scale, block) in enumerate(gaussians)
        ]
        tables.append(Table.build(n, (1 if first else n_terms, 1 if last else n_terms), entries))
    return base + TTOperator._from_tables(tables)


def random_rhs(mode_sizes: Sequence[int], random_state: Seed = None) -> TensorTrain:
    """A tensor of rank one and norm one whose vectors have entries uniform on (0, 1).

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.random_rhs((100,) * 60, random_state=0).shape[:3]
    (100, 100, 100)
    """
    sizes, rng = _checks.integers(mode_sizes, "mode_sizes"), _checks.generator(random_state)
    vectors = [rng.uniform(size=size) for size in sizes]
    return TensorTrain.rank_one([vector / np.linalg.norm(vector) for vector in vectors])
