"""Every factorization of a single matrix: dense, banded or sparse.

The one other band LU, in `kernels/_bands.py`, stays for speed. It eliminates thousands of short
bands side by side, where LAPACK would take them one after another.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._checks import Array
from .._clock import checkpoint
from .._linalg import LinearMap


class Factors(NamedTuple):
    """The solve for a vector or for columns, and the `pivots` that the elimination has met.

    `definite` says that it was Cholesky's, and so that the matrix is positive definite.
    """

    solve: LinearMap
    pivots: Array
    definite: bool

    @property
    def pivot_ratio(self) -> float:
        """The least pivot over the largest, which is near zero for a singular matrix."""
        sizes = np.abs(self.pivots) ** (2 if self.definite else 1)
        return sizes.min() / (sizes.max() or 1)


@cache
def _lapack(name: str, dtype: np.dtype[Any]) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def dense_factors(assemble: Callable[[], Array], hermitian: bool) -> Factors:
    """The factors of the matrix that `assemble` makes, in its memory.

    For a `hermitian` one Cholesky's are tried first. If they fail, the matrix is made again.
    """
    # LAPACK reads a matrix in C order as its transpose, which for a Hermitian one is the conjugate.
    matrix = assemble().T
    dtype = matrix.dtype
    checkpoint(len(matrix) ** 3 / 2)
    if hermitian:
        factor, failed = _lapack("potrf", dtype)(matrix, lower=True, clean=False, overwrite_a=True)
        if not failed:
            potrs = _lapack("potrs", dtype)
            return Factors(
                lambda rhs: potrs(factor, rhs.conj(), lower=True)[0].conj(), factor.diagonal(), True
            )
        matrix = assemble().T
    factors, rows, _ = _lapack("getrf", dtype)(matrix, overwrite_a=True)
    getrs = _lapack("getrs", dtype)
    return Factors(lambda rhs: getrs(factors, rows, rhs, trans=1)[0], factors.diagonal(), False)


def band_cholesky(lower: Array) -> Factors | None:
    """The factors of a Hermitian matrix with entry (i, j) at `lower`[i − j, j], if definite."""
    dtype = lower.dtype
    if len(lower) == 2 and dtype.kind == "f" and lower.shape[1] > 1:
        # LAPACK's tridiagonal routines are several times faster than those for a band.
        diagonal, below, failed = _lapack("pttrf", dtype)(lower[0], lower[1, :-1])
        pttrs = _lapack("pttrs", dtype)
        if failed:
            return None
        return Factors(lambda rhs: pttrs(diagonal, below, rhs)[0], np.sqrt(diagonal), True)
    factor, failed = _lapack("pbtrf", dtype)(lower, lower=True)
    pbtrs = _lapack("pbtrs", dtype)
    return (
        None if failed else Factors(lambda rhs: pbtrs(factor, rhs, lower=True)[0], factor[0], True)
    )


def band_factors(band: Array, hermitian: bool) -> Factors:
    """The factors of a matrix of half width w, with entry (i, j) at `band`[w + i − j, j]."""
    width, size, dtype = len(band) // 2, band.shape[1], band.dtype
    checkpoint(4 * size * width**2)
    if hermitian and (cholesky := band_cholesky(band[width:])) is not None:
        return cholesky
    if width == 1 and size > 2:
        *parts, _ = _lapack("gttrf", dtype)(band[2, :-1], band[1], band[0, 1:])
        gttrs = _lapack("gttrs", dtype)
        return Factors(lambda rhs: gttrs(*parts, rhs)[0], parts[1], False)
    # The exchanges of rows fill w more diagonals.
    padded = np.zeros((3 * width + 1, size), dtype, order="F")
    padded[width:] = band
    factors, rows, _ = _lapack("gbtrf", dtype)(padded, width, width, overwrite_ab=True)
    gbtrs = _lapack("gbtrs", dtype)
    return Factors(
        lambda rhs: gbtrs(factors, width, width, rhs, rows)[0], factors[2 * width], False
    )


def sparse_factors(matrix: Any, definite: bool = False) -> Any:
    """SuperLU's factors in a symmetric ordering, which has half the fill of its default on meshes.

    A matrix with a `definite` Hermitian part needs no pivoting, which would spoil the ordering.
    A singular one raises `LinAlgError`.
    """
    checkpoint()
    try:
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if definite else 0.01,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def sparse_cholesky(matrix: Any) -> Any:
    """`sparse_factors` of a Hermitian matrix if that is positive definite, else None."""
    try:
        factors = sparse_factors(matrix, definite=True)
    except np.linalg.LinAlgError:
        return None
    is_unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if is_unpivoted and factors.U.diagonal().real.min() > 0 else None
