"""Every preconditioner against the dense matrix that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, KroneckerSum, identity, manifolds
from tensorfit._linalg import ldexp
from tensorfit.formats._cores import left_matrix, right_matrix
from tensorfit.preconditioners._analysis import analyze
from tensorfit.preconditioners._protocol import Target, environments

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import normal, random_tensor

KINDS = ["sum", "turned sum", "drifting sum", "definite product", "general product"]


def build(kind, rng, shape, dtype):
    """A preconditioner and its matrix."""
    matrices = [strategies.definite_matrix(rng, n, 5, dtype) for n in shape]
    if kind in ("drifting sum", "general product"):
        matrices = [matrix + normal(rng, matrix.shape, dtype) / 8 for matrix in matrices]
    operator = KroneckerProduct(matrices) if "product" in kind else KroneckerSum(matrices)
    if kind == "turned sum":
        operator = np.exp(7j * rng.uniform()) * (operator - (5 + 3j) * identity(shape))
    analysis = analyze(operator, -3 * operator if kind != "general product" else operator)
    matrix = ldexp(operator.to_dense(), -analysis.operator.exponent)
    if kind == "general product":
        return analysis.preconditioner, matrix
    return analysis.preconditioner, analysis.sign * matrix


@pytest.mark.parametrize("kind", KINDS)
@given(rng=strategies.generators, dtype=strategies.dtypes, mode=st.integers(0, 1))
def test_inverses_on_a_core_a_bond_and_a_train(kind, rng, dtype, mode):
    shape = (3, 4, 5)
    preconditioner, matrix = build(kind, rng, shape, dtype)
    x = random_tensor(rng, "tt", shape, (2, 3), dtype=matrix.dtype)
    point = manifolds.from_tensor(x)
    lefts = environments(preconditioner, point.left, False)
    rights = environments(preconditioner, point.back, True)[::-1]
    before, after = left_matrix(point.left[:mode]), right_matrix(point.right[mode + 1 :]).T

    core = normal(rng, point.shapes[mode], matrix.dtype)
    frame = dense.kron([before, np.eye(shape[mode]), after])
    solved = preconditioner.local_inverse(lefts[mode], mode, rights[mode])(core)
    image = frame.conj().T @ matrix @ frame @ solved.transpose(1, 0, 2).ravel()
    assert_close(image, core.transpose(1, 0, 2).ravel(), 1e-5)
    assert solved.dtype == matrix.dtype

    if kind != "general product":
        link = normal(rng, point.links[mode].shape, matrix.dtype)
        frame = np.kron(left_matrix(point.left[: mode + 1]), after)
        solved = preconditioner.bond_inverse(lefts[mode + 1], rights[mode])(link)
        assert_close(frame.conj().T @ matrix @ frame @ solved.ravel(), link.ravel(), 1e-5)

    solution = preconditioner.solve(x, Target(1e-8, [99, 99]))
    assert_close(matrix @ full(solution).ravel(), full(x).ravel(), 1e-5)
