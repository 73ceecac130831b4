"""The rules of a run on their own: when it is stalled, and which iterate it prefers."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import ALSSolver, KroneckerSum, TensorTrain, TuckerTensor, problems, solve
from tensorfit.linear._monitor import Monitor
from tensorfit.preconditioners._equilibration import equilibrate
from tensorfit.problems import Axis, Box
from tensorfit.runs._budget import Budget
from tensorfit.runs._stalls import StallPolicy

from .. import dense


def checks_until_stalled(residuals, costs=None, rounding=False, singular=False, **facts):
    policy = StallPolicy(lambda: rounding, singular=singular)
    for count, residual in enumerate(residuals, 1):
        policy.record(residual, np.nan if costs is None else costs[count - 1])
        if policy.is_stalled(**facts):
            return count
    return None


def test_the_better_a_plateau_is_explained_the_sooner_it_is_a_stall():
    plateau = [0.1] * 20
    assert checks_until_stalled(plateau, rounding=True) == 3
    assert checks_until_stalled(plateau, limited=True) == 4
    assert checks_until_stalled(plateau, singular=True) == 4
    assert checks_until_stalled(plateau, limited=True, grew=True) == 13
    assert checks_until_stalled(plateau) == 13


def test_slow_progress_and_a_falling_cost_are_no_stall():
    assert checks_until_stalled(0.99 ** np.arange(50), limited=True) is None
    assert checks_until_stalled([2.0] * 50, -(1.1 ** np.arange(50)), limited=True) is None


def test_the_rounding_level_is_not_asked_for_on_the_way_to_convergence():
    policy = StallPolicy(pytest.fail)
    for residual in 0.5 ** np.arange(20):
        policy.record(residual)
        assert not policy.is_stalled()


def test_a_restart_gives_the_next_method_its_own_chance():
    policy = StallPolicy(lambda: True)
    for _ in range(3):
        policy.record(0.1)
    assert policy.is_stalled()
    policy.restart()
    policy.record(0.1)
    assert not policy.is_stalled()


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_iterates_with_residuals_above_one_the_lower_cost_wins(order):
    solver, operator = ALSSolver(), KroneckerSum([np.diag([1e-4, 1.0])])
    problem = solver._problem(solver._method(), Budget(9, np.inf), operator, [1.0, 0.0], None, None)
    near, far = (problem.from_user(TensorTrain.rank_one([x])) for x in ([1e4, 3], [0, 1]))
    monitor = Monitor(problem, None)
    for tensor in (near, far)[::order]:
        monitor.observe(lambda tensor=tensor: tensor, rank=1, check=True, guess=1.0)
    assert monitor.best.tensor is near
    assert monitor.best.residual == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("method", ["differences", "elements"])
def test_only_graded_meshes_of_high_order_are_scaled(method):
    def is_scaled(power, order):
        box = Box([Axis(np.linspace(0, 1, 20) ** power, method=method)] * order)
        return equilibrate(box.diffusion()) is not None

    assert is_scaled(2, 12)
    assert not is_scaled(1, 12)
    assert not is_scaled(2, 2)


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_rank": 1}])
def test_a_conversion_to_tucker_is_never_worse_than_zero(limit):
    operator = problems.anisotropic_diffusion(3, 12)
    rhs = TuckerTensor.random(operator.mode_sizes, 3, 0)
    with pytest.warns(ConvergenceWarning):
        x = dense.full(solve(operator, rhs, **limit))
    image, entries = operator @ x, dense.full(rhs)
    assert dense.norm(image - entries) <= 1 + 1e-12 or np.vdot(x, image / 2 - entries) < 0
