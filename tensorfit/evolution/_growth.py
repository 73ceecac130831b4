"""How fast errors grow under a constant A, by splitting a perturbation Z over twice the span.

A `Perturbation` solves for slabs, which would cost several times a whole integration by splitting.
With a constant A one run will do for the errors of all steps, and it can go on beyond the span.
That is the power method: a direction that grows comes to dominate Z even from a small share of it,
and the second half of the run shows its rate. What a wave amplifies at once stays a mere factor.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._checks import Array
from .._clock import OutOfTimeError
from ..runs._reasons import StopReason
from ._invariants import is_unitary
from ._perturbation import noisy, other_labels
from ._rough_flow import LEAST_RANK, TOL, combined, unforced
from ._splitting import Splitting
from ._states import States


def _as_state(cores: list[Array]) -> States:
    return States(cores, np.ones((1, 1)), np.zeros(1, int))


def _perturbation(first: Splitting, tails: Sequence[list[Array]]) -> Splitting:
    """The integrator for Z, which begins as noise and the `tails`, with norm one once balanced."""
    problem, budget = first.problem, copy.copy(first.problem.budget)
    budget.max_iter += 100 * len(first.record.rows)
    times = first.span * np.array([1.0, 2.0])
    longer = replace(problem, equation=unforced(problem.equation), times=times, budget=budget)
    z = Splitting(longer, TOL)
    z.limit_ranks(LEAST_RANK + max(row.rank for row in first.record.rows) // 4)
    typical = first.balanced(_as_state(first.step_errors[0].state)).cores(0)
    noise = noisy(combined([(0.0, typical)])[1], 1.0, z.equation.sector, problem.rng)
    tails = [*tails, *other_labels(z.equation, problem.rng)]
    parts = [noise, *(first.balanced(_as_state(tail)).cores(0) for tail in tails)]
    z.start_from(_as_state(combined([(0.0, part) for part in parts])[1]))
    return z


def growth(first: Splitting, tails: Sequence[list[Array]]) -> tuple[float, float] | None:
    """The rate r and log K, for ‖Z(t)‖ ≤ K exp(−r t); None if Z could not be followed."""
    if is_unitary(unforced(first.problem.equation)):
        return 0.0, 0.0
    z, reason = _perturbation(first, tails), None
    with suppress(OverflowError):
        reason = z.run()
    if reason is StopReason.MAX_TIME:
        raise OutOfTimeError
    if reason is not StopReason.CONVERGED:
        return None
    steps = [error.step for error in z.step_errors]
    times = np.concatenate([s.start + s.length * np.append(s.outputs, 1.0) for s in steps])
    logs = np.concatenate([error.log_norms for error in z.step_errors])
    rate = (np.interp(first.span, times, logs) - logs[-1]) / first.span
    return rate, max((logs + rate * times).max(), 0.0)
