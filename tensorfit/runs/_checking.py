"""True residuals under a time limit: how long one will take, and what to do if that is too long."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from .._clock import SPEED, OutOfTimeError, share_of_time, time_limit
from ._budget import Budget

Result = TypeVar("Result")

# A check may take this share of the time left. One at half its rank fits in the rest twice.
_FIRST_TRY = 0.75
# A check of less work than this is always made. Its time is that of the interpreter and the set-up,
# and says nothing about larger ones.
_SMALL_WORK = 1e8
# Making and moving an entry costs as much as this many operations. At a low rank that dominates.
_ENTRY_WORK = 40


def train_check_work(
    shape: Sequence[int], channels: Sequence[int], limits: Sequence[int], rank: int, loads: int = 0
) -> float:
    """Σ n r (R r' + ρ)², the work of a true residual at this rank, within the `limits`."""
    bonds = [1, *(min(rank, limit) for limit in limits), 1]
    cores = zip(shape, bonds, bonds[1:], channels)
    return float(sum(n * (r + _ENTRY_WORK) * (c * s + loads) ** 2 for n, r, s, c in cores))


class CheckTimer:
    """Times the checks of one fit. `work` gives about the operations of a check at a rank."""

    def __init__(self, budget: Budget, work: Callable[[int], float]) -> None:
        self.budget = budget
        self.work = work
        # Until a check has been timed: its thin matrices reach a tenth of the speed of LAPACK.
        self._speed = SPEED / 10

    def seconds(self, rank: int) -> float:
        """How long a check at this rank should take. Zero if that does not matter."""
        if self.budget.max_time == math.inf or (work := self.work(rank)) < _SMALL_WORK:
            return 0.0
        return work / self._speed

    def reserve(self, rank: int, other_seconds: float = 0.0) -> None:
        """Make the method stop while a check at this rank is affordable, beside other work."""
        self.budget.reserve(2 * self.seconds(rank) + other_seconds)

    def affordable_rank(self, rank: int, share: float = 1 / 2) -> int:
        """The highest rank up to this one whose check takes this `share` of the time left, or zero.

        The default leaves half of the time for the error of the forecast.
        """
        seconds = max(share * self.budget.left_to_check(), 0.0)
        while rank and self.seconds(rank) > seconds:
            rank = 7 * rank // 8
        return rank

    def in_time(self, check: Callable[[int], Result], rank: int, least: int = 1) -> Result:
        """`check` at this rank, or at the highest down to `least` that there is time for.

        A check that runs far over its forecast is given up while there is time for a lower rank.
        If there is none, this raises `OutOfTimeError`.
        """
        budget, least = self.budget, min(least, rank)
        while (rank := self.affordable_rank(rank)) >= least:
            began, is_timed = budget.elapsed(), self.seconds(rank) > 0
            try:
                with time_limit(budget.left_to_check), share_of_time(_FIRST_TRY if is_timed else 1):
                    result = check(rank)
            except OutOfTimeError:
                if not is_timed:
                    raise
                # How far it got is not known. Half the rank takes an eighth of the work.
                rank //= 2
            else:
                if is_timed:
                    self._speed = self.work(rank) / (budget.elapsed() - began)
                return result
        raise OutOfTimeError
