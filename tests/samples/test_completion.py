"""`TensorCompletion` against the tensors that its samples come from."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorfit import ConvergenceWarning, StopReason, TensorCompletion, TensorTrain, TuckerTensor
from tensorfit.samples._growth import clipped

from .. import dense
from ..strategies import FORMATS, dtypes, generators, random_tensor


def drawn(rng, shape, count):
    return rng.integers(shape, size=(count, len(shape)))


def error_of(rng, function, shape, count, noise=0.0, **options):
    """A fit to random entries, and its error on others."""
    indices, fresh = drawn(rng, shape, count), drawn(rng, shape, 2000)
    values = function(indices)
    if noise:
        values = values + noise * values.std() * rng.standard_normal(count)
    model = TensorCompletion(shape, **options).fit(indices, values)
    return model, -model.score(fresh, function(fresh))


def flat_train(rng, shape, ranks, dtype=float):
    """Slices of equal size leave no corner of the tensor that random samples could miss."""
    bonds = [1, *ranks, 1]
    cores = []
    for size, before, after in zip(shape, bonds, bonds[1:]):
        core = random_tensor(rng, "tt", (before, size, after), (9, 9), dtype=dtype).to_dense()
        cores.append(core / np.linalg.norm(core, axis=(0, 2), keepdims=True))
    return TensorTrain(cores)


@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=6)
@given(rng=generators, dtype=dtypes, scale=st.sampled_from([1.0, 1e-200, 1e200]))
def test_a_tensor_of_low_rank_is_recovered_with_its_ranks(format, rng, dtype, scale):
    shape = tuple(rng.integers(12, 18, 3))
    truth = flat_train(rng, shape, rng.integers(1, 4, 2), dtype)
    model, error = error_of(rng, (truth * scale).entries, shape, 3500, format=format)
    assert error < 1e-6
    assert model.converged_
    assert type(model.solution_) is FORMATS[format]
    assert model.ranks_ == FORMATS[format].from_dense(truth.to_dense(), tol=1e-10).ranks


def test_entries_of_mean_zero_are_recovered(rng):
    shape = (12,) * 5
    assert error_of(rng, flat_train(rng, shape, [2] * 4).entries, shape, 9000)[1] < 1e-6


def error_on_a_gaussian_train(seed):
    rng, bonds = np.random.default_rng(seed), [1, 4, 4, 4, 4, 1]
    truth = TensorTrain([rng.normal(size=(a, 20, b)) for a, b in pairwise(bonds)])
    fresh, indices = np.split(drawn(rng, truth.shape, 50_000), [20_000])
    model = TensorCompletion().fit(indices, truth.entries(indices))
    return -model.score(fresh, truth.entries(fresh))


@pytest.mark.parametrize("seed", [1012, 2010])
def test_growth_goes_on_near_the_mean_while_the_explained_part_grows(seed):
    assert error_on_a_gaussian_train(seed) < 1e-6


def test_a_peak_between_the_samples_is_cut_from_a_fit_that_interpolates():
    assert error_on_a_gaussian_train(2040) < 1e-6


def test_a_long_sum_needs_the_additive_restart(rng):
    model, error = error_of(rng, lambda i: 1 + np.sqrt(i).sum(axis=1), (3,) * 40, 2000, tol=1e-4)
    assert error < 1e-4
    assert max(model.ranks_) == 2


def test_distant_modes_need_a_term_of_rank_one(rng):
    def function(indices):
        return 1 + (indices[:, 0] - 2.5) * (indices[:, -1] - 2.5) / 5

    assert error_of(rng, function, (6,) * 7, 3000, tol=1e-5)[1] < 1e-4


def test_clipping_keeps_the_signs_and_the_small_values():
    dense.assert_close(clipped(np.array([1, -1, 0, 10j])), [1, -1, 0, 3j])


@pytest.mark.parametrize("format", FORMATS)
def test_noise_is_averaged_out_and_not_fitted(rng, format):
    shape = (14, 15, 16)
    model, error = error_of(
        rng, flat_train(rng, shape, [2, 2]).entries, shape, 2500, 0.3, format=format
    )
    assert error < 0.15
    assert model.stop_reason_ is StopReason.PLATEAU
    assert 0.2 < model.held_out_error_ < 0.4


def test_too_few_samples_give_a_warning_and_no_wild_fit(rng):
    shape = (8,) * 8
    with pytest.warns(ConvergenceWarning, match="too few samples"):
        assert error_of(rng, flat_train(rng, shape, [4] * 7).entries, shape, 1500)[1] < 1.2


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_empty_slice_is_interpolated_or_else_the_mean_of_the_others(rng, format, noise):
    truth = 1 + np.sin(np.indices((12, 11, 10)).sum(axis=0) / 5)
    array = truth + noise * rng.standard_normal(truth.shape)
    array[5] = np.nan
    for smooth, expected in ([True, False, True], truth[5]), (False, np.nanmean(array, axis=0)):
        with pytest.warns(UserWarning, match="1 slice.*index 5 of mode 0"):
            model = TensorCompletion(format=format, smooth=smooth, tol=1e-4).fit(array)
        dense.assert_close(model.solution_.to_dense()[5], expected, tol=0.02)


def test_dense_masked_and_listed_entries_give_the_same_fit(rng):
    truth = np.outer(1 + rng.uniform(size=9), 1 + rng.uniform(size=11))
    missing = rng.uniform(size=truth.shape) < 0.2
    array = np.where(missing, np.nan, truth)
    given_array = array.copy()
    indices = np.argwhere(~missing)[::-1]
    for arguments in [
        (array,),
        (np.ma.array(truth, mask=missing),),
        (indices, truth[~missing][::-1]),
    ]:
        dense.assert_close(TensorCompletion().fit(*arguments).solution_.to_dense(), truth, tol=1e-7)
    np.testing.assert_array_equal(array, given_array)


def test_repeated_indices_are_averaged(rng):
    indices = np.argwhere(np.ones((6, 7)))
    truth, noise = np.prod(1 + indices, axis=1), rng.standard_normal(42)
    model = TensorCompletion().fit(
        np.vstack([indices] * 2), np.append(truth + noise, truth - noise)
    )
    dense.assert_close(model.predict(indices), truth, tol=1e-6)


@pytest.mark.parametrize(("format", "ranks"), [("tt", (1, 3, 3, 1)), ("tucker", (3, 3, 3))])
@pytest.mark.parametrize("value", [0.0, 2.0])
def test_fixed_ranks_are_kept_even_for_a_constant(rng, format, ranks, value):
    indices = drawn(rng, (4, 5, 6), 200)
    model = TensorCompletion(rank=3, format=format).fit(indices, np.full(200, value))
    assert model.ranks_ == ranks
    dense.assert_close(model.solution_.to_dense(), np.full((4, 5, 6), value), tol=1e-7, scale=10)


def test_max_rank_is_a_limit(rng):
    model, _ = error_of(
        rng, lambda i: 1 / (1 + i.sum(axis=1)), (9, 9, 9), 900, max_rank=2, format="tucker"
    )
    assert isinstance(model.solution_, TuckerTensor)
    assert model.ranks_ == (2, 2, 2)


GOOD = np.array([[0, 1], [1, 0], [1, 1]])


@pytest.mark.parametrize(
    ("options", "arguments", "error", "words"),
    [
        ({"shape": (2, 1)}, (GOOD, [1, 2, 3]), IndexError, "Index 1 is out of range for mode 1"),
        ({"shape": (2, 2, 2)}, (GOOD, [1, 2, 3]), ValueError, r"shape \(m, 3\)"),
        ({}, (-GOOD, [1, 2, 3]), IndexError, "give shape"),
        ({}, (GOOD, [1, np.nan, 3]), ValueError, "values contains NaN"),
        ({}, (GOOD, [1, 2]), ValueError, "3 rows, but there are 2 values"),
        ({}, (GOOD / 2, [1, 2, 3]), TypeError, "TTRegressor"),
        ({}, (GOOD,), TypeError, r"fit\(indices, values\)"),
        ({}, (np.full((2, 2), np.nan),), ValueError, "at least one known entry"),
        ({}, (np.ones(3),), ValueError, "two modes"),
        ({}, (GOOD[[0, 0]], [1, 2]), ValueError, "only 1 sample"),
        ({"shape": (2, 3)}, (np.ones((2, 2)),), ValueError, "The array has the shape"),
        ({"format": "cp"}, (GOOD, [1, 2, 3]), ValueError, "format"),
        ({"smooth": [True]}, (GOOD, [1, 2, 3]), ValueError, "each of the 2 modes"),
        ({"validation_fraction": 1}, (GOOD, [1, 2, 3]), ValueError, "between 0 and 1"),
        ({"rank": "best"}, (GOOD, [1, 2, 3]), ValueError, "rank must be 'auto'"),
    ],
)
def test_bad_input(options, arguments, error, words):
    with pytest.raises(error, match=words):
        TensorCompletion(**options).fit(*arguments)
