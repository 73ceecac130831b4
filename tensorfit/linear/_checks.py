"""Whether a check computes the true residual, or a bound on it from a sketch.

At high ranks the true residual can cost more than all the sweeps, and a sketch far less.
The sketch then stands in, as it does where the time left is too short for the true residual.
"""

from __future__ import annotations

from ..formats._tensor import Tensor
from ..operators._residual import affordable
from ..operators._sketch import sample_count
from ..runs._checking import train_check_work
from ._candidates import Candidate
from ._problem import Problem

# Below this many operations, by the problem's own rough count, a check is too quick to plan.
_QUICK = 1e8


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
    if spent is None or problem.residual_work(max(tensor.ranks)) <= _QUICK:
        return Candidate(problem, tensor, problem.residual(tensor, guess))
    residual, is_bound = problem.residual_or_bound(tensor, guess, spent)
    return Candidate(problem, tensor, residual, is_bound=is_bound)


def made_exact(candidate: Candidate, spent: float) -> Candidate:
    """The same with its true residual in place of a bound, if later sweeps have paid for that."""
    problem, tensor = candidate.problem, candidate.tensor
    if candidate.is_bound:
        exact = problem.residual_within(tensor, candidate.residual, affordable(spent))
        if exact is not None:
            return Candidate(problem, tensor, exact)
    return candidate
