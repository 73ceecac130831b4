"""Cores with unequal mode sizes and no symmetry, so that no swap of axes or modes goes unseen."""

import numpy as np
import pytest

from tensorfit import TuckerTensor

from ..strategies import normal

SHAPES = {
    "order 3": ((3, 4, 5), (1, 2, 3, 1)),
    "order 2": ((2, 3), (1, 2, 1)),
    "order 1": ((4,), (1, 1)),
    "unit modes": ((1, 3, 1, 2, 1), (1, 1, 2, 2, 1, 1)),
    "equal cores": ((2, 2, 2), (1, 1, 1, 1)),
}


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture(params=SHAPES)
def train_cores(request, rng, dtype):
    sizes, ranks = SHAPES[request.param]
    return [normal(rng, shape, dtype) for shape in zip(ranks, sizes, ranks[1:])]


@pytest.fixture(params=SHAPES)
def operator_cores(request, rng, dtype):
    sizes, ranks = SHAPES[request.param]
    return [normal(rng, shape, dtype) for shape in zip(ranks, sizes, sizes, ranks[1:])]


@pytest.fixture
def tucker(rng, dtype):
    factors = [normal(rng, shape, dtype) for shape in [(3, 2), (4, 3), (5, 2)]]
    return TuckerTensor(normal(rng, (2, 3, 2), dtype), factors)


@pytest.fixture
def assert_same_arrays():
    def check(actual, expected):
        assert len(actual) == len(expected)
        for first, second in zip(actual, expected):
            np.testing.assert_array_equal(np.asarray(first), np.asarray(second), strict=True)

    return check
