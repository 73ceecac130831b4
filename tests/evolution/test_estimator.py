"""What `EvolutionSolver` reports, how it stops, what it refuses, and its file."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone

from tensorfit import (
    ConvergenceWarning,
    EvolutionSolver,
    KroneckerProduct,
    KroneckerSum,
    StopReason,
    TensorTrain,
    evolve,
    identity,
    load,
    save,
)

from ..io.files import DATA
from .support import error, exact, heat, vector

pytestmark = pytest.mark.filterwarnings("error")
SHAPE = 4, 4
OPERATOR = heat(2, 4)[0] / 20
X0 = TensorTrain.random(SHAPE, 2, 0)
TIMES = [0, 0, 0.1, 0.1, 1]


def truth(t):
    return exact(OPERATOR.to_dense(), vector(X0), t)


def test_the_fit_is_recorded(capsys):
    seen = []
    solver = EvolutionSolver(max_step=0.15, callback=seen.append, verbose=True)
    history = solver.fit(OPERATOR, X0, TIMES).history_
    assert (solver.converged_, solver.stop_reason_, solver.t_) == (True, StopReason.CONVERGED, 1)
    assert solver.times_.tolist() == TIMES
    for t, state, estimate in zip(TIMES, solver.states_, solver.errors_, strict=True):
        assert error(state, truth(t)) <= max(3 * estimate, 1e-14) <= 1e-5
    assert {len(column) for column in history.values()} == {solver.n_iter_ + 1}
    np.testing.assert_allclose(np.cumsum(history["step"]), history["t"])
    assert history["step"].max() <= 0.15
    assert [(p.iteration, p.t) for p in seen] == list(enumerate(history["t"]))
    assert error(seen[3].solution, truth(seen[3].t)) <= 1e-5
    assert "t = 1 of 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "reason", "cause"),
    [
        ({"max_iter": 3}, StopReason.MAX_ITER, "Raise max_iter"),
        ({"callback": lambda p: p.iteration == 3}, StopReason.CALLBACK, "callback"),
    ],
)
def test_a_stop_keeps_the_states_so_far(options, reason, cause):
    with pytest.warns(ConvergenceWarning, match=rf"stopped at t = 0\.3 of 1, with 4 .*{cause}"):
        solver = EvolutionSolver(max_step=0.1, **options).fit(OPERATOR, X0, TIMES)
    assert (solver.converged_, solver.stop_reason_) == (False, reason)
    assert len(solver.states_) == len(solver.times_) == len(solver.errors_) == 4
    assert error(solver.states_[-1], truth(0.1)) <= 1e-5


def test_out_of_time():
    with pytest.warns(ConvergenceWarning, match="evolve stopped at t = 0 .*max_time") as caught:
        assert len(evolve(OPERATOR, X0, TIMES, max_time=0)) == 2
    assert caught[0].filename == __file__


def test_a_real_start_of_a_complex_equation_can_be_the_result():
    with pytest.warns(ConvergenceWarning, match="max_time"):
        solver = EvolutionSolver(max_time=0).fit(1j * OPERATOR, X0, [1])
    assert error(solver.state_, X0) <= 1e-6


def test_a_real_start_of_a_complex_equation_is_cut_to_the_rank_limit():
    with pytest.warns(ConvergenceWarning, match="Raise max_rank"):
        (state,) = evolve(1j * OPERATOR, X0, [0], max_rank=1)
    best = X0.round(max_rank=1)
    assert error(state / state.norm(), best / best.norm()) <= 1e-12


def test_a_real_zero_rests_in_a_complex_equation():
    (state,) = evolve(1j * OPERATOR, 0 * X0, 1)
    assert state.norm() == 0


def test_a_tolerance_below_rounding_is_told():
    with pytest.warns(ConvergenceWarning, match="Rounding errors"):
        (state,) = evolve(OPERATOR, X0, 1, tol=0)
    assert error(state, truth(1)) <= 1e-11


def test_a_start_above_the_rank_limit_is_cut_and_that_is_told():
    with pytest.warns(ConvergenceWarning, match="Raise max_rank"):
        solver = EvolutionSolver(max_rank=1).fit(OPERATOR, X0, [0, 1])
    assert [x.ranks for x in solver.states_] == [(1, 1, 1)] * 2
    assert solver.errors_[0] == pytest.approx(error(X0.round(max_rank=1), X0))


def test_a_wrong_sign_that_overflows_is_told():
    with pytest.warns(ConvergenceWarning, match="check the sign"):
        assert len(evolve(-OPERATOR, X0, [1, 1e4])) == 1


def test_zeros_and_other_kinds_of_input():
    zero = TensorTrain.zeros(SHAPE)
    assert [x.norm() for x in evolve(OPERATOR, zero, [0, 1])] == [0, 0]
    assert error(evolve(0 * OPERATOR, X0, 2, rhs=X0)[0], 3 * X0) <= 1e-12
    assert error(evolve(OPERATOR, X0, 0)[0], X0) <= 1e-14
    for x0 in (X0.to_dense(), X0.to_dense().tolist(), X0.to_tucker()):
        assert error(evolve(OPERATOR, x0, 1)[0], truth(1)) <= 1e-5
    unsized = KroneckerProduct([2 * np.eye(4), None])
    assert error(evolve(unsized, X0, 1)[0], np.exp(-2) * X0) <= 1e-5


@pytest.mark.parametrize(
    ("arguments", "kind", "cause"),
    [
        ({"times": [1, 0.5]}, ValueError, "0.5 follows 1"),
        ({"times": [-1, 1]}, ValueError, "negative"),
        ({"times": [1, np.inf]}, ValueError, "times"),
        ({"times": [np.nan]}, ValueError, "times"),
        ({"times": []}, ValueError, "times"),
        ({"times": [[1, 2]]}, ValueError, "times"),
        ({"times": [1j]}, (TypeError, ValueError), "times"),
        ({"x0": np.ones((4, 5))}, ValueError, "x0"),
        ({"rhs": [X0, (np.sin, np.ones(3))]}, ValueError, "rhs"),
        ({"rhs": lambda t: X0}, TypeError, "list of pairs"),
        ({"rhs": (lambda t: np.nan, X0)}, ValueError, "coefficient of rhs at t"),
        ({"operator": np.eye(16)}, TypeError, "operator"),
        ({"operator": [OPERATOR, identity((4, 5))]}, ValueError, "a term of operator"),
        ({"operator": (lambda t: "1", OPERATOR)}, TypeError, "coefficient of operator"),
        ({"mass": identity((4, 4, 4))}, ValueError, "mass"),
        ({"mass": np.eye(16)}, TypeError, "mass"),
        ({"mass": 0 * OPERATOR}, ValueError, "mass is zero"),
        (
            {"mass": KroneckerProduct([np.diag([1, 1, 1, -2]), None])},
            ValueError,
            "definite.*mode 0",
        ),
        ({"mass": OPERATOR - 2 * identity(SHAPE)}, ValueError, "mass must be positive definite"),
        ({"weights": [np.ones(4)]}, ValueError, "weights"),
        ({"tol": -1}, ValueError, "tol"),
        ({"method": "tdvp"}, ValueError, "method.*splitting"),
        ({"max_step": 0}, ValueError, "max_step"),
        ({"max_rank": 0}, ValueError, "max_rank"),
    ],
)
def test_bad_input_is_refused(arguments, kind, cause):
    with pytest.raises(kind, match=cause):
        evolve(**{"operator": OPERATOR, "x0": X0, "times": [1], **arguments})


@pytest.mark.parametrize("mass", [-np.eye(4), 1j * np.eye(4), np.eye(4) + np.eye(4, k=1) / 2])
def test_a_mass_whose_projections_are_invertible_is_taken(mass):
    (state,) = evolve(OPERATOR, X0, 0.5, mass=KroneckerProduct([mass, None]))
    weight = np.kron(mass, np.eye(4))
    assert error(state, exact(OPERATOR.to_dense(), vector(X0), 0.5, mass=weight)) <= 1e-5


def test_a_fit_is_repeatable_and_can_be_saved(tmp_path):
    solver = EvolutionSolver(tol=1e-4, max_rank=3).fit(1j * OPERATOR, X0, TIMES)
    save(tmp_path / "fit.npz", solver)
    again = clone(solver).fit(1j * OPERATOR, X0, TIMES)
    again.history_["time"] = solver.history_["time"]
    for copy in (load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(solver)), again):
        first, second = (
            {**vars(s), "states_": [x.cores for x in s.states_], "state_": s.state_.cores}
            for s in (solver, copy)
        )
        np.testing.assert_equal(second, first)


def test_the_file_of_a_release_opens():
    solver = load(DATA / "v1_EvolutionSolver.npz")
    assert (solver.tol, solver.converged_, solver.t_) == (1e-8, True, 1)
    assert solver.state_ is solver.states_[-1]
    matrix = KroneckerSum([np.diag([1.0, 2]), np.diag([0.0, 1, 2])]).to_dense()
    for t, state in zip([0.5, 1], solver.states_, strict=True):
        assert error(state, exact(matrix, np.arange(6.0), t)) <= 1e-7
