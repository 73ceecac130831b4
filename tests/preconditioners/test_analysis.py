"""The Kronecker sum that the solvers find in an operator."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, KroneckerSum, identity, problems
from tensorfit._linalg import ldexp
from tensorfit.operators._blocks import identity_block
from tensorfit.operators._system import scaled_operator
from tensorfit.preconditioners._analysis import analyze
from tensorfit.preconditioners._nearest_sum import nearest_sum, project

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import generators, regauged, shapes
from .support import elements, stencil


def least_squares_fit(matrix, masses):
    """The nearest Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M, with each entry of each K_μ as an unknown."""
    design = np.transpose(
        [
            dense.kron([*masses[:mode], unit.reshape(mass.shape), *masses[mode + 1 :]]).ravel()
            for mode, mass in enumerate(masses)
            for unit in np.eye(mass.size)
        ]
    )
    return (design @ np.linalg.lstsq(design, matrix.ravel(), 1e-10)[0]).reshape(matrix.shape)


def found_sums(operator):
    """The matrix, the mass matrices and the misfit of each nearest sum."""
    form, result = scaled_operator(operator), []
    identities = [identity_block(table.size) for table in form.tables]
    for nearest in (project(form, identities), nearest_sum(form)):
        stiffness, masses = [], []
        for mode in nearest.modes:
            mass = dense.array(mode.mass.matrix)
            masses.append(mass * len(mass) ** 0.5 / dense.norm(mass))
            stiffness.append(np.zeros(mass.shape, mode.values.dtype))
            stiffness[-1].flat[mode.positions] = mode.values
        matrix = dense.kronecker_sum(stiffness, masses) + nearest.mean * dense.kron(masses)
        result.append((ldexp(matrix, form.exponent), masses, nearest.misfit))
    return result


def preconditioner(operator, general=False):
    """The matrix L, in the units of the operator."""
    analysis = analyze(operator)
    tables = (analysis.general if general else analysis.separable).tables
    matrix = dense.operator([table.to_dense() for table in tables])
    return analysis.sign * ldexp(matrix, analysis.operator.exponent)


@given(st.data(), st.sampled_from([strategies.operators, strategies.definite_operators]))
def test_nearest_sum_is_the_least_squares_fit_in_any_gauge(data, kind):
    shape = data.draw(shapes(max_entries=48))
    operator, matrix = data.draw(kind(shape, None))
    size, plain = dense.norm(matrix), least_squares_fit(matrix, [np.eye(n) for n in shape])
    for form in (operator, regauged(data.draw(generators), operator)):
        sums = found_sums(form)
        assert_close(sums[0][0], plain, 1e-10, size)
        for found, masses, misfit in sums:
            assert_close(found, least_squares_fit(matrix, masses), 1e-10, size)
            assert_close(misfit * size, dense.norm(matrix - found), 1e-6, size)


@pytest.mark.parametrize("mass", [False, True])
@given(data=st.data(), sign=st.sampled_from([1, -1]))
def test_a_kronecker_sum_is_its_own_preconditioner(mass, data, sign):
    stiffness, masses = data.draw(strategies.kronecker_sums(data.draw(shapes()), mass, None))
    operator = sign * KroneckerSum(stiffness, masses)
    assert_close(preconditioner(operator), sign * dense.kronecker_sum(stiffness, masses), 1e-10)
    assert analyze(operator).misfit < 1e-12
    assert analyze(operator).sign == sign


def test_mass_matrices_of_two_modes_are_chosen_as_a_pair(rng):
    # K ⊗ M + M ⊗ K is a Kronecker sum with the masses (M, M) or (K, K), but not with (K, M).
    for _ in range(30):
        stiffness = [strategies.definite_matrix(rng, n) for n in (3, 5)]
        mass = [strategies.definite_matrix(rng, n, 4) for n in (3, 5)]
        expected = dense.kronecker_sum(stiffness, mass)
        assert_close(preconditioner(KroneckerSum(stiffness, mass)), expected, 1e-10)


@pytest.mark.parametrize("shape", [(5, 7), (4, 6, 5), (3, 4, 2, 5)])
@pytest.mark.parametrize("shift", [0.0, 30.0])
def test_finite_elements_with_a_reaction_term(shape, shift):
    stiffness, mass = zip(*map(elements, shape))
    operator = KroneckerSum(stiffness, mass) + shift * KroneckerProduct(mass)
    expected = dense.kronecker_sum(stiffness, mass) + shift * dense.kron(mass)
    assert_close(preconditioner(operator), expected, 1e-10)


@pytest.mark.parametrize("gauge", ["sparse", "random"])
@pytest.mark.parametrize(("d", "n", "scale"), [(3, 5, 1.0), (60, 12, 1e150), (4, 400, 1e-150)])
def test_diffusion_gives_the_laplacian(gauge, d, n, scale, rng):
    operator = problems.anisotropic_diffusion(d, n)
    analysis = analyze(scale * (regauged(rng, operator) if gauge == "random" else operator))
    separable, unit = analysis.separable, 2.0**analysis.operator.exponent / scale
    matrix = dense.tridiagonal(n, -1, 2, -1) * ((n + 1) / 20) ** 2
    lowest, *_, highest = np.linalg.eigvalsh(matrix)
    for pencil in separable.pencils:
        assert pencil.mass is None
        assert_close(unit * dense.array(pencil.stiffness), matrix - lowest * np.eye(n), 1e-10)
    assert unit * separable.floor == pytest.approx(d * lowest, rel=1e-7)
    assert unit * separable.ceiling == pytest.approx(d * highest, rel=0.01)


@given(shapes().flatmap(lambda shape: strategies.definite_operators(shape, None)))
def test_preconditioner_of_a_definite_operator_is_definite(case):
    matrix, analysis = preconditioner(case.operator), analyze(case.operator)
    assert_close(matrix, matrix.conj().T)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert (analysis.sign, analysis.indefinite, analysis.null_vector) == (1, False, None)


def test_an_indefinite_nearest_sum_is_not_used_as_it_is(rng):
    operator = regauged(rng, KroneckerProduct([np.diag([1.0, 100.0])] * 3) + identity((2, 2, 2)))
    assert np.linalg.eigvalsh(found_sums(operator)[0][0])[0] < 0
    ratios = scipy.linalg.eigvalsh(operator.to_dense(), preconditioner(operator))
    assert ratios[0] == pytest.approx(1, rel=0.1)
    assert ratios[-1] < 2.1
    assert not analyze(operator).indefinite


def test_modes_that_differ_a_little_keep_their_own_matrices():
    matrices = [stencil(6, -1, 2, -1) * (1 + 1e-6 * mode) for mode in range(3)]
    assert_close(preconditioner(KroneckerSum(matrices)), dense.kronecker_sum(matrices))


def test_drift_is_kept_apart_from_the_symmetric_part():
    matrices = [stencil(n, -1.5, 2, -0.5) for n in (4, 6, 5)]
    operator, matrix = KroneckerSum(matrices), dense.kronecker_sum(matrices)
    assert_close(preconditioner(operator), (matrix + matrix.T) / 2)
    assert_close(preconditioner(operator, general=True), matrix)


def test_an_indefinite_sum_is_noticed():
    operator = problems.laplace(3, 6) - identity((6, 6, 6)) / 10
    assert np.linalg.eigvalsh(operator.to_dense())[0] < 0
    assert analyze(operator).indefinite
    assert np.linalg.eigvalsh(preconditioner(operator))[0] > 0


@pytest.mark.parametrize("shape", [(4, 6, 5), (400, 2)])
def test_null_vector_of_the_neumann_laplacian(shape):
    differences = [np.diff(np.eye(n), axis=0) for n in shape]
    operator = KroneckerSum([d.T @ d for d in differences])
    analysis = analyze(operator)
    assert not analysis.indefinite
    assert_close(abs(full(analysis.null_vector)), np.full(shape, np.prod(shape) ** -0.5), 1e-9)
    assert scipy.linalg.eigvalsh(preconditioner(operator))[0] > 1e-6
