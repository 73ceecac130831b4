"""Stopping on the eigenvalues, and the checks of large vectors."""

import numpy as np
import pytest
import scipy.linalg

from tensorfit import (
    ConvergenceWarning,
    EigenSolver,
    KroneckerProduct,
    TTOperator,
    eigenpairs,
    problems,
)
from tensorfit.eigen import _pairs, _residuals
from tensorfit.operators import _residual

from .. import dense
from .support import ising_levels, narrow_start, xx_levels

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("unit", [1, 1e-30, 1e20])
def test_the_error_and_the_ranks_follow_value_tol(unit):
    operator, exact, ranks = unit * problems.heisenberg_chain(24, 0), xx_levels(24, 0, 1), []
    for value_tol in 1e-3, 1e-7:
        values, (vector,) = eigenpairs(operator, value_tol=value_tol * unit, tol=0)
        assert -1e-13 < values[0] / unit - exact[0] < 3 * value_tol
        ranks.append(max(vector.ranks))
    assert ranks[0] < 0.6 * ranks[1]


@pytest.mark.parametrize("field", [0.5, 0.6])
def test_two_close_levels_are_not_left_mixed(field):
    # They are 2e-5 and 4e-4 apart. A mixture has a far smaller residual than truncations leave.
    values, _ = eigenpairs(problems.ising_chain(16, field), value_tol=1e-8)
    assert abs(values[0] - ising_levels(16, field, 1)[0]) < 1e-7


def test_an_error_that_falls_slowly_is_waited_for():
    # One turned spin, whose wave packet spreads by a few sites a sweep.
    values, _ = eigenpairs(
        problems.heisenberg_chain(60, 0), sector=[([0, 1], 1)], value_tol=1e-6, max_iter=1000
    )
    assert abs(values[0] + np.cos(np.pi / 61)) < 1e-5


def test_a_mass_of_any_size():
    operator = problems.heisenberg_chain(9)
    mass = 1e-6 * KroneckerProduct([np.array([[2.0, 0.3], [0.3, 1.5]])] * 9)
    exact = scipy.linalg.eigvalsh(operator.to_dense(), mass.to_dense())[:3]
    with narrow_start():
        values, _ = eigenpairs(operator, 3, mass=mass, value_tol=1e-2)
    np.testing.assert_allclose(values, exact, rtol=0, atol=0.1)


def test_a_miss_names_value_tol():
    with pytest.warns(ConvergenceWarning, match=r"value_tol=1.0e-08.*Raise max_rank or value_tol"):
        solver = EigenSolver(value_tol=1e-8, max_rank=4).fit(problems.heisenberg_chain(16))
    assert not solver.converged_


def test_a_value_tol_below_the_rounding_of_the_values_is_told():
    with pytest.warns(ConvergenceWarning, match="value_tol is below the rounding level"):
        eigenpairs(problems.laplace(2, 3000), value_tol=1e-11)


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("is_sketched", [False, True])
def test_large_vectors_get_their_own_ranks_and_stay_orthogonal(has_mass, is_sketched, monkeypatch):
    operator, tol = problems.ising_chain(10, 1.5) * 1e5, 1e-3
    mass = KroneckerProduct([np.diag([1, 1.5])] * 10) * 1e-3 if has_mass else None
    shared = EigenSolver(4, tol=tol).fit(operator, mass).eigenvectors_
    monkeypatch.setattr(_residuals, "_PLAIN_ENTRIES", 0)
    if is_sketched:
        monkeypatch.setattr(_pairs, "_CHECK_SHARE", 0)
        monkeypatch.setattr(_residual, "norm_within", lambda *_: None)
    solver = EigenSolver(4, tol=tol).fit(operator, mass)
    assert solver.residual_is_bound_ == is_sketched
    assert sum(sum(x.ranks) for x in solver.eigenvectors_) < sum(sum(x.ranks) for x in shared)

    vectors = np.array([dense.full(x).ravel() for x in solver.eigenvectors_]).T
    images, weighted = operator.to_dense() @ vectors, mass.to_dense() @ vectors if mass else vectors
    values, scale = solver.eigenvalues_, solver.scale_
    np.testing.assert_allclose(vectors.T @ weighted, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(vectors.T @ images, np.diag(values), atol=30 * tol**2 * scale)
    norms = np.linalg.norm(images - weighted * values, axis=0) / np.linalg.norm(weighted, axis=0)
    ratios = solver.residuals_ * scale / norms
    assert 0.999 <= ratios.min() <= ratios.max() <= (1.25 if is_sketched else 1.003)


def test_slow_first_sweeps_leave_no_high_ranks_behind():
    # Majumdar and Ghosh's ring has two ground states of singlets, with the energy −3/8 per site.
    up, z, d = np.eye(2, k=1), np.diag([0.5, -0.5]), 20
    parts = [(z, z), (up / 2, up.T), (up.T / 2, up)]
    terms = [(1 / s, {i: a, (i + s) % d: b}) for i in range(d) for s in (1, 2) for a, b in parts]
    solver = EigenSolver(2).fit(TTOperator.from_terms([2] * d, terms))
    np.testing.assert_allclose(solver.eigenvalues_, -3 * d / 8)
    # Two sweeps pass through high ranks. They take a third to come down if all digits are kept.
    assert (solver.history_["rank"] > 100).sum() <= 2


def test_an_exact_start_is_not_swept():
    solver = EigenSolver(3).fit(problems.laplace(4, 500))
    assert (solver.converged_, solver.n_iter_) == (True, 0)
