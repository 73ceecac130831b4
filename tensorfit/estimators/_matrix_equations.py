"""Sylvester and Lyapunov equations: Kronecker sums of two modes, with factors going in and out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array
from .._linalg import adjoint, eigh, svd_split
from ..formats import _cores
from ..formats._train import TensorTrain
from ..operators._blocks import as_matrix, matrix_entries
from ..operators._constructors import KroneckerSum
from ..operators._residual import relative_residual
from ..sweeps._driver import AIM
from ._als import ALSSolver
from ._base import warn_of_miss
from ._estimator import stopped_at


def _square(matrix: Any, name: str) -> Any:
    """A checked copy of a square matrix; a sparse one stays so."""
    size, positions, values = matrix_entries(matrix, name)
    rows, columns = np.divmod(positions, size)
    return as_matrix(rows, columns, values, (size, size))


def _factor(given: Any, name: str, rows: int, owner: str) -> Array:
    """A checked factor of shape (rows, k). A vector is one column."""
    factor = _checks.numeric_array(given.toarray() if scipy.sparse.issparse(given) else given, name)
    if factor.ndim not in (1, 2) or len(factor) != rows or not factor.size:
        raise ValueError(
            f"{name} has shape {factor.shape} but {owner} has order {rows}; give a factor of shape "
            f"({rows}, k), with a few columns."
        )
    return factor.reshape(rows, -1)


def _product(left: Array, right: Array) -> TensorTrain:
    """The matrix `left` `right`ᴴ as a train."""
    return TensorTrain._from_slices([left[:, None], right.conj()[:, :, None]])


def _factors(x: TensorTrain) -> tuple[Array, Array]:
    """The U and V of X = U Vᴴ."""
    first, second = x._slices
    return first[:, 0].copy(), second[:, :, 0].conj().copy()


def solve_sylvester(
    A: Any,
    B: Any,
    left: Any,
    right: Any,
    tol: float = 1e-6,
    *,
    max_rank: int | None = None,
    max_time: float | None = None,
) -> tuple[Array, Array]:
    """Solve A X + X B = left rightᴴ for the factors of X = U Vᴴ.

    No eigenvalue of A may be minus one of B. X has a low rank if those of A and of −B lie well
    apart, and else it may be full.

    Parameters
    ----------
    A, B : array_like or sparse array, of shapes (n, n) and (m, m)
        The matrices, real or complex.
    left, right : array_like, of shapes (n, k) and (m, k)
        The factors of the right-hand side. A vector is one column.
    tol : float, default=1e-6
        The true relative residual to reach, in the Frobenius norm.
    max_rank : int, optional
        A limit on the number of columns of U and V.
    max_time : float, optional
        The seconds after which to stop.

    Returns
    -------
    U, V : ndarray, of shapes (n, r) and (m, r)

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If X misses `tol`; the message gives the residual, the cause and the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import solve_sylvester
    >>> U, V = solve_sylvester(np.diag([1, 3]), np.diag([1]), [1, 1], [2])
    >>> (U @ V.T).round(6)
    array([[1. ],
           [0.5]])
    """
    A, B = _square(A, "A"), _square(B, "B")
    left, right = _factor(left, "left", A.shape[0], "A"), _factor(right, "right", B.shape[0], "B")
    if left.shape[1] != right.shape[1]:
        raise ValueError(
            f"left has {left.shape[1]} column(s) but right has {right.shape[1]}; the right-hand "
            "side is left @ right.conj().T, so give both as many."
        )
    solver = ALSSolver(tol=tol, max_rank=max_rank, max_time=max_time)
    outcome = solver._fit(KroneckerSum([A, B.T]), _product(left, right), None, None)
    if not solver.converged_:
        warn_of_miss("solve_sylvester", outcome, tol)
    return _factors(outcome.solution.to_tt())


def _hermitian_parts(x: TensorTrain) -> Iterator[tuple[Array, Array]]:
    """Eigenvalues, from the highest down, and eigenvectors of (X + Xᴴ) / 2 for X = U Vᴴ.

    First within the span of U, which mostly is that of V too; then within that of both.
    """
    cores, exponent = _cores.balance(x._slices)
    left, right = _factors(TensorTrain._from_slices(cores))
    for span in ([left], [left, right]):
        basis = svd_split(np.hstack(span))[0]
        small = (adjoint(basis) @ left) @ (adjoint(right) @ basis)
        values, vectors = eigh((small + adjoint(small)) / 2)
        yield np.ldexp(values[::-1], exponent), basis @ vectors[:, ::-1]


def solve_lyapunov(
    A: Any,
    B: Any,
    tol: float = 1e-6,
    *,
    mass: Any = None,
    max_rank: int | None = None,
    max_time: float | None = None,
) -> Array:
    """Solve A X + X Aᴴ = B Bᴴ for the factor of X = Z Zᴴ.

    The eigenvalues of A must have positive real parts, as in x′ + A x = B u. For the Gramian of a
    system that is written x′ = A x + B u, pass ``-A``.

    Parameters
    ----------
    A : array_like or sparse array of shape (n, n)
        The matrix, real or complex.
    B : array_like of shape (n, k)
        The factor of the right-hand side. A vector is one column.
    tol : float, default=1e-6
        The true relative residual of Z Zᴴ to reach, in the Frobenius norm.
    mass : array_like or sparse array of shape (n, n), optional
        A positive definite M, for A X Mᴴ + M X Aᴴ = B Bᴴ.
    max_rank : int, optional
        A limit on the number of columns of Z.
    max_time : float, optional
        The seconds after which to stop.

    Returns
    -------
    ndarray of shape (n, r)
        Z, with orthogonal columns of falling norm.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If Z Zᴴ misses `tol`; the message gives the residual, the cause and the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import solve_lyapunov
    >>> Z = solve_lyapunov(np.diag([1, 3]), [2, 2])
    >>> (Z @ Z.T).round(4)
    array([[2.    , 1.    ],
           [1.    , 0.6667]])
    """
    if getattr(tol, "ndim", 0):
        raise TypeError("tol is a matrix. For a mass M, call solve_lyapunov(A, B, mass=M).")
    tol, A = _checks.nonnegative(tol, "tol"), _square(A, "A")
    B = _factor(B, "B", A.shape[0], "A")
    masses = None if mass is None else [M := _square(mass, "mass"), M.conj()]
    if masses and masses[0].shape != A.shape:
        raise ValueError(f"mass has shape {masses[0].shape} but A has {A.shape}; they must agree.")
    operator, rhs = KroneckerSum([A, A.conj()], masses), _product(B, B)
    # The Hermitian part of X has no higher residual. The rest of tol is for what Z leaves out.
    solver = ALSSolver(tol=AIM * tol, max_rank=max_rank, max_time=max_time)
    outcome = solver._fit(operator, rhs, None, None)
    for values, vectors in _hermitian_parts(outcome.solution.to_tt()):
        if solver.converged_ and -values[-1] > math.sqrt(tol) * max(values[0], 0.0):
            raise ValueError(
                "X has negative eigenvalues, and so no factor Z. Those of A must have positive "
                "real parts: for x' = A x + B u pass -A. solve_sylvester takes any A."
            )
        rank = min(max(np.count_nonzero(values > 0), 1), max_rank or len(values))
        Z = vectors[:, :rank] * np.sqrt(np.maximum(values[:rank], 0))
        if (residual := relative_residual(operator, _product(Z, Z), rhs)) <= tol:
            return Z
    if outcome.residual <= tol:
        _checks.warn(
            f"solve_lyapunov {stopped_at(residual, tol)}. "
            "X met it, but its factor does not: rounding errors are of that size, or A has "
            "eigenvalues with negative real parts. Raise tol, or use solve_sylvester.",
            ConvergenceWarning,
        )
    else:
        warn_of_miss("solve_lyapunov", outcome._replace(residual=residual), tol)
    return Z
