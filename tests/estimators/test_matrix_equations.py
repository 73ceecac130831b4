"""Sylvester and Lyapunov equations, and the direct solve for data of full rank."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    ALSSolver,
    ConvergenceWarning,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    identity,
    solve,
    solve_lyapunov,
    solve_sylvester,
)

from .. import dense
from ..strategies import definite_matrix, dtypes, generators, normal, scales

sizes = st.sampled_from([9, 25, 2, 1])


def stable(rng, n, dtype):
    skew = normal(rng, (n, n), dtype)
    return definite_matrix(rng, n, dtype=dtype) + rng.integers(2) * (skew - skew.conj().T)


def stencil(n, below, middle, above):
    return scipy.sparse.diags([below, middle, above], [-1, 0, 1], shape=(n, n))


def chain(n, damping):
    """A of x′ + A x = 0 for n masses on springs. Its Hermitian part is indefinite."""
    unit, K = scipy.sparse.identity(n), stencil(n, -1.0, 2.0, -1.0)
    return scipy.sparse.bmat([[None, -unit], [K, damping * (unit + K)]])


def mesh(n, drift):
    line = stencil(n, -1 - drift, 2.0, -1 + drift)
    return scipy.sparse.kronsum(line, scipy.sparse.diags(np.linspace(1, 2, n)) @ line)


def assert_close(found, expected, tol):
    assert dense.norm(found - expected) <= tol * dense.norm(expected)


@given(sizes, sizes, generators, dtypes, dtypes, scales)
def test_sylvester(n, m, rng, dtype, other, scale):
    A, B = scale * stable(rng, n, dtype), scale * stable(rng, m, other)
    left, right = normal(rng, (n, 2), other), normal(rng, (m, 2), dtype)
    U, V = solve_sylvester(scipy.sparse.csr_array(A), B, left, right, 1e-9)
    X = U @ V.conj().T
    assert_close(A @ X + X @ B, left @ right.conj().T, 1.01e-9)


@given(sizes, generators, dtypes, dtypes, scales, st.booleans())
def test_lyapunov(n, rng, dtype, other, scale, has_mass):
    A, B = scale * stable(rng, n, dtype), normal(rng, (n, 2), other) / scale
    M = definite_matrix(rng, n, 3, dtype) if has_mass else np.eye(n)
    Z = solve_lyapunov(A, B, 1e-8, mass=M if has_mass else None)
    half = A @ Z @ (M @ Z).conj().T
    assert_close(half + half.conj().T, B @ B.conj().T, 1.01e-8)
    assert Z.dtype == np.result_type(A, B)


def test_a_lightly_damped_chain_is_right_to_tol():
    A, B = chain(100, 1e-3), np.eye(200)[-1]
    Z = solve_lyapunov(A, B)
    assert_close(Z @ Z.T, scipy.linalg.solve_continuous_lyapunov(A.toarray(), np.outer(B, B)), 1e-6)


@pytest.mark.parametrize(
    ("A", "B", "mass"),
    [
        (mesh(20, 0.0), None, None),
        (mesh(20, 0.9), None, None),
        (-mesh(20, 0.9), -(1 + 1j) * chain(150, 0.5).T.dot(chain(150, 0.5)), None),
        (chain(300, 0.5), None, None),
        (stencil(400, -1.2, 2.0, -0.8), None, stencil(400, 1.0, 4.0, 1.0)),
    ],
)
def test_a_sum_of_two_long_modes_needs_no_sweep(rng, A, B, mass):
    operator = KroneckerSum([A, A if B is None else B], [mass, mass])
    left = normal(rng, (A.shape[0], 2))
    right = left if B is None else normal(rng, (B.shape[0], 2))
    solver = ALSSolver(tol=1e-8).fit(operator, TensorTrain([left[None], right.T[..., None]]))
    assert solver.n_iter_ == 0
    assert solver.ranks_[1] < 150
    assert_close(operator @ solver.solution_.to_dense(), left @ right.T, 1.01e-8)


def test_a_zero_load_and_a_rank_limit():
    assert not solve_lyapunov(mesh(4, 0.0), np.zeros(16)).any()
    with pytest.warns(ConvergenceWarning, match="solve_lyapunov.*max_rank"):
        assert solve_lyapunov(mesh(6, 0.0), np.ones(36), max_rank=2).shape == (36, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_lyapunov(-np.eye(3), np.ones(3)), "pass -A"),
        (lambda: solve_lyapunov(np.diag([1, -2]), np.ones(2)), "negative eigenvalues"),
        (lambda: solve_lyapunov(np.ones((3, 2)), np.ones(3)), "A has shape"),
        (lambda: solve_lyapunov(np.eye(3), np.ones((1, 3))), r"shape \(3, k\)"),
        (lambda: solve_lyapunov(np.eye(3), np.ones(3), mass=np.eye(2)), "mass has shape"),
        (lambda: solve_sylvester(np.eye(2), np.eye(2), np.eye(2), np.ones(2)), "column"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


SHAPE = (9, 7, 10, 8)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_a_product_plus_a_shift_is_inverted_directly_for_noisy_data(rng, dtype, scale):
    kernels = [definite_matrix(rng, n, 1e6, dtype) / 1e6 for n in SHAPE]
    operator = KroneckerProduct(kernels) + 1e-5 * identity(SHAPE)
    data = normal(rng, SHAPE, dtype)
    solver = ALSSolver(tol=1e-9).fit(operator, scale * data)
    assert solver.n_iter_ == 0
    # Without iterations, only a direct solve can reach this.
    solutions = [solve(operator, scale * data, 1e-9, max_iter=0), solver.solution_]
    for x in solutions:
        assert_close(operator @ (x.to_dense() / scale), data, 1e-9)


def test_smooth_data_in_an_array_still_give_low_ranks():
    operator = KroneckerSum([stencil(n, -1.0, 3.0, -1.0) for n in SHAPE])
    assert max(solve(operator, np.ones(SHAPE)).ranks) < 10


def test_matrices_that_do_not_commute_are_left_to_the_sweeps(rng):
    first, second = ([definite_matrix(rng, n, 2) for n in (70, 65)] for _ in range(2))
    operator, data = KroneckerProduct(first) + KroneckerProduct(second), normal(rng, (70, 65))
    assert_close(operator @ solve(operator, data).to_dense(), data, 1.01e-6)
