"""Statistics, matrix equations and a Gaussian process, each against a baseline in the same run.

python examples/benchmarks/models.py [expectations] [samples] [lyapunov] [gaussian_process]

`lyapunov` needs pyMOR.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from common import run, table, timed

from tensorfit import KroneckerProduct, TensorTrain, identity, solve, solve_lyapunov, stats


def _best(function: Callable[..., Any], *arguments: Any) -> float:
    """The least time of three calls."""
    return min(timed(function, *arguments)[1] for _ in range(3))


def expectations() -> None:
    """All one-site expectation values, in units of one inner product."""
    rows = []
    for (d, n, rank), dtype in itertools.product(
        [(1000, 2, 4), (100, 2, 32), (50, 3, 128), (20, 30, 20)], [float, complex]
    ):
        x = TensorTrain.random((n,) * d, rank, 0, dtype=dtype)
        ratio = _best(stats.expectations, x, np.eye(n, k=1)) / _best(x.inner, x)
        rows.append((f"d = {d}, n = {n}, rank {rank}, {dtype.__name__}", ratio))
    table("Expectation values", ["state", "inner products"], rows)


def samples(count: int = 100_000) -> None:
    """Samples, in units of the evaluation of as many entries."""
    rng, rows = np.random.default_rng(0), []
    for d, n, rank in [
        (30, 2, 4),
        (10, 16, 1),
        (10, 32, 10),
        (6, 100, 3),
        (4, 3000, 5),
        (6, 20, 40),
    ]:
        bonds = [1, *[rank] * (d - 1), 1]
        x = TensorTrain([rng.uniform(size=(a, n, b)) for a, b in zip(bonds, bonds[1:])])
        unit = _best(x.entries, rng.integers(n, size=(count, d)))
        ratios = (_best(stats.sample, x, count, None, squared) / unit for squared in (False, True))
        rows.append((f"d = {d}, n = {n}, rank {rank}", *ratios))
    table("100,000 samples", ["density", "plain", "squared"], rows)


def _line(n: int, drift: float = 0.0) -> Any:
    """−u″ + drift x u′ on the unit interval."""
    second, first = (
        scipy.sparse.diags(row, [-1, 0, 1], shape=(n, n)) for row in ([-1.0, 2, -1], [-0.5, 0, 0.5])
    )
    return (n + 1) ** 2 * second + drift * scipy.sparse.diags(np.arange(1.0, n + 1)) @ first


def _chain(n: int, damping: float) -> tuple[Any, np.ndarray]:
    """n masses on springs with Rayleigh damping, and a force on the last."""
    unit, springs = scipy.sparse.identity(n), _line(n) / (n + 1) ** 2
    matrix = scipy.sparse.bmat([[None, -unit], [springs, damping * (unit + springs)]])
    return matrix, np.eye(1, 2 * n, 2 * n - 1).T


def _equations() -> Iterator[tuple[str, Any, np.ndarray]]:
    rng, kronsum = np.random.default_rng(1), scipy.sparse.kronsum
    load = rng.uniform(size=(10_000, 1))
    yield "heat, 100^2", kronsum(_line(100), _line(100)), load
    yield "heat, 100^2, 5 inputs", kronsum(_line(100), _line(100)), rng.normal(size=(10_000, 5))
    yield "heat, 10,000 on a line", _line(10_000), load
    yield "convection, 100^2", kronsum(_line(100, 10), _line(100, 100)), load
    yield "5,000 masses, damping 0.1", *_chain(5000, 0.1)
    yield "300 masses, damping 0.01", *_chain(300, 0.01)
    # The method was not tuned on these.
    cube = reduce(kronsum, [_line(22, 20), _line(22), _line(22, -5)])
    yield "convection, 22^3, 2 inputs", cube, rng.normal(size=(22**3, 2))
    anisotropic = kronsum(_line(200), 1e-3 * _line(50))
    yield "anisotropic heat, 200 x 50", anisotropic, np.ones((10_000, 1))
    yield "5,000 masses, damping 1", *_chain(5000, 1.0)


def _residual(matrix: Any, load: np.ndarray, factor: np.ndarray) -> float:
    """‖A Z Zᵀ + Z Zᵀ Aᵀ − B Bᵀ‖ / ‖B Bᵀ‖, in the triangular factor of [A Z, Z, B]."""
    triangle, rank = np.linalg.qr(np.hstack([matrix @ factor, factor, load]), "r"), factor.shape[1]
    image, own, given = np.split(triangle, [rank, 2 * rank], axis=1)
    difference = image @ own.T + own @ image.T - given @ given.T
    return np.linalg.norm(difference) / np.linalg.norm(load.T @ load)


def lyapunov(tol: float = 1e-7) -> None:
    """A X + X Aᵀ = B Bᵀ, against the low-rank ADI of pyMOR with its default shifts."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})

    def by_adi(matrix: Any, load: np.ndarray) -> np.ndarray:
        equation = LyapunovEquation.from_matrices(-matrix, None, load)
        return equation.solve_lr(ADILyapunovSolver(adi_tol=tol)).to_numpy()

    def row(name: str, matrix: Any, load: np.ndarray) -> list[Any]:
        cells, matrix = [name], scipy.sparse.csc_matrix(matrix)
        for method in (partial(solve_lyapunov, tol=tol), by_adi):
            factor, seconds = timed(method, matrix, load)
            cells += [seconds, _residual(matrix, load, factor), factor.shape[1]]
        return cells

    # The first call of either side pays for its imports.
    row("", _line(300), np.ones((300, 1)))
    header = ["equation", "seconds", "residual", "rank", "pyMOR", "residual", "rank"]
    table(f"Lyapunov equations, to {tol:g}", header, itertools.starmap(row, _equations()))

    matrix, load = _chain(300, 0.01)
    exact = scipy.linalg.solve_continuous_lyapunov(matrix.toarray(), load @ load.T)
    factor = solve_lyapunov(matrix, load, tol)
    error = np.linalg.norm(factor @ factor.T - exact) / np.linalg.norm(exact)
    print(f"The error of X for 300 masses is {error:.1e}.")


def gaussian_process(n: int = 20, noise: float = 0.01) -> None:
    """(K₁ ⊗ ⋯ ⊗ K₄ + noise I) X = F for noisy data, against the eigenvectors in plain NumPy."""
    x = np.linspace(0, 1, n)
    kernels = [np.exp(-(((x[:, None] - x) / length) ** 2) / 2) for length in (0.2, 0.3, 0.15, 0.25)]
    data = np.sin(3 * reduce(np.add.outer, [x] * 4))
    data += noise**0.5 * np.random.default_rng(0).normal(size=data.shape)

    def by_eigenvectors() -> np.ndarray:
        values, bases = zip(*map(np.linalg.eigh, kernels))
        turned = reduce(lambda array, basis: np.tensordot(array, basis, (0, 0)), bases, data)
        turned /= reduce(np.multiply.outer, values) + noise
        return reduce(lambda array, basis: np.tensordot(array, basis, (0, 1)), bases, turned)

    def ours(rhs: Any) -> Any:
        return solve(KroneckerProduct(kernels) + noise * identity(data.shape), rhs)

    exact, unit, rows = by_eigenvectors(), _best(by_eigenvectors), []
    for name, rhs in [("an array", data), ("a train", TensorTrain.from_dense(data))]:
        error = np.linalg.norm(ours(rhs).to_dense() - exact) / np.linalg.norm(exact)
        seconds = _best(ours, rhs)
        rows.append((name, seconds, seconds / unit, error))
    table(f"A Gaussian process on {n}^4 points", ["data", "seconds", "over dense", "error"], rows)


if __name__ == "__main__":
    run(expectations, samples, lyapunov, gaussian_process)
