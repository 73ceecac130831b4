"""The TT solvers at a given rank, on the problems of Kressner, Steinlechner and Vandereycken."""

from __future__ import annotations

from statistics import median
from typing import Any

import numpy as np
from common import in_new_process, peak_memory, run, table, timed, true_residual, with_rhs

from tensorfit import ALSSolver, RiemannianRichardson, TensorTrain, TTNewtonSolver, problems

HEADER = "run", "iterations", "seconds", "peak MB", "residual"


def measure(build: Any, d: int, n: int, solver: Any) -> tuple[Any, ...]:
    """One fit, in this process."""
    operator, rhs = with_rhs(build(d, n))
    seconds, memory = timed(solver.fit, operator, rhs)[1], peak_memory()
    return solver.n_iter_, seconds, memory, true_residual(operator, solver.solution_, rhs)


def sixty_dimensions() -> None:
    """Both problems at d = 60 and n = 100, from both starts."""
    for build, rank, tol in (
        (problems.anisotropic_diffusion, 25, 1e-4),
        (problems.newton_potential, 10, 1e-5),
    ):
        rows = (
            (f"{kind.__name__}, {init} start", *in_new_process(measure, build, 60, 100, solver))
            for init in ("laplace", "random")
            for kind in (TTNewtonSolver, ALSSolver)
            for solver in [kind(rank, tol=tol, init=init)]
        )
        table(f"{build.__name__}, d = 60, rank {rank}, tol = {tol:g}", HEADER, rows)


def richardson() -> None:
    """Both Richardson variants in the TT format."""
    rows = (
        (variant, *in_new_process(measure, problems.newton_potential, 20, 50, solver))
        for variant in ("riemannian", "truncated")
        for solver in [RiemannianRichardson(10, tol=1e-4, variant=variant)]
    )
    table("Richardson, newton_potential, d = 20, n = 50, rank 10, tol = 1e-4", HEADER, rows)


def mesh() -> None:
    """Newton's iterations from random starts, for a solution of rank 3."""

    def iterations(d: int, n: int, seed: int) -> float:
        operator = problems.anisotropic_diffusion(d, n)
        rhs = operator @ TensorTrain.random(operator.mode_sizes, 3, random_state=100 + seed)
        solver = TTNewtonSolver(3, init="random", random_state=seed).fit(operator, rhs)
        return solver.n_iter_ if solver.converged_ else np.inf

    sizes = 60, 200, 600
    rows = (
        (f"d = {d}", *(median(iterations(d, n, seed) for seed in range(7)) for n in sizes))
        for d in (10, 30)
    )
    table("Median iterations to 1e-6 over 7 starts", ("", *(f"n = {n}" for n in sizes)), rows)


def potential() -> None:
    """The error of the ten Gaussians at d = 60, for every value of ‖x‖ on the grid."""
    d, n = 60, 100
    half = 10 / (n + 1)
    # The coordinates are odd multiples of h/2, so ‖x‖² is (d + 8k) h²/4.
    squares = np.arange(d, d * (n - 1) ** 2 + 1, 8) * half**2
    values = np.zeros_like(squares)
    cores = (problems.newton_potential(d, n) - problems.laplace(d, n)).to_cores()
    # Each channel is a Gaussian w exp(−t ‖x‖²); two grid points give its w and t.
    for channel in range(cores[0].shape[3]):
        diagonals = [
            core[channel * (len(core) > 1), :, :, channel * (core.shape[3] > 1)].diagonal()
            for core in cores
        ]
        rate = np.log(diagonals[0][n // 2] / diagonals[0][n // 2 + 1]) / (8 * half**2)
        centre = np.prod([diagonal[n // 2] for diagonal in diagonals])
        values += centre * np.exp(-rate * (squares - squares[0]))
    error = 100 * float(np.abs(values * np.sqrt(squares) - 1).max())
    table("The 10-term potential against 1/‖x‖", ("", "largest error, %"), [("d = 60", error)])


if __name__ == "__main__":
    run(sixty_dimensions, richardson, mesh, potential)
