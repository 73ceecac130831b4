"""One side of eigenpairs.py, in a process of its own.

Its arguments are the side, the file of the cores, the exact eigenvalues in JSON, and the file for
the answer. ttpy needs an old NumPy, so this file imports only what its side needs.
"""

from __future__ import annotations

import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from field_worker import Cores, read_cores

ERROR = 1e-8
# From 1e-2 down to 1e-8, four to a decade.
TOLERANCES = 10.0 ** (-np.arange(8, 33) / 4)
REPEATS = 5
# ttpy does not raise the ranks for one vector, so there the rank of its start is searched, with a
# tolerance that cuts nothing of weight.
START_RANKS = 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32
# ttpy solves local problems up to this size densely. Its default, 1000, is far slower.
DENSE_UNKNOWNS = 50


def _tensorfit(cores: Cores, k: int, tol: float, _: int) -> tuple[np.ndarray, int]:
    from tensorfit import TTOperator, eigenpairs

    values, vectors = eigenpairs(TTOperator(cores), k, tol=tol)
    return values, max(max(x.ranks) for x in vectors)


def _ttpy(cores: Cores, k: int, tol: float, rank: int) -> tuple[np.ndarray, int]:
    import tt
    import tt.eigb

    np.random.seed(0)  # noqa: NPY002
    d, sizes = len(cores), np.array([core.shape[1] for core in cores])
    start = tt.rand(sizes, d, [1] + [rank] * (d - 1) + [k])
    block, values = tt.eigb.eigb(
        tt.matrix.from_list(cores), start, tol, max_full_size=DENSE_UNKNOWNS, verb=0
    )
    return np.sort(values), int(max(block.r))


def search(side: str, cores: Cores, exact: np.ndarray) -> dict[str, Any]:
    """The best time at the loosest setting that is accurate enough."""
    solve = _ttpy if side == "ttpy" else _tensorfit

    def attempt(tol: float, start_rank: int) -> dict[str, Any]:
        began = time.perf_counter()
        values, rank = solve(cores, len(exact), tol, start_rank)
        seconds = time.perf_counter() - began
        error = float(np.abs(values / exact - 1).max())
        return {"tol": tol, "error": error, "rank": rank, "seconds": seconds}

    start_rank = 2 * len(exact)
    if side == "ttpy" and len(exact) == 1:
        enough = (rank for rank in START_RANKS if attempt(1e-7, rank)["error"] <= ERROR)
        start_rank = next(enough, START_RANKS[-1])
    for tol in TOLERANCES:
        if attempt(tol, start_rank)["error"] <= ERROR:
            runs = [attempt(tol, start_rank) for _ in range(REPEATS)]
            return min(runs, key=lambda run: run["seconds"])
    return {}


if __name__ == "__main__":
    side, path, exact, answer = sys.argv[1:]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    warnings.simplefilter("ignore")
    Path(answer).write_text(json.dumps(search(side, read_cores(path), np.array(json.loads(exact)))))
