"""Time to a tolerance, against the C++ AMEn solver of torchTT.

    pip install matplotlib torch==2.13.0 setuptools wheel ninja numpy opt_einsum
    pip install --no-binary torchtt --no-build-isolation torchtt==0.5.0
    python examples/benchmarks/peer.py

Every run has a new process and all cores. Our clock covers the whole call, from cold caches to the
true residual. The peer is warmed up on a small system first.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from cases import CASES
from common import in_new_process, independent_residual, peak_memory, table, timed, with_rhs

from tensorfit import TTNewtonSolver, interop, problems, solve

NAMES = list(CASES)[:6]
SOLVERS = "torchTT", "solve", "TTNewtonSolver"


class Run(NamedTuple):
    """The outcome of one solve."""

    seconds: float
    megabytes: float
    rank: int
    residual: float


def _peer(operator: Any, rhs: Any, tol: float) -> tuple[Any, float]:
    import torchtt

    assert torchtt.solvers.cpp_enabled(), "This torchTT lacks the C++ solver; build it from source."
    system = map(interop.to_torchtt, (operator, rhs))
    x, seconds = timed(lambda a, f: torchtt.solvers.amen_solve(a, f, eps=tol, nswp=40), *system)
    return interop.from_torchtt(x), seconds


def measure(solver: str, name: str, tol: float) -> Run:
    """One solve, in this process."""
    operator, rhs = with_rhs(CASES[name].build())
    if solver == "torchTT":
        _peer(*with_rhs(problems.laplace(4, 20)), 1e-3)
        x, seconds = _peer(operator, rhs, tol)
    elif solver == "solve":
        x, seconds = timed(solve, operator, rhs, tol)
    else:
        x, seconds = timed(lambda: TTNewtonSolver(tol=tol).fit(operator, rhs).solution_)
    return Run(seconds, peak_memory(), max(x.ranks), independent_residual(operator, x, rhs))


def compare(name: str, repeats: int, curves: dict[str, list[Run]]) -> Iterator[tuple[Any, ...]]:
    """The table's rows for one case. `curves` gains runs to two looser tolerances as well."""
    tol = CASES[name].tol
    for solver in SOLVERS[: 2 if "convection" in name else 3]:
        runs = [in_new_process(measure, solver, name, tol) for _ in range(repeats)]
        typical = Run(*map(median, zip(*runs)))
        looser = [in_new_process(measure, solver, name, f * tol) for f in (100, 10)]
        curves[solver] = [*looser, typical]
        yield solver, curves["torchTT"][-1].seconds / typical.seconds, *typical


def draw(results: dict[str, dict[str, list[Run]]], path: str) -> None:
    """Residual against time, one panel per case."""
    import matplotlib.pyplot as plt

    rows, columns = -(-len(results) // 3), min(len(results), 3)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(3.6 * columns, 2.9 * rows + 0.3),
        squeeze=False,
        layout="constrained",
    )
    for axis, (name, curves) in zip(axes.flat, results.items()):
        for solver, runs in curves.items():
            seconds, _, _, residuals = zip(*runs)
            label = "torchTT, C++ AMEn" if solver == "torchTT" else f"tensorfit.{solver}"
            axis.loglog(seconds, residuals, "o-", label=label)
        axis.set(title=name, xlabel="seconds", ylabel="true relative residual", xlim=(0.01, 200))
        axis.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the tables and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--figure", default="peer.png")
    options = parser.parse_args()
    results: dict[str, dict[str, list[Run]]] = {n: {} for n in NAMES if options.only in n}
    for name, curves in results.items():
        header = "solver", "speed-up", "seconds", "peak MB", "rank", "residual"
        table(f"{name}, tol = {CASES[name].tol:g}", header, compare(name, options.repeats, curves))
    draw(results, options.figure)


if __name__ == "__main__":
    main()
