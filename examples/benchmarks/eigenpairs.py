"""The inner steps of `eigenpairs` on finer meshes, and sectors against a penalty.

python eigenpairs.py [mesh] [sector]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import table, timed

from tensorfit import EigenSolver, KroneckerProduct, KroneckerSum, problems


def mesh(options: argparse.Namespace) -> None:
    """Finite elements on a cube. The start solves the plain one, so a potential is added too."""
    d = 3 if options.tiny else 10

    def rows() -> Iterator[list[Any]]:
        for height, k in ((0, d + 2), (300, 1)):
            for n in (10, 20) if options.tiny else (100, 1000):
                axis = problems.Axis.uniform(0, 1, n, method="elements")
                box = problems.Box([axis] * d)
                bump = KroneckerProduct([axis.mass(lambda x: 1 + np.cos(2 * np.pi * x) / 2)] * d)
                operator = box.diffusion() + height * bump if height else box.diffusion()
                solver = EigenSolver(k).fit(operator, box.mass())
                values, history = solver.eigenvalues_, solver.history_
                second = np.isclose(values, values[1], rtol=1e-8).sum() if k > 1 else ""
                name = f"potential {height}, k = {k}, n = {n}"
                steps = history["inner_iterations"].sum()
                yield [name, solver.n_iter_, steps, second, solver.residual_, history["time"][-1]]

    header = "", "sweeps", "inner steps", "second level", "residual", "seconds"
    table(f"Finite elements on a cube, d = {d}", header, rows())


def sector(options: argparse.Namespace) -> None:
    """A number of particles, fixed on the bonds and by the penalty μ (Q − q)², in the XX chain."""
    d = 10 if options.tiny else 40
    operator, energies = problems.heisenberg_chain(d, 0), -np.cos(np.pi * np.arange(1, d) / (d + 1))

    def rows() -> Iterator[list[Any]]:
        for count in d // 8, d // 3:
            excess = KroneckerSum([np.diag([0, 1]) - count / d * np.eye(2)] * d)
            ways = {"sector": (operator, [([0, 1], count)])}
            ways |= {f"μ = {mu}": (operator + mu * excess @ excess, None) for mu in (0.3, 1, 10)}
            for name, (own, given) in ways.items():
                solver, seconds = timed(
                    partial(EigenSolver(tol=1e-5, max_time=20).fit, sector=given), own
                )
                error = abs(solver.eigenvalues_[0] - energies[:count].sum())
                yield [f"{count} particles, {name}", solver.n_iter_, error, seconds]

    table(f"Sectors of a chain of {d}", ["", "sweeps", "error", "seconds"], rows())


def main() -> None:
    """Run the parts named on the command line, or all."""
    parts = {"mesh": mesh, "sector": sector}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="mesh, sector, or all by default")
    parser.add_argument("--tiny", action="store_true", help="small sizes, to try the script")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
