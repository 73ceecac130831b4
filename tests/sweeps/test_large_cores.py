"""What only large cores use, tried on small ones: single precision and block elimination."""

import numpy as np
import pytest

from tensorfit import ALSSolver, KroneckerProduct, KroneckerSum, TensorTrain, relative_residual
from tensorfit.local import _single, _solver
from tensorfit.local._block_elimination import BlockFactors

from .. import dense
from ..dense import assert_close
from ..strategies import normal
from . import systems
from .support import local_problems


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
@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_a_single_product_is_within_its_noise(scale, dtype, rng):
    for local in local_problems(*banded_system(rng, 2, dtype)):
        core = scale * normal(rng, local.operator.shape, dtype)
        noise = _single.single_noise(local.operator)
        image = _single.SingleProduct(local.operator, noise)(core)
        assert image.dtype == core.dtype
        assert 0 < dense.norm(image - local.operator(core)) <= 2 * noise * dense.norm(core)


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
