"""Whole problems, built and solved, against known solutions."""

import numpy as np
import pytest

import tensorfit
from tensorfit import ALSSolver, TensorTrain, TTNewtonSolver, problems
from tensorfit.problems import Axis, Box

METHODS = pytest.mark.parametrize("method", ["differences", "elements"])


@pytest.mark.parametrize("solver", [ALSSolver, TTNewtonSolver])
def test_elements_need_at_most_twice_the_iterations_of_differences(solver):
    iterations = {}
    for method in "differences", "elements":
        box = Box([Axis.uniform(0, 1, 30, method=method)] * 20)
        operator = box.diffusion() + box.reaction()
        rhs = box.source(problems.random_rhs(box.mode_sizes, random_state=0))
        fit = solver(rank=12, tol=1e-6, init="random", random_state=0).fit(operator, rhs)
        assert tensorfit.relative_residual(operator, fit.solution_, rhs) <= 1e-6
        iterations[method] = fit.n_iter_
    assert 0 < iterations["elements"] <= 2 * iterations["differences"]


@METHODS
def test_second_order_in_six_dimensions(method):
    d = 6
    matrix = np.eye(d) + 0.25 * (np.eye(d, k=1) + np.eye(d, k=-1))

    def source(x):
        # For u = Π sin(π x_k); no grid point is on the boundary, so the cotangents are finite.
        cot = 1 / np.tan(np.pi * x)
        factor = np.pi**2 * (d - 0.5 * (cot[:, 1:] * cot[:, :-1]).sum(axis=1)) + 2
        return factor * np.sin(np.pi * x).prod(axis=1)

    errors = []
    for n in 23, 47, 95:
        box = Box([Axis.uniform(0, 1, n, method=method)] * d)
        rhs = box.source(TensorTrain.from_function(source, box.points))
        u = tensorfit.solve(box.diffusion(matrix) + box.reaction(2), rhs, tol=1e-5)
        exact = TensorTrain.rank_one([np.sin(np.pi * x) for x in box.points])
        errors.append((u - exact).norm() / exact.norm())
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.15)


@METHODS
@pytest.mark.parametrize("ends", ["dirichlet", "neumann", "periodic"])
def test_all_terms_together_are_second_order_on_graded_meshes(method, ends):
    matrix, velocity = np.array([[1, 0.4], [0.4, 2]]), [1.5, np.cos]

    # u = g(x) g(y), where g and its slope vanish at both ends: it meets every condition.
    def g(t):
        return np.sin(t) ** 2, np.sin(2 * t), 2 * np.cos(2 * t)

    def rate(x):
        return 2 + np.sin(2 * x[:, 0] + 2 * x[:, 1])

    def source(x):
        (p, dp, ddp), (q, dq, ddq) = g(x[:, 0]), g(x[:, 1])
        drift = 1.5 * dp * q + np.cos(x[:, 1]) * p * dq
        return -(ddp * q + 0.8 * dp * dq + 2 * p * ddq) + drift + rate(x) * p * q

    def error(cells):
        t = np.linspace(0, 1, cells + 1)
        box = Box([Axis(np.pi * mesh, ends, method) for mesh in ((2 * t + t**2) / 3, t)])
        operator = box.diffusion(matrix) + box.drift(velocity) + box.reaction(rate)
        u = np.linalg.solve(operator.to_dense(), box.source(source).to_dense().ravel())
        miss = u - np.kron(*(g(x)[0] for x in box.points))
        return np.sqrt(np.kron(*box.weights) @ miss**2)

    assert np.log2(error(14) / error(28)) > 1.8


@METHODS
def test_cell_volume_that_is_no_float(method):
    box = Box([Axis.uniform(0, 1e-3, 4, "neumann", method)] * 120)
    u = tensorfit.solve(box.diffusion(1e-6) + box.reaction(2), box.source(6))
    assert u[(1,) * 120] == pytest.approx(3, rel=1e-4)


def test_implicit_euler_decays_at_the_rate_of_the_heat_equation():
    box = Box([Axis.uniform(0, 1, 20, method="elements")] * 3)
    operator = box.reaction(1) + 1e-4 * box.diffusion()
    u = start = TensorTrain.rank_one([np.sin(np.pi * x) for x in box.points])
    for _ in range(200):
        u = tensorfit.solve(operator, box.source(u))
    assert u.norm() / start.norm() == pytest.approx(0.553, abs=5e-4)
