"""Marginals, moments, samples and Sobol indices, against sums over dense arrays."""

from functools import reduce

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tensorfit import TensorTrain, TuckerTensor, stats

from .. import dense
from ..strategies import dtypes, formats, generators, random_tensor, shapes, tensors


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def quadrature(rng, shape):
    return [rng.uniform(0.2, 3, n) for n in shape]


@st.composite
def densities(draw, max_entries=300):
    """The squared modulus of a tensor, times a number: not negative, but with cores of any sign."""
    rng, shape = draw(generators), draw(shapes(max_entries=max_entries))
    x = random_tensor(rng, draw(formats), shape, 2, dtype=draw(dtypes))
    return x * x.conj() * draw(st.sampled_from([1.0, -1e-200, 1e200j]))


def narrow_and_broad(d, scale=1):
    """Half the mass on the index zero, and half spread evenly, with 10^(-d/2) times the norm."""
    parts = np.eye(10)[0], np.full(10, 0.1)
    return sum(TensorTrain.rank_one([scale * part] * d) for part in parts)


@given(tensors(), generators)
def test_a_marginal_has_the_kept_modes_in_their_order(x, rng):
    keep = rng.permutation(x.ndim)[: rng.integers(x.ndim + 1)].tolist()
    weights = quadrature(rng, x.shape)
    used = [np.ones(n) if k in keep else w for k, (n, w) in enumerate(zip(x.shape, weights))]
    terms = dense.full(x) * outer(used)
    result = stats.marginal(x, keep, weights)
    assert not keep or type(result) is type(x)
    expected = np.einsum(terms, range(x.ndim), keep)
    assert_allclose(np.asarray(result), expected, atol=1e-12 * np.abs(terms).sum())


@given(tensors(), generators)
def test_sum_takes_axis_and_missing_weights(x, rng):
    weights, full = quadrature(rng, x.shape), dense.full(x)
    noise = 1e-10 * np.abs(full).sum()
    assert_allclose(np.asarray(x.sum(axis=-1)), full.sum(axis=-1), atol=noise)
    expected = (full * outer([np.ones(x.shape[0]), *weights[1:]])).sum()
    assert_allclose(x.sum(weights=[None, *weights[1:]]), expected, atol=noise)


@given(densities(), generators)
def test_moments(x, rng):
    weights, grids = quadrature(rng, x.shape), [rng.normal(size=n) for n in x.shape]
    p = (dense.full(x) * outer(weights)).ravel()
    points = np.array(np.meshgrid(*grids, indexing="ij")).reshape(x.ndim, -1)
    p /= p.sum()
    mean, covariance = stats.moments(x, grids, weights)
    centred = points - (points @ p)[:, None]
    assert_allclose(mean, points @ p, atol=1e-10)
    assert_allclose(covariance, centred * p @ centred.T, atol=1e-10)


def test_a_variance_keeps_its_digits_far_from_the_origin():
    _, covariance = stats.moments(TensorTrain.ones((2, 2)), [1e9, 1e9 + 1])
    assert_allclose(covariance, np.eye(2) / 4, atol=1e-12)


def test_a_broad_part_keeps_its_mass_with_a_thousand_modes():
    p = narrow_and_broad(1000)
    assert_allclose(p.sum(), 2)
    assert_allclose(stats.marginal(p, 700).to_dense(), np.eye(10)[0] + 0.1)
    mean, covariance = stats.moments(narrow_and_broad(1000, scale=50))
    assert_allclose(mean, 2.25)
    assert_allclose(covariance, 2.25**2 + np.eye(1000) * 8.25 / 2)
    broad = stats.sample(p, 200, random_state=0).any(axis=1)
    assert 60 < broad.sum() < 140


def test_samples_keep_a_parity_that_no_marginal_shows():
    even = TensorTrain.ones((2,) * 1000) + TensorTrain.rank_one([[1, -1]] * 1000)
    indices = stats.sample(even, 50, random_state=0)
    assert not (indices.sum(axis=1) % 2).any()
    assert 0.48 < indices.mean() < 0.52


def assert_drawn_from(indices, masses):
    """Each count lies where its binomial distribution leaves a chance of 1e-10 to either side."""
    counts = np.bincount(np.ravel_multi_index(indices.T, masses.shape), minlength=masses.size)
    low, high = scipy.stats.binom.interval(1 - 2e-10, len(indices), masses.ravel() / masses.sum())
    assert ((low <= counts) & (counts <= high)).all()


@given(densities(max_entries=60), generators)
def test_samples_follow_the_density(x, rng):
    weights = quadrature(rng, x.shape)
    indices = stats.sample(x, 20_000, weights, random_state=rng)
    assert_drawn_from(indices, np.abs(dense.full(x)) * outer(weights))


@given(shapes(max_entries=60).flatmap(lambda shape: tensors(shape=shape)), generators)
def test_samples_follow_the_squared_modulus(x, rng):
    weights = quadrature(rng, x.shape)
    indices = stats.sample(x, 20_000, weights, squared=True, random_state=rng)
    assert_drawn_from(indices, np.abs(dense.full(x)) ** 2 * outer(weights))


@pytest.mark.parametrize("squared", [False, True])
def test_samples_of_a_long_mode(rng, squared):
    masses = rng.uniform(size=(3, 777)) * (rng.uniform(size=(3, 777)) < 0.05)
    x = TensorTrain.from_dense(np.sqrt(masses) if squared else masses)
    assert_drawn_from(stats.sample(x, 50_000, squared=squared, random_state=rng), masses)


def test_negative_entries_are_never_drawn_and_large_ones_are_warned_of(recwarn):
    def drawn(entry):
        x = TensorTrain.from_dense([[1, entry], [1, 1]])
        return {tuple(row) for row in stats.sample(x, 500, random_state=0)}

    assert drawn(-1e-7) == {(0, 0), (1, 0), (1, 1)}
    assert not recwarn
    for entry in (-0.2, 0.2j):
        with pytest.warns(UserWarning, match="negative or imaginary"):
            assert drawn(entry) >= {(0, 0), (1, 0), (1, 1)}


@given(shapes(min_size=2).flatmap(lambda shape: tensors(shape=shape)), generators)
def test_sobol_indices(x, rng):
    weights, f = quadrature(rng, x.shape), dense.full(x)
    p = outer([w / w.sum() for w in weights])

    def variance_given(modes):
        others = tuple(set(range(x.ndim)) - set(modes))
        means = (p * f).sum(others, keepdims=True) / p.sum(others, keepdims=True)
        return (p * np.abs(means - (p * f).sum()) ** 2).sum()

    everything = set(range(x.ndim))
    first, total = stats.sobol_indices(x, weights)
    whole = variance_given(everything)
    assert_allclose(first, [variance_given({k}) / whole for k in everything], atol=1e-10)
    assert_allclose(
        1 - total, [variance_given(everything - {k}) / whole for k in everything], atol=1e-10
    )


def test_sobol_indices_of_a_product_of_a_thousand_factors():
    spreads = np.linspace(0.01, 0.05, 1000)
    f = TensorTrain.rank_one([[10 + 10 * s, 10 - 10 * s] for s in spreads])
    first, total = stats.sobol_indices(f)
    square = np.prod(1 + spreads**2)
    assert_allclose(first, spreads**2 / (square - 1), rtol=1e-8)
    assert_allclose(total, first * square / (1 + spreads**2), rtol=1e-8)


def test_sobol_indices_survive_a_large_mean():
    f = TensorTrain.rank_one([[-1, 1], [1, 1]]) + TensorTrain.rank_one([[1, 1], [-2, 2]]) + 1e9
    assert_allclose(stats.sobol_indices(f), [[0.2, 0.8]] * 2, atol=1e-5)


ONES = TuckerTensor.ones((2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.moments(np.ones((2, 2))), "from_dense"),
        (lambda: stats.moments(ONES, [[0, 1], [0, 1]]), r"grids\[1\] has size 2 but mode 1"),
        (lambda: stats.moments(ONES, weights=[[1, 1]] * 3), "3 item"),
        (lambda: stats.moments(TensorTrain.rank_one([[1, 1], [1, -1]])), "sum to zero"),
        (lambda: stats.marginal(ONES, [0, -2]), "keep must be distinct"),
        (lambda: stats.marginal(ONES, 0.5), "keep must be an integer"),
        (lambda: stats.sample(ONES, 1e3), "m must be an integer"),
        (lambda: stats.sample(ONES, 5, [None, [1, -1, 1]]), "mode 1"),
        (lambda: stats.sample(0 * ONES, 5, squared=True), "x is zero"),
        (lambda: stats.sobol_indices(ONES), "constant"),
        (lambda: ONES.sum(0, axis=0), "only one"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
