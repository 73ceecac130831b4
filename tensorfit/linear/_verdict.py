"""The one place that decides why a solve ended."""

from __future__ import annotations

import math

from .._linalg import EPSILON
from ..manifolds._geometry import TRAIN
from ..runs._reasons import OUT_OF_MEMORY, StopReason, Verdict
from ._candidates import Candidate
from ._monitor import Monitor

# From this amplification on, the condition is the cause of a rounding level, and not a tiny `tol`.
_ILL_CONDITIONED = 1e6
# The same for the factor by which cancellation among the cores raises the rounding level.
_CANCELLING = 300
# A singular local operator does not matter to a residual this small: F is compatible.
_COMPATIBLE = 1e-10


def decide(monitor: Monitor) -> Verdict:
    """Why a method has returned, given its record."""
    if monitor.best_residual <= monitor.problem.tol:
        return Verdict(StopReason.CONVERGED)
    if monitor.has_settled:
        return Verdict(StopReason.SINGULAR)
    if monitor.stop_reason is not None:
        return Verdict(monitor.stop_reason)
    return _diagnose(monitor)


def _diagnose(monitor: Monitor) -> Verdict:
    """The cause of a stall."""
    problem, stalls = monitor.problem, monitor.stalls
    best, latest = monitor.best, monitor.latest
    if best is None or latest is None or monitor.attainable:
        return Verdict(StopReason.SINGULAR)
    if latest.is_blown_up:
        other_cause = " A regular operator with a condition number beyond 1e15 looks the same."
        return Verdict(StopReason.SINGULAR, StopReason.SINGULAR.message + other_cause)
    if best.explains(best.residual):
        return _rounding_verdict(best)
    if stalls.singular and best.residual > _COMPATIBLE:
        return Verdict(StopReason.SINGULAR)
    ranks = latest.tensor.ranks[1:-1] if problem.geometry is TRAIN else latest.tensor.ranks
    if stalls.limited or problem.is_limited(ranks):
        highest = max(row.rank for row in monitor.rows)
        return OUT_OF_MEMORY if highest >= problem.memory_rank else Verdict(StopReason.RANK_LIMIT)
    if monitor.at_rounding_level:
        return _rounding_verdict(latest)
    return Verdict(StopReason.STALLED)


def _rounding_verdict(iterate: Candidate) -> Verdict:
    """What has raised the rounding level above `tol`."""
    cancellation = iterate.problem.precision / (EPSILON * math.sqrt(iterate.tensor.ndim))
    causes = []
    if iterate.amplification > _ILL_CONDITIONED:
        causes.append(
            "The system is ill-conditioned, with a condition number of at least "
            f"{iterate.amplification:.0e}, so rounding X alone leaves such a residual. X may be as "
            "accurate as a dense solve would make it. Raise tol, or use a better conditioned "
            "form of the system."
        )
    if cancellation > _CANCELLING:
        causes.append(
            "The operator's cores are in a gauge in which their terms cancel, and that raises the "
            f"rounding level {cancellation:.0e} times. Build the operator from its terms, with "
            "KroneckerSum, KroneckerProduct or TTOperator.from_terms."
        )
    return Verdict(StopReason.ROUNDING_LEVEL, " ".join(causes))
