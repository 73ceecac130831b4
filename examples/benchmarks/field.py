"""Time to a tolerance on the field's systems, against the AMEn solvers of ttpy and torchTT.

    python examples/benchmarks/field.py --ttpy-python VENV/bin/python --toolbox-ex5 tt-solve_ex5.mat

Parts, all by default:
  field    the 27 systems of field_systems.py: the best peer's time over ours
  paper    the paper's three cases: ttpy's time over ours
  newton   the same cases: the time of TTNewtonSolver over that of ALSSolver
  mesh     the inner steps on `radial` at n = 1,024 over those at n = 64
  threads  our time on one core over that on two, for our three slowest systems

Sides: numba and numpy are tensorfit.solve with and without the extra `fast`; ttpy is ttpy 1.2.1, in
an environment of its own; torchtt and torchtt_c are torchTT's C++ solver (see peer.py), plain and
with preconditioner="c".

Each side runs on one core, after a warm-up on other systems, from the same dense cores. The clock
covers its set-up. Ours also covers the true residual, which the peers do not compute. The residual
that decides is computed here, in plain NumPy; we must reach tol, and a peer 3 tol. A miss counts as
the time limit, and 10 ms are added to both times of a ratio.

Each result is appended to a file, and what that file has is not run again. After a change to
tensorfit, `--again --sides numba numpy` keeps the times of the peers.
"""

from __future__ import annotations

import argparse
import json
import math
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from common import table
from field_systems import FIELD, PAPER, SYSTEMS, radial
from field_timing import PEERS, Job, Result, Worker, warm_up_jobs
from field_worker import SIDES

from tensorfit import ALSSolver

OURS = "numba", "numpy"
# Seconds added to both times of a ratio, so that a millisecond more or less decides nothing.
OFFSET = 0.01
# A peer is cut off once it is slower than another, but not before this many seconds: a restart
# would take longer than the wait.
EARLIEST_CUT = 2.0


class Bench:
    """The results so far, and the workers that add those which are missing."""

    def __init__(self, options: argparse.Namespace, stack: ExitStack) -> None:
        self.options = options
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        warm_up = warm_up_jobs(self.folder)
        self.workers: dict[str, Worker] = {}
        for side in options.sides:
            python = options.ttpy_python if side == "ttpy" else sys.executable
            self.workers[side] = Worker(side, python, warm_up)
            stack.callback(self.workers[side].stop)
        self.results: dict[tuple[str, str], Result] = {}
        if options.results.exists():
            for result in map(json.loads, options.results.read_text().splitlines()):
                self.results[result["system"], result["side"]] = result
        self.settled = set() if options.again else set(self.results)

    def limit(self, name: str) -> float:
        """The seconds after which a run is killed, and which a miss counts as."""
        return self.options.paper_limit if name in PAPER else self.options.limit

    def seconds(self, name: str, sides: Iterable[str]) -> float:
        """The best time of these sides, or NaN if none has run."""
        results = [self.results[name, side] for side in sides if (name, side) in self.results]
        return min((r.get("seconds", self.limit(name)) for r in results), default=math.nan)

    def ratio(self, name: str, theirs: Iterable[str], ours: str) -> float:
        """The best time of the sides `theirs` over that of the side `ours`."""
        return (self.seconds(name, theirs) + OFFSET) / (self.seconds(name, [ours]) + OFFSET)

    def measure(self, name: str, sides: Sequence[str]) -> list[Any]:
        """Run those of the sides that are due. Gives the cell of the table for each."""
        due = [side for side in sides if side in self.workers and (name, side) not in self.settled]
        if due and name in self.options.systems:
            self._run(name, due)
        results = [self.results.get((name, side), {}) for side in sides]
        return [result.get("seconds", result.get("miss", "")) for result in results]

    def _run(self, name: str, sides: Sequence[str]) -> None:
        build, tol = SYSTEMS[name]
        system = build(self.options.toolbox_ex5) if name == "toolbox_ex5" else build()
        job = Job(self.folder / name, *system, tol)
        for side in sides:
            limit = self.limit(name)
            rivals = [peer for peer in PEERS if (name, peer) in self.settled]
            if side in PEERS and rivals:
                limit = min(limit, max(self.seconds(name, rivals), EARLIEST_CUT))
            result = {"system": name, "side": side, **self.workers[side].measure(job, limit)}
            self.results[name, side] = result
            self.settled.add((name, side))
            with self.options.results.open("a") as file:
                print(json.dumps(result), file=file)

    def rows(
        self, names: Iterable[str], sides: Sequence[str], ratios: Sequence[tuple[Any, str]]
    ) -> Iterator[tuple[Any, ...]]:
        """The times and the ratios of each system that has any."""
        for name in names:
            if any(cells := self.measure(name, sides)):
                yield name, *cells, *(self.ratio(name, *pair) for pair in ratios)


def _summary(bench: Bench) -> Iterator[tuple[Any, ...]]:
    for group, names in FIELD.items():
        for side in OURS:
            ratios = {name: bench.ratio(name, PEERS, side) for name in names}
            ratios = {name: ratio for name, ratio in ratios.items() if not math.isnan(ratio)}
            if ratios:
                solved = sum("seconds" in bench.results[name, side] for name in ratios)
                worst = min(ratios, key=ratios.__getitem__)
                counts = f"{len(ratios)} of {len(names)}", solved
                yield (
                    f"{group}, {side}",
                    *counts,
                    geometric_mean(ratios.values()),
                    ratios[worst],
                    worst,
                )


def field(bench: Bench) -> None:
    """The three groups against the best peer."""
    sides = *OURS, *PEERS
    header = "system", *sides, *(f"ratio, {side}" for side in OURS)
    for group, names in FIELD.items():
        rows = bench.rows(names, sides, [(PEERS, side) for side in OURS])
        table(f"Seconds, {group}", header, rows)
    header = "group", "compared", "solved", "geometric mean", "worst", "worst system"
    table("The best peer's time over ours", header, _summary(bench))


def paper(bench: Bench) -> None:
    """The paper's cases against ttpy."""
    sides = *OURS, "ttpy"
    header = "system", *sides, *(f"ratio, {side}" for side in OURS)
    rows = bench.rows(PAPER, sides, [(["ttpy"], side) for side in OURS])
    table("Seconds, the paper's cases", header, rows)


def newton(bench: Bench) -> None:
    """The paper's method against ALS."""
    rows = bench.rows(PAPER, ["newton", "als"], [(["newton"], "als")])
    table("Seconds of fit", ["system", "TTNewtonSolver", "ALSSolver", "ratio"], rows)


def mesh(bench: Bench) -> None:
    """Whether the preconditioner is independent of the mesh."""
    sizes = 64, 1024
    fits = [ALSSolver(tol=SYSTEMS["radial"].tol).fit(*radial(n)) for n in sizes]
    steps = [int(np.nansum(fit.history_["inner_iterations"])) for fit in fits]
    cells = [count if fit.converged_ else f"{count}, miss" for count, fit in zip(steps, fits)]
    row = "radial", *cells, steps[1] / steps[0] if steps[0] else math.nan
    table("Inner steps", ["system", *(f"n = {n}" for n in sizes), "ratio"], [row])


def threads(bench: Bench) -> None:
    """What the second core gains."""
    times = {}
    for name in (name for names in FIELD.values() for name in names):
        if isinstance(seconds := bench.measure(name, ["numba"])[0], float):
            times[name] = seconds
    slowest = sorted(times, key=times.__getitem__, reverse=True)[:3]
    rows = bench.rows(slowest, ["numba", "two_cores"], [(["numba"], "two_cores")])
    table("Seconds, the slowest systems", ["system", "one core", "two cores", "ratio"], rows)


PARTS = {part.__name__: part for part in (field, paper, newton, mesh, threads)}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", default=list(PARTS), help="the parts to run; name them first")
    add("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS), metavar="NAME")
    add("--sides", nargs="*", choices=SIDES, default=list(SIDES), help="none only prints")
    add("--ttpy-python", help="the interpreter that has ttpy")
    add("--toolbox-ex5", help="the path of TT-Toolbox's tt-solve_ex5.mat")
    add("--results", type=Path, default=Path("field.jsonl"), help="one result in JSON per line")
    add("--again", action="store_true", help="run what the results already have")
    add("--limit", type=float, default=20.0, help="seconds for a system of the field")
    add("--paper-limit", type=float, default=200.0, help="seconds for a case of the paper")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if "ttpy" in options.sides and options.ttpy_python is None:
        print("Skipping ttpy: give its interpreter with --ttpy-python.")
        options.sides.remove("ttpy")
    if "toolbox_ex5" in options.systems and options.toolbox_ex5 is None:
        print("Skipping toolbox_ex5: give TT-Toolbox's tt-solve_ex5.mat with --toolbox-ex5.")
        options.systems.remove("toolbox_ex5")
    for path in filter(None, [options.ttpy_python, options.toolbox_ex5]):
        if not (Path(path).is_file() or shutil.which(path)):
            parser.error(f"there is no file {path}")
    return options


def main() -> None:
    """Run the parts, and print their tables."""
    options = _options()
    with ExitStack() as stack:
        bench = Bench(options, stack)
        for name in options.parts:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
