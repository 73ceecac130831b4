"""What only large cores use, tried on small ones: single precision and block elimination."""

import numpy as np
import pytest

from tensorfit import ALSSolver, KroneckerProduct, KroneckerSum, TensorTrain, relative_residual
from tensorfit.local import _single, _solver
from tensorfit.local._block_elimination import BlockFactors
from tensorfit.local._inverses import BlockJacobi, Inverse
from tensorfit.local._jacobi import trace_basis
from tensorfit.local._operator import LocalOperator

from .. import dense
from ..dense import assert_close
from ..strategies import normal
from . import systems
from .support import local_problems


def single_type(dtype):
    return np.complex64 if dtype is complex else np.float32


def banded_system(rng, width, dtype):
    """Not symmetric, and with environments that no basis makes diagonal."""
    sizes = 3, 19, 4

    def matrices():
        offsets = [np.abs(np.subtract.outer(range(n), range(n))) for n in sizes]
        return [normal(rng, o.shape, dtype) * (o <= width) / 4 + np.eye(len(o)) for o in offsets]

    operator = KroneckerSum(matrices()) + KroneckerProduct(matrices()) / 4
    return operator, TensorTrain.random(sizes, [2, 3], rng)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [0, 1, 3])
def test_block_elimination_inverts(width, dtype, rng):
    for local in local_problems(*banded_system(rng, width, dtype)):
        core = normal(rng, local.operator.shape, dtype)
        assert_close(BlockFactors(local.operator)(local.operator(core)), core, 1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_single_product_is_within_its_noise(scale, dtype, rng):
    for local in local_problems(*banded_system(rng, 2, dtype)):
        core = scale * normal(rng, local.operator.shape, dtype)
        noise = _single.single_noise(local.operator)
        image = _single.SingleProduct(local.operator, noise)(core.astype(single_type(dtype)))
        assert image.dtype == single_type(dtype)
        assert 0 < dense.norm(image - local.operator(core)) <= 2 * noise * dense.norm(core)


def test_a_single_product_that_would_overflow_is_ruled_out(rng):
    for local in local_problems(*banded_system(rng, 2, float)):
        plain = local.operator
        # Each environment fits in single precision, and their product does not.
        large = LocalOperator(1e25 * plain.left, plain.core, 1e25 * plain.right)
        assert _single.single_noise(plain) < np.inf
        assert _single.single_noise(large) == np.inf


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_block_jacobi_is_the_same_in_single_precision(scale, dtype, rng):
    for local in local_problems(*banded_system(rng, 1, dtype)):
        inverse = BlockJacobi(trace_basis, 1.0).build(local.site, local.core)
        core = scale * normal(rng, local.operator.shape, dtype)
        image = inverse.in_single(core.astype(single_type(dtype)))
        assert image.dtype == single_type(dtype)
        assert_close(image.astype(dtype), inverse.apply(core), 1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_a_solve_in_single_precision_meets_its_target(size, dtype, rng, monkeypatch):
    monkeypatch.setattr(_solver, "pays_in_single", lambda operator: True)
    for local in local_problems(*banded_system(rng, 1, dtype)):
        residual = normal(rng, local.operator.shape, dtype)
        residual *= size / dense.norm(residual)
        system = _solver.LocalSystem(local.site, 0 * residual, residual, size)
        solver = _solver.LocalSolver([], hermitian=False, expired=lambda: False)
        for inverse in None, Inverse(BlockFactors(local.operator)):
            result = solver._iterate_in_single(system, inverse, False, 0.01 * size, 200)
            assert dense.norm(local.operator(result.solution) - residual) <= 0.0101 * size


@pytest.mark.parametrize(
    ("system", "tol", "is_enough"),
    [(systems.resolvent(8), 1e-12, True), (systems.radial(20000, 2), 1e-5, False)],
)
def test_single_precision_serves_where_the_condition_allows(system, tol, is_enough, monkeypatch):
    uses = []
    choose = _solver.LocalSolver._single_product

    def recorded(*arguments):
        uses.append(product := choose(*arguments))
        return product

    monkeypatch.setattr(_solver.LocalSolver, "_single_product", recorded)
    monkeypatch.setattr(_solver, "pays_in_single", lambda operator: True)
    monkeypatch.setattr(_solver, "factorization_work", lambda *_: np.inf)
    solver = ALSSolver(tol=tol).fit(*system)
    assert relative_residual(system[0], solver.solution_, system[1]) <= 1.003 * tol
    assert uses
    assert all(uses) == is_enough
