"""The 1D matrices against stencils, exact integrals and convergence orders."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from tensorfit.problems import Axis

METHODS = pytest.mark.parametrize("method", ["differences", "elements"])
ENDS = ["dirichlet", "neumann", ("dirichlet", "neumann"), ("neumann", "dirichlet"), "periodic"]
NODES = np.array([-1.0, -0.7, 0.1, 0.3, 1.2, 2.0])


@pytest.mark.parametrize(
    ("ends", "points"),
    list(zip(ENDS, [[3, 6, 9], [0, 6, 12], [4, 8, 12], [0, 4, 8], [0, 4, 8]])),
)
def test_uniform_points(ends, points):
    np.testing.assert_allclose(Axis.uniform(0, 12, 3, ends).points, points)


def test_periodic_stencils():
    axis, h = Axis.uniform(0.1, 0.8, 7, "periodic"), 0.1
    shift, eye = np.roll(np.eye(7), 1, axis=1), np.eye(7)
    np.testing.assert_allclose(axis.stiffness().toarray(), (2 * eye - shift - shift.T) / h)
    np.testing.assert_array_equal(axis.derivative().toarray(), (shift - shift.T) / 2)
    np.testing.assert_allclose(axis.weights, h)
    np.testing.assert_array_equal(axis.mass().toarray(), axis.weights[0] * eye)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("coefficient", [2.5, lambda x: 1 + x + x**3])
def test_elements_are_the_integrals_of_hat_functions(ends, coefficient):
    axis = Axis(NODES, ends, "elements")
    t, w = np.polynomial.legendre.leggauss(6)
    x = (NODES[:-1, None] + np.outer(np.diff(NODES), (t + 1) / 2)).ravel()
    dx = np.outer(np.diff(NODES), w / 2).ravel()
    nodal = np.equal.outer(axis.points, NODES).astype(float)
    nodal[0, -1] += ends == "periodic"
    hats = np.array([np.interp(x, NODES, row) for row in nodal])
    slopes = np.repeat(np.diff(nodal) / np.diff(NODES), 6, axis=1)
    weighted = dx * (coefficient(x) if callable(coefficient) else coefficient)
    for build, left, right in [
        (axis.stiffness, slopes, slopes),
        (axis.mass, hats, hats),
        (axis.derivative, hats, slopes),
    ]:
        matrix = build(coefficient)
        assert isinstance(matrix, scipy.sparse.csr_array)
        np.testing.assert_allclose(matrix.toarray(), left * weighted @ right.T, atol=1e-13)
    np.testing.assert_allclose(axis.weights, hats @ dx)


@METHODS
@pytest.mark.parametrize(
    ("ends", "k", "phase"),
    list(zip(ENDS, np.pi * np.array([1, 1, 0.5, 0.5, 2]), [0, np.pi / 2, 0, np.pi / 2, 1])),
)
def test_second_order_on_a_graded_mesh(method, ends, k, phase):
    def a(x):
        return 2 + np.sin(2 * np.pi * x)

    def error(cells):
        t = np.linspace(0, 1, cells + 1)
        axis = Axis((t + t**2) / 2, ends, method)
        x = axis.points
        u, slope = np.sin(k * x + phase), k * np.cos(k * x + phase)
        f = a(x) * k**2 * u + (a(x) - 2 * np.pi * np.cos(2 * np.pi * x)) * slope + a(x) * u
        matrix = axis.stiffness(a) + axis.derivative(a) + axis.mass(a)
        return np.abs(scipy.sparse.linalg.spsolve(matrix.tocsc(), axis.mass() @ f) - u).max()

    assert np.log2(error(100) / error(200)) == pytest.approx(2, abs=0.15)


@METHODS
def test_coefficient_may_be_singular_at_a_dirichlet_end(method):
    axis = Axis.uniform(0, 1, 50, method=method)
    u = axis.points * (1 - axis.points)
    assert u @ axis.mass(lambda x: 1 / x) @ u == pytest.approx(1 / 12, rel=1e-2)


@METHODS
def test_one_periodic_cell(method):
    axis = Axis([0, 2], "periodic", method)
    assert axis.stiffness().nnz == axis.derivative().nnz == 0
    np.testing.assert_allclose(axis.mass().toarray(), [[2]])


def test_axis_shares_no_array():
    nodes = NODES.copy()
    axis = Axis(nodes)
    nodes[:] = axis.points[:] = axis.nodes[:] = 0
    axis.mass(lambda x: np.multiply(x, 2, out=x))
    np.testing.assert_array_equal(axis.nodes, NODES)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: Axis([0, 1, 1, 2]), ValueError, r"nodes\[2\]"),
        (lambda: Axis([0, 1]), ValueError, "at least 3"),
        (lambda: Axis([0, np.nan, 1]), ValueError, "nodes contains NaN"),
        (lambda: Axis(NODES, "robin"), ValueError, "ends must be one of"),
        (lambda: Axis(NODES, ["neumann"] * 3), ValueError, "pair"),
        (lambda: Axis(NODES, ("periodic", "neumann")), ValueError, "for both"),
        (lambda: Axis(NODES, method="spectral"), ValueError, "method"),
        (lambda: Axis.uniform(1, 0, 4), ValueError, "start must be below stop"),
        (lambda: Axis.uniform(0, 1, 1, "neumann"), ValueError, "n must be at least 2"),
        (lambda: Axis(NODES).mass(np.ones(4)), TypeError, "np.interp"),
        (lambda: Axis(NODES).stiffness(lambda x: x[1:]), ValueError, "one value per"),
        (lambda: Axis(NODES).derivative(lambda x: x * np.nan), ValueError, "NaN"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
