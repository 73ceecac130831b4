"""The refusals, the stops, warm starts and files of the eigensolver."""

import numpy as np
import pytest
from sklearn.base import clone

from tensorfit import (
    ConvergenceWarning,
    EigenSolver,
    KroneckerProduct,
    KroneckerSum,
    StopReason,
    TensorTrain,
    eigenpairs,
    identity,
    load,
    problems,
    save,
)

from .. import dense
from ..io.files import DATA
from .support import assert_true_pairs, ising_levels, narrow_start

CHAIN = problems.heisenberg_chain(8)
MATRIX = CHAIN.to_dense()
ONE = identity([2] * 8)
SKEWED = KroneckerProduct([np.array([[1.0, 1], [0, 1]]), *[np.eye(2)] * 7])


@pytest.fixture(autouse=True)
def _sweeps_have_work():
    with narrow_start():
        yield


def with_factor(diagonal):
    return KroneckerProduct([np.eye(2)] * 3 + [np.diag(diagonal)] + [np.eye(2)] * 4)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"operator": CHAIN + SKEWED}, ValueError, r"operator is not symmetric.*operator\.H"),
        ({"operator": 1j * CHAIN}, ValueError, "operator is not symmetric"),
        ({"operator": MATRIX}, TypeError, "must be a tensorfit operator"),
        ({"mass": SKEWED}, ValueError, "mass is not symmetric"),
        ({"mass": with_factor([2.0, -1])}, ValueError, "positive definite.*mode 3"),
        ({"mass": with_factor([1.0, -1])}, ValueError, "positive definite.*mode 3"),
        ({"mass": with_factor([1.0, 0])}, ValueError, "positive definite.*mode 3"),
        ({"mass": -ONE}, ValueError, "negative definite"),
        ({"mass": 0 * ONE}, ValueError, "positive definite"),
        # Its only negative eigenvalue is −0.07, and no product state shows that.
        ({"mass": CHAIN + 3.3 * ONE}, ValueError, "positive definite.*Check its sign"),
        ({"mass": 7 / 4 * ONE - CHAIN}, ValueError, "positive definite"),
        ({"mass": np.eye(256)}, TypeError, "mass must be a tensorfit operator"),
        ({"mass": identity([2] * 7 + [3])}, ValueError, "mass has size 3 in mode 7"),
        ({"k": 257}, ValueError, "above the dimension 256.*Lower k"),
        ({"k": 0}, ValueError, "k must"),
        ({"k": 1.5}, TypeError, "k must"),
        ({"k": 5, "max_rank": 2}, ValueError, "at least 3"),
        ({"tol": -1}, ValueError, "tol"),
        ({"value_tol": -1}, ValueError, "value_tol"),
        ({"x0": TensorTrain.ones([2] * 7)}, ValueError, "x0 has 7 mode"),
    ],
)
def test_refusals(arguments, error, text):
    with pytest.raises(error, match=text):
        eigenpairs(**{"operator": CHAIN, **arguments})


def test_a_mass_of_two_negative_factors_is_definite():
    mass = KroneckerProduct([-2 * np.eye(2), -np.eye(2), *[None] * 4])
    values, _ = eigenpairs(problems.ising_chain(6), mass=mass)
    np.testing.assert_allclose(2 * values, ising_levels(6, 1, 1))


@pytest.mark.parametrize(
    ("parameters", "reason", "text"),
    [
        ({"max_rank": 4}, StopReason.RANK_LIMIT, "Raise max_rank"),
        ({"max_rank": 1}, StopReason.RANK_LIMIT, "Raise max_rank"),
        ({"max_iter": 0}, StopReason.MAX_ITER, "Raise max_iter"),
        ({"max_iter": 1, "tol": 1e-12}, StopReason.MAX_ITER, "Raise max_iter"),
        ({"max_time": 0}, StopReason.MAX_TIME, "Raise max_time"),
        ({"tol": 0}, StopReason.ROUNDING_LEVEL, "Raise tol"),
        ({"callback": lambda progress: True}, StopReason.CALLBACK, "callback"),
    ],
)
def test_a_miss_says_why_and_leaves_true_pairs(parameters, reason, text):
    with pytest.warns(ConvergenceWarning, match=text) as caught:
        solver = EigenSolver(2, **parameters).fit(CHAIN)
    assert caught[0].filename == __file__
    assert solver.stop_reason_ is reason
    assert solver.history_["residual"][solver.n_iter_] == solver.residual_
    assert max(max(x.ranks) for x in solver.eigenvectors_) <= parameters.get("max_rank", 32)
    assert_true_pairs(solver, MATRIX)


def test_a_fit_that_stops_before_its_search_has_not_converged():
    solver = EigenSolver(callback=lambda progress: progress.residual <= 1e-6)
    with pytest.warns(ConvergenceWarning, match="lower levels have not been ruled out"):
        solver.fit(CHAIN)
    assert (solver.residual_ <= solver.tol, solver.converged_) == (True, False)


def test_progress(capsys):
    seen = []
    solver = EigenSolver(2, callback=seen.append, verbose=True).fit(CHAIN)
    assert "EigenSolver" in capsys.readouterr().err
    assert [progress.iteration for progress in seen] == list(range(solver.n_iter_ + 1))
    assert {len(column) for column in solver.history_.values()} == {len(seen)}
    # An iterate can still be had after later sweeps.
    for progress, total in zip(seen, solver.history_["eigenvalue_sum"]):
        assert sum(x.inner(CHAIN @ x) for x in progress.solution) == pytest.approx(total)


def test_a_fit_is_repeatable():
    first = EigenSolver(3).fit(CHAIN)
    second = clone(first).fit(CHAIN)
    np.testing.assert_equal(second.eigenvectors_[2].cores, first.eigenvectors_[2].cores)


def test_a_warm_start_saves_sweeps():
    operator = problems.ising_chain(16)
    solver = EigenSolver(2, tol=1e-7, warm_start=True)
    assert solver.fit(operator).n_iter_ > 2
    assert solver.fit(operator).n_iter_ <= 2
    solver.set_params(k=3).fit(operator)
    np.testing.assert_allclose(solver.eigenvalues_, ising_levels(16, 1, 3))
    with pytest.raises(ValueError, match="warm_start"):
        solver.fit(CHAIN)


@pytest.mark.parametrize("kind", ["excited", "repeated", "zero", "complex", "arrays", "tucker"])
@pytest.mark.parametrize("max_rank", [None, 32])
def test_no_guess_misleads(kind, max_rank):
    values, vectors = np.linalg.eigh(MATRIX)
    excited = TensorTrain.from_dense(vectors[:, 9].reshape([2] * 8))
    x0 = {
        "excited": excited,
        "repeated": [excited, 1e30 * excited],
        "zero": [0 * excited],
        "complex": 1j * excited,
        "arrays": [vectors[:, 5], vectors[:, 0]],
        "tucker": excited.to_tucker(),
    }[kind]
    found, trains = eigenpairs(CHAIN, 2, x0=x0, max_rank=max_rank)
    np.testing.assert_allclose(found, values[:2], rtol=1e-10)
    assert trains[0].dtype == float


def test_save_and_load(tmp_path):
    solver = EigenSolver(3, tol=1e-4).fit(CHAIN)
    save(tmp_path / "fit.npz", solver)
    loaded = load(tmp_path / "fit.npz")
    for solved in (solver, loaded):
        solved.eigenvectors_ = [x.cores for x in solved.eigenvectors_]
    np.testing.assert_equal(vars(loaded), vars(solver))


def test_a_file_of_version_1():
    solver = load(DATA / "v1_EigenSolver.npz")
    stiffness = [dense.tridiagonal(n, -1, 2, -1) for n in (2, 3)]
    np.testing.assert_allclose(solver.eigenvalues_, [3 - np.sqrt(2), 3])
    assert_true_pairs(solver, dense.kronecker_sum(stiffness))
    assert solver.set_params(warm_start=True).fit(KroneckerSum(stiffness)).converged_
