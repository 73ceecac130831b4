import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import FORMATS, random_tensor, tensors

pytestmark = pytest.mark.parametrize("format", FORMATS)


@given(data=st.data())
def test_dense_forms_and_conversions(format, data):
    x = data.draw(tensors(format))
    entries = full(x)
    assert (x.shape, x.ndim) == (entries.shape, entries.ndim)
    assert_close(x.to_dense(), entries)
    assert_close(np.asarray(x), entries)
    for converted, name in ((x.to_tt(), "tt"), (x.to_tucker(), "tucker")):
        assert type(converted) is FORMATS[name]
        assert_close(full(converted), entries)
        assert converted.norm() == pytest.approx(dense.norm(entries), rel=1e-12, abs=0)
    assert_close(full(x.to_tucker().to_tt().to_tucker()), entries)


@given(data=st.data())
def test_sums_and_products_take_the_format_of_the_left_operand(format, data):
    x = data.draw(tensors(format))
    y = data.draw(tensors(shape=x.shape))
    a, b = full(x), full(y)
    total, product = dense.norm(a) + dense.norm(b), dense.norm(a) * dense.norm(b)
    for result, expected, scale in (
        (x + y, a + b, total),
        (x - y, a - b, total),
        (sum([x, y, x]), 2 * a + b, total),
        (x * y, a * b, product),
    ):
        assert type(result) is type(x)
        assert_close(full(result), expected, scale=scale)
    assert_close(x.inner(y), np.vdot(a, b), scale=product)


@given(
    data=st.data(),
    factor=st.sampled_from(
        [-2.5, 3, np.float32(0.5), np.array(7), 1e-90, 1e90, 1e90j, np.complex64(1 - 2j)]
    ),
)
def test_multiples(format, data, factor):
    x = data.draw(tensors(format))
    assert_close(full(factor * x), np.asarray(factor).item() * full(x))
    assert_close(full(x * factor), np.asarray(factor).item() * full(x))
    assert_close(full(x / factor), full(x) / np.asarray(factor).item())
    assert_close(full(-x), -full(x))
    assert (factor * x).ranks == x.ranks


@given(data=st.data())
def test_norm(format, data):
    x = data.draw(tensors(format))
    assert_close(x.norm(), dense.norm(full(x)))
    assert x.log_norm() == pytest.approx(math.log(dense.norm(full(x))), abs=1e-12)


@pytest.mark.parametrize("distance", [1e-6, 1e-9, 1e-12])
def test_norm_of_a_difference_survives_cancellation(format, distance):
    shape = (6,) * (30 if format == "tt" else 4)
    x, y = (FORMATS[format].random(shape, 3, random_state=seed) for seed in (0, 1))
    assert ((x + distance * y) - x.round()).norm() == pytest.approx(distance, rel=0, abs=1e-14)


def test_zero_tensor(format, rng):
    x = random_tensor(rng, format, (3, 4, 2), 2)
    for zero in (0 * x, FORMATS[format].from_dense(np.zeros(x.shape))):
        assert (zero.norm(), zero.log_norm(), zero.inner(x), zero.sum()) == (0, -math.inf, 0, 0)
        assert set(zero.round().ranks) == {1}
        for same in (zero, zero.round(), zero.to_tt(), zero.to_tucker(), zero * x, zero[:, 0]):
            assert not same.to_dense().any()
        assert_close((zero + x).round().to_dense(), full(x))
        assert repr(zero).endswith("norm=0)")


@given(data=st.data(), constant=st.sampled_from([2.5, -1, 0, np.uint8(3), np.array(1e6), 1 + 2j]))
def test_constants(format, data, constant):
    x = data.draw(tensors(format))
    a, c = full(x), np.asarray(constant).item()
    pairs = (
        (x + constant, a + c),
        (constant + x, a + c),
        (x - constant, a - c),
        (constant - x, c - a),
    )
    for result, expected in pairs:
        assert (type(result), result.dtype) == (type(x), expected.dtype)
        assert_close(full(result), expected, scale=dense.norm(a) + abs(c) * a.size)


@given(data=st.data())
def test_conjugate_and_parts(format, data):
    x = data.draw(tensors(format))
    a = full(x)
    for result, expected in (x.conj(), a.conj()), (x.real, a.real), (x.imag, a.imag):
        assert (type(result), result.dtype) == (type(x), expected.dtype)
        assert_close(full(result), expected, scale=dense.norm(a))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(2, 1, 3), 4])
def test_ones_and_zeros(format, shape, dtype):
    for name in ("ones", "zeros"):
        x, expected = getattr(FORMATS[format], name)(shape, dtype), getattr(np, name)(shape, dtype)
        np.testing.assert_array_equal(x.to_dense(), expected, strict=True)


def test_rank_one(format):
    x = FORMATS[format].rank_one([[1, 2], [3], [1, 0, -1]])
    np.testing.assert_array_equal(full(x), [[[3, 0, -3]], [[6, 0, -6]]])


@given(data=st.data())
def test_random_has_norm_one_and_the_highest_feasible_ranks(format, data):
    shape, rng = data.draw(strategies.shapes()), data.draw(strategies.generators)
    ranks = data.draw(strategies.ranks(format, shape, (2, 1, 7, 3)))
    x = FORMATS[format].random(shape, ranks, random_state=rng, dtype=data.draw(strategies.dtypes))
    generic = dense.unfoldings(full(random_tensor(rng, format, shape, ranks)), format)
    assert strategies.free_ranks(x) == tuple(map(np.linalg.matrix_rank, generic))
    assert_close(dense.norm(full(x)), 1.0)


def test_random_follows_its_seed(format):
    first, again, other = (
        full(FORMATS[format].random((3, 4), 2, random_state=seed))
        for seed in (5, np.random.default_rng(5), 6)
    )
    np.testing.assert_array_equal(first, again)
    assert dense.norm(first - other) > 0.1
