"""Exponential sums of a Kronecker sum, applied to trains and projected onto tangent spaces."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerSum, TensorTrain, manifolds
from tensorfit.formats._cores import balance
from tensorfit.operators._system import plain_system
from tensorfit.preconditioners._exponential_sums import ExponentialSum, reciprocal_quadrature
from tensorfit.preconditioners._inverse import apply_inverse, project_preconditioned_residual

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import FORMATS, embedded, points, random_tensor, shapes, tensors
from .support import as_laplace, elements, in_basis, laplacians


def short_sum(separable):
    """Far from 1/x, so that every term shows."""
    return ExponentialSum(np.array([0.5, 2.0, 1.0]), np.array([0.1, 0.7, 2.0]) / separable.floor)


def definition(terms, stiffness, mass):
    """Σ_k w_k exp(−t_k M⁻¹L) M⁻¹."""
    weight = dense.kron([np.eye(k.shape[0]) if m is None else m for k, m in zip(stiffness, mass)])
    values, vectors = scipy.linalg.eigh(dense.kronecker_sum(stiffness, mass), weight)
    return vectors * (np.exp(-np.outer(values, terms.times)) @ terms.weights) @ vectors.conj().T


def applied(separable, terms, x, tol, rank=999):
    cores, exponent = balance(x.to_tt()._slices)
    return 2.0**exponent * apply_inverse(separable, terms, cores, tol, [rank] * (x.ndim - 1))


@pytest.mark.parametrize("mass", [False, True])
@given(data=st.data())
def test_sum_on_a_train_equals_its_definition(mass, data):
    x = data.draw(tensors("tt", dtype=None))
    matrices = data.draw(strategies.kronecker_sums(x.shape, mass, None))
    separable = as_laplace(*matrices)
    expected = definition(short_sum(separable), *matrices) @ full(x).ravel()
    assert_close(full(applied(separable, short_sum(separable), x, 1e-14)).ravel(), expected, 1e-11)


@given(st.data(), st.booleans(), st.sampled_from([1e-2, 1e-6, 1e-10]))
def test_long_sum_inverts_the_operator(data, mass, tol):
    x = data.draw(tensors("tt", dtype=None))
    separable, matrix = data.draw(laplacians(x.shape, mass, None))
    terms = reciprocal_quadrature(separable.floor, separable.ceiling, tol / 100)
    expected = np.linalg.solve(matrix, full(x).ravel())
    assert_close(full(applied(separable, terms, x, tol)).ravel(), expected, 2 * tol)


@pytest.mark.parametrize("shape", [(400, 30, 350), (8,) * 30])
def test_long_sum_on_large_grids(shape, rng):
    stiffness, mass = zip(*map(elements, shape))
    separable = as_laplace(stiffness, mass)
    x = TensorTrain.rank_one([rng.uniform(size=n) for n in shape])
    rhs = KroneckerSum(stiffness, mass) @ x
    terms = reciprocal_quadrature(separable.floor, separable.ceiling, 1e-7)
    assert (applied(separable, terms, rhs, 1e-7, rank=6) - x).norm() <= 1e-5 * x.norm()
    assert max(applied(separable, terms, x, 1e-7, rank=3).ranks) == 3


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("mass", [False, True])
@given(data=st.data())
def test_projection_term_by_term_is_the_projection_of_the_sum(format, mass, data):
    point, tensor, entries = data.draw(
        points(format, data.draw(shapes(max_entries=150)), dtype=None)
    )
    matrices = data.draw(strategies.kronecker_sums(entries.shape, mass, entries.dtype))
    operator, matrix = data.draw(strategies.operators(entries.shape))
    rhs = data.draw(tensors(shape=entries.shape))
    rhs *= dense.norm(matrix @ entries.ravel()) / rhs.norm()
    separable, basis = as_laplace(*matrices), dense.tangent_basis(tensor)
    terms, system = short_sum(separable), plain_system(operator, rhs)
    inverse = definition(terms, *matrices)
    expected = basis @ (basis.conj().T @ inverse @ (matrix @ entries.ravel() - full(rhs).ravel()))
    actual = project_preconditioned_residual(point, system, separable, terms)
    scale = dense.norm(inverse) * rhs.norm()
    assert_close(embedded(point, actual), expected, 1e-11, scale)
    assert_close(actual.norm(), dense.norm(expected), 1e-11, scale)


@pytest.mark.parametrize("format", FORMATS)
def test_projected_sum_is_symmetric_positive_definite(format, rng):
    shape = (4, 5, 3)
    stiffness, mass = zip(*map(elements, shape))
    separable, x = as_laplace(stiffness, mass), random_tensor(rng, format, shape, 2)
    point, zero = manifolds.from_tensor(x), 0 * KroneckerSum(stiffness)

    def precondition(tangent):
        system = plain_system(zero, manifolds.embed(point, -tangent))
        return project_preconditioned_residual(point, system, separable, short_sum(separable))

    matrix = in_basis(point, dense.tangent_basis(x), precondition)
    assert_close(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] > 0
