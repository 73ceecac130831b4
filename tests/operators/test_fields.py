"""Systems of several fields, against numpy.block and numpy.stack."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tensorfit import KroneckerProduct, TensorTrain, block, identity, stack

from .. import dense
from ..strategies import operators, shapes, tensors


@given(shapes(max_order=3, max_entries=24), st.data())
def test_block_and_stack(shape, data):
    mode = data.draw(st.integers(-len(shape) - 1, len(shape)))
    (A, a), (B, b), (C, c) = (data.draw(operators(shape)) for _ in range(3))
    x, y = (data.draw(tensors(shape=shape)) for _ in range(2))
    operator = block([[A, None, B], [None, None, C], [B, A, None]], mode)
    fields = stack([x, None, y], mode)

    expected = np.stack([dense.full(x), np.zeros(shape), dense.full(y)], mode)
    assert type(fields) is type(x)
    assert_allclose(dense.full(fields), expected, atol=1e-12 * np.abs(expected).max())
    matrix = np.block([[a, 0 * a, b], [0 * a, 0 * a, c], [b, a, 0 * a]])
    order = np.moveaxis(np.arange(3 * math.prod(shape)).reshape(3, *shape), 0, mode).ravel()
    assert_allclose(
        operator.to_dense(), matrix[np.ix_(order, order)], atol=1e-12 * abs(matrix).max()
    )


def test_blocks_take_open_sizes_from_each_other():
    first, second = KroneckerProduct([np.ones((3, 3)), None]), KroneckerProduct([None, np.eye(4)])
    assert block([[first, None], [None, second]], 1).mode_sizes == (3, 2, 4)


UNIT, ONES = identity((2, 3)), TensorTrain.ones((2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: block([[UNIT, UNIT]]), "must be square"),
        (lambda: block([UNIT]), r"rows\[0\] must be a list"),
        (lambda: block([[None]]), "no operator"),
        (lambda: block([[UNIT, 0], [0, UNIT]]), "None for zero"),
        (lambda: block([[UNIT, None], [None, identity((2, 4))]]), r"rows\[1\]\[1\].* mode 1"),
        (lambda: block([[UNIT]], 3), "at most 2"),
        (lambda: stack(ONES), "must be a list"),
        (lambda: stack([None]), "no tensor"),
        (lambda: stack([np.ones((2, 3))]), "from_dense"),
        (lambda: stack([ONES, TensorTrain.ones((3, 3))]), r"tensors\[1\].* mode 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
