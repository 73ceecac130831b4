"""What every estimator shares, whatever it computes: common parameters, and a fit's setting."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .. import _checks
from .._checks import Array, Seed
from .._memory import keep_freed_pages
from .._threads import single_blas_thread
from ..runs._budget import Budget
from ..runs._guard import Guard, Result, Run
from ..runs._reasons import StopReason
from ..runs._record import Listener
from ._progress import Progress, Reporter

Callback = Callable[[Progress], Any]
Class = TypeVar("Class", bound=type)


def documented_with(**texts: str) -> Callable[[Class], Class]:
    """A decorator that fills shared texts into the ``{name}`` gaps of a docstring."""

    def fill(cls: Class) -> Class:
        if cls.__doc__:
            # Python 3.13 strips the indentation of docstrings.
            indent = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
            for name, text in texts.items():
                cls.__doc__ = cls.__doc__.replace(f"{{{name}}}", text.replace("\n    ", indent))
        return cls

    return fill


def auto_or(value: Any, name: str) -> Any:
    """None for "auto", else the value itself."""
    if value is None or (isinstance(value, str) and value != "auto"):
        raise ValueError(f"{name} must be 'auto' or given in integers, got {value!r}.")
    return None if isinstance(value, str) else value


def checked_budget(max_iter: Any, max_time: Any) -> Budget:
    """The budget for these arguments. Its clock starts now."""
    unlimited = max_time is None or max_time == math.inf
    seconds = math.inf if unlimited else _checks.nonnegative(max_time, "max_time")
    return Budget(_checks.integer(max_iter, "max_iter", minimum=0), seconds)


def stopped_at(residual: float, tol: float) -> str:
    """The words of a warning for a residual that has missed `tol`, or is NaN."""
    if math.isnan(residual):
        return "stopped before it could compute the residual of its result"
    return f"stopped at a relative residual of {residual:.2e}, above tol={tol:.2e}"


@contextmanager
def keeping_result(result: Callable[[], Any]) -> Iterator[None]:
    """A function has no attributes, so an exception carries its work, as ``partial_result``."""
    try:
        yield
    except BaseException as error:
        # If the arguments were refused, there is no result.
        with suppress(AttributeError, IndexError):
            error.partial_result = result()  # type: ignore[attr-defined]
        raise


class Estimator(BaseEstimator):
    """The base of all estimators. Each subclass has at least the parameters named here.

    Subclasses are dataclasses, which gives them the plain ``__init__`` that scikit-learn reads.
    """

    max_iter: int
    max_time: float | None
    random_state: Seed
    callback: Callable[[Any], Any] | None
    verbose: bool

    converged_: bool
    stop_reason_: StopReason
    n_iter_: int
    history_: dict[str, Array]

    def _generator(self) -> np.random.Generator:
        return _checks.generator(0 if self.random_state is None else self.random_state)

    def _conduct(
        self,
        prepare: Callable[[Budget, Listener], Run[Result]],
        reporter: Reporter,
    ) -> Result:
        """One fit under the guard, on one BLAS thread. `prepare` checks the arguments."""
        keep_freed_pages()
        with (
            Guard(checked_budget(self.max_iter, self.max_time)) as guard,
            single_blas_thread(),
            reporter,
        ):
            return guard.conduct(prepare(guard.budget, reporter.report), self._store)

    def _store(self, result: Any) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def _store_ending(self, reason: StopReason, rows: Sequence[Any]) -> None:
        self.stop_reason_ = reason
        self.converged_ = reason is StopReason.CONVERGED
        self.n_iter_ = len(rows) - 1
        self.history_ = dict(zip(rows[0]._fields, map(np.array, zip(*rows))))

    def _require_fitted(self, attribute: str) -> None:
        if not hasattr(self, attribute):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
