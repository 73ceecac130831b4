"""The scikit-learn conventions, the history, and what a user sees of a running fit."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

from tensorfit import problems

from .. import dense
from .support import MAIN, dense_residual, each, quiet_fit, small_system

COLUMNS = ["residual", "gradient_norm", "cost", "step", "inner_iterations", "rank", "time"]


@each(MAIN)
@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
    ],
)
def test_scikit_learn_checks(make, check):
    solver = make()
    getattr(estimator_checks, check)(type(solver).__name__, solver)


@each(MAIN)
def test_clones_pickles_and_refits_give_the_same_result(make):
    operator, _, rhs = small_system((12, 14, 13))
    solver = make(init="random", random_state=3, tol=1e-3)
    expected = dense.full(solver.fit(operator, rhs).solution_)
    assert not hasattr(clone(solver), "solution_")
    restored = pickle.loads(pickle.dumps(solver))
    assert restored.stop_reason_ is solver.stop_reason_
    for other in (restored, clone(solver).fit(operator, rhs), solver.fit(operator, rhs)):
        dense.assert_close(dense.full(other.solution_), expected, 1e-14)
    reseeded = solver.set_params(random_state=np.random.default_rng(4)).fit(operator, rhs)
    assert dense.norm(dense.full(reseeded.solution_) - expected) > 1e-13


@each(MAIN)
def test_score_is_minus_the_residual(make):
    operator, matrix, rhs = small_system()
    with pytest.raises(NotFittedError):
        make().score(operator, rhs)
    solver, other = make().fit(operator, rhs), small_system(seed=1)[2]
    expected = -dense_residual(matrix, solver.solution_, other)
    assert solver.score(operator, other) == pytest.approx(expected, rel=0.01)


@each(MAIN)
def test_the_history_has_true_residuals_where_asked(make):
    operator, matrix, rhs = small_system()
    truth = []
    solver = make(2, init="random", max_iter=5, check_every=2)
    solver.callback = lambda progress: truth.append(dense_residual(matrix, progress.solution, rhs))
    history = quiet_fit(solver, operator, rhs).history_
    assert list(history) == COLUMNS
    assert {len(column) for column in history.values()} == {6} == {solver.n_iter_ + 1}
    assert np.isnan(history["residual"][[1, 3]]).all()
    checked = [0, 2, 4, 5]
    assert history["residual"][checked] == pytest.approx(np.array(truth)[checked], rel=0.01)
    assert solver.residual_ == history["residual"][checked].min()
    assert np.all(np.diff(history["time"]) > 0)


@each(MAIN)
def test_verbose_shows_residual_and_rank(make, capsys):
    operator, _, rhs = small_system()
    make().fit(operator, rhs)
    assert capsys.readouterr() == ("", "")
    make(verbose=True).fit(operator, rhs)
    shown = capsys.readouterr().err
    assert "residual=" in shown
    assert "rank=" in shown


@each(MAIN)
def test_a_warm_start_resumes_and_lets_ranks_shrink(make):
    operator = problems.anisotropic_diffusion(3, 24)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    solver = make(tol=1e-6, warm_start=True).fit(operator, rhs)
    fine = max(solver.ranks_)
    assert solver.fit(operator, rhs).n_iter_ == 0
    cold = max(make(tol=1e-2).fit(operator, rhs).ranks_)
    assert max(solver.set_params(tol=1e-2).fit(operator, rhs).ranks_) <= cold + 2 < fine


@each(MAIN)
def test_an_operator_is_analysed_once(make, monkeypatch):
    operator, _, rhs = small_system()
    make().fit(operator, rhs)
    monkeypatch.delattr("tensorfit.preconditioners._analysis.nearest_sum")
    assert make().fit(operator, 2 * rhs).converged_


@each(MAIN)
@pytest.mark.parametrize("warm", [True, False])
def test_an_interrupt_before_the_first_iterate_keeps_the_start(make, warm, monkeypatch):
    operator, matrix, rhs = small_system()
    solver = make(tol=1e-3, warm_start=warm).fit(operator, rhs)
    # The old solution is a fair start for this right-hand side, and never an exact one.
    start, rhs = solver.solution_, 1.1 * rhs

    def interrupt_once(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr("tensorfit.linear._run.given_start", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        solver.set_params(tol=1e-13).fit(operator, rhs, None if warm else start)
    assert solver.stop_reason_ == "interrupted"
    dense.assert_close(dense.full(solver.solution_), dense.full(start))
    assert solver.residual_ == pytest.approx(dense_residual(matrix, start, rhs), rel=0.01)
