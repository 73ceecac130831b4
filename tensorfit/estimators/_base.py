"""What all estimators share: parameter checks, `fit`, `score` and the fitted attributes."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from .. import _checks
from .._checks import Array, Seed
from .._heap import keep_heap
from .._threads import single_blas_thread
from ..formats._tensor import Tensor
from ..formats._tucker import as_tensor
from ..operators._operator import TTOperator, check_operator
from ..operators._residual import relative_residual
from ..runs._limits import rank_limits
from ..runs._run import Method, Outcome, Request, run
from ..runs._stopping import Budget, Row, StopReason
from ._progress import Progress, reporting

Self = TypeVar("Self", bound="Solver")
Callback = Callable[[Progress], Any]

_PARAMETERS = """rank : int, sequence of int or "auto", default="auto"
        The ranks of the solution; those above the feasible ones are lowered. With "auto" they
        grow until `tol` is met, and are then cut back as far as `tol` allows.
    max_rank : int or sequence of int, optional
        A limit on the ranks. Without it, memory is the limit.
    tol : float, default=1e-6
        The relative residual ‖F − A X‖ / ‖F‖ to reach.
    max_iter : int, default=200
        The most iterations.
    max_time : float, optional
        The seconds after which to stop. The start, or the step under way, and its residual are
        still finished.
    init : {"laplace", "random"}, default="laplace"
        The start: L⁻¹ F for the Kronecker sum L nearest to the operator, or a random tensor.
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
    verbose : bool, default=False
        Show a progress bar with the residual and the rank."""

_ATTRIBUTES = """solution_ : TensorTrain or TuckerTensor
        The best iterate.
    ranks_ : tuple of int
        Its ranks.
    residual_ : float
        Its true relative residual.
    converged_ : bool
        Whether `residual_` is at most `tol`. If not, a ``ConvergenceWarning`` has said why.
    stop_reason_ : StopReason
        Why the fit ended.
    n_iter_ : int
        The number of iterations.
    history_ : dict of ndarray
        ``residual``, ``gradient_norm``, ``cost``, ``step``, ``inner_iterations``, ``rank`` and
        ``time``, for the start and for each iteration. NaN marks what was not computed."""


def documented(cls: type[Self]) -> type[Self]:
    """Fill the shared parameters and attributes into a docstring."""
    if cls.__doc__:
        # Python 3.13 strips the indentation of docstrings.
        indent = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
        for name, text in (("{parameters}", _PARAMETERS), ("{attributes}", _ATTRIBUTES)):
            cls.__doc__ = cls.__doc__.replace(name, text.replace("\n    ", indent))
    return cls


def _auto(value: Any, name: str) -> Any:
    """None for "auto", else the value itself."""
    if value is None or (isinstance(value, str) and value != "auto"):
        raise ValueError(f"{name} must be 'auto' or given in integers, got {value!r}.")
    return None if isinstance(value, str) else value


def warn_of_miss(
    name: str, solution: Tensor, residual: float, tol: float, reason: StopReason
) -> None:
    """Tell the caller's caller that `tol` was missed, and why."""
    warnings.warn(
        f"{name} stopped at a relative residual of {residual:.2e}, above tol={tol:.2e}, at rank "
        f"{max(solution.ranks)}. {reason.message}",
        ConvergenceWarning,
        stacklevel=3,
    )


class Solver(BaseEstimator):
    """The base of the estimators."""

    solution_: Tensor
    ranks_: tuple[int, ...]
    residual_: float
    converged_: bool
    stop_reason_: StopReason
    n_iter_: int
    history_: dict[str, Array]

    def __init__(
        self,
        rank: Any = "auto",
        *,
        max_rank: Any = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        max_time: float | None = None,
        init: str = "laplace",
        warm_start: bool = False,
        random_state: Seed = None,
        check_every: int | str = "auto",
        callback: Callback | None = None,
        verbose: bool = False,
    ) -> None:
        self.rank = rank
        self.max_rank = max_rank
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.init = init
        self.warm_start = warm_start
        self.random_state = random_state
        self.check_every = check_every
        self.callback = callback
        self.verbose = verbose

    def _method(self) -> Method:
        """The iteration of this estimator, after checking the parameters that are its own."""
        raise NotImplementedError

    def _budget(self) -> Budget:
        every, seconds = _auto(self.check_every, "check_every"), self.max_time
        return Budget(
            _checks.integer(self.max_iter, "max_iter", minimum=0),
            math.inf
            if seconds is None or seconds == math.inf
            else _checks.nonnegative(seconds, "max_time"),
            None if every is None else _checks.integer(every, "check_every"),
            time.perf_counter(),
        )

    def _start(self, x0: Any, shape: tuple[int, ...]) -> Tensor | str:
        _checks.option(self.init, "init", ("laplace", "random"))
        warm = _checks.flag(self.warm_start, "warm_start")
        if x0 is not None:
            return as_tensor(x0, "x0", shape)
        if warm and hasattr(self, "solution_"):
            return as_tensor(self.solution_, "the solution_ that warm_start reuses", shape)
        return self.init

    def fit(self: Self, operator: TTOperator, rhs: Any, x0: Any = None) -> Self:
        """Solve A X = F.

        Ctrl-C leaves the best iterate so far in ``solution_``, and is then raised again.

        Parameters
        ----------
        operator : TTOperator
            A. What is learned about it is kept with it, for later fits.
        rhs : TensorTrain, TuckerTensor or array_like
            F.
        x0 : TensorTrain, TuckerTensor or array_like, optional
            The start. It takes precedence over `warm_start` and `init`.

        Returns
        -------
        self
        """
        solution, residual, reason = self._fit(operator, rhs, x0)[:3]
        if not self.converged_:
            warn_of_miss(type(self).__name__, solution, residual, float(self.tol), reason)
        return self

    def _fit(self, operator: TTOperator, rhs: Any, x0: Any) -> Outcome:
        budget, method = self._budget(), self._method()
        tol, rank = _checks.nonnegative(self.tol, "tol"), _auto(self.rank, "rank")
        rng = _checks.generator(0 if self.random_state is None else self.random_state)
        verbose = _checks.flag(self.verbose, "verbose")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, got {self.callback!r}.")
        rhs = as_tensor(rhs, "rhs", check_operator(operator).mode_sizes)
        operator = operator._sized(rhs.shape)
        limits = rank_limits(method.geometry, rhs.shape, rank, self.max_rank, max(operator.ranks))
        request = Request(limits, rank is None, tol, self._start(x0, rhs.shape), rng, budget)

        keep_heap()
        with (
            single_blas_thread(),
            reporting(type(self).__name__, self.callback, verbose) as listener,
        ):
            outcome = run(method, operator, rhs, request, listener)
        self._store(outcome)
        if outcome.interrupt is not None:
            raise outcome.interrupt
        return outcome

    def _store(self, outcome: Outcome) -> None:
        self.solution_ = outcome.solution
        self.ranks_ = outcome.solution.ranks
        self.residual_ = outcome.residual
        self.converged_ = outcome.reason is StopReason.CONVERGED
        self.stop_reason_ = outcome.reason
        self.n_iter_ = len(outcome.rows) - 1
        self.history_ = dict(zip(Row._fields, map(np.array, zip(*outcome.rows))))

    def score(self, operator: TTOperator, rhs: Any) -> float:
        """Minus the relative residual of ``solution_`` in this system, so that higher is better."""
        if not hasattr(self, "solution_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
        return -relative_residual(operator, self.solution_, rhs)
