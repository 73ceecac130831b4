"""Functions of the entries, evaluated in full and by sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from tensorfit import TensorTrain
from tensorfit.formats import _tensor

from ..dense import assert_close, full
from ..strategies import FORMATS, random_tensor, tensors

each_format = pytest.mark.parametrize("format", FORMATS)


@pytest.fixture(params=["in full", "sampled"])
def route(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(_tensor, "_FEW_ENTRIES", 0)


@each_format
@settings(max_examples=15)
@given(
    data=st.data(),
    f=st.sampled_from([np.exp, np.abs, lambda v: 1 / (v + 2j), np.real]),
    tol=st.sampled_from([1e-2, 1e-9]),
)
def test_map(format, data, f, tol):
    x = data.draw(tensors(format))
    x = x / np.abs(full(x)).max()
    expected = f(full(x))
    y = x.map(f, tol=tol)
    assert (type(y), y.dtype) == (type(x), expected.dtype)
    assert_close(full(y), expected, tol)


@each_format
@pytest.mark.parametrize("dtype", [float, complex])
def test_sampled_map(format, rng, dtype, monkeypatch):
    monkeypatch.setattr(_tensor, "_FEW_ENTRIES", 0)
    x = random_tensor(rng, format, (7, 1, 9, 6, 8), 2, dtype=dtype)
    x = x / np.abs(full(x)).max()
    assert_close(full(x.map(np.exp, tol=1e-6)), np.exp(full(x)), 1e-6)


def test_exponential_of_a_long_sum():
    grid, order = np.linspace(-2, 2, 8) ** 2, 30
    one = np.ones(8)
    energy = sum(
        TensorTrain.rank_one([grid if k == mode else one for k in range(order)])
        for mode in range(order)
    )
    y, expected = (
        energy.round().map(lambda v: np.exp(-v)),
        TensorTrain.rank_one([np.exp(-grid)] * order),
    )
    assert max(y.ranks) == 1
    assert (y - expected).norm() <= 1e-8 * expected.norm()


def test_sampling_starts_where_the_tensor_is_large(rng):
    spike = TensorTrain.rank_one(np.eye(10)[rng.integers(10, size=12)])
    assert ((2 * spike).map(np.square) - 4 * spike).norm() <= 1e-8


@each_format
def test_a_rank_limit_warns(format, rng, route):
    with pytest.warns(ConvergenceWarning, match="max_rank") as caught:
        y = random_tensor(rng, format, (5, 6, 4), 2).map(np.abs, max_rank=2)
    assert max(y.ranks) == 2
    assert caught[0].filename == __file__


@each_format
@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (np.sqrt, ValueError, r"nan at the index \(1, 0, 2\), where x is -(1|0\.9)"),
        (np.sum, ValueError, "one value per entry"),
        (2.0, TypeError, "f must be a function"),
    ],
)
def test_bad_function(format, route, f, error, message):
    entries = np.ones((3, 2, 4))
    entries[1, 0, 2] = -1
    with pytest.raises(error, match=message):
        FORMATS[format].from_dense(entries).map(f)
