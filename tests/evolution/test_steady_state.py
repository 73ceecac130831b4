"""`steady_state` against dense null vectors and closed forms, and its warnings."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given

from tensorfit import (
    ConvergenceWarning,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    problems,
    steady_state,
)

from .. import dense, strategies
from .support import error, heat

pytestmark = pytest.mark.filterwarnings("error")


def null_vector(operator, weights=None):
    shape = operator.mode_sizes
    w = TensorTrain.rank_one(weights or [np.ones(n) for n in shape]).to_dense().ravel()
    return np.linalg.solve(operator.to_dense() + np.outer(w.conj(), w), w.conj())


def chain(rates):
    """Minus the generator with these rates from column to row."""
    return np.diag(rates.sum(axis=0)) - rates


@given(strategies.shapes(min_size=2), strategies.generators, strategies.scales)
def test_random_markov_chains(shape, rng, scale):
    terms = [{k: chain(rng.uniform(0.1, 1, (n, n)))} for k, n in enumerate(shape)]
    for k in range(1, len(shape)):
        switch = np.diag(rng.uniform(0, 3, shape[k - 1]))
        terms.append({k - 1: switch, k: chain(rng.uniform(size=(shape[k],) * 2))})
    operator = TTOperator.from_terms(shape, terms)
    p = steady_state(operator * scale * rng.choice([-1, 1]))
    assert p.sum() == pytest.approx(1, abs=1e-13)
    assert error(p, null_vector(operator)) <= 1e-5
    assert (operator @ p).norm() <= 1e-6 * operator.norm() / np.sqrt(np.prod(shape)) * p.norm()


def test_the_cascade_has_poisson_laws():
    law = scipy.stats.poisson.pmf(np.arange(18), 2)
    assert (
        error(steady_state(problems.linear_cascade(5, 18)), TensorTrain.rank_one([law] * 5)) < 1e-5
    )


def test_a_polymer_in_shear_has_the_moments_of_its_lyapunov_equation():
    grid, h = np.linspace(-12, 12, 42, retstep=True)
    q, ones = grid[1:-1], np.ones(40)
    density = steady_state(problems.bead_spring(1, 40, half_width=12), weights=[h * ones] * 2)
    assert density.sum(weights=[h * q, h * q]) == pytest.approx(1, abs=1e-3)
    assert density.sum(weights=[h * q**2, h * ones]) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
def test_a_lindblad_equation(phase):
    operator, trace = phase * problems.lindblad_chain(4), [np.eye(4)[0]] * 4
    assert error(steady_state(operator, weights=trace), null_vector(operator, trace)) <= 1e-5


def test_two_wells_that_hardly_exchange_get_their_true_shares():
    rates = np.eye(6, k=1) + np.eye(6, k=-1)
    rates[2, 3], rates[3, 2] = 3e-8, 1e-8
    p = steady_state(KroneckerSum([chain(rates)] * 2))
    assert error(p, TensorTrain.rank_one([np.repeat([1 / 4, 1 / 12], 3)] * 2)) <= 1e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("x0", [None, TensorTrain.ones([4] * 3)])
def test_a_conserved_count_makes_it_not_unique(x0, seed):
    up, down = np.eye(4, k=-1), np.eye(4, k=1)
    terms = []
    for k in range(2):
        for a, b in ((up, down), (down, up)):
            terms += [{k: a.T @ a, k + 1: b.T @ b}, (-1, {k: a, k + 1: b})]
    operator = TTOperator.from_terms([4] * 3, terms)
    with pytest.warns(ConvergenceWarning, match="not unique"):
        p = steady_state(operator, x0=x0, random_state=seed)
    assert (operator @ p).norm() <= 1e-5 * p.norm()


def test_walls_that_absorb_leave_none_even_where_the_residual_looks_small():
    with pytest.warns(ConvergenceWarning, match="no steady state exists.* eigenvalue 19.7,"):
        steady_state(heat(2, 300)[0], tol=1e-4)


def test_a_null_vector_without_a_total_is_told():
    with pytest.warns(ConvergenceWarning, match="weighted sum is zero"):
        x = steady_state(KroneckerSum([np.ones((2, 2)), chain(np.ones((3, 3)))]))
    assert x.norm() == pytest.approx(1)


@pytest.mark.parametrize(
    "options", [{"max_rank": 2}, {"max_iter": 1}, {"max_time": 0}], ids=lambda o: next(iter(o))
)
def test_a_limit_is_told(options):
    with pytest.warns(ConvergenceWarning, match=f"residual of .*Raise {next(iter(options))}"):
        p = steady_state(problems.toggle_switch(12), **options)
    assert p.sum() == pytest.approx(1)
    assert max(p.ranks) <= options.get("max_rank", 12)


def test_a_real_start_of_a_complex_operator_can_be_the_result():
    operator, _ = heat(2, 4)
    x0 = TensorTrain.ones(operator.mode_sizes)
    with pytest.warns(ConvergenceWarning, match="Raise max_time"):
        x = steady_state(1j * operator, x0=x0, max_time=0)
    assert error(x, x0 / 16) <= 1e-12


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weights": [np.ones(3), np.ones(4)]}, "weights"),
        ({"weights": [np.ones(3), np.zeros(3)]}, "all zero in mode 1"),
        ({"x0": np.zeros((3, 3))}, "x0 is zero"),
        ({"x0": np.ones((3, 2))}, "x0"),
        ({"operator": KroneckerProduct([np.zeros((3, 3))] * 2)}, "operator is zero"),
        ({"tol": np.nan}, "tol"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        steady_state(**{"operator": problems.toggle_switch(3), **arguments})


def test_the_exclusion_process_stays_near_tol_after_the_division_by_its_sum():
    # The matrix product of Derrida, Evans, Hakim and Pasquier (1993).
    d, alpha, beta, lower = 50, 0.3, 0.8, np.eye(2, k=1)
    full, empty = lower.T @ lower, lower @ lower.T
    terms = [(alpha, {0: empty - lower.T}), (beta, {d - 1: full - lower})]
    for i in range(d - 1):
        terms += [{i: full, i + 1: empty}, (-1, {i: lower, i + 1: lower.T})]
    particle, hole = np.eye(d) + np.eye(d, k=1), np.eye(d) + np.eye(d, k=-1)
    particle[0, 0], hole[0, 0] = 1 / beta, 1 / alpha
    particle[0, 1] = hole[1, 0] = np.sqrt((alpha + beta - 1) / alpha / beta)
    core = np.stack([hole, particle], axis=1)
    truth = TensorTrain([core[:1], *[core] * (d - 2), core[:, :, :1]])
    assert error(steady_state(TTOperator.from_terms([2] * d, terms)), truth / truth.sum()) < 1e-5


@pytest.mark.parametrize("seed", range(2))
def test_a_langevin_equation_is_not_led_off_by_a_false_eigenvalue(seed):
    # Two coupled oscillators with friction. Their covariance is that of Gibbs, up to the mesh.
    q, h = np.linspace(-5, 5, 24, retstep=True)
    first, second = (dense.tridiagonal(24, *row) for row in ((-0.5, 0, 0.5), (1.0, -2, 1)))
    first[0, 0], first[-1, -1], second[0, 0], second[-1, -1] = 0.5, -0.5, -1, -1
    first, second, position = first / h, second / h**2, np.diag(q)
    terms = []
    for x, v, other in (0, 1, 2), (2, 3, 0):
        terms += [{x: first, v: position}, (-1, {x: position, v: first})]
        terms += [(-1, {v: first @ position + second}), (0.3, {other: position, v: first})]
    p = steady_state(TTOperator.from_terms([24] * 4, terms), tol=1e-3, random_state=seed)
    ones = np.ones(24)
    assert p.sum(weights=[q, ones, q, ones]) == pytest.approx(0.3 / 0.91, abs=0.01)
