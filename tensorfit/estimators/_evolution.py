"""Integration in time: `evolve` and its estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from ..evolution._integrator import LOOSEST_TOL, InitialValueProblem
from ..evolution._method import chosen_method
from ..evolution._run import Evolution, EvolutionRun
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from ..runs._budget import Budget
from ..runs._record import Listener
from ._estimator import Estimator, keeping_result
from ._evolution_arguments import checked_equation, checked_times, checked_weights
from ._progress import EvolutionProgress, TimeReporter


@dataclass(eq=False, repr=False)
class EvolutionSolver(Estimator):
    """Integrates M X' + A X = F from t = 0, choosing the steps and the ranks.

    Unlike the residual of a linear solve, which is exact, the error is an estimate. Where the
    equation amplifies errors, the integration is repeated more accurately; see :doc:`/evolution`.

    Parameters
    ----------
    tol : float, default=1e-6
        The relative error in the Frobenius norm to aim for, at each requested time.
    max_rank : int or sequence of int, optional
        A limit on the ranks of the states. Where it binds, the integration goes on with a larger
        error. The work within a step has higher ranks.
    max_step : float, optional
        The longest step. It is needed only for a pulse in a coefficient that is shorter than a
        thousandth of the span.
    method : {"auto", "collocation", "splitting"}, default="auto"
        Collocation is implicit, and suits equations that are stiff or that decay. Projector
        splitting (TDVP) suits those that oscillate; its mass must be a Kronecker product. "auto"
        chooses by the mean and the variance of the eigenvalues.
    max_iter : int, default=100000
        The most steps.
    max_time : float, optional
        The seconds after which to stop, with the states so far.
    random_state : int or numpy.random.Generator, optional
        The source of the samples that find new directions. None stands for the seed 0.
    callback : callable, optional
        Called with an :class:`EvolutionProgress` at the start and after each step. Returning True
        stops. An exception stops too, and is raised again once ``states_`` is set.
    verbose : bool, default=False
        Show a progress bar over t, with the error and the rank.

    Attributes
    ----------
    states_ : list of TensorTrain
        X at each requested time that was reached.
    times_ : ndarray
        Those times.
    errors_ : ndarray
        The estimate of the relative error of each state.
    t_ : float
        The time at which the integration ended.
    state_ : TensorTrain
        X at `t_`, however the fit ended. To go on, pass it as ``x0`` and count times from `t_`.
    method_ : str
        "collocation" or "splitting".
    converged_ : bool
        Whether all times were reached with estimated errors of at most 10 `tol`. If not, a
        ``ConvergenceWarning`` has said why.
    stop_reason_ : StopReason
        Why the fit ended.
    n_iter_ : int
        The number of steps.
    history_ : dict of ndarray
        ``t``, ``step``, ``error``, ``rank``, ``sweeps``, ``inner_iterations`` and ``time``, for the
        start and for each step. ``rank`` is the highest that the step has worked at.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import EvolutionSolver, TensorTrain, problems
    >>> empty = TensorTrain.rank_one([np.eye(16)[0]] * 4)
    >>> solver = EvolutionSolver().fit(problems.signalling_cascade(4, 16), empty, [1, 2])
    >>> solver.converged_, round(solver.states_[-1].sum(), 12)
    (True, 1.0)
    """

    _: KW_ONLY
    tol: float = 1e-6
    max_rank: Any = None
    max_step: float | None = None
    method: str = "auto"
    max_iter: int = 100_000
    max_time: float | None = None
    random_state: Seed = None
    callback: Callable[[EvolutionProgress], Any] | None = None
    verbose: bool = False

    def fit(
        self,
        operator: Any,
        x0: Any,
        times: ArrayLike,
        *,
        rhs: Any = None,
        mass: TTOperator | None = None,
        weights: Any = None,
    ) -> EvolutionSolver:
        """Integrate, with the arguments of :func:`evolve`.

        Ctrl-C leaves the states so far in ``states_`` and ``state_``, and is then raised again.

        Returns
        -------
        self
        """
        return self._fit(type(self).__name__, operator, x0, times, rhs, mass, weights)

    def _fit(
        self, name: str, operator: Any, x0: Any, times: Any, rhs: Any, mass: Any, weights: Any
    ) -> EvolutionSolver:
        reporter = TimeReporter(name, self.callback, self.verbose)
        times = checked_times(times)
        reporter.span = float(times[-1])

        def prepare(budget: Budget, listener: Listener) -> EvolutionRun:
            problem = self._problem(budget, operator, x0, times, rhs, mass, weights)
            return EvolutionRun(problem, listener)

        result = self._conduct(prepare, reporter)
        if not self.converged_:
            _checks.warn(self._miss(name, result, times), ConvergenceWarning)
        return self

    def _problem(
        self,
        budget: Budget,
        operator: Any,
        x0: Any,
        times: Array,
        rhs: Any,
        mass: Any,
        weights: Any,
    ) -> InitialValueProblem:
        """The parameters and the arguments of `fit`, checked."""
        tol = _checks.nonnegative(self.tol, "tol")
        _checks.option(self.method, "method", ["auto", "collocation", "splitting"])
        unlimited = self.max_step is None or self.max_step == math.inf
        max_step = math.inf if unlimited else _checks.real_number(self.max_step, "max_step")
        if max_step <= 0:
            raise ValueError(f"max_step must be positive, got {max_step}.")
        equation = checked_equation(operator, x0, rhs, mass, float(times[-1]), budget)
        limits = TensorTrain._rank_limits(self.max_rank, equation.shape)
        return InitialValueProblem(
            equation=equation,
            times=times,
            tol=min(tol, LOOSEST_TOL),
            limits=limits,
            max_step=max_step,
            weights=None if weights is None else checked_weights(weights, equation.shape),
            rng=self._generator(),
            budget=budget,
            method=chosen_method(self.method, equation, times, tol, self.max_rank is not None),
        )

    def _store(self, result: Evolution) -> None:
        self.states_ = result.states
        self.times_ = result.times
        self.errors_ = result.errors
        self.t_ = result.t
        self.method_ = result.method
        self.state_ = result.state
        self._store_ending(result.verdict.reason, result.rows)

    def _miss(self, name: str, result: Evolution, times: Array) -> str:
        """The text of the warning."""
        if len(result.states) < len(times):
            what = (
                f"stopped at t = {self.t_:.6g} of {times[-1]:.6g}, with {len(result.states)} of "
                f"the {len(times)} states"
            )
        elif result.errors.max() <= self.tol:
            what = "has all states, but stopped before it had verified their errors"
        else:
            worst = result.errors.argmax()
            what = (
                f"has an estimated relative error of {result.errors[worst]:.2e} at "
                f"t = {times[worst]:.6g}, above tol={self.tol:.2e}"
            )
        return f"{name} {what}. {result.verdict.message}"


def evolve(
    operator: Any,
    x0: Any,
    times: ArrayLike,
    *,
    rhs: Any = None,
    mass: TTOperator | None = None,
    tol: float = 1e-6,
    weights: Any = None,
    max_rank: Any = None,
    max_step: float | None = None,
    method: str = "auto",
    max_time: float | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> list[TensorTrain]:
    """Solve M X' + A X = F from t = 0, choosing the steps and the ranks.

    A = iH gives Schrödinger's equation, and minus a generator gives a master equation. A conserved
    total stays conserved to rounding, and so does ⟨X, M X⟩ for a skew-Hermitian A without F. X
    stays in the sector of any conserved charge that has one value on `x0` and F. Use
    :class:`EvolutionSolver` to see the steps and the estimates of the error.

    Parameters
    ----------
    operator : TTOperator or list
        A. If it depends on time, a list of terms to add: each is an operator, or a pair
        ``(f, operator)`` with a function f that takes t and returns a number.
    x0 : TensorTrain, TuckerTensor or array_like
        X at t = 0.
    times : array_like
        The ascending times at which X is wanted. Many close ones cost little more than one.
    rhs : TensorTrain, TuckerTensor, array_like or list, optional
        F, which is zero by default. It can be a list of terms, as `operator` can.
    mass : TTOperator, optional
        M, by default the identity. One that is Hermitian and indefinite is refused.
    tol : float, default=1e-6
        The relative error in the Frobenius norm to aim for at each time. It is estimated.
    weights : sequence of array_like, optional
        One vector per mode, such that ``(M @ X).sum(weights=weights)`` is conserved. The plain sum
        and the trace of a density matrix are found without it.
    max_rank, max_step, method, max_time, random_state, verbose : optional
        As for :class:`EvolutionSolver`.

    Returns
    -------
    list of TensorTrain
        X at each time. The list is shorter if the integration stopped early.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If it stopped early, or an estimated error is above 10 `tol`; with the time and the cause.

    Examples
    --------
    Molecules are made at the rate 2 and move on at the rate 1, so the first count is Poisson:

    >>> import numpy as np
    >>> from tensorfit import TensorTrain, evolve, problems
    >>> empty = TensorTrain.rank_one([np.eye(16)[0]] * 3)
    >>> (p,) = evolve(problems.linear_cascade(3, 16), empty, [1.0])
    >>> mean = p.sum(weights=[np.arange(16), np.ones(16), np.ones(16)])
    >>> bool(abs(mean - 2 * (1 - np.exp(-1))) < 1e-5)
    True
    """
    solver = EvolutionSolver(
        tol=tol,
        max_rank=max_rank,
        max_step=max_step,
        method=method,
        max_time=max_time,
        random_state=random_state,
        verbose=verbose,
    )
    with keeping_result(lambda: solver.states_):
        return solver._fit("evolve", operator, x0, times, rhs, mass, weights).states_
