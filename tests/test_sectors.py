"""Conserved charges: finding them, and the three solvers that keep to a sector."""

import math
import tracemalloc
from functools import reduce
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    ConvergenceWarning,
    EigenSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    conserved_charges,
    eigenpairs,
    evolve,
    problems,
    steady_state,
)
from tensorfit.local import _labelled

from . import strategies
from .eigen.support import assert_true_pairs
from .evolution.support import error, exact, vector

pytestmark = pytest.mark.filterwarnings("error")
LOWER = np.eye(2, k=1)
CHAIN = problems.heisenberg_chain(6)


def totals(charges):
    return reduce(np.add.outer, charges).ravel()


def unit(shape, index):
    return TensorTrain.rank_one([np.eye(n)[i] for n, i in zip(shape, index)])


def conserving(rng, shape, dtype):
    """Random charges, and random terms on one and two modes that conserve their sum."""
    charges = [rng.integers(-1, 3, n) for n in shape]

    def moving(mode, step):
        own = charges[mode]
        return strategies.normal(rng, (len(own),) * 2, dtype) * (own[:, None] - own == step)

    terms = [{mode: moving(mode, 0)} for mode in range(len(shape))]
    for i, j in zip(*np.triu_indices(len(shape), 1)):
        terms += [{int(i): moving(i, step), int(j): moving(j, -step)} for step in (-1, 0, 1, 2)]
    return charges, TTOperator.from_terms(shape, terms)


@given(
    strategies.shapes(), strategies.generators, strategies.dtypes, strategies.scales, st.booleans()
)
def test_the_charges_span_the_dense_null_space(shape, rng, dtype, scale, is_rounded):
    _, operator = conserving(rng, shape, dtype)
    rows, columns = np.nonzero(operator.to_dense())
    indicators = np.hstack(
        [np.eye(n)[i] for n, i in zip(shape, np.indices(shape).reshape(len(shape), -1))]
    )
    steps = indicators[rows] - indicators[columns]
    operator = scale * operator
    found = [
        np.concatenate(q) for q in conserved_charges(operator.round() if is_rounded else operator)
    ]
    found = np.reshape(found, (-1, sum(shape)))
    assert not (steps @ found.T).any()
    assert len(found) == sum(shape) - len(shape) - np.linalg.matrix_rank(steps)
    assert not len(found) or np.linalg.matrix_rank(found) == len(found)


def test_a_faint_leak_and_one_from_a_single_entry_both_count():
    chain = problems.heisenberg_chain(60)
    assert len(conserved_charges(chain.round())) == 1
    assert not conserved_charges(chain + TTOperator.from_terms([2] * 60, [(1e-9, {7: LOWER})]))
    assert not conserved_charges(chain + KroneckerProduct([LOWER] * 60))


@given(strategies.shapes(), strategies.generators, strategies.dtypes)
def test_products_block_by_block(shape, rng, dtype):
    charges, half = conserving(rng, shape, dtype)
    operator, total = half + half.H, rng.choice(totals(charges))
    inside = totals(charges) == total
    with mock.patch.object(_labelled, "_LEAST_OPERATIONS", 0):
        values, _ = eigenpairs(operator, sector=[(charges, total)], tol=1e-8)
    levels = scipy.linalg.eigvalsh(operator.to_dense()[np.ix_(inside, inside)])
    np.testing.assert_allclose(values, levels[:1], atol=1e-8)


def test_long_modes():
    shift = scipy.sparse.eye(20_000, k=1)
    ((first, second),) = conserved_charges(KroneckerProduct([shift, shift.T]))
    np.testing.assert_array_equal([first, second], [np.arange(20_000)] * 2)
    assert not conserved_charges(problems.laplace(3, 20_000))


@given(
    strategies.shapes(), strategies.generators, strategies.dtypes, st.integers(1, 4), st.booleans()
)
def test_the_levels_of_a_sector(shape, rng, dtype, k, has_mass):
    charges, half = conserving(rng, shape, dtype)
    operator, total = half + half.H, rng.choice(totals(charges))
    inside = totals(charges) == total
    mass = KroneckerProduct([np.diag(rng.uniform(1, 2, n)) for n in shape]) if has_mass else None
    solver = EigenSolver(min(k, int(inside.sum())), tol=1e-8)
    solver.fit(operator, mass, sector=[([own / 2 for own in charges], total / 2)])
    matrices = [operator.to_dense(), mass.to_dense() if mass else np.eye(len(inside))]
    levels = scipy.linalg.eigvalsh(*(matrix[np.ix_(inside, inside)] for matrix in matrices))
    np.testing.assert_allclose(solver.eigenvalues_, levels[:k], atol=1e-8)
    assert_true_pairs(solver, *matrices)
    assert max(np.linalg.norm(vector(x)[~inside]) for x in solver.eigenvectors_) < 1e-8


def test_a_sector_of_a_long_mode_takes_no_square_matrix():
    n = 3000
    operator = KroneckerSum([scipy.sparse.diags(np.linspace(1, 2, n)), np.diag([0.0, 1])])
    tracemalloc.start()
    values, _ = eigenpairs(operator, sector=[([np.arange(n) % 2, [0, 1]], 2)], tol=1e-4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values[0] == pytest.approx(2 + 1 / (n - 1), abs=1e-4)
    assert peak < 8 * n**2


def test_five_particles_on_a_long_chain():
    values, _ = eigenpairs(problems.heisenberg_chain(24, 0), sector=[([1, 0], 5)], tol=1e-4)
    assert values[0] == pytest.approx(np.cos(np.pi * np.arange(20, 25) / 25).sum(), rel=1e-6)


def test_two_charges_and_guesses_from_inside_and_outside():
    left = [np.array([0, 1]) * (mode < 3) for mode in range(6)]
    halves = [{i: a, i + 1: a.T} for i in (0, 1, 3, 4) for a in (LOWER, LOWER.T)]
    guesses = [unit([2] * 6, [1, 0, 0, 1, 1, 0]), unit([2] * 6, [1] * 6)]
    operator = TTOperator.from_terms([2] * 6, halves)
    values, _ = eigenpairs(operator, 2, sector=[([0, 1], 3), (left, 1)], x0=guesses)
    np.testing.assert_allclose(values, np.sqrt(2) * np.array([-2, -1]))


def test_a_fit_without_time_stays_in_the_sector():
    with pytest.warns(ConvergenceWarning, match="max_time"):
        _, vectors = eigenpairs(CHAIN, 3, sector=[([0, 1], 2)], max_time=0)
    assert all(np.abs(vector(x)[totals([[0, 1]] * 6) != 2]).max() < 1e-12 for x in vectors)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sector": [([0, 1], 7)]}, r"sector\[0\] is empty.* from 0 to 6"),
        ({"sector": [([0.5, -0.5], 0.5)]}, "is empty.* steps of 1"),
        ({"sector": [([0, 1], 2), ([1, 0], 2)]}, "sector is empty"),
        ({"sector": [([[0, 1]] * 5 + [[0, 2]], 2)]}, "operator does not conserve"),
        ({"sector": [([0, 1], 2)], "operator": problems.ising_chain(6)}, "conserved_charges"),
        ({"sector": [([0, 1], 2)], "mass": KroneckerProduct([np.eye(2) + 1] * 6)}, "mass does not"),
        ({"sector": [([0, 1], 1)], "k": 7}, "above the dimension 6 of the sector"),
        ({"sector": [([0, 1, 2], 1)]}, "size 3 in mode 0"),
        ({"sector": [([0, np.nan], 1)]}, r"charges of sector\[0\]"),
        ({"sector": ([0, 1], 1)}, "list of pairs"),
        ({"sector": 3}, "list of pairs"),
        (
            {"sector": [([0, 1, math.pi], 1)], "operator": KroneckerSum([np.diag([1, 2, 3])])},
            "step",
        ),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        eigenpairs(**{"operator": CHAIN, **arguments})


@given(strategies.shapes(max_entries=100), strategies.generators, strategies.dtypes, st.booleans())
def test_a_flow_stays_in_its_sector(shape, rng, dtype, has_source):
    charges, operator = conserving(rng, shape, dtype)
    operator *= 3 / (np.linalg.norm(operator.to_dense(), 2) or 1)
    # The other sectors would grow by up to exp(40).
    total = rng.choice(totals(charges))
    excess = KroneckerSum([np.diag(own - total / len(shape)) for own in charges])
    inside = totals(charges) == total
    x0, rhs = (inside * rng.normal(size=len(inside)) for _ in range(2))
    rhs = rhs * has_source
    (x,) = evolve(operator - 4 * excess, x0.reshape(shape), [1], rhs=rhs.reshape(shape))
    assert error(x, exact(operator.to_dense(), x0, 1, rhs)) <= 1e-5


def test_one_particle_in_imaginary_time():
    terms = [(-1, {i: a, i + 1: a.T}) for i in range(5) for a in (LOWER, LOWER.T)]
    (x,) = evolve(TTOperator.from_terms([2] * 6, terms), unit([2] * 6, [1, 0, 0, 0, 0, 0]), [20])
    truth = np.zeros(64)
    truth[2 ** np.arange(6)[::-1]] = scipy.linalg.expm(20 * (np.eye(6, k=1) + np.eye(6, k=-1)))[0]
    assert error(x, truth) <= 1e-5


def test_indices_that_the_start_lacks_stay_empty():
    start = unit([20] * 3, [0, 0, 0])
    (x,) = evolve(KroneckerSum([-np.diag(np.arange(20))] * 3), start, [100])
    assert error(x, start) <= 1e-5


def isomerization(n):
    """A ⇌ B at the rates 1 and 2."""
    count, gain = np.diag(np.arange(n)), np.eye(n, k=-1)
    terms = []
    for rate, a, b in (1, 0, 1), (2, 1, 0):
        terms += [(rate, {a: count, b: gain.T @ gain}), (-rate, {a: gain.T @ count, b: gain})]
    return TTOperator.from_terms([n, n], terms)


@pytest.mark.parametrize("n", [6, 30])
def test_five_molecules_stay_five(n):
    start = unit([n, n], [5, 0])
    for p in steady_state(isomerization(n), x0=start), *evolve(isomerization(n), start, [1e4]):
        assert p.sum(weights=[np.arange(n), np.ones(n)]) == pytest.approx(10 / 3, rel=1e-5)
        assert p.sum() == pytest.approx(1, abs=1e-13)


def test_a_lindblad_chain_at_half_filling():
    # Hopping and dephasing end in the even mixture of all states with two particles.
    one, count = np.eye(2), LOWER.T @ LOWER
    dephasing = np.kron(count, count) - (np.kron(count, one) + np.kron(one, count)) / 2
    terms = [(-1, {i: dephasing}) for i in range(4)]
    for i, a in ((i, a) for i in range(3) for a in (LOWER, LOWER.T)):
        terms.append((1j, {i: np.kron(a, one), i + 1: np.kron(a.T, one)}))
        terms.append((-1j, {i: np.kron(one, a), i + 1: np.kron(one, a.T)}))
    operator, start = TTOperator.from_terms([4] * 4, terms), unit([4] * 4, [3, 0, 3, 0])
    state = steady_state(operator, x0=start, weights=[one.ravel()] * 4)
    assert error(state, (totals([[0, 9, 9, 1]] * 4) == 2) / 6) <= 1e-5
