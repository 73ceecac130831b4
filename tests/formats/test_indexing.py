import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import FORMATS, random_tensor, tensors

pytestmark = pytest.mark.parametrize("format", FORMATS)


def assert_reads(result, expected, x):
    if np.ndim(expected) == 0:
        assert type(result) is type(expected.item())
    elif not isinstance(result, np.ndarray):
        assert type(result) is type(x)
        result = full(result)
    assert_close(result, expected, scale=dense.norm(full(x)))


@given(data=st.data())
def test_integers_and_slices(format, data):
    x = data.draw(tensors(format))
    key = tuple(
        data.draw(st.integers(-n, n - 1) | st.slices(n).filter(lambda s, n=n: len(range(n)[s])))
        for n in x.shape
    )
    assert_reads(x[key], full(x)[key], x)


@pytest.mark.parametrize(
    "key",
    [
        np.s_[1],
        np.s_[...],
        np.s_[..., -1],
        np.s_[0, ..., 1:],
        np.s_[1, 2, ..., 3, 0],
        np.s_[np.int8(2), np.uint8(1)],
        np.s_[[2, 0, 0]],
        np.s_[:, [3, -1], 0],
        np.s_[:, 1, [4, 0]],
        np.s_[[1, 2], :, 0],
        np.s_[0, [1, 2], :, 1],
        np.s_[[0, 1], [1, 2], [2, 3], [1, 0]],
        np.s_[[[0], [2]], [1, 2, 3], 0, -1],
    ],
    ids=str,
)
def test_keys_follow_numpy(format, rng, key):
    x = random_tensor(rng, format, (3, 4, 5, 2), 2)
    assert_reads(x[key], full(x)[key], x)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (np.s_[0, 4], "Index 4 .* mode 1, which has size 4"),
        (np.s_[-4], "Index -4 .* mode 0"),
        (np.s_[0, 0, 0, 0], "Too many"),
        (np.s_[..., 0, ...], "Too many"),
        (np.s_[:, 1.0], "mode 1 must hold integers"),
        (np.s_[None], "mode 0 must hold integers"),
        (np.s_[[True, False, True]], "mode 0 must hold integers"),
        (np.s_[:, 2:2], "mode 1 is empty"),
        (np.s_[:, []], "mode 1 is empty"),
        (np.s_[[0, 1], :, [0, 1]], "two steps"),
        # NumPy would move the last mode to the front here.
        (np.s_[0, :, [0, 1]], "two steps"),
    ],
    ids=str,
)
def test_bad_keys(format, rng, key, message):
    with pytest.raises(IndexError, match=message):
        random_tensor(rng, format, (3, 4, 5), 2)[key]


@given(data=st.data(), count=st.sampled_from([7, 1, 0]))
def test_entries(format, data, count):
    x, rng = data.draw(tensors(format)), data.draw(strategies.generators)
    indices = rng.integers(np.negative(x.shape), x.shape, (count, x.ndim))
    assert_reads(x.entries(indices), full(x)[tuple(indices.T)], x)


def test_entries_in_several_batches(format, rng):
    x = random_tensor(rng, format, (30, 30, 30), 30)
    indices = rng.integers(30, size=(5000, 3))
    assert_close(x.entries(indices), full(x)[tuple(indices.T)])


@given(data=st.data())
def test_sums(format, data):
    x, rng = data.draw(tensors(format)), data.draw(strategies.generators)
    modes = data.draw(st.permutations(range(x.ndim)))[: data.draw(st.integers(1, x.ndim))]
    weights, weighted = [rng.uniform(-1, 1, x.shape[mode]) for mode in modes], full(x)
    for mode, vector in zip(modes, weights):
        weighted = weighted * vector.reshape(-1, *[1] * (x.ndim - 1 - mode))
    assert_reads(x.sum(), full(x).sum(), x)
    assert_reads(x.sum(modes), full(x).sum(tuple(modes)), x)
    assert_reads(x.sum([m - x.ndim for m in modes], weights), weighted.sum(tuple(modes)), x)


def test_sum_over_one_mode_takes_a_plain_vector(format, rng):
    x = random_tensor(rng, format, (3, 2), 2)
    for weights in ([1, -2], [[1, -2]]):
        assert_reads(x.sum(1, weights), full(x) @ [1, -2], x)


@pytest.mark.parametrize(
    ("read", "error", "message"),
    [
        (lambda x: x.entries([0, 1, 2]), ValueError, r"shape \(m, 3\)"),
        (lambda x: x.entries([[0, 1, 5]]), IndexError, "mode 2"),
        (lambda x: x.entries([[0.0, 1.0, 2.0]]), IndexError, "integers"),
        (lambda x: x.sum(3), ValueError, "modes"),
        (lambda x: x.sum(-4), ValueError, "modes"),
        (lambda x: x.sum([2, -1]), ValueError, "distinct"),
        (lambda x: x.sum([0, 1], [np.ones(3)]), ValueError, "1 vector.* for 2"),
        (lambda x: x.sum([1], [np.ones(3)]), ValueError, "mode 1 has size 4"),
        (list, TypeError, "not iterable"),
    ],
)
def test_bad_reads(format, rng, read, error, message):
    with pytest.raises(error, match=message):
        read(random_tensor(rng, format, (3, 4, 5), 2))
