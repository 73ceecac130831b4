"""`TTRegressor` against closed forms, ridge regression and scikit-learn's own checks."""

import itertools

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from sklearn.datasets import make_friedman1
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tensorfit import TTRegressor, load, save, stats

from .. import dense
from ..strategies import generators, scales


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_accepts_it():
    check_estimator(TTRegressor())


@settings(max_examples=6)
@given(rng=generators, scale=scales)
def test_a_polynomial_is_recovered_in_any_units(rng, scale):
    order = rng.integers(1, 6)
    powers, units = rng.integers(1, 3, order), 10.0 ** rng.integers(-9, 9, order)
    X = rng.uniform(-1, 1, (700, order))
    y = scale * (np.prod(1 + X**powers / 2, axis=1) + X[:, -1] ** 3)
    model = TTRegressor().fit((X[:600] + 3) * units, y[:600])
    inside = np.abs(X[600:]).max(axis=1) < 0.98
    dense.assert_close(model.predict((X[600:] + 3) * units)[inside], y[600:][inside], tol=1e-6)


def test_noise_and_idle_features_are_left_out():
    X, y = make_friedman1(1000, noise=1.0, random_state=1)
    model = TTRegressor().fit(X, y)
    assert model.score(*make_friedman1(1000, random_state=2)) > 1 - 0.08**2
    assert model.sobol_indices()[1][5:].max() < 2e-3
    assert np.median(model.degrees_[5:]) <= 4


def test_small_noisy_tables_are_fitted_about_as_well_as_by_ridge(rng):
    ratios = []
    for _ in range(8):
        X = rng.standard_normal((1060, 8))
        y = X @ rng.standard_normal(8) + 2 * rng.standard_normal(len(X))
        ours, ridge = (m.fit(X[:60], y[:60]).predict(X[60:]) for m in (TTRegressor(), RidgeCV()))
        ratios.append(dense.norm(ours - y[60:]) / dense.norm(ridge - y[60:]))
    assert np.median(ratios) < 1.1


def test_more_features_than_samples_do_not_give_a_wild_fit(rng):
    X = rng.uniform(size=(300, 90))
    y = X[:, :2].sum(axis=1)
    assert TTRegressor(tol=0.3).fit(X[:70], y[:70]).score(X[70:], y[70:]) > 0.5


@pytest.mark.parametrize("count", [2, 3, 5, 12])
def test_a_handful_of_samples_gives_no_wild_fit(rng, count):
    X = rng.uniform(-1, 1, (200, 3))
    y = X[:, 0] * X[:, 1] + X[:, 2]
    assert np.abs(TTRegressor().fit(X[:count], y[:count]).predict(X)).max() < 20


@pytest.mark.parametrize("weights", [[1e308, 1e308], [1e200, 1e-200]])
def test_weights_of_any_size(rng, weights):
    X = rng.uniform(size=(100, 2))
    assert TTRegressor().fit(X, X[:, 0], np.tile(weights, 50)).score(X, X[:, 0]) > 0.99


def test_statistics_are_those_of_the_product_of_the_marginals(rng):
    X = np.column_stack([rng.exponential(size=40), rng.integers(2, size=40), rng.normal(size=40)])
    weights = rng.uniform(0.5, 2, 40)
    model = TTRegressor().fit(X, X[:, 0] * (1 + X[:, 1]) + X[:, 2] ** 2, sample_weight=weights)
    values = model.predict(list(itertools.product(*X.T))).reshape(40, 40, 40)
    dense.assert_close(model.on_grid(X.T).to_dense(), values, tol=1e-10)
    masses = np.einsum("i,j,k", *[weights / weights.sum()] * 3)
    mean = np.sum(masses * values)
    assert model.mean() == pytest.approx(mean, rel=1e-8)
    assert model.variance() == pytest.approx(np.sum(masses * (values - mean) ** 2), rel=1e-8)
    expected = stats.sobol_indices(model.on_grid(X.T), weights)
    dense.assert_close(np.array(model.sobol_indices()), np.array(expected), tol=1e-8)


def test_ishigami_function_has_its_sobol_indices(rng):
    X = rng.uniform(-np.pi, np.pi, (600, 3))
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(20)
    values = TTRegressor(tol=1e-5).fit(X, y).on_grid([np.pi * nodes] * 3)
    first, total = stats.sobol_indices(values, weights)
    np.testing.assert_allclose(
        [first, total], [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]], atol=1e-3
    )


def test_beyond_the_bounds_the_model_is_constant(rng):
    X = rng.uniform(size=(200, 2))
    model = TTRegressor().fit(X, np.sin(3 * X.sum(axis=1)))
    far = model.predict([[2, 0.5], [1e300, 0.5], [model.bounds_[0, 1], 0.5]])
    np.testing.assert_allclose(far, np.sin(3 * (model.bounds_[0, 1] + 0.5)), atol=1e-3)


def test_a_sample_of_little_weight_counts_little(rng):
    X = rng.uniform(size=(300, 2))
    is_wrong = np.arange(300) % 3 == 0
    y = X[:, 0] * X[:, 1]
    model = TTRegressor().fit(X, y + is_wrong, sample_weight=np.where(is_wrong, 1e-8, 1))
    assert model.score(X, y) > 0.9999


def test_data_frames_keep_their_names_in_a_file_and_after_a_refused_fit(rng, tmp_path):
    frame = pandas.DataFrame(rng.uniform(size=(80, 2)), columns=["load", "span"])
    model = TTRegressor().fit(frame, frame["load"] * frame["span"])
    expected = model.predict(frame)
    with pytest.raises(ValueError, match="validation_fraction"):
        model.set_params(validation_fraction=2).fit(rng.normal(size=(9, 3)), np.arange(9))
    save(tmp_path / "model.npz", model)
    loaded = load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.predict(frame), expected)
    with pytest.raises(ValueError, match="feature names"):
        loaded.predict(frame[["span", "load"]])


def test_grid_search_in_a_pipeline(rng):
    X = rng.uniform(-1, 1, (120, 2))
    pipeline = make_pipeline(StandardScaler(), TTRegressor(tol=1e-3))
    search = GridSearchCV(pipeline, {"ttregressor__max_degree": [1, 3]}, cv=2)
    assert search.fit(X, X[:, 0] ** 2 * X[:, 1]).best_params_ == {"ttregressor__max_degree": 3}


@pytest.mark.parametrize(
    ("y", "weights", "words"),
    [
        ([1, np.nan, 3], None, "NaN"),
        ([1, 2], None, "inconsistent numbers of samples"),
        ([1, 2, 3], [1, 1], r"sample_weight must have shape \(3,\)"),
        ([1, 2, 3], [1, -1, 1], "no negative weight"),
    ],
)
def test_bad_input(y, weights, words):
    with pytest.raises(ValueError, match=words):
        TTRegressor().fit(np.eye(3), y, sample_weight=weights)
