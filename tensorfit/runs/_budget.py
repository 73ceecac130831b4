"""The limits on the iterations and the time of a run."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

# The seconds by which closing work may pass `max_time`. With less, more runs would have to stop
# early, or to drop their last iterate for want of time to check it.
GRACE = 0.6


class OutOfTimeError(Exception):
    """Ends a sweep, whose remaining visits could take long at a high rank."""


@dataclass
class Budget:
    """What a run may spend. The clock starts when the budget is made."""

    max_iter: int
    max_time: float
    started: float = field(default_factory=time.perf_counter)
    _reserved: float = 0.0

    def elapsed(self) -> float:
        """Seconds since the run began."""
        return time.perf_counter() - self.started

    def remaining(self) -> float:
        """Seconds left to the method; infinite without a limit, negative when overdue."""
        return self.max_time - self._reserved - self.elapsed()

    def expired(self) -> bool:
        """Whether the method must stop. Cheap enough for inner loops."""
        return self.remaining() <= 0

    def reserve(self, seconds: float) -> None:
        """Stop the method in time for closing work that takes this long."""
        # The time is an estimate, and a wrong one must not take the whole run.
        self._reserved = min(max(seconds - GRACE / 2, 0.0), self.max_time / 2)

    def affords(self, seconds: float) -> bool:
        """Whether closing work that takes this long may begin now."""
        return seconds <= max(self.max_time - self.elapsed(), -GRACE / 2) + GRACE
