"""Timing one side of race.py on one job: the worker, its time limit, and the check."""

from __future__ import annotations

import json
import math
import os
import queue
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np
from common import with_rhs
from race_jobs import Job, Setting, Solve
from race_worker import read_cores

from tensorfit import problems

# A result has "seconds" if the tolerance was reached, and else the kind of "miss".
Result = dict[str, Any]
# A run shorter than this many seconds is made three times, and the best counts.
REPEAT_BELOW = 1.0
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def warm_up_jobs(folder: Path) -> list[Job]:
    """Small systems of each kind, so that no timed run loads or compiles code."""
    systems = [
        with_rhs(problems.anisotropic_diffusion(4, 20)),
        with_rhs(problems.quantized_laplace(4, dim=3)),
        with_rhs(problems.quantized_tridiagonal(12, -1.5, 2.1, -0.5)),
    ]
    return [
        Solve(folder / f"warm_up_{k}", a.to_cores(), f.cores, 1e-6)
        for k, (a, f) in enumerate(systems)
    ]


class Worker:
    """The process of one side. It starts when first needed, and again only after it has ended."""

    def __init__(self, side: str, python: str, warm_up: list[Job]) -> None:
        self.side = side
        self.python = python
        self.warm_up = warm_up
        self.process: Any = None

    def _start(self) -> None:
        cores = "2" if self.side == "two_cores" else "1"
        environment = {**os.environ, **dict.fromkeys(_THREAD_VARIABLES, cores)}
        environment["TENSORFIT_NUMBA"] = "0" if self.side == "numpy" else "1"
        command = [self.python, str(Path(__file__).with_name("race_worker.py")), self.side, cores]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
        )
        # A queue can wait with a timeout on every system, and a pipe cannot.
        self.answers: queue.Queue[str] = queue.Queue()
        threading.Thread(target=_relay, args=(self.process, self.answers), daemon=True).start()
        for job in self.warm_up:
            if self._run(job, {"tol": job.tol}, None).get("miss") == "crash":
                sys.exit(f"The side {self.side} crashed in its warm-up; leave it out with --sides.")

    def stop(self) -> None:
        """End the process, if there is one."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _run(self, job: Job, setting: Setting, limit: float | None) -> Result:
        if self.process is None:
            self._start()
        request = {"task": job.task, "trains": job.trains(self.side), "result": job.result}
        print(json.dumps({**request, "setting": setting}), file=self.process.stdin, flush=True)
        if not self.answers.get():
            sys.exit(f"The side {self.side} cannot run; mend that, or leave it out with --sides.")
        try:
            answer = self.answers.get(timeout=limit)
        except queue.Empty:
            self.stop()
            return {"miss": f"> {limit:.3g}"}
        if not answer:
            self.stop()
            return {"miss": "crash"}
        return json.loads(answer)

    def measure(self, job: Job, limit: float) -> Result:
        """The time at the first setting that reaches the tolerance, or the kind of miss."""
        errors: list[float] = []
        for setting in job.settings(self.side, errors):
            result = self._run(job, setting, limit)
            if "miss" in result:
                return result
            cores = read_cores(job.result)
            is_finite = all(np.isfinite(core).all() for core in cores)
            errors.append(job.error(cores) if is_finite else math.inf)
            if errors[-1] <= job.tol:
                break
        else:
            return {"miss": f"err {errors[-1]:.0e}"}
        if result["seconds"] < REPEAT_BELOW:
            repeats = [self._run(job, setting, limit).get("seconds", limit) for _ in range(2)]
            result["seconds"] = min(result["seconds"], *repeats)
        sizes = {
            "entries": sum(core.size for core in cores),
            "bytes": sum(core.nbytes for core in cores),
        }
        return {**result, **sizes, "error": errors[-1], "rank": max(map(len, cores))}


def _relay(process: Any, answers: queue.Queue[str]) -> None:
    """Pass on the lines that a process prints, and an empty one when it ends."""
    for line in process.stdout:
        answers.put(line)
    answers.put("")
