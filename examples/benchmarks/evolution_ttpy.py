"""The side of ttpy in evolution.py: python evolution_ttpy.py FOLDER SLABS TOL.

It solves one slab after another by AMEn, each from the solution of the last, and prints the best
seconds of three runs. ttpy needs an old NumPy, so this file does not import tensorfit.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import numpy as np
import tt.amen
from field_worker import PEER_SWEEPS, Cores, read_cores, write_cores


def integrate(operator: Cores, rhs: Cores, slabs: int, tol: float) -> Cores:
    """The cores of the last state. `rhs` is the first state times a vector in time."""
    matrix = tt.matrix.from_list(operator)
    *state, in_time = rhs
    x = tt.vector.from_list([*state, np.ones_like(in_time)])
    for _ in range(slabs):
        vector = tt.vector.from_list([*state, in_time])
        x = tt.amen.amen_solve(matrix, vector, x, tol, nswp=PEER_SWEEPS, verb=0)
        *first, last, nodes = tt.vector.to_list(x)
        state = tt.vector.to_list(tt.vector.from_list([*first, last @ nodes[:, -1]]).round(tol))
    return state


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    system = read_cores(folder / "operator.npz"), read_cores(folder / "rhs.npz")
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = integrate(*system, int(sys.argv[2]), float(sys.argv[3]))
        seconds.append(time.perf_counter() - start)
    write_cores(folder / "state.npz", result)
    print(min(seconds))
