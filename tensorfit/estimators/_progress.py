"""What the user sees of a running fit: the callback and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formats._tensor import Tensor
from ..linear._monitor import Listener


@dataclass(frozen=True)
class Progress:
    """What a callback is told after the start and after each iteration.

    Attributes
    ----------
    iteration : int
        0 for the start.
    residual : float
        The true relative residual, or NaN where it was not computed (see ``check_every``).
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


@contextmanager
def reporting(
    name: str, callback: Callable[[Progress], Any] | None, verbose: bool
) -> Iterator[Listener]:
    """A listener that calls `callback` and, if `verbose`, moves a progress bar."""
    with ExitStack() as stack:
        bar = None
        shown = {}
        if verbose:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(desc=name))

        def listener(
            iteration: int, residual: float, rank: int, time: float, produce: Callable[[], Tensor]
        ) -> bool:
            if bar is not None:
                if not math.isnan(residual):
                    shown["residual"] = f"{residual:.1e}"
                bar.update(iteration - bar.n)
                bar.set_postfix({"residual": "?", **shown, "rank": rank})
            if callback is None:
                return False
            answer = callback(Progress(iteration, residual, rank, time, produce))
            return isinstance(answer, bool | np.bool_) and bool(answer)

        yield listener
