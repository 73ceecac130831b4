import sys

import numpy as np
import pytest

from tensorfit import TensorTrain, interop, problems

from .. import dense

teneva = pytest.importorskip("teneva")


def test_train_round_trip(train_cores, assert_same_arrays):
    theirs = interop.to_teneva(TensorTrain(train_cores))
    expected = dense.train(train_cores)
    entries = teneva.get_many(theirs, list(np.ndindex(expected.shape)))
    dense.assert_close(entries.reshape(expected.shape), expected)
    assert_same_arrays(interop.from_teneva(theirs).cores, train_cores)


def test_train_made_by_teneva():
    theirs = teneva.rand([3, 4, 5], 2, seed=0)
    dense.assert_close(interop.from_teneva(theirs).to_dense(), teneva.full(theirs))


def test_tucker_tensor_becomes_a_train(tucker):
    dense.assert_close(teneva.full(interop.to_teneva(tucker)), dense.full(tucker))


def test_both_directions_copy(train_cores, assert_same_arrays):
    ours = TensorTrain(train_cores)
    theirs = interop.to_teneva(ours)
    back = interop.from_teneva(theirs)
    for core in theirs:
        core[:] = 0
    assert_same_arrays(ours.cores, train_cores)
    assert_same_arrays(back.cores, train_cores)


def test_teneva_need_not_be_installed(monkeypatch, tucker):
    monkeypatch.setitem(sys.modules, "teneva", None)
    back = interop.from_teneva(interop.to_teneva(tucker))
    dense.assert_close(back.to_dense(), dense.full(tucker))


@pytest.mark.parametrize(
    ("value", "message"),
    [(problems.laplace(2, 3), "teneva has none"), (np.ones((2, 2)), "TensorTrain.from_dense")],
)
def test_only_tensors_go_to_teneva(value, message):
    with pytest.raises(TypeError, match=message):
        interop.to_teneva(value)
