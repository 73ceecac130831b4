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


def _norm(cores: Iterable[np.ndarray]) -> float:
    factor = np.ones((1, 1))
    for core in cores:
        factor = np.linalg.qr(np.tensordot(factor, core, 1).reshape(-1, core.shape[2]), mode="r")
    return float(np.linalg.norm(factor))


def independent_residual(operator: TTOperator, x: Any, rhs: Any) -> float:
    """‖A X − F‖ / ‖F‖ by a QR sweep over the dense cores of A X − F, in plain NumPy."""
    loads = rhs.to_tt().cores

    def cores() -> Iterable[np.ndarray]:
        for mode, (a, core, f) in enumerate(zip(operator.to_cores(), x.to_tt().cores, loads)):
            product = np.einsum("aijb,rjs->aribs", a, core, optimize=True)
            product = product.reshape(len(a) * len(core), core.shape[1], -1)
            both = np.zeros((len(product) + len(f), f.shape[1], product.shape[2] + f.shape[2]))
            both[: len(product), :, : product.shape[2]] = product
            both[len(product) :, :, product.shape[2] :] = f
            both = both[:1] - both[1:] if mode == 0 else both
            yield both.sum(axis=2, keepdims=True) if mode == len(loads) - 1 else both

    return _norm(cores()) / _norm(loads)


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
