import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit.preconditioners._exponential_sums import fitted_sum, reciprocal_quadrature


def worst_error(terms, power, lower, upper):
    assert (terms.weights > 0).all()
    assert (terms.times > 0).all()
    x = np.geomspace(lower, upper, 3000)
    values = sum(weight * np.exp(-time * x) for weight, time in zip(terms.weights, terms.times))
    return np.abs(values * x**power - 1).max()


@given(st.floats(-12, 12), st.floats(0, 14), st.floats(1.7, 14))
def test_quadrature_is_about_as_accurate_as_asked(level, decades, digits):
    lower, upper, accuracy = 10**level, 10 ** (level + decades), 10**-digits
    terms = reciprocal_quadrature(lower, upper, accuracy)
    assert worst_error(terms, 1.0, lower, upper) <= 5 * accuracy


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize("ratio", [30.0, 1e4, 1e8])
def test_fitted_sums_converge_at_the_rate_of_the_best_ones(power, ratio):
    # Best approximations on [1, R] gain a factor of about exp(π² / log 8R) with each term.
    # The fit has a fixed budget of steps, and gains more slowly once it is near 1e-5.
    counts = [1, 2, 3, 5, 7, 10]
    errors = [worst_error(fitted_sum(power, 1.0, ratio, k), power, 1.0, ratio) for k in counts]
    assert errors == sorted(errors, reverse=True)
    for count, error in zip(counts, errors):
        assert len(fitted_sum(power, 1.0, ratio, count).times) == count
        assert error <= max(16 * np.exp(-(np.pi**2) * count / np.log(8 * ratio)), 5e-5)


@pytest.mark.parametrize("power", [1.0, 0.5])
@pytest.mark.parametrize("lower", [1e-150, 0.37, 1e150])
def test_fitted_sum_follows_its_interval(power, lower):
    terms = fitted_sum(power, lower, 1e4 * lower, 10)
    assert worst_error(terms, power, lower, 1e4 * lower) <= (2e-3 if power == 1 else 1e-3)


@pytest.mark.parametrize(("ratio", "count"), [(1.0, 10), (1.5, 25), (1e4, 30)])
def test_more_terms_than_the_interval_needs(ratio, count):
    assert worst_error(fitted_sum(1.0, 2.0, 2 * ratio, count), 1.0, 2.0, 2 * ratio) <= 2e-6
