"""The error of `evolve` at every output time, against exponentials and closed forms."""

import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    ConvergenceWarning,
    EvolutionSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    evolve,
    identity,
    problems,
    solve,
)
from tensorfit.evolution._amplification import _rate_of_a_sum
from tensorfit.evolution._equation import Equation
from tensorfit.evolution._invariants import is_markov

from .. import strategies
from .support import error, exact, heat, point_mass, second_difference, vector

pytestmark = pytest.mark.filterwarnings("error")
TOL = 1e-6


@given(st.data())
def test_small_systems_match_the_exponential(data):
    draw, rng = data.draw, data.draw(strategies.generators)
    shape = draw(strategies.shapes(max_entries=100))
    kind = draw(st.sampled_from(["general", "stiff", "skew"]))
    if kind == "general":
        operator = draw(strategies.operators(shape)).operator
    else:
        operator = draw(strategies.definite_operators(shape)).operator
    size = np.linalg.norm(operator.to_dense(), 2) or 1.0
    operator = operator * {"general": 3, "stiff": 100, "skew": 10j}[kind] / size
    x0 = draw(strategies.tensors(shape=shape))
    rhs = mass = None
    if draw(st.booleans()):
        rhs = draw(strategies.tensors(shape=shape))
        rhs = rhs * (x0.norm() / rhs.norm() * draw(st.sampled_from([1, 1e-4, 1e4])))
    if draw(st.booleans()):
        dtype = draw(strategies.dtypes)
        mass = KroneckerProduct([strategies.definite_matrix(rng, n, 3, dtype) for n in shape])
    times = np.sort(rng.uniform(size=draw(st.sampled_from([1, 3, 12]))) ** 2)
    tol = draw(st.sampled_from([1e-6, 1e-3, 1e-9]))
    method = draw(st.sampled_from(["auto", "collocation", "splitting"][: 2 if tol < 1e-6 else 3]))

    states = evolve(operator, x0, times, rhs=rhs, mass=mass, tol=tol, method=method)
    parts = [part for part in (operator, x0, rhs, mass) if part is not None]
    assert {x.dtype for x in states} == {np.result_type(*(part.dtype for part in parts))}
    assert len(states) == len(times)
    source = None if rhs is None else vector(rhs)
    matrix = None if mass is None else mass.to_dense()
    for t, state in zip(times, states):
        assert error(state, exact(operator.to_dense(), vector(x0), t, source, matrix)) <= 10 * tol


def poisson_laws(d, t):
    means = 2 * scipy.special.gammainc(np.arange(1, d + 1), t)
    return TensorTrain.rank_one([scipy.stats.poisson.pmf(np.arange(16), mean) for mean in means])


def test_the_cascade_follows_its_poisson_laws_and_many_outputs_add_little_work():
    operator, empty = problems.linear_cascade(10, 16), point_mass([16] * 10)
    one = EvolutionSolver().fit(operator, empty, [5])
    assert error(one.states_[0], poisson_laws(10, 5)) <= 1e-5
    many = EvolutionSolver().fit(operator, empty, np.linspace(0, 5, 501))
    for index in (0, 1, 77, 250, 499, 500):
        assert error(many.states_[index], poisson_laws(10, index / 100)) <= 1e-5
    assert many.history_["sweeps"].sum() <= 3 * one.history_["sweeps"].sum()


def test_rough_data_take_no_more_steps_on_a_finer_grid():
    steps = []
    for n in (25, 200):
        operator, flow = heat(3, n)
        solver = EvolutionSolver().fit(operator, TensorTrain.ones([n] * 3), [0.1])
        assert error(solver.states_[0], TensorTrain.rank_one([flow(0.1, np.ones(n))] * 3)) <= 1e-5
        steps.append(solver.n_iter_)
    assert steps[1] <= steps[0] + 1 <= 7


def test_the_error_is_relative_from_the_first_instant_to_below_the_range_of_floats():
    operator, flow = heat(4, 20)
    times = [1e-9, 1e-4, 0.05, 3, 30]
    solver = EvolutionSolver().fit(operator, TensorTrain.ones([20] * 4), times)
    for t, state in zip(times, solver.states_):
        assert error(state, TensorTrain.rank_one([flow(t, np.ones(20))] * 4)) <= 10 * TOL
    assert solver.states_[-1].log_norm() < -1000
    # Steps that followed the decay itself would be hundreds.
    assert solver.n_iter_ < 30


def test_a_point_source_in_many_dimensions_loses_orders_of_magnitude_but_no_digits():
    operator, flow = heat(16, 8)
    point = np.eye(8)[3]
    (state,) = evolve(operator, TensorTrain.rank_one([point] * 16), [0.03], tol=1e-4)
    assert state.norm() < 1e-6
    assert error(state, TensorTrain.rank_one([flow(0.03, point)] * 16)) <= 1e-3


def slow_and_fast(share):
    """The operator, a start that is nearly an eigenvector, and the state once that has gone."""
    operator, flow = heat(3, 12)
    slow, fast = np.sin(np.outer([1, 3], np.arange(1, 13)) * np.pi / 13)
    x0 = TensorTrain.rank_one([fast] * 3) + share * TensorTrain.rank_one([slow] * 3)
    parts = [TensorTrain.rank_one([flow(0.15, start)] * 3) for start in (fast, slow)]
    return operator, x0, parts[0] + share * parts[1]


@pytest.mark.parametrize("share", [1e-3, 1e-7, 1e-9])
def test_a_small_slow_part_is_accurate_once_the_rest_has_gone(share):
    operator, x0, truth = slow_and_fast(share)
    assert error(evolve(operator, x0, [0.15])[0], truth) <= 10 * TOL


def test_a_slow_part_near_the_rounding_level_is_not_lost():
    operator, x0, truth = slow_and_fast(1e-11)
    assert_right_or_told(operator, x0, 0.15, truth)


def test_amplified_rounding_errors_are_told():
    # The start has no part in the slowest eigenvector, but its rounding errors have.
    with pytest.warns(ConvergenceWarning, match="decays faster than the slowest mode"):
        evolve(*slow_and_fast(0)[:2], [0.3])


def test_a_faint_fast_oscillation_is_not_damped_away():
    frequencies = np.array([1.0, 2, 400])
    x0 = np.array([1, 1, 1e-4])
    (state,) = evolve(KroneckerSum([np.diag(1j * frequencies)]), x0, [1])
    assert error(state, np.exp(-1j * frequencies) * x0) <= 10 * TOL


@pytest.mark.parametrize("method", ["collocation", "splitting"])
def test_a_high_energy_costs_no_steps(method):
    hamiltonian = problems.heisenberg_chain(6)
    x0 = TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(6)])
    lifted = 1j * (hamiltonian + 1e4 * identity([2] * 6))
    plain, solver = (
        EvolutionSolver(method=method).fit(a, x0, [1]) for a in (1j * hamiltonian, lifted)
    )
    assert error(solver.states_[0], exact(lifted.to_dense(), vector(x0), 1)) <= 10 * TOL
    assert solver.n_iter_ < 12
    assert solver.n_iter_ < 1.5 * plain.n_iter_ + 4
    work, least = (own.history_["inner_iterations"].sum() for own in (solver, plain))
    assert work <= 3 * least + 100


def test_the_limit_is_the_solution_of_the_linear_system():
    box = problems.Box([problems.Axis.uniform(0, 1, 15, method="elements")] * 3)
    operator, rhs = box.system(drift=[1, 0, 2], source=1)
    zero = TensorTrain.zeros(box.mode_sizes)
    early, late = evolve(operator, zero, [0, 1e9], rhs=rhs, mass=box.mass())
    assert early.norm() == 0
    assert error(late, solve(operator, rhs, tol=1e-9)) <= 10 * TOL


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_units_do_not_matter(scale):
    operator, x0 = heat(2, 5)[0], TensorTrain.random((5, 5), 2, 0)
    rhs = TensorTrain.random((5, 5), 1, 1)
    truth = exact(operator.to_dense(), vector(x0), 0.1, vector(rhs))
    (state,) = evolve(
        operator, scale * x0, [0.1 * scale], rhs=scale * rhs, mass=scale * identity((5, 5))
    )
    assert error(state / scale, truth) <= 10 * TOL


COEFFICIENTS = {
    "smooth": (lambda t: np.cos(9 * t), []),
    "complex": (lambda t: np.exp(5j * t), []),
    "jump": (lambda t: float(t > 0.37), [0.37]),
    "jump at an output": (lambda t: float(t < 0.5), []),
    "root": (np.sqrt, []),
    "pulse": (lambda t: 50 * np.exp(-(((t - 0.71) / 0.003) ** 2)), [0.69, 0.71, 0.73]),
}


@pytest.mark.parametrize("name", COEFFICIENTS)
@pytest.mark.parametrize("from_rest", [False, True])
def test_terms_may_depend_on_time(name, from_rest, rng):
    f, breaks = COEFFICIENTS[name]
    shape = 3, 4, 2
    steady = KroneckerSum([second_difference(n) / 5 for n in shape])
    driven = KroneckerProduct([rng.standard_normal((n, n)) / 2 for n in shape])
    x0, load = (TensorTrain.random(shape, 1, rng) for _ in range(2))
    x0 = 0 * x0 if from_rest else x0
    solver = EvolutionSolver().fit([steady, (f, driven)], x0, [0.5, 1], rhs=(load, f))

    a, b, g = steady.to_dense(), driven.to_dense(), vector(load)
    truth = {0: vector(x0) + 0j}
    knots = sorted([0, 0.5, 1, *breaks])
    for span in zip(knots, knots[1:]):
        truth[span[1]] = scipy.integrate.solve_ivp(
            lambda t, x: f(t) * (g - b @ x) - a @ x,
            span,
            truth[span[0]],
            "DOP853",
            rtol=1e-11,
            atol=1e-15,
        ).y[:, -1]
    for t, state in zip([0.5, 1], solver.states_):
        assert np.linalg.norm(vector(state) - truth[t]) <= 10 * TOL * np.linalg.norm(truth[t])
    if "jump" in name:
        assert solver.n_iter_ < 12


def assert_right_or_told(operator, x0, t, truth):
    """The result is within 10 `tol`, or else is warned of with an estimate that covers it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = EvolutionSolver().fit(operator, x0, [t])
    assert bool(caught) != solver.converged_
    assert error(solver.states_[0], truth) <= 10 * (solver.errors_[0] if caught else TOL)
    assert solver.errors_[0] < 1e-2


def test_a_part_that_decays_to_1e_9_and_comes_back():
    operator = [(np.cos, KroneckerSum([np.diag([0.0, 20])]))]
    assert_right_or_told(operator, np.ones(2), np.pi, np.ones(2))


@pytest.mark.parametrize("t", [6, 10, 100])
def test_a_part_of_1e_9_that_grows(t):
    truth = np.array([1, 0, 0, 1e-9 * np.exp(2 * t)])
    assert_right_or_told(KroneckerSum([np.diag([0.0, -1])] * 2), np.diag([1, 1e-9]), t, truth)


def test_an_integration_is_repeated_only_where_errors_are_amplified():
    starts = []
    solver = EvolutionSolver(callback=lambda progress: starts.append(progress.t == 0))
    solver.fit(problems.anisotropic_diffusion(3, 12), TensorTrain.ones([12] * 3), [3])
    assert sum(starts) == 1
    solver.fit(*slow_and_fast(1e-7)[:2], [0.15])
    assert sum(starts) > 2


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (problems.linear_cascade(4, 6), True),
        (problems.toggle_switch(6), True),
        (problems.linear_cascade(4, 6) - 0.1 * identity([6] * 4), False),
        (problems.anisotropic_diffusion(3, 6), False),
    ],
)
def test_only_a_markov_generator_goes_without_a_perturbation(operator, expected):
    equation = Equation([(None, operator)], [], None, point_mass(operator.mode_sizes), 1.0)
    assert is_markov(equation) == expected


@given(strategies.shapes(), strategies.generators, strategies.dtypes, strategies.scales)
def test_the_least_rate_of_a_kronecker_sum(shape, rng, dtype, scale):
    masses = [strategies.definite_matrix(rng, n, 2, dtype) for n in shape]
    operator = KroneckerSum([strategies.normal(rng, (n, n), dtype) for n in shape], masses).round()
    mass, x0 = KroneckerProduct(masses), point_mass(shape)
    matrix = operator.to_dense()
    least = scipy.linalg.eigvalsh(matrix + matrix.conj().T, 2 * mass.to_dense())[0]
    rate = _rate_of_a_sum(Equation([(None, abs(scale) * operator)], [], mass, x0, 1.0))
    assert rate / abs(scale) == pytest.approx(least, abs=1e-7)


def test_a_product_on_one_entry_in_very_many_is_no_kronecker_sum():
    operator = identity([4] * 40) - 5 * KroneckerProduct([np.diag(np.eye(4)[0])] * 40)
    assert _rate_of_a_sum(Equation([(None, operator)], [], None, point_mass([4] * 40), 1.0)) is None


def test_the_rate_of_a_sum_is_not_trusted_in_a_very_uneven_norm():
    mass = KroneckerProduct([np.diag([1, 1e-6])] * 2)
    operator = mass @ KroneckerSum([np.array([[1.0, 1e-3], [1e3, 2]])] * 2)
    assert _rate_of_a_sum(Equation([(None, operator)], [], mass, point_mass([2, 2]), 1.0)) is None


def test_a_term_that_is_never_switched_on():
    x0 = TensorTrain.random((4, 4), 2, 0)
    (x,) = evolve([(lambda t: 0.0, heat(2, 4)[0])], x0, [1], rhs=x0)
    assert error(x, 2 * x0) <= TOL
