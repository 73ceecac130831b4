"""The model problems against their dense definitions."""

from functools import reduce

import numpy as np
import pytest

from tensorfit import TensorTrain, problems
from tensorfit.preconditioners._exponential_sums import fitted_sum


def placed(d, n, matrices):
    return reduce(np.kron, [matrices.get(mode, np.eye(n)) for mode in range(d)])


def dense_laplace(d, n):
    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * ((n + 1) / 20) ** 2
    return sum(placed(d, n, {mode: second}) for mode in range(d))


def grid(n):
    return np.linspace(-10, 10, n + 2)[1:-1]


SIZES = pytest.mark.parametrize(("d", "n"), [(1, 5), (2, 4), (3, 1), (4, 3)])


@SIZES
def test_laplace(d, n):
    np.testing.assert_allclose(problems.laplace(d, n).to_dense(), dense_laplace(d, n), atol=1e-14)


@SIZES
@pytest.mark.parametrize("alpha", [0.25, 0.0, -0.4])
def test_anisotropic_diffusion(d, n, alpha):
    first = (np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) / 40
    mixed = sum(placed(d, n, {mode: first, mode + 1: first}) for mode in range(d - 1))
    operator = problems.anisotropic_diffusion(d, n, alpha)
    expected = dense_laplace(d, n) + 2 * alpha * mixed
    np.testing.assert_allclose(operator.to_dense(), expected, atol=1e-14)


def test_anisotropic_diffusion_has_minus_alpha_in_its_matrix():
    box = problems.Box([problems.Axis.uniform(-10, 10, 4)] * 3)
    weak = box.diffusion(np.eye(3) - 0.25 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    expected = problems.anisotropic_diffusion(3, 4).to_dense()
    np.testing.assert_allclose(weak.to_dense() / 4**3, expected, atol=1e-14)


@pytest.mark.parametrize(("d", "n"), [(1, 8), (2, 2), (3, 6)])
def test_newton_potential(d, n):
    radii = np.sqrt(reduce(np.add.outer, [grid(n) ** 2] * d)).ravel()
    potential = problems.newton_potential(d, n).to_dense() - dense_laplace(d, n)
    np.testing.assert_allclose(potential, np.diag(1 / radii), rtol=5e-3, atol=1e-14)


def test_operator_ranks():
    assert problems.anisotropic_diffusion(60, 100).ranks == (1, *[3] * 59, 1)
    assert problems.newton_potential(60, 100).ranks == (1, *[12] * 59, 1)


def test_ten_terms_are_within_half_a_percent_over_the_whole_grid():
    d, n = 60, 100
    ones = TensorTrain.rank_one([np.ones(n)] * d)
    potential = (problems.newton_potential(d, n) - problems.laplace(d, n)) @ ones
    # The potential depends on |x| only. This path leads from the innermost point to a corner, one
    # index at a time: |x|^2 takes every value it can, or grows by at most 3%.
    path = n // 2 + (np.arange((n // 2 - 1) * d + 1)[:, None] + np.arange(d)) // d
    indices = np.vstack([path, np.random.default_rng(0).integers(n, size=(2000, d))])
    radii = np.linalg.norm(grid(n)[indices], axis=1)
    np.testing.assert_allclose([radii.min(), radii.max()], np.sqrt(d) * grid(n)[[n // 2, -1]])
    assert np.abs(potential.entries(indices) * radii - 1).max() < 5e-3


def test_ten_terms_are_within_half_a_percent_at_every_radius():
    # Odd squares are 1 modulo 8, so this list holds |x|^2 of every grid point.
    squares = np.arange(60, 60 * 99**2 + 1, 8) * (10 / 101) ** 2
    approximation = fitted_sum(0.5, squares[0], squares[-1], 10)
    assert np.abs(approximation(squares) * np.sqrt(squares) - 1).max() < 5e-3


def test_random_rhs():
    rhs = problems.random_rhs((3, 4, 5), random_state=1)
    assert rhs.ranks == (1, 1, 1, 1)
    assert np.linalg.norm(rhs.to_dense()) == pytest.approx(1)
    assert rhs.to_dense().min() > 0
    assert np.array_equal(rhs.to_dense(), problems.random_rhs((3, 4, 5), 1).to_dense())
    assert not np.array_equal(rhs.to_dense(), problems.random_rhs((3, 4, 5), 2).to_dense())


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: problems.laplace(0, 4), ValueError, "d must be at least 1"),
        (lambda: problems.laplace(2, 4.0), TypeError, "n must be an integer"),
        (lambda: problems.anisotropic_diffusion(2, 4, np.nan), ValueError, "alpha"),
        (lambda: problems.newton_potential(2, 5), ValueError, "singularity"),
        (lambda: problems.newton_potential(2, 4, 0), ValueError, "n_terms"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
