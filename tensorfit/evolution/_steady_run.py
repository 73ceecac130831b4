"""A steady state from beginning to end: the searches for it, and what is wrong with the result."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..formats._train import TensorTrain
from ..runs._reasons import StopReason, Verdict
from ._steady import Found, NullProblem, NullSearch, angle

# The accuracy of a search from another start, and the angle to the first result, in multiples of
# it, from which the two are different states.
_SECOND_TOL = 1e-4
_DIFFERENT = 100
# A later search is given up at this multiple of the highest rank of the first, or of the next
# number. A test must not cost far more than the result.
_SECOND_RANKS = 2
_LEAST_RANK = 20

_REMEDIES = {
    StopReason.ROUNDING_LEVEL: "Rounding errors are the limit. Raise tol.",
    StopReason.STALLED: "The iteration has stopped improving. There may be no steady state, or "
    "several. Check the operator, or pass a late state of evolve as x0.",
}


class SteadyRun:
    """A search from the first of some `starts`, in the three steps that the guard calls.

    The other starts test its result.
    """

    has_begun = True

    def __init__(
        self,
        problem: NullProblem,
        starts: Sequence[TensorTrain],
        tol: float,
    ) -> None:
        self.problem = problem
        self.tol = tol
        self._first = NullSearch(problem, starts[0], tol)
        self._others = starts[1:]
        self._found: Found | None = None
        self._is_unique = True

    def _search_again(self, start: TensorTrain, tol: float) -> Found:
        most_rank = _SECOND_RANKS * max(self._first.highest_rank, _LEAST_RANK)
        return NullSearch(self.problem, start, tol, self._found, most_rank).search()

    def iterate(self) -> Verdict:
        """Search, and then test that the result is the slowest mode and the only null vector."""
        self._found = found = self._first.search()
        # A symmetry of a start can hide the null vector from it, and lead to a faster mode.
        for start in self._others:
            if found.rate:
                other = self._search_again(start, self.tol)
                if other.reason is StopReason.CONVERGED and abs(other.rate) < abs(found.rate):
                    self._found = found = other
        if not found.rate and found.residual <= self.tol:
            loose = max(self.tol, _SECOND_TOL)
            for start in self._others:
                other = self._search_again(start, loose)
                # Among many null vectors a search can wander for ever, so it need not converge.
                gap = angle(found.train._slices, other.train._slices)
                if other.is_null and gap > min(_DIFFERENT * loose, 0.3):
                    self._is_unique = False
                    break
        return Verdict(StopReason.CONVERGED)

    def check(self) -> None:
        """Judge the last iterate of a first search that was cut short."""
        if self._found is None:
            self._found = self._first.judged()._replace(reason=StopReason.MAX_TIME, rate=0.0)

    def _complaint(self, found: Found, verdict: Verdict) -> str:
        was_cut_short = verdict.reason is not StopReason.CONVERGED
        if found.rate:
            operator = self.problem.operator
            rate = found.rate * math.ldexp(operator.size, min(operator.exponent, 1000))
            return (
                "found that no steady state exists: the mode nearest to one has the eigenvalue "
                f"{rate:.3g}, and is returned. Check the boundary conditions, and whether "
                "probability leaks out of the last states."
            )
        if not self._is_unique:
            return (
                "found that the steady state is not unique: another start led to another one, "
                "so the result is one of many. To fix a conserved number, pass an x0 that has it. "
                "For the state that any start tends to, use evolve with a long time."
            )
        if not was_cut_short:
            verdict = Verdict(found.reason)
        remedy = verdict.detail or _REMEDIES.get(verdict.reason, verdict.message)
        if found.reason is StopReason.CONVERGED:
            return f"could not test that its result is unique. {remedy}" if was_cut_short else ""
        residual = "that is unknown" if math.isnan(found.residual) else f"of {found.residual:.2e}"
        return (
            f"stopped at a residual {residual} and an estimated error of {min(found.error, 1):.2e}"
            f", with tol={self.tol:.2e}, at rank {max(found.train.ranks)}. {remedy}"
        )

    def result(self, verdict: Verdict) -> tuple[TensorTrain, str]:
        """X with the weighted sum one, and the text of a warning if there is cause for one."""
        first = self._first
        found = self._found or Found(first.train(), math.nan, first.error, verdict.reason)
        complaint, state = self._complaint(found, verdict), found.train
        if (normalized := self.problem.normalized(state)) is None:
            without_sum = (
                "found a null vector whose weighted sum is zero, so no steady state has the sum 1. "
                "Check weights. The result has norm one."
            )
            return state, complaint or without_sum
        return normalized, complaint
