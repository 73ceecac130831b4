"""The time limit of the running fit, where the innermost loops can see it.

A fit cannot stop inside a LAPACK call, and one call may take a minute. So each large factorization
first passes a `checkpoint`, which gives the work up if the call cannot end in time. Every long
computation of the package factorizes at each core, so none has to be handed a budget.
Outside a fit there is no limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# The floating point operations per second that one core is taken to reach in LAPACK.
SPEED = 2e10
# Smaller steps are never given up, so that a small problem gets its whole result at any limit.
_SMALL_STEP = 1e6

_limit: ContextVar[Callable[[], float]] = ContextVar("time_limit", default=lambda: math.inf)


class OutOfTimeError(Exception):
    """Abandons work that cannot end in time. It never reaches the user."""


def seconds_left() -> float:
    """The time until the limit; infinite without one."""
    return _limit.get()()


@contextmanager
def time_limit(left: Callable[[], float]) -> Iterator[None]:
    """Inside, `left` gives the seconds until the limit."""
    token = _limit.set(left)
    try:
        yield
    finally:
        _limit.reset(token)


def share_of_time(share: float) -> AbstractContextManager[None]:
    """A `time_limit` for an attempt that must leave time for a cheaper one if it fails."""
    left = _limit.get()
    spare = (1 - share) * max(left(), 0.0) if left() < math.inf else 0.0
    return time_limit(lambda: left() - spare)


def checkpoint(operations: float = _SMALL_STEP) -> None:
    """Raise `OutOfTimeError` unless a step of this many operations can end before the limit."""
    if operations >= _SMALL_STEP and seconds_left() < operations / SPEED:
        raise OutOfTimeError
