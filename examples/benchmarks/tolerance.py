"""Solving with only a tolerance: the residuals, the ranks, and repeated solves."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np
from cases import CASES
from common import run, table, timed, true_residual, with_rhs

from tensorfit import ALSSolver, TensorTrain, TTNewtonSolver, identity, problems, solve


def ranks() -> None:
    """The rank that `solve` returns, beside the least at which ALS reaches the tolerance."""

    def row(name: str) -> tuple[Any, ...]:
        (operator, rhs), tol = with_rhs(CASES[name].build()), CASES[name].tol
        x, seconds = timed(solve, operator, rhs, tol)
        found = max(x.ranks)

        def suffices(rank: int) -> bool:
            return ALSSolver(rank, tol=tol, max_iter=12).fit(operator, rhs, x).converged_

        least = bisect_left(range(found), True, lo=1, key=suffices)
        return name, tol, true_residual(operator, x, rhs), seconds, found, least

    header = "case", "tol", "residual", "seconds", "rank", "least rank"
    table("solve with only tol given", header, map(row, CASES))


def schedule() -> None:
    """The paper's adaptive run, ten iterations at each of the ranks 1, 6, …, 36."""
    operator, rhs = with_rhs(problems.anisotropic_diffusion(10, 100))
    solver = TTNewtonSolver(init="random", warm_start=True, max_iter=10, tol=1e-9)

    def rows() -> Iterator[tuple[Any, ...]]:
        total = 0.0
        for rank in range(1, 37, 5):
            total += timed(solver.set_params(rank=rank).fit, operator, rhs)[1]
            fixed = TTNewtonSolver(rank, tol=1e-9, max_iter=30).fit(operator, rhs)
            residuals = [true_residual(operator, s.solution_, rhs) for s in (solver, fixed)]
            yield f"rank {rank}", total, *residuals
        fresh = with_rhs(problems.anisotropic_diffusion(10, 100))
        free, seconds = timed(TTNewtonSolver(tol=1e-3).fit, *fresh)
        name = f"TTNewtonSolver(tol=1e-3), rank {max(free.ranks_)}"
        yield name, seconds, true_residual(operator, free.solution_, rhs), ""

    table("Diffusion, d = 10", ("", "seconds so far", "residual", "at fixed rank"), rows())


def heat() -> None:
    """100 implicit Euler steps from three eigenvectors, against their known decay."""
    d, n, step = 10, 100, 0.02
    operator = identity([n] * d) + step * problems.laplace(d, n)
    angles = np.pi * np.array([1, 2, 3]) / (n + 1)
    modes = [TensorTrain.rank_one([np.sin(a * np.arange(1, n + 1))] * d) for a in angles]
    decays = (1 + step * d * (2 - 2 * np.cos(angles)) * ((n + 1) / 20) ** 2) ** -100
    exact = decays[0] * modes[0] + decays[1] * modes[1] + decays[2] * modes[2]

    def row(kind: Any) -> tuple[Any, ...]:
        solver, x = kind(tol=1e-9, warm_start=True), modes[0] + modes[1] + modes[2]
        total, largest = 0.0, 0
        for _ in range(100):
            total += timed(solver.fit, operator, x)[1]
            x, largest = solver.solution_, max(largest, *solver.ranks_)
        return kind.__name__, total, largest, (x - exact).norm() / exact.norm()

    header = "solver", "seconds", "largest rank", "error"
    table("The heat equation, d = 10, rank 3", header, map(row, (ALSSolver, TTNewtonSolver)))


if __name__ == "__main__":
    run(ranks, schedule, heat)
