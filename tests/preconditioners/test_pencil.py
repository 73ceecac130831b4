"""Shifted solves and exponentials of one mode, through each kind of solver."""

from functools import cache

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse

from tensorfit.preconditioners._pencil import hermitian_pencil, with_skew_part
from tensorfit.preconditioners._shifted import BandSolver, SparseSolver, SpectralSolver
from tensorfit.preconditioners._spectrum_ends import is_definite

from .. import dense
from ..dense import assert_close
from ..strategies import definite_matrix
from .support import elements, stencil

N = 324


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def mesh(weighted):
    stiffness, mass = elements(18)
    mass = mass if weighted else stencil(18, 1)
    total = scipy.sparse.kron(stiffness, mass) + scipy.sparse.kron(mass, stiffness)
    product = scipy.sparse.csr_array(scipy.sparse.kron(mass, mass))
    return scipy.sparse.csr_array(total), product if weighted else None


def with_corners(diagonal, antidiagonal):
    last, values = N - 1, [diagonal, diagonal, antidiagonal, antidiagonal]
    corners = scipy.sparse.csr_array((values, ([0, last, 0, last], [0, last, last, 0])))
    return stencil(N, -1, 2, -1) + corners


CASES = {
    "one point": (SpectralSolver, lambda: (np.array([[3.0]]), np.array([[2.0]]))),
    "dense": (SpectralSolver, lambda: (definite_matrix(np.random.default_rng(0), 30), None)),
    "small elements": (SpectralSolver, lambda: elements(12)),
    "diagonal": (BandSolver, lambda: (stencil(N, 1) * np.linspace(-1, 5, N), None)),
    "differences": (BandSolver, lambda: (stencil(N, -1, 2, -1) * N**2, None)),
    "tiny differences": (BandSolver, lambda: (stencil(N, -1, 2, -1) * 1e-30, None)),
    "indefinite": (BandSolver, lambda: (stencil(N, -1, 0.5, -1), None)),
    "elements": (BandSolver, lambda: elements(N)),
    "fourth order": (BandSolver, lambda: (stencil(N, 1, -16, 30, -16, 1), elements(N)[1])),
    "neumann": (BandSolver, lambda: (with_corners(-1.0, 0.0), None)),
    "periodic": (BandSolver, lambda: (with_corners(0.0, -1.0), None)),
    "shuffled": (BandSolver, lambda: tuple(map(shuffled, elements(N)))),
    "mesh": (SparseSolver, lambda: mesh(False)),
    "mesh with mass": (SparseSolver, lambda: mesh(True)),
}
each_case = pytest.mark.parametrize("name", CASES)


@cache
def prepared(name):
    """The pencil, its dense K and M, and their eigenvalues and eigenvectors."""
    stiffness, mass = CASES[name][1]()
    stiffness = scipy.sparse.csr_array(stiffness) if scipy.sparse.issparse(stiffness) else stiffness
    k = dense.array(stiffness)
    m = np.eye(len(k)) if mass is None else dense.array(mass)
    return hermitian_pencil(stiffness, mass), k, m, *scipy.linalg.eigh(k, m)


@each_case
def test_each_case_takes_the_path_it_stands_for(name):
    assert type(prepared(name)[0].solver) is CASES[name][0]


@each_case
def test_ends_of_the_spectrum(name):
    pencil, k, m, values, vectors = prepared(name)
    size = abs(values).max()
    assert_close(pencil.offset, values[0], 1e-13, size)
    slack = 10 if name.startswith("mesh") else 0.01
    assert -1e-13 * size <= pencil.offset + pencil.highest - values[-1] <= slack * size
    assert_close(dense.array(pencil.stiffness), k - pencil.offset * m, scale=dense.norm(k))
    assert_close(pencil.ground * np.sign(pencil.ground @ m @ vectors[:, 0]), vectors[:, 0], 1e-8)


@each_case
@pytest.mark.parametrize("columns", [1, 3])
def test_shifted_solves(name, columns, rng):
    pencil, k, m, values, _ = prepared(name)
    shifts = abs(values).max() * np.array([1e-4, 2.0, 1e-4, 0.01])
    rhs = rng.standard_normal((len(k), len(shifts), columns))
    original, solve = rhs.copy(), pencil.solver.factorize(shifts)
    solution = solve(rhs)
    for s, shift in enumerate(shifts):
        expected = np.linalg.solve(k + (shift - pencil.offset) * m, original[:, s])
        assert_close(solution[:, s], expected, 1e-10)
    np.testing.assert_array_equal(rhs, original)
    assert_close(solve(rhs), solution)


@each_case
def test_complex_shifts(name, rng):
    pencil, k, m, values, _ = prepared(name)
    shifts = abs(values).max() * np.array([0.01 + 0.1j, 0.5])
    rhs = rng.standard_normal((len(k), 2, 2)) + 1j * rng.standard_normal((len(k), 2, 2))
    solution = pencil.solver.factorize(shifts)(rhs)
    for s, shift in enumerate(shifts):
        assert_close(solution[:, s], np.linalg.solve(k + (shift - pencil.offset) * m, rhs[:, s]))


@pytest.mark.parametrize("name", ["small elements", "elements", "periodic", "mesh"])
def test_solves_with_a_skew_part(name, rng):
    pencil, k, m, values, _ = prepared(name)
    skew = scipy.sparse.csr_array(0.4 * (np.triu(k) - np.tril(k)))
    shifts, rhs = abs(values).max() * np.array([0.001, 1.0]), rng.standard_normal((len(k), 2, 3))
    solution = with_skew_part(pencil, skew).solver.factorize(shifts)(rhs)
    for s, shift in enumerate(shifts):
        matrix = k + skew.toarray() + (shift - pencil.offset) * m
        assert_close(solution[:, s], np.linalg.solve(matrix, rhs[:, s]), 1e-11)


def test_shifts_of_a_mesh_are_moved_to_a_grid_with_their_sign_and_phase():
    solver, shifts = prepared("mesh")[0].solver, np.geomspace(0.5, 200, 150)
    assert len(set(solver.nearby(shifts))) <= 7
    ratios = shifts / solver.nearby(shifts)
    assert 1 <= ratios.min() <= ratios.max() <= 3
    np.testing.assert_allclose(solver.nearby(-shifts), -shifts, rtol=0.05)
    turned = shifts * np.exp(1j * np.linspace(-3, 3, 150))
    assert np.abs(np.angle(solver.nearby(turned) / turned)).max() < 0.1


@each_case
def test_exponentials_at_every_eigenvalue(name):
    pencil, _, m, values, vectors = prepared(name)
    times = np.logspace(-10, 6, 9) / abs(values).max()
    # With B = M V 1, the coefficients of the result in V are exp(−t λ).
    result = pencil.exponentials(times, m @ vectors @ np.ones((len(m), 1)) * [1, -2])
    expected = np.exp(-np.outer(values - values[0], times))
    for column, factor in enumerate((1, -2)):
        assert np.abs(vectors.T @ m @ result[:, :, column] / factor - expected).max() <= 1e-8


@pytest.mark.parametrize("weighted", [False, True])
def test_large_mode_against_the_sine_transform(weighted, rng):
    n = 20_000
    stiffness, mass = elements(n)
    sines = np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    weights = (1 - 2 * sines / 3) / (n + 1) if weighted else np.ones(n)
    values = 4 * (n + 1) * sines / weights
    pencil = hermitian_pencil(stiffness, mass if weighted else None)
    assert pencil.offset == pytest.approx(values[0], rel=1e-6)
    assert values[-1] <= pencil.offset + pencil.highest <= 1.01 * values[-1]

    def filtered(factors):
        spectrum = scipy.fft.dst(rhs, 1, axis=0, norm="ortho") * factors / weights[:, None]
        return scipy.fft.dst(spectrum, 1, axis=0, norm="ortho")

    # Smooth, so that the slowest modes count; they are known to ε times the condition number.
    rhs, levels = rng.uniform(size=(n, 1)), np.geomspace(values[0], values[-1], 4)
    solved = pencil.solver.factorize(levels)(np.repeat(rhs[:, None], 4, axis=1))[:, :, 0]
    decayed, shifted = pencil.exponentials(1 / levels, rhs)[:, :, 0], values - pencil.offset
    for s, level in enumerate(levels):
        assert_close(solved[:, [s]], filtered(1 / (shifted[:, None] + level)), 1e-7)
        assert_close(decayed[:, [s]], filtered(np.exp(-shifted[:, None] / level)), 1e-7)


@pytest.mark.parametrize(
    ("matrix", "definite"),
    [
        (elements(N)[0], True),
        (shuffled(elements(N)[1]), True),
        (np.array([[1e-200, 0], [0, 1]]), True),
        (with_corners(-1.0, 0.0), False),
        (with_corners(0.0, -1.0), False),
        (-np.eye(3), False),
        (np.array([[1.0, 2], [2, 1]]), False),
    ],
)
def test_definiteness(matrix, definite):
    assert is_definite(matrix) == definite
