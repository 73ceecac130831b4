"""Complex systems, and real parts mixed with complex ones, against dense algebra."""

import numpy as np
import pytest

from tensorfit import ALSSolver, KroneckerProduct, identity, solve, solve_many

from .. import dense, strategies
from .support import MAIN, RIEMANNIAN, VARIANTS, dense_solution, each, small_system

BOTH = (complex, complex)


def assert_solves(x, matrix, rhs, tol=1e-8):
    expected = dense_solution(matrix, rhs)
    assert x.dtype == expected.dtype
    dense.assert_close(dense.full(x), expected, tol)


@each(VARIANTS)
@pytest.mark.parametrize("options", [{}, {"rank": 100, "init": "random"}], ids=["auto", "full"])
def test_a_hermitian_system(make, options):
    operator, matrix, rhs = small_system(dtypes=BOTH)
    assert_solves(make(tol=1e-10, **options).fit(operator, rhs).solution_, matrix, rhs)


@each(MAIN)
@pytest.mark.parametrize("dtypes", [(float, complex), (complex, float), (float, float)])
def test_the_system_decides_the_type_and_the_start_does_not(make, dtypes, rng):
    operator, matrix, rhs = small_system(dtypes=dtypes)
    other = float if complex in dtypes else complex
    start = strategies.random_tensor(rng, "tt", rhs.shape, 2, dtype=other)
    for x0 in (None, start):
        assert_solves(make(tol=1e-10).fit(operator, rhs, x0).solution_, matrix, rhs)
    assert make().fit(operator, 0 * rhs).solution_.dtype == np.result_type(*dtypes)


@pytest.mark.parametrize("shift", [3j, -9 + 2j, 40 * np.exp(2j)])
@pytest.mark.parametrize("rank", ["auto", 100])
def test_als_on_a_general_system(shift, rank, rng):
    operator, matrix, rhs = small_system(dtypes=BOTH)
    factors = [strategies.normal(rng, (n, n), complex) / n for n in rhs.shape]
    operator = operator + KroneckerProduct(factors) + shift * identity(rhs.shape)
    matrix = matrix + dense.kron(factors) + shift * np.eye(len(matrix))
    assert_solves(ALSSolver(rank, tol=1e-10).fit(operator, rhs).solution_, matrix, rhs)


@each(MAIN)
@pytest.mark.parametrize("dtypes", [BOTH, (float, float)])
def test_a_phase_on_the_rhs_multiplies_the_solution(make, dtypes):
    operator, _, rhs = small_system(dtypes=dtypes)
    phase = np.exp(2.1j)
    plain, turned = (make(tol=1e-9).fit(operator, f).solution_ for f in (rhs, phase * rhs))
    dense.assert_close(dense.full(turned), phase * dense.full(plain), 1e-7)


@each(RIEMANNIAN)
def test_a_complex_symmetric_operator_is_refused(make):
    operator, _, rhs = small_system()
    with pytest.raises(ValueError, match=r"Hermitian.*ALSSolver"):
        make().fit(operator + 1j * identity(rhs.shape), rhs)


def test_solve_and_solve_many_keep_the_format_and_the_type():
    operator, matrix, rhs = small_system(dtypes=BOTH)
    sides = [rhs, rhs.to_tucker(), rhs.real]
    for x, side in zip(solve_many([(operator, f) for f in sides], 1e-10), sides, strict=True):
        assert type(x) is type(side)
        assert_solves(x, matrix, side)
    assert_solves(solve(operator, dense.full(rhs), 1e-10), matrix, rhs)
