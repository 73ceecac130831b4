"""Expectation values and entanglement, against dense vectors and closed forms."""

import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from numpy.testing import assert_allclose

from tensorfit import TensorTrain, TTOperator, kron, problems, stats

from .. import dense
from ..strategies import dtypes, generators, normal, random_tensor, tensors


def applied(matrix, mode, array):
    return np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)


@given(tensors(), generators, dtypes)
def test_expectations_and_correlations(x, rng, dtype):
    a, b, string = ([normal(rng, (n, n), dtype) for n in x.shape] for _ in range(3))
    psi = dense.full(x) / dense.norm(dense.full(x))

    def pair(i, j, between):
        image = applied(a[i], i, applied(b[j], j, psi))
        for k in range(min(i, j) + 1, max(i, j)) if between else []:
            image = applied(between[k], k, image)
        return np.vdot(psi, image)

    modes = range(x.ndim)
    expected = [np.vdot(psi, applied(a[k], k, psi)) for k in modes]
    assert_allclose(
        stats.expectations(x, list(map(scipy.sparse.csr_array, a))), expected, atol=1e-10
    )
    for between in (None, string):
        expected = [[pair(i, j, between) for j in modes] for i in modes]
        assert_allclose(stats.correlations(x, a, b, string=between), expected, atol=1e-9)


@given(tensors())
def test_schmidt_values_and_entropies(x):
    psi = dense.full(x) / dense.norm(dense.full(x))
    values, entropies = stats.schmidt_values(x), stats.entropies(x)
    assert len(values) == len(entropies) == x.ndim - 1
    for bond, found in enumerate(values):
        exact = np.linalg.svd(psi.reshape(math.prod(x.shape[: bond + 1]), -1), compute_uv=False)
        assert_allclose(np.pad(found, (0, len(exact) - len(found))), exact, atol=1e-12)
        assert_allclose(entropies[bond], -(exact**2) @ np.log(exact**2 + 1e-300), atol=1e-10)


def test_hermitian_matrices_give_real_values(rng):
    x, spin = random_tensor(rng, "tt", (2, 2, 2), 2, dtype=complex), problems.spin(0.5)
    assert stats.expectations(x, spin.y).dtype == stats.correlations(x, spin.y).dtype == float
    assert stats.expectations(x, spin.plus).dtype == complex
    assert stats.correlations(x, spin.x, spin.y).dtype == complex


def test_a_small_difference_of_large_states_keeps_its_digits(rng):
    large, small = (random_tensor(rng, "tt", (2,) * 6, 3, scale) for scale in (1e8, 1))
    z = problems.spin(0.5).z
    assert_allclose(
        stats.expectations(large + small - large, z), stats.expectations(small, z), atol=1e-5
    )


def projector(x):
    return TTOperator.from_tensor(kron(x, x.conj()))


def test_a_density_matrix_gives_the_mean_over_its_states(rng):
    shape = (2, 3, 1, 4)
    x, y = (TensorTrain.from_dense(normal(rng, shape, complex)) for _ in range(2))
    rho = -2j * (projector(x / x.norm()) + 3 * projector(y / y.norm()))
    a, b, string = ([normal(rng, (n, n), complex) for n in shape] for _ in range(3))
    for statistic in (
        lambda state: stats.expectations(state, list(map(scipy.sparse.csr_array, a))),
        lambda state: stats.correlations(state, a),
        lambda state: stats.correlations(state, a, b, string=string),
    ):
        assert_allclose(statistic(rho), (statistic(x) + 3 * statistic(y)) / 4, atol=1e-12)


def test_a_density_matrix_whose_trace_is_no_float():
    rho = TTOperator.from_tensor(TensorTrain.rank_one([[300, 0, 0, 100]] * 200))
    assert_allclose(stats.expectations(rho, problems.spin(0.5).z), 0.25)


def test_slips_with_a_density_matrix():
    rho, z = projector(TensorTrain.ones((2, 2))), problems.spin(0.5).z
    for call, message in [
        (lambda: stats.expectations(rho.to_tensor(), z), "from_tensor"),
        (lambda: stats.expectations(rho, rho), r"\.trace\(\)"),
        (lambda: stats.sample(rho, 1), "diagonal"),
        (lambda: stats.expectations(problems.heisenberg_chain(3), z), "trace zero"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_cat_state_of_a_thousand_spins_whose_norm_is_no_float():
    up, down = (TensorTrain.rank_one([10 * vector] * 1000) for vector in np.eye(2))
    cat, z = 3 * up + 4j * down, problems.spin(0.5).z
    assert_allclose(stats.expectations(cat, z), -0.14)
    assert_allclose(stats.correlations(cat, z), 0.25)
    assert_allclose(stats.schmidt_values(cat), [[0.8, 0.6]] * 999)
    assert set(stats.sample(cat, 60, squared=True, random_state=0).sum(axis=1)) == {0, 1000}


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (np.eye(2), "a has size 2 but mode 1"),
        ([np.eye(2)] * 3, "3 item"),
        ([np.eye(2), None], r"a\[1\] is None"),
        ([1, -1], "square matrix"),
        ([np.eye(2), np.full((3, 3), np.nan)], "NaN"),
    ],
)
def test_bad_matrices(a, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stats.expectations(TensorTrain.ones((2, 3)), a)


@pytest.mark.parametrize("function", [stats.entropies, lambda x: stats.correlations(x, np.eye(2))])
def test_zero_is_no_state(function):
    with pytest.raises(ValueError, match="x is zero"):
        function(TensorTrain.zeros((2, 2)))
