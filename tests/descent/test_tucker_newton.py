"""The closed-form solution of P L P ξ = η on the Tucker manifold."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorfit import KroneckerSum, manifolds
from tensorfit.descent import _tucker_newton

from .. import dense
from ..dense import assert_close
from ..preconditioners.support import as_laplace, elements, laplacians
from ..strategies import embedded, points, random_tensor, shapes, tangents


def solve(point, separable, rhs):
    return _tucker_newton.ClosedForm(point, separable).solve(rhs, 1e-13)[0]


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@settings(max_examples=settings().max_examples // 2)
@given(data=st.data())
def test_direction_solves_the_dense_projected_system(order, mass, data):
    site = data.draw(points("tucker", data.draw(shapes(order, order)), dtype=None))
    separable, matrix = data.draw(laplacians(site.entries.shape, mass, site.entries.dtype))
    rhs, basis = data.draw(tangents(site)), dense.tangent_basis(site.tensor)
    expected = dense.restricted_inverse(matrix, basis) @ embedded(site.point, rhs)
    direction = solve(site.point, separable, rhs)
    assert_close(embedded(site.point, direction), expected, 1e-10)
    assert_close(direction.norm(), dense.norm(expected), 1e-10)


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("weight", [1.0, 1e-13, 0.0])
def test_banded_modes_and_nearly_deficient_ranks(mass, weight, rng):
    shape = (400, 30, 350)
    stiffness, masses = zip(*map(elements, shape))
    masses = masses if mass else [None] * 3
    x = random_tensor(rng, "tucker", shape, (3, 4, 2))
    point = manifolds.from_tensor(x + weight * random_tensor(rng, "tucker", shape, 2))
    rhs = manifolds.project(point, random_tensor(rng, "tucker", shape, 6))
    direction = solve(point, as_laplace(stiffness, masses), rhs)
    image = manifolds.hessian_product(point, KroneckerSum(stiffness, masses), direction)
    assert_close(image.data, rhs.data, 1e-9)
