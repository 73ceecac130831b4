"""What every estimator shares, whatever it computes: common parameters, and a fit's setting."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .. import _checks
from .._checks import Seed
from .._heap import KeptHeap
from .._threads import single_blas_thread
from ..linear._monitor import Listener
from ..runs._budget import Budget
from ._progress import Progress, reporting

Callback = Callable[[Progress], Any]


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


class Estimator(BaseEstimator):
    """The base of all estimators. Each subclass has at least the parameters named here."""

    max_iter: int
    max_time: float | None
    random_state: Seed
    callback: Callback | None
    verbose: bool

    def _budget(self) -> Budget:
        return checked_budget(self.max_iter, self.max_time)

    def _generator(self) -> np.random.Generator:
        return _checks.generator(0 if self.random_state is None else self.random_state)

    @contextmanager
    def _running(self, is_large: bool = False) -> Iterator[Listener]:
        """The setting of a fit: one BLAS thread, a kept heap, and a listener for its progress."""
        verbose = _checks.flag(self.verbose, "verbose")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function or None, got {self.callback!r}.")
        with (
            single_blas_thread(),
            KeptHeap(is_large) as heap,
            reporting(type(self).__name__, self.callback, verbose) as report,
        ):

            def listener(*progress: Any) -> bool:
                heap.tend()
                return report(*progress)

            yield listener

    def _require_fitted(self, attribute: str) -> None:
        if not hasattr(self, attribute):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
