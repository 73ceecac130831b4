"""What happens before the first iteration: time limits, meshes as modes, and complex shifts.

python examples/benchmarks/setup_costs.py [time_limit] [mesh] [helmholtz] [newton]
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from cases import CASES
from common import in_new_process, peak_memory, run, table, timed, with_rhs

from tensorfit import ALSSolver, KroneckerSum, TensorTrain, TTNewtonSolver, identity, problems


def _mesh(points: int, dim: int) -> Any:
    """The Dirichlet Laplacian on the unit cube, as one sparse matrix."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(points, points))
    return reduce(scipy.sparse.kronsum, [line * (points + 1) ** 2] * dim).tocsc()


def _limited(d: int, n: int, rank: int) -> tuple[float, float, float]:
    operator = problems.laplace(d, n)
    rhs = TensorTrain.random(operator.mode_sizes, rank, random_state=0)
    solver, seconds = timed(ALSSolver(max_time=0.5).fit, operator, rhs)
    return seconds, solver.residual_, peak_memory()


def time_limit(sizes: Any = ((10, 100, 15), (3, 100_000, 1))) -> None:
    """A fit must be back within a second of its limit."""
    rows = ((f"d, n, rank of F = {size}", *in_new_process(_limited, *size)) for size in sizes)
    table("max_time=0.5", ["Laplacian", "seconds", "residual", "peak MB"], rows)


def mesh(points: int = 30) -> None:
    """The set-up for a 3D mesh as one mode, in units of SciPy's default factorization of it."""
    matrix = _mesh(points, 3)
    operator, rhs = with_rhs(KroneckerSum([matrix, _mesh(20, 1), _mesh(20, 1)]))
    solver, seconds = timed(ALSSolver(max_iter=0).fit, operator, rhs)
    unit = timed(scipy.sparse.linalg.splu, matrix)[1]
    row = f"{points}^3 points", seconds, seconds / unit, solver.residual_
    table("A mesh as a mode", ["mesh", "seconds", "factorizations", "residual"], [row])


def helmholtz(d: int = 10, n: int = 100) -> None:
    """A damped Helmholtz shift against a positive one, with k² twice the lowest eigenvalue."""
    square = 2 * d * (np.pi / 20) ** 2
    rows = []
    for name, shift in (("+ k^2", square), ("- (1 + 0.5i) k^2", -(1 + 0.5j) * square)):
        operator = problems.laplace(d, n) + shift * identity([n] * d)
        solver, seconds = timed(ALSSolver().fit, *with_rhs(operator))
        rows.append((name, seconds, max(solver.ranks_), solver.residual_))
    table("Shifted Laplacian, 1e-6", ["shift", "seconds", "rank", "residual"], rows)


def newton(names: Any = tuple(CASES)[:3]) -> None:
    """TT Newton against ALS on the paper's cases, each from a fresh operator; the best of three."""

    def seconds(make: Any, name: str) -> float:
        build, tol = CASES[name]
        return min(timed(make(tol=tol).fit, *with_rhs(build()))[1] for _ in range(3))

    times = ((name, seconds(TTNewtonSolver, name), seconds(ALSSolver, name)) for name in names)
    rows = ((name, own, other, own / other) for name, own, other in times)
    table("TT Newton over ALS", ["case", "Newton", "ALS", "ratio"], rows)


if __name__ == "__main__":
    run(time_limit, mesh, helmholtz, newton)
