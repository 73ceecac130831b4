"""The local operator, its solvers and its preconditioners against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, KroneckerSum, TensorTrain, TTOperator, identity
from tensorfit.local import _direct, _meshes
from tensorfit.local._blocks import Elimination
from tensorfit.local._inverses import BlockJacobi
from tensorfit.local._jacobi import general_basis, pencil_basis
from tensorfit.local._krylov import conjugate_gradients, gmres, never
from tensorfit.local._meshes import SharedFactors

from .. import dense, strategies
from ..dense import assert_close
from .support import local_problems, systems

both_dtypes = pytest.mark.parametrize("dtype", [float, complex])


@given(systems(), st.booleans())
def test_the_local_operator_is_the_galerkin_projection(system, as_tables):
    operator, matrix, x = system
    for local in local_problems(operator, x, as_tables):
        dense.assert_orthonormal(local.basis)
        expected = local.basis.conj().T @ matrix @ local.basis
        scale = dense.norm(matrix)
        assert_close(local.operator.to_dense(), expected, scale=scale)
        image = local.operator(local.core).ravel()
        assert_close(image, expected @ local.core.ravel(), scale=scale * dense.norm(local.core))


def banded(rng, dtype, shuffled):
    """A general operator whose middle mode has a narrow band, perhaps in another order."""
    order = rng.permutation(20) if shuffled else np.arange(20)

    def term():
        band = np.triu(np.tril(strategies.normal(rng, (20, 20), dtype), 1), -2)
        outer = [strategies.normal(rng, (n, n), dtype) for n in (3, 4)]
        return KroneckerProduct([outer[0], band[np.ix_(order, order)], outer[1]])

    return term() + term() + 30 * identity((3, 20, 4))


@both_dtypes
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("route", ["_band_factors", "_dense_factors"])
@pytest.mark.parametrize("hermitian", [False, True])
def test_factors_invert_the_local_operator(route, shuffled, hermitian, dtype, rng):
    operator = banded(rng, dtype, shuffled)
    operator = operator + operator.H if hermitian else operator
    x = TensorTrain.random(operator.mode_sizes, (2, 3), rng)
    for local in local_problems(operator, x):
        factors = getattr(_direct, route)(local.operator, hermitian)
        assert_close(factors.solve(local.operator(local.core)), local.core, 1e-10)


@both_dtypes
@pytest.mark.parametrize("route", ["_band_factors", "_dense_factors"])
@pytest.mark.parametrize(("shift", "definite"), [(1000, True), (-60, False)])
def test_factors_tell_whether_the_local_operator_is_definite(route, shift, definite, dtype, rng):
    operator = banded(rng, dtype, False)
    operator = operator + operator.H + shift * identity(operator.mode_sizes)
    local = local_problems(operator, TensorTrain.random(operator.mode_sizes, (2, 3), rng))[1]
    factors = getattr(_direct, route)(local.operator, True)
    assert factors.definite == definite
    assert_close(factors.solve(local.operator(local.core)), local.core, 1e-7)


@both_dtypes
@pytest.mark.parametrize("method", [conjugate_gradients, gmres])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_krylov_solvers_report_their_true_residual(method, preconditioned, dtype, rng, monkeypatch):
    monkeypatch.setattr("tensorfit.local._krylov._BASIS_VECTORS", 4)
    operator = banded(rng, dtype, False)
    operator = operator + operator.H if method is conjugate_gradients else operator
    local = local_problems(operator, TensorTrain.random(operator.mode_sizes, (2, 3), rng))[1]
    weights = rng.uniform(1, 2, local.core.shape)
    precondition = (lambda core: weights * core) if preconditioned else None
    rhs = local.operator(local.core)
    size = dense.norm(rhs)
    for steps in (3, 200):
        result = method(local.operator, precondition, rhs, 1e-9 * size, steps, never)
        assert result.residual_norm == pytest.approx(
            dense.norm(rhs - local.operator(result.solution)), rel=1e-4
        )
    assert_close(result.solution, local.core, 1e-7)


@both_dtypes
@pytest.mark.parametrize("kind", ["masses", "shift", "drift"])
def test_block_jacobi_is_exact_for_a_kronecker_sum(kind, dtype, rng):
    shape = 5, 12, 4, 6
    stiffness = [strategies.definite_matrix(rng, n, dtype=dtype) for n in shape]
    masses = [strategies.definite_matrix(rng, n, 3, dtype) for n in shape]
    if kind == "drift":
        stiffness = [k + strategies.normal(rng, k.shape, dtype) / 4 for k in stiffness]
    operator = KroneckerSum(stiffness, masses)
    if kind == "shift":
        operator = operator + (2j - 5) * KroneckerProduct(masses)
    jacobi = BlockJacobi(general_basis if kind == "drift" else pencil_basis, 1.0)
    for site, local, core, _ in local_problems(operator, TensorTrain.random(shape, 3, rng)):
        assert_close(jacobi.build(site, core).apply(local(core)), core, 1e-7)


def mesh(m):
    line = scipy.sparse.csr_array(dense.tridiagonal(m, -1, 2, -1))
    return scipy.sparse.kronsum(line, line).toarray()


def blocks_of(first, second):
    """A core that spans these two matrices, diagonals of shifts over five decades, the blocks."""
    operator = TTOperator.from_terms((len(first), 2), [{0: first}, {0: second, 1: np.diag([1, 2])}])
    core = local_problems(operator, TensorTrain.ones(operator.mode_sizes))[0].operator.core
    slots = core.dense.reshape(len(first), len(first), 2)
    change = np.linalg.lstsq(core.dense[:, 0], np.c_[first.ravel(), second.ravel()], rcond=None)[0]
    right = change @ np.array([np.ones(40), np.geomspace(1e-3, 1e2, 40)])
    return core, np.ones((1, 1)), right, np.moveaxis(slots @ right, 2, 0)


def test_elimination_is_exact(rng):
    core, left, right, blocks = blocks_of(mesh(5), np.diag(rng.uniform(1, 2, 25)))
    solver = Elimination(25, core.layout)
    x = rng.standard_normal((25, 40))
    assert_close(solver.factorize(core, left, right)(np.einsum("pij,jp->ip", blocks, x)), x, 1e-10)


@pytest.mark.parametrize("are_many", [False, True])
@pytest.mark.parametrize("storage", ["band", "sparse", "dense"])
def test_blocks_that_are_alike_share_their_factors(storage, are_many, monkeypatch):
    if are_many:
        monkeypatch.setattr(_meshes, "CACHE_ENTRIES", 1)
    if storage != "band":
        monkeypatch.setattr(_meshes, "_BANDED" if storage == "sparse" else "DENSE_SHARE", 0)
    core, left, right, blocks = blocks_of(mesh(9), np.eye(81))
    solver = SharedFactors(81, core.layout)
    solve = solver.factorize(core, left, right)
    preconditioned = np.array([solve(blocks[:, :, column].T.copy()) for column in range(81)])
    values = np.linalg.eigvals(preconditioned.transpose(2, 1, 0)).real
    assert 0.5 < values.min() <= values.max() < 1.6
    count = len(solver._known)
    solver.factorize(core, left, 3 * right)
    assert len(solver._known) == count <= 12
