"""The terms of a PDE on a product of intervals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..estimators._eigen import eigenpairs
from ..estimators._evolution import evolve
from ..formats._display import abbreviate
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..operators._operator import TTOperator
from . import _loads, _terms
from ._axis import Axis
from ._coefficients import Field
from ._domain import Domain, Term, sum_at, with_functions
from ._reader import Reader, read_tensor
from ._stability import warn_of_oscillation

# The points that are interpolated at once: more are faster, and hold one r × r' matrix each.
_BATCH = 2048


class Box(Domain):
    """A product of intervals, on which −div(D ∇u) + b · ∇u + c u = f is discretized.

    :meth:`system` gives the whole problem with its boundary data, and :meth:`evaluate` reads its
    solution. :meth:`evolve` follows it in time, and :meth:`eigenpairs` finds its spectrum.

    There is also one method for each term, with zero boundary data. All are in weak
    form, with the mass matrices of the axes, so they add up to a consistent system whose solution
    holds the values of u at :attr:`points`. For the same reason a plain ``identity``,
    ``DiagonalOperator`` or tensor of values does not belong in that system: pass it through
    :meth:`reaction` or :meth:`source`.

    A coefficient is a number, a function from an (m, d) array of points to m values, or a tensor
    or array of values at :attr:`points` or at :attr:`nodes`.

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
    >>> round(box.integrate(u), 4)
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
        self._read = Reader(
            np.array([axis._nodes[[0, -1]] for axis in self._axes]),
            [axis.ends for axis in self._axes],
            partial(_loads.check_shape, self._axes),
            partial(_interpolated, self._axes, padding="edge"),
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
    def nodes(self) -> list[Array]:
        """:attr:`points` with the Dirichlet ends added, one vector per mode."""
        return [axis._grid.copy() for axis in self._axes]

    @property
    def weights(self) -> list[Array]:
        """The quadrature weights of the :attr:`points`, one vector per mode.

        A solution with Dirichlet data has more entries. :meth:`integrate` takes either kind.
        """
        return [axis.weights for axis in self._axes]

    def system(
        self,
        diffusion: Any = 1.0,
        drift: Any = None,
        reaction: Any = None,
        source: Any = None,
        *,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
        upwind: bool = False,
        tol: float = 1e-8,
    ) -> tuple[TTOperator, TensorTrain]:
        """The operator and the right-hand side of −div(D ∇u) + b · ∇u + c u = f.

        The solution holds the values of u at :attr:`points`. If there are Dirichlet data, it holds
        those at :attr:`nodes`, and so carries its boundary values with it. :meth:`evaluate`,
        :meth:`nodal_values` and :meth:`integrate` take either.

        Boundary data are one coefficient for all the faces with that condition, or a dict with
        keys ``(mode, "left")`` and ``(mode, "right")``. Faces that are left out have zero data. A
        tensor covers the box or the face, and for Dirichlet data its values are at :attr:`nodes`.

        Parameters
        ----------
        diffusion, drift, reaction, source : optional
            D, b, c and f, as for the methods of these names. D must not be negative. c, f and the
            boundary data may be complex.
        dirichlet : coefficient or dict, optional
            u on the Dirichlet ends. Where two faces meet, the first in the dict counts.
        neumann : coefficient or dict, optional
            n · D ∇u on the Neumann ends, for the outward normal n.
        robin : pair of coefficients or dict of pairs, optional
            (α, g), which turns Neumann ends into n · D ∇u + α u = g.
        upwind : bool
            Upwind the drift; see :meth:`drift`.
        tol : float
            The accuracy to which ``from_function`` samples functions.

        Returns
        -------
        operator : TTOperator
            Symmetric if there is no drift.
        rhs : TensorTrain

        Warns
        -----
        RuntimeWarning
            If the drift is not upwinded, and a cell is wider than 2 D / abs(b).

        Examples
        --------
        >>> import tensorfit
        >>> from tensorfit.problems import Axis, Box
        >>> box = Box([Axis.uniform(0, 1, 20), Axis.uniform(0, 1, 20, ends="neumann")])
        >>> x = tensorfit.solve(*box.system(dirichlet={(0, "left"): 1, (0, "right"): 3}))
        >>> box.evaluate(x, [[0, 0.5], [0.25, 1]]).round(4)
        array([1. , 1.5])
        """
        axes, read = self._axes, self._read
        upwind = _checks.flag(upwind, "upwind")
        tol = _checks.nonnegative(tol, "tol")
        coefficient = read.diffusion(diffusion, "diffusion")
        velocity = read.drift(0 if drift is None else drift, "drift")
        rate = read.field(0 if reaction is None else reaction, "reaction")
        f = read.field(0 if source is None else source, "source")
        boundary = read.boundary(dirichlet, neumann, robin)

        fluxes = _terms.diffusion(axes, coefficient, tol)
        fluxes += _terms.transfer(axes, boundary.transfers, tol)
        if not velocity.is_zero:
            fluxes += _terms.drift(axes, velocity, upwind, tol)
        forms = fluxes if rate.is_zero else fluxes + _terms.reaction(axes, rate, tol)
        if not upwind:
            centres = [axis._centres for axis in axes]
            widths = [axis._widths for axis in axes]
            remedy = "Refine that axis, or pass upwind=True."
            warn_of_oscillation(coefficient, velocity, centres, widths, remedy)

        inflows = [_loads.load(axes, g, tol, face) for face, g in boundary.fluxes.items()]
        rhs = _loads.added([_loads.load(axes, f, tol), *inflows])
        if not boundary.values:
            return _terms.total(forms, axes), rhs

        # The walls join the unknowns, uncoupled from the inside in each 1D matrix. That keeps the
        # ranks, the symmetry and the Kronecker structure, which a mask over the box would not.
        walls = _loads.wall_values(axes, boundary.values, tol)
        operator = _terms.total(forms, _terms.each(axes, lambda axis: axis._with_walls("apart")))
        # A source that has no values on the walls balances c u there. Then a time step with
        # source=u and reaction=1 leaves a steady state as it is.
        balanced = isinstance(f.value, Tensor) and f.value.shape == self.mode_sizes
        coupled = _terms.each(axes, lambda axis: axis._with_walls("coupled"))
        pull = _terms.total(fluxes if balanced else forms, coupled) @ walls
        inside = rhs - pull[tuple(axis._free for axis in axes)]
        return operator, _loads.added([_loads.on_nodes(axes, inside), operator @ walls])

    def evaluate(self, x: Any, points: ArrayLike) -> Array:
        """The multilinear interpolant of a solution, boundary values included.

        Parameters
        ----------
        x : tensor or array_like
            The solution of a system of this box.
        points : array_like of shape (m, d)
            Anywhere in the box or on its faces.

        Returns
        -------
        ndarray of shape (m,)
        """
        return _interpolated(self._axes, self.nodal_values(x), self._read.points(points))

    def nodal_values(self, x: Any) -> TensorTrain:
        """The values of a solution `x` at :attr:`nodes`, boundary values included."""
        x = read_tensor(x, "x")
        _loads.check_shape(self._axes, x.shape, "x")
        return _loads.on_nodes(self._axes, x)

    def integrate(self, x: Any) -> Any:
        """The integral of a solution `x` over the box, boundary values included."""
        weights = [axis._with_walls("coupled").mass().sum(axis=1) for axis in self._axes]
        return self.nodal_values(x).sum(weights=[np.ravel(vector) for vector in weights])

    def diffusion(self, coefficient: Any = 1.0, tol: float = 1e-8) -> TTOperator:
        """The symmetric operator of −div(D ∇u).

        Its rank after mode k is at most 2 + rank(D[:k, k:]): 2 for a diagonal D, 3 for a
        tridiagonal one, 2 + w for w off-diagonals. Coupling between axes with Neumann ends counts
        twice, and the condition there is zero flux, n · D ∇u = 0.

        Parameters
        ----------
        coefficient : coefficient, sequence of d coefficients, or array_like of shape (d, d)
            D: a multiple a(x) of the identity, which gives twice the ranks of a; a diagonal; or a
            constant symmetric matrix. An item of a diagonal may also be a function of its own
            coordinate, which adds no rank. D may have any sign here, and the operator is
            positive semidefinite if D is.
        tol : float
            The accuracy to which ``from_function`` samples a function of points. It does so inside
            the cells, so a jump is best put on a node.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorfit.problems import Axis, Box
        >>> D = np.eye(5) + 0.25 * (np.eye(5, k=1) + np.eye(5, k=-1))
        >>> Box([Axis.uniform(0, 1, 30)] * 5).diffusion(D).ranks
        (1, 3, 3, 3, 3, 1)
        """
        read = self._read.diffusion(coefficient, "coefficient", signed=True)
        return _terms.total(_terms.diffusion(self._axes, read, tol), self._axes)

    def drift(self, velocity: Any, upwind: bool = False, tol: float = 1e-8) -> TTOperator:
        """The operator of b · ∇u, which is not symmetric.

        Parameters
        ----------
        velocity : float, sequence of d coefficients, array_like of shape (d, d), or callable
            b: one number for all components; the components; a matrix B for b = B x; or a function
            from an (m, d) array of points to an (m, d) array. A component may also be a function
            of its own coordinate. That adds no rank to :meth:`diffusion`, nor does a number.
        upwind : bool
            Central differences are of second order, and may oscillate where a cell is wider than
            2 D / abs(b). Upwinding adds the diffusion abs(b) h / 2, or a bound of it that has low
            rank, and is of first order.
        tol : float
            The accuracy to which ``from_function`` samples a function of points.

        Examples
        --------
        >>> from tensorfit.problems import Axis, Box
        >>> box = Box([Axis.uniform(-1, 1, 30)] * 3)
        >>> (box.diffusion() + box.drift([1, 0, lambda z: -z])).ranks
        (1, 2, 2, 1)
        """
        read = self._read.drift(velocity, "velocity")
        forms = _terms.drift(self._axes, read, _checks.flag(upwind, "upwind"), tol)
        return _terms.total(forms, self._axes)

    def mass(self) -> TTOperator:
        """The mass matrix M: ``u.inner(M @ v)`` is ∫ u v, for values at :attr:`points`."""
        return _terms.mass(self._axes)

    def reaction(self, rate: Any = 1.0, tol: float = 1e-8) -> TTOperator:
        """The symmetric operator of c u. With c = 1 it is :meth:`mass`.

        Parameters
        ----------
        rate : coefficient
            c, real or complex. The operator has the TT ranks of its values.
        tol : float
            The accuracy to which ``from_function`` samples a function.

        Examples
        --------
        >>> from tensorfit import TensorTrain
        >>> from tensorfit.problems import Axis, Box
        >>> box = Box([Axis.uniform(0, 1, 30, method="elements")] * 3)
        >>> xyz = TensorTrain.rank_one(box.points)
        >>> (box.diffusion() + box.reaction(5) + box.reaction(xyz)).ranks
        (1, 3, 3, 1)
        """
        forms = _terms.reaction(self._axes, self._read.field(rate, "rate"), tol)
        return _terms.total(forms, self._axes)

    def source(self, f: Any, tol: float = 1e-8) -> Tensor:
        """The right-hand side for the source f, weighted like the operators.

        Parameters
        ----------
        f : coefficient
            Real or complex. Like a solution, values at :attr:`points` stand for a function that is
            zero at the Dirichlet ends: ``box.source(u)`` is ``box.mass() @ u``, as a time step
            needs.
        tol : float
            The accuracy to which ``from_function`` samples a function.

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
        field = self._read.field(f, "f")
        if isinstance(f, Tensor) and f.shape == self.mode_sizes:
            return self.mass() @ f
        load = _loads.load(self._axes, field, tol)
        return load.to_tucker() if isinstance(f, TuckerTensor) else load

    def _evolve(
        self,
        operator: TTOperator,
        terms: Sequence[Term],
        initial: Field,
        times: Array,
        sampling: float,
        options: dict[str, Any],
        diffusion: Any,
    ) -> list[TensorTrain]:
        """The unknown is Y = u + f(t) P inside, where M P is what the mass draws from the walls W.

        Then f needs no derivative, and u = Y + f(t) (W − P).
        """
        axes = self._axes
        sources, inner, outer = [], [], []
        for function, rhs, values in terms:
            if values:
                walls = _loads.wall_values(axes, values, sampling)
                drawn = _loads.projected(axes, walls)
                rhs = _loads.added([_loads.inside(axes, rhs), operator @ drawn])
                inner.append((function, drawn))
                outer.append((function, walls - _loads.on_nodes(axes, drawn)))
            sources.append((function, rhs))
        start = sum_at(0.0, _loads.at_points(axes, initial, sampling), inner)
        states = evolve(
            operator, start, times, rhs=with_functions(sources), mass=self.mass(), **options
        )
        if not outer:
            return states
        return [sum_at(t, _loads.on_nodes(axes, y), outer) for t, y in zip(times.tolist(), states)]

    def _eigenpairs(
        self, operator: TTOperator, k: int, options: dict[str, Any], diffusion: Any, rate: Field
    ) -> tuple[Array, list[TensorTrain]]:
        return eigenpairs(operator, k, mass=self.mass(), **options)

    def __repr__(self) -> str:
        return f"Box(order={len(self._axes)}, mode_sizes={abbreviate(self.mode_sizes)})"


def _interpolated(
    axes: Sequence[Axis], tensor: Tensor, points: Array, padding: str = "constant"
) -> Array:
    """The multilinear interpolant at `points`. Walls without values get them by `padding`."""
    cores = [
        axis._on_grid(core.transpose(1, 0, 2), padding)
        for axis, core in zip(axes, tensor.to_tt().cores)
    ]
    values = np.empty(len(points), dtype=tensor.dtype)
    for start in range(0, len(points), _BATCH):
        batch = points[start : start + _BATCH]
        rows = np.ones((len(batch), 1, 1))
        for axis, core, x in zip(axes, cores, batch.T):
            nodes, weights = axis._interpolation(x)
            rows = np.einsum("mk,mkab->mab", weights, rows[:, None] @ core[nodes])
        values[start : start + _BATCH] = rows[:, 0, 0]
    return values
