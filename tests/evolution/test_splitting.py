"""Projector splitting: when it is chosen, and what its steps and ranks do."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    ConvergenceWarning,
    EvolutionSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    eigenpairs,
    evolve,
    identity,
    kron,
    problems,
)
from tensorfit.evolution._equation import Equation
from tensorfit.evolution._method import spectral_variance
from tensorfit.kernels._backend import Kernels
from tensorfit.local._exponential import Flow
from tensorfit.operators._balancing import balance_of

from .. import strategies
from .support import error, exact, point_mass, second_difference, vector

pytestmark = pytest.mark.filterwarnings("error")
UP = np.eye(2, k=1)


def neel(d):
    return TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(d)])


def wave(n, d):
    """The system for u and u′, a pulse at rest, and the true u at a time."""
    second, grid = second_difference(n), np.arange(1, n + 1) / (n + 1)
    terms = [{0: -UP}, *({0: UP.T, k + 1: second} for k in range(d))]
    profile = np.exp(-100 * (grid - 0.4) ** 2)
    squares, axes = np.linalg.eigh(second)
    basis, u = KroneckerProduct([axes] * d), TensorTrain.rank_one([axes.T @ profile] * d)
    frequencies = np.sqrt(KroneckerSum([np.diag(squares)] * d) @ np.ones([n] * d))

    def truth(t):
        factors = np.cos(t * frequencies), -frequencies * np.sin(t * frequencies)
        return np.concatenate([(basis @ (factor * u.to_dense())).ravel() for factor in factors])

    x0 = TensorTrain.rank_one([[1, 0], *[profile] * d])
    return TTOperator.from_terms([2] + [n] * d, terms), x0, truth


@given(
    st.integers(1, 60), strategies.generators, strategies.dtypes, st.floats(-8, 8), st.booleans()
)
def test_the_local_flow_is_the_exponential(size, rng, dtype, length, has_source):
    matrix = strategies.normal(rng, (size, size), dtype) / np.sqrt(size)
    matrix = 3 * (matrix - matrix.conj().T) + matrix / 4
    start, source = strategies.normal(rng, (2, 1, size, 1), dtype)
    flow = Flow(Kernels(dtype), lambda y: matrix @ y, 0, 0.3, 1e-11)
    result, _ = flow.solve(start, source if has_source else None, length)
    truth = exact(matrix - 0.3 * np.eye(size), start.ravel(), length, has_source * source.ravel())
    np.testing.assert_allclose(result.ravel(), truth, atol=1e-8 * np.linalg.norm(truth))


@given(st.data())
def test_the_variance_is_that_of_the_eigenvalues(data):
    shape = data.draw(strategies.shapes(max_entries=60))
    operator = data.draw(strategies.operators(shape)).operator + 0.1 * identity(shape)
    equation = Equation([(None, operator)], [], None, TensorTrain.ones(shape), 1.0)
    matrix = operator.to_dense()
    truth = np.trace(matrix @ matrix) / len(matrix) - (np.trace(matrix) / len(matrix)) ** 2
    assert abs(spectral_variance(equation) - truth) <= 1e-10 * np.linalg.norm(matrix) ** 2


@pytest.mark.parametrize(
    ("operator", "x0", "options", "method"),
    [
        (1j * problems.heisenberg_chain(6), neel(6), {}, "splitting"),
        (*wave(12, 2)[:2], {"tol": 1e-3}, "splitting"),
        (1j * problems.heisenberg_chain(6), neel(6), {"tol": 1e-9}, "collocation"),
        (problems.heisenberg_chain(6), neel(6), {}, "collocation"),
        (problems.linear_cascade(3, 8), point_mass([8] * 3), {}, "collocation"),
        # A smooth state on a fine grid.
        (
            1j * KroneckerSum([second_difference(100)] * 2),
            TensorTrain.rank_one([np.sin(np.arange(1, 101) * np.pi / 101)] * 2),
            {},
            "collocation",
        ),
    ],
)
def test_the_choice_of_the_method(operator, x0, options, method):
    assert EvolutionSolver(**options).fit(operator, x0, [0.2]).method_ == method


def test_splitting_gives_way_if_its_steps_stay_short(rng):
    terms = [(4j, {k: a, k + 3: a.T}) for k in range(6) for a in (UP, UP.T, np.diag([1.0, 0]))]
    operator = TTOperator.from_terms([2] * 9, terms)
    x0 = TensorTrain.rank_one(list(rng.normal(size=(9, 2))))
    solver = EvolutionSolver(tol=3e-7).fit(operator, x0, [1])
    assert solver.method_ == "collocation"
    assert error(solver.state_, exact(operator.to_dense(), vector(x0), 1)) <= 1e-5


def test_zeros_a_source_and_one_mode():
    x0, zero = TensorTrain.random([3, 4], 2, 0), TensorTrain.zeros([3, 4])
    (state,) = evolve(0 * identity([3, 4]), zero, [2], rhs=x0, method="splitting")
    assert error(state, 2 * x0) <= 1e-6
    (state,) = evolve(1j * identity([3, 4]), zero, [2], method="splitting")
    assert state.norm() == 0
    (state,) = evolve(KroneckerSum([UP - UP.T]), [1.0, 0], [2], method="splitting")
    assert error(state, np.array([np.cos(2), np.sin(2)])) <= 1e-6


def test_a_mass_that_is_no_product_goes_to_collocation():
    mass = identity([2] * 4) + 0.1 * problems.heisenberg_chain(4)
    arguments = 1j * problems.ising_chain(4), neel(4), [1]
    assert EvolutionSolver().fit(*arguments, mass=mass).method_ == "collocation"
    with pytest.raises(ValueError, match=r"Kronecker product.*collocation"):
        EvolutionSolver(method="splitting").fit(*arguments, mass=mass)


@pytest.mark.parametrize("distance", [4, 9])
def test_a_product_state_is_left_under_long_bonds(distance):
    # Each pair swaps its spins by itself, so X is a product over the pairs.
    pairs = [(k, k + distance) for k in range(2)]
    terms = [(1j, {i: a, j: a.T}) for i, j in pairs for a in (UP, UP.T)]
    spins = np.arange(distance + 2) >= distance

    def basis_state(*swapped):
        flips = np.isin(np.arange(len(spins)), swapped)
        return TensorTrain.rank_one(list(np.eye(2)[(spins ^ flips).astype(int)]))

    operator = TTOperator.from_terms([2] * len(spins), terms)
    solver = EvolutionSolver(method="splitting").fit(operator, basis_state(), [1])
    stay, swap = np.cos(1), -1j * np.sin(1)
    truth = stay**2 * basis_state() + swap**2 * basis_state(*pairs[0], *pairs[1])
    truth += stay * swap * (basis_state(*pairs[0]) + basis_state(*pairs[1]))
    assert error(solver.state_, truth) <= 1e-5
    assert solver.n_iter_ < 25


def magnetization_error(x, t):
    hopping = (np.eye(x.ndim, k=1) + np.eye(x.ndim, k=-1)) / 2
    truth = np.abs(scipy.linalg.expm(-1j * t * hopping)) ** 2 @ (np.arange(x.ndim) % 2)
    weights = np.abs(x.to_dense()) ** 2
    return np.abs([weights.take(1, k).sum() for k in range(x.ndim)] - truth).max()


def test_a_rank_limit_is_worked_at_and_soon_sets_the_steps():
    errors = []
    for seed in range(3):
        solver = EvolutionSolver(max_rank=16, random_state=seed)
        with pytest.warns(ConvergenceWarning, match="Raise max_rank"):
            solver.fit(1j * problems.heisenberg_chain(20, 0), neel(20), [4])
        assert solver.history_["rank"].max() == 16
        assert solver.n_iter_ < 16
        errors.append(magnetization_error(solver.state_, 4))
    # With the labels of a full bond frozen, the errors are several times as large.
    assert np.median(errors) < 1.5e-4


def test_a_rank_limit_that_does_not_bind_costs_no_accuracy():
    operator = 1j * problems.heisenberg_chain(8)
    (state,) = evolve(operator, neel(8), [1], max_rank=16, method="splitting")
    assert error(state, exact(operator.to_dense(), vector(neel(8)), 1)) <= 1e-5


def test_a_perturbation_may_start_above_its_rank_limit():
    chain = problems.heisenberg_chain(4)
    operator = problems.lindbladian([2] * 4, chain, [(0.5, {k: UP}) for k in range(4)])
    (psi,) = eigenpairs(chain)[1]
    x0 = kron(psi, psi.conj())
    (state,) = evolve(operator, x0, [0.1], tol=1e-3, method="splitting")
    assert error(state, exact(operator.to_dense(), vector(x0), 0.1)) <= 1e-2


def test_the_charge_is_kept_exactly():
    (state,) = evolve(1j * problems.heisenberg_chain(12), neel(12), [2], tol=1e-2)
    downs = KroneckerSum([np.diag([0.0, 1])] * 12)
    assert (downs @ state - 6 * state).norm() < 1e-12


def test_a_wave_is_balanced_and_takes_long_steps():
    operator, x0, truth = wave(40, 3)
    solver = EvolutionSolver(tol=1e-4).fit(operator, x0, [0.1, 0.3])
    for t, state in zip(solver.times_, solver.states_):
        assert error(state, truth(t)) <= 1e-3
    assert solver.n_iter_ < 16


def test_an_operator_that_only_a_steep_scaling_would_shrink_is_left_alone():
    assert balance_of(KroneckerSum([np.eye(8) - 30 * np.eye(8, k=1)])._tables) is None
