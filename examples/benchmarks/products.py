"""The square of a train, rounded as it is formed and rounded afterwards.

    python examples/benchmarks/products.py [speed] [memory]

Each measurement has a process of its own, so its peak memory includes Python and the libraries.
"""

from __future__ import annotations

import numpy as np
from common import in_new_process, peak_memory, run, table, timed

from tensorfit import TensorTrain

TOL = 1e-6
# Each singular value of the train is about this times the one before, so its square has low rank.
DECAY = 0.1
HEADER = ["", "seconds", "peak MB", "rank", "error"]


def graded_train(rank: int, d: int, n: int) -> TensorTrain:
    """A random train whose singular values fall by `DECAY`."""
    cores = TensorTrain.random((n,) * d, rank, random_state=0).cores
    return TensorTrain([core * DECAY ** np.arange(core.shape[2]) for core in cores])


def square(rank: int, d: int, n: int, at_once: bool) -> list[float]:
    """The columns of `HEADER` for one way to square a train of this rank.

    The error refers to a product that is a hundred times more accurate.
    """
    x = graded_train(rank, d, n)
    y, seconds = timed(lambda: x.multiply(x, tol=TOL) if at_once else (x * x).round(TOL))
    megabytes = peak_memory()
    reference = x.multiply(x, tol=TOL / 100)
    return [seconds, megabytes, max(y.ranks), (y - reference).norm() / reference.norm()]


def speed(rank: int = 30, d: int = 10, n: int = 10) -> None:
    """Both ways, at a size where the exact product can still be rounded."""
    new, old = (in_new_process(square, rank, d, n, at_once) for at_once in (True, False))
    rows = [["x.multiply(x, tol)", *new], ["(x * x).round(tol)", *old]]
    table(f"Rank {rank}, d = {d}, n = {n}", HEADER, rows)
    print(f"multiply is {old[0] / new[0]:.1f} times faster; the target is 10.")


def memory(rank: int = 75, d: int = 20, n: int = 30) -> None:
    """A size at which it would not fit in memory."""
    rows = [["x.multiply(x, tol)", *in_new_process(square, rank, d, n, True)]]
    table(f"Rank {rank}, d = {d}, n = {n}; the target is 300 MB", HEADER, rows)


if __name__ == "__main__":
    run(speed, memory)
