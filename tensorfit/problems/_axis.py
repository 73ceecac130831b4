"""One coordinate of a PDE: its mesh, its ends and its 1D matrices."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._linalg import EPSILON
from ..formats._functions import called


class Piecewise(NamedTuple):
    """A function by its values at the ends of each cell, (cells, 2), and its means, (cells,)."""

    ends: Array
    means: Array


# A number, or a function from an array of coordinates to the values there.
Coefficient = complex | Callable[[Array], ArrayLike] | Piecewise

# The three-point Gauss rule on (0, 1), and the two hat functions of a cell at its points.
_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_HATS = np.stack([1 - _GAUSS_POINTS, _GAUSS_POINTS], axis=1)
_SLOPES = np.array([-1.0, 1.0])
# The distance of the two-point Gauss rule from the centre of a cell of width 1.
_TWO_POINTS = np.sqrt(1 / 12)


def checked_ends(ends: Any) -> tuple[str, str]:
    """The conditions at the left and at the right end."""
    pair = list(ends) if isinstance(ends, tuple | list) else [ends, ends]
    if len(pair) != 2:
        raise ValueError(f"ends must be one condition or a pair (left, right), got {ends!r}.")
    for end in pair:
        if isinstance(end, str) and end == "robin":
            raise ValueError(
                "ends must be one of 'dirichlet', 'neumann', 'periodic'. For a Robin end choose "
                "'neumann', and pass robin=(alpha, g) to box.system."
            )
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
        return np.full(x.shape, _checks.number(coefficient, "coefficient"))
    values = _checks.numeric_array(
        called(coefficient, x.flatten(), "coefficient"), "coefficient(x)"
    )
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
        if _checks.is_scalar(nodes):
            raise TypeError(
                f"nodes must be the coordinates of a mesh, got the number {nodes!r}. For n equally "
                "spaced points on an interval use Axis.uniform(start, stop, n)."
            )
        _checks.option(method, "method", ("differences", "elements"))
        self._method = method
        self._ends = checked_ends(ends)
        self._nodes = _checks.real_array(nodes, "nodes", 1)
        first = int(self._ends[0] == "dirichlet")
        last = int(self._ends[1] != "neumann")
        count = len(self._nodes)
        if count < (needed := max(2, 1 + first + last)):
            raise ValueError(
                f"nodes has {count} entries, and ends={ends!r} needs at least {needed}; "
                "give both ends of the interval and the nodes between them."
            )
        self._widths = _cell_widths(self._nodes)
        self._centres = self._nodes[:-1] + self._widths / 2
        # The distinct nodes, and where among them the unknowns are. The others are the walls.
        self._grid = self._nodes[:-1] if "periodic" in self._ends else self._nodes
        self._free = slice(first, count - last)
        self._points = self._grid[self._free]
        # The index in the grid of the left and of the right node of each cell.
        indices = np.arange(count) % len(self._grid)
        self._cells = np.stack([indices[:-1], indices[1:]], axis=1)
        self._walls = "dropped"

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
        left, right = checked_ends(ends)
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
        return np.bincount(self._cells.ravel(), halves)[self._free]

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
        if isinstance(coefficient, Piecewise):
            means = coefficient.means
        elif self._needs_quadrature(coefficient):
            means = self._gauss_terms(coefficient).sum(axis=1)
        else:
            means = _sampled(coefficient, self._centres)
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
        elif self._needs_quadrature(coefficient):
            products = _HATS[:, :, None] * _HATS[:, None, :]
            local = np.einsum("cq,qij->cij", self._gauss_terms(coefficient), products)
        else:
            local = np.multiply.outer(_sampled(coefficient, self._widths), 1 + np.eye(2)) / 6
        return self._assembled(local * self._widths[:, None, None])

    def derivative(
        self, coefficient: Coefficient = 1.0, upwind: bool = False
    ) -> scipy.sparse.csr_array:
        """The matrix of b u′, with entries ∫ b φ_i φ_j′: central differences.

        For a constant b it is skew-symmetric, but for a diagonal entry at each Neumann end.

        Parameters
        ----------
        coefficient : float or callable
            b, or a function from an array of coordinates to its values.
        upwind : bool
            Take each difference on the side that the flow comes from. That is of first order
            only, and no entry off the diagonal is positive.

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
        moments = self._moments(coefficient)
        local = np.multiply.outer(moments, _SLOPES)
        if self._walls == "apart":
            # The sign of a wall's own entry is that of the flow, and could cancel its diffusion.
            local[~self._is_free[self._cells]] = 0
        central = self._assembled(local)
        if _checks.flag(upwind, "upwind"):
            return central + self._row_diffusion(np.abs(moments))
        return central

    def _viscosity(self, speed: Coefficient = 1.0) -> scipy.sparse.csr_array:
        """The matrix of −speed (h / 2) u″: what upwinding adds to central differences."""
        return self._row_diffusion(self._moments(speed))

    def _row_diffusion(self, moments: Array) -> scipy.sparse.csr_array:
        return self._assembled(moments[:, :, None] * np.outer(_SLOPES, _SLOPES))

    def _end_mass(self, coefficient: complex, side: int) -> scipy.sparse.csr_array:
        """The matrix of c u v at one end: 0 is the left, 1 the right."""
        local = np.zeros((len(self._cells), 2, 2))
        local[-side, side, side] = 1
        return self._assembled(coefficient * local)

    def _needs_quadrature(self, coefficient: Coefficient) -> bool:
        varies = callable(coefficient) or isinstance(coefficient, Piecewise)
        return varies and self._method == "elements"

    def _moments(self, coefficient: Coefficient) -> Array:
        """The mean of the coefficient times each hat function, on each cell: (cells, 2)."""
        if self._needs_quadrature(coefficient):
            return self._gauss_terms(coefficient) @ _HATS
        return self._at_cell_ends(coefficient) / 2

    def _gauss_terms(self, coefficient: Coefficient) -> Array:
        """The terms of the Gauss rule for the mean of the coefficient on each cell: (cells, 3)."""
        if isinstance(coefficient, Piecewise):
            return coefficient.ends @ _HATS.T * _GAUSS_WEIGHTS
        x = self._nodes[:-1, None] + np.outer(self._widths, _GAUSS_POINTS)
        return _sampled(coefficient, x) * _GAUSS_WEIGHTS

    def _at_cell_ends(self, coefficient: Coefficient) -> Array:
        """Shape (cells, 2). A function is not sampled on a wall, where it may be singular."""
        if isinstance(coefficient, Piecewise):
            return coefficient.ends
        return self._piecewise(_sampled(coefficient, self._points)).ends

    def _piecewise(self, values: Array) -> Piecewise:
        """The interpolant of values on the grid, or at the points and constant next to a wall."""
        ends = self._on_grid(values, "edge")[self._cells]
        return Piecewise(ends, ends.mean(axis=1))

    @property
    def _cell_grid(self) -> Array:
        """Where to sample a diffusion: inside the cells, so that a jump at a node costs nothing.

        The centres alone would leave an error h² log h where two Neumann faces meet. So elements
        take two Gauss points, and differences add the Neumann ends, along which they take a flux.
        """
        if self._method == "elements":
            return (self._centres[:, None] + np.outer(self._widths, _SLOPES * _TWO_POINTS)).ravel()
        return np.append(self._centres, self._nodes[self._neumann_ends])

    @property
    def _neumann_ends(self) -> list[int]:
        return [end for end in (0, -1) if self._ends[end] == "neumann"]

    def _cellwise(self, values: Array) -> Piecewise:
        """The function with these values on `_cell_grid`."""
        if self._method == "elements":
            left, right = values.reshape(-1, 2).T
            means = (left + right) / 2
            rises = (right - left) / (2 * _TWO_POINTS)
            return Piecewise(means[:, None] + np.outer(rises, _SLOPES / 2), means)
        means, on_ends = np.split(values, [len(self._centres)])
        ends = np.stack([means, means], axis=1)
        ends[self._neumann_ends, self._neumann_ends] = on_ends
        return Piecewise(ends, means)

    def _on_grid(self, values: Array, padding: Any = "constant") -> Array:
        """Values at the points, along axis 0, with the walls added as ``numpy.pad`` does."""
        if len(values) == len(self._grid):
            return values
        walls = self._free.start, len(self._grid) - self._free.stop
        return np.pad(values, [walls] + [(0, 0)] * (values.ndim - 1), padding)

    @property
    def _is_free(self) -> Array:
        """For each node of the grid, whether it is no wall."""
        return self._on_grid(np.ones(self.size, dtype=bool))

    def _with_walls(self, walls: str) -> Axis:
        """This axis with matrices over the whole grid.

        The walls are "coupled" to their neighbours as any node is, or kept "apart" from them.
        """
        axis = copy.copy(self)
        axis._walls = walls
        return axis

    def _assembled(self, local: Array) -> scipy.sparse.csr_array:
        """The sum of one 2 × 2 matrix per cell."""
        rows, columns = np.broadcast_arrays(self._cells[:, :, None], self._cells[:, None, :])
        free = self._is_free
        kept = local != 0
        first, size = 0, len(self._grid)
        if self._walls == "dropped":
            kept &= free[rows] & free[columns]
            first, size = self._free.start, self.size
        elif self._walls == "apart":
            kept &= (free[rows] & free[columns]) | (rows == columns)
        positions = rows[kept] - first, columns[kept] - first
        matrix = scipy.sparse.csr_array((local[kept], positions), shape=(size, size))
        matrix.eliminate_zeros()
        return matrix

    def _interpolation(self, x: Array) -> tuple[Array, Array]:
        """The two nodes of the grid around each coordinate, and their weights: (m, 2) each."""
        cells = np.searchsorted(self._nodes[1:-1], x, side="right")
        left, right = self._nodes[cells], self._nodes[cells + 1]
        fractions = (x - left) / (right - left)
        return self._cells[cells], np.stack([1 - fractions, fractions], axis=1)

    def _load_rule(self) -> tuple[Array, scipy.sparse.csr_array]:
        """Where to sample a function f, and the matrix from the samples to the integrals ∫ f φ_i.

        Elements need f at a Dirichlet end too. It may be singular there, so it is sampled in the
        middle of the last cell, and the line through that value is integrated.
        """
        if self._method == "differences":
            return self._points, self.mass()
        grid = self._grid.copy()
        extrapolation = scipy.sparse.lil_array(scipy.sparse.identity(len(grid)))
        for wall, neighbour in (0, 1), (-1, -2):
            if self._ends[wall] == "dirichlet":
                grid[wall] = self._centres[wall]
                extrapolation[wall, wall] = 2
                extrapolation[wall, neighbour] = -1
        return grid, self._load() @ extrapolation.tocsr()

    def _load(self) -> scipy.sparse.csr_array:
        """The matrix from the values of f on the grid to the integrals ∫ f φ_i."""
        return self._with_walls("coupled").mass()[self._free]

    def __repr__(self) -> str:
        return (
            f"Axis(interval=({self._nodes[0]:g}, {self._nodes[-1]:g}), size={self.size}, "
            f"ends={self._ends}, method={self._method!r})"
        )
