"""Sums and multiples of operators, and their products with tensors."""

import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    identity,
    problems,
)

from .. import dense
from ..dense import assert_close, full
from ..strategies import FORMATS, generators, random_tensor, shapes, tensors
from .test_construction import kinds, operators


@given(st.data())
def test_sums(data):
    shape = data.draw(shapes())
    (a, first), (b, second) = data.draw(operators(shape)), data.draw(operators(shape))
    scale = dense.norm(first) + dense.norm(second)
    assert_close((a + b).to_dense(), first + second, scale=scale)
    assert_close((a - b.T).to_dense(), first - second.T, scale=scale)
    assert_close(sum([a, b, a]).to_dense(), 2 * first + second, scale=scale)
    assert all(twice <= once for twice, once in zip((a + a).ranks, a.ranks))


@given(
    shapes().flatmap(operators),
    st.sampled_from([-2.5, 3, 2 - 1j, np.float32(0.5), 1e-150, 1e150]),
)
def test_multiples(case, factor):
    operator, matrix = case
    assert_close((factor * operator).to_dense(), complex(factor) * matrix)
    assert_close((operator * factor).to_dense(), complex(factor) * matrix)
    assert_close((operator / factor).to_dense(), matrix / complex(factor))
    assert_close((-operator).to_dense(), -matrix)


@given(shapes(min_size=2), generators, st.integers(2, 12))
def test_sum_of_products_that_share_factors(shape, rng, count):
    pools = [[np.eye(n), *rng.standard_normal((2, n, n))] for n in shape]
    terms = [[rng.uniform(-2, 2) * p[rng.integers(3)] for p in pools] for _ in range(count)]
    operator, matrices = sum(map(KroneckerProduct, terms)), list(map(dense.kron, terms))
    assert_close(operator.to_dense(), sum(matrices), scale=sum(map(dense.norm, matrices)))
    paired = sum(dense.kron([m.ravel() for m in term]) for term in terms).reshape(np.square(shape))
    lowest = [
        np.linalg.matrix_rank(m, 1e-10 * dense.norm(m)) for m in dense.unfoldings(paired, "tt")
    ]
    assert list(operator.ranks[1:-1]) == lowest


def placed(order, matrices):
    return KroneckerProduct([matrices.get(mode) for mode in range(order)])


@pytest.mark.parametrize("seed", range(3))
def test_terms_added_in_any_order_share_their_identities(seed):
    d, n, h = 12, 20, 20 / 21
    second, first = dense.tridiagonal(n, -1, 2, -1) / h**2, dense.tridiagonal(n, -1, 0, 1) / (2 * h)
    terms = [placed(d, {mode: second}) for mode in range(d)]
    terms += [0.5 * placed(d, {mode: first, mode + 1: first}) for mode in range(d - 1)]
    operator = sum(terms[k] for k in np.random.default_rng(seed).permutation(len(terms)))
    assert operator.ranks == (1, *[3] * (d - 1), 1)
    assert kinds(operator) == {"banded": 3 * d - 2, "identity": 2 * d - 2}
    x = TensorTrain.random(operator.mode_sizes, 2, random_state=0)
    expected = problems.anisotropic_diffusion(d, n) @ x
    assert (operator @ x - expected).norm() <= 1e-13 * expected.norm()


def test_laplace_plus_potential_adds_only_the_rank_of_the_potential():
    values = TensorTrain.random((12,) * 8, 10, random_state=0)
    assert (problems.laplace(8, 12) + DiagonalOperator(values)).ranks[2:-2] == (12,) * 5


@pytest.mark.parametrize("shift", [0.5, -3.0, 1e-150, 1e150])
def test_shift_by_the_identity_is_free(shift):
    large = problems.anisotropic_diffusion(d=60, n=100)
    shifted = large + shift * identity(large.mode_sizes)
    assert shifted.ranks == large.ranks
    assert kinds(shifted) == {**kinds(large), "identity": kinds(large)["identity"] + 1}
    small = problems.anisotropic_diffusion(d=3, n=4)
    for unit in (identity(small.mode_sizes), KroneckerProduct([None] * 3)):
        expected = small.to_dense() + shift * np.eye(64)
        np.testing.assert_allclose((small + shift * unit).to_dense(), expected, rtol=1e-14)


def test_a_small_term_is_not_lost_beside_a_large_one(rng):
    large = KroneckerSum(rng.standard_normal((3, 3, 3)))
    factors = rng.standard_normal((3, 3, 3))
    difference = (large + 1e-40 * KroneckerProduct(factors)) - large
    assert_close(difference.to_dense(), 1e-40 * dense.kron(factors))


@pytest.mark.parametrize("scale", [1e200, 1e-200, 1e160, 1e-160])
def test_sum_of_terms_whose_factors_have_opposite_scales(scale, rng):
    a, b, c, e = rng.standard_normal((4, 3, 3))
    for order in (2, 4):
        half = order // 2 - 1
        first = KroneckerProduct([scale * a] * (half + 1) + [b / scale] + [e / scale] * half)
        second = KroneckerProduct([a / scale] * (half + 1) + [scale * c] + [scale * e] * half)
        expected = dense.kron([a] * (half + 1) + [b + c] + [e] * half)
        x = random_tensor(rng, "tt", (3,) * order, 2)
        assert_close((first + second).to_dense(), expected)
        assert_close(((first + second) @ x).to_dense().ravel(), expected @ full(x).ravel())
        assert_close((first + second) @ full(x).ravel(), expected @ full(x).ravel())


@pytest.mark.parametrize("factor", [0.01, 100.0])
def test_sum_of_long_products_whose_ratio_is_no_complex(factor):
    small, large = (KroneckerProduct([c * np.diag([1, 2])] * 200) for c in (factor, 1))
    x = TensorTrain.rank_one([[1, 0]] * 200)
    for total in (small + large, large + small):
        assert (total @ x).log_norm() == pytest.approx(200 * math.log(max(factor, 1)), abs=1e-10)


@pytest.mark.parametrize("format", FORMATS)
def test_zero_operator(format, rng):
    matrices = [rng.standard_normal((n, n)) for n in (2, 3, 4)]
    operator, x = KroneckerSum(matrices), random_tensor(rng, format, (2, 3, 4), 2)
    blank = TTOperator([0 * core for core in operator.to_cores()])
    for zero in (0 * operator, operator - operator, blank):
        assert not zero.to_dense().any()
        assert not (zero @ full(x)).any()
        assert (zero @ x).norm() == 0
        assert (zero + operator).ranks == operator.ranks
        assert_close((zero + operator).to_dense(), dense.kronecker_sum(matrices))


@pytest.mark.parametrize("format", FORMATS)
@given(data=st.data())
def test_product_with_a_tensor(format, data):
    x = data.draw(tensors(format, dtype=None))
    operator, matrix = data.draw(operators(x.shape))
    expected, scale = matrix @ full(x).ravel(), dense.norm(matrix) * dense.norm(full(x))
    assert type(operator @ x) is type(x)
    assert_close(full(operator @ x), expected.reshape(x.shape), 1e-13, scale)
    assert_close(operator @ full(x), expected.reshape(x.shape), 1e-13, scale)
    assert_close(operator @ full(x).ravel(), expected, 1e-13, scale)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("scale", [1.0, 1e150, 1e-150])
def test_product_through_sparse_blocks(format, scale, rng):
    shape = (50, 40, 3)
    matrices = [scale * scipy.sparse.random(n, n, 4 / (n + 4), random_state=n) for n in shape]
    x = random_tensor(rng, format, shape, 3, scale)
    a, b, c = map(dense.array, matrices)
    paths = ("ia,ajk->ijk", a), ("ja,iak->ijk", b), ("ka,ija->ijk", c)
    expected = sum(np.einsum(path, matrix, full(x)) for path, matrix in paths)
    assert_close((KroneckerSum(matrices) @ x).to_dense(), expected)


@given(st.data())
def test_adjoint_identity(data):
    x = data.draw(tensors(dtype=None))
    y = data.draw(tensors(shape=x.shape, dtype=None))
    operator, matrix = data.draw(operators(x.shape))
    scale = dense.norm(matrix) * x.norm() * y.norm()
    assert_close((operator @ x).inner(y), x.inner(operator.H @ y), scale=scale)
    assert_close(operator.H.to_dense(), matrix.conj().T)
    assert_close(operator.conj().to_dense(), matrix.conj())
    assert operator.dtype == operator.H.dtype == matrix.dtype
    assert (operator @ x).dtype == (operator @ full(x)).dtype == np.result_type(matrix, x.dtype)


def test_product_whose_norm_is_no_float():
    x = TensorTrain([np.ones((1, 10, 1))] * 1000)
    level = (KroneckerSum([3 * np.eye(10)] * 1000) @ x).log_norm()
    assert level == pytest.approx(500 * math.log(10) + math.log(3000), abs=1e-9)


@given(shapes().flatmap(operators), generators)
def test_linear_operator_view(case, rng):
    view, matrix = case.operator.aslinearoperator(), case.matrix
    assert (view.shape, view.dtype) == (matrix.shape, matrix.dtype)
    block = rng.standard_normal((len(matrix), 2))
    for x in (block, block[:, 0], block[:, :1]):
        scale = dense.norm(matrix) * dense.norm(x)
        assert_close(view @ x, matrix @ x, 1e-13, scale)
        assert_close(view.T @ x, matrix.T @ x, 1e-13, scale)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a + 1, TypeError, "identity"),
        (lambda a: 1.0 + a, TypeError, "identity"),
        (lambda a: a - 1, TypeError, "identity"),
        (lambda a: a + np.eye(6), TypeError, None),
        (lambda a: a + identity((2, 4)), ValueError, "size 4 in mode 1"),
        (lambda a: a + identity((6,)), ValueError, "1 mode"),
        (lambda a: a * a, TypeError, "A @ B"),
        (lambda a: a * np.nan, ValueError, "finite"),
        (lambda a: a / 0, ZeroDivisionError, "zero"),
        (lambda a: a * 1e200 * 1e200, OverflowError, "overflow"),
        (lambda a: a * 1e-200 * 1e-200, OverflowError, "underflow"),
        (lambda a: a @ np.ones((3, 2)), ValueError, "x has size 3 in mode 0"),
        (lambda a: a @ np.ones(5), ValueError, "x has 1 mode"),
        (lambda a: a @ np.full(6, np.nan), ValueError, "x contains NaN"),
        (lambda a: a @ TensorTrain.rank_one([[1, 2]] * 2), ValueError, "x has size 2 in mode 1"),
    ],
)
def test_bad_operands(call, error, message):
    with pytest.raises(error, match=message):
        call(identity((2, 3)))
