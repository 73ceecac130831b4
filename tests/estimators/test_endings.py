"""Every kind of stop on every estimator: the work is stored, and an exception comes as it was.

CI runs this file with and without Numba.
"""

import itertools
import signal
import threading
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

from tensorfit import (
    ConvergenceWarning,
    EigenSolver,
    EvolutionSolver,
    KroneckerSum,
    StopReason,
    TensorTrain,
    _clock,
    eigenpairs,
    evolve,
    load,
    problems,
    relative_residual,
    save,
    solve,
    solve_many,
    steady_state,
)
from tensorfit.eigen import _pairs
from tensorfit.linear._problem import Problem
from tensorfit.runs._record import Record
from tensorfit.sweeps._alternation import Sweep

from .. import dense
from ..eigen.support import assert_true_pairs, narrow_start
from .support import MAIN, dense_residual, small_system

OPERATOR, MATRIX, RHS = small_system((5, 6, 4))
CHAIN = problems.heisenberg_chain(8)


class Kind(NamedTuple):
    """An estimator that needs more than two iterations, its arguments, and a check of its fit."""

    make: Callable
    arguments: tuple
    check: Callable


def check_solution(solver):
    truth = dense_residual(MATRIX, solver.solution_, RHS)
    assert solver.residual_ == pytest.approx(truth, rel=0.01, abs=1e-13)


def check_states(solver):
    pairs = [*zip(solver.times_, solver.states_, strict=True), (solver.t_, solver.state_)]
    for t, state in pairs:
        exact = scipy.linalg.expm(-t * MATRIX) @ dense.full(RHS).ravel()
        dense.assert_close(dense.full(state).ravel(), exact, 1e-5)


def linear(make):
    return lambda **given: make(2, init="random", **{"max_iter": 8, **given})


KINDS = {
    **{name: Kind(linear(make), (OPERATOR, RHS), check_solution) for name, make in MAIN.items()},
    "eigen": Kind(
        lambda **given: EigenSolver(2, max_rank=4, **{"max_iter": 4, **given}),
        (CHAIN,),
        lambda solver: assert_true_pairs(solver, CHAIN.to_dense()),
    ),
    "evolution": Kind(
        lambda **given: EvolutionSolver(max_step=0.02, **given),
        (OPERATOR, RHS, [0.01, 0.1]),
        check_states,
    ),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
ERRORS = [KeyboardInterrupt, SystemExit, ZeroDivisionError, OverflowError, MemoryError]


@pytest.fixture(autouse=True)
def _sweeps_have_work_and_ctrl_c_works():
    # A test process may have been started with SIGINT ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with narrow_start():
        yield
    signal.signal(signal.SIGINT, usual)


def assert_ended(solver, kind, reason):
    assert (solver.stop_reason_, solver.converged_) == (reason, False)
    assert {len(column) for column in solver.history_.values()} == {solver.n_iter_ + 1}
    kind.check(solver)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert _clock.seconds_left() == np.inf


def fail_at_call(monkeypatch, owner, name, number, error):
    """Make one call of a method raise."""
    calls, method = itertools.count(), getattr(owner, name)

    def failing(*arguments):
        if next(calls) == number:
            raise error
        return method(*arguments)

    monkeypatch.setattr(owner, name, failing)


@each_kind
@pytest.mark.parametrize(
    ("options", "reason", "iterations"),
    [
        ({"max_iter": 0}, StopReason.MAX_ITER, 0),
        ({"max_iter": 1}, StopReason.MAX_ITER, 1),
        ({"max_time": 0}, StopReason.MAX_TIME, 0),
        ({"callback": lambda progress: progress.iteration == 1}, StopReason.CALLBACK, 1),
    ],
    ids=["no iteration", "max_iter", "max_time", "callback"],
)
def test_a_limit_or_a_callback(kind, options, reason, iterations):
    with pytest.warns(ConvergenceWarning, match=reason.value):
        solver = kind.make(**options).fit(*kind.arguments)
    assert solver.n_iter_ == iterations
    assert_ended(solver, kind, reason)


@each_kind
@pytest.mark.parametrize("iteration", [0, 2])
@pytest.mark.parametrize("error", ERRORS)
def test_an_exception_in_the_callback(kind, error, iteration):
    raised = error("from the callback")

    def callback(progress):
        if progress.iteration == iteration:
            raise raised

    solver = kind.make(callback=callback)
    with pytest.raises(error) as caught:
        solver.fit(*kind.arguments)
    assert caught.value is raised
    assert raised.__context__ is None
    assert solver.n_iter_ == iteration
    assert_ended(solver, kind, StopReason.INTERRUPTED)


@each_kind
@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, ZeroDivisionError])
@pytest.mark.parametrize("through_numba", [False, True])
def test_an_exception_inside_the_solver(kind, error, through_numba, monkeypatch):
    raised = wrapped = error()
    if through_numba:
        wrapped = SystemError("a kernel returned a result with an exception set")
        wrapped.__cause__ = raised
    fail_at_call(monkeypatch, Record, "add", 2, wrapped)
    solver = kind.make()
    with pytest.raises(error) as caught:
        solver.fit(*kind.arguments)
    assert caught.value is raised
    assert_ended(solver, kind, StopReason.INTERRUPTED)


@each_kind
def test_running_out_of_memory(kind, monkeypatch):
    fail_at_call(monkeypatch, Record, "add", 2, MemoryError())
    with pytest.warns(ConvergenceWarning, match="(?i)memory"):
        solver = kind.make().fit(*kind.arguments)
    assert_ended(solver, kind, StopReason.RANK_LIMIT)


@each_kind
@pytest.mark.parametrize("step", ["_generator", "_store"])
def test_ctrl_c_is_held_back_before_and_after_the_work(kind, step, monkeypatch):
    solver = kind.make()
    method = getattr(solver, step)

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return method(*arguments)

    monkeypatch.setattr(solver, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        solver.fit(*kind.arguments)
    kind.check(solver)


@each_kind
def test_refused_arguments_leave_the_earlier_fit(kind):
    with pytest.warns(ConvergenceWarning):
        solver = kind.make(max_iter=1).fit(*kind.arguments)
    before = dict(vars(solver))
    with pytest.raises(TypeError):
        solver.fit(None, *kind.arguments[1:])
    assert all(getattr(solver, name) is value for name, value in before.items())


@pytest.mark.parametrize(
    ("name", "owner", "method"),
    [("als", Problem, "residual"), ("eigen", _pairs, "block_residuals")],
)
def test_an_iterate_that_ctrl_c_leaves_no_time_to_check_is_kept(
    name, owner, method, monkeypatch, tmp_path
):
    def too_slow(*arguments):
        _clock.checkpoint(1e12)

    def callback(progress):
        if progress.iteration == 1:
            seen.append(progress.solution)
            monkeypatch.setattr(owner, method, too_slow)
            raise KeyboardInterrupt

    seen = []
    solver = KINDS[name].make(callback=callback)
    with pytest.raises(KeyboardInterrupt):
        solver.fit(*KINDS[name].arguments)
    kept, shown = (
        (solver.solution_, seen[0]) if name == "als" else (solver.eigenvectors_[0], seen[0][0])
    )
    dense.assert_close(dense.full(kept), dense.full(shown))
    save(tmp_path / "fit.npz", solver.set_params(callback=None))
    assert np.isnan(load(tmp_path / "fit.npz").residual_)


def test_pairs_too_costly_to_check_are_rounded(monkeypatch):
    monkeypatch.setattr("tensorfit.eigen._run.residual_work", lambda _, rank: 1e30 * (rank > 3))
    with pytest.warns(ConvergenceWarning, match="max_time"):
        solver = EigenSolver(2, max_time=1e6).fit(CHAIN)
    assert max(solver.eigenvectors_[0].ranks) <= 3
    assert_true_pairs(solver, CHAIN.to_dense())


@pytest.mark.parametrize("error", [OverflowError, MemoryError])
def test_the_error_of_a_coefficient_is_the_users(error):
    def rate(t):
        if has_stepped:
            raise error
        return 1.0

    has_stepped = []
    solver = EvolutionSolver(max_step=0.02, callback=lambda p: p.t and has_stepped.append(1))
    with pytest.raises(error):
        solver.fit([(rate, OPERATOR)], RHS, [0.1])
    assert solver.t_ > 0
    check_states(solver)


def test_an_integration_goes_on_from_its_state():
    with pytest.warns(ConvergenceWarning, match="state_"):
        solver = EvolutionSolver(max_iter=1).fit(OPERATOR, RHS, [1])
    assert solver.states_ == []
    (x,) = evolve(OPERATOR, solver.state_, [1 - solver.t_])
    dense.assert_close(
        dense.full(x).ravel(), scipy.linalg.expm(-MATRIX) @ dense.full(RHS).ravel(), 1e-4
    )


TOGGLE = problems.toggle_switch(12)


@pytest.mark.parametrize(
    ("call", "is_sound"),
    [
        (
            lambda: solve(OPERATOR, RHS, 1e-14, max_rank=3),
            lambda x: relative_residual(OPERATOR, x, RHS) < 0.5,
        ),
        (lambda: eigenpairs(CHAIN, tol=1e-14, max_rank=4), lambda pairs: pairs[0][0] < -3.3),
        (lambda: evolve(OPERATOR, RHS, [0, 1]), lambda states: len(states) == 1),
        (lambda: steady_state(TOGGLE), lambda p: p.sum() == pytest.approx(1) and p.ranks[1] > 1),
    ],
    ids=["solve", "eigenpairs", "evolve", "steady_state"],
)
@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
def test_a_function_leaves_its_work_on_the_exception(call, is_sound, error, monkeypatch):
    fail_at_call(monkeypatch, Sweep, "run", 2, error())
    with pytest.raises(error) as caught:
        call()
    assert is_sound(caught.value.partial_result)


def test_ctrl_c_in_a_kernel_ends_solve_many(monkeypatch):
    wrapped = SystemError()
    wrapped.__cause__ = KeyboardInterrupt()
    fail_at_call(monkeypatch, Sweep, "run", 0, wrapped)
    with pytest.raises(KeyboardInterrupt):
        solve_many([(OPERATOR, RHS)] * 2)


def test_a_fit_in_a_thread_and_a_handler_of_the_users_are_left_alone():
    operator, rhs = KroneckerSum([np.eye(2)] * 2), TensorTrain.ones((2, 2))
    solver = MAIN["als"]()
    thread = threading.Thread(target=solver.fit, args=(operator, rhs))
    thread.start()
    thread.join()
    assert solver.converged_
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append(1))
    solver = MAIN["als"](callback=lambda _: signal.raise_signal(signal.SIGINT)).fit(operator, rhs)
    assert calls
    assert solver.converged_


@pytest.mark.parametrize(
    ("name", "count"), [("als", 60), ("eigen", 60), ("evolution", 60), ("tt-newton", 20)]
)
def test_ctrl_c_at_random_moments(name, count, rng):
    kind = KINDS[name]
    warnings.simplefilter("ignore", ConvergenceWarning)
    kind.make().fit(*kind.arguments)
    began = time.perf_counter()
    kind.make().fit(*kind.arguments)
    delays = rng.uniform(0, time.perf_counter() - began, count)

    def fit_until_interrupted(solver, timer):
        # The clock starts with the checks of the arguments, and a fit that ends first waits for it.
        generator = solver._generator
        solver._generator = lambda: timer.start() or generator()
        solver.fit(*kind.arguments)
        while True:
            time.sleep(0.001)

    with threadpool_limits(2, user_api="blas"):
        threads = threadpool_info()
        for delay in delays:
            solver = kind.make()
            timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
            with pytest.raises(KeyboardInterrupt):
                fit_until_interrupted(solver, timer)
            timer.join()
            kind.check(solver)
        assert threadpool_info() == threads
