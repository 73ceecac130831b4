"""The symmetry and the size of an operator, found from its cores."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, KroneckerSum, problems
from tensorfit.operators._system import normalized

from .. import dense, strategies
from ..dense import assert_close
from ..strategies import definite_matrix, generators, operators, regauged, shapes


@given(shapes().flatmap(operators), generators)
def test_symmetry_is_that_of_the_matrix_in_any_gauge(case, rng):
    operator, matrix = case
    for form in (operator, regauged(rng, operator)):
        assert normalized(form).symmetric == np.allclose(matrix, matrix.T, rtol=1e-12, atol=0)
        assert normalized(form + operator.T).symmetric


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_product_of_skew_factors_is_symmetric_for_an_even_count(count):
    operator = KroneckerProduct([dense.tridiagonal(4, -1, 0, 1)] * count + [np.eye(3)])
    assert normalized(operator).symmetric == (count % 2 == 0)


@pytest.mark.parametrize("scale", [1.0, 1e150, 1e-150])
@pytest.mark.parametrize(("skew", "symmetric"), [(1e-15, True), (1e-8, False)])
def test_only_rounding_errors_pass_as_symmetric(scale, skew, symmetric, rng):
    matrices = [definite_matrix(rng, n) for n in (4, 6, 5)]
    matrices[1] *= 1 + skew * rng.standard_normal((6, 6))
    assert not np.array_equal(matrices[1], matrices[1].T)
    assert normalized(scale * KroneckerSum(matrices)).symmetric == symmetric


def test_one_drift_term_is_seen_in_a_long_train(rng):
    operator = problems.anisotropic_diffusion(d=60, n=6)
    drift = KroneckerProduct([None] * 41 + [dense.tridiagonal(6, -1, 0, 1)] + [None] * 18)
    for form in (operator, regauged(rng, operator)):
        assert normalized(form).symmetric
        assert not normalized(form + 1e-6 * drift).symmetric


@given(shapes().flatmap(strategies.definite_operators), st.sampled_from([1.0, 1e150, -1e-150]))
def test_scaled_form_is_the_operator_up_to_a_power_of_two(case, factor):
    form, matrix = normalized(factor * case.operator), factor * case.matrix
    scaled = dense.operator([table.to_dense() for table in form.tables])
    assert_close(np.ldexp(scaled, form.exponent), matrix)
    assert form.size == pytest.approx(dense.norm(scaled) / math.sqrt(len(scaled)))
    assert 0.5 <= form.size <= 1
    assert form.symmetric
