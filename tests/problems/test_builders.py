"""Master equations, Lindbladians and particles, against matrices built state by state."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tensorfit import TensorTrain, TTOperator, problems

from .. import dense
from ..strategies import dtypes, generators, normal, shapes


def some_counts(rng, order):
    return {int(k): int(rng.integers(3)) for k in rng.permutation(order)[: rng.integers(3)]}


@given(shapes(max_entries=60), generators, st.booleans())
def test_a_master_equation_moves_the_probability_of_each_state(shape, rng, absorbing):
    order, table = len(shape), rng.uniform(size=shape)
    last = order - 1
    # Each rate, and its propensity at the counts x for the reactants `used`.
    rates = [
        (1.5, lambda x, used: 1.5 * math.prod(math.comb(x[k], m) for k, m in used.items())),
        (2, lambda x, used: 2 * math.prod(math.comb(x[k], m) for k, m in used.items())),
        ({last: lambda n: 1 / (1 + n)}, lambda x, _: 1 / (1 + x[last])),
        ({0: np.arange(shape[0]) + 0.5}, lambda x, _: x[0] + 0.5),
        (lambda p: 1 / (1 + p[:, 0] + p[:, last]), lambda x, _: 1 / (1 + x[0] + x[last])),
        (TensorTrain.from_dense(table), lambda x, _: table[x]),
    ]
    reactions = [(rate, some_counts(rng, order), some_counts(rng, order)) for rate, _ in rates]
    expected = np.zeros(shape * 2)
    for (_, used, made), (_, propensity) in zip(reactions, rates):
        for x in np.ndindex(shape):
            y = tuple(n - used.get(k, 0) + made.get(k, 0) for k, n in enumerate(x))
            is_inside = all(np.less(y, shape))
            if all(x[k] >= m for k, m in used.items()) and (is_inside or absorbing):
                expected[x + x] += propensity(x, used)
                if is_inside:
                    expected[y + x] -= propensity(x, used)
    matrix = problems.master_equation(shape, reactions, absorbing=absorbing).to_dense()
    assert_allclose(matrix, expected.reshape(matrix.shape), atol=1e-10)
    assert absorbing or np.abs(matrix.sum(axis=0)).max() < 1e-12


def test_rate_functions_share_the_rank_of_the_species_that_they_ignore():
    reactions = [(lambda p, k=k: 1 / (1 + p[:, k]), {}, {k + 1: 1}) for k in range(7)]
    assert max(problems.master_equation([5] * 8, reactions).ranks) == 3


def random_terms(rng, shape, dtype, count):
    def term():
        modes = rng.permutation(len(shape))[:2]
        return {int(k): normal(rng, (shape[k],) * 2, dtype) for k in modes}

    return [(rng.normal(), term()) for _ in range(count)]


def matrix_of(shape, terms):
    return sum(c * dense.kron([t.get(k, np.eye(n)) for k, n in enumerate(shape)]) for c, t in terms)


def open_system(rng, shape, dtype):
    """The arguments of `lindbladian`, with jumps in each form, and the map ρ ↦ −ρ′."""
    half, (single, *several) = (random_terms(rng, shape, dtype, 3) for _ in range(2))
    terms = half + [(c, {k: m.conj().T for k, m in term.items()}) for c, term in half]
    jumps = [single, single[1], several, TTOperator.from_terms(shape, several)]
    matrices = [matrix_of(shape, t) for t in ([single], [(1, single[1])], several, several)]

    def action(rho):
        H, rate = matrix_of(shape, terms), sum(J.conj().T @ J for J in matrices)
        gain = sum(J @ rho @ J.conj().T for J in matrices)
        return 1j * (H @ rho - rho @ H) - gain + (rate @ rho + rho @ rate) / 2

    return (shape, terms, jumps), action


@given(shapes(max_order=3, max_entries=12), generators, dtypes)
def test_a_lindbladian_acts_on_the_entries_of_a_density_matrix(shape, rng, dtype):
    arguments, action = open_system(rng, shape, dtype)
    rho = normal(rng, (math.prod(shape),) * 2, complex)
    image = problems.lindbladian(*arguments) @ TTOperator.from_dense(rho, shape).to_tensor()
    assert_allclose(TTOperator.from_tensor(image).to_dense(), action(rho), atol=1e-9)


@pytest.mark.parametrize("order", [1, 3])
def test_a_lindbladian_is_real_on_pauli_components(rng, order):
    arguments, action = open_system(rng, (2,) * order, complex)
    paulis = [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])]
    basis = [dense.kron([np.array(paulis[a]) for a in index]) for index in np.ndindex((4,) * order)]
    expected = np.einsum("aij,bji->ab", basis, list(map(action, basis))) / 2**order
    operator = problems.lindbladian(*arguments, basis="pauli")
    assert operator.dtype == float
    assert_allclose(operator.to_dense(), expected, atol=1e-9)


@pytest.mark.parametrize("s", [0, 0.5, 1, 3.5])
def test_spins(s):
    x, y, z = spin = problems.spin(s)
    for a, b, c in [(x, y, z), (y, z, x), (z, x, y)]:
        assert_allclose(a @ b - b @ a, 1j * c, atol=1e-13)
    assert_allclose(x @ x + y @ y + z @ z, s * (s + 1) * np.eye(len(z)), atol=1e-13)
    assert_allclose([spin.plus, spin.minus], [x + 1j * y, x - 1j * y])
    assert z[0, 0] == s


@pytest.mark.parametrize("n", [1, 2, 7])
def test_bosons(n):
    a, creation, number = boson = problems.boson(n)
    q, p = boson.position, boson.momentum
    assert_allclose(creation @ a, np.diag(np.arange(n)))
    # Only the last state feels the cut.
    assert_allclose((q @ p - p @ q)[:-1, :-1], 1j * np.eye(n - 1), atol=1e-13)
    assert_allclose((q @ q + p @ p)[:-1, :-1] / 2, (number + np.eye(n) / 2)[:-1, :-1], atol=1e-13)
    assert_allclose(problems.boson(n, sparse=True).momentum.toarray(), p)


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans()), max_size=5))
def test_fermions_have_the_signs_of_their_occupations(factors):
    c, expected = problems.boson(2).annihilation, np.eye(32)
    for mode, creates in factors:
        matrix = np.zeros((2,) * 10)
        for x in np.ndindex((2,) * 5):
            if x[mode] != creates:
                matrix[(*x[:mode], int(creates), *x[mode + 1 :], *x)] = (-1) ** sum(x[:mode])
        expected = expected @ matrix.reshape(32, 32)
    pairs = [(mode, c.T if creates else c) for mode, creates in factors]
    product = dict(pairs) if len(dict(pairs)) == len(pairs) else pairs
    operator = TTOperator.from_terms([2] * 5, problems.jordan_wigner([(2, product)]))
    assert_allclose(operator.to_dense(), 2 * expected)


def test_fermions_with_spin_anticommute_across_a_boson():
    c, parity = problems.boson(2).annihilation, [[1, -1, -1, 1], [1, 1, 1], [1, -1]]
    terms = [{0: np.kron(c, np.eye(2))}, {0: np.kron(np.diag([1, -1]), c)}, {2: c}]
    terms = problems.jordan_wigner([*terms, {1: problems.boson(3).position}], parity)
    *fermions, q = (TTOperator.from_terms([4, 3, 2], [term]).to_dense() for term in terms)
    for a in fermions:
        assert_allclose(a @ q, q @ a)
        for b in fermions:
            assert_allclose(a @ b.T + b.T @ a, (a is b) * np.eye(24))


def network(*reaction):
    return lambda: problems.master_equation([3, 4], [reaction])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (network(1, {0: 1}), r"reactions\[0\] must be \(rate"),
        (network(-1, {}, {0: 1}), "must not be negative"),
        (network(1, {2: 1}, {}), "names mode 2"),
        (network(1, [0], {}), "must be a dict"),
        (network(1, {}, {1: 0.5}), "in mode 1 must be an integer"),
        (network({1: [1, 2]}, {}, {1: 1}), "must give 4 values"),
        (network(lambda p: 1 - p[:, 0], {}, {1: 1}), "is negative"),
        (network(lambda x, y: x, {}, {1: 1}), "single array"),
        (network(lambda p: p[0] * p[1], {}, {1: 1}), r"x\[:, k\]"),
        (network(lambda p: p[:, 0] / p.sum(axis=1), {0: 1}, {}), "np.maximum"),
        (network({(0, 1): np.add}, {}, {1: 1}), "function of all counts"),
        (lambda: problems.lindbladian([2], [{0: np.eye(2, k=1)}], []), "not Hermitian"),
        (lambda: problems.lindbladian([2], None, [np.eye(2)]), r"jumps\[0\] must be an operator"),
        (lambda: problems.lindbladian([2], None, {0: np.eye(2)}), "in a list"),
        (lambda: problems.lindbladian([3], None, [], basis="pauli"), "size 2"),
        (lambda: problems.spin(0.3), "multiple of 1/2"),
        (lambda: problems.boson(0), "at least 1"),
        (lambda: problems.jordan_wigner([{0: np.ones((2, 2))}]), "two terms"),
        (lambda: problems.jordan_wigner([{0: np.eye(4)}]), "Pass parity"),
        (lambda: problems.jordan_wigner([{0: np.eye(2)}], [1, 0]), "-1 for each odd"),
        (lambda: problems.jordan_wigner({0: np.eye(2)}), "in a list"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
