"""Quenches, waves and ground states, against the specialists.

    python examples/benchmarks/dynamics.py --ttpy-python VENV/bin/python --peers-python ...

Parts, all by default:
  flows     Schrödinger equations, against ttpy's ksl and TeNPy's TEBD
  ground    ground states, against quimb's DMRG2 and block2
  waves     a pulse in a cube against a leapfrog on trains, and spins coupled at a distance
  molecule  the lowest levels of acetonitrile; see `quantum_models.acetonitrile` for its data

The second Python needs quimb, physics-tenpy and block2. Each side runs on one core, as in race.py,
and a ratio is the peer's time over ours. Our error is never above three times the peer's; if it
were, the ratio would be marked. With --others, the problems have other lengths and couplings.
"""

from __future__ import annotations

import argparse
import itertools
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import numpy as np
import quantum_models as models
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.special
from common import table, timed
from race_jobs import Job, Setting
from race_timing import Result, Worker
from race_worker import Cores
from threadpoolctl import threadpool_limits

from tensorfit import (
    EigenSolver,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    compile_kernels,
    evolve,
)
from tensorfit.eigen._run import EigenRun

Rows = Iterator[list[Any]]
LIMIT = 120.0
# The bonds, the states of a spin, the repulsion of electrons, quimb's cutoff, and the lowest level.
# The levels are from block2 at a far lower cutoff.
GROUND = {
    "heisenberg_100": (models.chain(100), 2, 0, 1e-9, -44.127739893),
    "spin_one_100": (models.chain(100), 3, 0, 1e-9, -138.940086167),
    "hubbard_20": (models.chain(20), 4, 4, 1e-9, -51.112184559),
    "cylinder_4x6": (models.tube(4, 6), 2, 0, 1e-8, -15.728450967),
}
OTHER_GROUND = {
    "heisenberg_60": (models.chain(60), 2, 0, 1e-10, -26.403015147),
    "frustrated_48": (models.chain(48) + models.chain(48, 2, 0.3), 2, 0, 1e-9, -18.799637536),
    "spin_one_40": (models.chain(40), 3, 0, 1e-9, -54.851763391),
    "hubbard_30, U = 8": (models.chain(30), 4, 8, 1e-9, -129.620474921),
    "cylinder_3x10": (models.tube(3, 10), 2, 0, 1e-8, -16.691181414),
}


class Trial(Job):
    """A task with a given `error`, for which `measure` hands each side its settings."""

    _numbers = itertools.count()

    def __init__(self, stem: Path, task: str, error: Callable[[Cores], float], *trains: Cores):
        # A worker knows a file by its name.
        super().__init__(Path(f"{stem}_{next(self._numbers)}"), *trains)
        self.task, self._error = task, error

    def trains(self, side: str) -> list[str]:
        """TeNPy and block2 build their own operators."""
        return self.files[1:] if side in ("tenpy", "block2") else self.files

    def settings(self, side: str, errors: list[float]) -> Iterator[Setting]:
        """Those of the present measurement."""
        return iter(self._settings)

    def error(self, result: Cores) -> float:
        """The error of a result."""
        return self._error(result)

    def measure(self, worker: Worker, settings: Iterable[Setting], tol: float = math.inf) -> Result:
        """The first of these settings whose error is at most `tol`."""
        self._settings, self.tol = settings, tol
        return worker.measure(self, LIMIT)


def _against(ours: Result, peer: Result) -> list[Any]:
    """The peer's seconds and error, and the ratio."""
    if "miss" in ours or "miss" in peer:
        return [peer.get("miss", ""), "", ours.get("miss", "")]
    ratio = peer["seconds"] / ours["seconds"]
    is_fair = ours["error"] <= 3 * peer["error"]
    return [peer["seconds"], peer["error"], ratio if is_fair else f"({ratio:.2g})"]


def _magnetization(x: TensorTrain) -> np.ndarray:
    signs = (
        [[0.5, -0.5] if k == site else [1, 1] for k in range(x.ndim)] for site in range(x.ndim)
    )
    return np.array([x.inner(x * TensorTrain.rank_one(s)).real for s in signs]) / x.norm() ** 2


def _quench(stem: Path, length: int, end: float, anisotropy: float) -> Trial:
    """An XXZ chain from the Néel state. The error is that of the magnetization."""
    downs, operator = np.arange(length) % 2, 1j * models.spins(models.chain(length), anisotropy)
    start = TensorTrain.rank_one(list(np.eye(2)[downs]))
    if anisotropy:
        exact = _magnetization(evolve(operator, start, [end], tol=1e-5, method="collocation")[0])
    else:
        hopping = (np.eye(length, k=1) + np.eye(length, k=-1)) / 2
        exact = 0.5 - np.abs(scipy.linalg.expm(-1j * end * hopping)) ** 2 @ downs

    def error(cores: Cores) -> float:
        return float(np.abs(_magnetization(TensorTrain(cores)) - exact).max())

    return Trial(stem, "flow", error, operator.to_cores(), start.cores)


def _packet(stem: Path, d: int, end: float, strength: float) -> Trial:
    """Coherent states at q = 1. The error is the distance from a run at tol = 1e-4."""
    factor = np.sqrt(0.5 ** np.arange(16) / scipy.special.factorial(np.arange(16)))
    start = TensorTrain.rank_one([factor / np.linalg.norm(factor)] * d)
    operator = 1j * models.henon_heiles(d, strength)
    (exact,) = evolve(operator, start, [end], tol=1e-4)
    trains = operator.to_cores(), start.cores
    return Trial(stem, "flow", lambda cores: (TensorTrain(cores) - exact).norm(), *trains)


def flows(workers: dict[str, Worker], stem: Path, others: bool) -> None:
    """ksl is told its steps and its rank. TEBD takes the fewest steps that reach our error."""
    loose, limited = {"tol": 1e-3}, {"tol": 1e-6, "max_rank": 16}
    # The trial, its size, end and coupling, our setting, and the rank of the peers.
    cases = [(_quench, 32, 2, 0, loose, 12), (_quench, 32, 4, 0, limited, 16)]
    cases.append((_packet, 10, 3, 0.111803, loose, 12))
    if others:
        cases = [(_quench, 80, 2.5, 0, loose, 16), (_quench, 24, 2, 1, loose, 16)]
        cases += [(_quench, 48, 5, 0, {**limited, "max_rank": 32}, 32)]
        cases += [(_packet, 16, 2, 0.08, loose, 8), (_packet, 6, 5, 0.111803, loose, 16)]
    warm_up = _quench(stem, 6, 0.5, 0)
    warm_up.measure(workers["numba"], [{"end": 0.5, **loose}])

    def rows() -> Rows:
        for make, size, end, coupling, setting, rank in cases:
            trial, given = make(stem, size, end, coupling), {"end": end, "rank": rank}
            ours = trial.measure(workers["numba"], [{"end": end, **setting}])
            row = _against(ours, trial.measure(workers["ttpy"], [{**given, "step": 0.1}]))
            if make is _quench:
                given |= {"order": 4, "anisotropy": coupling}
                steps = ({**given, "step": end / count} for count in range(math.ceil(end), 25))
                row += _against(ours, trial.measure(workers["tenpy"], steps, 1.2 * ours["error"]))
            name = f"{make.__name__[1:]} {size}, coupling {coupling:.2g}, t = {end}"
            yield [name, ours["seconds"], ours["error"], *row]

    header = "", "seconds", "error", "ksl", "error", "ratio", "TEBD", "error", "ratio"
    table("Schrödinger equations", header, rows())


def ground(workers: dict[str, Worker], stem: Path, others: bool) -> None:
    """quimb runs first. Three times its error is then our `value_tol`, and the goal of block2."""
    ratios = []

    def row(
        name: str, bonds: Any, states: int, repulsion: float, cutoff: float, exact: float
    ) -> Any:
        if repulsion:
            operator = models.hubbard(len(bonds) + 1, repulsion)
        else:
            operator = models.spins(bonds, states=states)
        trial = Trial(stem, "eigenpairs", lambda x: abs(x[0][0] - exact), operator.to_cores())
        quimb = trial.measure(workers["quimb"], [{"tol": 1e3 * cutoff, "cutoff": cutoff}])
        goal = 3 * quimb["error"]
        settings = ({"k": 1, "value_tol": goal / 2**k} for k in range(3))
        ours = trial.measure(workers["numba"], settings, goal)
        model = {"bonds": bonds, "states": states, "repulsion": repulsion, "tol": goal}
        settings = ({**model, "cutoff": cutoff / 10**k} for k in range(5))
        block2 = trial.measure(workers["block2"], settings, goal)
        ratios.append(quimb["seconds"] / ours["seconds"])
        peers = *_against(ours, quimb), *_against(ours, block2)
        return [name, ours["seconds"], ours["error"], *peers]

    # The first run of quimb compiles its kernels.
    warm_up = Trial(stem, "eigenpairs", lambda x: 0.0, models.spins(models.chain(24)).to_cores())
    warm_up.measure(workers["quimb"], [{"tol": 1e-8, "cutoff": 1e-12}])
    warm_up.measure(workers["numba"], [{"k": 1, "value_tol": 1e-6}])
    cases = (OTHER_GROUND if others else GROUND).items()
    header = "", "seconds", "error", "quimb", "error", "ratio", "block2", "error", "ratio"
    table("Ground states", header, (row(name, *case) for name, case in cases))
    print(f"Geometric mean over quimb: {geometric_mean(ratios):.2f}")


def _leapfrog(stiffness: TTOperator, u: TensorTrain, end: float, steps: int) -> TensorTrain:
    """u″ + K u = 0 from rest. A rounding error grows with the steps after it, like a velocity."""
    scaled = (end / steps) ** 2 * stiffness
    before, u = u, u - scaled @ u / 2
    for _ in range(steps - 1):
        before, u = u, (2 * u - before - scaled @ u).round(2e-5 / steps)
    return u


def _pulse(n: int, width: float, end: float) -> list[Any]:
    """A Gaussian at rest in the unit cube, as a system for u and u′. The error is that of u."""
    grid = np.arange(1, n + 1) / (n + 1)
    second = (n + 1) ** 2 * scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n))
    profile = np.exp(-(((grid - 0.5) / width) ** 2) / 2)
    u, squares = TensorTrain.rank_one([profile] * 3), (2 * (n + 1) * np.sin(np.pi * grid / 2)) ** 2
    frequencies = np.sqrt(squares[:, None, None] + squares[:, None] + squares)
    exact = scipy.fft.idstn(scipy.fft.dstn(u.to_dense(), 1) * np.cos(end * frequencies), 1)

    def error(field: np.ndarray) -> float:
        return float(np.linalg.norm(field - exact) / np.linalg.norm(exact))

    terms = [{0: -np.eye(2, k=1)}, *({0: np.eye(2, k=-1), k: second} for k in (1, 2, 3))]
    system = (
        TTOperator.from_terms([2, n, n, n], terms),
        TensorTrain.rank_one([[1, 0]] + [profile] * 3),
    )
    (x,), seconds = timed(lambda: evolve(*system, [end], tol=1e-4))
    # A run with long steps shows how many are needed, since the error falls with their square.
    steps, stiffness = round(4 * (n + 1) * end), KroneckerSum([second] * 3)
    rough = error(_leapfrog(stiffness, u, end, steps).to_dense())
    y, its_seconds = timed(_leapfrog, stiffness, u, end, math.ceil(steps * (rough / 1e-4) ** 0.5))
    theirs = its_seconds, error(y.to_dense()), its_seconds / seconds
    return [f"{n}³ points, t = {end}", seconds, error(x.to_dense()[0]), *theirs]


def waves(workers: dict[str, Worker], stem: Path, others: bool) -> None:
    """Both run in this process."""
    pulses = [(127, 0.08, 0.25), (40, 0.07, 0.6)] if others else [(63, 0.05, 0.3)]
    header = "", "seconds", "error", "leapfrog", "error", "ratio"
    table("The wave equation, tol = 1e-4", header, itertools.starmap(_pulse, pulses))

    def rows() -> Rows:
        length, distance = (14, 5) if others else (12, 4)
        rng, far = np.random.default_rng(0), models.chain(length, distance)
        start = TensorTrain.rank_one(list(rng.normal(size=(length, 2))))
        for name, bonds in ("alone", far), ("and neighbours", far + models.chain(length)):
            seconds = [
                timed(partial(evolve, method=method), 1j * models.spins(bonds), start, [1])[1]
                for method in ("auto", "collocation")
            ]
            yield [f"{length} spins, distance {distance} {name}", *seconds]

    table("Long bonds, to t = 1", ["", "seconds", "by collocation"], rows())


def molecule(workers: dict[str, Worker], stem: Path, others: bool) -> None:
    """The levels of Avila and Carrington (2011) are good to 0.01 / cm."""
    known = 9837.4067 + np.array([0, 360.991, 360.991, 723.181, 723.181, 723.827, 900.662])
    k, value_tol = (30, 0.1) if others else (7, 0.01)
    solver, sweeps, run = EigenSolver(k, value_tol=value_tol), [0.0], EigenRun.run_pass

    def clocked(self: EigenRun) -> float:
        estimate, seconds = timed(run, self)
        sweeps[0] += seconds
        return estimate

    with mock.patch.object(EigenRun, "run_pass", clocked):
        _, seconds = timed(solver.fit, models.acetonitrile())
    values = solver.eigenvalues_
    print(f"\nAcetonitrile: {seconds:.1f} s, of which {sweeps[0]:.1f} s are sweeps")
    print(f"The first seven levels are off by {np.abs(values[:7] - known).max():.1e} / cm")
    print(f"{values[0]:.3f}, and above it:", *(values[1:] - values[0]).round(2))


def main() -> None:
    """Run the parts named on the command line, or all."""
    parts = {part.__name__: part for part in (flows, ground, waves, molecule)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--ttpy-python", default=sys.executable)
    parser.add_argument("--peers-python", default=sys.executable)
    parser.add_argument("--others", action="store_true", help="other lengths and couplings")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    if "ACETONITRILE" not in os.environ and not options.parts:
        del parts["molecule"]
    pythons = dict.fromkeys(["quimb", "tenpy", "block2"], options.peers_python)
    pythons |= {"numba": sys.executable, "ttpy": options.ttpy_python}
    workers = {side: Worker(side, python, []) for side, python in pythons.items()}
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in options.parts or parts:
            parts[name](workers, Path(folder) / name, options.others)
    for worker in workers.values():
        worker.stop()


if __name__ == "__main__":
    main()
