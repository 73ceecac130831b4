"""Products, rounding, reshaping and conversions of operators, against NumPy."""

import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    ConvergenceWarning,
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    identity,
    kron,
    outer,
    problems,
)
from tensorfit.operators import _rounding
from tensorfit.problems import signalling_cascade

from .. import dense
from ..dense import assert_close, full
from ..strategies import generators, shapes, tensors
from .test_construction import kinds, operators

small_shapes = shapes(max_entries=100)
cases = small_shapes.flatmap(operators)
tolerances = st.sampled_from([0.5, 0.1, 1e-3, 1e-12])


@given(st.data())
def test_product_of_operators(data):
    shape = data.draw(small_shapes)
    (a, first), (b, second) = data.draw(operators(shape)), data.draw(operators(shape))
    assert_close((a @ b).to_dense(), first @ second, scale=dense.norm(first) * dense.norm(second))
    assert (a @ b).dtype == np.result_type(first, second)


def test_products_keep_identities_and_bands():
    laplace = problems.laplace(d=10, n=200)
    square = laplace.T @ laplace
    assert square.ranks == (1, *[3] * 9, 1)
    assert set(kinds(square)) == {"identity", "banded"}
    assert kinds(square.round()) == kinds(square)
    assert (KroneckerProduct([None] * 10) @ laplace).ranks == laplace.ranks


@given(cases)
def test_norm_trace_and_diagonal(case):
    operator, matrix = case
    assert_close(operator.norm(), dense.norm(matrix))
    assert_close(operator.trace(), np.trace(matrix), scale=dense.norm(matrix))
    assert_close(full(operator.diagonal()).ravel(), matrix.diagonal(), scale=dense.norm(matrix))
    assert operator.diagonal().shape == operator.mode_sizes


def test_crowded_tables_of_small_modes_are_multiplied_as_dense_cores():
    values = TensorTrain.random((2,) * 10, 12, random_state=0)
    operator = DiagonalOperator(values)
    for result, expected in (
        (operator @ operator, values * values),
        (sum([operator] * 3), 3 * values),
    ):
        assert result._dense_cores is not None
        assert_close(full(result.diagonal()), full(expected))


def test_norm_that_is_no_float():
    assert identity((10,) * 1000).log_norm() == pytest.approx(500 * math.log(10))


@given(st.data(), tolerances)
def test_round(data, tol):
    shape = data.draw(small_shapes)
    (a, first), (b, second) = data.draw(operators(shape)), data.draw(operators(shape))
    weight = 1e-2 * dense.norm(first) / dense.norm(second)
    operator, matrix = a + weight * b, first + weight * second
    rounded = operator.round(tol)
    assert_close(rounded.to_dense(), matrix, tol)
    assert np.all(np.less_equal(rounded.ranks, operator.to_tensor().round(tol / 2).ranks))
    assert max(operator.round(max_rank=2).ranks) <= 2


@pytest.mark.parametrize("n", [8, 16, 32])
def test_sums_and_products_of_cores_from_an_svd_keep_their_digits(n):
    # Such cores hold rounding noise where exact ones hold zeros, and noise must not be a pivot.
    a = signalling_cascade(2, n).reshape((2,) * int(math.log2(n * n)))
    unit, matrix = identity(a.mode_sizes), a.to_dense()
    for result, expected in (
        (a + unit, matrix + np.eye(n * n)),
        (a + a.T, matrix + matrix.T),
        (a.T @ a, matrix.T @ matrix),
    ):
        assert_close(result.norm(), dense.norm(expected))
        assert_close(result.round().to_dense(), expected)


def test_rounding_a_small_term_away_leaves_the_rest_as_it_was():
    laplace = problems.laplace(d=5, n=30)
    noise = DiagonalOperator(TensorTrain.random(laplace.mode_sizes, 3, random_state=0))
    rounded = (laplace + 1e-6 * noise).round(1e-8)
    assert (rounded.ranks, kinds(rounded)) == (laplace.ranks, kinds(laplace))
    assert kinds(laplace.round(max_rank=1)).keys() == {"identity", "banded"}


def other_shape(rng, shape):
    """Other mode sizes with the same product."""
    primes = [p for n in shape for p in {4: [2, 2], 6: [2, 3]}.get(n, [n])]
    cuts = np.sort(rng.integers(len(primes) + 1, size=rng.integers(4)))
    return tuple(int(np.prod(part)) for part in np.split(rng.permutation(primes), cuts))


@given(cases, generators, tolerances)
def test_reshape_and_from_dense(case, rng, tol):
    operator, matrix = case
    sizes = other_shape(rng, operator.mode_sizes)
    for result in (
        operator.reshape(sizes, tol=tol),
        TTOperator.from_dense(matrix, sizes, tol=tol),
        TTOperator.from_dense(scipy.sparse.csc_array(matrix), sizes, tol=tol),
    ):
        assert (result.mode_sizes, result.dtype) == (sizes, matrix.dtype)
        assert_close(result.to_dense(), matrix, tol)
    assert max(TTOperator.from_dense(matrix, sizes, max_rank=2).ranks) <= 2


def test_a_stencil_is_quantized_exactly():
    n = 2**16
    stencil = scipy.sparse.diags([-1.0, 2.0, -3.0], [-1, 0, 1], shape=(n, n))
    x = np.arange(n, dtype=float) ** 2
    for operator in (
        TTOperator.from_dense(stencil, (2,) * 16),
        KroneckerSum([stencil]).reshape((2,) * 16),
    ):
        assert operator.ranks == (1, *[3] * 15, 1)
        assert kinds(operator)["identity"] >= 14
        assert_close(operator @ x, stencil @ x, 1e-15, scale=dense.norm(x))


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_a_sparse_matrix_with_varying_coefficients_is_quantized(tol, rng):
    n = 2**14
    a = 1 / (1 + np.linspace(0, 3, n))
    matrix = scipy.sparse.diags([-a[1:], 2j * a, -a[1:]], [-1, 0, 1])
    operator, x = TTOperator.from_dense(matrix, (2,) * 14, tol=tol), rng.standard_normal(n)
    assert max(operator.ranks) <= 12
    assert_close(operator @ x, matrix @ x, 2 * tol)


def test_a_huge_matrix_with_few_entries():
    matrix = scipy.sparse.coo_array(([3.0, 4.0], ([0, 2**29], [5, 2**29])), shape=(2**30, 2**30))
    operator = TTOperator.from_dense(matrix, (2,) * 30)
    assert (operator.norm(), operator.trace()) == pytest.approx((5, 4))


def test_large_modes_keep_their_bands_when_split_and_merged():
    laplace = problems.laplace(d=2, n=20)
    merged = laplace.reshape([-1])
    assert_close(merged.to_dense(), laplace.to_dense())
    assert set(kinds(merged.reshape((20, 20)))) == {"identity", "banded"}


def test_zero_operators():
    for zero in (
        0 * problems.laplace(2, 20),
        TTOperator.from_dense(np.zeros((400, 400)), (20, 20)),
    ):
        for result in (zero, zero.round(), zero.reshape((4, 10, 10)), zero @ zero):
            assert (result.norm(), result.trace()) == (0, 0)
        assert zero.permute([1, 0]).apply(TensorTrain.ones((20, 20))).norm() == 0


@pytest.mark.parametrize("limit", [0, 10_000])
@given(case=cases, rng=generators, tol=tolerances)
def test_permute(limit, case, rng, tol):
    operator, matrix = case
    shape = operator.mode_sizes
    axes = rng.permutation(len(shape))
    expected = matrix.reshape(shape * 2).transpose(*axes, *(axes + len(shape)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_rounding, "_MAX_PRODUCTS", limit)
        assert_close(operator.permute(axes, tol).to_dense(), expected.reshape(matrix.shape), tol)


def test_a_permuted_kronecker_sum_is_one(rng):
    operator = KroneckerSum([dense.tridiagonal(20 + k, -1, 2, -k) for k in range(1, 9)])
    permuted = operator.permute(rng.permutation(8))
    assert (permuted.ranks, kinds(permuted)) == (operator.ranks, kinds(operator))


@given(st.data())
def test_operators_as_tensors(data):
    shape = data.draw(shapes(max_entries=40))
    (a, first), (x, second) = data.draw(operators(shape)), data.draw(operators(shape))
    assert x.to_tensor().shape == tuple(n * n for n in shape)
    scale = dense.norm(first) * dense.norm(second)
    for side, expected in (("left", first @ second), ("right", second @ first)):
        product = TTOperator.from_tensor(a.multiplier(side) @ x.to_tensor())
        assert_close(product.to_dense(), expected, scale=scale)


@given(st.data(), tolerances)
def test_apply(data, tol):
    x = data.draw(tensors(dtype=None))
    operator, matrix = data.draw(operators(x.shape))
    result = operator.apply(x, tol=tol)
    assert type(result) is type(x)
    assert_close(full(result).ravel(), matrix @ full(x).ravel(), tol)


def test_apply_at_high_rank_and_with_a_limit():
    operator = 1e150 * problems.anisotropic_diffusion(d=6, n=40)
    x = TensorTrain.random(operator.mode_sizes, 15, random_state=0)
    exact = operator @ x
    assert (operator.apply(x, tol=1e-8) - exact).norm() <= 1e-8 * exact.norm()
    with pytest.warns(ConvergenceWarning):
        assert max(operator.apply(x, tol=1e-8, max_rank=4).ranks) == 4


@given(st.data())
def test_kron_and_outer(data):
    x, y = (data.draw(tensors(shape=data.draw(shapes(max_entries=15)), dtype=None)) for _ in "xy")
    (a, first), (b, second) = data.draw(operators(x.shape)), data.draw(operators(y.shape))
    assert kron(a, b).mode_sizes == x.shape + y.shape
    assert_close(kron(a, b).to_dense(), np.kron(first, second))
    assert_close(full(kron(x, y)), np.kron(full(x), full(y)))
    assert_close(full(outer(x, y)), np.multiply.outer(full(x), full(y)))
    assert type(outer(x, y)) is type(x)


def test_html():
    text = problems.laplace(d=3, n=100)._repr_html_()
    for part in ("<table", "(100, 100, 100)", "(1, 2, 2, 1)", "3 banded", "kB"):
        assert part in text


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a @ identity((2, 4)), ValueError, "size 4 in mode 1"),
        (lambda a: (1e200 * a) @ (1e200 * a), OverflowError, "overflow"),
        (lambda a: (1e-200 * a) @ (1e-200 * a), OverflowError, "underflow"),
        (lambda a: a.reshape((2, 4)), ValueError, "mode 1"),
        (lambda a: a.permute((0, 0)), ValueError, "lacks mode 1"),
        (lambda a: a.round(-1), ValueError, "tol"),
        (lambda a: a.round(max_rank=0), ValueError, "max_rank"),
        (lambda a: a.apply(np.ones((2, 3))), TypeError, "x must be a TensorTrain"),
        (lambda a: a.apply(TensorTrain.ones((2, 2))), ValueError, "size 2 in mode 1"),
        (lambda a: a.multiplier("up"), ValueError, "side"),
        (lambda a: a.from_tensor(TensorTrain.ones((4, 3))), ValueError, "size 3 in mode 1"),
        (lambda a: a.from_dense(np.eye(6), (2, 2)), ValueError, "6 rows"),
        (lambda a: a.from_dense(np.ones((2, 3)), (2,)), ValueError, "square"),
        (lambda a: a.from_dense([[np.nan]], (1,)), ValueError, "matrix contains NaN"),
        (lambda a: kron(a, np.eye(2)), TypeError, "two operators or two tensors"),
        (lambda a: outer(a, a), TypeError, "use kron"),
        (lambda a: kron(a, KroneckerProduct([None])).norm(), ValueError, "size of mode 2"),
    ],
)
def test_bad_arguments(call, error, message):
    for operator in (identity((2, 3)), TTOperator(identity((2, 3)).to_cores())):
        with pytest.raises(error, match=message):
            call(operator)


def test_results_that_cannot_fit_are_refused():
    wide = TTOperator([np.ones((1, 2, 2, 900)), np.ones((900, 2, 2, 900)), np.ones((900, 2, 2, 1))])
    with pytest.raises(MemoryError, match="mode 1"):
        wide @ wide
    with pytest.raises(MemoryError, match="mode 0"):
        KroneckerProduct([np.ones((400, 400))] * 2).reshape([-1])
