"""What a fit does when time or memory runs out, and what it leaves behind in the process."""

import ctypes
import itertools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    StopReason,
    TensorTrain,
    _checks,
    _clock,
    _memory,
    eigenpairs,
    evolve,
    problems,
    steady_state,
)
from tensorfit._linalg import svd
from tensorfit.linear._problem import Problem
from tensorfit.runs import _budget, _limits
from tensorfit.runs._checking import CheckTimer

from .support import MAIN, dense_residual, dense_solution, each, small_system

ONES = TensorTrain.ones([20] * 6)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@each(MAIN)
def test_a_rank_that_memory_limits_is_blamed_on_memory(make, monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 1000)
    operator = problems.anisotropic_diffusion(3, 10)
    with pytest.warns(ConvergenceWarning, match="Memory is the limit"):
        solver = make().fit(operator, problems.random_rhs(operator.mode_sizes, 0))
    assert solver.stop_reason_ is StopReason.RANK_LIMIT
    assert max(solver.ranks_) == 4


@each(MAIN)
def test_running_out_of_memory_keeps_the_best_iterate(make, monkeypatch):
    operator, matrix, rhs = small_system()
    calls, residual = itertools.count(), Problem.residual

    def fail_from_the_third(*arguments):
        if next(calls) >= 2:
            raise MemoryError
        return residual(*arguments)

    monkeypatch.setattr(Problem, "residual", fail_from_the_third)
    with pytest.warns(ConvergenceWarning, match="Memory is the limit"):
        solver = make(2, check_every=1).fit(operator, rhs)
    truth = dense_residual(matrix, solver.solution_, rhs)
    assert solver.residual_ == pytest.approx(truth, rel=0.01)
    assert solver.residual_ < 1


@each(MAIN)
def test_a_residual_that_the_time_cannot_afford_is_not_begun(make, monkeypatch):
    operator, matrix, rhs = small_system()

    def make_checks_slow(progress):
        if progress.iteration == 1:
            monkeypatch.setattr(Problem, "residual_work", lambda problem, rank: 1e30)

    solver = make(2, check_every=1, max_time=1e6, callback=make_checks_slow)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        solver.fit(operator, rhs)
    assert solver.n_iter_ == 2
    assert solver.residual_ == min(solver.history_["residual"][:2])
    truth = dense_residual(matrix, solver.solution_, rhs)
    assert solver.residual_ == pytest.approx(truth, rel=0.01)


@each(MAIN)
def test_an_iterate_too_costly_to_check_is_rounded_and_not_lost(make, monkeypatch):
    operator, matrix, rhs = small_system()
    monkeypatch.setattr(Problem, "residual_work", lambda problem, rank: 1e30 * (rank > 2))
    with pytest.warns(ConvergenceWarning):
        solver = make(4, max_iter=0, max_time=1e6).fit(operator, rhs, dense_solution(matrix, rhs))
    assert max(solver.ranks_) == 2
    truth = dense_residual(matrix, solver.solution_, rhs)
    assert solver.residual_ == pytest.approx(truth, rel=0.01)
    assert solver.residual_ < 1


def test_a_budget_stops_the_method_in_time_for_the_last_check(monkeypatch):
    budget = _budget.Budget(max_iter=1, max_time=10.0)
    timer = CheckTimer(budget, lambda rank: 2e7 * rank**2)
    monkeypatch.setattr(budget, "elapsed", lambda: 6.0)
    assert not budget.expired()
    timer.reserve(15)
    assert budget.expired()
    assert timer.affordable_rank(15) == 15
    assert 10 < timer.affordable_rank(100) < 20
    monkeypatch.setattr(budget, "elapsed", lambda: 4.0)
    timer.reserve(1000)
    assert not budget.expired()


def test_a_check_far_over_its_forecast_gives_way_to_a_lower_rank(monkeypatch):
    budget, now = _budget.Budget(max_iter=1, max_time=10.0), [0.0]
    monkeypatch.setattr(budget, "elapsed", lambda: now[0])

    def check(rank):
        for _ in range(rank**3 // 100):
            _clock.checkpoint()
            now[0] += 0.01
        return rank

    assert CheckTimer(budget, lambda rank: 1e9).in_time(check, 50) == 25
    assert budget.left_to_check() > 0


def test_a_factorization_that_cannot_end_in_time_is_not_begun(rng):
    with _clock.time_limit(lambda: 1e-3):
        assert len(svd(rng.standard_normal((8, 8)))[1]) == 8
        with pytest.raises(_clock.OutOfTimeError):
            svd(np.zeros((3000, 3000)))
    assert _clock.seconds_left() == np.inf


@pytest.mark.parametrize("function", [eigenpairs, steady_state, lambda a: evolve(a, ONES, 1)])
def test_a_refusal_for_memory_advises_what_the_function_has(function, monkeypatch):
    for module in (_limits, _checks):
        monkeypatch.setattr(module, "available_memory", lambda: 20_000)
    with pytest.raises(MemoryError, match="more memory") as caught:
        function(problems.laplace(6, 20))
    assert "rank=" not in str(caught.value)


def test_the_memory_of_a_windows_machine_is_read(monkeypatch):
    def fill(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 3 * 2**30
        return 1

    library = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", library, raising=False)
    monkeypatch.setattr(_memory, "sys", SimpleNamespace(platform="win32"))
    assert _memory._physical_memory() == 3 * 2**30


def test_small_modes_are_solved_without_studying_the_operator(monkeypatch):
    operator, _, rhs = small_system()
    for name in ("linear._problem.equilibrate", "preconditioners._analysis.nearest_sum"):
        monkeypatch.delattr(f"tensorfit.{name}")
    monkeypatch.delattr(Problem, "precision")
    assert ALSSolver().fit(operator, rhs).converged_


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/jobs/7", "", "memory.max"), ("4:cpu,memory:/jobs/7", "memory", "memory.limit_in_bytes")],
)
def test_the_limits_of_a_container_and_its_parents_are_read(line, folder, name, tmp_path):
    assert _memory.cgroup_limits(tmp_path) == []
    mount = tmp_path / "sys/fs/cgroup" / folder
    files = {
        tmp_path / "proc/self/cgroup": f"5:pids:/other\n{line}\n",
        mount / "jobs/7" / name: "max\n",
        mount / "jobs" / name: "2000\n",
        mount / name: "9000\n",
    }
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert _memory.cgroup_limits(tmp_path) == [2000, 9000]


HOST = """
import resource
from tensorfit import _memory

limit = _memory._mapped_bytes(0) + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
assert 5e7 < _memory.available_memory() <= 1e8, "ulimit -v is not seen"
"""


@on_linux
def test_the_limit_on_the_address_space_is_seen():
    subprocess.run([sys.executable, "-c", HOST], check=True, timeout=120)
