import numpy as np
import pytest

from tensorfit import TensorTrain, TTOperator, interop, solve

from .. import dense

torchtt = pytest.importorskip("torchtt")
torch = pytest.importorskip("torch")


def test_train_round_trip(train_cores, assert_same_arrays):
    theirs, expected = interop.to_torchtt(TensorTrain(train_cores)), dense.train(train_cores)
    assert not theirs.is_ttm
    assert tuple(theirs.N) == expected.shape
    dense.assert_close(theirs.numpy().ravel(), expected.ravel())
    assert_same_arrays(interop.from_torchtt(theirs).cores, train_cores)


def test_operator_round_trip(operator_cores, assert_same_arrays):
    theirs, expected = (
        interop.to_torchtt(TTOperator(operator_cores)),
        dense.operator(operator_cores),
    )
    assert theirs.is_ttm
    dense.assert_close(theirs.numpy().reshape(expected.shape), expected)
    assert_same_arrays(interop.from_torchtt(theirs).to_cores(), operator_cores)


def test_tucker_tensor_becomes_a_train(tucker):
    dense.assert_close(interop.to_torchtt(tucker).numpy(), dense.full(tucker))


def test_system_decomposed_by_torchtt_solves_to_the_dense_answer(rng):
    sizes = (3, 4, 5)
    matrix = dense.kronecker_sum([dense.tridiagonal(n, -1.5, 3, -0.5) for n in sizes])
    rhs = rng.standard_normal(sizes)
    operator = torchtt.TT(torch.tensor(matrix.reshape(sizes * 2)), [(n, n) for n in sizes])
    train = torchtt.TT(torch.tensor(rhs))
    x = solve(interop.from_torchtt(operator), interop.from_torchtt(train), tol=1e-10)
    dense.assert_close(x.to_dense().ravel(), np.linalg.solve(matrix, rhs.ravel()), 1e-8)
    dense.assert_close((operator @ interop.to_torchtt(x)).numpy(), rhs, 1e-8)


def test_single_precision_with_gradients(train_cores, dtype, assert_same_arrays):
    single = [core.astype(np.float32 if dtype is float else np.complex64) for core in train_cores]
    cores = [torch.tensor(core, requires_grad=True) for core in single]
    back = interop.from_torchtt(torchtt.TT(cores))
    assert_same_arrays(back.cores, [core.astype(dtype) for core in single])
    assert all(core.requires_grad for core in cores)


def test_both_directions_copy(train_cores, assert_same_arrays):
    ours = TensorTrain(train_cores)
    theirs = interop.to_torchtt(ours)
    back = interop.from_torchtt(theirs)
    for core in theirs.cores:
        core.zero_()
    assert_same_arrays(ours.cores, train_cores)
    assert_same_arrays(back.cores, train_cores)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (torch.ones(2, 3), TypeError, r"obj must be a torchtt\.TT"),
        (torchtt.TT([torch.ones(1, 2, 3, 1)]), ValueError, r"cores\[0\].*square"),
    ],
)
def test_what_cannot_come_from_torchtt(value, error, message):
    with pytest.raises(error, match=message):
        interop.from_torchtt(value)


def test_tensorly_with_the_pytorch_backend(tucker, dtype):
    tl = pytest.importorskip("tensorly")
    with tl.backend_context("pytorch"):
        for ours in (tucker, tucker.to_tt()):
            theirs = interop.to_tensorly(ours)
            assert theirs.factors[0].dtype == (
                torch.float64 if dtype is float else torch.complex128
            )
            theirs.factors[0].requires_grad_()
            dense.assert_close(interop.from_tensorly(theirs).to_dense(), dense.full(tucker))


def test_a_conjugate_that_torch_has_put_off_is_carried_out():
    x = interop.from_torchtt(torchtt.TT([torch.full((1, 2, 1), 1j).conj()]))
    np.testing.assert_array_equal(x.to_dense(), np.array([-1j, -1j]), strict=True)
