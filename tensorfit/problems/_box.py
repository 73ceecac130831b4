"""The terms of a PDE on a product of intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..formats._tensor import Tensor, abbreviate, dense_array
from ..formats._train import TensorTrain
from ..operators._blocks import term_from_matrix
from ..operators._constructors import KroneckerProduct, KroneckerSum
from ..operators._operator import TTOperator
from ..operators._table import Table
from ._axis import Axis
from ._coupling import coupled_tables


class Box:
    """A product of intervals, on which −div(D ∇u) + b · ∇u + c u = f is discretized.

    There is one method for each term. All are in weak form, with the mass matrices of the axes, so
    they add up to a consistent system whose solution holds the values of u at :attr:`points`.
    For the same reason a plain ``identity``, ``DiagonalOperator`` or tensor of values does not
    belong in that system: pass it through :meth:`reaction` or :meth:`source`.

    Parameters
    ----------
    axes : sequence of Axis
        One per mode. They may differ in interval, mesh, ends and method.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorfit
    >>> from tensorfit.problems import Axis, Box
    >>> box = Box([Axis.uniform(0, 1, 20, ends="neumann", method="elements")] * 4)
    >>> u = tensorfit.solve(box.diffusion() + box.reaction(2), box.source(6))
    >>> round(u.sum(weights=box.weights), 4)
    3.0
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes = tuple(_checks.items(axes, "axes"))
        for mode, axis in enumerate(self._axes):
            if not isinstance(axis, Axis):
                raise TypeError(
                    f"axes[{mode}] must be an Axis, got {type(axis).__name__}; build mode {mode} "
                    "with Axis(nodes) or Axis.uniform(start, stop, n)."
                )

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axis of each mode."""
        return self._axes

    @property
    def mode_sizes(self) -> tuple[int, ...]:
        """The number of unknowns in each mode."""
        return tuple(axis.size for axis in self._axes)

    @property
    def points(self) -> list[Array]:
        """The coordinates of the unknowns, one vector per mode: the grids of ``from_function``."""
        return [axis.points for axis in self._axes]

    @property
    def weights(self) -> list[Array]:
        """One vector of quadrature weights per mode: ``u.sum(weights=box.weights)`` is ∫ u."""
        return [axis.weights for axis in self._axes]

    def diffusion(self, coefficient: Any = 1.0) -> TTOperator:
        """The symmetric operator of −div(D ∇u).

        Its rank after mode k is at most 2 + rank(D[:k, k:]): 2 for a diagonal D, 3 for a
        tridiagonal one, 2 + w for w off-diagonals. Coupling between axes with Neumann ends counts
        twice, and the condition there is zero flux, n · D ∇u = 0.

        Parameters
        ----------
        coefficient : float, sequence of length d, or array_like of shape (d, d)
            D: a multiple of the identity, a diagonal, or a constant symmetric matrix. An item of
            a diagonal may be a function of its own coordinate. The operator is positive
            semidefinite if D is.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorfit.problems import Axis, Box
        >>> D = np.eye(5) + 0.25 * (np.eye(5, k=1) + np.eye(5, k=-1))
        >>> Box([Axis.uniform(0, 1, 30)] * 5).diffusion(D).ranks
        (1, 3, 3, 3, 3, 1)
        """
        if _checks.is_scalar(coefficient):
            return self._sum(Axis.stiffness, coefficient, "coefficient")
        if hasattr(coefficient, "toarray"):
            coefficient = coefficient.toarray()
        listed = _checks.items(coefficient, "coefficient")
        if any(callable(item) or _checks.is_scalar(item) for item in listed):
            return self._sum(Axis.stiffness, listed, "coefficient")
        matrix = _symmetric_matrix(coefficient, len(self._axes))
        stiffness = self._per_mode(Axis.stiffness, matrix.diagonal(), "coefficient")
        own, mass, derivative = (
            [term_from_matrix(block, "coefficient") for block in blocks]
            for blocks in (stiffness, self._each(Axis.mass), self._each(Axis.derivative))
        )
        return TTOperator._from_tables(coupled_tables(own, mass, derivative, matrix))

    def drift(self, velocity: Any) -> TTOperator:
        """The operator of b · ∇u, which is not symmetric.

        It adds no rank to :meth:`diffusion`. The differences are central, so the solution may
        oscillate where a cell is wider than 2 D / abs(b).

        Parameters
        ----------
        velocity : float or sequence of length d
            b, or one number for all its components. A component may be a function of its own
            coordinate.

        Examples
        --------
        >>> from tensorfit.problems import Axis, Box
        >>> box = Box([Axis.uniform(-1, 1, 30)] * 3)
        >>> (box.diffusion() + box.drift([1, 0, lambda z: -z])).ranks
        (1, 2, 2, 1)
        """
        return self._sum(Axis.derivative, velocity, "velocity")

    def mass(self) -> TTOperator:
        """The mass matrix M: ``u.inner(M @ v)`` is ∫ u v, and M u′ + A u = F is a PDE in time."""
        return KroneckerProduct(self._each(Axis.mass))

    def reaction(self, rate: Any = 1.0, tol: float = 1e-8) -> TTOperator:
        """The symmetric operator of c u. With c = 1 it is the mass matrix of the box.

        Parameters
        ----------
        rate : float, callable, tensor or array_like
            c: a number, a function from an (m, d) array of points to m values, or its values at
            :attr:`points`. The operator has the TT ranks of these values.
        tol : float
            The accuracy to which ``from_function`` samples a function; that needs teneva.

        Examples
        --------
        >>> from tensorfit import TensorTrain
        >>> from tensorfit.problems import Axis, Box
        >>> box = Box([Axis.uniform(0, 1, 30, method="elements")] * 3)
        >>> xyz = TensorTrain.rank_one(box.points)
        >>> (box.diffusion() + box.reaction(5) + box.reaction(xyz)).ranks
        (1, 3, 3, 1)
        """
        if _checks.is_scalar(rate):
            return _checks.real_number(rate, "rate") * self.mass()
        tables = []
        for axis, core in zip(self._axes, self._values(rate, "rate", tol).to_tt()._slices):
            entries = [
                (a, b, *term_from_matrix(axis.mass(axis._interpolant(core[:, a, b])), "rate"))
                for a, b in np.argwhere(core.any(axis=0)).tolist()
            ]
            tables.append(Table.build(axis.size, core.shape[1:], entries))
        return TTOperator._from_tables(tables)

    def source(self, f: Any, tol: float = 1e-8) -> Tensor:
        """The right-hand side for the source f, weighted like the operators.

        Parameters
        ----------
        f : float, callable, tensor or array_like
            A number, a function from an (m, d) array of points to m values, or the values at
            :attr:`points`. Like a solution, these values stand for a function that is zero at
            the Dirichlet ends: ``box.source(u)`` is ``box.mass() @ u``, as a time step needs.
        tol : float
            The accuracy to which ``from_function`` samples a function; that needs teneva.

        Returns
        -------
        TensorTrain or TuckerTensor
            A train, unless `f` is a Tucker tensor.

        Examples
        --------
        >>> from tensorfit.problems import Axis, Box
        >>> Box([Axis([0, 1, 3, 7]), Axis([0, 1, 2])]).source(2).to_dense()
        array([[3.],
               [6.]])
        """
        if _checks.is_scalar(f):
            return TensorTrain.rank_one(self.weights) * _checks.real_number(f, "f")
        if not callable(f):
            return self.mass() @ self._values(f, "f", tol)
        grids, loads = zip(*self._each(Axis._load_rule))
        cores = TensorTrain.from_function(f, grids, tol).cores
        return TensorTrain([[load @ row for row in core] for load, core in zip(loads, cores)])

    def _each(self, build: Callable[[Axis], Any]) -> list[Any]:
        """One matrix per mode, built once for each distinct axis."""
        return list(map(cache(build), self._axes))

    def _per_mode(self, build: Callable[[Axis, Any], Any], given: Any, name: str) -> list[Any]:
        """One matrix per mode, each with its own coefficient."""
        if _checks.is_scalar(given):
            number = _checks.real_number(given, name)
            return self._each(lambda axis: build(axis, number))
        listed = _checks.items(given, name)
        if len(listed) != len(self._axes):
            raise ValueError(
                f"{name} has {len(listed)} item(s) but the box has {len(self._axes)} mode(s); "
                "give one per mode."
            )
        matrices = []
        for mode, (axis, item) in enumerate(zip(self._axes, listed)):
            try:
                matrices.append(build(axis, item))
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{name}[{mode}] (mode {mode}): {error}") from error
        return matrices

    def _sum(self, build: Callable[[Axis, Any], Any], given: Any, name: str) -> KroneckerSum:
        return KroneckerSum(self._per_mode(build, given, name), mass=self._each(Axis.mass))

    def _values(self, field: Any, name: str, tol: float) -> Tensor:
        """A function, tensor or array as a tensor on the points."""
        if callable(field):
            return TensorTrain.from_function(field, self.points, tol)
        if not isinstance(field, Tensor):
            field = TensorTrain.from_dense(dense_array(field, name))
        _checks.same_sizes(field.shape, name, self.mode_sizes, "the box")
        return field

    def __repr__(self) -> str:
        return f"Box(order={len(self._axes)}, mode_sizes={abbreviate(self.mode_sizes)})"


def _symmetric_matrix(coefficient: Any, order: int) -> Array:
    matrix = _checks.real_array(coefficient, "coefficient")
    if matrix.shape != (order, order):
        raise ValueError(
            f"coefficient has shape {matrix.shape}; a box with {order} mode(s) needs a number, "
            f"{order} diagonal entries or a matrix of shape ({order}, {order})."
        )
    skew = np.abs(matrix - matrix.T)
    if skew.max() > 1e-12 * np.abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"coefficient is not symmetric: it couples modes {i} and {j} by {matrix[i, j]} and by "
            f"{matrix[j, i]}. Pass (D + D.T) / 2."
        )
    return matrix + (matrix.T - matrix) / 2
