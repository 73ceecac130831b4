"""Diffusion on the unit square with parameters. Mode 0 is space, and each other a parameter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from ..operators._operator import TTOperator

Coefficient = Callable[[Array, Array], Array]


def _five_point(n: int, coefficient: Coefficient | None = None) -> Any:
    """−div(a ∇) on n × n interior points of the unit square, with a(x, y) taken between them."""
    points = np.arange(1, n + 1) / (n + 1)
    midpoints = (np.arange(n + 1) + 0.5) / (n + 1)
    difference = (n + 1) * (scipy.sparse.eye(n + 1, n) - scipy.sparse.eye(n + 1, n, k=-1))
    same = scipy.sparse.eye(n)
    gradient = scipy.sparse.vstack(
        [scipy.sparse.kron(difference, same, "csr"), scipy.sparse.kron(same, difference, "csr")]
    )
    if coefficient is None:
        return gradient.T @ gradient
    grids = (
        np.meshgrid(x, y, indexing="ij") for x, y in [(midpoints, points), (points, midpoints)]
    )
    values = np.concatenate([coefficient(x, y).ravel() for x, y in grids], dtype=float)
    return gradient.T @ scipy.sparse.diags(values) @ gradient


def _affine(n: int, coefficients: Sequence[Coefficient], parameter: Any) -> TTOperator:
    """The operator for a = 1 + Σ_j p_j a_j(x, y), where the matrix `parameter` stands for p_j."""
    terms = [{0: _five_point(n)}]
    terms += [{0: _five_point(n, a), j: parameter} for j, a in enumerate(coefficients, 1)]
    return TTOperator.from_terms([n * n] + [parameter.shape[0]] * len(coefficients), terms)


def _disc(side: int, row: int, column: int, x: Array, y: Array) -> Array:
    return np.hypot(side * x - row - 0.5, side * y - column - 0.5) < 0.3


def cookies(n: int, side: int = 2, n_values: int = 11, max_value: float = 100.0) -> TTOperator:
    """−div(a ∇u) on the unit square, for all conductivities of a tray of discs at once.

    The square is cut into side × side cells, each with a disc of radius 0.3 / side in its middle.
    a is 1 + p_j in disc j and 1 elsewhere, and u is zero on the boundary. The discs are counted
    with y running fastest. The problem follows Kressner and Tobler, *Low-rank tensor Krylov
    subspace methods for parametrized linear systems*.

    Parameters
    ----------
    n : int
        The interior grid points per axis, for five-point differences.
    side : int, default=2
        The discs per axis.
    n_values : int, default=11
        Each p_j takes the values ``numpy.linspace(0, max_value, n_values)``.
    max_value : float, default=100.0
        The largest p_j.

    Returns
    -------
    TTOperator
        Positive definite, on shape (n², n_values, …, n_values), of TT rank side² + 1. Mode 0 is the
        grid in C order, and mode j + 1 is p_j.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.cookies(n=15).mode_sizes
    (225, 11, 11, 11, 11)
    """
    n = _checks.integer(n, "n")
    side = _checks.integer(side, "side")
    largest = _checks.nonnegative(max_value, "max_value")
    values = np.linspace(0, largest, _checks.integer(n_values, "n_values"))
    discs = [partial(_disc, side, row, column) for row, column in np.ndindex(side, side)]
    return _affine(n, discs, scipy.sparse.diags(values))


def _wave(amplitude: float, k: int, m: int, x: Array, y: Array) -> Array:
    return amplitude * np.cos(2 * np.pi * k * x) * np.cos(2 * np.pi * m * y)


def karhunen_loeve(
    n: int, n_terms: int = 20, degree: int = 4, amplitude: float = 0.547
) -> TTOperator:
    """The stochastic Galerkin matrix of −div(a ∇u) on the unit square, for a random field a.

    a = 1 + amplitude Σ_j j⁻² cos(2π k_j x) cos(2π m_j y) p_j for j = 1, …, `n_terms`, with
    independent p_j uniform on [−1, 1]. The wave numbers (k_j, m_j) are (0, 1), (1, 0), (0, 2),
    (1, 1), (2, 0), …, and u is zero on the boundary. The field follows Eigel, Gittelson, Schwab and
    Zander, *Adaptive stochastic Galerkin FEM*.

    Parameters
    ----------
    n : int
        The interior grid points per axis, for five-point differences.
    n_terms : int, default=20
        The number of random variables.
    degree : int, default=4
        The degree of the orthonormal Legendre polynomials in each.
    amplitude : float, default=0.547
        Below 6 / π², so that a is positive for any number of terms.

    Returns
    -------
    TTOperator
        Positive definite, on shape (n², degree + 1, …, degree + 1), of TT rank `n_terms` + 1. Mode
        0 is the grid in C order. A source f that is not random is f ⊗ e₀ ⊗ ⋯ ⊗ e₀, and the mean of
        the solution is ``u[:, 0, ..., 0]``.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.karhunen_loeve(n=15, n_terms=3).ranks
    (1, 4, 3, 2, 1)
    """
    n = _checks.integer(n, "n")
    n_terms = _checks.integer(n_terms, "n_terms")
    orders = np.arange(1, _checks.integer(degree, "degree", minimum=0) + 1)
    if (amplitude := _checks.nonnegative(amplitude, "amplitude")) >= 6 / math.pi**2:
        raise ValueError(
            f"amplitude={amplitude} lets the coefficient reach zero; keep it below 6/pi^2 = 0.6079."
        )
    wave_numbers = ((k, total - k) for total in itertools.count(1) for k in range(total + 1))
    waves = [
        partial(_wave, amplitude / j**2, k, m)
        for j, (k, m) in zip(range(1, n_terms + 1), wave_numbers)
    ]
    # Multiplication by p, from the three-term recurrence of the Legendre polynomials.
    upper = np.diag(orders / np.sqrt(4 * orders**2 - 1), 1)
    return _affine(n, waves, upper + upper.T)
