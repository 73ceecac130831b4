"""Tensors whose norm, entries or size lie at or beyond the limits of the machine."""

import math

import numpy as np
import pytest

from tensorfit import TensorTrain, TuckerTensor

from .. import dense
from ..dense import assert_close, full
from ..strategies import FORMATS, random_tensor


@pytest.mark.parametrize(("entry", "digits"), [(1.0, 500), (0.01, -1500)])
def test_thousand_cores(entry, digits):
    x = TensorTrain([np.full((1, 10, 1), entry)] * 1000)
    level = digits * math.log(10)
    assert x.log_norm() == pytest.approx(level, abs=1e-9)
    assert repr(x) == (
        f"TensorTrain(order=1000, shape=(10,) * 1000, ranks=(1,) * 1001, norm=10**{digits}.00)"
    )
    doubled = (x + x).round()
    assert set(doubled.ranks) == {1}
    assert doubled.log_norm() == pytest.approx(level + math.log(2), abs=1e-9)
    assert (doubled - 2 * x).log_norm() < level + math.log(1e-11)
    assert (x * x).log_norm() == pytest.approx(level + 1000 * math.log(entry), abs=1e-9)
    assert x.sum(range(999), [np.full(10, 0.1 / entry)] * 999)[3] == pytest.approx(entry)
    with pytest.warns(RuntimeWarning, match="log_norm"):
        assert x.norm() == (math.inf if digits > 0 else 0)
    with pytest.raises(OverflowError, match="Rescale"):
        x.orthogonalize()


def test_partial_products_may_leave_the_range_of_floats(rng):
    x = random_tensor(rng, "tt", (2, 3, 2, 3, 2, 3), 2)
    y = TensorTrain([c * s for c, s in zip(x.cores, [1e200] * 3 + [1e-200] * 3)])
    assert_close(y.to_dense(), full(x))
    assert_close((x + y).round().to_dense(), 2 * full(x))
    assert_close(y.inner(y), dense.norm(full(x)) ** 2)
    assert_close(y[1, 2, 0, 1, 1, 2], full(x)[1, 2, 0, 1, 1, 2])


def test_tucker_parts_may_have_opposite_scales(rng):
    x = random_tensor(rng, "tucker", (3, 4, 5), 2)
    y = TuckerTensor(1e-200 * x.core, [f * s for f, s in zip(x.factors, [1e200, 1e200, 1e-200])])
    assert_close(y.to_dense(), full(x))
    assert_close((x + y).round().to_dense(), 2 * full(x))
    assert_close(y.inner(y), dense.norm(full(x)) ** 2)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("scale", [1e150, 1e-150, 1e290, 1e-290])
def test_extreme_scales(format, scale, rng):
    x = random_tensor(rng, format, (3, 4, 5), 2, scale)
    entries = full(x)
    assert_close(x.norm(), dense.norm(entries))
    assert_close(x.inner(x / scale / scale), dense.norm(entries / scale) ** 2)
    assert_close(x.sum(), entries.sum())
    assert_close(x[1].to_dense(), entries[1])
    for same in ((x + x).round(1e-12) / 2, type(x).from_dense(entries, 1e-12)):
        assert same.ranks == x.ranks
        assert_close(same.to_tt().to_dense(), entries)
        assert_close(same.to_tucker().to_dense(), entries)
    assert (x * x).log_norm() == pytest.approx(
        2 * math.log(scale) + math.log(dense.norm((entries / scale) ** 2)), abs=1e-10
    )


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("factor", [-1.0, 0.7, 1e-200, 1e200, 0.0])
def test_multiples_keep_terms_whose_parts_lie_far_apart(format, factor, rng):
    x = random_tensor(rng, format, (3, 4), 2)
    gauge = np.array([1e200, 1e-200])
    if format == "tt":
        y = TensorTrain([x.cores[0] / gauge, x.cores[1] * gauge[:, None, None]])
    else:
        y = TuckerTensor(x.core * gauge, [x.factors[0], x.factors[1] / gauge])
    assert_close((factor * y).to_dense(), factor * full(x))


@pytest.mark.parametrize("format", FORMATS)
def test_multiples_of_parts_near_the_smallest_float(format):
    parts = [np.array([3e-320, 5e-324]), np.array([1e300])]
    x = TensorTrain.rank_one(parts[::-1]) if format == "tt" else TuckerTensor(parts[0], [np.eye(2)])
    assert_close((x * 1e100 * 0.7).to_dense(), x.to_dense() * 1e100 * 0.7)


@pytest.mark.parametrize("densify", [TensorTrain.to_dense, np.asarray, np.array])
def test_dense_form_of_a_huge_tensor_is_refused_with_its_size(densify):
    with pytest.raises(MemoryError, match=r"\(100,\) \* 60 needs 1\.00e\+120 entries"):
        densify(TensorTrain.rank_one([np.ones(100)] * 60))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TensorTrain.random((100,) * 60, 10**6), "rank 1000000 needs .* GB"),
        (lambda: TuckerTensor.random((100,) * 20, 10), r"1\.00e\+20 entries.*TT format"),
        (lambda: TensorTrain.random((10,) * 25, 4, random_state=0).to_tucker(), "TT format"),
        (lambda: TuckerTensor.rank_one([[1, 2]] * 70), "axes supported"),
    ],
)
def test_ranks_that_cannot_fit_are_refused(build, message):
    with pytest.raises(MemoryError, match=message):
        build()


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_term_that_cancels_early_does_not_swamp_the_others(rng, dtype):
    for _ in range(10):
        x, head, tail = (random_tensor(rng, "tt", (2,) * d, 2, dtype=dtype) for d in (14, 3, 11))
        y = x + TensorTrain((head - head.round()).cores + tail.cores)
        for same in (y.round(), y.orthogonalize(), y.orthogonalize(0), y.reshape((4,) * 7)):
            assert_close(full(same).reshape(x.shape), full(x), 1e-10)
        assert_close(full(y.multiply(y)), full(x) ** 2, 1e-10)
