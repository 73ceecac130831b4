"""Time to a tolerance, against the compiled peers.

    python examples/benchmarks/race.py --ttpy-python VENV/bin/python --data FOLDER

Parts, all by default:
  hard      the 17 systems of hard_systems.py
  draws     eight of their kinds, with parameters drawn from --seeds
  unseen    the systems of unseen_systems.py, which the solver was not tuned on
  varied    the ten of varied_systems.py
  field     the 27 smaller systems of field_systems.py
  paper     the paper's three cases
  newton    the same cases: the time of TTNewtonSolver over that of ALSSolver
  threads   our time on one core over that on two
  largest   pitts_20, which no peer solves
  others    eigenpairs and evolve
  own       the systems of the file --own; see `own_systems`

Sides: numba and numpy are tensorfit with and without the extra `fast`. ttpy is ttpy 1.2.1, in an
environment of its own. torchtt and torchtt_c are the C++ solver of torchTT, plain and with
preconditioner="c"; they run only if --sides names them, and need

    pip install torch setuptools wheel ninja numpy opt_einsum
    pip install --no-binary torchtt --no-build-isolation torchtt==0.5.0

Each side runs on one core, after a warm-up on other systems, from the same dense cores. The clock
covers its set-up. Ours also covers the true residual, which the peers do not compute. The residual
that decides is computed here, in plain NumPy. A peer that misses it may lower its tolerance twice,
and only the last run counts. A miss counts as the time limit, and 50 ms are added to both times of
a ratio.

Each result is appended to a file, and what that file has is not run again. After a change to
tensorfit, `--again --sides numba` keeps the times of the peers.
"""

from __future__ import annotations

import argparse
import json
import math
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import race_jobs
from common import table
from field_systems import FIELD, PAPER, System
from hard_systems import HARD, LARGEST, draws
from race_jobs import Job, Solve
from race_timing import Result, Worker, warm_up_jobs
from race_worker import PEERS, SIDES
from unseen_systems import UNSEEN
from varied_systems import VARIED

OURS = "numba", "numpy"
# Seconds added to both times of a ratio, so that a few milliseconds decide nothing.
OFFSET = 0.05
# For each name, a way to make the job, given the stem of its files.
Jobs = Mapping[str, Callable[[Path], Job]]


class Race:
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
        # For the chart: the ratio of each system in each group.
        self.groups: dict[str, dict[str, float]] = {}

    def jobs(self, systems: Mapping[str, System]) -> Jobs:
        """Those of the systems that have their data."""

        def job(system: System, stem: Path) -> Job:
            paths = [self.options.data / system.file] if system.file else []
            operator, rhs = system.build(*paths)
            return Solve(stem, operator.to_cores(), rhs.cores, system.tol, system.options)

        has_data = self.options.data is not None
        return {name: partial(job, s) for name, s in systems.items() if has_data or not s.file}

    def limit(self, name: str) -> float:
        """The seconds after which a run is killed, and which a miss counts as."""
        is_field = any(name in systems for systems in FIELD.values())
        return self.options.field_limit if is_field else self.options.limit

    def seconds(self, name: str, sides: Iterable[str]) -> float:
        """The best time of these sides, or NaN if none has run."""
        results = [self.results[name, side] for side in sides if (name, side) in self.results]
        return min((r.get("seconds", self.limit(name)) for r in results), default=math.nan)

    def measure(self, name: str, make: Callable[[Path], Job], sides: Sequence[str]) -> list[Result]:
        """Run those of the sides that are due. Gives the result of each, or an empty one."""
        due = [side for side in sides if side in self.workers and (name, side) not in self.settled]
        if due and (not self.options.systems or name in self.options.systems):
            job = make(self.folder / name)
            for side in (side for side in due if job.task in SIDES[side]):
                result = {"system": name, "side": side}
                result |= self.workers[side].measure(job, self.limit(name))
                self.results[name, side] = result
                self.settled.add((name, side))
                with self.options.results.open("a") as file:
                    print(json.dumps(result), file=file)
        return [self.results.get((name, side), {}) for side in sides]

    def against_peers(self, title: str, jobs: Jobs) -> None:
        """Print the times and ratios of a group, and more of our first side's runs."""
        known = {*self.workers, *(side for name, side in self.results if name in jobs)}
        ours, peers = ([side for side in sides if side in known] for sides in (OURS, PEERS))
        ratios: list[dict[str, float]] = [{} for _ in ours]
        storage = []

        def rows() -> Iterator[list[Any]]:
            for name, make in jobs.items():
                if not any(results := self.measure(name, make, [*ours, *peers])):
                    continue
                for side, ratio in zip(ours, ratios):
                    ratio[name] = (self.seconds(name, peers) + OFFSET) / (
                        self.seconds(name, [side]) + OFFSET
                    )
                first = results[0]
                theirs = [r["entries"] for r in results[len(ours) :] if "entries" in r]
                storage.append(first.get("entries", math.nan) / min(theirs, default=math.nan))
                sizes = first.get("bytes", math.nan) / 1e6, first.get("megabytes", math.nan)
                more = first.get("rank", ""), storage[-1], *sizes, first.get("checking", math.nan)
                yield [name, *map(_cell, results), *(ratio[name] for ratio in ratios), *more]
            means = [_mean(ratio.values()) for ratio in ratios]
            yield ["geometric mean", *[""] * len(ours + peers), *means, "", _mean(storage)]

        header = "system", *ours, *peers, *(f"ratio, {side}" for side in ours)
        table(title, [*header, "rank", "storage", "X in MB", "peak MB", "checking"], rows())
        self.groups[title] = ratios[0] if ratios else {}

    def between(self, title: str, jobs: Jobs, sides: Sequence[str]) -> None:
        """Print the times of two sides, and the first over the second."""

        def rows() -> Iterator[list[Any]]:
            for name, make in jobs.items():
                if any(results := self.measure(name, make, sides)):
                    first, second = (self.seconds(name, [side]) for side in sides)
                    yield [name, *map(_cell, results), first / second]

        table(title, ["system", *sides, "ratio"], rows())


def _cell(result: Result) -> Any:
    return result.get("seconds", result.get("miss", ""))


def _mean(values: Iterable[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return geometric_mean(known) if known else math.nan


def own_systems(path: Path | None) -> Jobs:
    """The systems of a Python file.

    It has a dict CASES of functions that return the cores of A, those of F, and tol. A dict TTPY
    may hold options for ttpy under the same names.
    """
    if path is None:
        return {}
    sys.path.append(str(path.parent))
    names = runpy.run_path(str(path))

    def job(name: str, stem: Path) -> Job:
        return Solve(stem, *names["CASES"][name](), names.get("TTPY", {}).get(name, {}))

    return {name: partial(job, name) for name in names["CASES"]}


OTHERS: Jobs = {
    "oscillators_64": partial(race_jobs.oscillators, d=64, k=1),
    "oscillators_20": partial(race_jobs.oscillators, d=20, k=4),
    "ising_40": partial(race_jobs.ising, d=40),
    "linear_cascade": race_jobs.Cascade,
}


def run_part(race: Race, part: str) -> None:
    """Run one part, and print its tables."""
    options = race.options
    groups = {"hard": HARD, "draws": draws(options.seeds), "unseen": UNSEEN}
    groups |= {"varied": VARIED, "paper": PAPER}
    if part in groups:
        race.against_peers(part, race.jobs(groups[part]))
    elif part == "field":
        for title, systems in FIELD.items():
            race.against_peers(title, race.jobs(systems))
    elif part == "newton":
        race.between(part, race.jobs(PAPER), ["newton", "numba"])
    elif part == "threads":
        race.between(part, {**race.jobs(HARD), **own_systems(options.own)}, ["numba", "two_cores"])
    elif part == "largest":
        race.between(part, race.jobs(LARGEST), ["numba", "two_cores"])
    elif jobs := OTHERS if part == "others" else own_systems(options.own):
        race.against_peers(part, jobs)


PARTS = (
    "hard",
    "draws",
    "unseen",
    "varied",
    "field",
    "paper",
    "newton",
    "threads",
    "largest",
    "others",
    "own",
)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, usual = parser.add_argument, [side for side in SIDES if "torch" not in side]
    add("parts", nargs="*", default=list(PARTS), help="the parts to run; name them first")
    add("--systems", nargs="*", metavar="NAME", help="run only these")
    add("--sides", nargs="*", choices=SIDES, default=usual, help="none only prints")
    add("--seeds", nargs="+", type=int, default=[105, 106], help="of the draws")
    add("--ttpy-python", help="the interpreter that has ttpy")
    add("--data", type=Path, help="the folder with TT-Toolbox's files tt-solve_*.mat")
    add("--own", type=Path, help="a Python file with systems of your own")
    add("--results", type=Path, default=Path("race.jsonl"), help="one result in JSON per line")
    add("--again", action="store_true", help="run what the results already have")
    add("--chart", type=Path, help="draw the ratios into this file")
    add("--limit", type=float, default=30.0, help="seconds for a run")
    add("--field-limit", type=float, default=20.0, help="the same for the field")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if "ttpy" in options.sides and options.ttpy_python is None:
        print("Skipping ttpy: give its interpreter with --ttpy-python.")
        options.sides.remove("ttpy")
    if options.data is None:
        print("Skipping the systems of TT-Toolbox: give the folder of their files with --data.")
    for path in filter(None, [options.ttpy_python, options.data, options.own]):
        if not (Path(path).exists() or shutil.which(path)):
            parser.error(f"there is no {path}")
    return options


def main() -> None:
    """Run the parts, and print their tables."""
    options = _options()
    with ExitStack() as stack:
        race = Race(options, stack)
        for part in options.parts:
            run_part(race, part)
    if options.chart:
        from race_chart import draw

        missed = {
            name
            for name, side in race.results
            if side in PEERS and race.seconds(name, PEERS) >= race.limit(name)
        }
        draw(race.groups, missed, options.chart)


if __name__ == "__main__":
    main()
