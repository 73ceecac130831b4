"""Solving with nothing given but a tolerance."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from .. import _checks
from .._checks import Seed
from .._threads import single_blas_thread
from ..formats._coercion import as_array, as_tensor
from ..formats._ranks import UNLIMITED, Ranks, enclosing_train_ranks, tucker_ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..linear._conversion import tucker_within
from ..linear._definite import NotDefiniteError
from ..linear._diagonalization import has_no_low_rank, solution_of_full_rank
from ..linear._run import Outcome
from ..operators._operator import TTOperator, check_operator
from ..runs._budget import Budget
from ..runs._reasons import StopReason, Verdict
from ..sweeps._driver import AIM
from ._als import ALSSolver
from ._base import Solver, warn_of_miss
from ._estimator import checked_budget, keeping_result
from ._newton import TuckerNewtonSolver

# From this geometric mean of three mode sizes, Tucker Newton is faster than ALS.
_TUCKER_SIZE = 400


def solve(
    operator: TTOperator,
    rhs: Any,
    tol: float = 1e-6,
    *,
    x0: Any = None,
    approximation: TTOperator | None = None,
    max_rank: Any = None,
    max_iter: int = 200,
    max_time: float | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Tensor:
    """Solve A X = F to a relative residual `tol`, choosing the method and the ranks.

    A positive definite system with three modes and at least 400³ unknowns goes to
    :class:`TuckerNewtonSolver`, unless `max_rank` limits TT ranks. Every other system, and any on
    which Newton fails, goes to :class:`ALSSolver`. An estimator gives the choice and the history.

    Parameters
    ----------
    operator : TTOperator
        A. It need not be symmetric.
    rhs : TensorTrain, TuckerTensor or array_like
        F.
    tol : float, default=1e-6
        The true ‖F − A X‖ / ‖F‖ to reach.
    x0 : TensorTrain, TuckerTensor or array_like, optional
        A start, such as the solution of a nearby system.
    approximation : KroneckerSum or KroneckerProduct, optional
        An operator close to A, to precondition with. By default one is found from A.
    max_rank : int or sequence of int, optional
        A limit on the ranks of the result.
    max_iter : int, default=200
        The most iterations.
    max_time : float, optional
        The seconds after which to stop.
    random_state : int or numpy.random.Generator, optional
        The source of the samples that find new directions. None stands for the seed 0.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    TensorTrain or TuckerTensor
        X, as a Tucker tensor if `rhs` is one, and otherwise as a train.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If X misses `tol`; the message gives the residual, the cause and the remedy.

    Examples
    --------
    >>> from tensorfit import problems, relative_residual, solve
    >>> operator = problems.anisotropic_diffusion(d=20, n=50)
    >>> rhs = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> x = solve(operator, rhs, tol=1e-4)
    >>> relative_residual(operator, x, rhs) <= 1e-4
    True
    """
    budget = checked_budget(max_iter, max_time)
    tol = _checks.nonnegative(tol, "tol")
    sizes = check_operator(operator).mode_sizes
    is_plain = x0 is None and approximation is None and max_rank is None
    if is_plain and (solution := _without_rounding(operator, rhs, tol)) is not None:
        return solution
    rhs = as_tensor(rhs, "rhs", sizes)
    in_tucker = isinstance(rhs, TuckerTensor)

    def fit(kind: type[Solver], tol: float, max_rank: Any, start: Any) -> Outcome:
        seconds = max(budget.remaining(), 0.0)
        solver = kind(tol=tol, max_rank=max_rank, max_iter=max_iter, max_time=seconds)
        solver.random_state = random_state
        solver.verbose = verbose
        with keeping_result(lambda: solver.solution_):
            return solver._fit(operator, rhs, start, approximation)

    # The choice of method.
    outcome = None
    if _suits_tucker_newton(rhs, max_rank):
        with suppress(NotDefiniteError):
            outcome = fit(TuckerNewtonSolver, tol, max_rank, x0)
    if outcome is None or outcome.verdict.reason is StopReason.STALLED:
        start = x0 if outcome is None else outcome.solution
        if in_tucker:
            bonds = enclosing_train_ranks(_tucker_limits(rhs, max_rank))
            outcome = fit(ALSSolver, AIM * tol, bonds, start)
        else:
            outcome = fit(ALSSolver, tol, max_rank, start)

    # The conversion to the format of the right-hand side.
    if not in_tucker:
        outcome = outcome._replace(solution=outcome.solution.to_tt())
    elif not isinstance(outcome.solution, TuckerTensor):
        train = outcome.solution
        with keeping_result(lambda: train):
            outcome = _in_tucker_format(outcome, operator, rhs, tol, max_rank, budget)

    if not outcome.residual <= tol:
        warn_of_miss("solve", outcome, tol)
    elif x0 is not None and not outcome.residual:
        _warn_if_homogeneous(rhs, x0)
    return outcome.solution


def _without_rounding(operator: TTOperator, rhs: Any, tol: float) -> Tensor | None:
    """The solution for data that have no low rank, if it can be had directly."""
    if not isinstance(rhs, Tensor):
        array = as_array(rhs, "rhs", operator.mode_sizes)
    elif isinstance(rhs, TensorTrain) and has_no_low_rank(rhs):
        _checks.same_sizes(rhs.shape, "rhs", operator.mode_sizes, "the operator")
        array = rhs.to_dense()
    else:
        return None
    return solution_of_full_rank(operator._sized(array.shape)._tables, array, tol)


def _suits_tucker_newton(rhs: Tensor, max_rank: Any) -> bool:
    """Whether the system is a large 3D grid, and `max_rank` does not speak of TT ranks."""
    is_large = rhs.ndim == 3 and math.prod(rhs.shape) >= _TUCKER_SIZE**3
    return is_large and (max_rank is None or isinstance(rhs, TuckerTensor))


def _tucker_limits(rhs: Tensor, max_rank: Any) -> Ranks:
    return tucker_ranks(UNLIMITED if max_rank is None else max_rank, rhs.shape, "max_rank")


def _in_tucker_format(
    outcome: Outcome, operator: TTOperator, rhs: Tensor, tol: float, max_rank: Any, budget: Budget
) -> Outcome:
    """The outcome of ALS with its train converted, within `tol` if the train leaves room."""
    residual = 1.0 if math.isnan(outcome.residual) else outcome.residual
    # Without room under `tol`, the conversion may raise the residual a little, but not past 1.
    has_room = residual < 0.99 * tol
    target = tol if has_room else residual / AIM
    if not has_room and residual <= 1:
        target = min(target, 1.0)
    train = outcome.solution.to_tt()
    limits = _tucker_limits(rhs, max_rank)
    with single_blas_thread():
        solution, residual = tucker_within(operator, train, rhs, target, limits, budget.expired)
    verdict = outcome.verdict
    if verdict.reason is StopReason.CONVERGED and residual > tol:
        reason = StopReason.ROUNDING_LEVEL if max_rank is None else StopReason.RANK_LIMIT
        verdict = Verdict(StopReason.MAX_TIME if budget.expired() else reason)
    return outcome._replace(solution=solution, residual=residual, verdict=verdict)


def _warn_if_homogeneous(rhs: Tensor, x0: Any) -> None:
    """Whoever gives a start for A X = 0 is looking for a null vector, and gets zero."""
    if rhs.log_norm() == -math.inf and as_tensor(x0, "x0", rhs.shape).log_norm() > -math.inf:
        _checks.warn(
            "rhs is zero, so solve returns X = 0 whatever x0 is. For a nonzero X with A X = 0, "
            "such as a stationary distribution, use tensorfit.steady_state.",
            UserWarning,
        )
