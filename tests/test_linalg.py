import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import _linalg
from tensorfit.local._krylov import conjugate_gradients

from . import dense, strategies
from .dense import assert_close, assert_orthonormal
from .strategies import normal


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


def gram(matrix):
    return matrix.conj().T @ matrix


def with_singular_values(rng, rows, values, dtype):
    left, right = (
        np.linalg.qr(normal(rng, (n, len(values)), dtype))[0] for n in (rows, len(values))
    )
    return left * values @ right.T


def assert_canonical(matrix):
    original = matrix.copy()
    basis, carry = _linalg.svd_split(matrix)
    np.testing.assert_array_equal(matrix, original)
    assert basis.shape == (len(matrix), min(matrix.shape))
    assert_orthonormal(basis)
    # LAPACK's own SVD leaves up to 50 ε on these matrices.
    assert_close(basis @ carry, matrix, 2e-14)
    # Dropping trailing rows must be as good as the truncated SVD, at every rank. A Gram matrix
    # resolves singular values down to about √ε; below that, a small factor is allowed.
    values = scipy.linalg.svdvals(matrix)
    for rank in range(len(values)):
        best = dense.norm(values[rank:])
        slack = 1.001 if best > 1e-6 * values[0] else 4
        assert dense.norm(carry[rank:]) <= slack * best + 1e-14 * values[0]


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (12, np.logspace(0, -15, 8)),
        (12, [1, 1, 0.5, 0, 0, 0]),
        (200, np.ones(10)),
        (200, np.logspace(0, -7, 10)),
        (200, [*np.logspace(0, -3, 9), 1e-13]),
        (200, np.logspace(0, -24, 20)),
        (300, np.logspace(0, -30, 40)),
        (200, np.zeros(10)),
        (200, 1e-145 * np.logspace(0, -2, 10)),
    ],
)
def test_svd_split_of_square_and_tall_matrices(rng, rows, values, dtype):
    assert_canonical(with_singular_values(rng, rows, np.array(values), dtype))


@given(
    strategies.generators,
    st.sampled_from([150, 40, 7, 1]),
    st.sampled_from([12, 5, 30, 2, 1]),
    st.floats(0, 20),
    st.sampled_from(["plain", "repeated column", "zero column", "scaled columns", "fortran"]),
    st.sampled_from([1.0, 1e-100, 1e100]),
    strategies.dtypes,
)
def test_svd_split_whatever_the_condition(rng, rows, columns, digits, kind, scale, dtype):
    values = scale * np.logspace(0, -digits, min(rows, columns))
    matrix = with_singular_values(rng, max(rows, columns), values, dtype)
    matrix = matrix if rows >= columns else matrix.T.copy()
    if kind == "repeated column":
        matrix[:, -1] = matrix[:, 0]
    elif kind == "zero column":
        matrix[:, 0] = 0
    elif kind == "scaled columns":
        matrix *= 10 ** rng.uniform(-12, 0, columns)
    assert_canonical(np.asfortranarray(matrix) if kind == "fortran" else matrix)


def test_svd_split_sorts_orthogonal_columns_too_small_for_the_gram_matrix(rng):
    for _ in range(20):
        columns = np.linalg.qr(rng.standard_normal((150, 6)))[0]
        assert_canonical(columns * rng.permutation([1, 0.1, 1e-9, 1e-11, 1e-12, 1e-13]))


def test_svd_falls_back_to_qr_iteration(rng, monkeypatch):
    matrix, drivers, svd = rng.standard_normal((7, 4)), [], scipy.linalg.svd

    def failing(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    def spy(*args, **kwargs):
        drivers.append(kwargs.get("lapack_driver"))
        return svd(*args, **kwargs)

    monkeypatch.setattr(np.linalg, "svd", failing)
    monkeypatch.setattr(scipy.linalg, "svd", spy)
    left, values, right = _linalg.svd(matrix)
    assert drivers == ["gesvd"]
    assert_close(left * values @ right, matrix)


def test_eigh_falls_back_to_qr_iteration(rng, monkeypatch):
    matrix = strategies.definite_matrix(rng, 5)
    monkeypatch.setattr(_linalg.lapack, "dsyevd", lambda matrix: (None, None, 1))
    values, vectors = _linalg.eigh(matrix)
    assert_close(vectors * values @ vectors.T, matrix)


@pytest.mark.parametrize("shape", [(50, 6), (3, 6), (1, 1), (90, 40)])
def test_a_triangular_factor_keeps_the_gram_matrix(rng, shape, dtype):
    matrix = normal(rng, shape, dtype) * 10 ** rng.uniform(-3, 0, shape[1])
    factor = _linalg.triangular_factor(matrix)
    assert factor.shape == (min(shape), shape[1])
    assert_close(gram(factor), gram(matrix))
    assert not np.tril(factor, -1).any()


def test_pivoted_cholesky_stops_at_the_rank(rng, dtype):
    matrix = normal(rng, (3, 8), dtype)
    factor = _linalg.pivoted_cholesky(gram(matrix), 1e-10)
    assert factor.shape == (3, 8)
    assert_close(gram(factor), gram(matrix))


@pytest.mark.parametrize(
    ("threshold", "rank"), [(0, 3), (2.9, 3), (3, 2), (4.9, 2), (5, 1), (99, 1)]
)
def test_truncation_rank(threshold, rank):
    assert _linalg.truncation_rank(np.array([12.0, 4.0, 3.0, 0.0]), threshold) == rank


@pytest.mark.parametrize("outside", [1.0, 1e-9, 0.0])
def test_extend_basis(rng, outside, dtype):
    basis = np.linalg.qr(normal(rng, (20, 4), dtype))[0]
    directions = basis @ rng.standard_normal((4, 3)) + outside * rng.standard_normal((20, 3))
    both = np.hstack([basis, _linalg.extend_basis(basis, directions, rng)])
    assert both.shape == (20, 7)
    assert_orthonormal(both, 1e-12)
    assert_close(both @ (both.conj().T @ directions), directions)


def test_least_squares_and_pseudo_inverse(rng, dtype):
    matrix, rhs = (
        with_singular_values(rng, 7, np.array([3, 1, 1e-3, 0]), dtype),
        normal(rng, 7, dtype),
    )
    inverse = np.linalg.pinv(matrix, 1e-10)
    assert_close(_linalg.pseudo_inverse(matrix), inverse, 1e-10)
    assert_close(_linalg.least_squares(matrix, rhs), inverse @ rhs, 1e-10)


def test_krylov_solves_and_reports_its_residual(rng, dtype):
    matrix, rhs = strategies.definite_matrix(rng, 12, dtype=dtype), rng.standard_normal(12)
    original = rhs.copy()
    for max_iter, converged in ((3, False), (40, True)):
        result = conjugate_gradients(
            matrix.dot, lambda r: r / matrix.diagonal(), rhs, 1e-12, max_iter
        )
        assert (result.residual_norm <= 1e-12) == converged
        assert_close(result.residual, rhs - matrix @ result.solution, scale=dense.norm(rhs))
    assert_close(result.solution, np.linalg.solve(matrix, rhs), 1e-11)
    np.testing.assert_array_equal(rhs, original)


def test_krylov_takes_one_step_per_distinct_eigenvalue(rng):
    values, rhs = np.repeat([1.0, 2.0, 7.0], 5), rng.standard_normal(15)
    assert conjugate_gradients(values.__mul__, np.copy, rhs, 1e-10, 20).steps == 3
    assert conjugate_gradients(values.__mul__, lambda r: r / values, rhs, 1e-10, 20).steps == 1
    assert conjugate_gradients(values.__mul__, np.copy, rhs, 1e-10, 20, lambda: True).steps == 1


def test_krylov_stops_on_a_null_vector():
    result = conjugate_gradients(np.diag([1.0, 0.0]).dot, np.copy, np.array([0.0, 1.0]), 1e-10, 5)
    assert (result.singular, result.indefinite, result.residual_norm <= 1e-10) == (
        True,
        False,
        False,
    )
    assert not result.solution.any()


def with_eigenvalues(rng, values, dtype):
    """A Hermitian matrix, and its eigenvectors."""
    axes = np.linalg.qr(normal(rng, (len(values),) * 2, dtype))[0]
    return axes * values @ axes.conj().T, axes


@pytest.mark.parametrize("scale", [1.0, 1e8])
def test_rounding_noise_on_a_null_vector_is_singular_whatever_its_sign(rng, scale, dtype):
    for _ in range(40):
        matrix, axes = with_eigenvalues(rng, scale * np.array([0, 1, 2, 3, 4.0]), dtype)
        # The preconditioner magnifies the null vector, as that of a singular operator does.
        result = conjugate_gradients(matrix.dot, lambda r: 1e6 * r / scale, axes[:, 0], 1e-8, 20)
        assert (result.singular, result.indefinite) == (True, False)


@pytest.mark.parametrize("noise", [1e-17, -1e-17])
def test_a_projection_that_is_all_noise_is_singular(noise):
    result = conjugate_gradients(
        lambda v: noise * v, lambda r: 1e15 * r, np.ones(3), 1e-8, 5, operator_norm=1.0
    )
    assert (result.singular, result.indefinite) == (True, False)


@pytest.mark.parametrize("lowest", [1e-11, 1e-13])
def test_an_ill_conditioned_system_is_not_singular(rng, lowest, dtype):
    for _ in range(20):
        matrix, axes = with_eigenvalues(rng, np.array([lowest, 0.3, 0.6, 1]), dtype)
        result = conjugate_gradients(matrix.dot, np.copy, axes.sum(axis=1), 1e-2, 60)
        assert (result.singular, result.indefinite, result.residual_norm <= 1e-2) == (
            False,
            False,
            True,
        )
        assert dense.norm(result.solution) == pytest.approx(1 / lowest, rel=0.05)


def test_conjugate_gradients_reports_negative_curvature():
    result = conjugate_gradients(np.diag([1.0, -2.0]).dot, np.copy, np.ones(2), 1e-10, 5)
    assert (result.singular, result.indefinite, result.residual_norm <= 1e-10) == (
        False,
        True,
        False,
    )
