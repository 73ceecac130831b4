"""What the sides of race.py are asked to do, and how their results are judged."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
from common import independent_residual
from field_systems import cascade_slab
from race_worker import PEERS, Cores, write_cores

from tensorfit import TensorTrain, TTOperator, problems

Setting = dict[str, Any]


class Job:
    """A task, the files with its dense cores, and the error `tol` that a result may have."""

    task: str
    tol: float

    def __init__(self, stem: Path, *trains: Cores) -> None:
        self.files = [f"{stem}_{number}.npz" for number in range(len(trains))]
        self.result = f"{stem}_result.npz"
        for path, cores in zip(self.files, trains):
            write_cores(path, cores)

    def trains(self, side: str) -> list[str]:
        """The files that a side reads."""
        return self.files

    def settings(self, side: str, errors: list[float]) -> Iterator[Setting]:
        """What a side tries in turn. `errors` gains the error of each setting that has failed."""
        raise NotImplementedError

    def error(self, result: Cores) -> float:
        """The error of a result, by a way that no side uses."""
        raise NotImplementedError


class Solve(Job):
    """A X = F. `options` are those with which ttpy does best."""

    task = "solve"

    def __init__(
        self, stem: Path, operator: Cores, rhs: Cores, tol: float, options: Mapping[str, Any] = {}
    ) -> None:
        super().__init__(stem, operator, rhs)
        self.operator, self.rhs, self.tol, self.options = operator, rhs, tol, options

    def settings(self, side: str, errors: list[float]) -> Iterator[Setting]:
        """We are told `tol`. The peers stop on local residuals, and may lower theirs twice."""
        tol, options = self.tol, self.options if side == "ttpy" else {}
        yield {"tol": tol, **options}
        for margin in (1.1, 1.5) if side in PEERS else ():
            # So large a miss is no matter of the stopping rule.
            if not errors[-1] < 100 * self.tol:
                return
            tol *= self.tol / errors[-1] / margin
            yield {"tol": tol, **options}

    def error(self, result: Cores) -> float:
        """The true relative residual."""
        return independent_residual(self.operator, result, self.rhs)


class Eigenpairs(Job):
    """The lowest eigenvalues, at the loosest setting that gives them all to `tol`."""

    task, tol = "eigenpairs", 1e-8

    def __init__(self, stem: Path, operator: TTOperator, exact: np.ndarray) -> None:
        super().__init__(stem, operator.to_cores())
        self.exact = exact

    def settings(self, side: str, errors: list[float]) -> Iterator[Setting]:
        """Tolerances from 1e-2 down, four to a decade."""
        k = len(self.exact)
        if side == "ttpy" and k == 1:
            # ttpy does not raise the ranks for one vector, so the rank of its start is searched.
            ranks = *range(2, 9), 10, 12, 14, 16, 20, 24, 32
            yield from ({"k": k, "tol": tol, "rank": r} for r in ranks for tol in (1e-4, 1e-7))
            return
        for tol in 10.0 ** (-np.arange(8, 33) / 4):
            yield {"k": k, "tol": tol, **({"rank": 2 * k} if side == "ttpy" else {})}

    def error(self, result: Cores) -> float:
        """The largest relative error."""
        return float(np.abs(result[0] / self.exact - 1).max())


def oscillators(stem: Path, d: int, k: int) -> Eigenpairs:
    """The k lowest levels of `coupled_oscillators`, which have one quantum at most."""
    omega = np.sqrt(np.arange(1, d + 1) / 2)
    potential = np.diag(omega - 0.1) + 0.1
    frequencies = np.sqrt(np.linalg.eigvalsh(np.sqrt(np.outer(omega, omega)) * potential))
    levels = frequencies.sum() / 2 + np.concatenate([[0], frequencies[: k - 1]])
    return Eigenpairs(stem, problems.coupled_oscillators(d, 15), levels)


def ising(stem: Path, d: int) -> Eigenpairs:
    """The ground state of the critical Ising chain."""
    energy = 1 - 1 / math.sin(math.pi / (4 * d + 2))
    return Eigenpairs(stem, problems.ising_chain(d), np.array([energy]))


def poisson_laws(t: float) -> TensorTrain:
    """The state of `linear_cascade(10, 16)` at a time."""
    means = 2 * scipy.special.gammainc(np.arange(1, 11), t)
    return TensorTrain.rank_one([scipy.stats.poisson.pmf(np.arange(16), mean) for mean in means])


class Cascade(Job):
    """`linear_cascade(10, 16)` to t = 5. ttpy is told its five steps, and estimates no error."""

    task, tol = "evolve", 1e-5

    def __init__(self, stem: Path) -> None:
        slab, rhs = cascade_slab()
        ours = problems.linear_cascade(10, 16).to_cores(), poisson_laws(0).cores
        super().__init__(stem, *ours, slab.to_cores(), rhs.cores)

    def trains(self, side: str) -> list[str]:
        """The operator and the start, or for ttpy the system of a slab."""
        return self.files[2:] if side == "ttpy" else self.files[:2]

    def settings(self, side: str, errors: list[float]) -> Iterator[Setting]:
        """Both aim at a tenth of `tol`."""
        yield {"tol": self.tol / 10, **({"slabs": 5} if side == "ttpy" else {"end": 5})}

    def error(self, result: Cores) -> float:
        """The relative error of the last state."""
        return (TensorTrain(result) - poisson_laws(5)).norm() / poisson_laws(5).norm()
