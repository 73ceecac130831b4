"""The limits on the iterations and the time of a fit.

With max_time = T, a fit passes three marks:

1. At T, less the time that is reserved for the last check, the budget has `expired`. The method
   stops improving, and winds up its iteration.
2. One `grace` later, an iteration that has not ended is abandoned.
3. At T + 2 `grace` a check is abandoned too, and the fit returns what it has.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field


@dataclass
class Budget:
    """What a fit may spend. The clock starts when the budget is made."""

    max_iter: int
    max_time: float
    started: float = field(default_factory=time.perf_counter)
    _reserved: float = 0.0
    _latest_return: float = math.inf

    @property
    def grace(self) -> float:
        """A tenth of `max_time` and of a second. With less, more work would be thrown away."""
        return (self.max_time + 1) / 10

    def elapsed(self) -> float:
        """Seconds since the fit began."""
        return time.perf_counter() - self.started

    def remaining(self) -> float:
        """Seconds until the first mark; infinite without a limit, negative after it."""
        return self.max_time - self._reserved - self.elapsed()

    def expired(self) -> bool:
        """Whether the method must stop. Cheap enough for inner loops."""
        return self.remaining() <= 0

    def left_to_iterate(self) -> float:
        """Seconds until the second mark."""
        return self.remaining() + self.grace

    def left_to_check(self) -> float:
        """Seconds until the third mark."""
        return min(self.max_time + 2 * self.grace, self._latest_return) - self.elapsed()

    def hurry(self) -> None:
        """Bring the third mark forward to a second from now: someone is waiting for the prompt."""
        self._latest_return = self.elapsed() + 1

    def reserve(self, seconds: float) -> None:
        """Stop the method in time for a check that takes this long."""
        # The time is a forecast, and a wrong one must not take the whole fit.
        self._reserved = min(seconds, self.max_time / 2)
