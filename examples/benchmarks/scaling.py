"""How the time per iteration and the memory grow with the order and the mode size."""

from __future__ import annotations

import tracemalloc
from typing import Any

import numpy as np
from common import in_new_process, run, table, with_rhs

from tensorfit import ALSSolver, TTNewtonSolver, TuckerNewtonSolver, problems

RANK = 10


def measure(kind: Any, d: int, n: int) -> tuple[float, float]:
    """The median seconds of an iteration, its checks included, and the peak MB of the arrays."""
    system = with_rhs(problems.anisotropic_diffusion(d, n))
    solver = kind(RANK, tol=0, max_iter=5, check_every=1).fit(*system)
    seconds = float(np.median(np.diff(solver.history_["time"])))
    system = with_rhs(problems.anisotropic_diffusion(d, n))
    tracemalloc.start()
    solver.set_params(max_iter=2).fit(*system)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def growth() -> None:
    """Ten times the order, and ten times the mode size."""

    def row(kind: Any, *sizes: tuple[int, int]) -> tuple[Any, ...]:
        runs = [[in_new_process(measure, kind, *size) for size in sizes] for _ in range(3)]
        small, large = np.median(runs, axis=0).tolist()
        name = "{} {} to {}".format(kind.__name__, *sizes)
        return name, large[0], large[0] / small[0], large[1], large[1] / small[1]

    plans = [(kind, (60, 100), (600, 100)) for kind in (ALSSolver, TTNewtonSolver)]
    plans += [(kind, (10, 1000), (10, 10000)) for kind in (ALSSolver, TTNewtonSolver)]
    plans += [(TuckerNewtonSolver, (3, 1000), (3, 10000))]
    header = "solver and (d, n)", "seconds", "time ratio", "MB", "memory ratio"
    table(f"Diffusion at rank {RANK}", header, (row(*plan) for plan in plans))


if __name__ == "__main__":
    run(growth)
