"""L⁻¹ F as the start: it solves a Kronecker sum, at a bounded cost."""

import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from tensorfit import ALSSolver, KroneckerProduct, KroneckerSum, TensorTrain, identity, problems
from tensorfit._clock import OutOfTimeError
from tensorfit.preconditioners import _rational_krylov, _sylvester
from tensorfit.preconditioners._analysis import analyze
from tensorfit.preconditioners._exponential_sums import reciprocal_quadrature
from tensorfit.preconditioners._protocol import Target
from tensorfit.preconditioners._quadrature_solve import _quadrature, _SmallMode

from ..strategies import random_tensor
from .support import elements, stencil

LAPLACE, UNIT = problems.laplace(4, 12), identity((12,) * 4)
LOWEST = 4 * (np.pi / 20) ** 2


def mesh(matrix, mass=None):
    mass = scipy.sparse.identity(matrix.shape[0]) if mass is None else mass
    return scipy.sparse.kron(matrix, mass) + scipy.sparse.kron(mass, matrix)


def damped_elements():
    stiffness, mass = zip(*map(elements, (300, 10, 12)))
    return KroneckerSum(stiffness, mass) - (60 + 30j) * KroneckerProduct(mass)


def mesh_with_mass():
    stiffness, mass = elements(20)
    return KroneckerSum([mesh(stiffness, mass), stiffness], [scipy.sparse.kron(mass, mass), mass])


SUMS = {
    "negative": lambda: -LAPLACE,
    "phase": lambda: np.exp(2j) * LAPLACE,
    "damped Helmholtz": lambda: LAPLACE - (1 + 0.5j) * 2 * LOWEST * UNIT,
    "resolvent": lambda: (LOWEST - 0.2j) * UNIT - LAPLACE,
    "Schrödinger step": lambda: UNIT + 0.7j * LAPLACE,
    "convection": lambda: KroneckerSum([stencil(n, -1.2, 2, -0.8) for n in (12, 10, 14)]),
    "long convection": lambda: KroneckerSum([stencil(400, -1.005, 2, -0.995)] * 2),
    "long magnetic": lambda: KroneckerSum(
        [stencil(300, 1) * 2 + stencil(300, 1, 0, 0) * 1j - stencil(300, 0, 0, 1) * 1j] * 2
    ),
    "long damped elements": damped_elements,
    "mesh": lambda: KroneckerSum([mesh(stencil(30, -1, 2, -1))] * 2),
    "mesh with signs flipped": lambda: KroneckerSum([mesh(stencil(20, 1, 2, 1))] * 2),
    "mesh with mass": mesh_with_mass,
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize(("rank", "dtype"), [(1, float), (2, complex)])
def test_the_start_solves_a_kronecker_sum(name, rank, dtype, rng):
    operator = SUMS[name]()
    rhs = random_tensor(rng, "tt", operator.mode_sizes, rank, dtype=dtype)
    solver = ALSSolver(tol=1e-7).fit(operator, rhs)
    assert (operator @ solver.solution_ - rhs).norm() <= 1e-7 * rhs.norm()
    # The errors of the start are estimated, so it may miss by a little.
    assert solver.history_["residual"][0] <= 3e-7
    assert solver.solution_.dtype == np.result_type(operator.dtype, dtype)


@pytest.mark.parametrize("name", ["mesh", "mesh with mass"])
def test_a_mesh_is_factorized_three_times_at_most(name, monkeypatch):
    calls, factorize = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or factorize(*a, **k)
    )
    operator = SUMS[name]()
    ALSSolver(tol=1e-8).fit(operator, problems.random_rhs(operator.mode_sizes, 0))
    assert 1 <= len(calls) <= 3


@pytest.mark.parametrize(("ramp", "projections"), [(0, 1), (1e-6, 2)])
@pytest.mark.parametrize("order", [2, 3])
def test_equal_modes_share_a_basis_only_for_equal_loads(order, ramp, projections):
    line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (30, 30))
    operator, load = (
        KroneckerSum([scipy.sparse.kronsum(line, line)] * order),
        np.linspace(1, 2, 900),
    )
    rhs = TensorTrain.rank_one([load] * (order - 1) + [-3 * load + ramp * np.sin(np.arange(900))])
    module = _sylvester if order == 2 else _rational_krylov
    with mock.patch.object(module, "Projection", wraps=_rational_krylov.Projection) as spy:
        solver = ALSSolver(tol=1e-8, max_iter=0).fit(operator, rhs)
    assert solver.converged_
    assert spy.call_count == projections


@pytest.mark.parametrize("checks", [0, 3, 7])
def test_a_start_that_runs_out_of_time_is_rough_but_of_use(checks, monkeypatch):
    rhs, analysis = TensorTrain.random(LAPLACE.mode_sizes, 5, 0), analyze(LAPLACE)
    calls = itertools.count()

    def checkpoint(operations):
        if next(calls) == checks:
            raise OutOfTimeError

    monkeypatch.setattr("tensorfit.preconditioners._summation.checkpoint", checkpoint)
    target = Target(1e-10, [999] * 3, 1.0)
    start = analysis.general.solve(rhs, target) / 2.0**analysis.operator.exponent
    assert max(start.ranks) <= 16
    assert 1e-6 < (LAPLACE @ start - rhs).norm() < 0.3


@pytest.mark.parametrize("angle", [0.5, 1.0, 1.45])
@pytest.mark.parametrize("doubling", [False, True])
def test_the_quadrature_holds_in_its_sector(angle, doubling):
    points = np.outer(np.geomspace(2, 5e4, 50), np.exp(1j * np.linspace(-angle, angle, 5)))
    rule = reciprocal_quadrature(2, 5e4, 1e-6, angle, doubling)
    assert np.abs(rule(points) * points - 1).max() < 2e-6


@pytest.mark.parametrize("floor", [-1 - 1j, -1 + 0.4j, 0.1 - 2j])
def test_the_quadrature_holds_on_a_ray_from_a_complex_floor(floor):
    values, angle = np.geomspace(1, 4e3, 3000) - 1, abs(np.angle(floor)) / 2
    rule = _quadrature([_SmallMode(values, None)], floor, angle, 1e-7)
    assert np.abs(rule(floor + values) * (floor + values) - 1).max() < 2e-7
