"""Entrywise products that are rounded as they are formed, and powers."""

import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TensorTrain, _checks
from tensorfit.formats import _products

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import FORMATS, decaying, random_tensor, tensors

each_format = pytest.mark.parametrize("format", FORMATS)


def graded_train(rng, order, size, rank, ratio, dtype=float):
    """A train whose singular values fall by about `ratio` each."""
    cores = random_tensor(rng, "tt", (size,) * order, rank, dtype=dtype).cores
    return TensorTrain([core * ratio ** np.arange(core.shape[2]) for core in cores])


def distance(x, expected):
    return np.exp((x - expected).log_norm() - expected.log_norm())


@each_format
@given(data=st.data(), tol=st.sampled_from([None, 0, 1e-6, 0.3]))
def test_product(format, data, tol):
    x = data.draw(tensors(format))
    y = data.draw(tensors(shape=x.shape))
    expected = full(x) * full(y)
    z = x.multiply(y, tol=tol)
    assert (type(z), z.dtype) == (type(x), expected.dtype)
    assert_close(full(z), expected, tol or 1e-12)


@each_format
@given(
    strategies.generators, strategies.dtypes, st.sampled_from([0.7, 0.3, 0.05]), st.floats(0.5, 10)
)
def test_tol_is_met_through_sketches_at_nearly_the_best_rank(format, rng, dtype, ratio, digits):
    shape, tol = (9, 7, 8, 6), 10**-digits
    x = decaying(rng, format, shape, ratio, 8, dtype)
    y = decaying(rng, format, shape, ratio, 7)
    expected = full(x) * full(y)
    z = x.multiply(y, tol=tol)
    assert_close(full(z), expected, tol)
    assert max(z.ranks) <= max(type(x).from_dense(expected, tol=tol / 3).ranks)


@pytest.mark.parametrize("dtype", [float, complex])
def test_cores_taken_in_pieces(rng, monkeypatch, dtype):
    monkeypatch.setattr(_products, "CACHE_ENTRIES", 2000)
    x = graded_train(rng, 4, 9, 8, 0.3, dtype)
    assert_close(full(x.multiply(x, tol=1e-6)), full(x) ** 2, 1e-6)


def test_long_train_of_unrelated_terms(rng):
    # The hard case for a sketch, which distorts each term by another factor.
    terms = [TensorTrain.rank_one(rng.choice([-1, 1], (60, 3))) for _ in range(16)]
    x, y = (sum(0.3**k * term for k, term in enumerate(terms[i::2])) for i in (0, 1))
    assert distance(x.multiply(y, tol=1e-5), x * y) <= 1e-5


@each_format
@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_products_outside_the_range_of_floats(format, rng, scale):
    x = decaying(rng, format, (7, 6, 7, 6), 0.3)
    z = (scale * x).multiply(scale * x, tol=1e-9)
    assert_close(full(z / (scale or 1) / (scale or 1)), bool(scale) * full(x) ** 2, 1e-9)


@each_format
def test_a_rank_limit_warns_with_the_true_error(format, rng):
    x = decaying(rng, format, (9, 7, 8, 6), 0.5, 8)
    expected = full(x) ** 2
    with pytest.warns(ConvergenceWarning, match="max_rank") as caught:
        z = x.multiply(x, tol=1e-8, max_rank=3)
    error = dense.norm(full(z) - expected) / dense.norm(expected)
    assert max(z.ranks) == 3
    assert caught[0].filename == __file__
    assert float(re.search(r"about (\S+),", str(caught[0].message))[1]) == pytest.approx(error, 0.1)
    best = full(type(x).from_dense(expected, max_rank=3))
    assert_close(full(x.multiply(x, max_rank=3)), expected, 1.2, dense.norm(best - expected))


def test_memory_is_far_below_that_of_the_exact_product(rng):
    x = graded_train(rng, 8, 20, 40, 0.03)
    tracemalloc.start()
    try:
        z = x.multiply(x, tol=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20 * 40**4 / 10  # A tenth of one exact core.
    assert z.sum() == pytest.approx(x.norm() ** 2, rel=1e-3)


def test_a_result_too_large_is_refused(rng, monkeypatch):
    monkeypatch.setattr(_checks, "available_memory", lambda: 10**8)
    x = random_tensor(rng, "tt", (20,) * 8, 20)
    with pytest.raises(MemoryError, match="Raise tol, or set max_rank"):
        x.multiply(x, tol=1e-3)


@each_format
@given(data=st.data(), power=st.sampled_from([2, 3, 0, 1, 5, 2.0, np.int8(4)]))
def test_whole_powers(format, data, power):
    x = data.draw(tensors(format))
    result = x**power
    assert (type(result), result.dtype) == (type(x), x.dtype)
    assert_close(full(result), full(x) ** int(power))


@each_format
@pytest.mark.parametrize("power", [-1, 0.5, 1j])
def test_other_powers(format, rng, power):
    x = random_tensor(rng, format, (3, 4, 5), 2) ** 2 + 1
    assert_close(full(x**power), full(x) ** power, 1e-8)
