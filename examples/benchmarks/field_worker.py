"""One side of field.py, in a process of its own: python field_worker.py SIDE CORES.

Each line of its input is a request in JSON, and is answered by two lines: one as the clock starts,
and one with the seconds once the solution is saved. ttpy needs an old NumPy, so this file imports
only what its side needs.
"""

from __future__ import annotations

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

Cores = Sequence[np.ndarray]
# From the cores of A and F and the tolerance, the call to time. That returns the cores of X.
Side = Callable[[Cores, Cores, float], Callable[[], Cores]]
# The peers' defaults, 20 and 22 sweeps, end some solves that would have converged.
PEER_SWEEPS = 40


def write_cores(path: Any, cores: Cores) -> None:
    """Store dense cores by their nonzeros, since those of the large modes take hundreds of MB."""
    arrays = {}
    for mode, core in enumerate(cores):
        positions = np.flatnonzero(core)
        arrays[f"shape_{mode}"] = np.array(core.shape)
        arrays[f"positions_{mode}"] = positions
        arrays[f"values_{mode}"] = core.ravel()[positions]
    np.savez(path, **arrays)


def read_cores(path: Any) -> list[np.ndarray]:
    """The dense cores that `write_cores` stored."""
    cores = []
    with np.load(path) as file:
        for mode in range(len(file.files) // 3):
            # Unlike np.zeros, this touches every page now, and not on the clock.
            core = np.full(file[f"shape_{mode}"], 0.0)
            core.put(file[f"positions_{mode}"], file[f"values_{mode}"])
            cores.append(core)
    return cores


def _tensorfit(operator: Cores, rhs: Cores, tol: float) -> Callable[[], Cores]:
    from tensorfit import TensorTrain, TTOperator, solve

    if os.environ["TENSORFIT_NUMBA"] == "1":
        # Without it, this side would silently be the other one.
        import numba  # noqa: F401

    return lambda: solve(TTOperator(operator), TensorTrain(rhs), tol).cores


def _estimator(name: str, operator: Cores, rhs: Cores, tol: float) -> Callable[[], Cores]:
    """Two estimators share the set-up, so it is left out of their ratio."""
    import tensorfit

    system = tensorfit.TTOperator(operator), tensorfit.TensorTrain(rhs)
    return lambda: getattr(tensorfit, name)(tol=tol).fit(*system).solution_.cores


def _ttpy(operator: Cores, rhs: Cores, tol: float) -> Callable[[], Cores]:
    import tt.amen

    def run() -> Cores:
        matrix, vector = tt.matrix.from_list(operator), tt.vector.from_list(rhs)
        x = tt.amen.amen_solve(matrix, vector, vector, tol, nswp=PEER_SWEEPS, verb=0)
        return tt.vector.to_list(x)

    return run


def _torchtt(
    preconditioner: str | None, operator: Cores, rhs: Cores, tol: float
) -> Callable[[], Cores]:
    import torch
    import torchtt

    if not torchtt.solvers.cpp_enabled():
        sys.exit("This torchTT lacks the C++ solver; build it from source, as peer.py says.")
    torch.manual_seed(0)

    def run() -> Cores:
        system = (torchtt.TT([torch.from_numpy(c) for c in cores]) for cores in (operator, rhs))
        x = torchtt.solvers.amen_solve(
            *system, eps=tol, nswp=PEER_SWEEPS, preconditioner=preconditioner
        )
        return [core.numpy() for core in x.cores]

    return run


SIDES: dict[str, Side] = {
    "numba": _tensorfit,
    "numpy": _tensorfit,
    "two_cores": _tensorfit,
    "als": partial(_estimator, "ALSSolver"),
    "newton": partial(_estimator, "TTNewtonSolver"),
    "ttpy": _ttpy,
    "torchtt": partial(_torchtt, None),
    "torchtt_c": partial(_torchtt, "c"),
}


def main() -> None:
    """Answer requests until the input ends."""
    side = SIDES[sys.argv[1]]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])
    # Fortran and C++ print to the standard output, so the answers get a copy of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # The tables show every miss.
    warnings.simplefilter("ignore")
    cached_cores = lru_cache(maxsize=2)(read_cores)
    for line in sys.stdin:
        request = json.loads(line)
        run = side(cached_cores(request["operator"]), cached_cores(request["rhs"]), request["tol"])
        print("{}", file=answers)
        start = time.perf_counter()
        try:
            solution = run()
        except Exception as error:
            answer: dict[str, Any] = {"miss": "error", "error": repr(error)}
        else:
            answer = {"seconds": time.perf_counter() - start}
            write_cores(request["solution"], solution)
        print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main()
