"""Solving with nothing given but a tolerance."""

from __future__ import annotations

from typing import Any

from .._checks import Seed
from ..formats._tensor import Tensor
from ..operators._operator import TTOperator
from ._als import ALSSolver


def solve(
    operator: TTOperator,
    rhs: Any,
    tol: float = 1e-6,
    *,
    x0: Any = None,
    max_rank: Any = None,
    max_time: float | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Tensor:
    """Solve A X = F to a relative residual `tol`, choosing the method and the ranks."""
    solver = ALSSolver(
        tol=tol, max_rank=max_rank, max_time=max_time, random_state=random_state, verbose=verbose
    )
    return solver.fit(operator, rhs, x0).solution_
