"""Totals and norms stay as they were, to rounding, however loose the tolerance is."""

from functools import partial

import numpy as np
import pytest

from tensorfit import (
    ConvergenceWarning,
    EvolutionSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    evolve,
    problems,
    steady_state,
)

from .. import strategies
from .support import error, exact, point_mass, vector

pytestmark = pytest.mark.filterwarnings("error")
TIMES = [0.3, *np.linspace(1, 1.1, 8), 2]
NEEL = TensorTrain.rank_one([np.eye(2)[k % 2] for k in range(8)])


def assert_constant(values, first, scale=None):
    np.testing.assert_allclose(values, first, rtol=0, atol=1e-13 * (scale or abs(first)))


@pytest.fixture(params=["collocation", "splitting"])
def flow(request):
    return partial(evolve, tol=1e-3, method=request.param)


def test_probability(flow):
    states = flow(problems.signalling_cascade(5, 8), point_mass([8] * 5), TIMES)
    assert_constant([p.sum() for p in states], 1)


@pytest.mark.parametrize("mean", [0, 1])
def test_heat_in_an_insulated_box_of_finite_elements(mean):
    axis = problems.Axis(np.linspace(0, 2, 8) ** 2, ends="neumann", method="elements")
    box = problems.Box([axis] * 3)
    mass, x0 = box.mass(), TensorTrain.random(box.mode_sizes, 3, 0)
    x0 = x0 + (mean - (mass @ x0).sum()) / 4**3
    states = evolve(box.diffusion(), x0, TIMES, mass=mass, tol=1e-3)
    assert_constant([(mass @ x).sum() for x in states], mean, scale=10)
    truth = exact(box.diffusion().to_dense(), vector(x0), 2, mass=mass.to_dense())
    assert error(states[-1], truth) <= 1e-2


def test_the_trace_of_a_density_matrix(flow):
    states = flow(problems.lindblad_chain(4), point_mass([4] * 4), TIMES)
    assert_constant([c[0, 0, 0, 0] for c in states], 1)


def test_a_total_with_the_weights_of_the_user(rng):
    weights = [rng.uniform(1, 2, 6) for _ in range(3)]
    scaling = KroneckerProduct([np.diag(1 / w) for w in weights])
    operator, x0 = scaling @ problems.signalling_cascade(3, 6), point_mass([6] * 3)
    states = evolve(operator, x0, TIMES, tol=1e-3, weights=weights)
    assert_constant([p.sum(weights=weights) for p in states], x0.sum(weights=weights))
    with pytest.raises(ValueError, match="does not conserve"):
        evolve(operator, x0, TIMES, weights=[np.ones(6)] * 3)


def test_a_leak_from_one_entry_in_very_many_is_not_taken_for_conservation():
    shape = [8] * 40
    sink = KroneckerProduct([np.diag(np.eye(8)[0])] * 40)
    still = KroneckerSum([np.diag(np.eye(8)[7]) - np.outer(np.eye(8)[6], np.eye(8)[7])] * 40)
    (p,) = evolve(still + sink, point_mass(shape), [1])
    assert p.sum() == pytest.approx(np.exp(-1), rel=1e-5)


def test_the_norm_with_a_mass_and_a_drive(rng, flow):
    mass = KroneckerProduct([strategies.definite_matrix(rng, 2, 1.3) for _ in range(8)])
    raising = KroneckerSum([np.eye(2, k=1)] * 8)
    terms = [
        1j * problems.heisenberg_chain(8),
        (lambda t: 1j * np.exp(2j * t), raising),
        (lambda t: 1j * np.exp(-2j * t), raising.H),
    ]
    states = flow(terms, NEEL, TIMES, mass=mass)
    assert_constant([x.inner(mass @ x) for x in states], NEEL.inner(mass @ NEEL))


def test_transport_on_a_ring_keeps_both_the_total_and_the_norm(flow):
    shift = np.roll(np.eye(12), 1, axis=0)
    speed = np.diag(np.sin(np.arange(12) * np.pi / 6))
    operator = KroneckerProduct([shift - shift.T, speed]) + KroneckerSum([shift - shift.T] * 2)
    x0 = TensorTrain.rank_one([np.exp(np.diag(speed))] * 2)
    states = flow(operator, x0, TIMES)
    assert_constant([x.sum() for x in states], x0.sum())
    assert_constant([x.norm() for x in states], x0.norm())


@pytest.mark.parametrize("method", ["collocation", "splitting"])
def test_at_a_rank_limit_the_norm_holds_and_the_error_is_told(method):
    operator = 1j * problems.heisenberg_chain(8)
    with pytest.warns(ConvergenceWarning, match="estimated relative error.*Raise max_rank"):
        solver = EvolutionSolver(max_rank=4, method=method).fit(operator, NEEL, TIMES)
    assert max(max(x.ranks) for x in solver.states_) == 4
    assert_constant([x.norm() for x in solver.states_], 1)
    true = error(solver.states_[-1], exact(operator.to_dense(), vector(NEEL), 2))
    assert true / 3 <= solver.errors_[-1] <= 30 * true


def test_steps_grow_without_bound_once_the_state_is_steady():
    operator = problems.toggle_switch(12)
    solver = EvolutionSolver(max_iter=40).fit(operator, point_mass([12] * 2), [1e7])
    assert error(solver.states_[0], steady_state(operator, tol=1e-8)) <= 1e-5
