"""What the benchmarks share: an independent residual, fresh processes, clocks and tables."""

from __future__ import annotations

import multiprocessing
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TTOperator, problems

# The tables show every miss.
warnings.simplefilter("ignore", ConvergenceWarning)


def with_rhs(operator: TTOperator) -> tuple[TTOperator, Any]:
    """The operator and the random right-hand side that all benchmarks use."""
    return operator, problems.random_rhs(operator.mode_sizes, random_state=0)


def _extended(factor: np.ndarray, a: np.ndarray, x: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The rows that stand for the cores of A X and F so far, side by side, after one more core."""
    product = factor[:, : -len(f)].reshape(len(factor), len(a), len(x))
    product = np.einsum(
        "map,pjq,aijb->mibq", product, x, a, optimize=["einsum_path", (0, 1), (0, 1)]
    )
    load = np.tensordot(factor[:, -len(f) :], f, 1)
    rows = np.concatenate([product.reshape(*load.shape[:2], -1), load], axis=2)
    return rows.reshape(-1, rows.shape[2])


def independent_residual(operator: Sequence[Any], x: Sequence[Any], rhs: Sequence[Any]) -> float:
    """‖A X − F‖ / ‖F‖ from dense cores, by QR sweeps from both ends in plain NumPy."""

    def norm(cores: list[Any]) -> float:
        ends = [np.array([[1.0, 1.0]]), np.array([[1.0, -1.0]])]
        while cores:
            # The end with fewer rows goes on.
            side = int(len(ends[1]) * cores[-1][1].shape[1] < len(ends[0]) * cores[0][1].shape[1])
            triple = [core.swapaxes(0, -1) for core in cores.pop()] if side else cores.pop(0)
            rows = _extended(ends[side], *triple)
            ends[side] = np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows
        return float(np.linalg.norm(ends[0] @ ends[1].T))

    nothing = [np.zeros((1, core.shape[1], 1)) for core in rhs]
    return norm(list(zip(operator, x, rhs))) / norm(list(zip(operator, nothing, rhs)))


def true_residual(operator: TTOperator, x: Any, rhs: Any) -> float:
    """`independent_residual` for an operator and tensors."""
    return independent_residual(operator.to_cores(), x.to_tt().cores, rhs.to_tt().cores)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def peak_memory() -> float:
    """The most megabytes that this process has held."""
    # On Linux, getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e3
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return usage / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows as they come."""
    print(f"\n{title}")

    def show(row: Sequence[Any]) -> None:
        first, *rest = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        cells = [cell.rjust(max(len(name), 9)) for cell, name in zip(rest, header[1:])]
        print(first.ljust(40), *cells, sep="  ", flush=True)

    show(header)
    for row in rows:
        show(row)


def run(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown part {unknown.pop()!r}; choose from {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()
