"""A PDE on 2^levels cells per axis, at a cost that grows with the levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._linalg import FLOAT_BITS
from ..formats._display import abbreviate
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from . import _dyadic, _slopes
from ._axis import checked_ends
from ._coefficients import Face, Field, PerMode
from ._domain import Domain, Term
from ._grids import largest
from ._lifting import lifting
from ._loads import ROUNDING_SHARE, added
from ._pencils import evolve_from_load, lowest_by_reciprocals
from ._reader import Reader, read_tensor
from ._slopes import Cores
from ._stability import check_dominance, least_diffusion, warn_of_oscillation

# The signs of coefficients are checked on at most this many levels, besides where they are sampled.
_CHECKED_LEVELS = 7


class _Form(NamedTuple):
    """∫ c ∂v ∂u for the `weight` c, over the box or over one face.

    `test` and `trial` are the modes in which v and u are differentiated; None is no derivative.
    """

    weight: Cores
    test: int | None = None
    trial: int | None = None
    face: Face | None = None


class QuantizedBox(Domain):
    """A box with 2^levels equal cells per axis, for −div(D ∇u) + b · ∇u + c u = f.

    It has the methods of :class:`Box`, and discretizes by multilinear elements with coefficients
    that are constant on each cell. Every mode has size 2, and nothing of length 2^levels is made.

    The unknowns are not the values of u, whose system has the condition 4^levels, but its slopes
    ∂₁ ⋯ ∂_d u on the cells and its boundary values. Read a solution with :meth:`evaluate`,
    :meth:`nodal_values` or :meth:`integrate`. In one dimension the condition does not grow with
    `levels`. In two, the residual bounds the error of u in L² with a constant that does not. In
    three and more it bounds the smooth part of the error only, so ask for a smaller residual.

    A coefficient is a number, a function from an (m, dim) array of points to m values, or a tensor
    of shape ``(2,) * (dim * levels)`` with its values on the cells in C order.

    Parameters
    ----------
    levels : int
        Each axis has 2^levels cells.
    dim : int
        The number of axes.
    ends : str, pair of str, or sequence of `dim` pairs
        As for :class:`Axis`: one condition, or (left, right), for all axes. Or a pair per axis.
    bounds : array_like of shape (2,) or (dim, 2)
        The interval of all axes, or of each.

    Examples
    --------
    >>> import tensorfit
    >>> from tensorfit.problems import QuantizedBox
    >>> box = QuantizedBox(40)
    >>> x = tensorfit.solve(*box.system(source=1), tol=1e-10)
    >>> box.evaluate(x, [[0.5]]).round(9)
    array([0.125])
    """

    def __init__(
        self, levels: int, dim: int = 1, ends: Any = "dirichlet", *, bounds: ArrayLike = (0, 1)
    ) -> None:
        self._levels = _checks.integer(levels, "levels")
        self._dim = _checks.integer(dim, "dim")
        # The squared norm of a train of ones is 2 to the number of modes.
        if self._dim * self._levels > FLOAT_BITS:
            raise ValueError(
                f"levels={levels} asks for 2^{levels} cells per axis, and dim * levels may be at "
                f"most {FLOAT_BITS}. Pass the exponent, not the number of cells."
            )
        self._read = Reader(
            _checked_bounds(bounds, self._dim),
            _ends_per_axis(ends, self._dim),
            self._check_cells,
            self._on_cells,
        )
        self._lengths = np.diff(self._read.bounds)[:, 0]

    @property
    def levels(self) -> int:
        """Each axis has 2^levels cells."""
        return self._levels

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self._dim

    @property
    def ends(self) -> list[tuple[str, str]]:
        """The conditions at the left and at the right end of each axis."""
        return list(self._read.ends)

    @property
    def bounds(self) -> Array:
        """The interval of each axis, shape (dim, 2)."""
        return self._read.bounds.copy()

    @property
    def mode_sizes(self) -> tuple[int, ...]:
        """The shape of the unknowns: per axis one mode for the boundary, and one per level."""
        return (2,) * (self._dim * (self._levels + 1))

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
        """The operator and the right-hand side, for the arguments of :meth:`Box.system`.

        Refused, because this basis cannot treat them stably: a diffusion that is zero somewhere,
        a term 10¹⁴ times the least diffusion (from 10⁷ there is a warning), Dirichlet data that
        jump along a face or between two, and `upwind`. Boundary data are numbers or functions.

        Returns
        -------
        operator : TTOperator
            Symmetric if there is no drift.
        rhs : TensorTrain
        """
        read = self._read
        _refuse_upwind(upwind)
        tol = _checks.nonnegative(tol, "tol")
        coefficient = read.diffusion(diffusion, "diffusion")
        velocity = read.drift(0 if drift is None else drift, "drift")
        rate = read.field(0 if reaction is None else reaction, "reaction")
        f = read.field(0 if source is None else source, "source")
        boundary = read.boundary(dirichlet, neumann, robin)
        for fields in boundary:
            for field in fields.values():
                if isinstance(field.value, Tensor):
                    raise TypeError(f"{field.name} must be a number or a function of points here.")

        centres = self._checked_centres()
        stiffness = least_diffusion(coefficient, centres, self._lengths)
        check_dominance(coefficient, velocity, rate, centres, self._lengths)
        widths = [np.full(len(centres[0]), length * 0.5**self._levels) for length in self._lengths]
        warn_of_oscillation(coefficient, velocity, centres, widths, "Raise levels.")

        forms = self._diffusion(coefficient, tol) + self._drift(velocity, tol)
        if not rate.is_zero:
            forms.append(_Form(self._sampled(rate, tol)))
        for face, alpha in boundary.transfers.items():
            forms.append(_Form(self._sampled(alpha, tol, face), face=face))

        loads = [self._load(f, tol)]
        loads += [self._load(g, tol, face) for face, g in boundary.fluxes.items()]
        if boundary.values:
            lifted = lifting(read, boundary.values, self._levels, tol)
            pull = TTOperator(_slopes.added([self._cores(form, "any") for form in forms]))
            loads += [stiffness * lifted, -pull.apply(lifted, tol=tol * ROUNDING_SHARE)]
        return self._operator(forms, stiffness), added(loads, tol * ROUNDING_SHARE)

    def evaluate(self, x: Any, points: ArrayLike) -> Array:
        """The function that a solution stands for, boundary values included.

        Parameters
        ----------
        x : tensor or array_like
            The solution of a system of this box.
        points : array_like of shape (m, dim)
            Anywhere in the box or on its faces.

        Returns
        -------
        ndarray of shape (m,)
        """
        fractions = self._fractions(self._read.points(points))
        return _slopes.read_at(self._solution(x), self._levels, fractions)

    def nodal_values(self, x: Any, position: float = 1.0) -> TensorTrain:
        """The values of a solution on the grid, as a train of shape ``(2,) * (dim * levels)``.

        Parameters
        ----------
        x : tensor or array_like
            The solution of a system of this box.
        position : float
            Where in each cell: entry i of an axis is at start + (i + position) h. The default
            gives all nodes but the first, 0 all but the last, and 0.5 the values on the cells,
            which can be the coefficient of another system.
        """
        position = _checks.real_number(position, "position")
        if position < 0 or position > 1:
            raise ValueError(f"position must be between 0 and 1, got {position}.")
        return TensorTrain(_slopes.read_cells(self._solution(x), self._levels, position)).round()

    def integrate(self, x: Any) -> Any:
        """The integral of a solution `x` over the box."""
        values = self.nodal_values(x, 0.5)
        return values.sum(weights=[[0.5, 0.5]] * values.ndim) * self._lengths.prod().item()

    def diffusion(self, coefficient: Any = 1.0, tol: float = 1e-8) -> TTOperator:
        """The operator of −div(D ∇u), as :meth:`Box.diffusion`. It also holds the ends at zero."""
        read = self._read.diffusion(coefficient, "coefficient")
        stiffness = least_diffusion(read, self._checked_centres(), self._lengths)
        return self._operator(self._diffusion(read, tol), stiffness)

    def drift(self, velocity: Any, upwind: bool = False, tol: float = 1e-8) -> TTOperator:
        """The operator of b · ∇u, as :meth:`Box.drift`; to be added to :meth:`diffusion`."""
        _refuse_upwind(upwind)
        forms = self._drift(self._read.drift(velocity, "velocity"), tol)
        return self._operator(forms) if forms else self.reaction(0)

    def reaction(self, rate: Any = 1.0, tol: float = 1e-8) -> TTOperator:
        """The operator of c u, as :meth:`Box.reaction`; to be added to :meth:`diffusion`."""
        return self._operator([_Form(self._sampled(self._read.field(rate, "rate"), tol))])

    def mass(self) -> TTOperator:
        """``reaction(1)``, which is only semidefinite. ``mass() @ x`` has x as the source."""
        return self.reaction(1.0)

    def source(self, f: Any, tol: float = 1e-8) -> TensorTrain:
        """The right-hand side for the coefficient f, weighted like the operators."""
        return self._load(self._read.field(f, "f"), tol)

    def _least_diffusion(self, diffusion: Any) -> float:
        read = self._read.diffusion(diffusion, "diffusion")
        return least_diffusion(read, self._checked_centres(), self._lengths)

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
        unit = _Form(self._sampled(Field("", 1.0), sampling))
        # Off the range of Q the mass becomes the identity, so that it can be inverted.
        mass, whole = self._operator([unit], 1.0), TTOperator(self._cores(unit, "any"))
        sources, lifted = [], []
        for function, rhs, values in terms:
            sources.append((function, rhs))
            if values:
                # What that mass lacks on the function which takes the Dirichlet data.
                lift = lifting(self._read, values, self._levels, sampling)
                lifted.append((function, added([whole @ lift, -lift])))
        load, time_scale = self._load(initial, sampling), 1 / self._least_diffusion(diffusion)
        return evolve_from_load(
            operator, mass, load, sources, lifted, times, time_scale, len(self.ends), options
        )

    def _eigenpairs(
        self, operator: TTOperator, k: int, options: dict[str, Any], diffusion: Any, rate: Field
    ) -> tuple[Array, list[TensorTrain]]:
        free = (ends.count("neumann") + ("periodic" in ends) - 1 for ends in self.ends)
        if k > (dimension := math.prod(2**self._levels + extra for extra in free)):
            raise ValueError(f"k={k} is above the {dimension} unknowns of the box. Raise levels.")
        depth = largest(lambda points: -rate(points), self._checked_centres())[0]
        # Twice the depth of the reaction leaves room for a deeper spot between the checked cells.
        shift = self._least_diffusion(diffusion) + 2 * max(depth, 0)
        values, vectors = lowest_by_reciprocals(operator, self.mass(), k, shift, options)
        # The mass is the integral divided by the volume of one cell.
        factor = math.sqrt(2.0 ** (self._dim * self._levels) / self._lengths.prod())
        return values, [factor * vector for vector in vectors]

    def _diffusion(self, coefficient: PerMode, tol: float) -> list[_Form]:
        weights = {field: self._sampled(field, tol) for field in dict.fromkeys(coefficient.fields)}
        forms = [_Form(weights[field], k, k) for k, field in enumerate(coefficient.fields)]
        for i, j in np.argwhere(coefficient.coupling).tolist():
            forms.append(_Form(self._sampled(Field("", coefficient.coupling[i, j]), tol), i, j))
        return forms

    def _drift(self, velocity: PerMode, tol: float) -> list[_Form]:
        forms = []
        for mode, (field, row) in enumerate(zip(velocity.fields, velocity.coupling)):
            if not field.is_zero:
                forms.append(_Form(self._sampled(field, tol), trial=mode))
            if row.any():
                linear = Field(field.name, row.__rmatmul__)
                forms.append(_Form(self._sampled(linear, tol), trial=mode))
        return forms

    def _checked_centres(self) -> list[Array]:
        """The centres of some cells, evenly spread, per axis."""
        count = 2 ** min(self._levels, _CHECKED_LEVELS)
        cells = 2.0**self._levels
        fractions = (np.floor((np.arange(count) + 0.5) * (cells / count)) + 0.5) / cells
        return list(self._read.scaled(fractions[:, None]).T)

    def _sampled(self, field: Field, tol: float, face: Face | None = None) -> Cores:
        """The cores of the values on the cells; for a face, of those times a delta function."""
        dim = self._dim if face is None else self._dim - 1

        def points(fractions: Array) -> Array:
            if face is not None:
                fractions = np.insert(fractions, *face, axis=1)
            return self._read.scaled(fractions)

        factor = 1.0
        if isinstance(field.value, Tensor):
            cores = _dyadic.balanced(field.value.to_tt())
        elif field.is_number or not dim:
            cores = [_dyadic.ONES] * (dim * self._levels)
            factor = field(points(np.zeros((1, dim))))[0]
        else:
            cores = _dyadic.sample(field, points, dim, self._levels, tol)
        if face is not None:
            mode, side = face
            delta = 2 * np.eye(2)[side][None, :, None]
            cores = _dyadic.inserted(cores, mode * self._levels, [delta] * self._levels)
            factor /= self._lengths[mode]
        return _slopes.scaled(cores, factor)

    def _cores(self, form: _Form, trial: str = "projected") -> Cores:
        """The cores of a form whose trial function is "projected" by Q, "any", or "one"."""
        cores: Cores = []
        # The size of the weight goes in front, so that all channels of a sum are alike in size.
        size = np.abs(form.weight[0]).max() or 1.0
        weights = _slopes.scaled(form.weight, 1 / size)
        for mode, ends in enumerate(self._read.ends):
            projector = _slopes.PROJECTORS[ends]
            read_v = _slopes.slope if mode == form.test else _slopes.value
            read_u = _slopes.slope if mode == form.trial else _slopes.value
            u = read_u(projector if trial == "projected" else np.eye(2))
            side = form.face[1] if form.face is not None and form.face[0] == mode else None
            weight = weights[mode * self._levels :][: self._levels]
            cores += _slopes.form(
                read_v(projector), _slopes.ONE if trial == "one" else u, weight, side
            )
            size /= self._lengths[mode] ** [form.test, form.trial].count(mode)
        return _slopes.scaled(cores, size)

    def _operator(self, forms: Sequence[_Form], stiffness: float = 0.0) -> TTOperator:
        """The sum of the forms on the range of Q, and `stiffness` times the identity off it."""
        terms = [self._cores(form) for form in forms]
        if stiffness:
            identity = _slopes.projection(None, self._levels) * self._dim
            projection: Cores = []
            for ends in self._read.ends:
                projection += _slopes.projection(_slopes.PROJECTORS[ends], self._levels)
            terms += [_slopes.scaled(identity, stiffness), _slopes.scaled(projection, -stiffness)]
        return TTOperator(_slopes.added(terms))

    def _load(self, field: Field, tol: float, face: Face | None = None) -> TensorTrain:
        cores = self._cores(_Form(self._sampled(field, tol, face), face=face), "one")
        return TensorTrain([core[:, :, 0] for core in cores]).round()

    def _solution(self, x: Any) -> Cores:
        x = read_tensor(x, "x")
        if x.shape != self.mode_sizes:
            raise ValueError(
                f"x has shape {abbreviate(x.shape)}, but a solution on this box has shape "
                f"{abbreviate(self.mode_sizes)}; pass the result of solving its system."
            )
        return _dyadic.balanced(x.to_tt())

    def _fractions(self, points: Array) -> Array:
        return (points - self._read.bounds[:, 0]) / self._lengths

    def _check_cells(self, shape: Sequence[int], name: str) -> None:
        cells = (2,) * (self._dim * self._levels)
        if tuple(shape) != cells:
            raise ValueError(
                f"{name} has shape {abbreviate(shape)}, but values on the cells have shape "
                f"{abbreviate(cells)}. Reshape it; for a solution x, pass box.nodal_values(x, 0.5)."
            )

    def _on_cells(self, tensor: Tensor, points: Array) -> Array:
        bits = [_slopes.bits(x, self._levels)[0] for x in self._fractions(points).T]
        return tensor.entries(np.vstack(bits).T)

    def __repr__(self) -> str:
        return f"QuantizedBox(levels={self._levels}, dim={self._dim}, ends={self.ends})"


def _refuse_upwind(upwind: Any) -> None:
    if _checks.flag(upwind, "upwind"):
        raise ValueError(
            "upwind is not offered on a QuantizedBox. Raise levels until the cells are narrower "
            "than 2 diffusion / abs(drift), which costs little here."
        )


def _checked_bounds(bounds: ArrayLike, dim: int) -> Array:
    array = _checks.real_array(bounds, "bounds")
    if array.shape not in ((2,), (dim, 2)):
        raise ValueError(
            f"bounds has shape {array.shape}; give (start, stop), or one such pair for each of the "
            f"{dim} axes."
        )
    array = np.array(np.broadcast_to(array, (dim, 2)))
    for mode, (start, stop) in enumerate(array):
        if start >= stop:
            raise ValueError(f"bounds of axis {mode} must increase, got ({start}, {stop}).")
    return array


def _ends_per_axis(ends: Any, dim: int) -> list[tuple[str, str]]:
    if not isinstance(ends, tuple | list):
        return [checked_ends(ends)] * dim
    if len(ends) == 2 and all(isinstance(end, str) for end in ends):
        return [checked_ends(ends)] * dim
    if len(ends) != dim:
        raise ValueError(
            f"ends has {len(ends)} item(s); give one condition, a pair (left, right), or one such "
            f"pair for each of the {dim} axes."
        )
    return [checked_ends(item) for item in ends]
