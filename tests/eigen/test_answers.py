"""Eigenpairs against dense algebra and closed forms."""

import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    EigenSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    eigenpairs,
    identity,
    problems,
)
from tensorfit.problems import Axis, Box

from .. import dense, strategies
from .support import (
    assert_true_pairs,
    element_levels,
    ising_levels,
    lowest_sums,
    narrow_start,
    xx_levels,
)


@st.composite
def masses(draw, shape):
    """None, a Kronecker product, or a mass of higher rank; and its matrix."""
    kind = draw(st.sampled_from(["product", None, "general"]))
    if kind is None:
        return None, None
    if kind == "general":
        return draw(strategies.definite_operators(shape, None))
    rng, dtype = draw(strategies.generators), draw(strategies.dtypes)
    # The operator's seed gives it the same eigenvectors, so that every mode conserves its state.
    factors = [strategies.definite_matrix(rng, n, 5, dtype) for n in shape]
    factors[0] *= draw(strategies.scales)
    return KroneckerProduct(factors), dense.kron(factors)


def assert_lowest(operator, matrix, k, mass=None, weight=None):
    solver = EigenSolver(k, tol=1e-8).fit(operator, mass)
    exact = scipy.linalg.eigvalsh(matrix, weight)
    assert solver.converged_
    np.testing.assert_allclose(solver.eigenvalues_, exact[:k], atol=1e-9 * np.abs(exact).max())
    assert_true_pairs(solver, matrix, weight)
    return solver


@given(st.data(), strategies.shapes(), st.sampled_from([1, 3, 2, 7, 12]))
def test_indefinite_pencils(data, shape, k):
    half, matrix = data.draw(strategies.operators(shape, None))
    mass, weight = data.draw(masses(shape))
    k = min(k, math.prod(shape))
    solver = assert_lowest(half + half.H, matrix + matrix.conj().T, k, mass, weight)
    assert solver.eigenvectors_[0].dtype == np.result_type(
        half.dtype, getattr(mass, "dtype", float)
    )


@given(
    strategies.shapes(), strategies.generators, strategies.dtypes, st.integers(1, 9), st.booleans()
)
def test_repeated_eigenvalues_with_vectors_of_full_rank(shape, rng, dtype, k, has_mass):
    shape = shape[:3]
    size = math.prod(shape)
    values = rng.integers(-2, size // 3, size) + rng.choice([0, 0, 1e-5], size)
    factors = [strategies.definite_matrix(rng, n, 2, dtype) for n in shape]
    axes = np.linalg.qr(strategies.normal(rng, (size, size), dtype))[0]
    mass = weight = None
    if has_mass:
        axes = dense.kron(factors) @ axes
        mass, weight = KroneckerProduct([f @ f for f in factors]), axes @ axes.conj().T
    matrix = axes * values @ axes.conj().T
    for is_narrow in (False, True):
        with narrow_start(is_narrow):
            assert_lowest(TTOperator.from_dense(matrix, shape), matrix, min(k, size), mass, weight)


@given(st.data(), strategies.shapes(min_order=2), st.sampled_from([1, 3, 2, 7]))
def test_the_sweeps_on_shifted_definite_pencils(data, shape, k):
    operator, matrix = data.draw(strategies.definite_operators(shape, None))
    shift = matrix.diagonal().real.mean() * data.draw(st.sampled_from([0, 0.9]))
    mass, weight = data.draw(masses(shape))
    operator -= shift * identity(shape)
    matrix = matrix - shift * np.eye(len(matrix))
    with narrow_start():
        assert_lowest(operator, matrix, min(k, len(matrix)), mass, weight)


@pytest.mark.parametrize("shape", [(1,), (5,), (2, 3), (1, 4, 1), (2, 2, 2, 2)])
@pytest.mark.parametrize("factor", [0.0, -3.0])
def test_all_pairs_of_a_multiple_of_the_identity(shape, factor):
    size = math.prod(shape)
    for k in {1, size}:
        assert_lowest(factor * identity(shape), factor * np.eye(size), k)


@pytest.mark.parametrize("shape", [(50, 3, 2), (2, 170)])
def test_long_complex_modes(shape, rng):
    stiffness = [dense.tridiagonal(n, -1.0, 2, -1) * n**2 for n in shape]
    stiffness = [m + 1j * len(m) * dense.tridiagonal(len(m), -1.0, 0, 1) for m in stiffness]
    weights = [dense.tridiagonal(n, 1.0, 4, 1) / 6 for n in shape]
    potential = [np.diag(rng.uniform(0, 4, n)) for n in shape]
    operator = KroneckerSum(stiffness, weights) + KroneckerProduct(potential)
    matrix = dense.kronecker_sum(stiffness, weights) + dense.kron(potential)
    with narrow_start():
        assert_lowest(operator, matrix, 3, KroneckerProduct(weights), dense.kron(weights))


def test_sixty_four_oscillators():
    values, _ = eigenpairs(problems.coupled_oscillators(64, 15), tol=3e-5)
    np.testing.assert_allclose(values, [121.6209476748], rtol=1e-8)


def test_four_levels_of_twenty_oscillators():
    values, _ = eigenpairs(problems.coupled_oscillators(20, 15), 4, tol=5e-5)
    exact = [21.7195781625, 22.3982702946, 22.6917757991, 22.9170122385]
    np.testing.assert_allclose(values, exact, rtol=1e-8)


def test_the_ranks_of_a_single_vector_grow_with_the_accuracy():
    operator = problems.ising_chain(40)
    (_, (coarse,)), (values, (fine,)) = (eigenpairs(operator, tol=tol) for tol in (1e-3, 3e-5))
    np.testing.assert_allclose(values, [1 - 1 / np.sin(np.pi / 162)], rtol=1e-8)
    assert max(coarse.ranks) < max(fine.ranks) <= 20


@pytest.mark.parametrize(("field", "k"), [(0.0, 2), (0.1, 2), (0.5, 3)])
def test_both_ordered_phases_are_found(field, k):
    values, _ = eigenpairs(problems.ising_chain(20, field), k, tol=1e-5)
    np.testing.assert_allclose(values, ising_levels(20, field, k), rtol=1e-7)


@pytest.mark.parametrize(
    ("d", "field"), [(20, 0.55), (20, 0.9), (40, 0.95), (40, 0.99), (60, 0.997)]
)
def test_the_sector_of_the_ground_state_is_found(d, field):
    # Near saturation the start takes the polarized state for the lowest, and must be corrected.
    values, _ = eigenpairs(problems.heisenberg_chain(d, 0, field), tol=1e-5)
    np.testing.assert_allclose(values, xx_levels(d, field, 1), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_search_follows_a_wave_packet_that_spreads_slowly(seed):
    values, _ = eigenpairs(problems.heisenberg_chain(80, 0, 0.998), tol=1e-5, random_state=seed)
    np.testing.assert_allclose(values, xx_levels(80, 0.998, 1), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_product_of_indefinite_factors(seed):
    # The lowest products take the highest eigenvalues of some factors.
    rng = np.random.default_rng(seed)
    factors = [matrix + matrix.T for matrix in rng.standard_normal((6, 5, 5))]
    exact = np.sort(dense.kron([np.linalg.eigvalsh(f)[None] for f in factors]).ravel())
    np.testing.assert_allclose(eigenpairs(KroneckerProduct(factors), 3)[0], exact[:3])


def test_a_product_whose_lowest_level_takes_the_highest_of_a_factor():
    factors = [np.diag(np.linspace(-1, 0.9, 64)), np.diag(np.linspace(-1, 1, 64))]
    assert eigenpairs(KroneckerProduct(factors))[0] == pytest.approx([-1])


def test_the_same_in_long_sparse_modes():
    levels = 2 * np.cos(np.pi * np.array([1, 200]) / 201)
    factors = [dense.tridiagonal(200, 1.0, shift, 1) for shift in (-0.1, 0.05)]
    exact = np.outer(levels - 0.1, levels + 0.05).min()
    assert eigenpairs(KroneckerProduct(factors), tol=1e-4)[0] == pytest.approx([exact], rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_sums_of_three_diagonal_products(seed):
    products = np.random.default_rng(seed).standard_normal((3, 4, 40))
    operator = sum(KroneckerProduct(list(map(np.diag, vectors))) for vectors in products)
    exact = np.einsum("ti,tj,tk,tl->ijkl", *products.swapaxes(0, 1), optimize=True).min()
    assert eigenpairs(operator)[0] == pytest.approx([exact])


def test_the_four_ground_states_of_the_toric_code():
    def edge(x, y, upright):
        return 2 * (x % 6 * 2 + y % 2) + upright

    terms = []
    for x, y in np.ndindex(6, 2):
        own = edge(x, y, 0), edge(x, y, 1)
        terms.append(dict.fromkeys((*own, edge(x - 1, y, 0), edge(x, y - 1, 1)), np.eye(2)[::-1]))
        terms.append(dict.fromkeys((*own, edge(x + 1, y, 1), edge(x, y + 1, 0)), np.diag([1, -1])))
    values, _ = eigenpairs(-TTOperator.from_terms([2] * 24, terms), 4)
    np.testing.assert_allclose(values, -24)


def test_the_ranks_do_not_follow_the_error():
    # The four ground states of the AKLT chain have rank two, and the energy −2/3 per bond.
    up = np.diag([np.sqrt(2)] * 2, 1)
    spins = [(up + up.T) / 2, (up - up.T) / 2j, np.diag([1.0, 0, -1])]
    bond = sum(np.kron(spin, spin) for spin in spins).real
    first, second = TTOperator.from_dense(bond + bond @ bond / 3, (3, 3)).to_cores()
    pairs = list(zip(first[0].transpose(2, 0, 1), second[..., 0]))
    terms = [{site: a, site + 1: b} for site in range(9) for a, b in pairs]
    solver = EigenSolver(4).fit(TTOperator.from_terms([3] * 10, terms))
    np.testing.assert_allclose(solver.eigenvalues_, -6)
    assert solver.history_["rank"].max() < 100


def test_a_multiplet_comes_back_whole():
    values, _ = eigenpairs(-problems.heisenberg_chain(10), 12)
    np.testing.assert_allclose(values + 9 / 4, [0] * 11 + [1 - np.cos(np.pi / 10)], atol=1e-9)


def cube(n, d, ends="dirichlet"):
    return Box([Axis.uniform(0, 1, n, method="elements", ends=ends)] * d)


def test_the_second_level_of_a_cube_is_found_ten_times():
    box = cube(30, 10)
    mass = box.mass()
    values, vectors = eigenpairs(box.diffusion(), 12, mass=mass)
    np.testing.assert_allclose(values, lowest_sums([element_levels(30)] * 10, 12), rtol=1e-10)
    assert np.sum(np.isclose(values, values[1])) == 10
    gram = [[x.inner(y) for x in vectors] for y in (mass @ z for z in vectors)]
    np.testing.assert_allclose(gram, np.eye(12), atol=1e-10)
    assert max(vectors[0].ranks) == 1


def test_the_inner_steps_do_not_grow_with_the_mesh():
    # The start solves the plain cube, with no step at all. A potential leaves work to do.
    steps = []
    for n in (100, 1000):
        box = cube(n, 10)
        bump = KroneckerProduct([box.axes[0].mass(lambda x: 1 + np.cos(2 * np.pi * x) / 2)] * 10)
        solver = EigenSolver(tol=1e-4).fit(box.diffusion() + 300 * bump, box.mass())
        assert solver.converged_
        steps.append(solver.history_["inner_iterations"].sum())
    assert 0 < steps[1] <= 1.5 * steps[0]


@pytest.mark.parametrize("n", [20, 2000])
def test_the_scale_at_zero_is_that_of_the_next_level_on_any_mesh(n):
    box = cube(n, 3, "neumann")
    solver = EigenSolver().fit(box.diffusion(), box.mass())
    assert solver.converged_
    assert abs(solver.eigenvalues_[0]) < 1e-7
    assert solver.scale_ == pytest.approx(np.pi**2 / 10, rel=0.01)


def test_the_scale_survives_a_null_space_larger_than_the_block():
    solver = EigenSolver(2).fit(11 / 4 * identity([2] * 12) - problems.heisenberg_chain(12))
    assert solver.converged_
    assert np.abs(solver.eigenvalues_).max() < 1e-10
    assert 1e-3 < solver.scale_ < 1


def test_a_quantized_grid():
    values, _ = eigenpairs(problems.quantized_laplace(11, 1), 3, tol=1e-5)
    exact = (2 * 2049 * np.sin(np.pi * np.arange(1, 4) / 2049 / 2)) ** 2
    np.testing.assert_allclose(values, exact, rtol=1e-8)


def test_a_graded_mesh():
    axis = Axis(np.linspace(0, 1, 300) ** 2, method="elements")
    own = 1 / scipy.linalg.eigvalsh(axis.mass().toarray(), axis.stiffness().toarray())
    box = Box([axis] * 8)
    values, _ = eigenpairs(box.diffusion(), 2, mass=box.mass())
    np.testing.assert_allclose(values, lowest_sums([own] * 8, 2), rtol=1e-9)


@pytest.mark.parametrize(("size", "weight"), [(1e150, 1e-100), (1e-200, 1e-190), (3.0, 2e250)])
def test_extreme_units(size, weight):
    mass = weight * identity([2] * 6)
    values, vectors = eigenpairs(size * problems.ising_chain(6), 2, mass=mass)
    np.testing.assert_allclose(values, ising_levels(6, 1, 2) * (size / weight), rtol=1e-10)
    assert isinstance(vectors[1], TensorTrain)
    assert vectors[1].inner(mass @ vectors[1]) == pytest.approx(1)
