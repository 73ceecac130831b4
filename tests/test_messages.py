"""What a new user is likely to try gets an error that names the remedy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tensorfit import (
    TensorTrain,
    TuckerTensor,
    block,
    eigenpairs,
    evolve,
    problems,
    solve,
    solve_lyapunov,
    stack,
    steady_state,
)
from tensorfit.problems import Axis, Box

A, X = problems.laplace(2, 4), TensorTrain.ones((4, 4))
AXIS = Axis.uniform(0, 1, 4)
BOX = Box([AXIS] * 2)


def sampled(f):
    return lambda: TensorTrain.from_function(f, [np.linspace(0, 1, 5)] * 2)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: np.exp(X), "x.map(np.exp"),
        (lambda: abs(X.to_tucker()), "x.map(abs"),
        (lambda: X / X, "np.reciprocal"),
        (lambda: np.float64(1) / X, "np.reciprocal"),
        (lambda: np.ones((4, 4)) * X, "from_dense"),
        (lambda: X + np.ones((4, 4)), "from_dense"),
        (lambda: A * X, "A @ x"),
        (lambda: X * A, "A @ x"),
        (lambda: A * A, "A @ B"),
        (lambda: solve(A, 1.0), "1.0 * TensorTrain.ones"),
        (lambda: solve(A, X, x0=0), "leave it out"),
        (lambda: eigenpairs(A, x0=0), "leave it out"),
        (lambda: steady_state(A, x0=0), "leave it out"),
        (lambda: evolve(A, 0, [1]), "0 * TensorTrain.ones"),
        (lambda: evolve(A, X, [1], rhs=1.0), "1.0 * TensorTrain.ones"),
        (lambda: evolve([A, (2.0, A)], X, [1]), "c * term"),
        (lambda: evolve((2.0, A), X, [1]), "c * term"),
        (lambda: evolve(A, X, [1], rhs=[(np.sin, X), (2, X)]), "c * term"),
        (lambda: BOX.evolve(0, [1], source=(2, 1)), "Multiply the number"),
        (lambda: evolve(A, (3, 0), [1]), "np.arange(n) == k"),
        (lambda: evolve(A.multiplier(), X, [1]), "kron(psi, psi.conj())"),
        (lambda: evolve(A.multiplier(), A, [1]), "x0.to_tensor()"),
        (lambda: solve(block([[A, None], [None, A]]), X), "by stack"),
        (lambda: evolve(block([[A, None], [None, A]]), stack([X, X]), [1], mass=A), "by block"),
        (lambda: BOX.integrate(stack([X, X])), "x[0]"),
        (lambda: solve_lyapunov(np.eye(2), np.ones(2), np.eye(2)), "mass=M"),
        (lambda: solve(A, X, np.ones(99)), "got ndarray of shape (99,)."),
        (lambda: Axis(0, 1, 5), "Axis.uniform"),
        (sampled(lambda x, y: x * y), "g(*p.T)"),
        (sampled(lambda p: math.sin(p[0])), "np.apply_along_axis"),
        (sampled(lambda p: 1 if p[0] > 0 else 0), "np.where"),
        (sampled(lambda p: p[0] * p[1]), "x[:, k]"),
        (lambda: X.map(math.exp), "np.vectorize"),
        (lambda: BOX.source(lambda x, y: x * y), "g(*p.T)"),
        (lambda: BOX.drift(lambda x, y: (y, x)), "g(*p.T)"),
        (lambda: BOX.drift([math.sin, 1]), "in place of math"),
        (lambda: BOX.evolve(lambda x, y: x, [1]), "p[:, k]"),
        (lambda: AXIS.mass(lambda x: 1 if x < 0.5 else 2), "np.vectorize"),
    ],
)
def test_the_remedy_is_named(call, remedy):
    with pytest.raises((TypeError, ValueError)) as error:
        call()
    assert remedy in str(error.value)


def test_any_other_error_of_a_function_is_its_own():
    def f(points):
        raise ValueError("mine")

    with pytest.raises(ValueError, match=r"^mine$"):
        sampled(f)()


def test_numpy_numbers_still_combine_with_tensors():
    two = np.float64(2)
    results = [two * X, np.array(2) + X, two - X, X / two, np.complex128(1j) * X]
    assert_allclose([result[0, 0] for result in results], [2, 3, 1, 0.5, 1j])
    assert X not in [two, np.zeros(2)]


@pytest.mark.parametrize("format", [TensorTrain, TuckerTensor])
def test_an_integer_grid_can_index_a_table(rng, format):
    table = rng.normal(size=(4, 5))
    x = format.from_function(
        lambda p: table[p[:, 0], p[:, 1]], [range(4), np.arange(5, dtype="u1")]
    )
    assert_allclose(x.to_dense(), table, atol=1e-8)


@pytest.mark.parametrize(
    "f",
    [
        lambda p: p[:, 0] ** -1,
        lambda p: 10 ** p[:, 0],
        lambda p: np.reciprocal(p[:, 0]),
    ],
)
def test_a_function_that_integers_would_spoil_gets_floats(f):
    grid = np.arange(1, 30)
    assert_allclose(TensorTrain.from_function(f, [grid]).to_dense(), f(1.0 * grid[:, None]))
