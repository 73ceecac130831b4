"""The Tucker solvers in three dimensions, against the full grid."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np
import scipy.linalg
from common import in_new_process, peak_memory, run, table, timed, with_rhs

from tensorfit import (
    ALSSolver,
    RiemannianRichardson,
    TensorTrain,
    TuckerNewtonSolver,
    TuckerTensor,
    problems,
)

PROBLEMS = problems.anisotropic_diffusion, problems.newton_potential


def diffusion_stencil(x: np.ndarray, alpha: float = 0.25) -> np.ndarray:
    """`anisotropic_diffusion` times a full array, a plane at a time so that it stays in cache."""
    padded, result = np.pad(x, 1), np.empty_like(x)
    for i, (below, plane, above) in enumerate(zip(padded, padded[1:], padded[2:])):
        mixed = (above - below)[:, 1:-1] + (plane[:, 2:] - plane[:, :-2])
        sides = (above + below)[1:-1, 1:-1] + plane[2:, 1:-1] + plane[:-2, 1:-1]
        sides += plane[1:-1, 2:] + plane[1:-1, :-2]
        result[i] = 6 * x[i] - sides + alpha / 2 * (mixed[2:] - mixed[:-2])
    result *= ((len(x) + 1) / 20) ** 2
    return result


def full_grid_solve(apply: Any, rhs: np.ndarray, tol: float) -> np.ndarray:
    """CG, preconditioned by the fast diagonalization of the Laplacian."""
    n = len(rhs)
    scale = ((n + 1) / 20) ** 2
    values, vectors = scipy.linalg.eigh_tridiagonal(np.full(n, 2 * scale), np.full(n - 1, -scale))
    spectrum = values[:, None, None] + values[:, None] + values

    def transform(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        for _ in range(3):
            x = x.reshape(n, -1).T @ matrix
        return x.reshape(n, n, n)

    x, residual, direction, previous = np.zeros_like(rhs), rhs.copy(), np.zeros_like(rhs), 1.0
    threshold = tol * np.linalg.norm(rhs)
    while np.linalg.norm(residual) > threshold:
        smoothed = transform(transform(residual, vectors) / spectrum, vectors.T)
        energy = np.vdot(residual, smoothed)
        direction *= energy / previous
        direction += smoothed
        image = apply(direction)
        step, previous = energy / np.vdot(direction, image), energy
        x += step * direction
        residual -= step * image
    return x


def dense_residual(apply: Any, x: np.ndarray, rhs: np.ndarray) -> float:
    """‖A X − F‖ / ‖F‖ on the full grid."""
    return float(np.linalg.norm(apply(x) - rhs) / np.linalg.norm(rhs))


def ordering() -> None:
    """All Tucker solvers at rank 15 from a random start, against the best that the rank allows."""
    solvers = {"Newton": TuckerNewtonSolver()} | {
        f"Richardson, {variant}, {terms} terms": RiemannianRichardson(
            format="tucker", variant=variant, n_terms=terms
        )
        for variant in ("riemannian", "truncated")
        for terms in (5, 7, 10)
    }

    def rows(build: Any) -> Iterator[tuple[Any, ...]]:
        operator, rhs = with_rhs(build(3, 100))
        apply, entries = operator.__matmul__, rhs.to_dense()
        best = TuckerTensor.from_dense(full_grid_solve(apply, entries, 1e-11), max_rank=15)
        level = dense_residual(apply, best.to_dense(), entries)
        yield "truncated HOSVD of the solution", level, 1.0, "", ""
        for name, solver in solvers.items():
            solver.set_params(rank=15, init="random", tol=1e-12, check_every=1).fit(operator, rhs)
            residual = dense_residual(apply, solver.solution_.to_dense(), entries)
            near = np.flatnonzero(solver.history_["residual"] <= 2 * level)
            reached = (near[0], solver.history_["time"][near[0]]) if len(near) else ("never", "")
            yield name, residual, residual / level, *reached

    header = "solver", "residual", "to HOSVD", "steps to 2x", "seconds to 2x"
    for build in PROBLEMS:
        table(f"{build.__name__}, d = 3, n = 100, rank 15", header, rows(build))


def rates() -> None:
    """Newton's steps from 1e-2 to 1e-11 for a solution of rank 4."""

    def row(build: Any) -> tuple[Any, ...]:
        operator = build(3, 200)
        rhs = operator @ TuckerTensor.random(operator.mode_sizes, 4, random_state=1)
        solver = TuckerNewtonSolver(4, tol=1e-11, init="random", check_every=1).fit(operator, rhs)
        tail = solver.history_["residual"][solver.history_["residual"] <= 1e-2]
        return build.__name__, len(tail) - 1, " ".join(f"{value:.0e}" for value in tail)

    rows = map(row, (problems.laplace, problems.anisotropic_diffusion))
    table("Zero residual, d = 3, n = 200", ("operator", "steps", "residuals"), rows)


def _at_rank_forty() -> tuple[Any, ...]:
    system = with_rhs(problems.anisotropic_diffusion(3, 100))
    solver, seconds = timed(TuckerNewtonSolver(40).fit, *system)
    return "TuckerNewtonSolver", seconds, peak_memory(), solver.residual_


def memory() -> None:
    """The peak memory at rank 40."""
    header = "solver", "seconds", "peak MB", "residual"
    table("Diffusion, d = 3, n = 100, rank 40", header, [in_new_process(_at_rank_forty)])


def _on_ones(kind: Any, d: int, n: int) -> tuple[Any, float, float]:
    if kind is None:
        return *timed(full_grid_solve, diffusion_stencil, np.ones((n,) * 3), 1e-6), peak_memory()
    system = problems.anisotropic_diffusion(d, n), TensorTrain.rank_one([np.ones(n)] * d)
    return *timed(kind(tol=1e-6).fit, *system), peak_memory()


def full_grid() -> None:
    """Tucker Newton against preconditioned CG on 300³ points."""
    ones, rows = np.ones((300,) * 3), []
    for name, kind in (("CG on the full grid", None), ("TuckerNewtonSolver", TuckerNewtonSolver)):
        results, seconds, megabytes = zip(*(in_new_process(_on_ones, kind, 3, 300) for _ in "123"))
        x, rank = results[0], ""
        if kind is not None:
            x, rank = x.solution_.to_dense(), max(x.ranks_)
        residual = dense_residual(diffusion_stencil, x, ones)
        speed_up = rows[0][2] / median(seconds) if rows else 1.0
        rows.append((name, speed_up, median(seconds), median(megabytes), rank, residual))
    header = "solver", "speed-up", "seconds", "peak MB", "rank", "residual"
    table("Diffusion, d = 3, n = 300, all ones, tol = 1e-6", header, rows)


def crossover() -> None:
    """Where Tucker Newton overtakes ALS: the rule of `solve`."""

    def seconds(kind: Any, d: int, n: int) -> float:
        # The best of three, since the first fit of a process also loads the kernels.
        return min(_on_ones(kind, d, n)[1] for _ in range(3))

    rows = (
        (
            f"d = {d}, n = {n}",
            *(seconds(kind, d, n) for kind in (ALSSolver, TuckerNewtonSolver)),
        )
        for d, n in (
            (2, 1000),
            (3, 100),
            (3, 300),
            (3, 400),
            (3, 500),
            (3, 1000),
            (3, 2000),
            (4, 100),
        )
    )
    table("Seconds for diffusion, all ones, tol = 1e-6", ("", "ALS", "Tucker Newton"), rows)


if __name__ == "__main__":
    run(ordering, rates, memory, full_grid, crossover)
