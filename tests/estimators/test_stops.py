"""Each way to miss the tolerance ends promptly, under its own name, with a true residual."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    KroneckerProduct,
    KroneckerSum,
    StopReason,
    TensorTrain,
    TTNewtonSolver,
    TTOperator,
    identity,
    problems,
)

from .. import dense, strategies
from .support import MAIN, RIEMANNIAN, VARIANTS, dense_residual, each, quiet_fit, small_system


def assert_stops(solver, reason, words, operator, rhs, most=60, noise=1e-14):
    with pytest.warns(ConvergenceWarning, match=words) as caught:
        solver.fit(operator, rhs)
    assert [warning.filename for warning in caught] == [__file__]
    assert (solver.stop_reason_, solver.converged_) == (reason, False)
    assert solver.n_iter_ <= most
    truth = dense_residual(operator.to_dense(), solver.solution_, rhs)
    assert solver.residual_ == pytest.approx(truth, rel=0.01, abs=noise)


def neumann(n):
    matrix = dense.tridiagonal(n, -1, 2, -1)
    matrix[0, 0] = matrix[-1, -1] = 1
    return matrix


@each(VARIANTS)
@pytest.mark.parametrize("limit", ["rank", "max_rank"])
def test_too_low_a_rank(make, limit):
    operator = problems.anisotropic_diffusion(3, 10)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    solver = make(**{limit: 3})
    assert_stops(solver, StopReason.RANK_LIMIT, "rank is the limit", operator, rhs)
    assert max(solver.ranks_) == 3
    assert solver.residual_ < 0.1


@each(VARIANTS)
@pytest.mark.parametrize("tol", [1e-18, 0])
def test_a_tolerance_below_rounding_level(make, tol):
    operator, _, rhs = small_system()
    solver = make(tol=tol)
    assert_stops(solver, StopReason.ROUNDING_LEVEL, "rounding level", operator, rhs, most=120)
    assert solver.residual_ < 1e-12


def test_cores_that_cancel_raise_the_rounding_level(rng):
    cores = KroneckerSum([1e4 * dense.tridiagonal(n, -1, 2, -1) for n in (7, 8, 6, 5)]).to_cores()
    for bond in range(3):
        change = rng.standard_normal((2, 2))
        cores[bond] = cores[bond] @ change
        cores[bond + 1] = np.tensordot(np.linalg.inv(change), cores[bond + 1], 1)
    rhs = problems.random_rhs((7, 8, 6, 5), 0)
    solver = ALSSolver(tol=1e-12)
    assert_stops(solver, StopReason.ROUNDING_LEVEL, "gauge", TTOperator(cores), rhs, 18, 1e-5)


@each(MAIN)
def test_out_of_iterations_or_time(make):
    operator, _, rhs = small_system()
    assert_stops(make(2, max_iter=1), StopReason.MAX_ITER, "max_iter", operator, rhs, most=1)
    assert_stops(make(max_time=0), StopReason.MAX_TIME, "max_time", operator, rhs, most=0)


@each(MAIN)
def test_a_callback_stops_the_fit(make):
    operator, _, rhs = small_system()
    solver = make(2, callback=lambda progress: progress.iteration == 1)
    assert_stops(solver, StopReason.CALLBACK, "callback", operator, rhs, most=1)


@each(MAIN)
@pytest.mark.parametrize("init", ["laplace", "random"])
def test_the_neumann_laplacian(make, init):
    operator = KroneckerSum([neumann(n) for n in (7, 9, 8)])
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    assert_stops(make(init=init), StopReason.SINGULAR, "Neumann", operator, rhs)
    compatible = TensorTrain.from_dense(rhs.to_dense() - rhs.to_dense().mean())
    solution = make(tol=1e-8, init=init).fit(operator, compatible).solution_
    assert dense_residual(operator.to_dense(), solution, compatible) <= 1e-8


@each(MAIN)
@pytest.mark.parametrize("kind", ["zero", "projector", "dead mode"])
def test_other_singular_operators(make, kind):
    operator, _, rhs = small_system()
    if kind == "projector":
        operator = KroneckerProduct([np.diag(np.arange(n) > 0).astype(float) for n in rhs.shape])
    elif kind == "dead mode":
        operator = KroneckerProduct([neumann(5), dense.tridiagonal(6, -1, 3, -1), np.eye(4)])
    else:
        operator = 0 * operator
    solver = make()
    assert_stops(solver, StopReason.SINGULAR, "singular", operator, rhs)
    assert solver.residual_ <= 1


@each(MAIN)
def test_the_verdict_on_a_dead_mode_does_not_depend_on_the_rhs(make):
    operator = KroneckerProduct([neumann(5), dense.tridiagonal(6, -1, 3, -1), np.eye(4)])
    for seed in range(3 if make is not TTNewtonSolver else 10):
        solver = quiet_fit(make(), operator, small_system(seed=seed)[2])
        assert solver.stop_reason_ is StopReason.SINGULAR
        assert solver.residual_ <= 1


@each(MAIN)
@pytest.mark.parametrize("scale", [3, -1])
def test_a_miss_is_never_worse_than_zero(make, scale):
    operator, matrix, rhs = small_system()
    start = scale * np.linalg.solve(matrix, dense.full(rhs).ravel()) + 1
    solver = quiet_fit(make(max_iter=0), operator, rhs, start)
    x, f = dense.full(solver.solution_).ravel(), dense.full(rhs).ravel()
    assert solver.residual_ == pytest.approx(dense_residual(matrix, solver.solution_, rhs), 0.01)
    assert solver.residual_ <= 1 or x @ (matrix @ x / 2 - f) < 0


def test_the_cost_excuses_no_residual_of_a_non_hermitian_system():
    # X = F has a negative cost, and a residual of 5.
    operator = KroneckerProduct([np.array([[1.0, 5], [-5, 1]]), np.eye(3)])
    rhs = TensorTrain.ones((2, 3))
    assert quiet_fit(ALSSolver(max_iter=0), operator, rhs, rhs).residual_ <= 1


def test_a_residual_above_one_is_pointed_out():
    operator, rhs = problems.laplace(2, 40), np.ones((40, 40))
    exact = np.linalg.solve(operator.to_dense(), rhs.ravel()).reshape(40, 40)
    rough = 0.2 * np.outer(*[(-1) ** np.arange(40)] * 2)
    with pytest.warns(ConvergenceWarning, match="residual is above 1"):
        solver = ALSSolver(max_iter=0).fit(operator, rhs, exact + rough)
    dense.assert_close(dense.full(solver.solution_), exact + rough)


@each(RIEMANNIAN)
def test_riemannian_solvers_refuse_what_is_not_positive_definite(make, rng):
    operator, matrix, rhs = small_system()
    drift = KroneckerSum([dense.tridiagonal(n, -0.01, 0, 0.01) for n in rhs.shape])
    with pytest.raises(ValueError, match=r"not symmetric.*ALSSolver"):
        make().fit(operator + drift, rhs)
    middle = np.median(np.linalg.eigvalsh(matrix))
    swap = [np.eye(n)[::-1] for n in rhs.shape]
    for wrong in (
        -operator,
        operator - middle * identity(rhs.shape),
        strategies.regauged(rng, operator + 30 * KroneckerProduct(swap)),
    ):
        with pytest.raises(ValueError, match="indefinite"):
            make().fit(wrong, rhs)


@each(MAIN)
@pytest.mark.parametrize("share", [1e-3, 1.0])
def test_an_incompatible_rhs_is_solved_as_far_as_it_can_be(make, share, rng):
    operator = KroneckerSum([neumann(n) for n in (7, 9, 8)])
    noise = rng.standard_normal(operator.mode_sizes)
    noise -= noise.mean()
    entries = share / np.sqrt(noise.size) + np.sqrt(1 - share**2) * noise / dense.norm(noise)
    solver = make()
    assert_stops(solver, StopReason.SINGULAR, "mean", operator, TensorTrain.from_dense(entries))
    assert share * 0.999 <= solver.residual_ <= share * 1.1
