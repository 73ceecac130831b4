"""One coordinate of a PDE: its mesh, its ends and its 1D matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON

# A number, or a function from an array of coordinates to the values there.
Coefficient = float | Callable[[Array], ArrayLike]

# The three-point Gauss rule on (0, 1), and the two hat functions of a cell at its points.
_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_HATS = np.stack([1 - _GAUSS_POINTS, _GAUSS_POINTS], axis=1)
_SLOPES = np.array([-1.0, 1.0])


def _checked_ends(ends: Any) -> tuple[str, str]:
    pair = list(ends) if isinstance(ends, tuple | list) else [ends, ends]
    if len(pair) != 2:
        raise ValueError(f"ends must be one condition or a pair (left, right), got {ends!r}.")
    for end in pair:
        _checks.option(end, "ends", ("dirichlet", "neumann", "periodic"))
    if pair.count("periodic") == 1:
        raise ValueError(f"ends={ends!r} joins one end to nothing; use ends='periodic' for both.")
    return pair[0], pair[1]


def _cell_widths(nodes: Array) -> Array:
    """The distances between the nodes; exactly equal if they differ by rounding only."""
    widths = np.diff(nodes)
    if np.any(widths <= 0):
        k = int(np.argmax(widths <= 0))
        raise ValueError(
            f"nodes must increase, but nodes[{k}] = {nodes[k]} and nodes[{k + 1}] = "
            f"{nodes[k + 1]}; sort them and drop repeats."
        )
    mean = (nodes[-1] - nodes[0]) / len(widths)
    noise = min(8 * EPSILON * np.abs(nodes).max(), 1e-8 * mean)
    return np.full_like(widths, mean) if np.ptp(widths) <= noise else widths


def _sampled(coefficient: Coefficient, x: Array) -> Array:
    """The coefficient at the coordinates `x`, in their shape."""
    if not callable(coefficient):
        if not _checks.is_scalar(coefficient):
            raise TypeError(
                "coefficient must be a number or a function of the coordinate, got "
                f"{type(coefficient).__name__}. Wrap tabulated values in np.interp."
            )
        return np.full(x.shape, _checks.real_number(coefficient, "coefficient"))
    values = _checks.real_array(coefficient(x.flatten()), "coefficient(x)")
    if values.shape not in ((), (x.size,)):
        raise ValueError(
            f"coefficient(x) has shape {values.shape} for x of shape ({x.size},); "
            "return one value per coordinate."
        )
    return np.broadcast_to(values, x.size).reshape(x.shape)


class Axis:
    """A mesh on an interval, with its boundary conditions and its 1D matrices.

    The unknowns are the values at the nodes, without Dirichlet ends and without the last node of a
    periodic axis. All matrices are in weak form: row i is integrated against the hat function φ_i
    of unknown i. So −(a u′)′ + b u′ + c u = f reads, for both methods and on any mesh,
    ``(stiffness(a) + derivative(b) + mass(c)) @ u = mass() @ f``, and its solution is accurate to
    second order. Divide the rows of a ``"differences"`` matrix by :attr:`weights` to get the
    familiar stencil.

    Parameters
    ----------
    nodes : array_like of shape (cells + 1,)
        Increasing coordinates, including both ends of the interval.
    ends : {"dirichlet", "neumann", "periodic"} or a pair (left, right) of them
        Zero value, zero flux, or the two ends joined.
    method : {"differences", "elements"}
        Central finite differences, whose mass matrix is diagonal, or linear finite elements.

    Examples
    --------
    >>> from tensorfit.problems import Axis
    >>> axis = Axis([0, 0.25, 0.5, 1], ends=("dirichlet", "neumann"))
    >>> axis.points
    array([0.25, 0.5 , 1.  ])
    >>> axis.stiffness().toarray()
    array([[ 8., -4.,  0.],
           [-4.,  6., -2.],
           [ 0., -2.,  2.]])
    """

    def __init__(
        self, nodes: ArrayLike, ends: str | Sequence[str] = "dirichlet", method: str = "differences"
    ) -> None:
        _checks.option(method, "method", ("differences", "elements"))
        self._method, self._ends = method, _checked_ends(ends)
        self._nodes = _checks.real_array(nodes, "nodes", 1)
        first, last = self._ends[0] == "dirichlet", self._ends[1] != "neumann"
        count = len(self._nodes)
        if count < (needed := max(2, 1 + first + last)):
            raise ValueError(
                f"nodes has {count} entries, and ends={ends!r} needs at least {needed}; "
                "give both ends of the interval and the nodes between them."
            )
        self._widths = _cell_widths(self._nodes)
        self._points = self._nodes[int(first) : count - last]
        # The unknown at the left and at the right node of each cell; -1 at a Dirichlet end.
        unknowns = np.arange(count) - first
        if last:
            unknowns[-1] = 0 if "periodic" in self._ends else -1
        self._cells = np.stack([unknowns[:-1], unknowns[1:]], axis=1)

    @classmethod
    def uniform(
        cls,
        start: float,
        stop: float,
        n: int,
        ends: str | Sequence[str] = "dirichlet",
        method: str = "differences",
    ) -> Axis:
        """An axis on (start, stop) with `n` equally spaced unknowns.

        Examples
        --------
        >>> from tensorfit.problems import Axis
        >>> Axis.uniform(0, 1, 3).points
        array([0.25, 0.5 , 0.75])
        >>> Axis.uniform(0, 1, 3, ends="neumann").points
        array([0. , 0.5, 1. ])
        """
        start, stop = _checks.real_number(start, "start"), _checks.real_number(stop, "stop")
        if start >= stop:
            raise ValueError(f"start must be below stop, got start={start} and stop={stop}.")
        left, right = _checked_ends(ends)
        extra = (left == "dirichlet") + (right != "neumann")
        count = _checks.integer(n, "n", 1 if extra else 2) + extra
        return cls(np.linspace(start, stop, count), ends, method)

    @property
    def nodes(self) -> Array:
        """The mesh, with both ends of the interval."""
        return self._nodes.copy()

    @property
    def ends(self) -> tuple[str, str]:
        """The conditions at the left and at the right end."""
        return self._ends

    @property
    def method(self) -> str:
        """``"differences"`` or ``"elements"``."""
        return self._method

    @property
    def size(self) -> int:
        """The number n of unknowns."""
        return len(self._points)

    @property
    def points(self) -> Array:
        """The coordinates of the unknowns, shape (n,)."""
        return self._points.copy()

    @property
    def weights(self) -> Array:
        """The trapezoidal weights ∫ φ_i, shape (n,): ``weights @ u`` is the integral of u."""
        halves = np.repeat(self._widths / 2, 2)
        return np.bincount(self._cells.ravel() + 1, halves)[1:]

    def stiffness(self, coefficient: Coefficient = 1.0) -> scipy.sparse.csr_array:
        """The symmetric matrix of −(a u′)′, with entries ∫ a φ_i′ φ_j′.

        Parameters
        ----------
        coefficient : float or callable
            a, or a function from an array of coordinates to its values. Differences take it at
            the midpoints of the cells, elements at three Gauss points in each.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)

        Examples
        --------
        >>> from tensorfit.problems import Axis
        >>> Axis([0, 1, 2, 3]).stiffness(lambda x: 2 * x).toarray()
        array([[ 4., -3.],
               [-3.,  8.]])
        """
        if self._method == "elements" and callable(coefficient):
            means = self._gauss_terms(coefficient).sum(axis=1)
        else:
            means = _sampled(coefficient, self._nodes[:-1] + self._widths / 2)
        return self._assembled(np.multiply.outer(means / self._widths, np.outer(_SLOPES, _SLOPES)))

    def mass(self, coefficient: Coefficient = 1.0) -> scipy.sparse.csr_array:
        """The symmetric matrix of c u: ∫ c φ_i φ_j, or diag(c · weights) for differences.

        Parameters
        ----------
        coefficient : float or callable
            c, or a function from an array of coordinates to its values.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)

        Examples
        --------
        >>> from tensorfit.problems import Axis
        >>> Axis([0, 6, 12, 18], method="elements").mass().toarray()
        array([[4., 1.],
               [1., 4.]])
        """
        if self._method == "differences":
            local = self._at_cell_ends(coefficient)[:, :, None] * np.eye(2) / 2
        elif callable(coefficient):
            products = _HATS[:, :, None] * _HATS[:, None, :]
            local = np.einsum("cq,qij->cij", self._gauss_terms(coefficient), products)
        else:
            local = np.multiply.outer(_sampled(coefficient, self._widths), 1 + np.eye(2)) / 6
        return self._assembled(local * self._widths[:, None, None])

    def derivative(self, coefficient: Coefficient = 1.0) -> scipy.sparse.csr_array:
        """The matrix of b u′, with entries ∫ b φ_i φ_j′; central, without upwinding.

        For a constant b it is skew-symmetric, but for a diagonal entry at each Neumann end.

        Parameters
        ----------
        coefficient : float or callable
            b, or a function from an array of coordinates to its values.

        Returns
        -------
        scipy.sparse.csr_array of shape (n, n)

        Examples
        --------
        >>> from tensorfit.problems import Axis
        >>> Axis.uniform(0, 1, 2).derivative().toarray()
        array([[ 0. ,  0.5],
               [-0.5,  0. ]])
        """
        if self._method == "elements" and callable(coefficient):
            moments = self._gauss_terms(coefficient) @ _HATS
        else:
            moments = self._at_cell_ends(coefficient) / 2
        return self._assembled(np.multiply.outer(moments, _SLOPES))

    def _gauss_terms(self, coefficient: Coefficient) -> Array:
        """The terms of the Gauss rule for the mean of the coefficient on each cell: (cells, 3)."""
        x = self._nodes[:-1, None] + np.outer(self._widths, _GAUSS_POINTS)
        return _sampled(coefficient, x) * _GAUSS_WEIGHTS

    def _at_cell_ends(self, coefficient: Coefficient) -> Array:
        """Shape (cells, 2). Dirichlet ends, where it may be singular, get a value never used."""
        return _sampled(coefficient, self._points)[self._cells]

    def _assembled(self, local: Array) -> scipy.sparse.csr_array:
        """The sum of one 2 × 2 matrix per cell."""
        rows, columns = np.broadcast_arrays(self._cells[:, :, None], self._cells[:, None, :])
        free = (rows >= 0) & (columns >= 0)
        matrix = scipy.sparse.csr_array(
            (local[free], (rows[free], columns[free])), shape=(self.size, self.size)
        )
        matrix.eliminate_zeros()
        return matrix

    def _interpolant(self, values: Array) -> Coefficient:
        """The piecewise linear function with these values, constant next to a Dirichlet end."""
        if np.all(values == values[0]):
            return float(values[0])
        if "periodic" in self._ends:
            return lambda x: np.interp(x, self._nodes, np.append(values, values[0]))
        return lambda x: np.interp(x, self._points, values)

    def _load_rule(self) -> tuple[Array, scipy.sparse.csr_array]:
        """Where to sample a function f, and the matrix from the samples to the integrals ∫ f φ_i.

        Elements need f at a Dirichlet end too. It may be singular there, so it is sampled in the
        middle of the last cell, and the line through that value is integrated.
        """
        grid, load = self._points, self.mass()
        if self._method == "differences":
            return grid, load
        for end in 0, -1:
            if self._ends[end] == "dirichlet":
                # The end has the weight h / 6, and the value 2 f(middle) − f(first point).
                row = [end % self.size]
                column = [end % self.size]
                sixth = [self._widths[end] / 6]
                inner = scipy.sparse.csr_array((sixth, (row, column)), shape=load.shape)
                middle = scipy.sparse.csr_array((sixth, (row, [0])), shape=(self.size, 1))
                load = scipy.sparse.csr_array(scipy.sparse.hstack([load - inner, 2 * middle]))
                grid = np.append(grid, (self._nodes[end] + self._points[end]) / 2)
        return grid, load

    def __repr__(self) -> str:
        return (
            f"Axis(interval=({self._nodes[0]:g}, {self._nodes[-1]:g}), size={self.size}, "
            f"ends={self._ends}, method={self._method!r})"
        )
