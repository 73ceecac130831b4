import numpy as np
import pytest

from tensorfit import TensorTrain, TTOperator, TuckerTensor, interop, solve

from .. import dense

tl = pytest.importorskip("tensorly")


def test_train_round_trip(train_cores, assert_same_arrays):
    theirs = interop.to_tensorly(TensorTrain(train_cores))
    assert isinstance(theirs, tl.tt_tensor.TTTensor)
    dense.assert_close(theirs.to_tensor(), dense.train(train_cores))
    assert_same_arrays(interop.from_tensorly(theirs).cores, train_cores)


def test_operator_round_trip(operator_cores, assert_same_arrays):
    theirs = interop.to_tensorly(TTOperator(operator_cores))
    dense.assert_close(theirs.to_matrix(), dense.operator(operator_cores))
    back = interop.from_tensorly(theirs)
    dense.assert_close(back.to_dense(), theirs.to_matrix())
    assert_same_arrays(back.to_cores(), operator_cores)


def test_tucker_round_trip(tucker, assert_same_arrays):
    theirs = interop.to_tensorly(tucker)
    dense.assert_close(theirs.to_tensor(), dense.full(tucker))
    back = interop.from_tensorly(theirs)
    assert_same_arrays([back.core, *back.factors], [tucker.core, *tucker.factors])


def test_system_decomposed_by_tensorly_solves_to_the_dense_answer(rng):
    sizes = (3, 4, 5)
    matrix = dense.kronecker_sum([dense.tridiagonal(n, -1.5, 3, -0.5) for n in sizes])
    rhs = rng.standard_normal(sizes)
    operator = tl.decomposition.tensor_train_matrix(matrix.reshape(sizes * 2), [1, 2, 2, 1])
    train = tl.decomposition.tensor_train(rhs, [1, 3, 5, 1])
    x = solve(interop.from_tensorly(operator), interop.from_tensorly(train), tol=1e-10)
    dense.assert_close(x.to_dense().ravel(), np.linalg.solve(matrix, rhs.ravel()), 1e-8)


def test_plain_lists_of_cores(train_cores):
    dense.assert_close(interop.from_tensorly(train_cores).to_dense(), dense.train(train_cores))


def test_plain_tucker_pair(tucker):
    back = interop.from_tensorly((tucker.core, tucker.factors))
    assert isinstance(back, TuckerTensor)
    dense.assert_close(back.to_dense(), dense.full(tucker))


def test_single_precision_is_widened(train_cores, dtype, assert_same_arrays):
    single = [core.astype(np.float32 if dtype is float else np.complex64) for core in train_cores]
    back = interop.from_tensorly(tl.tt_tensor.TTTensor(single))
    assert_same_arrays(back.cores, [core.astype(dtype) for core in single])


@pytest.mark.parametrize("convert", [TuckerTensor.to_tucker, TuckerTensor.to_tt])
def test_both_directions_copy(tucker, convert):
    ours, expected = convert(tucker), dense.full(tucker)
    theirs = interop.to_tensorly(ours)
    back = interop.from_tensorly(theirs)
    for factor in theirs.factors:
        factor[:] = 0
    dense.assert_close(ours.to_dense(), expected)
    dense.assert_close(back.to_dense(), expected)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (np.ones((2, 3)), TypeError, "TensorTrain.from_dense"),
        (tl.cp_tensor.CPTensor((None, [np.ones((2, 1))] * 2)), TypeError, "got CPTensor"),
        (tl.tt_matrix.TTMatrix([np.ones((1, 2, 3, 1))]), ValueError, r"cores\[0\].*square"),
        ([], ValueError, "empty"),
    ],
)
def test_what_cannot_come_from_tensorly(value, error, message):
    with pytest.raises(error, match=message):
        interop.from_tensorly(value)


def test_what_cannot_go_to_tensorly():
    with pytest.raises(TypeError, match="obj must be a tensorfit tensor or operator"):
        interop.to_tensorly(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"one mode.*to_tt"):
        interop.to_tensorly(TuckerTensor.rank_one([[1, 2]]))
