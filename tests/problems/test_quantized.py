"""QuantizedBox against a Box of the same cells, and against closed forms on very many cells."""

import numpy as np
import pytest

import tensorfit
from tensorfit import TensorTrain
from tensorfit.problems import Axis, Box, QuantizedBox

from .manufactured import Manufactured, dense_solve, ends

ENDS = [
    ("dirichlet", "dirichlet"),
    ("dirichlet", "neumann"),
    ("neumann", "dirichlet"),
    ("neumann", "neumann"),
    ("periodic", "periodic"),
]
POINTS = np.vstack([np.random.default_rng(0).random((200, 3)), np.eye(3), np.zeros(3)])


def assert_solves(box, x, u, tol):
    start, stop = box.bounds.T
    points = start + POINTS[:, : box.dim] * (stop - start)
    np.testing.assert_allclose(box.evaluate(x, points), u(points), rtol=0, atol=tol)


def plain_box(box):
    nodes = [np.linspace(*interval, 2**box.levels + 1) for interval in box.bounds]
    return Box([Axis(mesh, pair, "elements") for mesh, pair in zip(nodes, box.ends)])


@pytest.mark.parametrize(
    ("levels", "pairs"),
    [
        *((levels, [pair]) for levels in (1, 4) for pair in ENDS),
        *((2, [ENDS[k], ENDS[k - 2]]) for k in range(5)),
        (1, ENDS[:3]),
    ],
)
def test_same_solution_as_elements_on_a_box(levels, pairs):
    dim = len(pairs)
    box = QuantizedBox(levels, dim, pairs, bounds=[(0.5, 2), (-1, 1), (0, 0.5)][:dim])
    problem = {
        "diffusion": 2 * np.eye(dim) + 0.5,
        "drift": np.linspace(1, -0.5, dim),
        "reaction": 2 + 1j,
        "source": 3,
    }
    kinds = {end for pair in pairs for end in pair}
    if "dirichlet" in kinds:
        weights = np.array([pair[0] != "periodic" for pair in pairs])
        problem["dirichlet"] = lambda p: np.exp(1j * p @ weights)
    if "neumann" in kinds:
        problem["robin"] = (1.5, -2)
    plain = plain_box(box)
    expected = dense_solve(*plain.system(**problem))
    x = dense_solve(*box.system(**problem))
    assert_solves(box, x, lambda p: plain.evaluate(expected, p), 1e-7)
    assert box.integrate(x) == pytest.approx(plain.integrate(expected), rel=1e-7)

    for position in 0, 0.5, 1:
        grids = [a + (np.arange(2**levels) + position) * (b - a) / 2**levels for a, b in box.bounds]
        nodes = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, dim)
        values = box.nodal_values(x, position).to_dense().ravel()
        np.testing.assert_allclose(values, plain.evaluate(expected, nodes), atol=1e-7)


def test_terms_add_up_to_the_system(rng):
    box = QuantizedBox(2, 2, ("dirichlet", "neumann"))
    a = rng.uniform(1, 2, (4, 4))

    def cellwise(p):
        return a[tuple((4 * p).astype(int).T)]

    train, matrix = TensorTrain.from_dense(a.reshape(2, 2, 2, 2)), rng.random((2, 2))
    operator, rhs = box.system(cellwise, lambda p: p @ matrix.T, cellwise, cellwise)
    terms = box.diffusion(train) + box.drift(matrix) + box.reaction(train) + box.drift(0)
    np.testing.assert_allclose(terms.to_dense(), operator.to_dense(), atol=1e-7)
    np.testing.assert_allclose(box.source(train).to_dense(), rhs.to_dense(), atol=1e-7)


def test_mass_takes_a_time_step():
    box = QuantizedBox(30)
    x = tensorfit.solve(*box.system(source=lambda p: np.pi**2 * np.sin(np.pi * p[:, 0])), tol=1e-8)
    x = tensorfit.solve(box.mass() + 0.1 * box.diffusion(), box.mass() @ x, tol=1e-8)
    assert_solves(box, x, lambda p: np.sin(np.pi * p[:, 0]) / (1 + 0.1 * np.pi**2), 1e-7)


@pytest.mark.parametrize("pair", ENDS)
def test_condition_does_not_grow_in_one_dimension(pair):
    def condition(levels):
        box = QuantizedBox(levels, ends=pair)
        return np.linalg.cond(box.system(lambda p: 1 + p[:, 0], 1, 2)[0].to_dense())

    assert condition(7) < min(1.1 * condition(4), 10)


def test_residual_bounds_the_error_in_two_dimensions():
    def gain(levels):
        # The largest L² norm of the u that a residual with mean square 1 leads to.
        box = QuantizedBox(levels, 2, [ENDS[0], ENDS[1]])
        inverse = np.linalg.inv(box.diffusion(lambda p: 1 + p[:, 0] * p[:, 1]).to_dense())
        return np.sqrt(np.linalg.eigvalsh(inverse @ box.mass().to_dense() @ inverse)[-1])

    assert gain(3) < 0.5
    assert gain(4) < 0.5


@pytest.mark.parametrize("levels", [40, 80])
def test_multiscale_coefficient(levels):
    k = 2**20 * np.pi
    box = QuantizedBox(levels, ends=("dirichlet", "neumann"))
    x = tensorfit.solve(*box.system(lambda p: 1 / (2 + np.cos(k * p[:, 0])), source=1), tol=1e-8)

    def u(p):
        t = p[:, 0]
        return t * (2 - t) + ((1 - t) * np.sin(k * t) + (1 - np.cos(k * t)) / k) / k

    # The oscillation of u has the size 3e-7.
    assert_solves(box, x, u, 2e-8)


@pytest.mark.parametrize(
    ("levels", "conditions"),
    [(45, [("robin", "dirichlet")]), (12, [("dirichlet", "neumann"), ("neumann", "neumann")])],
)
def test_all_terms_on_many_cells(levels, conditions):
    problem = Manufactured(len(conditions))
    box = QuantizedBox(levels, len(conditions), [ends(pair) for pair in conditions])
    x = tensorfit.solve(*box.system(**problem.arguments(conditions)), tol=1e-7)
    assert_solves(box, x, problem.u, 1e-6)


@pytest.mark.parametrize(("levels", "dim"), [(20, 2), (12, 3)])
def test_poisson(levels, dim):
    def u(p):
        return np.sin(np.pi * p).prod(axis=1)

    box = QuantizedBox(levels, dim)
    x = tensorfit.solve(*box.system(source=lambda p: dim * np.pi**2 * u(p)), tol=1e-7)
    assert_solves(box, x, u, 1e-6)


def test_dirichlet_data_on_cells_too_small_for_differences():
    def u(p):
        return np.exp(p[:, 0]) * np.cos(p[:, 1])

    box = QuantizedBox(40, 2)
    assert_solves(box, tensorfit.solve(*box.system(dirichlet=u), tol=1e-7), u, 1e-6)


def test_warning_of_oscillation():
    with pytest.warns(RuntimeWarning, match="is 2 in mode 0.*Raise levels"):
        QuantizedBox(10).system(drift=2**12)


def test_warning_of_a_dominant_reaction_and_its_remedy():
    box, width = QuantizedBox(40), 1e-4
    with pytest.warns(RuntimeWarning, match="reaction at .* is 1.0e.08 times the least diffusion"):
        system = box.system(width**2, reaction=1, source=1)
    x = tensorfit.solve(*system, tol=1e-11)
    assert box.evaluate(x, [width, 0.5]) == pytest.approx([1 - np.exp(-1), 1], abs=1e-4)


def test_rounding_noise_of_a_fast_oscillation_is_not_sampled():
    with pytest.warns(RuntimeWarning, match="between neighbouring floats"):
        rhs = QuantizedBox(40).source(lambda p: 2 + np.cos(2**32 * np.pi * p[:, 0]))
    assert max(rhs.ranks) < 10


def test_damped_helmholtz_with_an_absorbing_end():
    box, k = QuantizedBox(40, ends=("dirichlet", "neumann")), 100 + 1j
    x = tensorfit.solve(*box.system(reaction=-(k**2), dirichlet=1, robin=(-1j * k, 0)), tol=1e-9)
    assert_solves(box, x, lambda p: np.exp(1j * k * p[:, 0]), 1e-6)


LINE, SQUARE = QuantizedBox(30), QuantizedBox(8, 2)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: QuantizedBox(0), ValueError, "levels must be at least 1"),
        (lambda: QuantizedBox(1024), ValueError, "Pass the exponent"),
        (lambda: QuantizedBox(4, 3, [ENDS[0]] * 2), ValueError, "ends has 2 item"),
        (lambda: QuantizedBox(4, bounds=(1, 0)), ValueError, "bounds of axis 0"),
        (lambda: LINE.system(drift=1, upwind=True), ValueError, "upwind is not offered"),
        (lambda: LINE.system(lambda p: p[:, 0] - 0.5), ValueError, "diffusion is negative.*point"),
        (lambda: LINE.system(1e-16, reaction=1), ValueError, "reaction.*cannot be treated"),
        (lambda: SQUARE.system([1, 0]), ValueError, r"diffusion\[1\].* is zero"),
        (lambda: SQUARE.system(dirichlet={(0, 0): 1}), ValueError, "dirichlet cannot be treated"),
        (lambda: SQUARE.system(dirichlet=np.ones(3)), TypeError, "number or a function"),
        (lambda: LINE.system(source=np.ones(8)), ValueError, r"source has shape \(8,\)"),
        (lambda: LINE.evaluate(np.ones(2), [0.5]), ValueError, "x has shape"),
        (lambda: LINE.evaluate(LINE.source(1), [0, 1.5]), ValueError, r"points\[1\] is outside"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
