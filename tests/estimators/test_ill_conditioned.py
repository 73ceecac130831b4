"""Definite systems near the limit of float64 get what a dense solve would give."""

from functools import reduce

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    KroneckerProduct,
    KroneckerSum,
    StopReason,
    TensorTrain,
    TTOperator,
    identity,
    problems,
)

from .. import dense


@pytest.mark.parametrize("seed", range(3))
def test_a_fine_quantized_grid_is_ill_conditioned_and_not_singular(seed):
    ones = TensorTrain.rank_one([np.ones(2)] * 24)
    operator = (2**24 + 1) ** 2 * problems.quantized_tridiagonal(24, -1, 2, -1)
    with pytest.warns(ConvergenceWarning, match="ill-conditioned") as caught:
        solver = ALSSolver(random_state=seed).fit(operator, ones)
    assert solver.stop_reason_ is StopReason.ROUNDING_LEVEL
    assert solver.solution_[(1,) + (0,) * 23] == pytest.approx(0.125, rel=0.03)
    assert solver.n_iter_ <= 60
    assert ("above 1," in str(caught[0].message)) == (solver.residual_ > 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_shift_just_below_the_spectrum_is_ill_conditioned_and_not_singular(seed):
    flip, sign = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
    bonds = [[sign if k in (j, j + 1) else np.eye(2) for k in range(8)] for j in range(7)]
    chain = -reduce(TTOperator.__add__, map(KroneckerProduct, bonds), KroneckerSum([flip] * 8))
    operator = chain - (np.linalg.eigvalsh(chain.to_dense())[0] - 1e-11) * identity([2] * 8)
    rhs = TensorTrain.random([2] * 8, 2, seed)
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        solver = ALSSolver(tol=1e-9).fit(operator, rhs)
    expected = np.linalg.solve(operator.to_dense(), dense.full(rhs).ravel())
    dense.assert_close(dense.full(solver.solution_).ravel(), expected, 1e-2)
