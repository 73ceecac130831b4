"""The model problems of the field, against dense definitions and closed forms."""

import functools
import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

from tensorfit import problems

from .. import dense

PAULI = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def product(factors):
    return functools.reduce(np.kron, factors)


def at(site, matrix, d):
    return product([matrix if k == site else np.eye(len(matrix)) for k in range(d)])


def pairs(matrix, d):
    return sum(at(k, matrix, d) @ at(k + 1, matrix, d) for k in range(d - 1))


def master_equation(d, n, made, decay):
    """Minus the generator, state by state. Species k is made at the rate made(state, k)."""
    generator = np.zeros((n,) * (2 * d))
    for state, k, step in itertools.product(np.ndindex((n,) * d), range(d), (1, -1)):
        if 0 <= state[k] + step < n:
            rate = made(state, k) if step == 1 else decay * state[k]
            generator[(*state[:k], state[k] + step, *state[k + 1 :], *state)] += rate
            generator[state + state] -= rate
    return -generator.reshape(n**d, -1)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_signalling_cascade(d):
    expected = master_equation(d, 4, lambda x, k: x[k - 1] / (5 + x[k - 1]) if k else 0.7, 0.07)
    dense.assert_close(problems.signalling_cascade(d, 4).to_dense(), expected)


def test_toggle_switch():
    expected = master_equation(2, 7, lambda x, k: 2.8 / (1 + (10 * x[1 - k] / 7) ** 2), 1)
    dense.assert_close(problems.toggle_switch(7).to_dense(), expected)


@pytest.mark.parametrize("d", [1, 3])
def test_the_linear_cascade_stays_poisson_but_for_the_probability_that_it_loses(d):
    p = scipy.linalg.expm(-1.5 * problems.linear_cascade(d, 6, source=0.2).to_dense())[:, 0]
    means = 0.2 * scipy.special.gammainc(np.arange(1, d + 1), 1.5)
    exact = product([scipy.stats.poisson.pmf(np.arange(6), mean) for mean in means])
    assert np.abs(p - exact).sum() <= 1 - p.sum() < 1e-6


def diffusion(n, a):
    """The five-point stencil, point by point."""
    matrix, h = np.zeros((n, n, n, n)), 1 / (n + 1)
    for (i, j), (di, dj) in itertools.product(np.ndindex(n, n), [(1, 0), (-1, 0), (0, 1), (0, -1)]):
        weight = a((i + 1 + di / 2) * h, (j + 1 + dj / 2) * h) / h**2
        matrix[i, j, i, j] += weight
        if 0 <= i + di < n and 0 <= j + dj < n:
            matrix[i, j, i + di, j + dj] -= weight
    return matrix.reshape(n * n, -1)


def test_cookies_hold_one_diffusion_problem_per_choice_of_parameters():
    centres = list(itertools.product([0.25, 0.75], repeat=2))
    expected = 0
    for choice in np.ndindex(2, 2, 2, 2):

        def a(x, y, choice=choice):
            return 1 + 7 * sum(
                p * (np.hypot(x - u, y - v) < 0.15) for p, (u, v) in zip(choice, centres)
            )

        expected += product([diffusion(5, a), *(np.diag(np.eye(2)[p]) for p in choice)])
    dense.assert_close(problems.cookies(5, n_values=2, max_value=7).to_dense(), expected)


def test_karhunen_loeve_is_the_galerkin_matrix_by_gauss_quadrature():
    points, weights = np.polynomial.legendre.leggauss(3)
    basis = np.polynomial.legendre.legvander(points, 2) * np.sqrt([1, 3, 5])
    expected = 0
    for index in map(list, np.ndindex(3, 3, 3)):

        def a(x, y, p=points[index]):
            waves = np.cos(2 * np.pi * np.array([y, x, 2 * y]))
            return 1 + 0.5 * (waves * p / [1, 4, 9]).sum()

        moments = [weights[k] / 2 * np.outer(basis[k], basis[k]) for k in index]
        expected += product([diffusion(4, a), *moments])
    dense.assert_close(problems.karhunen_loeve(4, 3, degree=2, amplitude=0.5).to_dense(), expected)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_heisenberg_chain(d):
    x, y, z = PAULI[1:] / 2
    field = sum(at(k, z, d) for k in range(d))
    operator = problems.heisenberg_chain(d, anisotropy=0.7, field=0.3)
    assert operator.dtype == float
    expected = pairs(x, d) + pairs(y, d) + 0.7 * pairs(z, d) - 0.3 * field
    dense.assert_close(operator.to_dense(), expected)


@pytest.mark.parametrize(("axis", "along", "across"), [("z", 3, 1), ("x", 1, 3)])
def test_ising_chain(axis, along, across):
    expected = -pairs(PAULI[along], 4) - 0.6 * sum(at(k, PAULI[across], 4) for k in range(4))
    dense.assert_close(problems.ising_chain(4, 0.6, axis).to_dense(), expected)
    lowest = np.linalg.eigvalsh(problems.ising_chain(5, axis=axis).to_dense())[0]
    assert lowest == pytest.approx(1 - 1 / np.sin(np.pi / 22))


def test_lindblad_chain_moves_the_expectation_values_of_a_density_matrix(rng):
    root = rng.standard_normal((8, 8)) + 1j * rng.standard_normal((8, 8))
    rho, hamiltonian = root @ root.conj().T, pairs(PAULI[1], 3) + pairs(PAULI[2], 3)
    change = -1j * (hamiltonian @ rho - rho @ hamiltonian)
    for jump in at(0, np.eye(2, k=1), 3), at(2, np.eye(2, k=-1), 3):
        change += 0.4 * (jump @ rho @ jump.T - (jump.T @ jump @ rho + rho @ jump.T @ jump) / 2)
    strings = np.array([product(factors) for factors in itertools.product(PAULI, repeat=3)])
    values, slopes = (np.trace(strings @ m, axis1=1, axis2=2).real for m in (rho, change))
    dense.assert_close(-problems.lindblad_chain(3, rate=0.4).to_dense() @ values, slopes)


@pytest.mark.parametrize("frequencies", [None, [2.0, 1.0, 1.5]])
def test_coupled_oscillators_have_the_energies_of_their_normal_modes(frequencies):
    omega = np.sqrt([0.5, 1, 1.5]) if frequencies is None else np.array(frequencies)
    potential = np.diag(omega) + 0.1 * (1 - np.eye(3))
    normal = np.sqrt(np.linalg.eigvals(np.diag(omega) @ potential).real)
    found = np.linalg.eigvalsh(problems.coupled_oscillators(3, 7, 0.1, frequencies).to_dense())
    np.testing.assert_allclose(found[:2], normal.sum() / 2 + np.array([0, normal.min()]), 1e-9)


@pytest.mark.parametrize("springs", [1, 2])
def test_bead_spring(springs):
    d, grid = 2 * springs, np.array([-3.0, -1, 1, 3])
    rouse = np.kron(dense.tridiagonal(springs, -1, 2, -1), np.eye(2)) / 4
    drift = np.kron(np.eye(springs), [[0, 0.8], [0, 0]]) - rouse
    first = [at(k, dense.tridiagonal(4, -1, 0, 1) / 4, d) for k in range(d)]
    expected = 0
    for i, j in np.ndindex(d, d):
        second = at(i, dense.tridiagonal(4, 1, -2, 1) / 4, d) if i == j else first[i] @ first[j]
        expected += drift[i, j] * first[i] @ at(j, np.diag(grid), d) - rouse[i, j] * second
    dense.assert_close(problems.bead_spring(springs, 4, 0.8, half_width=5).to_dense(), expected)


@pytest.mark.parametrize("levels", [1, 2, 4])
@pytest.mark.parametrize("periodic", [False, True])
def test_quantized_tridiagonal(levels, periodic):
    unit = np.eye(2**levels)
    shift = np.roll(unit, 1, axis=0) if periodic else np.eye(2**levels, k=-1)
    operator = problems.quantized_tridiagonal(levels, 2, 3j, -5, periodic)
    dense.assert_close(operator.to_dense(), 2 * shift + 3j * unit - 5 * shift.T)


@pytest.mark.parametrize(("levels", "dim"), [(1, 1), (5, 1), (3, 2), (2, 3)])
def test_quantized_laplace(levels, dim):
    second = dense.tridiagonal(2**levels, -1, 2, -1) * (2**levels + 1) ** 2
    operator = problems.quantized_laplace(levels, dim)
    dense.assert_close(operator.to_dense(), dense.kronecker_sum([second] * dim))


@pytest.mark.parametrize(
    ("name", "arguments", "rank"),
    [
        ("signalling_cascade", (8, 9), 3),
        ("linear_cascade", (8, 9), 3),
        ("cookies", (15, 3), 10),
        ("karhunen_loeve", (15, 6), 7),
        ("heisenberg_chain", (12,), 5),
        ("ising_chain", (12,), 3),
        ("lindblad_chain", (8,), 6),
        ("coupled_oscillators", (12, 5), 3),
        ("quantized_laplace", (30,), 3),
        ("quantized_laplace", (10, 3), 4),
    ],
)
def test_the_ranks_are_as_documented(name, arguments, rank):
    assert max(getattr(problems, name)(*arguments).ranks) == rank


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("signalling_cascade", (3, 1), "n must be at least 2"),
        ("linear_cascade", (3, 4, -1), "source must not be negative"),
        ("cookies", (5, 2, 3, -2), "max_value must not be negative"),
        ("karhunen_loeve", (5, 3, 2, 0.7), "keep it below"),
        ("heisenberg_chain", (3, np.nan), "anisotropy must be finite"),
        ("ising_chain", (3, 1, "y"), "axis must be one of"),
        ("lindblad_chain", (3, -1), "rate must not be negative"),
        ("coupled_oscillators", (3, 4, 0.1, [1, 2]), "3 positive numbers"),
        ("coupled_oscillators", (3, 4, -0.6), "no ground state"),
        ("bead_spring", (1, 4, 1, 0), "half_width must be positive"),
        ("quantized_laplace", (0,), "levels must be at least 1"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(problems, name)(*arguments)
