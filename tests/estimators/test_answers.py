"""Solutions and residuals against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorfit import ALSSolver, RiemannianRichardson, StopReason, identity

from .. import dense, strategies
from .support import (
    MAIN,
    RIEMANNIAN,
    VARIANTS,
    dense_residual,
    dense_solution,
    each,
    format_of,
    quiet_fit,
    small_system,
)


def assert_honest(solver, matrix, rhs):
    truth = dense_residual(matrix, solver.solution_, rhs)
    assert solver.residual_ == pytest.approx(truth, rel=0.01, abs=1e-13)
    assert solver.converged_ == (solver.residual_ <= solver.tol)
    assert solver.converged_ == (solver.stop_reason_ is StopReason.CONVERGED)
    assert truth <= solver.tol or not solver.converged_
    assert solver.ranks_ == solver.solution_.ranks
    assert solver.solution_.dtype == np.result_type(matrix, rhs.dtype)


@each(VARIANTS)
@pytest.mark.parametrize("rank", [100, "auto"])
@pytest.mark.parametrize("init", ["laplace", "random"])
def test_full_rank_gives_the_dense_solution(make, rank, init):
    operator, matrix, rhs = small_system()
    solver = make(rank=rank, tol=1e-11, init=init).fit(operator, rhs)
    dense.assert_close(dense.full(solver.solution_), dense_solution(matrix, rhs), 1e-9)
    assert isinstance(solver.solution_, strategies.FORMATS[format_of(make)])


@pytest.mark.parametrize("format", strategies.FORMATS)
def test_plain_gradient_descent_gives_the_dense_solution(format):
    operator, matrix, rhs = small_system()
    solver = RiemannianRichardson(100, format=format, preconditioner=None, tol=1e-8)
    dense.assert_close(
        dense.full(solver.fit(operator, rhs).solution_), dense_solution(matrix, rhs), 1e-7
    )


@each(VARIANTS)
@given(data=st.data())
def test_the_residual_and_convergence_are_true(make, data):
    shape = data.draw(strategies.shapes())
    operator, matrix = data.draw(strategies.definite_operators(shape))
    rhs = data.draw(strategies.tensors(shape=shape))
    solver = make(
        rank=data.draw(st.just("auto") | strategies.ranks(format_of(make), shape)),
        max_rank=data.draw(st.sampled_from([None, None, 3])),
        tol=data.draw(st.sampled_from([1e-3, 0.3, 1e-6, 1e-10])),
        max_iter=data.draw(st.sampled_from([12, 3, 0])),
        init=data.draw(st.sampled_from(["laplace", "random"])),
    )
    assert_honest(quiet_fit(solver, operator, rhs), matrix, rhs)


@given(data=st.data())
def test_als_is_honest_on_any_operator(data):
    shape = data.draw(strategies.shapes())
    operator, matrix = data.draw(strategies.operators(shape))
    rhs = data.draw(strategies.tensors(shape=shape))
    shift = data.draw(st.sampled_from([2.0, 0.3, -2.0])) * np.linalg.norm(matrix, 2)
    solver = ALSSolver(tol=1e-6, max_iter=8, rank=data.draw(st.sampled_from(["auto", 2])))
    quiet_fit(solver, operator + shift * identity(shape), rhs)
    assert_honest(solver, matrix + shift * np.eye(len(matrix)), rhs)


@each(MAIN)
@settings(max_examples=10)
@given(data=st.data())
def test_free_ranks_reach_the_tolerance(make, data):
    shape = data.draw(strategies.shapes())
    operator, matrix = data.draw(strategies.definite_operators(shape))
    rhs, tol = (
        data.draw(strategies.tensors(shape=shape)),
        data.draw(st.sampled_from([1e-7, 1e-3])),
    )
    assert dense_residual(matrix, make(tol=tol).fit(operator, rhs).solution_, rhs) <= tol


@each({**RIEMANNIAN, "als": ALSSolver})
@settings(max_examples=10)
@given(data=st.data())
def test_the_cost_never_rises(make, data):
    shape = data.draw(strategies.shapes(min_order=2, min_size=3))
    operator, matrix = data.draw(strategies.definite_operators(shape))
    rhs, costs = data.draw(strategies.tensors(shape=shape)), []

    def record(progress):
        x = dense.full(progress.solution).ravel()
        costs.append(np.vdot(x, matrix @ x / 2 - dense.full(rhs).ravel()).real)

    rank = data.draw(strategies.ranks(format_of(make), shape))
    solver = make(rank=rank, init="random", max_iter=6, tol=1e-9, callback=record)
    history = quiet_fit(solver, operator, rhs).history_["cost"]
    assert np.all(np.diff(costs) <= 1e-12 * abs(costs[-1]))
    assert history[1:] == pytest.approx(costs[1:], rel=1e-8)


@each(MAIN)
@pytest.mark.parametrize("given_as", ["tt", "tucker", "dense"])
def test_rhs_and_start_come_in_any_form(make, given_as):
    operator, matrix, rhs = small_system()
    convert = {"tt": lambda x: x, "tucker": lambda x: x.to_tucker(), "dense": dense.full}[given_as]
    solver = make(tol=1e-9).fit(operator, convert(rhs), x0=convert(3 * rhs))
    dense.assert_close(dense.full(solver.solution_), dense_solution(matrix, rhs), 1e-7)
