"""reshape, transpose and the Kronecker product against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import TensorTrain

from .. import strategies
from ..dense import assert_close, full
from ..strategies import FORMATS, decaying, random_tensor, tensors

each_format = pytest.mark.parametrize("format", FORMATS)
tolerances = st.sampled_from([None, 0.2, 1e-2, 1e-4])


@st.composite
def factorizations(draw, count):
    """Mode sizes, ones among them, whose product is `count`."""
    sizes = []
    for _ in range(draw(st.sampled_from([2, 3, 1, 5, 0]))):
        sizes.append(draw(st.sampled_from([n for n in (2, 3, 4, 5, 6, 10, 1) if count % n == 0])))
        count //= sizes[-1]
    return tuple(draw(st.permutations([*sizes, count])))


def draw_decaying(data, format):
    shape = data.draw(strategies.shapes(max_order=5))
    return decaying(
        data.draw(strategies.generators), format, shape, 0.2, 6, data.draw(strategies.dtypes)
    )


@each_format
@given(data=st.data(), tol=tolerances)
def test_reshape(format, data, tol):
    x = draw_decaying(data, format)
    shape = data.draw(factorizations(full(x).size))
    y = x.reshape(shape, tol=tol)
    assert (type(y), y.dtype) == (type(x), x.dtype)
    assert_close(full(y), full(x).reshape(shape), tol or 1e-13)


@each_format
@given(data=st.data(), tol=tolerances)
def test_transpose(format, data, tol):
    x = draw_decaying(data, format)
    axes = data.draw(st.permutations(range(x.ndim)))
    y = x.transpose(axes, tol=tol)
    assert (type(y), y.dtype) == (type(x), x.dtype)
    assert_close(full(y), full(x).transpose(axes), tol or 1e-13)


@each_format
@given(data=st.data())
def test_kronecker_product(format, data):
    small = strategies.shapes(max_order=3, max_entries=40)
    x, y = (
        data.draw(tensors(format, data.draw(small))),
        data.draw(tensors(None, data.draw(small))),
    )
    assert type(x._kron(y)) is type(x)
    assert_close(full(x._kron(y)), np.kron(full(x), full(y)))


@each_format
@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.reshape(-1),
        lambda x: x.reshape(5, -1, 2),
        lambda x: x.reshape(np.array([10, 6])),
        lambda x: x.transpose(),
        lambda x: x.transpose(-1, 0, 1),
        lambda x: np.transpose(x, (1, 0, 2)),
    ],
)
def test_the_spellings_of_numpy(format, rng, call):
    x = random_tensor(rng, format, (3, 4, 5), 2)
    assert_close(full(call(x)), call(full(x)))


def test_quantization_finds_the_ranks_and_can_be_undone():
    t = np.linspace(0, 1, 2**10)
    x = TensorTrain.rank_one([np.sin(9 * t), np.exp(t), t**2])
    bits = x.reshape((2,) * 30)
    assert [max(bits.ranks[k : k + 11]) for k in (0, 10, 20)] == [2, 1, 3]
    assert (bits.reshape(x.shape) - x).norm() <= 1e-13 * x.norm()


def test_a_shuffle_of_many_modes_keeps_the_rank_of_a_sum(rng):
    terms, axes = rng.standard_normal((3, 30, 4)), rng.permutation(30)
    x = 1e200 * (1e200 * sum(map(TensorTrain.rank_one, terms)))
    y, expected = x.transpose(axes) / 1e200 / 1e200, sum(map(TensorTrain.rank_one, terms[:, axes]))
    assert max(y.ranks) == 3
    assert (y - expected).norm() <= 1e-12 * expected.norm()


@each_format
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x.reshape((3, 5, 5)), ValueError, "60 entries.* with 75.* mode 1"),
        (lambda x: x.reshape((7, -1)), ValueError, "a multiple of 7"),
        (lambda x: x.reshape((-1, -1)), ValueError, "at most one -1"),
        (lambda x: x.reshape((0, -1)), ValueError, "positive sizes"),
        (lambda x: x.reshape((6.0, 10)), TypeError, r"shape\[0\] must be an integer"),
        (lambda x: x.transpose((0, 0, 1)), ValueError, "lacks mode 2"),
        (lambda x: x.transpose((0, 1, 2, 3)), ValueError, "has 4 items"),
        (lambda x: x.ones((100,) * 10).reshape(-1), MemoryError, "mode 0 of the new shape"),
    ],
)
def test_bad_shapes_and_axes(format, rng, call, error, message):
    with pytest.raises(error, match=message):
        call(random_tensor(rng, format, (3, 4, 5), 2))
