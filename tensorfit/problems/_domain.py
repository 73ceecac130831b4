"""What both boxes do with a PDE besides solving it: follow it in time, and find its spectrum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Seed
from .._linalg import NOISE
from ..estimators._evolution_arguments import checked_times
from ..evolution._coefficients import Function
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from ._coefficients import Field
from ._in_time import separated, value_at
from ._loads import ROUNDING_SHARE
from ._reader import Reader


class Term(NamedTuple):
    """The data that one function of time multiplies: the right-hand side of their ``system``, and
    their Dirichlet values by face."""

    function: Function | None
    rhs: TensorTrain
    values: dict[Any, Field]


def with_functions(pairs: Sequence[tuple[Function | None, TensorTrain]]) -> list[Any]:
    """Terms as `evolve` takes them."""
    return [tensor if function is None else (function, tensor) for function, tensor in pairs]


def sum_at(
    t: float, first: TensorTrain, pairs: Sequence[tuple[Function | None, TensorTrain]]
) -> TensorTrain:
    """`first` + Σ f(t) X."""
    return sum((value_at(f, t) * x for f, x in pairs), first).round() if pairs else first


def _sampling_tol(tol: float) -> float:
    """Coefficients are sampled as ``system`` does it, or more finely if `tol` asks for that."""
    return min(max(ROUNDING_SHARE * _checks.nonnegative(tol, "tol"), 100 * NOISE), 1e-8)


class Domain:
    """The base of both boxes."""

    _read: Reader
    system: Callable[..., tuple[TTOperator, TensorTrain]]

    def evolve(
        self,
        initial: Any,
        times: ArrayLike,
        *,
        diffusion: Any = 1.0,
        drift: Any = None,
        reaction: Any = None,
        source: Any = None,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
        upwind: bool = False,
        tol: float = 1e-6,
        max_rank: Any = None,
        max_step: float | None = None,
        max_time: float | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> list[TensorTrain]:
        """Solve ∂u/∂t − div(D ∇u) + b · ∇u + c u = f from t = 0.

        The source and the boundary data may depend on time. In place of a coefficient g, give the
        pair ``(f, g)`` for f(t) g(x), or a list of coefficients and such pairs for their sum. That
        holds for each face of a dict too, and for the g of `robin`.

        Parameters
        ----------
        initial : coefficient
            u at t = 0. It need not meet the boundary conditions.
        times : array_like
            The ascending times at which u is wanted.
        diffusion, drift, reaction, source, dirichlet, neumann, robin, upwind : optional
            As for :meth:`system`. D, b, c and the α of `robin` are constant in time.
        tol : float, default=1e-6
            The relative error of the integration in time to aim for. That of the mesh comes on top.
        max_rank, max_step, max_time, random_state, verbose : optional
            As for :func:`~tensorfit.evolve`. `max_rank` does not count the Dirichlet data.

        Returns
        -------
        list of TensorTrain
            The solution at each time, for :meth:`evaluate`, :meth:`nodal_values` and
            :meth:`integrate`. The list is shorter if the integration stopped early, with a warning.

        Examples
        --------
        A rod whose left end is heated as t², and whose right end is insulated:

        >>> from tensorfit.problems import Axis, Box
        >>> rod = Box([Axis.uniform(0, 1, 100, ends=("dirichlet", "neumann"))])
        >>> (u,) = rod.evolve(0, [10], dirichlet=(lambda t: t**2, 1))
        >>> rod.evaluate(u, [[0], [1]]).round(2)
        array([100.  ,  90.42])
        """
        times, sampling = checked_times(times), _sampling_tol(tol)
        start = self._read.field(initial, "initial")
        parts = separated(source=source, dirichlet=dirichlet, neumann=neumann, robin=robin)
        walls = {name: parts[0][1][name] for name in ("neumann", "robin")}
        operator, _ = self.system(diffusion, drift, reaction, **walls, upwind=upwind, tol=sampling)
        terms = []
        for function, data in parts:
            values = self._read.boundary(data["dirichlet"], None, None).values
            # Only Dirichlet data meet the operator, and its coefficients can be costly to sample.
            own = (diffusion, drift, reaction) if values else ()
            rhs = self.system(*own, **data, upwind=upwind, tol=sampling)[1]
            terms.append(Term(function, rhs, values))
        options = {"max_rank": max_rank, "max_step": max_step, "max_time": max_time}
        options |= {"tol": tol, "random_state": random_state, "verbose": verbose}
        return self._evolve(operator, terms, start, times, sampling, options, diffusion)

    def eigenpairs(
        self,
        k: int = 1,
        *,
        diffusion: Any = 1.0,
        drift: Any = None,
        reaction: Any = None,
        source: Any = None,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
        tol: float = 1e-6,
        max_rank: Any = None,
        max_iter: int = 200,
        max_time: float | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> tuple[Array, list[TensorTrain]]:
        """The k lowest eigenpairs of −div(D ∇u) + c u = λ u.

        Parameters
        ----------
        k : int, default=1
            The number of pairs. A multiple eigenvalue counts as often as it occurs.
        diffusion, reaction, robin : optional
            As for :meth:`system`. c and α must be real, and the g of `robin` zero.
        drift, source, dirichlet, neumann : optional
            They must be zero, since the problem is symmetric and homogeneous.
        tol : float, default=1e-6
            The residual to reach. The error of an eigenvalue is of the order of its square, and
            that of the mesh comes on top.
        max_rank, max_iter, max_time, random_state, verbose : optional
            As for :func:`~tensorfit.eigenpairs`.

        Returns
        -------
        values : ndarray of shape (k,)
            In ascending order.
        vectors : list of TensorTrain
            Orthonormal in L², for :meth:`evaluate`, :meth:`nodal_values` and :meth:`integrate`.

        Examples
        --------
        The odd levels of the harmonic oscillator, on 2⁴⁰ cells:

        >>> from tensorfit.problems import QuantizedBox
        >>> line = QuantizedBox(40, bounds=(0, 10))
        >>> line.eigenpairs(3, reaction=lambda p: p[:, 0] ** 2)[0].round(6)
        array([ 3.,  7., 11.])
        """
        read, k = self._read, _checks.integer(k, "k")
        if not read.drift(0 if drift is None else drift, "drift").is_zero:
            raise ValueError("drift must be zero, since eigenpairs needs a symmetric operator.")
        boundary = read.boundary(dirichlet, neumann, robin)
        has_source = source is not None and not read.field(source, "source").is_zero
        if has_source or boundary.values or boundary.fluxes:
            raise ValueError(
                "An eigenproblem has no data: leave out source, dirichlet and neumann, and give "
                "robin as (alpha, 0). The ends of the box say which condition holds where."
            )
        rate = read.field(0 if reaction is None else reaction, "reaction", real=True)
        operator, _ = self.system(diffusion, None, reaction, robin=robin, tol=_sampling_tol(tol))
        options = {"max_rank": max_rank, "max_iter": max_iter, "max_time": max_time}
        options |= {"tol": tol, "random_state": random_state, "verbose": verbose}
        return self._eigenpairs(operator, k, options, diffusion, rate)

    # The hooks. `operator` has zero boundary data, and `options` are those of the solver.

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
        raise NotImplementedError

    def _eigenpairs(
        self, operator: TTOperator, k: int, options: dict[str, Any], diffusion: Any, rate: Field
    ) -> tuple[Array, list[TensorTrain]]:
        raise NotImplementedError
