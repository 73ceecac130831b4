"""Files from other releases. The samples in data/ stand for users' files: never rewrite them."""

import json

import numpy as np
import pytest

import tensorfit
from tensorfit import ALSSolver, StopReason, TensorTrain, TuckerTensor, load, save

from .. import dense
from .files import DATA, edited, read, write

CORES = [np.arange(1.0, 5).reshape(1, 2, 2), np.arange(5.0, 11).reshape(2, 3, 1)]
CORE, FACTORS = np.array([[2.0, -1]]), [np.array([[1.0], [3]]), np.arange(6.0).reshape(3, 2)]
STIFFNESS = [dense.tridiagonal(n, -1, 2, -1) for n in (2, 3)]
MASS = [dense.tridiagonal(n, 1, 4, 1) for n in (2, 3)]
SKEWED = np.array([[1.0, 2], [0, 3]])
OPERATOR_CORES = [np.arange(8.0).reshape(1, 2, 2, 2), np.arange(18.0).reshape(2, 3, 3, 1)]
ESTIMATORS = ["ALSSolver", "RiemannianRichardson", "TTNewtonSolver", "TuckerNewtonSolver"]


def test_tensor_train():
    x = load(DATA / "v1_TensorTrain.npz")
    assert type(x) is TensorTrain
    np.testing.assert_equal(x.cores, CORES)


def test_tucker_tensor():
    x = load(DATA / "v1_TuckerTensor.npz")
    assert type(x) is TuckerTensor
    np.testing.assert_equal([x.core, x.factors], [CORE, FACTORS])


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("KroneckerSum", dense.kronecker_sum(STIFFNESS, MASS)),
        ("KroneckerProduct", np.kron(SKEWED, np.eye(3))),
        ("DiagonalOperator", np.diag(dense.train(CORES).ravel())),
        ("TTOperator", dense.operator(OPERATOR_CORES)),
    ],
)
def test_operator(name, matrix):
    operator = load(DATA / f"v1_{name}.npz")
    assert type(operator) is getattr(tensorfit, name)
    assert operator.mode_sizes == ((2, None) if name == "KroneckerProduct" else (2, 3))
    images = [(operator @ unit.reshape(2, 3)).ravel() for unit in np.eye(6)]
    dense.assert_close(np.transpose(images), matrix, 1e-15)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimator(name):
    solver = load(DATA / f"v1_{name}.npz")
    assert type(solver) is getattr(tensorfit, name)
    assert (solver.tol, solver.max_time, solver.init) == (1e-10, np.inf, "random")
    assert solver.max_rank == ((2, 2) if name == "TuckerNewtonSolver" else (2,))
    assert solver.converged_ is True
    assert solver.stop_reason_ is StopReason.CONVERGED
    assert solver.history_["residual"][solver.n_iter_] == solver.residual_ <= 1e-10
    exact = np.linalg.solve(dense.kronecker_sum(STIFFNESS), dense.train(CORES).ravel())
    dense.assert_close(dense.full(solver.solution_).ravel(), exact, 1e-9)


def test_a_tucker_solver_from_before_its_parameter_model_keeps_the_method_of_the_paper(tmp_path):
    assert load(DATA / "v1_TuckerNewtonSolver.npz").model == "laplace"
    save(tmp_path / "new.npz", tensorfit.TuckerNewtonSolver())
    assert load(tmp_path / "new.npz").model == "operator"


def test_completion():
    model = load(DATA / "v1_TensorCompletion.npz")
    assert type(model) is tensorfit.TensorCompletion
    assert (model.max_rank, model.stop_reason_) == (3, StopReason.CONVERGED)
    indices = np.array([[0, 0, 0], [5, 1, 3], [2, 6, 4]])
    dense.assert_close(model.predict(indices), 1.0 + indices.sum(axis=1), 1e-6)


def test_regressor():
    model = load(DATA / "v1_TTRegressor.npz")
    assert type(model) is tensorfit.TTRegressor
    assert (model.max_rank, model.n_features_in_) == (3, 2)
    X = np.array([[0.5, 12.0], [0.25, 17.0], [0.75, 15.0]])
    dense.assert_close(model.predict(X), 1 + X[:, 0] ** 2 * X[:, 1], 1e-6)
    assert model.sobol_indices()[0][0] > 0.8


def test_complex_tensors_of_version_2():
    train, tucker = load(DATA / "v2_TensorTrain.npz"), load(DATA / "v2_TuckerTensor.npz")
    np.testing.assert_equal(train.cores, [CORES[0] + 1j, CORES[1]])
    np.testing.assert_equal([tucker.core, tucker.factors], [CORE, [FACTORS[0] - 2j, FACTORS[1]]])


def test_complex_operators_of_version_2():
    blocks, cores = load(DATA / "v2_KroneckerSum.npz"), load(DATA / "v2_TTOperator.npz")
    expected = dense.kronecker_sum([1j * STIFFNESS[0], STIFFNESS[1] + 1j * MASS[1]])
    dense.assert_close(blocks.to_dense(), expected, 1e-15)
    np.testing.assert_equal(cores.to_cores(), [OPERATOR_CORES[0], OPERATOR_CORES[1] * (1 - 2j)])


def test_a_reader_that_ignores_the_field_dense_gets_the_same_operator(tmp_path):
    cores = load(DATA / "v2_TTOperator.npz")
    tables = load(edited(tmp_path, "TTOperator", {"object.dense": ...}, version=2))
    assert cores._dense_cores is not None
    assert tables._dense_cores is None
    np.testing.assert_equal(tables.to_cores(), cores.to_cores())


def test_unfitted_estimator_with_a_generator():
    solver = load(DATA / "v1_unfitted.npz")
    assert not hasattr(solver, "solution_")
    assert solver.random_state.bit_generator.state == np.random.PCG64(7).state


@pytest.mark.parametrize("path", sorted(DATA.glob("v*.npz")), ids=lambda path: path.stem)
def test_numpy_may_compress_reorder_and_byteswap_the_arrays(path, tmp_path):
    header, arrays = read(path)
    foreign = {k: a.astype(a.dtype.newbyteorder(">"), order="F") for k, a in arrays.items()}
    write(tmp_path / "foreign.npz", header, foreign, np.savez_compressed)
    save(tmp_path / "a.npz", load(tmp_path / "foreign.npz"))
    save(tmp_path / "b.npz", load(path))
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()


def test_what_an_earlier_release_lacked_gets_a_default(tmp_path):
    changes = {"object.parameters.tol": ..., "object.fit.history": ["residual"]}
    solver = load(edited(tmp_path, "ALSSolver", changes))
    assert solver.tol == ALSSolver().tol
    np.testing.assert_equal(solver.history_["time"], [np.nan] * (solver.n_iter_ + 1))


def test_what_a_later_release_added_is_no_obstacle(tmp_path):
    column = np.arange(load(DATA / "v1_ALSSolver.npz").n_iter_ + 1)
    changes = {
        "object.parameters.novelty": {"set": [1]},
        "object.fit.stop_reason": "novel_reason",
        "object.fit.history": ["residual", "novel_column"],
        "object.fit.novel_field": 1,
        "history_novel_column": column,
        "novel_array": column,
    }
    path = edited(tmp_path, "ALSSolver", changes)
    with pytest.warns(UserWarning, match=r"edited\.npz.*'novelty'.*'novel_reason'") as caught:
        solver = load(path)
    assert [warning.filename for warning in caught] == [__file__]
    assert (solver.tol, solver.stop_reason_, solver.converged_) == (1e-10, "novel_reason", False)
    np.testing.assert_equal(solver.history_["novel_column"], column)
    save(path, solver)
    assert read(path)[0]["object"]["fit"]["stop_reason"] == "novel_reason"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_writer_may_mark_the_encoding_of_the_header(encoding, tmp_path):
    header, arrays = read(DATA / "v1_TensorTrain.npz")
    path = write(tmp_path / "marked.npz", json.dumps(header).encode(encoding), arrays)
    np.testing.assert_equal(load(path).cores, CORES)
