"""What the user sees of a running fit: the callback and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..runs._guard import user_code


@dataclass(frozen=True)
class Progress:
    """What a callback is told after the start and after each iteration.

    Attributes
    ----------
    iteration : int
        0 for the start.
    residual : float
        The true relative residual, or NaN where it was not computed (see ``check_every``).
        In a fit to samples, the held-out error.
    rank : int
        The largest rank.
    time : float
        Seconds since the fit began.
    """

    iteration: int
    residual: float
    rank: int
    time: float
    _produce: Callable[[], Tensor] = field(repr=False)

    @property
    def solution(self) -> Tensor:
        """The current iterate, computed on request. Save it, and resume with ``x0``."""
        return self._produce()


@dataclass(frozen=True)
class EvolutionProgress:
    """What the callback of an :class:`EvolutionSolver` is told at the start and after each step.

    Attributes
    ----------
    iteration : int
        The number of steps; 0 for the start.
    t : float
        The time that the integration has reached.
    error : float
        The estimate of the relative error so far.
    rank : int
        The largest rank in use.
    time : float
        Seconds since the fit began.
    """

    iteration: int
    t: float
    error: float
    rank: int
    time: float
    _produce: Callable[[], TensorTrain] = field(repr=False)

    @property
    def solution(self) -> TensorTrain:
        """The state at `t`, computed on request. Save it, and go on from it as ``x0``."""
        return self._produce()


class Reporter:
    """Calls the `callback` and, if `verbose`, moves a progress bar that counts iterations."""

    def __init__(self, name: str, callback: Callable[[Any], Any] | None, verbose: Any) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function or None, got {callback!r}.")
        self.name = name
        self.callback = callback
        self.verbose = _checks.flag(verbose, "verbose")
        self._bar: Any = None
        self._residual = "?"

    def __enter__(self) -> None:
        """The bar is opened at the first report, so that refused arguments leave none."""

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def report(self, iteration: int, row: Any, produce: Callable[[], Any]) -> bool:
        """Show a row of the history. Returns whether the callback asks to stop."""
        if self.verbose:
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(desc=self.name, **self._layout())
            self._move_bar(iteration, row)
        if self.callback is None:
            return False
        with user_code():
            answer = self.callback(self._progress(iteration, row, produce))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _layout(self) -> dict[str, Any]:
        return {}

    def _move_bar(self, iteration: int, row: Any) -> None:
        if not math.isnan(row.residual):
            self._residual = f"{row.residual:.1e}"
        self._bar.update(iteration - self._bar.n)
        self._bar.set_postfix({"residual": self._residual, "rank": row.rank})

    def _progress(self, iteration: int, row: Any, produce: Callable[[], Any]) -> Any:
        return Progress(iteration, row.residual, row.rank, row.time, produce)


class SampleReporter(Reporter):
    """The same for a fit to samples, where the held-out error takes the place of the residual."""

    def report(self, iteration: int, row: Any, produce: Callable[[], Any]) -> bool:
        """Show a row of the history. Returns whether the callback asks to stop."""
        return super().report(iteration, row._replace(residual=row.held_out_error), produce)


class TimeReporter(Reporter):
    """The same for an integration, whose bar runs over t up to `span`."""

    span = 1.0

    def _layout(self) -> dict[str, Any]:
        text = "{l_bar}{bar}| t = {n:.3g} of {total:.3g} [{elapsed}{postfix}]"
        return {"total": self.span or 1, "bar_format": text}

    def _move_bar(self, iteration: int, row: Any) -> None:
        self._bar.n = row.t
        self._bar.set_postfix({"error": f"{row.error:.1e}", "rank": row.rank})

    def _progress(self, iteration: int, row: Any, produce: Callable[[], Any]) -> Any:
        return EvolutionProgress(iteration, row.t, row.error, row.rank, row.time, produce)
