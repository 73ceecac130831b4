"""The symmetry and the size of an operator, found from its cores."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, KroneckerSum, problems
from tensorfit.operators._system import scaled_operator

from .. import dense, strategies
from ..dense import assert_close
from ..strategies import definite_matrix, generators, regauged, shapes
from .test_construction import operators


@given(shapes().flatmap(operators), generators)
def test_symmetry_is_that_of_the_matrix_in_any_gauge(case, rng):
    operator, matrix = case
    for form in (operator, regauged(rng, operator)):
        assert scaled_operator(form).hermitian == np.allclose(
            matrix, matrix.conj().T, rtol=1e-12, atol=0
        )
        assert scaled_operator(form + operator.H).hermitian


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_product_of_skew_factors_is_symmetric_for_an_even_count(count):
    operator = KroneckerProduct([dense.tridiagonal(4, -1, 0, 1)] * count + [np.eye(3)])
    assert scaled_operator(operator).hermitian == (count % 2 == 0)


@pytest.mark.parametrize("scale", [1.0, 1e150, 1e-150])
@pytest.mark.parametrize(("skew", "symmetric"), [(1e-15, True), (1e-8, False)])
def test_only_rounding_errors_pass_as_symmetric(scale, skew, symmetric, rng):
    matrices = [definite_matrix(rng, n) for n in (4, 6, 5)]
    matrices[1] *= 1 + skew * rng.standard_normal((6, 6))
    assert not np.array_equal(matrices[1], matrices[1].T)
    assert scaled_operator(scale * KroneckerSum(matrices)).hermitian == symmetric


def test_complex_operators_are_hermitian_by_their_adjoint():
    pauli, real = np.array([[0, -1j], [1j, 0]]), dense.tridiagonal(3, -1, 2, -1)
    assert scaled_operator(KroneckerSum([pauli, real])).hermitian
    assert scaled_operator(KroneckerProduct([(1 + 2j) * pauli, (1 - 2j) * real])).hermitian
    assert not scaled_operator(KroneckerSum([real + 1e-3j * np.eye(3), real])).hermitian


def test_one_drift_term_is_seen_in_a_long_train(rng):
    operator = problems.anisotropic_diffusion(d=60, n=6)
    drift = KroneckerProduct([None] * 41 + [dense.tridiagonal(6, -1, 0, 1)] + [None] * 18)
    for form in (operator, regauged(rng, operator)):
        assert scaled_operator(form).hermitian
        assert not scaled_operator(form + 1e-6 * drift).hermitian


@given(
    shapes().flatmap(lambda shape: strategies.definite_operators(shape, None)),
    st.sampled_from([1.0, 1e150, -1e-150]),
)
def test_scaled_form_is_the_operator_up_to_a_power_of_two(case, factor):
    form, matrix = scaled_operator(factor * case.operator), factor * case.matrix
    scaled = dense.operator([table.to_dense() for table in form.tables])
    assert_close(scaled * 2.0**form.exponent, matrix)
    assert form.size == pytest.approx(dense.norm(scaled) / math.sqrt(len(scaled)))
    assert 0.5 <= form.size <= 1
    assert form.hermitian
