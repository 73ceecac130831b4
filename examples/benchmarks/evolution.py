"""Integration in time: the seconds, the steps and the true errors of `evolve`.

    python examples/benchmarks/evolution.py

Parts, all by default:
  cascade   linear_cascade(10, 16) to t = 5, with one output and with a thousand
  heat      the heat equation at d = 20 from a start of ones, on finer and finer grids
  dumbbell  the stresses of a repulsive dumbbell in shear flow at t = 10, on finer and finer grids
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
from common import table, timed
from race_jobs import poisson_laws

from tensorfit import EvolutionSolver, KroneckerSum, TensorTrain, TTOperator, problems

TOL = 1e-6
Rows = Iterator[list[Any]]


def _error(x: TensorTrain, exact: TensorTrain) -> float:
    return (x - exact).norm() / exact.norm()


def cascade(options: argparse.Namespace) -> None:
    """The master equation, with one output and with a thousand."""
    cores, start, exact = problems.linear_cascade(10, 16).to_cores(), *map(poisson_laws, [0, 5])

    def fit(times: Any) -> EvolutionSolver:
        return EvolutionSolver(tol=TOL).fit(TTOperator(cores), start, times)

    def rows() -> Rows:
        for count in (1, 1000):
            runs = [timed(fit, np.linspace(0, 5, count + 1)[1:]) for _ in range(3)]
            solver, seconds = min(runs, key=lambda run: run[1])
            error = _error(solver.states_[-1], exact)
            yield [f"evolve, outputs: {count}", seconds, solver.n_iter_, error]

    table("linear_cascade(10, 16) to t = 5", ["", "seconds", "steps", "error"], rows())


def heat(options: argparse.Namespace) -> None:
    """Rough data on the unit cube. The solution has rank one."""
    d, end = options.modes, 0.1

    def rows() -> Rows:
        for n in options.sizes or (50, 100, 200, 400):
            matrix = (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
            exact = TensorTrain.rank_one([scipy.linalg.expm(-end * matrix).sum(axis=1)] * d)
            system = KroneckerSum([matrix] * d), TensorTrain.ones([n] * d), [end]
            solver, seconds = timed(EvolutionSolver(tol=TOL).fit, *system)
            yield [f"n = {n}", seconds, solver.n_iter_, _error(solver.states_[0], exact)]

    table(f"The heat equation at d = {d} to t = {end}", ["", "seconds", "steps", "error"], rows())


def _dumbbell(n: int) -> list[Any]:
    """ψ' = ½ Δψ − div(ψ (q₂ e₁ − ½ ∇φ)) for φ = |q|² / 2 + 0.8 exp(−2 |q|²)."""
    grid, h = np.linspace(-10, 10, n + 2, retstep=True)
    q = grid[1:-1]
    bump = np.exp(-2 * q**2)
    first = scipy.sparse.diags([-0.5, 0.5], [-1, 1], shape=(n, n)) / h
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) / h**2
    position, repulsion = scipy.sparse.diags(q), scipy.sparse.diags(bump)
    terms: list[Any] = [{0: first, 1: position}]
    for k in range(3):
        terms.append((-0.5, {k: second + first @ position}))
        terms.append((1.6, {**dict.fromkeys(range(3), repulsion), k: first @ position @ repulsion}))
    start = TensorTrain.rank_one([scipy.stats.norm.pdf(q)] * 3)
    operator = TTOperator.from_terms([n] * 3, terms)
    solver, seconds = timed(EvolutionSolver(tol=TOL).fit, operator, start, [10])

    def stress(i: int, j: int) -> float:
        """∫ ψ qᵢ ∂ⱼφ, where ∂ⱼφ = qⱼ (1 − 3.2 exp(−2 |q|²))."""
        weights = np.array([h * q ** [i, j].count(k) for k in range(3)])
        psi = solver.states_[0]
        return psi.sum(weights=list(weights)) - 3.2 * psi.sum(weights=list(weights * bump))

    stresses = stress(0, 1), stress(0, 0) - stress(1, 1)
    return [f"n = {n}", seconds, solver.n_iter_, *(f"{value:.5f}" for value in stresses)]


def dumbbell(options: argparse.Namespace) -> None:
    """The example of Dolgov, Khoromskij and Oseledets (2012)."""
    rows = map(_dumbbell, options.sizes or (63, 127, 255))
    title = "A dumbbell in shear flow; published: 1.0328 and 2.0711"
    table(title, ["", "seconds", "steps", "τ₁₂", "τ₁₁ − τ₂₂"], rows)


def main() -> None:
    """Run the parts named on the command line, or all."""
    parts = {part.__name__: part for part in (cascade, heat, dumbbell)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--modes", type=int, default=20, help="the d of heat")
    parser.add_argument("--sizes", type=int, nargs="+", help="the grids of heat and dumbbell")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
