"""The cost ½⟨X, A X⟩ − ⟨X, F⟩ and its derivatives; each test runs on both formats."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, TTOperator, manifolds, problems
from tensorfit.manifolds._geometry import geometry_of
from tensorfit.operators._system import plain_system

from .. import dense
from ..dense import assert_close, full
from ..strategies import (
    FORMATS,
    definite_matrix,
    definite_operators,
    embedded,
    operators,
    points,
    random_tensor,
    tangents,
    tensors,
)

pytestmark = pytest.mark.parametrize("format", FORMATS)


@given(data=st.data())
def test_cost_and_gradient(format, data):
    point, tensor, entries = data.draw(points(format, dtype=None))
    operator, matrix = data.draw(operators(entries.shape, None))
    x, basis = entries.ravel(), dense.tangent_basis(tensor)
    size = dense.norm(matrix) * dense.norm(x)
    rhs = data.draw(tensors(shape=entries.shape, dtype=None))
    rhs *= size / rhs.norm()
    f = full(rhs).ravel()
    cost = manifolds.cost(point, operator, rhs)
    assert_close(cost, np.vdot(x, matrix @ x / 2 - f).real, scale=size * dense.norm(x))
    gradient = embedded(point, manifolds.gradient(point, operator, rhs))
    assert_close(gradient, basis @ (basis.conj().T @ (matrix @ x - f)), 1e-11, size)


@given(data=st.data())
def test_model_hessian(format, data):
    site = data.draw(points(format, dtype=None))
    operator, matrix = data.draw(operators(site.entries.shape, None))
    tangent, basis = data.draw(tangents(site)), dense.tangent_basis(site.tensor)
    image = manifolds.hessian_product(site.point, operator, tangent)
    expected = basis @ (basis.conj().T @ matrix @ embedded(site.point, tangent))
    assert_close(embedded(site.point, image), expected, 1e-11, dense.norm(matrix))
    assert_close(image.norm(), dense.norm(expected), 1e-11, dense.norm(matrix))


@given(data=st.data())
def test_curvature_along_a_tangent_vector(format, data):
    site = data.draw(points(format, dtype=None))
    operator, matrix = data.draw(definite_operators(site.entries.shape, None))
    model = geometry_of(site.point).linearize(site.point, plain_system(operator, site.tensor))
    tangent = data.draw(tangents(site))
    direction = embedded(site.point, tangent)
    assert_close(model.curvature(tangent), np.vdot(direction, matrix @ direction).real)


@pytest.mark.parametrize(("shape", "rank"), [((6, 5), 2), ((4, 6, 5), 3), ((4, 3, 5, 4), 2)])
def test_taylor_slopes(format, shape, rank, rng):
    operator = KroneckerProduct([np.diag(rng.uniform(1, 2, n)) + 0.3 for n in shape])
    x = FORMATS[format].random(shape, rank, rng)
    point, steps = manifolds.from_tensor(x), np.logspace(-4, -2.5, 5)
    tangent = manifolds.project(point, rng.standard_normal(shape))
    tangent *= 1 / tangent.norm()
    path = [manifolds.retract(point, step * tangent) for step in steps]
    curvature = manifolds.inner(point, tangent, manifolds.hessian_product(point, operator, tangent))

    def slopes(rhs):
        slope = manifolds.inner(point, manifolds.gradient(point, operator, rhs), tangent)
        costs = np.array([manifolds.cost(moved, operator, rhs) for moved in path])
        linear = costs - manifolds.cost(point, operator, rhs) - steps * slope
        return [dense.slope(steps, abs(e)) for e in (linear, linear - steps**2 / 2 * curvature)]

    # The model lacks the curvature term, which only the normal part of the residual feeds.
    normal = rng.standard_normal(x.shape)
    tangential = manifolds.embed(point, manifolds.project(point, normal))
    assert slopes(normal) == pytest.approx([2, 2], abs=0.1)
    first, second = slopes(operator @ x + tangential)
    assert first == pytest.approx(2, abs=0.1)
    assert second > 2.8


def test_sparse_blocks_and_tall_cores(format, rng):
    operator = problems.anisotropic_diffusion(d=3, n=40)
    x, rhs = (random_tensor(rng, format, operator.mode_sizes, rank) for rank in (4, 2))
    point = manifolds.from_tensor(x)
    gradient = manifolds.gradient(point, operator, rhs)
    assert_close(gradient.data, manifolds.project(point, operator @ full(x) - full(rhs)).data)
    image = manifolds.project(point, operator @ embedded(point, gradient))
    assert_close(manifolds.hessian_product(point, operator, gradient).data, image.data)


def test_an_operator_with_full_tables(format, rng):
    shape = (3, 4, 3, 2)
    matrix = definite_matrix(rng, 72, dtype=complex)
    operator, x = TTOperator.from_dense(matrix, shape), random_tensor(rng, format, shape, 2)
    point = manifolds.from_tensor(x)
    gradient = manifolds.gradient(point, operator, 0 * x)
    assert_close(gradient.data, manifolds.project(point, matrix @ full(x).ravel()).data)
    image = manifolds.project(point, matrix @ embedded(point, gradient))
    assert_close(manifolds.hessian_product(point, operator, gradient).data, image.data)


def test_high_order(format, rng):
    operator = problems.anisotropic_diffusion(d=60 if format == "tt" else 7, n=5)
    x = FORMATS[format].random(operator.mode_sizes, 2, rng)
    point = manifolds.from_tensor(x)
    gradient = manifolds.gradient(point, operator, 3 * x)
    assert_close(gradient.data, manifolds.project(point, operator @ x - 3 * x).data)
    image = manifolds.project(point, operator @ manifolds.embed(point, gradient))
    assert_close(manifolds.hessian_product(point, operator, gradient).data, image.data)


def test_zero_operator_and_zero_right_hand_side(format, rng):
    x, double = random_tensor(rng, format, (3, 4, 2), 2), 2 * KroneckerProduct([None] * 3)
    point, entries = manifolds.from_tensor(x), full(x).ravel()
    assert_close(embedded(point, manifolds.gradient(point, double, 0 * x)), 2 * entries)
    assert_close(embedded(point, manifolds.gradient(point, 0 * double, x)), -entries)


def test_bad_arguments(format, rng):
    x, operator = random_tensor(rng, format, (3, 3), 2), problems.laplace(2, 3)
    point = manifolds.from_tensor(x)
    with pytest.raises(TypeError, match="operator must be"):
        manifolds.cost(point, np.eye(9), x)
    with pytest.raises(ValueError, match="point has size 3 in mode 0"):
        manifolds.gradient(point, problems.laplace(2, 4), x)
    with pytest.raises(ValueError, match="rhs has size 2 in mode 1"):
        manifolds.gradient(point, operator, x[:, 1:])
    with pytest.raises(ValueError, match="no tangent vector"):
        manifolds.hessian_product(point, operator, x)
