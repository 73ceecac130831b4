"""`solve` with only a tolerance, on each kind of problem, against sparse algebra."""

import warnings
from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTNewtonSolver,
    TTOperator,
    TuckerTensor,
    identity,
    problems,
    solve,
    solve_many,
)
from tensorfit.estimators import _solve
from tensorfit.linear._run import LinearRun
from tensorfit.problems import Axis, Box

from .. import dense, strategies
from .support import MAIN, each, quiet_fit


def residual(operator, x, rhs):
    """From the full vectors and a sparse matrix that is assembled from the dense cores."""
    chains = [scipy.sparse.identity(1)]
    for core in operator.to_cores():
        chains = [
            sum(scipy.sparse.kron(chain, block, "csr") for chain, block in zip(chains, blocks))
            for blocks in np.moveaxis(core, 3, 0)
        ]
    entries = dense.full(rhs).ravel()
    return dense.norm(chains[0] @ dense.full(x).ravel() - entries) / dense.norm(entries)


def contrast(mass):
    axes = [Axis(np.linspace(0, 1, n) ** 1.5, method="elements") for n in (11, 16, 9, 13)]
    stiffness = [axis.stiffness(lambda x: 1e4 ** np.sin(3 * x)) for axis in axes]
    return KroneckerSum(stiffness, [axis.mass() for axis in axes] if mass else None)


def bump():
    """−div(a ∇u) for a = 1 + 1e4 exp(−20 |x − ½|²), which does not separate."""
    axes = [Axis(np.linspace(0, 1, n) ** 1.5, method="elements") for n in (19, 24, 16)]
    terms = [
        KroneckerSum([axis.stiffness(a) for axis in axes], [axis.mass(a) for axis in axes])
        for a in (1.0, lambda x: np.exp(-20 * (x - 0.5) ** 2))
    ]
    return terms[0] + 1e4 * terms[1]


def convection(speed):
    box = Box([Axis.uniform(0, 1, n) for n in (12, 9, 14, 10)])
    return box.diffusion() + box.drift([speed, -speed, lambda x: speed * x, 0])


def products():
    stiffness = [dense.tridiagonal(n, -1, 2, -1) for n in (9, 7, 8, 10)]
    return sum(
        KroneckerProduct([k if mode == own else None for mode, k in enumerate(stiffness)])
        for own in range(4)
    )


def near_identity(rng):
    bonds = (1, 3, 3, 3, 3, 1)
    cores = [rng.standard_normal((a, 4, 4, b)) / 6 for a, b in zip(bonds, bonds[1:])]
    return identity([4] * 5) + TTOperator(cores)


OPERATORS = {
    "diffusion": lambda rng: problems.anisotropic_diffusion(5, 8),
    "small modes": lambda rng: problems.anisotropic_diffusion(9, 3),
    "large mode": lambda rng: Box([Axis.uniform(0, 1, n) for n in (6, 700, 5)]).diffusion(
        dense.tridiagonal(3, 0.3, 1, 0.3)
    ),
    "potential": lambda rng: problems.newton_potential(4, 10),
    "random gauge": lambda rng: strategies.regauged(rng, problems.anisotropic_diffusion(4, 10)),
    "contrast": lambda rng: contrast(False),
    "contrast with mass": lambda rng: contrast(True),
    "mass in a random gauge": lambda rng: strategies.regauged(rng, contrast(True)),
    "bump": lambda rng: bump(),
    "convection": lambda rng: convection(5.0),
    "strong convection": lambda rng: convection(60.0),
    "kronecker products": lambda rng: products(),
    "near identity": near_identity,
    "negative definite": lambda rng: -problems.anisotropic_diffusion(4, 9),
    "helmholtz": lambda rng: problems.laplace(3, 16) - 0.3 * identity([16] * 3),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("format", strategies.FORMATS)
def test_the_tolerance_is_reached_in_the_format_of_the_rhs(name, format, rng):
    operator = OPERATORS[name](rng)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    rhs = rhs.to_tucker() if format == "tucker" else rhs
    x = solve(operator, rhs, tol=1e-6)
    assert type(x) is type(rhs)
    assert residual(operator, x, rhs) <= 1e-6


@pytest.mark.parametrize("name", ["contrast with mass", "mass in a random gauge"])
def test_mass_matrices_are_found(name, rng):
    operator = OPERATORS[name](rng)
    solver = ALSSolver().fit(operator, problems.random_rhs(operator.mode_sizes, 0))
    assert solver.history_["inner_iterations"].sum() <= 10


@pytest.mark.parametrize("format", [TensorTrain, TuckerTensor])
@pytest.mark.parametrize("drift", [0, 3])
def test_large_three_dimensional_grids(format, drift, monkeypatch):
    monkeypatch.setattr(_solve, "_TUCKER_SIZE", 20)
    box = Box([Axis.uniform(0, 1, n) for n in (30, 20, 25)])
    operator = box.diffusion(dense.tridiagonal(3, 0.3, 1, 0.3)) + box.drift([drift] * 3)
    rhs = format.random(box.mode_sizes, 1, 0)
    x = solve(operator, rhs, tol=1e-5)
    assert type(x) is format
    assert residual(operator, x, rhs) <= 1e-5


@pytest.mark.parametrize("format", [TensorTrain, TuckerTensor])
def test_a_miss_gives_one_warning(format):
    operator = problems.anisotropic_diffusion(4, 8)
    with pytest.warns(ConvergenceWarning, match="rank is the limit") as caught:
        x = solve(operator, format.random(operator.mode_sizes, 1, 0), max_rank=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert max(x.ranks) == 3


@each(MAIN)
@pytest.mark.parametrize("name", ["diffusion", "potential"])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_ranks_are_close_to_the_least_that_suffice(make, name, tol):
    build = problems.anisotropic_diffusion if name == "diffusion" else problems.newton_potential
    operator = build(3, 30)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    found = max(make(tol=tol).fit(operator, rhs).ranks_)
    # No rank below (found − 2) / 1.5 may suffice.
    too_low = int(np.ceil((found - 2) / 1.5)) - 1
    assert not quiet_fit(ALSSolver(max(too_low, 1), tol=tol), operator, rhs).converged_


def test_implicit_euler_steps_follow_the_closed_form():
    d, n, step = 10, 12, 0.05
    operator = identity([n] * d) + step * problems.laplace(d, n)
    waves = [np.sin(k * np.pi * np.arange(1, n + 1) / (n + 1)) for k in (1, 2)]
    rates = [d * (2 - 2 * np.cos(k * np.pi / (n + 1))) * ((n + 1) / 20) ** 2 for k in (1, 2)]
    modes = [TensorTrain.rank_one([wave] * d) for wave in waves]
    solver, x = ALSSolver(tol=1e-9, warm_start=True), modes[0] + modes[1]
    for _ in range(100):
        x = solver.fit(operator, x).solution_
        assert max(x.ranks) <= 2
    exact = reduce(
        TensorTrain.__add__, [mode * (1 + step * rate) ** -100 for mode, rate in zip(modes, rates)]
    )
    assert (x - exact).norm() <= 1e-7 * exact.norm()


@each(MAIN)
@pytest.mark.parametrize("method", ["differences", "elements"])
@pytest.mark.parametrize("power", [3.5, 4])
def test_boundary_layer_meshes(make, method, power):
    box = Box([Axis(np.linspace(0, 1, n) ** power, method=method) for n in (150, 120)])
    operator, rhs = box.diffusion(), box.source(1)
    solver = make(tol=1e-4).fit(operator, rhs)
    assert solver.residual_ == pytest.approx(residual(operator, solver.solution_, rhs), rel=0.01)
    assert make(tol=2e-4).fit(operator, rhs, solver.solution_).n_iter_ == 0


@pytest.mark.parametrize("method", ["differences", "elements"])
def test_graded_meshes_at_high_order(method):
    box = Box([Axis(np.linspace(0, 1, 14) ** 2, method=method)] * 70)
    operator, rhs = box.diffusion() + box.drift(1), box.source(1)
    x = solve(operator, rhs, tol=1e-4)
    assert (operator @ x - rhs).log_norm() - rhs.log_norm() <= np.log(1e-4)
    assert max(x.ranks) <= 15


def test_a_steeply_graded_mesh_is_seen_to_be_solved(rng):
    nodes = np.cumsum([0, *np.geomspace(1, 1e-4, 19)])
    operator = Box([Axis(nodes, method="elements")] * 5).diffusion()
    rhs = TensorTrain.ones(operator.mode_sizes)
    x = solve(operator, rhs, tol=1e-7, random_state=rng)
    assert dense.norm(operator @ x.to_dense() - 1) <= 1.003e-7 * rhs.norm()


@pytest.mark.parametrize("shape", [(700,), (300, 40)])
def test_an_indefinite_kronecker_sum_is_preconditioned_exactly(shape):
    operator = KroneckerSum([dense.tridiagonal(n, -1, 1.7, -1) for n in shape])
    rhs = problems.random_rhs(shape, 0)
    assert residual(operator, solve(operator, rhs, tol=1e-8), rhs) <= 1e-8


def test_a_list_of_cores_is_no_rhs():
    operator = problems.laplace(3, 5)
    with pytest.raises(TypeError, match=r"TensorTrain\(rhs\)"):
        solve(operator, problems.random_rhs(operator.mode_sizes, 0).cores)


def test_symmetry_survives_a_badly_conditioned_gauge(rng):
    plain = problems.anisotropic_diffusion(12, 60)
    drift = KroneckerSum([dense.tridiagonal(60, -1e-3, 0, 1e-3)] * 12)

    def mixed(operator):
        cores = operator.to_cores()
        for bond in range(11):
            left, _, right = np.linalg.svd(rng.standard_normal((3, 3)))
            change = left * [1, 0.1, 3e-3] @ right
            cores[bond] = cores[bond] @ change
            cores[bond + 1] = np.tensordot(np.linalg.inv(change), cores[bond + 1], 1)
        return TTOperator(cores)

    rhs = problems.random_rhs(plain.mode_sizes, 0)
    x = TTNewtonSolver(tol=1e-2).fit(mixed(plain), rhs).solution_
    assert (plain @ x - rhs).norm() <= 1e-2
    with pytest.raises(ValueError, match="not symmetric"):
        TTNewtonSolver().fit(mixed(plain + drift), rhs)


def test_a_dense_rhs_of_low_rank_keeps_no_noise(monkeypatch):
    grid = np.linspace(0, 1, 300)
    array = np.sin(3 * grid[:, None] + grid)
    operator, seen = problems.laplace(2, 300), []

    def spy(method, problem, listener):
        seen.append(problem.rhs.ranks)
        return LinearRun(method, problem, listener)

    monkeypatch.setattr("tensorfit.estimators._base.LinearRun", spy)
    x = solve(operator, array, tol=1e-8)
    assert seen == [(1, 2, 1)]
    assert dense.norm(operator @ dense.full(x) - array) <= 1e-8 * dense.norm(array)


def test_a_start_for_a_zero_rhs_points_to_steady_state():
    operator, zero = problems.laplace(2, 4), np.zeros((4, 4))
    with pytest.warns(UserWarning, match="steady_state") as caught:
        assert solve(operator, zero, x0=np.ones((4, 4))).norm() == 0
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(operator, zero, x0=zero)


def test_max_iter_limits_solve_and_solve_many():
    operator = problems.anisotropic_diffusion(4, 8)
    rhs = problems.random_rhs(operator.mode_sizes, 0)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solve(operator, rhs, 1e-12, max_iter=0)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solve_many([(operator, rhs)], 1e-12, max_iter=0)


@each(MAIN)
def test_an_approximation_is_checked_and_leaves_the_answer_true(make):
    operator = problems.newton_potential(3, 12)
    rhs, laplace = problems.random_rhs(operator.mode_sizes, 0), problems.laplace(3, 12)
    solver = make().fit(operator, rhs, approximation=laplace)
    assert residual(operator, solver.solution_, rhs) <= 1e-6
    for wrong in (np.eye(12), problems.laplace(3, 11)):
        with pytest.raises((TypeError, ValueError), match="approximation"):
            make().fit(operator, rhs, approximation=wrong)
