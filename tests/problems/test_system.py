"""Whole problems on a Box: boundary data, coefficients, upwinding and reading the solution."""

import warnings

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import tensorfit
from tensorfit import TensorTrain, TuckerTensor
from tensorfit.problems import Axis, Box

from .manufactured import Manufactured, dense_solve, ends

METHODS = pytest.mark.parametrize("method", ["differences", "elements"])
BOX = Box([Axis.uniform(0, 1, 5), Axis.uniform(1, 2, 4, "neumann"), Axis.uniform(0, 1, 3)])


def grid(vectors):
    return np.stack(np.meshgrid(*vectors, indexing="ij"), axis=-1).reshape(-1, len(vectors))


def tabulated(function, vectors):
    return function(grid(vectors)).reshape([len(vector) for vector in vectors])


def assert_close(actual, expected, tol=1e-7):
    actual, expected = np.asarray(actual), np.asarray(expected)
    np.testing.assert_allclose(actual, expected, atol=tol * np.abs(expected).max(), rtol=0)


@METHODS
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
def test_second_order_in_four_dimensions(method, kind):
    problem, errors = Manufactured(4), []
    for cells in 6, 12:
        box = Box([Axis(np.linspace(0, 1, cells + 1), ends([kind] * 2), method)] * 4)
        x = tensorfit.solve(*box.system(**problem.arguments([[kind] * 2] * 4)), tol=1e-6)
        nodes = grid([np.linspace(0, 1, 7)] * 4)
        errors.append(np.linalg.norm(box.evaluate(x, nodes) - problem.u(nodes)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@METHODS
def test_second_order_with_complex_data_that_differ_from_face_to_face(method):
    problem, errors = Manufactured(2, amplitude=1 + 2j, rate=-9 + 3j), []
    conditions = ("dirichlet", "robin"), ("neumann", "dirichlet")
    for cells in 10, 20:
        t = np.linspace(0, 1, cells + 1)
        meshes = (t + t**2) / 2, 0.5 + t
        box = Box([Axis(mesh, ends(pair), method) for mesh, pair in zip(meshes, conditions)])
        x = dense_solve(*box.system(**problem.arguments(conditions)))
        errors.append(np.abs(x - tabulated(problem.u, box.nodes)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@METHODS
def test_second_order_where_two_robin_faces_meet(method):
    problem, errors = Manufactured(2), []
    for cells in 16, 32:
        box = Box([Axis.uniform(0, 1, cells + 1, "neumann", method)] * 2)
        x = dense_solve(*box.system(**problem.arguments([["robin"] * 2] * 2)))
        errors.append(np.abs(x - tabulated(problem.u, box.nodes)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_solution_carries_its_own_boundary_values():
    box = Box([Axis.uniform(0, 1, 7, method="elements"), Axis.uniform(0, 2, 4, "periodic")])
    systems = [box.system(dirichlet={(0, "right"): value}) for value in (1, 5, 0)]
    points = np.array([[1, 2], [0.95, 1.9], [0, 0]])
    for system, value in zip(systems, (1, 5, 0)):
        x = dense_solve(*system)
        assert_close(box.evaluate(x, points), value * points[:, 0])
        assert box.integrate(x) == pytest.approx(value)


def test_dirichlet_data_keep_symmetry_and_rank():
    operator, _ = BOX.system(reaction=2, dirichlet=1)
    assert operator.ranks == (1, 2, 2, 1)
    assert_close(operator.T, operator, 1e-14)
    assert np.linalg.eigvalsh(operator.to_dense())[0] > 0


def test_first_face_counts_at_an_edge():
    box = Box([Axis.uniform(0, 1, 3)] * 2)
    x = dense_solve(*box.system(dirichlet={(1, "left"): 4, (0, 0): 8}))
    assert_close(
        box.evaluate(x, [[0, 0], [0, 0.5], [0.5, 0], [0.5, 1], [0.5, 0.5]]), [4, 8, 4, 0, 3]
    )


@METHODS
@pytest.mark.parametrize("where", ["points", "nodes"])
def test_time_step_keeps_a_steady_state(method, where):
    box = Box([Axis.uniform(0, 1, 6, method=method)] * 2)

    def plane(p):
        return 1 + p @ [1, 2]

    start = tabulated(plane, getattr(box, where))
    x = dense_solve(*box.system(1e-4, reaction=1, source=start, dirichlet=plane))
    assert_close(x, tabulated(plane, box.nodes))


def test_source_of_an_interpolated_solution_is_its_mass(rng):
    box = Box([Axis([0, 0.1, 0.5, 0.6, 1], method="elements")] * 2)
    u = rng.standard_normal(box.mode_sizes)
    assert_close(box.source(lambda p: box.evaluate(u, p)), box.mass() @ u)


def test_boundary_data_as_tensors():
    def g(p):
        return np.sin(p @ [1, 2, 3])

    expected = BOX.system(dirichlet=g, robin=(2, g))[1]
    values = tabulated(g, BOX.nodes)
    assert_close(BOX.system(dirichlet=values, robin=(2, values))[1], expected)
    dirichlet = {(k, end): values.take(-end, axis=k) for k in (0, 2) for end in (0, 1)}
    robin = {(1, end): (np.full((5, 3), 2), values[:, -end]) for end in (0, 1)}
    operator, rhs = BOX.system(dirichlet=dirichlet, robin=robin)
    assert_close(rhs, expected)
    assert_close(operator, BOX.system(dirichlet=g, robin=(2, g))[0])


@METHODS
def test_jump_between_cells_is_exact(method):
    box = Box([Axis.uniform(0, 1, 9, method=method), Axis.uniform(0, 1, 3, "neumann", method)])
    system = box.system(lambda p: np.where(p[:, 0] < 0.5, 1, 9), dirichlet={(0, "right"): 1})
    assert_close(box.evaluate(dense_solve(*system), [[0.5, 0.3]]), [0.9])


@METHODS
@pytest.mark.parametrize("upwind", [False, True])
def test_forms_of_a_drift_agree(method, upwind, rng):
    box = Box([Axis(np.sort(rng.uniform(1, 2, n)), "neumann", method) for n in (3, 4, 5)])
    matrix = rng.uniform(0.5, 1, (3, 3)) * [[1], [-1], [1]]
    expected = box.drift(matrix, upwind).to_dense()
    listed = [lambda p, row=row: p @ row for row in matrix]
    tensors = [TuckerTensor.from_dense(tabulated(item, box.points)) for item in listed]
    for form in listed, tensors, lambda p: p @ matrix.T, matrix.tolist():
        assert_close(box.drift(form, upwind), expected)


@pytest.mark.parametrize(
    "function", [lambda p: p[:, 1], lambda p: p[..., 1], lambda p: p.T[1], lambda p: p @ [0, 1, 0]]
)
def test_component_may_be_a_function_of_points(function):
    assert_close(
        BOX.drift([function, lambda y: 2.0, np.cos]),
        BOX.drift(np.eye(3, k=1) * [0, 1, 0]) + BOX.drift([0, 2, np.cos]),
    )


def test_function_of_a_coordinate_may_return_a_table():
    table = np.cos(BOX.points[0])
    assert_close(BOX.drift([lambda x: table, 0, 0]), BOX.drift([np.cos, 0, 0]))


@METHODS
def test_forms_of_a_diffusion_agree(method):
    box = Box([Axis([0, 0.2, 0.3, 1], "neumann", method), Axis([1, 2, 4], "neumann", method)])

    def a(p):
        return 1 + p[:, 0]

    x, y = box.axes
    across = tensorfit.KroneckerProduct([x.mass(lambda t: 1 + t), y.stiffness()])
    values = tabulated(a, box.points)
    assert_close(box.diffusion(values), box.diffusion([lambda t: 1 + t, 0]) + across)
    assert_close(box.diffusion([values, TensorTrain.from_dense(values)]), box.diffusion(values))
    assert_close(box.diffusion([a, a]), box.diffusion(a))
    if method == "elements":
        assert_close(box.diffusion(a), box.diffusion(values))
    assert_close(box.diffusion([a, 2]), box.diffusion([lambda t: 1 + t, 2]))


ROTATION = np.array([[0.3, 1.0], [-1.0, 0.0]])


@pytest.mark.parametrize("drift", [[1, -2], [np.sin, 1], ROTATION, lambda p: np.sin(p @ ROTATION)])
def test_upwinding_obeys_the_maximum_principle(drift):
    box = Box([Axis.uniform(-1, 1, 12)] * 2)
    problem = {"diffusion": 1e-3, "drift": drift, "dirichlet": {(0, "left"): 1, (1, "right"): 1}}
    x = dense_solve(*box.system(**problem, upwind=True))
    assert x.min() > -1e-9
    assert x.max() < 1 + 1e-9
    with pytest.warns(RuntimeWarning, match="may oscillate.*upwind=True"):
        x = dense_solve(*box.system(**problem))
    assert x.min() < -0.01 or x.max() > 1.01


def test_upwind_stencil_and_pure_transport():
    axis = Axis.uniform(0, 1, 4, ("dirichlet", "neumann"))
    assert_close(axis.derivative(2, upwind=True).toarray(), 2 * (np.eye(4) - np.eye(4, k=-1)))
    box = Box([axis])
    assert_close(dense_solve(*box.system(0, drift=1, dirichlet=3, upwind=True)), [3] * 5)


def test_warning_starts_at_peclet_number_one():
    box = Box([Axis.uniform(0, 1, 99), Axis.uniform(0, 1, 9)] * 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        box.system(drift=[200, 20] * 3)
    with pytest.warns(RuntimeWarning, match="is 1.05 in mode 3"):
        box.system(drift=[200, 20, 0, -21, 0, 0])


def test_evaluate_is_multilinear_interpolation(rng):
    x = TuckerTensor.random(BOX.mode_sizes, 2, random_state=0)
    full = np.pad(x.to_dense(), [(1, 1), (0, 0), (1, 1)])
    points = np.vstack([rng.random((50, 3)) + np.array([0, 1, 0]), grid(BOX.nodes)])
    assert_close(BOX.evaluate(x, points), RegularGridInterpolator(BOX.nodes, full)(points), 1e-13)
    assert_close(BOX.nodal_values(x), full, 1e-13)
    assert BOX.evaluate(x, np.zeros((0, 3))).shape == (0,)


def test_negative_corner_of_a_large_box_is_found():
    box = Box([Axis.uniform(0, 1, 20)] * 10)
    with pytest.raises(ValueError, match="diffusion is negative"):
        box.system(lambda p: 9.5 - p.sum(axis=1))
    with pytest.raises(ValueError, match=r"at the index \(19, 19, 19"):
        box.system(0.5 - TensorTrain.rank_one(box.points))


ONES = np.ones(BOX.mode_sizes)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"diffusion": -1}, ValueError, "diffusion is negative"),
        ({"diffusion": [1, -1, 1]}, ValueError, r"diffusion\[1\] \(mode 1\) is negative"),
        ({"diffusion": [1, 1, lambda z: z - 0.5]}, ValueError, "negative.*coordinate 0.125"),
        ({"diffusion": lambda p: p[:, 0] - 0.2}, ValueError, r"negative.*point \(0.083"),
        ({"diffusion": np.ones((3, 3)) - np.eye(3)}, ValueError, "negative eigenvalue"),
        ({"diffusion": 1j * ONES}, TypeError, "diffusion has complex"),
        ({"diffusion": ONES[1:]}, ValueError, "diffusion has size 4 in mode 0"),
        ({"drift": lambda p: p[:, 0]}, ValueError, "drift returned shape.*one vector per row"),
        ({"drift": [lambda p: p[:, 3], 0, 0]}, ValueError, r"drift\[0\].*failed on points"),
        ({"drift": np.eye(2)}, ValueError, r"drift has shape \(2, 2\)"),
        ({"reaction": lambda p: p}, ValueError, "reaction returned shape"),
        ({"reaction": ONES * np.nan}, ValueError, r"reaction is nan at the index \(0, 0, 0\)"),
        ({"source": lambda p: p[:, 0] * np.nan}, ValueError, "source is nan at the point"),
        ({"dirichlet": {(1, "left"): 1}}, ValueError, r"\(1, 'left'\), which is 'neumann'"),
        ({"dirichlet": {(3, "left"): 1}}, ValueError, "a face is"),
        ({"dirichlet": {(0, 1): np.nan}}, ValueError, r"dirichlet\[\(0, 'right'\)\] must be fin"),
        ({"dirichlet": ONES}, ValueError, "give them at box.nodes"),
        ({"robin": 1}, TypeError, r"pair \(alpha, g\)"),
        ({"robin": (1, 1), "neumann": 1}, ValueError, "both give data"),
    ],
)
def test_bad_coefficients(arguments, kind, message):
    with pytest.raises(kind, match=message):
        BOX.system(**arguments)


@pytest.mark.parametrize(
    ("x", "points", "message"),
    [
        (ONES, [[0, 1, 0], [0, 0.9, 0]], r"points\[1\] is outside the box.*mode 1 is 0.9"),
        (ONES, [[0, 1, np.nan]], r"points\[0\] contains NaN"),
        (ONES, [0, 1, 0], r"shape \(m, 3\)"),
        (ONES[1:], [[0, 1, 0]], "x has size 4 in mode 0"),
    ],
)
def test_bad_points(x, points, message):
    with pytest.raises(ValueError, match=message):
        BOX.evaluate(x, points)
