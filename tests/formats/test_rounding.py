import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit.formats._coercion import as_tensor

from .. import dense, strategies
from ..dense import assert_close, assert_orthonormal, full
from ..strategies import FORMATS, decaying, free_ranks, random_tensor, tensors

each_format = pytest.mark.parametrize("format", FORMATS)
each_route = pytest.mark.parametrize("route", ["round", "from_dense"])


def approximate(route, x, **limits):
    return x.round(**limits) if route == "round" else type(x).from_dense(full(x), **limits)


@each_format
@each_route
@given(data=st.data(), ratio=st.sampled_from([0.5, 0.1, 0.01]), digits=st.floats(0.2, 7))
def test_tolerance_is_met_at_no_more_rank_than_it_needs(format, route, data, ratio, digits):
    rng, shape = data.draw(strategies.generators), data.draw(strategies.shapes())
    x = decaying(rng, format, shape, ratio, dtype=data.draw(strategies.dtypes))
    tol, entries = 10**-digits, full(x)
    y = approximate(route, x, tol=tol)
    assert_close(full(y), entries, tol)
    ranks = free_ranks(y)
    share = tol * dense.norm(entries) / math.sqrt(len(ranks) or 1)
    for rank, tail in zip(ranks, dense.tails(entries, format, [r - 1 for r in ranks])):
        assert rank == 1 or tail > 0.999 * share


@each_format
@each_route
def test_tolerance_is_shared_among_the_modes(format, route):
    # Each truncation can drop one term of size 0.01, and the terms are mutually orthogonal.
    unit = np.eye(3)
    terms = [[unit[0]] * k + [unit[1], unit[2]] + [unit[0]] * (3 - k) for k in range(4)]
    rank_one = FORMATS[format].rank_one
    x = rank_one([unit[0]] * 5) + 0.01 * sum(map(rank_one, terms))
    for tol in np.linspace(0.005, 0.04, 15) * 1.001:
        assert_close(full(approximate(route, x, tol=tol)), full(x), tol)


@each_format
@each_route
@given(data=st.data())
def test_rank_limit_is_quasi_optimal(format, route, data):
    x = data.draw(tensors(format))
    limits = data.draw(strategies.ranks(format, x.shape, (2, 1, 3)))
    y = approximate(route, x, max_rank=limits)
    ranks = free_ranks(y)
    assert all(rank <= limit for rank, limit in zip(ranks, limits))
    assert ranks == free_ranks(FORMATS[format].random(x.shape, ranks, random_state=0))
    bound = dense.norm(dense.tails(full(x), format, ranks)) + 1e-12 * dense.norm(full(x))
    assert dense.norm(full(y) - full(x)) <= bound


@each_format
@each_route
def test_rank_limit_is_used_in_full_and_overrides_the_tolerance(format, route, rng):
    limits = (2, 4, 3) if format == "tt" else (2, 4, 3, 1)
    x = random_tensor(rng, format, (5, 6, 7, 5), 5)
    assert free_ranks(approximate(route, x, tol=1e-12, max_rank=limits)) == limits


@each_format
@each_route
@given(data=st.data())
def test_true_ranks_are_found(format, route, data):
    site = data.draw(strategies.points(format))
    y = approximate(route, site.tensor + 2 * site.tensor, tol=1e-11)
    assert y.ranks == site.tensor.ranks
    assert_close(full(y), 3 * site.entries)


@each_format
@each_route
@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
@pytest.mark.parametrize("dtype", [float, complex])
def test_tall_cores_with_fast_decay(format, route, tol, rng, dtype):
    x = decaying(rng, format, (40, 50, 30), 0.2, count=22, dtype=dtype)
    y = approximate(route, x, tol=tol)
    assert_close(full(y), full(x), tol)
    assert max(y.ranks) <= math.log(tol, 0.2) + 2


@given(tensors("tt"), st.data())
def test_orthogonalize(x, data):
    mode = data.draw(st.integers(-x.ndim, x.ndim - 1))
    y = x.orthogonalize(mode)
    assert_close(full(y), full(x))
    for core in y.cores[:mode]:
        assert_orthonormal(core.reshape(-1, core.shape[2]))
    for core in y.cores[mode % x.ndim + 1 :]:
        assert_orthonormal(core.reshape(len(core), -1).T)


@given(tensors("tucker"))
def test_rounded_tucker_factors_are_orthonormal(x):
    for factor in x.round(tol=0.1).factors:
        assert_orthonormal(factor)


@each_format
@each_route
def test_rounding_survives_a_failing_svd_driver(format, route, rng, monkeypatch):
    x, failures = random_tensor(rng, format, (4, 5, 6), 2), []

    def failing(*args, **kwargs):
        failures.append(args)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", failing)
    y = approximate(route, x + x, tol=1e-12)
    assert failures
    assert y.ranks == x.ranks
    assert_close(full(y), 2 * full(x))


@each_format
@pytest.mark.parametrize("tol", [8, 1.0])
@pytest.mark.parametrize(
    "call",
    [
        lambda x, tol: x.round(tol),
        lambda x, tol: x.from_dense(full(x), tol),
        lambda x, tol: x.from_function(lambda p: p.sum(axis=1), [[0, 1]] * 2, tol),
        lambda x, tol: x.multiply(x, tol),
        lambda x, tol: x.map(np.sin, tol),
        lambda x, tol: x.reshape((4, 3), tol=tol),
        lambda x, tol: x.transpose(tol=tol),
    ],
)
def test_a_tolerance_of_one_or_more_warns_once(format, rng, call, tol):
    with pytest.warns(UserWarning, match="is a relative error") as caught:
        call(random_tensor(rng, format, (3, 4), 2), tol)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_rounding_noise_of_an_array_is_not_kept_as_rank(rng):
    array = rng.standard_normal((512, 2)) @ rng.standard_normal((2, 512))
    assert as_tensor(array, "rhs", array.shape).ranks == (1, 2, 1)
