"""Direct solves with a local operator: dense, or banded where its mode is."""

from __future__ import annotations

import numpy as np

from ._factors import Factors, band_factors, dense_factors
from ._operator import LocalOperator
from ._work import band_work, dense_work


def _routes(operator: LocalOperator, definite: bool) -> tuple[float, float]:
    size, rank, columns = operator.shape
    dense = dense_work(operator.unknowns, len(operator.right), definite)
    return dense, band_work(size, operator.core.layout.width, rank * columns)


def factorization_work(operator: LocalOperator, definite: bool) -> float:
    """The work of `factorize`; infinite if the factors are too large to hold."""
    return min(_routes(operator, definite))


def factorize(operator: LocalOperator, definite: bool) -> Factors:
    """The cheapest factors of B, on cores. If B may be `definite`, Cholesky's go first."""
    dense, band = _routes(operator, definite)
    return _band_factors(operator, definite) if band < dense else _dense_factors(operator, definite)


def _on_cores(factors: Factors) -> Factors:
    solve = factors.solve
    return factors._replace(solve=lambda core: solve(core.ravel()).reshape(core.shape))


def _dense_factors(operator: LocalOperator, definite: bool) -> Factors:
    return _on_cores(dense_factors(operator.to_dense, definite))


def _band_factors(operator: LocalOperator, definite: bool) -> Factors:
    """B has a block of order r r' for each nonzero of the mode, and so the band of the mode."""
    size, rank, columns = operator.shape
    layout, block = operator.core.layout, rank * columns
    reach = (layout.width + 1) * block - 1
    # Entry (i, j) of B belongs at band[j, reach + i − j]: a step in j is one short of a row.
    band = np.zeros((size * block, 2 * reach + 1), operator.left.dtype)
    step = band.itemsize
    strides = block * 2 * reach * step, block * step, 2 * reach * step, step
    by_blocks = np.lib.stride_tricks.as_strided(
        band.reshape(-1)[reach:], (size, size, block, block), strides
    )
    by_blocks[layout.columns, layout.rows] = operator.transposed_blocks()
    factors = _on_cores(band_factors(band.T, definite))
    return factors._replace(solve=layout.in_order(factors.solve))
