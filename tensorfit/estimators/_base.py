"""What the estimators for A X = F share: their parameters, `fit`, `score` and the results."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Seed
from ..formats._coercion import as_tensor
from ..formats._tensor import Tensor
from ..linear._problem import Problem
from ..linear._run import LinearRun, Method, Outcome
from ..operators._operator import TTOperator, check_operator
from ..operators._residual import relative_residual
from ..runs._budget import Budget
from ..runs._limits import rank_limits
from ..runs._record import Listener
from ._estimator import Callback, Estimator, auto_or, documented_with, stopped_at
from ._progress import Reporter

Self = TypeVar("Self", bound="Solver")

_PARAMETERS = """rank : int, sequence of int or "auto", default="auto"
        The ranks of the solution; those above the feasible ones are lowered. With "auto" they
        grow until `tol` is met, and directions that `tol` does not need are dropped.
    max_rank : int or sequence of int, optional
        A limit on the ranks. Without it, memory is the limit.
    tol : float, default=1e-6
        The relative residual ‖F − A X‖ / ‖F‖ to reach.
    max_iter : int, default=200
        The most iterations.
    max_time : float, optional
        The seconds after which to stop, with the best iterate whose true residual is known.
    init : {"laplace", "random"}, default="laplace"
        The start: L⁻¹ F for the Kronecker sum L nearest to the operator, or a random tensor.
        Where no such sum is near, "laplace" starts from F.
    warm_start : bool, default=False
        Start from the ``solution_`` of the previous fit, if there is one.
    random_state : int or numpy.random.Generator, optional
        The source of the random start, and of the samples that find new directions. None stands
        for the seed 0, so that a fit is repeatable by default.
    check_every : int or "auto", default="auto"
        How often the true residual is computed. "auto" does so when cheap estimates suggest
        convergence or a plateau. With a number, both are noticed at those checks only. The last
        iterate is always checked.
    callback : callable, optional
        Called with a :class:`Progress` after the start and each iteration. Returning True stops.
        An exception stops too, and is raised again once ``solution_`` is set.
    verbose : bool, default=False
        Show a progress bar with the residual and the rank."""

_ATTRIBUTES = """solution_ : TensorTrain or TuckerTensor
        The best iterate.
    ranks_ : tuple of int
        Its ranks.
    residual_ : float
        Its true relative residual. NaN if Ctrl-C or `max_time` left no time to compute it.
    residual_is_bound_ : bool
        Whether `residual_` is a bound from a random sketch: at most 25% too high, and too low with
        a chance under 10⁻⁶. Only :class:`ALSSolver` gives one, and only where the true residual
        would cost more than all its sweeps, or more time than is left.
    converged_ : bool
        Whether `residual_` is at most `tol`. If not, a ``ConvergenceWarning`` has said why.
    stop_reason_ : StopReason
        Why the fit ended.
    n_iter_ : int
        The number of iterations.
    history_ : dict of ndarray
        ``residual``, ``gradient_norm``, ``cost``, ``step``, ``inner_iterations``, ``rank`` and
        ``time``, for the start and for each iteration. NaN marks what was not computed. At high
        ranks, and unless `check_every` is a number, a residual may be such a bound."""


documented = documented_with(parameters=_PARAMETERS, attributes=_ATTRIBUTES)


def warn_of_miss(name: str, outcome: Outcome, tol: float) -> None:
    """Tell the caller's caller that `tol` was missed, and why."""
    text = (
        f"{name} {stopped_at(outcome.residual, tol)}, "
        f"at rank {max(outcome.solution.ranks)}. {outcome.verdict.message}"
    )
    if outcome.residual > 1:
        text += (
            " The residual is above 1, which is that of X = 0; this X is returned for its lower "
            "cost ½⟨X, A X⟩ − ⟨X, F⟩."
        )
    elif outcome.residual == 1 and outcome.solution.log_norm() == -np.inf:
        text += " No iterate was found to be better than X = 0, so that is returned."
    _checks.warn(text, ConvergenceWarning)


@dataclass(eq=False, repr=False)
class Solver(Estimator):
    """The base of the estimators that solve A X = F."""

    rank: Any = "auto"
    _: KW_ONLY
    max_rank: Any = None
    tol: float = 1e-6
    max_iter: int = 200
    max_time: float | None = None
    init: str = "laplace"
    warm_start: bool = False
    random_state: Seed = None
    check_every: int | str = "auto"
    callback: Callback | None = None
    verbose: bool = False

    def _method(self) -> Method:
        """The iteration of this estimator, after checking the parameters that are its own."""
        raise NotImplementedError

    def _start(self, x0: Any, shape: tuple[int, ...]) -> Tensor | str:
        _checks.option(self.init, "init", ("laplace", "random"))
        warm = _checks.flag(self.warm_start, "warm_start")
        if x0 is not None:
            return as_tensor(x0, "x0", shape)
        if warm and hasattr(self, "solution_"):
            return as_tensor(self.solution_, "the solution_ that warm_start reuses", shape)
        return self.init

    def fit(
        self: Self,
        operator: TTOperator,
        rhs: Any,
        x0: Any = None,
        *,
        approximation: TTOperator | None = None,
    ) -> Self:
        """Solve A X = F.

        Ctrl-C leaves the best iterate so far in ``solution_``, and is then raised again.

        Parameters
        ----------
        operator : TTOperator
            A. What is learned about it is kept with it, for later fits.
        rhs : TensorTrain, TuckerTensor or array_like
            F.
        x0 : TensorTrain, TuckerTensor or array_like, optional
            The start. It takes precedence over `warm_start` and `init`. For a real system, only
            its real part is used.
        approximation : KroneckerSum or KroneckerProduct, optional
            An operator close to A, to precondition with. By default one is found from A.

        Returns
        -------
        self
        """
        outcome = self._fit(operator, rhs, x0, approximation)
        if not self.converged_:
            warn_of_miss(type(self).__name__, outcome, float(self.tol))
        return self

    def _fit(self, operator: TTOperator, rhs: Any, x0: Any, approximation: Any) -> Outcome:
        """`fit` without the warning."""
        method = self._method()

        def prepare(budget: Budget, listener: Listener) -> LinearRun:
            problem = self._problem(method, budget, operator, rhs, x0, approximation)
            return LinearRun(method, problem, listener)

        reporter = Reporter(type(self).__name__, self.callback, self.verbose)
        return self._conduct(prepare, reporter)

    def _problem(
        self,
        method: Method,
        budget: Budget,
        operator: TTOperator,
        rhs: Any,
        x0: Any,
        approximation: Any,
    ) -> Problem:
        """The parameters and the arguments of `fit`, checked."""
        tol = _checks.nonnegative(self.tol, "tol")
        rank = auto_or(self.rank, "rank")
        every = auto_or(self.check_every, "check_every")
        rhs = as_tensor(rhs, "rhs", check_operator(operator).mode_sizes)
        shape = rhs.shape
        operator = operator._sized(shape)
        is_complex = "c" in (operator.dtype.kind, rhs.dtype.kind)
        channels = max(operator.ranks)
        limits = rank_limits(method.geometry, shape, rank, self.max_rank, channels, is_complex)
        start = self._start(x0, shape)
        if isinstance(start, Tensor) and start.dtype.kind == "c" and not is_complex:
            # The solution is real, and the real part of a start has no higher residual.
            start = start.real
        return Problem(
            operator=operator,
            rhs=rhs,
            tol=tol,
            geometry=method.geometry,
            limits=limits.ranks,
            adaptive=rank is None,
            start=start,
            rng=self._generator(),
            budget=budget,
            approximation=approximation,
            check_every=None if every is None else _checks.integer(every, "check_every"),
            memory_rank=limits.memory_rank,
        )

    def _store(self, outcome: Outcome) -> None:
        self.solution_ = outcome.solution
        self.ranks_ = outcome.solution.ranks
        self.residual_ = outcome.residual
        self.residual_is_bound_ = outcome.is_bound
        self._store_ending(outcome.verdict.reason, outcome.rows)

    def score(self, operator: TTOperator, rhs: Any) -> float:
        """Minus the relative residual of ``solution_`` in this system, so that higher is better."""
        self._require_fitted("solution_")
        return -relative_residual(operator, self.solution_, rhs)
