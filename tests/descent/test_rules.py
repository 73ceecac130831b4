"""The direction rules on complex, general and singular operators, and what they spare."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    KroneckerProduct,
    KroneckerSum,
    RiemannianRichardson,
    TTNewtonSolver,
    TTOperator,
    TuckerNewtonSolver,
    manifolds,
    problems,
)
from tensorfit.descent import _descent, _newton
from tensorfit.manifolds._train import retract_by_splitting

from .. import dense
from ..dense import assert_close, full
from ..estimators.support import quiet_fit
from ..strategies import definite_matrix, embedded, normal, points, random_tensor, tangents
from .test_convergence import order

SOLVERS = {
    "tt newton": TTNewtonSolver,
    "block diagonal": partial(TTNewtonSolver, preconditioner="block_diagonal"),
    "tucker newton": TuckerNewtonSolver,
    "tt richardson": RiemannianRichardson,
    "tucker truncated": partial(RiemannianRichardson, format="tucker", variant="truncated"),
}


def hermitian_system(rng, dtype, shape=(4, 3, 5)):
    def matrices(condition):
        return [definite_matrix(rng, n, condition, dtype) for n in shape]

    return KroneckerSum(matrices(30), matrices(2)) + KroneckerProduct(matrices(2))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("left", "right"), [(complex, complex), (float, complex), (complex, float)]
)
def test_complex_systems_match_a_dense_solve(name, left, right, rng):
    operator = hermitian_system(rng, left)
    rhs = normal(rng, operator.mode_sizes, right)
    solution = SOLVERS[name](tol=1e-9).fit(operator, rhs).solution_
    assert_close(full(solution).ravel(), np.linalg.solve(operator.to_dense(), rhs.ravel()), 1e-7)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_phase_of_the_rhs_is_one_of_the_solution(name, rng):
    operator = hermitian_system(rng, complex)
    rhs = random_tensor(rng, "tt", operator.mode_sizes, 2, dtype=complex)
    plain, turned = (
        quiet_fit(SOLVERS[name](2, max_iter=3), operator, phase * rhs).solution_
        for phase in (1, np.exp(2j))
    )
    assert_close(full(turned), np.exp(2j) * full(plain), 1e-6)


@pytest.mark.parametrize(
    ("solver", "format"),
    [(TTNewtonSolver(forcing="quadratic"), "tt"), (TuckerNewtonSolver(), "tucker")],
)
def test_newton_is_quadratic_on_a_complex_sum(solver, format, rng):
    shape = (12, 14, 11)
    operator = KroneckerSum([definite_matrix(rng, n, 30, complex) for n in shape])
    truth, error = (random_tensor(rng, format, shape, 3, dtype=complex) for _ in range(2))
    start = truth + 0.02 * truth.norm() / error.norm() * error
    solver.set_params(rank=3, tol=1e-12, check_every=1).fit(operator, operator @ truth, start)
    assert order(solver.history_["residual"]) >= 1.7


def test_tucker_newton_solves_a_general_definite_operator(rng):
    shape = (3, 4, 3)
    matrix, rhs = definite_matrix(rng, 36, 1e3), rng.standard_normal(shape)
    solver = TuckerNewtonSolver(tol=1e-8).fit(TTOperator.from_dense(matrix, shape), rhs)
    assert_close(full(solver.solution_).ravel(), np.linalg.solve(matrix, rhs.ravel()), 1e-5)
    assert solver.n_iter_ <= 20


@pytest.mark.parametrize("make", [TTNewtonSolver, TuckerNewtonSolver])
def test_a_semidefinite_operator_is_never_called_indefinite(make):
    operator = KroneckerProduct([np.diag([1.0, 0, 2, 1]), dense.tridiagonal(5, -1, 2, -1), None])
    for seed in range(5):
        rhs = np.random.default_rng(seed).standard_normal((4, 5, 3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert not make(max_iter=15).fit(operator, rhs).converged_


@given(st.data())
def test_the_splitting_retraction_agrees_to_first_order(data):
    site = data.draw(points("tt"))
    ranks = [rank - 1 for rank in site.tensor.ranks[1:-1]]
    radius = min(dense.tails(site.entries, "tt", ranks), default=dense.norm(site.entries))
    tangent = data.draw(tangents(site))
    moved = retract_by_splitting(site.point, tangent, 1e-3 * radius)
    error = (full(moved.tensor) - site.entries).ravel() - 1e-3 * radius * embedded(
        site.point, tangent
    )
    assert dense.norm(error) <= 1e-5 * radius


def test_growth_yields_the_gradient_at_the_larger_point(monkeypatch, rng):
    grow, seen = _newton.grow_train, []

    def checked(problem, point, *arguments):
        if (grown := grow(problem, point, *arguments)) is not None:
            larger, gradient, _ = grown
            assert_close(full(manifolds.to_tensor(larger)), full(point.tensor))
            assert_close(gradient.data, _descent.at(problem, larger).model.gradient.data, scale=1)
            seen.append(larger.ranks)
        return grown

    monkeypatch.setattr(_newton, "grow_train", checked)
    operator = hermitian_system(rng, complex, (5, 4, 3, 6))
    TTNewtonSolver(init="random").fit(operator, normal(rng, operator.mode_sizes))
    assert len(seen) > 1


@pytest.mark.parametrize(
    ("make", "alpha", "needs_pcg"),
    [(TTNewtonSolver, 0.1, False), (TTNewtonSolver, 0.5, True), (TuckerNewtonSolver, 0.1, False)],
)
def test_pcg_runs_only_where_the_preconditioner_falls_short(make, alpha, needs_pcg, monkeypatch):
    calls, pcg = [], _newton.conjugate_gradients
    monkeypatch.setattr(
        _newton, "conjugate_gradients", lambda *a, **k: calls.append(1) or pcg(*a, **k)
    )
    monkeypatch.setattr(_newton, "_PLAIN_MISFIT", 1.0)
    operator = problems.anisotropic_diffusion(4, 14, alpha)
    make(tol=1e-5).fit(operator, problems.random_rhs(operator.mode_sizes, 0))
    assert bool(calls) == needs_pcg
