"""Rates of convergence, on problems whose solution is known."""

import numpy as np
import pytest

from tensorfit import (
    ALSSolver,
    RiemannianRichardson,
    TensorTrain,
    TTNewtonSolver,
    TuckerNewtonSolver,
    TuckerTensor,
    problems,
)

from ..estimators.support import quiet_fit


def near_solution(solver, operator, kind, rank, seed=0):
    """The residuals of a run that starts close to a solution of this rank."""
    truth = kind.random(operator.mode_sizes, rank, seed)
    start = truth + 0.05 * kind.random(operator.mode_sizes, rank, seed + 1)
    solver.set_params(rank=rank, tol=1e-12, check_every=1).fit(operator, operator @ truth, start)
    assert (solver.solution_ - truth).norm() < 1e-10
    return solver.history_["residual"]


def order(residuals):
    """The exponent p in r' = r^p, over the steps that stay above rounding level."""
    kept = np.log(residuals[residuals > 1e-11])
    return np.polyfit(kept[:-1], kept[1:], 1)[0] if len(kept) > 2 else kept[1] / kept[0]


@pytest.mark.parametrize("preconditioner", ["overlapping", "block_diagonal"])
@pytest.mark.parametrize("seed", range(3))
def test_tt_newton_is_quadratic_on_the_laplacian(preconditioner, seed):
    solver = TTNewtonSolver(forcing="quadratic", preconditioner=preconditioner)
    assert order(near_solution(solver, problems.laplace(5, 14), TensorTrain, 3, seed)) >= 1.8


def test_tucker_newton_is_quadratic_on_the_laplacian_and_linear_on_diffusion():
    quadratic = near_solution(TuckerNewtonSolver(), problems.laplace(3, 40), TuckerTensor, 4)
    operator = problems.anisotropic_diffusion(3, 40)
    linear = near_solution(TuckerNewtonSolver(model="laplace"), operator, TuckerTensor, 4)
    assert order(quadratic) >= 1.8
    assert order(linear) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("make", [TTNewtonSolver, ALSSolver])
def test_iterations_do_not_grow_with_the_mesh(make):
    def iterations(n, seed):
        operator = problems.anisotropic_diffusion(6, n)
        rhs = operator @ TensorTrain.random(operator.mode_sizes, 3, 100 + seed)
        return make(3, init="random", random_state=seed).fit(operator, rhs).n_iter_

    coarse, fine = (np.median([iterations(n, seed) for seed in range(3)]) for n in (30, 300))
    assert fine <= 1.5 * coarse <= 45


@pytest.mark.parametrize("make", [TTNewtonSolver, ALSSolver])
@pytest.mark.parametrize("d", [40, 200])
def test_random_starts_work_at_high_order(make, d):
    operator = problems.anisotropic_diffusion(d, 6)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    x = make(tol=1e-2, init="random").fit(operator, rhs).solution_
    assert (operator @ x - rhs).norm() <= 1e-2


@pytest.mark.parametrize("format", ["tt", "tucker"])
def test_the_preconditioner_speeds_up_richardson(format):
    operator = problems.anisotropic_diffusion(3, 40)
    rhs = problems.random_rhs(operator.mode_sizes, 0)

    def residual(**options):
        solver = RiemannianRichardson(20, format=format, init="random", max_iter=12, **options)
        return quiet_fit(solver, operator, rhs).residual_

    assert residual() < residual(preconditioner=None) / 20


def test_the_schedule_of_the_paper_reaches_the_fixed_rank_residuals():
    operator = problems.anisotropic_diffusion(5, 20)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    solver = TTNewtonSolver(init="random", warm_start=True, max_iter=10, tol=1e-9)
    for rank in (1, 6, 11):
        quiet_fit(solver.set_params(rank=rank), operator, rhs)
        assert max(solver.ranks_) == rank
        assert solver.residual_ <= 2 * quiet_fit(ALSSolver(rank), operator, rhs).residual_


def test_a_start_that_barely_sees_the_rhs_never_goes_uphill():
    operator = problems.anisotropic_diffusion(60, 30)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    solver = TTNewtonSolver(6, model="laplace", correct_overlap=False, max_iter=5)
    quiet_fit(solver, operator, rhs, TensorTrain.random(rhs.shape, 6, 0))
    assert solver.n_iter_ == 5
    assert np.all(np.diff(solver.history_["cost"]) < 0)


@pytest.mark.parametrize("seed", range(8))
def test_the_line_search_copes_with_steps_that_dwarf_the_iterate(seed):
    operator = problems.anisotropic_diffusion(30, 40)
    rhs = operator @ TensorTrain.random(operator.mode_sizes, 3, 100 + seed)
    solver = TTNewtonSolver(3, tol=0.1, init="random", model="laplace", random_state=seed)
    assert solver.fit(operator, rhs).n_iter_ <= 25
