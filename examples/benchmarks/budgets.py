"""Whether a fit keeps to its budgets, and what it costs around its method.

Run ``python budgets.py [deadlines] [interrupts] [merging] [first_use] [dense_rhs] [overhead]``.
The acetonitrile case runs if its data are there; see `quantum_models.acetonitrile`.
"""

from __future__ import annotations

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import quantum_models as models
from common import in_new_process, peak_memory, run, table, timed

from tensorfit import (
    ALSSolver,
    EigenSolver,
    EvolutionSolver,
    KroneckerSum,
    TensorTrain,
    TTNewtonSolver,
    TTOperator,
    TuckerNewtonSolver,
    compile_kernels,
    eigenpairs,
    evolve,
    problems,
    solve,
    steady_state,
)


def _system(operator: TTOperator, rank: int) -> tuple[Any, ...]:
    return operator, TensorTrain.random(operator.mode_sizes, rank, random_state=0)


def _neel_quench(d: int) -> tuple[Any, ...]:
    start = TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(d)])
    return 1j * problems.heisenberg_chain(d), start, [20]


def _heat(d: int, n: int) -> tuple[Any, ...]:
    return problems.anisotropic_diffusion(d, n), TensorTrain.ones([n] * d), [1]


def molecule(d: int = 12, n: int = 9, count: int = 300) -> TTOperator:
    """Oscillators with random cubic and quartic couplings: an operator of high rank."""
    rng = np.random.default_rng(0)
    couplings = []
    for _ in range(count):
        modes = rng.integers(d, size=rng.integers(3, 5))
        couplings.append((rng.normal() / 100, modes))
    return models.oscillators(1 + np.arange(d) / 2, [n] * d, couplings)


def _fit(kind: Any, **parameters: Any) -> Callable[..., Any]:
    return lambda max_time, *given: kind(max_time=max_time, **parameters).fit(*given)


def _steady(max_time: float, operator: TTOperator) -> TensorTrain:
    return steady_state(operator, max_time=max_time)


ALS = _fit(ALSSolver, tol=1e-10)
# For each case: max_time, the solver, and what builds its arguments.
CASES: dict[str, tuple[float, Callable[..., Any], Callable[[], tuple[Any, ...]]]] = {
    "ALS, Laplace 100^10": (0.5, ALS, lambda: _system(problems.laplace(10, 100), 15)),
    "ALS, Laplace 100000^3": (0.5, ALS, lambda: _system(problems.laplace(3, 100_000), 1)),
    "ALS, potential 100^10": (0.5, ALS, lambda: _system(problems.newton_potential(10, 100), 5)),
    "ALS, diffusion 100^60": (
        0.5,
        ALS,
        lambda: _system(problems.anisotropic_diffusion(60, 100), 1),
    ),
    "ALS, molecule": (4, ALS, lambda: _system(molecule(), 1)),
    "TT Newton, Laplace 100^10": (
        0.5,
        _fit(TTNewtonSolver, tol=1e-10),
        lambda: _system(problems.laplace(10, 100), 15),
    ),
    "Tucker Newton, Laplace 100000^3": (
        0.5,
        _fit(TuckerNewtonSolver, tol=1e-10),
        lambda: _system(problems.laplace(3, 100_000), 1),
    ),
    "Tucker Newton, diffusion 100^4": (
        2,
        _fit(TuckerNewtonSolver, tol=1e-10),
        lambda: _system(problems.anisotropic_diffusion(4, 100), 1),
    ),
    "eigenpairs, diffusion 100^6, k = 60": (
        4,
        _fit(EigenSolver, k=60),
        lambda: (problems.anisotropic_diffusion(6, 100),),
    ),
    "eigenpairs, molecule, k = 7": (10, _fit(EigenSolver, k=7), lambda: (molecule(),)),
    "eigenpairs, cylinder 4 x 6": (
        4,
        _fit(EigenSolver),
        lambda: (models.spins(models.tube(4, 6)),),
    ),
    "eigenpairs, Laplace 100000^6": (
        1,
        _fit(EigenSolver, k=3),
        lambda: (problems.laplace(6, 100_000),),
    ),
    "evolve, quench of 40 spins": (4, _fit(EvolutionSolver), lambda: _neel_quench(40)),
    "evolve, heat 100^20": (1, _fit(EvolutionSolver), lambda: _heat(20, 100)),
    "evolve, heat 100000^3": (1, _fit(EvolutionSolver), lambda: _heat(3, 100_000)),
    "steady_state, 12 spins": (4, _steady, lambda: (problems.lindblad_chain(12),)),
    "steady_state, cascade 64^20": (1, _steady, lambda: (problems.signalling_cascade(20, 64),)),
}
if "ACETONITRILE" in os.environ:
    CASES["eigenpairs, acetonitrile, k = 7"] = (
        10,
        _fit(EigenSolver, k=7),
        lambda: (models.acetonitrile(),),
    )


def _ending(result: Any) -> list[Any]:
    return [getattr(result, name, "") for name in ("residual_", "n_iter_")]


def _limited_fit(name: str) -> list[Any]:
    max_time, fit, build = CASES[name]
    result, seconds = timed(fit, max_time, *build())
    return [
        name,
        max_time,
        seconds,
        seconds / (1.3 * max_time + 0.3),
        peak_memory(),
        *_ending(result),
    ]


def deadlines() -> None:
    """Each fit must be back within 1.3 max_time + 0.3 s, which is a share of 1."""
    header = ["case", "max_time", "seconds", "share", "peak MB", "residual", "iterations"]
    table("Fits with a time limit", header, (in_new_process(_limited_fit, name) for name in CASES))


def _interrupted_fit(name: str) -> list[Any]:
    delay, fit, build = CASES[name]
    given = build()
    timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
    began = time.perf_counter()
    timer.start()
    try:
        fit(None, *given)
    except KeyboardInterrupt:
        return [name, delay, time.perf_counter() - began - delay]
    timer.cancel()
    return [name, delay, "ended"]


def interrupts() -> None:
    """How long the same fits, without a limit, take to return after Ctrl-C."""
    rows = (in_new_process(_interrupted_fit, name) for name in CASES)
    table("Ctrl-C", ["case", "sent after", "seconds to return"], rows)


def merging() -> None:
    """What merging small modes by hand gains. The reshape is not timed."""

    def heat(operator: TTOperator) -> None:
        evolve(operator, TensorTrain.ones(operator.mode_sizes), [0.01, 0.1])

    def row(name: str, call: Any, build: Any, *shapes: tuple[int, ...]) -> list[Any]:
        # The shapes take turns, so that all meet the same state of the machine.
        shapes = build().mode_sizes, *shapes
        rounds = [[timed(call, build().reshape(shape))[1] for shape in shapes] for _ in range(7)]
        plain, *others = np.min(rounds, axis=0)
        merged = min(others)
        return [name, plain, merged, plain / merged]

    # Otherwise Numba would take over in the middle of the comparison.
    compile_kernels()
    grid, chain = problems.quantized_laplace, problems.heisenberg_chain
    cases = [
        ("eigenpairs, (2^9)^2 grid", eigenpairs, lambda: grid(9, 2), (8,) * 6, (512,) * 2),
        ("heat, (2^7)^2 grid", heat, lambda: grid(7, 2), (4,) * 7, (128,) * 2),
        ("eigenpairs, 24 spins", eigenpairs, lambda: chain(24), (4,) * 12, (8,) * 8, (16,) * 6),
        ("evolve, 24 spins", heat, lambda: 10j * chain(24, 0), (4,) * 12, (8,) * 8, (16,) * 6),
    ]
    table("Merging by hand", ["case", "as given", "merged", "gain"], (row(*case) for case in cases))


_SMALL_SCRIPT = """
import tensorfit
operator = tensorfit.problems.quantized_laplace(4, 2)
tensorfit.solve(operator, tensorfit.TensorTrain.ones(operator.mode_sizes))
tensorfit.eigenpairs(tensorfit.problems.ising_chain(20))
"""


def first_use() -> None:
    """A small script with an empty cache for Numba, against the same with Numba turned off."""
    plain = {name: value for name, value in os.environ.items() if name != "TENSORFIT_NUMBA"}

    def seconds(**variables: str) -> float:
        command = [sys.executable, "-c", _SMALL_SCRIPT]
        return timed(lambda: subprocess.run(command, env=plain | variables, check=True))[1]

    with tempfile.TemporaryDirectory() as empty:
        runs = [[seconds(NUMBA_CACHE_DIR=empty), seconds(TENSORFIT_NUMBA="0")] for _ in range(7)]
    fast, without = np.median(runs, axis=0)
    table(
        "A small script",
        ["", "with Numba", "without", "ratio"],
        [["seconds", fast, without, fast / without]],
    )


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
    run(deadlines, interrupts, merging, first_use, dense_rhs, overhead)
