"""Direct solves with a local operator: dense, or banded where its mode is."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import LinearMap
from ._operator import LocalOperator
from ._work import band_work, dense_work

# Below this many unknowns, or this size of the mode, no band is worth the look.
_BAND_UNKNOWNS = 150
_BAND_SIZE = 5


class Factors(NamedTuple):
    """B⁻¹ on cores, the ratio of the least pivot to the largest, and whether B may be definite."""

    inverse: LinearMap
    pivot_ratio: float
    definite: bool


@cache
def _lapack(name: str, dtype: np.dtype[Any]) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _ratio(pivots: Array) -> float:
    sizes = np.abs(pivots)
    return sizes.min() / (sizes.max() or 1)


def _routes(operator: LocalOperator, definite: bool) -> tuple[float, float]:
    size, rank, columns = operator.shape
    dense = dense_work(operator.unknowns, len(operator.right), definite)
    if operator.unknowns < _BAND_UNKNOWNS or size < _BAND_SIZE:
        return dense, math.inf
    return dense, band_work(size, operator.core.layout.width, rank * columns)


def factorization_work(operator: LocalOperator, definite: bool) -> float:
    """The work of `factorize`; infinite if the factors are too large to hold."""
    return min(_routes(operator, definite))


def factorize(operator: LocalOperator, definite: bool) -> Factors:
    """The cheapest factors of B. Cholesky's are tried first if B may be `definite`."""
    dense, band = _routes(operator, definite)
    return _band_factors(operator, definite) if band < dense else _dense_factors(operator, definite)


def _dense_factors(operator: LocalOperator, definite: bool) -> Factors:
    # LAPACK reads a matrix in C order as its transpose, which for a Hermitian B is the conjugate.
    matrix = operator.to_dense().T
    dtype = matrix.dtype
    if definite:
        factor, failed = _lapack("potrf", dtype)(matrix, lower=True, clean=False, overwrite_a=True)
        if not failed:

            def by_cholesky(core: Array) -> Array:
                solution, _ = _lapack("potrs", dtype)(factor, core.ravel().conj(), lower=True)
                return solution.conj().reshape(core.shape)

            return Factors(by_cholesky, _ratio(factor.diagonal()) ** 2, True)
        matrix = operator.to_dense().T
    factors, pivots, _ = _lapack("getrf", dtype)(matrix, overwrite_a=True)

    def by_lu(core: Array) -> Array:
        solution, _ = _lapack("getrs", dtype)(factors, pivots, core.ravel(), trans=1)
        return solution.reshape(core.shape)

    return Factors(by_lu, _ratio(factors.diagonal()), False)


def _band_factors(operator: LocalOperator, definite: bool) -> Factors:
    """B has a block of order r r' for each nonzero of the mode, and so the band of the mode."""
    size, rank, columns = operator.shape
    layout, block = operator.core.layout, rank * columns
    reach = (layout.width + 1) * block - 1
    # Entry (i, j) of B belongs at band[j, 2 reach + i − j]: a step in j is one short of a row.
    band = np.zeros((size * block, 3 * reach + 1), operator.left.dtype)
    step = band.itemsize
    strides = block * 3 * reach * step, block * step, 3 * reach * step, step
    by_blocks = np.lib.stride_tricks.as_strided(
        band.reshape(-1)[2 * reach :], (size, size, block, block), strides
    )
    by_blocks[layout.columns, layout.rows] = operator.transposed_blocks()
    if definite:
        factor, failed = _lapack("pbtrf", band.dtype)(band.T[2 * reach :], lower=True)
        if not failed:

            def by_cholesky(core: Array) -> Array:
                solution, _ = _lapack("pbtrs", band.dtype)(factor, core.ravel(), lower=True)
                return solution.reshape(core.shape)

            return Factors(layout.in_order(by_cholesky), _ratio(factor[0]) ** 2, True)
    factors, pivots, _ = _lapack("gbtrf", band.dtype)(band.T, reach, reach, overwrite_ab=True)

    def by_lu(core: Array) -> Array:
        solution, _ = _lapack("gbtrs", band.dtype)(factors, reach, reach, core.ravel(), pivots)
        return solution.reshape(core.shape)

    return Factors(layout.in_order(by_lu), _ratio(factors[2 * reach]), False)
