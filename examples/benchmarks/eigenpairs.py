"""Time `eigenpairs` beside ttpy's `eigb`, and count its inner steps on finer meshes.

    python eigenpairs.py [peer] [mesh] [sector] --ttpy /path/to/python

ttpy needs an old NumPy, so it runs in an interpreter of its own. Each side runs on one core, from
the dense cores of the operator, at the loosest tolerance that gives all eigenvalues to 1e-8.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from common import table, timed
from field_worker import write_cores

from tensorfit import EigenSolver, KroneckerProduct, KroneckerSum, TTOperator, problems

# The factors over ttpy to reach at least, and to aim for.
TARGETS = {"oscillators_64": (2, 5), "oscillators_20": (1, 5), "ising_40": (1, 2)}


def _normal_mode_levels(d: int, k: int) -> np.ndarray:
    """The lowest levels of `coupled_oscillators`, as long as they have one quantum at most."""
    omega = np.sqrt(np.arange(1, d + 1) / 2)
    potential = np.diag(omega - 0.1) + 0.1
    frequencies = np.sqrt(np.linalg.eigvalsh(np.sqrt(np.outer(omega, omega)) * potential))
    return frequencies.sum() / 2 + np.concatenate([[0], frequencies[: k - 1]])


def cases(tiny: bool) -> Iterator[tuple[str, TTOperator, np.ndarray]]:
    """The name, the operator and the exact eigenvalues of each problem."""
    for d, k in ((4, 1), (5, 2)) if tiny else ((64, 1), (20, 4)):
        yield f"oscillators_{d}", problems.coupled_oscillators(d, 15), _normal_mode_levels(d, k)
    d = 8 if tiny else 40
    yield f"ising_{d}", problems.ising_chain(d), np.array([1 - 1 / math.sin(math.pi / (4 * d + 2))])


def _measure(side: str, python: str, path: Path, exact: np.ndarray) -> dict[str, Any]:
    """What the worker reports of one side; nothing if no tolerance is enough."""
    threads = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
    environment = {**os.environ, **dict.fromkeys(threads, "1")}
    environment["TENSORFIT_NUMBA"] = "1" if side == "numba" else "0"
    worker = Path(__file__).with_name("eigenpairs_worker.py")
    answer = path.with_suffix(".json")
    command = [python, str(worker), side, str(path), json.dumps(exact.tolist()), str(answer)]
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    return json.loads(answer.read_text())


def peer(options: argparse.Namespace) -> None:
    """The seconds to a relative error of 1e-8."""
    sides = {"ttpy": options.ttpy} if options.ttpy else {}
    sides.update(dict.fromkeys(options.sides, sys.executable))

    def rows(folder: str) -> Iterator[list[Any]]:
        for name, operator, exact in cases(options.tiny):
            write_cores(path := Path(folder, f"{name}.npz"), operator.to_cores())
            reference = math.nan
            for side, python in sides.items():
                found = _measure(side, python, path, exact)
                cells = [found.get(key, math.nan) for key in ("tol", "error", "rank", "seconds")]
                if side == "ttpy":
                    reference = cells[-1]
                yield [f"{name}, {side}", *cells, reference / cells[-1], TARGETS.get(name, "")]

    with tempfile.TemporaryDirectory() as folder:
        header = "", "tol", "error", "rank", "seconds", "speed-up", "floor, goal"
        table("The lowest eigenvalues to 1e-8", header, rows(folder))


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
    parts = {"peer": peer, "mesh": mesh, "sector": sector}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="peer, mesh, sector, or all by default")
    parser.add_argument("--ttpy", metavar="PYTHON", help="an interpreter that has ttpy")
    sides = ["numba", "numpy"] if find_spec("numba") else ["numpy"]
    parser.add_argument("--sides", nargs="+", choices=sides, default=sides)
    parser.add_argument("--tiny", action="store_true", help="small sizes, to try the script")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
