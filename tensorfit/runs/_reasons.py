"""Why a run can end, in the words that the user reads."""

from __future__ import annotations

import enum
from typing import NamedTuple


class StopReason(str, enum.Enum):
    """Why a fit ended. Only ``CONVERGED`` means that the true residual is at most ``tol``."""

    CONVERGED = "converged"
    RANK_LIMIT = "rank_limit"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    ROUNDING_LEVEL = "rounding_level"
    SINGULAR = "singular"
    STALLED = "stalled"
    PLATEAU = "plateau"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.CONVERGED: "The residual is at most tol.",
    StopReason.RANK_LIMIT: "The residual has levelled off, and the rank is the limit. "
    "Raise max_rank. If an estimator has a fixed rank, raise that or use rank='auto'.",
    StopReason.MAX_ITER: "The solver ran out of iterations. Raise max_iter.",
    StopReason.MAX_TIME: "It ran out of time. Raise max_time, or resume with the result as x0.",
    StopReason.ROUNDING_LEVEL: "tol is below the rounding level of this system, about "
    "1e-16 ‖A‖ ‖X‖ / ‖F‖. Raise tol.",
    StopReason.SINGULAR: "The operator is singular to working precision, and the right-hand side "
    "is not compatible with it. Check the boundary conditions, remove the part of rhs in the null "
    "space (for pure Neumann ends, its mean), or rescale entries that dwarf the others.",
    StopReason.STALLED: "The residual has stopped falling, though the rank is not the limit. The "
    "operator may be singular, indefinite or badly conditioned. Check the boundary conditions, or "
    "try another solver or start.",
    StopReason.PLATEAU: "The held-out error has stopped falling. The noise, the number of samples "
    "or the limit on the ranks sets it.",
    StopReason.CALLBACK: "The callback asked to stop.",
    StopReason.INTERRUPTED: "The fit was interrupted. Resume with the result as x0.",
}


class Verdict(NamedTuple):
    """A stop reason, and its cause and remedy where more is known than the reason says."""

    reason: StopReason
    detail: str = ""

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return self.detail or self.reason.message


OUT_OF_MEMORY = Verdict(
    StopReason.RANK_LIMIT,
    "Memory is the limit: a higher rank does not fit in what this process may use. Raise tol, or "
    "give the process more memory; the solution may have no low rank.",
)
