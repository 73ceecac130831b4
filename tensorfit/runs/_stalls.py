"""When an iteration counts as stalled. One policy serves every method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


class Window(NamedTuple):
    """A residual has levelled off if this many checks have lowered it by less than this share."""

    checks: int
    share: float


# A longer window or a smaller share wastes iterations on a lost run; the reverse gives up on a
# slow one. The better a halt is explained, the less patience it gets.
AT_ROUNDING_LEVEL = Window(2, 0.3)
BLOCKED = Window(3, 0.01)
UNEXPLAINED = Window(12, 0.001)
# Not yet a stall, but a reason for a method to try something else.
SLOW = Window(2, 0.1)

# An error up to this many times the rounding level is put down to rounding.
ROUNDING_MARGIN = 100
# The share by which a cost must fall to count as progress.
_COST_SHARE = 1e-3


@dataclass
class StallPolicy:
    """Follows the checks of a run.

    `at_rounding_level` says whether rounding errors can explain the residual. It may be costly,
    and is asked only once the residual has levelled off.
    """

    at_rounding_level: Callable[[], bool]
    # Whether a rank limit holds the residual up, by the latest word of the method.
    limited: bool = False
    # Whether the operator has vanished on some direction, to working precision.
    singular: bool = False
    _residuals: list[float] = field(default_factory=list)
    _cost_fell: list[bool] = field(default_factory=list)
    _lowest_cost: float = math.inf

    def record(self, residual: float, cost: float = math.nan, cost_noise: float = 0.0) -> None:
        """Add a check. `cost` is what the method minimizes, if anything, up to `cost_noise`."""
        fell = cost < self._lowest_cost - max(_COST_SHARE * abs(cost), cost_noise)
        if fell:
            self._lowest_cost = cost
        self._residuals.append(residual)
        self._cost_fell.append(fell)

    def restart(self) -> None:
        """Forget the checks so far, to give another method its own chance."""
        self._residuals.clear()
        self._cost_fell.clear()
        self._lowest_cost = math.inf

    def levelled(self, window: Window) -> bool:
        """Whether the latest checks show no progress.

        Far from the solution the residual can stand still while the cost falls; that is progress.
        """
        span = window.checks
        if len(self._residuals) <= span or any(self._cost_fell[-span:]):
            return False
        # Residuals need not fall steadily, so the best of each stretch is compared.
        recent = min(self._residuals[-span:])
        before = min(self._residuals[-3 * span : -span])
        return recent > (1 - window.share) * before

    def is_stalled(self, grew: bool = False, limited: bool = False) -> bool:
        """Whether more of the same is in vain, given what the method knows. This ends nothing."""
        self.limited = limited
        blocked = not grew and (limited or self.singular)
        if self.levelled(UNEXPLAINED) or (blocked and self.levelled(BLOCKED)):
            return True
        return self.levelled(AT_ROUNDING_LEVEL) and self.at_rounding_level()
