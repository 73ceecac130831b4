"""Solving many independent systems, in parallel through joblib."""

from __future__ import annotations

import pickle
import traceback
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import joblib

from .. import _checks
from .._threads import single_blas_thread
from ..formats._tensor import Tensor
from ..operators._operator import TTOperator
from ._estimator import checked_budget
from ._solve import solve
from ._warnings import Notice, recording


class SolveManyError(RuntimeError):
    """Some systems of :func:`solve_many` failed. The solutions of the others are kept here.

    Attributes
    ----------
    results : list of tensor or None
        One item per pair, in order: its solution, or None if it failed.
    errors : dict of int to Exception
        The exception of each pair that failed, by its index. Its ``__cause__`` has the traceback.

    Examples
    --------
    >>> from tensorfit import SolveManyError, problems, solve_many
    >>> rhs = problems.random_rhs((8, 8), random_state=0)
    >>> try:
    ...     solve_many([(problems.laplace(d=2, n=n), rhs) for n in (8, 9)])
    ... except SolveManyError as error:
    ...     print(list(error.errors), error.results[0].shape, error.results[1])
    [1] (8, 8) None
    """

    def __init__(self, results: list[Tensor | None], errors: dict[int, Exception]) -> None:
        self.results, self.errors = results, errors
        lines = [f"pairs[{k}]: {type(error).__name__}: {error}" for k, error in errors.items()]
        if len(lines) > 10:
            lines[10:] = [f"and {len(lines) - 10} more."]
        summary = (
            f"{len(errors)} of {len(results)} systems failed. This exception has the other "
            "solutions in .results, and the failures in .errors."
        )
        super().__init__("\n  ".join([summary, *lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.results, self.errors)


class _WorkerTraceback(Exception):
    """Where a worker failed, as text, since a traceback cannot leave its process."""


class _Report(NamedTuple):
    """What a worker sends back. It raises nothing, or joblib would cancel the other systems."""

    number: int
    result: Tensor | Exception
    notices: list[Notice]
    traceback: str = ""


def _portable(error: Exception) -> Exception:
    """A copy of `error` without the frames that hold the work arrays; a stand-in if none exists."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _solve_one(number: int, operator: TTOperator, rhs: Any, options: dict[str, Any]) -> _Report:
    with recording() as notices, single_blas_thread(strict=True):
        try:
            return _Report(number, solve(operator, rhs, **options), notices)
        except Exception as error:
            return _Report(number, _portable(error), notices, traceback.format_exc())


def _run(tasks: list[Any], n_jobs: int | None) -> list[_Report]:
    """One report per task, in order. If the workers break down, finished tasks keep theirs."""
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
    except ValueError:
        # Some backends hand over their results only all at once.
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    reports = {}
    try:
        for report in parallel(tasks):
            reports[report.number] = report
    except Exception as error:
        for number in range(len(tasks)):
            reports.setdefault(number, _Report(number, error, []))
    return [reports[number] for number in range(len(tasks))]


def _checked_pairs(pairs: Any) -> list[Any]:
    if not isinstance(pairs, Iterable) or isinstance(pairs, Tensor):
        raise TypeError(f"pairs must be a list of (operator, rhs), got {type(pairs).__name__}.")
    listed = list(pairs)
    for index, pair in enumerate(listed):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"pairs[{index}] is not a pair; give a list with one (operator, rhs) per system."
            )
    return listed


def solve_many(
    pairs: Iterable[tuple[TTOperator, Any]],
    tol: float = 1e-6,
    n_jobs: int | None = None,
    *,
    approximation: TTOperator | None = None,
    max_rank: Any = None,
    max_iter: int = 200,
    max_time: float | None = None,
) -> list[Tensor]:
    """Call :func:`solve` on each of many systems, such as a parameter sweep, in parallel.

    The work goes through joblib, so ``joblib.parallel_config`` chooses where it runs: with
    ``backend="dask"``, on a cluster. Each worker runs BLAS on one thread.

    Parameters
    ----------
    pairs : iterable of (operator, rhs)
        The systems.
    tol : float, default=1e-6
        The relative residual to reach in each.
    n_jobs : int, optional
        The number of workers; -1 is one per core. By default ``joblib.parallel_config`` decides,
        and without it the systems are solved one by one in this process.
    approximation : KroneckerSum or KroneckerProduct, optional
        One operator close to all of the systems' operators, to precondition with.
    max_rank : int or sequence of int, optional
        A limit on the ranks of each solution.
    max_iter : int, default=200
        The most iterations, for each system.
    max_time : float, optional
        The seconds after which to stop, for each system on its own.

    Returns
    -------
    list of TensorTrain or TuckerTensor
        The solutions, in the order of `pairs`, each as :func:`solve` returns it.

    Raises
    ------
    SolveManyError
        If any system fails, once all have been tried. It names their indices and carries the other
        solutions. If a worker process dies, all systems that were unfinished count as failed.

    Warns
    -----
    ConvergenceWarning
        For each system that misses `tol`. Like any warning from a worker it is issued here, with
        ``pairs[index]`` in front. Where a filter makes it an error, that system counts as failed.

    Examples
    --------
    >>> from tensorfit import problems, relative_residual, solve_many
    >>> rhs = problems.random_rhs((10,) * 4, random_state=0)
    >>> pairs = [(problems.anisotropic_diffusion(4, 10, alpha), rhs) for alpha in (0.1, 0.2, 0.3)]
    >>> solutions = solve_many(pairs, tol=1e-4)
    >>> [bool(relative_residual(a, x, f) < 1.01e-4) for (a, f), x in zip(pairs, solutions)]
    [True, True, True]
    """
    checked_budget(max_iter, max_time)
    options = {
        "tol": _checks.nonnegative(tol, "tol"),
        "approximation": approximation,
        "max_rank": max_rank,
        "max_iter": max_iter,
        "max_time": max_time,
    }
    if n_jobs is not None and not (n_jobs := _checks.integer(n_jobs, "n_jobs", -(2**31))):
        raise ValueError("n_jobs must not be 0; use 1 for no parallelism, or -1 for all cores.")
    tasks = [
        joblib.delayed(_solve_one)(number, operator, rhs, options)
        for number, (operator, rhs) in enumerate(_checked_pairs(pairs))
    ]

    reports = _run(tasks, n_jobs)

    results: list[Any] = []
    errors: dict[int, Exception] = {}
    for number, result, notices, trace in reports:
        if isinstance(result, Exception):
            errors[number] = result
            if trace:
                result.__cause__ = _WorkerTraceback(f"\n{trace}")
        try:
            for category, text in notices:
                warnings.warn(f"pairs[{number}]: {text}", category, stacklevel=2)
        except Warning as error:
            errors.setdefault(number, error)
        results.append(None if number in errors else result)
    if errors:
        raise SolveManyError(results, errors) from next(iter(errors.values()))
    return results
