"""Timing one side of field.py on one system: the worker, its time limit, and the check."""

from __future__ import annotations

import json
import os
import queue
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np
from common import independent_residual, with_rhs
from field_worker import read_cores, write_cores

from tensorfit import TensorTrain, TTOperator, problems

# A result has "seconds" if the tolerance was reached, and else the kind of "miss".
Result = dict[str, Any]
PEERS = "ttpy", "torchtt", "torchtt_c"
# The peers stop on local residuals, so their true one may end this many times above tol.
PEER_SLACK = 3
# A run shorter than this many seconds is made three times, and the best counts.
REPEAT_BELOW = 1.0
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Job:
    """A system, and the files that hand its dense cores to the workers."""

    def __init__(self, stem: Path, operator: TTOperator, rhs: TensorTrain, tol: float) -> None:
        self.operator = operator
        self.rhs = rhs
        self.tol = tol
        self.files = {part: f"{stem}_{part}.npz" for part in ("operator", "rhs", "solution")}
        write_cores(self.files["operator"], operator.to_cores())
        write_cores(self.files["rhs"], rhs.cores)

    def checked(self, result: Result, slack: float) -> Result:
        """`result` with the residual of the saved solution, and as a miss if that is too large."""
        cores = read_cores(self.files["solution"])
        if not all(np.isfinite(core).all() for core in cores):
            return {"miss": "NaN"}
        x = TensorTrain(cores)
        found = {"residual": independent_residual(self.operator, x, self.rhs), "rank": max(x.ranks)}
        if found["residual"] <= slack * self.tol:
            return {**result, **found}
        return {"miss": f"res {found['residual']:.0e}", "after": result["seconds"], **found}


def warm_up_jobs(folder: Path) -> list[Job]:
    """Small systems of each kind, so that no timed run loads or compiles code."""
    systems = [
        with_rhs(problems.anisotropic_diffusion(4, 20)),
        with_rhs(problems.quantized_laplace(4, dim=3)),
        with_rhs(problems.quantized_tridiagonal(12, -1.5, 2.1, -0.5)),
    ]
    return [Job(folder / f"warm_up_{k}", *system, 1e-6) for k, system in enumerate(systems)]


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
        command = [self.python, str(Path(__file__).with_name("field_worker.py")), self.side, cores]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
        )
        # A queue can wait with a timeout on every system, and a pipe cannot.
        self.answers: queue.Queue[str] = queue.Queue()
        threading.Thread(target=_relay, args=(self.process, self.answers), daemon=True).start()
        for job in self.warm_up:
            if self._run(job, None).get("miss") == "crash":
                sys.exit(f"The side {self.side} crashed in its warm-up; leave it out with --sides.")

    def stop(self) -> None:
        """End the process, if there is one."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _run(self, job: Job, limit: float | None) -> Result:
        if self.process is None:
            self._start()
        print(json.dumps({**job.files, "tol": job.tol}), file=self.process.stdin, flush=True)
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
        """The best time to the tolerance, or the kind of miss."""
        result = self._run(job, limit)
        if "seconds" in result:
            result = job.checked(result, PEER_SLACK if self.side in PEERS else 1)
        if result.get("seconds", limit) < min(REPEAT_BELOW, limit):
            repeats = [self._run(job, limit).get("seconds", limit) for _ in range(2)]
            result["seconds"] = min(result["seconds"], *repeats)
        return result


def _relay(process: Any, answers: queue.Queue[str]) -> None:
    """Pass on the lines that a process prints, and an empty one when it ends."""
    for line in process.stdout:
        answers.put(line)
    answers.put("")
