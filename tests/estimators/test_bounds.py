"""A residual that is a bound from a sketch: when there is one, and what it promises."""

import numpy as np
import pytest

from tensorfit import ALSSolver, TTNewtonSolver, load, problems, relative_residual, save
from tensorfit.linear import _checks
from tensorfit.operators import _residual
from tensorfit.operators._residual_cores import Meeting

from .support import quiet_fit

OPERATOR = problems.anisotropic_diffusion(4, 12)
RHS = problems.random_rhs(OPERATOR.mode_sizes, 0)


@pytest.fixture
def costs(monkeypatch):
    """Makes the true residual cost this many operations, and a sketch none."""

    def pretend(operations):
        monkeypatch.setattr(_checks, "_QUICK", 0)
        monkeypatch.setattr(_residual, "sketch_operations", lambda cores: 0)
        monkeypatch.setattr(_residual, "qr_meeting", lambda cores: Meeting(operations, 2))
        monkeypatch.setattr(_residual, "split_meetings", lambda cores: [Meeting(operations, 2)])

    return pretend


def excess(solver):
    return solver.residual_ / relative_residual(OPERATOR, solver.solution_, RHS)


@pytest.mark.parametrize("max_iter", [1, 200])
def test_a_residual_that_costs_more_than_the_sweeps_is_bounded(max_iter, costs, tmp_path):
    costs(1e30)
    solver = quiet_fit(ALSSolver(tol=1e-5, max_iter=max_iter), OPERATOR, RHS)
    assert solver.converged_ == (max_iter > 1)
    assert solver.residual_is_bound_
    assert 1.01 < excess(solver) <= 1.25
    save(tmp_path / "fit.npz", solver)
    assert load(tmp_path / "fit.npz").residual_is_bound_


@pytest.mark.parametrize("max_iter", [1, 200])
def test_a_cheaper_one_is_exact(max_iter, costs):
    costs(1.0)
    solver = quiet_fit(ALSSolver(tol=1e-5, max_iter=max_iter), OPERATOR, RHS)
    assert not solver.residual_is_bound_
    assert excess(solver) == pytest.approx(1, abs=0.003)
    assert solver.residual_ == np.nanmin(solver.history_["residual"])


@pytest.mark.parametrize("solver", [ALSSolver(tol=1e-4, check_every=1), TTNewtonSolver(tol=1e-4)])
def test_other_fits_are_always_exact(solver, costs):
    costs(1e30)
    assert not solver.fit(OPERATOR, RHS).residual_is_bound_
    assert excess(solver) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize(("factor", "is_bound"), [(2, False), (10, True)])
def test_a_sketch_must_save_much(factor, is_bound, costs, monkeypatch):
    costs(factor * 1e30)
    monkeypatch.setattr(_residual, "sketch_operations", lambda cores: 1e30)
    assert ALSSolver(tol=1e-5).fit(OPERATOR, RHS).residual_is_bound_ == is_bound


def test_a_quick_check_is_not_planned(monkeypatch):
    monkeypatch.setattr(_residual, "sketch_operations", lambda cores: pytest.fail("It was."))
    solver = ALSSolver(tol=1e-5).fit(OPERATOR, RHS)
    assert solver.n_iter_
    assert excess(solver) == pytest.approx(1, abs=0.003)
