"""The history of a fit, who is told of it, and the stops that any method must obey."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ._budget import Budget
from ._reasons import StopReason

RowType = TypeVar("RowType")
# Is told the number of an iteration, its row, and a way to get its iterate. True stops the fit.
Listener = Callable[[int, Any, Callable[[], Any]], bool]

# After this many iterations without a check, one is made whatever the method expects. Only checks
# can show a stall, but each may cost as much as an iteration.
_MOST_UNCHECKED = 4


class Record(Generic[RowType]):
    """One row for the start, and one for each iteration."""

    def __init__(self, budget: Budget, listener: Listener | None = None) -> None:
        self.budget = budget
        self.listener = listener
        self.rows: list[RowType] = []
        self.out_of_time = False
        self.asked_to_stop = False

    def add(self, row: RowType) -> None:
        """Append a row. The clock is read here, so that `stop_reason` holds until the next."""
        self.rows.append(row)
        self.out_of_time = self.budget.expired()

    def tell(self, produce: Callable[[], Any]) -> None:
        """Show the latest row to the listener. `produce` makes its iterate, on request."""
        if self.listener is not None:
            self.asked_to_stop = self.listener(len(self.rows) - 1, self.rows[-1], produce)

    @property
    def stop_reason(self) -> StopReason | None:
        """Why there must be no further iteration; None if there may be one."""
        if len(self.rows) > self.budget.max_iter:
            return StopReason.MAX_ITER
        if self.out_of_time:
            return StopReason.MAX_TIME
        return StopReason.CALLBACK if self.asked_to_stop else None

    def is_check_overdue(self) -> bool:
        """Whether the rows have long had no `residual`, though their `rank` no longer rises."""
        rows: list[Any] = self.rows
        recent = rows[-1 - _MOST_UNCHECKED : -1]
        if len(recent) < _MOST_UNCHECKED or not all(math.isnan(row.residual) for row in recent):
            return False
        return rows[-1].rank <= max(row.rank for row in recent)
