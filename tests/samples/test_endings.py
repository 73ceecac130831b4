"""Budgets, callbacks, the progress bar and files, for both estimators that fit samples."""

from functools import partial

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from tensorfit import ConvergenceWarning, StopReason, TensorCompletion, TTRegressor, load, save

POINTS = np.random.default_rng(0).integers(7, size=(500, 4))
VALUES = np.exp(POINTS.sum(axis=1) / 20) + POINTS[:, 1]

every_estimator = pytest.mark.parametrize(
    "make", [TensorCompletion, partial(TensorCompletion, format="tucker"), TTRegressor]
)


@every_estimator
@pytest.mark.parametrize(
    ("budget", "reason", "steps"),
    [({"max_iter": 1}, StopReason.MAX_ITER, 1), ({"max_time": 0}, StopReason.MAX_TIME, 0)],
)
def test_a_budget_ends_the_fit_with_a_warning(make, budget, reason, steps):
    with pytest.warns(ConvergenceWarning, match=f"Raise {next(iter(budget))}"):
        model = make(**budget).fit(POINTS, VALUES)
    assert (model.stop_reason_, model.n_iter_, model.converged_) == (reason, steps, False)
    assert np.isfinite(model.predict(POINTS)).all()


@every_estimator
def test_the_callback_and_the_bar_show_the_held_out_error(make, capsys):
    seen = []

    def callback(progress):
        seen.append((progress.residual, progress.solution.ndim))
        return progress.iteration == 2

    model = make(callback=callback, verbose=True).fit(POINTS, VALUES)
    assert model.stop_reason_ is StopReason.CALLBACK
    assert seen == [(error, 4) for error in model.history_["held_out_error"]]
    assert f"{seen[-1][0]:.1e}" in capsys.readouterr().err


@every_estimator
def test_ctrl_c_keeps_the_best_iterate(make):
    def callback(progress):
        if progress.iteration == 2:
            raise KeyboardInterrupt

    model = make(callback=callback)
    with pytest.raises(KeyboardInterrupt):
        model.fit(POINTS, VALUES)
    assert model.stop_reason_ is StopReason.INTERRUPTED
    assert np.linalg.norm(model.predict(POINTS) - VALUES) < 0.1 * np.linalg.norm(VALUES)


@every_estimator
def test_a_fit_is_repeatable_and_survives_a_file(make, tmp_path):
    model = make(tol=1e-4)
    with pytest.raises(NotFittedError):
        model.predict(POINTS)
    save(tmp_path / "fit.npz", model.fit(POINTS, VALUES))
    for other in (load(tmp_path / "fit.npz"), clone(model).fit(POINTS, VALUES)):
        assert vars(other).keys() == vars(model).keys()
        assert (other.ranks_, other.held_out_error_) == (model.ranks_, model.held_out_error_)
        np.testing.assert_allclose(other.predict(POINTS), model.predict(POINTS), rtol=1e-12)
