import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tensorfit import (
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    manifolds,
    problems,
    relative_residual,
    solve,
)
from tensorfit.operators._residual import residual_train
from tensorfit.operators._system import plain_system

from .. import dense, strategies
from ..dense import assert_close, full
from ..estimators.support import dense_residual
from ..strategies import FORMATS, random_tensor, regauged, tensors
from .test_construction import operators

each_format = pytest.mark.parametrize("format", FORMATS)


@each_format
@given(data=st.data())
def test_unrelated_tensors(format, data):
    x = data.draw(tensors(format, dtype=None))
    rhs, (operator, matrix) = (
        data.draw(tensors(shape=x.shape, dtype=None)),
        data.draw(operators(x.shape)),
    )
    expected = dense_residual(matrix, x, rhs)
    assume(expected > 1e-4)
    for pair in ((x, rhs), (full(x), full(rhs)), (full(x).ravel(), full(rhs).ravel())):
        assert (1 - 1e-10) * expected <= relative_residual(operator, *pair) <= 1.0021 * expected


@each_format
@given(data=st.data())
def test_near_a_solution(format, data):
    # Parts that cancel would put the rounding errors of the dense truth above 1% of 1e-12.
    x = data.draw(tensors(format, dtype=None)).round()
    operator, matrix = data.draw(strategies.definite_operators(x.shape, None))
    rhs, error = operator @ x, data.draw(tensors(shape=x.shape, dtype=None))
    error *= rhs.norm() / (operator @ error).norm()
    for size in (1e-2, 1e-5, 1e-8, 1e-10, 1e-12):
        for pair in ((x + size * error, rhs), (x, rhs + size * (operator @ error))):
            assert_close(relative_residual(operator, *pair), dense_residual(matrix, *pair), 0.01)


@each_format
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_truncated_solution(format, tol, rng):
    # The residual of a truncation is almost normal to the tangent space, and has a high rank.
    n = 24
    operator = problems.newton_potential(d=3, n=n)
    squares = np.square(np.linspace(-1, 1, n))
    entries = 1 / (0.1 + sum(np.ix_(squares, np.linspace(0, 2, n), np.linspace(0, 1, n) ** 3)))
    rhs, x = operator @ entries, FORMATS[format].from_dense(entries, tol)
    expected = dense.norm(rhs - operator @ full(x)) / dense.norm(rhs)
    assert expected > tol / 100
    assert_close(relative_residual(operator, x, rhs), expected, 0.01)


@pytest.mark.parametrize("gauge", ["sparse", "random"])
@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-11])
def test_long_train(gauge, size, rng):
    operator = problems.anisotropic_diffusion(d=60, n=5)
    x, error = (TensorTrain.random(operator.mode_sizes, 3, rng) for _ in range(2))
    product = operator @ x
    rhs = product + size * product.norm() * error
    operator = regauged(rng, operator) if gauge == "random" else operator
    assert_close(relative_residual(operator, x, rhs), size, 0.01)


@each_format
@pytest.mark.parametrize(("gain", "size"), [(1e150, 1), (1e-150, 1e-150), (1e150, 1e150)])
def test_units_do_not_matter(format, gain, size, rng):
    matrices = [rng.standard_normal((n, n)) for n in (3, 5, 4)]
    x, rhs = (random_tensor(rng, format, (3, 5, 4), 2) for _ in range(2))
    expected = dense_residual(dense.kronecker_sum(matrices), x, rhs)
    scaled = relative_residual(gain * KroneckerSum(matrices), size * x, gain * (size * rhs))
    assert_close(scaled, expected, 0.01)


@pytest.mark.parametrize("factor", [1e40, 1e100, 1e200, 1e-200])
def test_iterate_far_from_the_size_of_the_solution(factor, rng):
    operator, x = problems.laplace(3, 4), random_tensor(rng, "tt", (4, 4, 4), 2)
    assert_close(relative_residual(operator, factor * x, operator @ x), abs(factor - 1), 0.01)


@pytest.mark.parametrize("entry", [1.0, 0.01])
def test_norms_that_are_no_floats(entry):
    rhs = TensorTrain([np.full((1, 10, 1), entry)] * 1000)
    assert_close(relative_residual(KroneckerSum([np.eye(10)] * 1000), rhs / 4000, rhs), 0.75, 0.01)


@each_format
def test_zeros(format, rng):
    operator, x = problems.laplace(3, 4), random_tensor(rng, format, (4, 4, 4), 2)
    assert relative_residual(operator, 0 * x, 0 * x) == 0
    assert relative_residual(operator, x, 0 * x) == math.inf
    assert relative_residual(operator, 0 * x, x) == pytest.approx(1, rel=0.01)
    assert relative_residual(0 * operator, x, x) == pytest.approx(1, rel=0.01)


def test_open_mode_sizes_come_from_the_right_hand_side(rng):
    x = random_tensor(rng, "tt", (2, 5), 2)
    assert_close(relative_residual(KroneckerProduct([3 * np.eye(2), None]), x, x), 2.0, 0.01)


@given(st.data(), st.sampled_from([0.3, 1e-2, 1e-9]))
def test_rounded_residual(data, tol):
    x = data.draw(tensors(dtype=None))
    rhs, (operator, matrix) = (
        data.draw(tensors(shape=x.shape, dtype=None)),
        data.draw(operators(x.shape)),
    )
    expected = (matrix @ full(x).ravel()).reshape(x.shape) - full(rhs)
    threshold, limits = tol * dense.norm(expected), [99] * (x.ndim - 1)
    rounded = residual_train(plain_system(operator, rhs), x, threshold, limits)
    # Compressing the left factors and truncating the bonds may each lose the threshold.
    assert_close(full(rounded), expected, 2 * tol)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.eye(9), np.ones(9), np.ones(9)), TypeError, "operator must be"),
        ((None, np.ones((3, 2)), np.ones(9)), ValueError, "x has size 2 in mode 1"),
        ((None, np.ones(9), np.ones(8)), ValueError, "rhs has 1 mode"),
        ((None, np.full(9, np.nan), np.ones(9)), ValueError, "x contains NaN"),
    ],
)
def test_bad_arguments(arguments, error, message):
    operator, x, rhs = arguments
    with pytest.raises(error, match=message):
        relative_residual(problems.laplace(2, 3) if operator is None else operator, x, rhs)


@pytest.mark.parametrize("ends", ["dirichlet", "periodic"])
def test_a_long_sparse_mode(ends, rng):
    box = problems.Box([problems.Axis.uniform(0, n, n, ends) for n in (4, 1234, 5)])
    operator = box.diffusion(dense.tridiagonal(3, 0.3, 1, 0.3)) + box.reaction(1)
    x, rhs = (random_tensor(rng, "tt", box.mode_sizes, rank) for rank in ((3, 2), 2))
    error = operator @ full(x) - full(rhs)
    expected = dense.norm(error) / rhs.norm()
    assert_close(relative_residual(operator, x, rhs), expected, 0.0021)

    point = manifolds.from_tensor(x)
    gradient = manifolds.gradient(point, operator, rhs)
    assert_close(gradient.data, manifolds.project(point, error).data)
    image = manifolds.project(point, operator @ full(manifolds.embed(point, gradient)))
    assert_close(manifolds.hessian_product(point, operator, gradient).data, image.data)

    solution = solve(operator, rhs, tol=1e-9)
    assert_close(operator @ full(solution), full(rhs), 1e-9)
