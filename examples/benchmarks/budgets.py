"""Whether a fit keeps to its budgets, and what it costs around its method.

Run ``python budgets.py [deadlines] [dense_rhs] [overhead]``.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from common import in_new_process, peak_memory, run, table, timed

from tensorfit import (
    ALSSolver,
    KroneckerSum,
    TensorTrain,
    TTNewtonSolver,
    TuckerNewtonSolver,
    problems,
    solve,
)

MAX_TIME = 0.5
# The operator, its order and mode size, the rank of the right-hand side, and the solver.
DEADLINES: list[tuple[Callable[..., Any], int, int, int, Any]] = [
    (problems.laplace, 10, 100, 15, ALSSolver),
    (problems.laplace, 10, 100, 15, TTNewtonSolver),
    (problems.laplace, 3, 100_000, 1, ALSSolver),
    (problems.laplace, 3, 100_000, 1, TuckerNewtonSolver),
    (problems.newton_potential, 10, 100, 5, ALSSolver),
    (problems.anisotropic_diffusion, 60, 100, 1, ALSSolver),
]


def _limited_fit(build: Callable[..., Any], d: int, n: int, rank: int, kind: Any) -> list[Any]:
    operator = build(d, n)
    rhs = TensorTrain.random(operator.mode_sizes, rank, random_state=0)
    solver, seconds = timed(kind(tol=1e-10, max_time=MAX_TIME).fit, operator, rhs)
    name = f"{build.__name__}({d}, {n}), F of rank {rank}"
    return [name, kind.__name__, seconds, peak_memory(), solver.residual_, solver.n_iter_]


def deadlines() -> None:
    """Each fit should be back within a second of its limit."""
    header = ["system", "solver".rjust(18), "seconds", "peak MB", "residual", "iterations"]
    rows = (in_new_process(_limited_fit, *case) for case in DEADLINES)
    table(f"max_time={MAX_TIME}", header, rows)


def dense_rhs(n: int = 512) -> None:
    """An array of rank two should cost the same as its train."""
    grid = np.linspace(0, 1, n)
    array = np.sin(3 * grid[:, None] + grid)
    ways = {
        "the array": lambda: solve(problems.laplace(2, n), array),
        "through from_dense": lambda: solve(problems.laplace(2, n), TensorTrain.from_dense(array)),
    }
    rows = (
        [name, statistics.median(timed(way)[1] for _ in range(5))] for name, way in ways.items()
    )
    table(f"A {n} × {n} right-hand side of rank 2", ["given as", "seconds"], rows)


def overhead(d: int = 40) -> None:
    """A fit that only checks an exact start: all that a solve costs beside its sweeps."""
    ones = TensorTrain.rank_one([np.ones(2)] * d)

    def fit_twice() -> list[float]:
        operator = KroneckerSum([np.array([[2.0, -1], [-1, 2]])] * d)
        start = ones / d
        return [1e3 * timed(ALSSolver().fit, operator, ones, start)[1] for _ in range(2)]

    first, second = np.median([fit_twice() for _ in range(21)], axis=0)
    rows = [["new operator", first], ["known operator", second]]
    table(f"No sweep, {d} modes of size 2", ["fit", "milliseconds"], rows)


if __name__ == "__main__":
    run(deadlines, dense_rhs, overhead)
