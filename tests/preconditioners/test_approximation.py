"""The user's approximation, and the choice of a preconditioner without one."""

import numpy as np
import pytest
import scipy.linalg

from tensorfit import (
    ALSSolver,
    KroneckerProduct,
    KroneckerSum,
    RiemannianRichardson,
    TTNewtonSolver,
    TTOperator,
    TuckerNewtonSolver,
    identity,
    problems,
)
from tensorfit.preconditioners._analysis import analyze

from .. import dense
from .support import stencil
from .test_analysis import preconditioner

SOLVERS = [ALSSolver, TTNewtonSolver, TuckerNewtonSolver, RiemannianRichardson]


def radial(n):
    """−div((1 + x² + y²) grad u) by differences."""
    nodes, edges = np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)
    slope = np.diff(np.eye(n + 2)[:, 1:-1], axis=0) * (n + 1)
    own = slope.T * (1 + edges**2) @ slope
    plain, square = slope.T @ slope, np.diag(nodes**2)
    terms = [{0: own}, {1: own}, {0: plain, 1: square}, {0: square, 1: plain}]
    return TTOperator.from_terms((n, n), terms)


@pytest.mark.parametrize("n", [8, 16, 32])
def test_the_nearest_sum_does_not_degrade_with_the_mesh(n):
    ratios = scipy.linalg.eigvalsh(radial(n).to_dense(), preconditioner(radial(n)))
    assert ratios[-1] / ratios[0] < 2


def test_the_misfit_sees_a_potential_on_a_fine_mesh():
    n = 2000
    potential = KroneckerProduct([stencil(n, 1) * np.linspace(-0.1, 0.1, n)] * 2)
    assert analyze(problems.laplace(2, n) + potential).misfit > 0.01


def test_operators_far_from_a_sum_or_with_small_modes_are_not_decomposed(rng):
    far = KroneckerProduct(list(rng.standard_normal((3, 12, 12))))
    for operator in (far + 0.01 * identity(far.mode_sizes), problems.laplace(3, 4)):
        ALSSolver(tol=0.1).fit(operator, problems.random_rhs(operator.mode_sizes, 0))
        assert not analyze(operator).near_sum
        assert "_fit" not in vars(analyze(operator))


@pytest.mark.parametrize("make", SOLVERS)
@pytest.mark.parametrize("scale", [1, -1e40])
def test_every_solver_takes_a_sum_at_any_scale(make, scale):
    operator = problems.newton_potential(3, 10)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    solver = make(tol=1e-4).fit(operator, rhs, approximation=scale * problems.laplace(3, 10))
    assert (operator @ solver.solution_ - rhs).norm() <= 1e-4


@pytest.mark.parametrize("make", SOLVERS)
def test_a_product_that_is_the_operator_solves_at_once(make):
    operator = KroneckerProduct([stencil(n, -1, 2, -1) for n in (9, 200, 5)])
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    assert make().fit(operator, rhs, approximation=operator).n_iter_ == 0


@pytest.mark.parametrize("make", SOLVERS)
def test_a_product_that_is_not_symmetric_is_used_or_refused(make):
    factors = [stencil(n, -1, 2, -1) for n in (30, 40, 20)]
    operator = KroneckerProduct(factors)
    skewed = KroneckerProduct([f + stencil(f.shape[0], -1e-3, 0, 1e-3) for f in factors])
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    if make is ALSSolver:
        # The start of a product has the rank of F, and its residual shows how near it is.
        assert make(tol=0.3).fit(operator, rhs, approximation=skewed).n_iter_ == 0
        assert make().fit(operator, rhs, approximation=skewed).converged_
    else:
        with pytest.raises(ValueError, match=r"approximation.*not symmetric.*ALSSolver"):
            make().fit(operator, rhs, approximation=skewed)


def test_a_singular_sum_gets_its_floor_from_the_operator():
    neumann = KroneckerSum([d.T @ d for d in (np.diff(np.eye(n), axis=0) for n in (5, 6))])
    operator = neumann + KroneckerProduct([np.diag(np.linspace(0.1, 0.2, n)) for n in (5, 6)])
    analysis = analyze(operator, neumann)
    matrix = dense.operator([table.to_dense() for table in analysis.separable.tables])
    ratios = scipy.linalg.eigvalsh(operator.to_dense(), matrix)
    assert ratios[-1] / ratios[0] < 1.5


@pytest.mark.parametrize(
    ("approximation", "error", "words"),
    [
        (np.eye(64), TypeError, "KroneckerSum or a KroneckerProduct"),
        (problems.laplace(3, 5), ValueError, "mode 0"),
        (0 * problems.laplace(3, 4), ValueError, "zero"),
        (problems.anisotropic_diffusion(3, 4), ValueError, "coupling terms"),
        (KroneckerProduct([None, np.ones((4, 4)), None]), ValueError, "singular matrix in mode 1"),
    ],
)
def test_useless_approximations_are_refused(approximation, error, words):
    with pytest.raises(error, match=f"approximation.*{words}"):
        analyze(problems.laplace(3, 4), approximation)
