"""Solving with nothing given but a tolerance."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

from .. import _checks
from .._checks import Seed
from .._threads import single_blas_thread
from ..formats._ranks import UNLIMITED, enclosing_train_ranks, tucker_ranks
from ..formats._tensor import Tensor
from ..formats._tucker import TuckerTensor, as_tensor
from ..operators._operator import TTOperator, check_operator
from ..runs._conversion import tucker_within
from ..runs._definite import NotDefiniteError
from ..runs._stopping import StopReason
from ._als import ALSSolver
from ._base import warn_of_miss
from ._newton import TuckerNewtonSolver

# From this geometric mean of three mode sizes, Tucker Newton is faster than ALS.
_TUCKER_SIZE = 400
# The share of `tol` that ALS may use when its result is still to be converted.
_TRAIN_SHARE = 0.7


def solve(
    operator: TTOperator,
    rhs: Any,
    tol: float = 1e-6,
    *,
    x0: Any = None,
    max_rank: Any = None,
    max_time: float | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Tensor:
    """Solve A X = F to a relative residual `tol`, choosing the method and the ranks.

    A positive definite system with three modes and at least 400³ unknowns goes to
    :class:`TuckerNewtonSolver`, unless `max_rank` limits TT ranks. Every other system goes to
    :class:`ALSSolver`. Use an estimator to choose the method or to see the history.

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
    max_rank : int or sequence of int, optional
        A limit on the ranks of the result.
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
    rhs = as_tensor(rhs, "rhs", check_operator(operator).mode_sizes)
    tol, started = _checks.nonnegative(tol, "tol"), time.perf_counter()
    options: dict[str, Any] = {
        "max_time": max_time,
        "random_state": random_state,
        "verbose": verbose,
    }
    in_tucker = isinstance(rhs, TuckerTensor)

    solution = None
    if (
        rhs.ndim == 3
        and math.prod(rhs.shape) >= _TUCKER_SIZE**3
        and (in_tucker or max_rank is None)
    ):
        with suppress(NotDefiniteError):
            newton = TuckerNewtonSolver(tol=tol, max_rank=max_rank, **options)
            solution, residual, reason = newton._fit(operator, rhs, x0)[:3]
            if reason is StopReason.STALLED:
                solution, x0 = None, solution
            elif not in_tucker:
                solution = solution.to_tt()
        if max_time is not None:
            options["max_time"] = max(max_time - (time.perf_counter() - started), 0.0)

    if solution is None and not in_tucker:
        als = ALSSolver(tol=tol, max_rank=max_rank, **options)
        solution, residual, reason = als._fit(operator, rhs, x0)[:3]
    elif solution is None:
        limits = tucker_ranks(UNLIMITED if max_rank is None else max_rank, rhs.shape, "max_rank")
        als = ALSSolver(tol=_TRAIN_SHARE * tol, max_rank=enclosing_train_ranks(limits), **options)
        train, residual, reason = als._fit(operator, rhs, x0)[:3]
        with single_blas_thread():
            target = tol if residual < 0.99 * tol else residual / _TRAIN_SHARE
            solution, residual = tucker_within(operator, train.to_tt(), rhs, target, limits)
        if reason is StopReason.CONVERGED:
            limited = max_rank is not None
            reason = StopReason.RANK_LIMIT if limited else StopReason.ROUNDING_LEVEL
    if residual > tol:
        warn_of_miss("solve", solution, residual, tol, reason)
    return solution
