"""Whether a check computes the true residual, or a bound on it from a sketch.

At high ranks the true residual can cost more than all the sweeps, and a sketch far less.
The sketch then goes first. If it shows that `tol` is missed, nothing more is needed. Otherwise the
true residual follows, unless it would cost more than the sweeps have, or more time than is left.
"""

from __future__ import annotations

from .._clock import SPEED, seconds_left
from ..formats._tensor import Tensor
from ..operators._residual import Sketch
from ..operators._sketch import MARGIN, sample_count
from ..runs._checking import train_check_work
from ._candidates import Candidate
from ._problem import Problem

# A sketch goes first if the true residual takes this many times its operations. Where it passes,
# it has been in vain.
_SAVING = 3
# Below this many operations, by the problem's own rough count, a check is too quick to plan.
_QUICK = 1e8


def _is_affordable(sketch: Sketch, spent: float) -> bool:
    """Whether the true residual costs less than what was `spent`, and has ample time."""
    return sketch.exact_operations <= min(spent, SPEED * seconds_left() / 2)


def check_work(problem: Problem, rank: int, spent: float | None) -> float:
    """`Problem.residual_work`, for the cheapest check that `checked` can make in a hurry."""
    work = problem.residual_work(rank)
    if spent is None:
        return work
    shape, channels = problem.rhs.shape, problem.operator.ranks[1:]
    bonds = [1, *(min(rank, limit) for limit in problem.limits), 1]
    kept, columns, sketch = 2 * sample_count(len(shape)), 1, 0.0
    for n, r, s, c in zip(shape, bonds, bonds[1:], channels):
        # Each column is lifted, and then combined into those that are kept.
        sketch += columns * n * c * s * (r + min(kept, columns * n))
        columns = min(columns * n, kept)
    return work * min(sketch / train_check_work(shape, channels, problem.limits, rank), 1.0)


def checked(problem: Problem, tensor: Tensor, guess: float, spent: float | None) -> Candidate:
    """An iterate with its residual, after sweeps of `spent` operations; exact for None."""
    if spent is not None and problem.residual_work(max(tensor.ranks)) > _QUICK:
        sketch = problem.sketch(tensor, guess)
        is_affordable = _is_affordable(sketch, spent)
        if sketch.exact_operations > (_SAVING if is_affordable else 1) * sketch.operations:
            guess = sketch.estimate(problem.rng)
            if guess > problem.tol or not is_affordable:
                return Candidate(problem, tensor, MARGIN * guess, is_bound=True)
    return Candidate(problem, tensor, problem.residual(tensor, guess))


def made_exact(candidate: Candidate, spent: float) -> Candidate:
    """The same with its true residual in place of a bound, if that is affordable."""
    problem, tensor, guess = candidate.problem, candidate.tensor, candidate.residual
    if candidate.is_bound and _is_affordable(problem.sketch(tensor, guess), spent):
        return Candidate(problem, tensor, problem.residual(tensor, guess))
    return candidate
