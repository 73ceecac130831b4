"""Differences on 2^L points, written down with one mode per bit, the most significant first."""

from __future__ import annotations

import numpy as np

from .. import _checks
from ..operators._constructors import identity
from ..operators._kron import kron
from ..operators._operator import TTOperator

# What a row index exceeds a column index by, and so what one bit can carry into the next.
_CARRIES = np.array([0, 1, -1])
_BITS = np.array([0, 1])


def quantized_tridiagonal(
    levels: int, below: complex, diagonal: complex, above: complex, periodic: bool = False
) -> TTOperator:
    """The tridiagonal Toeplitz matrix of order 2^levels, exactly, with TT rank 3.

    Parameters
    ----------
    levels : int
        The number of bits of an index. The most significant one is mode 0.
    below, diagonal, above : float or complex
        The entries (i + 1, i), (i, i) and (i, i + 1).
    periodic : bool, default=False
        Take the indices modulo 2^levels, which makes the matrix circulant.

    Returns
    -------
    TTOperator
        On shape (2,) * levels.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.quantized_tridiagonal(2, 1, 2, 3).to_dense()
    array([[2., 3., 0., 0.],
           [1., 2., 3., 0.],
           [0., 1., 2., 3.],
           [0., 0., 1., 2.]])
    """
    levels = _checks.integer(levels, "levels")
    named = {"diagonal": diagonal, "below": below, "above": above}
    entries = np.array([_checks.number(value, name) for name, value in named.items()])
    # Each core is one digit of the binary addition row = column + carry.
    carry_out, row, column, carry_in = np.ix_(_CARRIES, _BITS, _BITS, _CARRIES)
    cores = [1.0 * (column + carry_in == row + 2 * carry_out)] * levels
    # A carry out of the highest bit wraps around, or leaves the matrix.
    cores[0] = (
        cores[0].sum(0, keepdims=True) if _checks.flag(periodic, "periodic") else cores[0][:1]
    )
    cores[-1] = cores[-1] @ entries[:, None]
    return TTOperator(cores)


def quantized_laplace(levels: int, dim: int = 1) -> TTOperator:
    """−Δ on the unit cube with zero boundary values, on 2^levels interior points per axis.

    Each axis has tridiag(−1, 2, −1) / h², with h = 1 / (2^levels + 1). The condition number is
    about 0.4 · 4^levels, and rounding keeps the relative residual above 1e-16 times that. The
    lowest eigenvalues have a relative error of that size too, of either sign, so from about 20
    levels on use :meth:`QuantizedBox.eigenpairs`.

    Parameters
    ----------
    levels : int
        The number of bits of an index along one axis.
    dim : int, default=1
        The number of axes.

    Returns
    -------
    TTOperator
        On shape (2,) * (dim * levels): the bits of one axis after another, each with the most
        significant first. Its TT rank is 3 for one axis, and 4 for more.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.quantized_laplace(levels=4).ranks
    (1, 3, 3, 3, 1)
    """
    dim = _checks.integer(dim, "dim")
    scale = (2.0 ** _checks.integer(levels, "levels") + 1) ** 2
    second = quantized_tridiagonal(levels, -scale, 2 * scale, -scale)
    total = second
    for _ in range(dim - 1):
        total = kron(total, identity(second.mode_sizes)) + kron(identity(total.mode_sizes), second)
    return total
