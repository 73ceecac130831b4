"""PDEs on a QuantizedBox: the time to build and to solve, and the error against a closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from common import run, table, timed

from tensorfit import ALSSolver
from tensorfit.problems import QuantizedBox

HEADER = "problem", "seconds", "to build", "operator rank", "rank", "sweeps", "residual", "error"
MAX_TIME = 60

# The ends, the arguments of `system`, and the solution.
Case = tuple[Any, dict[str, Any], Callable[[np.ndarray], np.ndarray]]


def oscillating() -> Case:
    """−(a u′)′ = 1 with a = 1 / (2 + cos kx), k = 2²⁰ π."""
    k = 2**20 * np.pi

    def u(p: np.ndarray) -> np.ndarray:
        x = p[:, 0]
        return x * (2 - x) + ((1 - x) * np.sin(k * x) + (1 - np.cos(k * x)) / k) / k

    arguments = {"diffusion": lambda p: 1 / (2 + np.cos(k * p[:, 0])), "source": 1}
    return ("dirichlet", "neumann"), arguments, u


def manufactured(contrast: float) -> Case:
    """u = exp(Π x) Π sin πx, which is not separable, with a = 1 + contrast · sin(Σ x)."""

    def u(p: np.ndarray) -> np.ndarray:
        return np.exp(p.prod(axis=1)) * np.sin(np.pi * p).prod(axis=1)

    def a(p: np.ndarray) -> np.ndarray:
        return 1 + contrast * np.sin(p.sum(axis=1))

    def f(p: np.ndarray) -> np.ndarray:
        total = np.zeros(len(p))
        for mode, x in enumerate(p.T):
            others = np.delete(p, mode, axis=1)
            rate = others.prod(axis=1)
            sine, slope = np.sin(np.pi * x), np.pi * np.cos(np.pi * x)
            first = rate * sine + slope
            second = (rate**2 - np.pi**2) * sine + 2 * rate * slope
            divergence = a(p) * second + contrast * np.cos(p.sum(axis=1)) * first
            total -= divergence * np.sin(np.pi * others).prod(axis=1)
        return total * np.exp(p.prod(axis=1))

    return "dirichlet", {"diffusion": a if contrast else 1, "source": f}, u


def corners() -> Case:
    """−Δu = 1 on the square, whose solution is singular in the corners: a Fourier series."""

    def u(p: np.ndarray) -> np.ndarray:
        # The series decays with the distance from the ends in y, so y is the farther coordinate.
        x, y = np.sort(np.minimum(p, 1 - p), axis=1).T[:, :, None]
        k = np.pi * np.arange(1, 4000, 2)
        layers = (np.exp(-k * y) + np.exp(-k * (1 - y))) / (1 + np.exp(-k))
        return (x * (1 - x) / 2)[:, 0] - (4 / k**3 * np.sin(k * x) * layers).sum(axis=1)

    return "dirichlet", {"source": 1}, u


def row(name: str, case: Case, levels: int, dim: int, tol: float, repeats: int = 3) -> Any:
    """The run with the median time, from the coefficients to the solution."""
    ends, arguments, u = case
    box, runs = QuantizedBox(levels, dim, ends), []
    for _ in range(repeats):
        system, building = timed(lambda: box.system(**arguments))
        fit, solving = timed(ALSSolver(tol=tol, max_time=MAX_TIME).fit, *system)
        runs.append((building + solving, building))
    points = np.random.default_rng(0).random((2000, dim))
    error = float(np.abs(box.evaluate(fit.solution_, points) - u(points)).max())
    ranks = max(system[0].ranks), max(fit.solution_.ranks)
    label = f"{name}, {levels} levels, tol {tol:.0e}"
    return label, *sorted(runs)[repeats // 2], *ranks, fit.n_iter_, fit.residual_, error


def multiscale() -> None:
    """The error must be below 1e-7 at 40 levels, and twice the levels at most triple the time."""
    rows = (row("oscillating a", oscillating(), levels, 1, 1e-8) for levels in (20, 40, 80))
    table("One dimension", HEADER, rows)


def square() -> None:
    """The error must be below 1e-6 at 20 levels."""
    cases = {"Poisson": manufactured(0), "variable a": manufactured(0.5), "f = 1": corners()}
    rows = (row(name, case, levels, 2, 1e-7) for levels in (20, 40) for name, case in cases.items())
    table("Two dimensions", HEADER, rows)


def cube() -> None:
    """How far three dimensions get."""
    cases = {"Poisson": manufactured(0), "variable a": manufactured(0.5)}
    rows = (
        row(name, case, levels, 3, 1e-6, repeats=1)
        for levels in (10, 20)
        for name, case in cases.items()
    )
    table("Three dimensions", HEADER, rows)


if __name__ == "__main__":
    run(multiscale, square, cube)
