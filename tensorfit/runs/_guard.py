"""How a fit ends: whatever ends it, the work so far is stored, and any exception is raised again.

=======================================  =========================  ==========================
What ends the iteration                  The verdict                Afterwards
=======================================  =========================  ==========================
it returns                               its own
the time limit (`OutOfTimeError`)        ``MAX_TIME``
a `MemoryError` of the package           ``RANK_LIMIT``
Ctrl-C, or any other exception           ``INTERRUPTED``            it is raised as it came
=======================================  =========================  ==========================

Ctrl-C acts at once during the iteration and the last check. Before and after them it is held back,
since it would lose the result or leave BLAS on one thread. A second one is never held back.
A result that meets `tol` has converged, whatever the verdict was.
"""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

from .._clock import OutOfTimeError, time_limit
from ._budget import Budget
from ._reasons import OUT_OF_MEMORY, StopReason, Verdict

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)

_users_error: ContextVar[BaseException | None] = ContextVar("users_error", default=None)


class Run(Protocol[Result_co]):
    """One problem, from its start to its result."""

    @property
    def has_begun(self) -> bool:
        """Whether there is an iterate."""

    def iterate(self) -> Verdict:
        """Make the start, and improve it until there is a reason to stop."""

    def check(self) -> None:
        """Measure the error of the last iterate, if that is still to do."""

    def result(self, verdict: Verdict) -> Result_co:
        """What there is, wherever `iterate` and `check` were cut off. It must take little time."""


@contextmanager
def user_code() -> Iterator[None]:
    """Around a callback or a coefficient: it has no time limit, and its errors are its own."""
    try:
        with time_limit(lambda: math.inf):
            yield
    except Exception as error:
        _users_error.set(error)
        raise


def is_from_user_code(error: BaseException) -> bool:
    """Whether an error came out of `user_code`, and so says nothing about the solver."""
    return error is _users_error.get()


def _original(error: BaseException) -> BaseException:
    """Numba turns an exception from a signal handler into the cause of a `SystemError`."""
    while type(error) is SystemError and error.__cause__ and not is_from_user_code(error):
        error = error.__cause__
    return error


class Guard:
    """The context of a whole fit. On the way out it raises what has cut the fit short."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self._error: BaseException | None = None
        self._is_interruptible = False

    def __enter__(self) -> Guard:
        # Only the main thread gets signals, and a handler of the user's is left in place.
        self._handles_ctrl_c = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._handles_ctrl_c:
            signal.signal(signal.SIGINT, self._on_ctrl_c)
        return self

    def __exit__(self, *exception: object) -> None:
        _users_error.set(None)
        if self._handles_ctrl_c and signal.getsignal(signal.SIGINT) == self._on_ctrl_c:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        # The traceback leads back to this object, and the cycle would keep the work arrays alive.
        errors, self._error = [self._error], None
        if errors[0] is not None and errors[0] is not exception[1]:
            raise errors.pop()  # type: ignore[misc]

    def _on_ctrl_c(self, *_: object) -> None:
        is_urgent = self._is_interruptible or self._error is not None
        interrupt = KeyboardInterrupt()
        # It is noted here, since Python drops an exception that is raised in a finalizer.
        self._note(interrupt)
        if is_urgent:
            self._is_interruptible = False
            raise interrupt

    def _note(self, error: BaseException) -> None:
        """Keep the first error. Ctrl-C and `SystemExit` also leave the last check one second."""
        if self._error is None:
            self._error = error
        if not isinstance(error, Exception):
            self.budget.hurry()

    def _attempt(
        self, work: Callable[[], Verdict | None], left: Callable[[], float]
    ) -> Verdict | None:
        """The verdict of some work, or that of the exception which ended it."""
        try:
            with time_limit(left):
                try:
                    self._is_interruptible = True
                    return work()
                finally:
                    self._is_interruptible = False
        except OutOfTimeError:
            return Verdict(StopReason.MAX_TIME)
        except BaseException as error:
            if isinstance(error, MemoryError) and not is_from_user_code(error):
                return OUT_OF_MEMORY
            self._note(_original(error))
            return None

    def _left_to_iterate(self) -> float:
        """No time is left after a Ctrl-C that Python has dropped."""
        return self.budget.left_to_iterate() if self._error is None else -math.inf

    def conduct(self, run: Run[Result], store: Callable[[Result], None]) -> Result:
        """Iterate, check, and `store` the result."""
        verdict = None
        if self._error is None:
            verdict = self._attempt(run.iterate, self._left_to_iterate)
        if isinstance(self._error, Exception) and not run.has_begun:
            # The arguments were refused. The results of an earlier fit stay as they are.
            raise self._error
        self._attempt(run.check, self.budget.left_to_check)
        if verdict is None or self._error is not None:
            verdict = Verdict(StopReason.INTERRUPTED)
        try:
            store(result := run.result(verdict))
        except BaseException as error:
            if self._error is not None or isinstance(_original(error), Exception):
                raise
            # A signal handler of the user's cannot be held back, so the step is repeated.
            self._note(_original(error))
            store(result := run.result(Verdict(StopReason.INTERRUPTED)))
        return result
