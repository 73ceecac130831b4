"""One side of race.py, in a process of its own: python race_worker.py SIDE CORES.

Each line of its input is a request in JSON, and is answered by two lines: one as the clock starts,
and one with the seconds once the result is saved. ttpy needs an old NumPy, so this file imports
only what its side needs.
"""

from __future__ import annotations

import ctypes
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import quantum_peers

Cores = Sequence[np.ndarray]
# The peers' defaults, 20 and 22 sweeps, end some solves that would have converged.
PEER_SWEEPS = 40
# ttpy's eigb solves local problems up to this size densely. Its default, 1000, is far slower.
DENSE_UNKNOWNS = 50
# The seconds that our true residuals have taken in the present request.
_checking = [0.0]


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
            values = file[f"values_{mode}"]
            # Unlike np.zeros, this touches every page now, and not on the clock.
            core = np.full(file[f"shape_{mode}"], 0, values.dtype)
            core.put(file[f"positions_{mode}"], values)
            cores.append(core)
    return cores


def _solve(name: str, operator: Cores, rhs: Cores, tol: float) -> Cores:
    import tensorfit

    system = tensorfit.TTOperator(operator), tensorfit.TensorTrain(rhs)
    return getattr(tensorfit, name)(tol=tol).fit(*system).solution_.cores


def _eigenpairs(operator: Cores, k: int, **options: Any) -> Cores:
    from tensorfit import TTOperator, eigenpairs

    return [eigenpairs(TTOperator(operator), k, **options)[0]]


def _evolve(operator: Cores, start: Cores, end: float, **options: Any) -> Cores:
    from tensorfit import EvolutionSolver, TensorTrain, TTOperator

    solver = EvolutionSolver(**options).fit(TTOperator(operator), TensorTrain(start), [end])
    return solver.states_[0].cores


def _ttpy_solve(operator: Cores, rhs: Cores, tol: float, **options: Any) -> Cores:
    import tt.amen

    matrix, vector = tt.matrix.from_list(operator), tt.vector.from_list(rhs)
    x = tt.amen.amen_solve(matrix, vector, vector, tol, nswp=PEER_SWEEPS, verb=0, **options)
    return tt.vector.to_list(x)


def _ttpy_eigenpairs(operator: Cores, k: int, tol: float, rank: int) -> Cores:
    import tt.eigb

    np.random.seed(0)  # noqa: NPY002
    d, sizes = len(operator), np.array([core.shape[1] for core in operator])
    start, matrix = tt.rand(sizes, d, [1] + [rank] * (d - 1) + [k]), tt.matrix.from_list(operator)
    return [np.sort(tt.eigb.eigb(matrix, start, tol, max_full_size=DENSE_UNKNOWNS, verb=0)[1])]


def _ttpy_evolve(slab: Cores, first_rhs: Cores, slabs: int, tol: float) -> Cores:
    """One slab after another by AMEn. `first_rhs` is the first state times a vector in time."""
    import tt.amen

    matrix = tt.matrix.from_list(slab)
    *state, in_time = first_rhs
    x = tt.vector.from_list([*state, np.ones_like(in_time)])
    for _ in range(slabs):
        vector = tt.vector.from_list([*state, in_time])
        x = tt.amen.amen_solve(matrix, vector, x, tol, nswp=PEER_SWEEPS, verb=0)
        *first, last, nodes = tt.vector.to_list(x)
        state = tt.vector.to_list(tt.vector.from_list([*first, last @ nodes[:, -1]]).round(tol))
    return state


def _torchtt_solve(preconditioner: str | None, operator: Cores, rhs: Cores, tol: float) -> Cores:
    import torch
    import torchtt

    if not torchtt.solvers.cpp_enabled():
        sys.exit("This torchTT lacks the C++ solver; build it from source, as race.py says.")
    torch.manual_seed(0)
    system = (torchtt.TT([torch.from_numpy(c) for c in cores]) for cores in (operator, rhs))
    x = torchtt.solvers.amen_solve(
        *system, eps=tol, nswp=PEER_SWEEPS, preconditioner=preconditioner
    )
    return [core.numpy() for core in x.cores]


_OURS = {
    "solve": partial(_solve, "ALSSolver"),
    "eigenpairs": _eigenpairs,
    "evolve": _evolve,
    "flow": _evolve,
}
# For each side, the function for each task that it can do.
SIDES: dict[str, dict[str, Callable[..., Cores]]] = {
    "numba": _OURS,
    "numpy": _OURS,
    "two_cores": _OURS,
    "newton": {"solve": partial(_solve, "TTNewtonSolver")},
    "ttpy": {
        "solve": _ttpy_solve,
        "eigenpairs": _ttpy_eigenpairs,
        "evolve": _ttpy_evolve,
        "flow": quantum_peers.ttpy_flow,
    },
    "torchtt": {"solve": partial(_torchtt_solve, None)},
    "torchtt_c": {"solve": partial(_torchtt_solve, "c")},
}
PEERS = "ttpy", "torchtt", "torchtt_c"
# The further peers of dynamics.py.
SPECIALISTS: dict[str, dict[str, Callable[..., Cores]]] = {
    "quimb": {"eigenpairs": quantum_peers.quimb_ground},
    "block2": {"eigenpairs": quantum_peers.block2_ground},
    "tenpy": {"flow": quantum_peers.tenpy_flow},
}


def _prepare_ours() -> None:
    """Load the kernels, and put a clock on the true residuals."""
    from tensorfit import compile_kernels
    from tensorfit.linear import _monitor, _trimming

    if os.environ["TENSORFIT_NUMBA"] == "1" and not compile_kernels():
        sys.exit("Numba is missing, so this side would silently be the plain one.")

    def clocked(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, result = time.perf_counter(), method(*arguments)
            _checking[0] += time.perf_counter() - began
            return result

        return call

    _monitor.checked = _trimming.checked = clocked(_monitor.checked)
    _monitor.made_exact = clocked(_monitor.made_exact)


def _peak_megabytes(reset: bool) -> float:
    """The most memory held since the last reset. Only Linux tells; elsewhere it is NaN."""
    with suppress(OSError, AttributeError):
        if reset:
            ctypes.CDLL("libc.so.6").malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
    return float("nan")


def main() -> None:
    """Answer requests until the input ends."""
    side, cores = sys.argv[1:]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
    # Fortran and C++ print to the standard output, so the answers get a copy of their own.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # The tables show every miss.
    warnings.simplefilter("ignore")
    if side not in (*PEERS, *SPECIALISTS):
        _prepare_ours()
    cached_cores = lru_cache(maxsize=2)(read_cores)
    for line in sys.stdin:
        request = json.loads(line)
        trains = [cached_cores(path) for path in request["trains"]]
        _checking[0], before = 0.0, _peak_megabytes(reset=True)
        print("{}", file=answers)
        start = time.perf_counter()
        try:
            result = (SIDES | SPECIALISTS)[side][request["task"]](*trains, **request["setting"])
        except Exception as error:
            answer: dict[str, Any] = {"miss": "error", "error": repr(error)}
        else:
            seconds = time.perf_counter() - start
            answer = {"seconds": seconds, "checking": _checking[0] / seconds}
            answer["megabytes"] = _peak_megabytes(reset=False) - before
            write_cores(request["result"], result)
        print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main()
