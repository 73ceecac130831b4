"""Steps that threads share give what one thread gives."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

from tensorfit import ALSSolver, TTNewtonSolver, _parallel, problems, relative_residual
from tensorfit._clock import OutOfTimeError, checkpoint, time_limit
from tensorfit._linalg import svd_split

from .dense import assert_close
from .strategies import normal


@pytest.fixture(autouse=True)
def _three_threads_for_everything(monkeypatch):
    main = threading.current_thread()
    monkeypatch.setattr(
        _parallel, "allowed_threads", lambda: 3 if threading.current_thread() is main else 1
    )
    monkeypatch.setattr(_parallel, "PIECE_OPERATIONS", 1)
    monkeypatch.setattr(_parallel, "_FEW_ENTRIES", 0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "shapes",
    [
        [(20, 4), (4, 5)],
        [(2, 4), (4, 19)],
        [(2, 50), (50, 3)],
        [(7, 3), (6, 3, 2)],
        [(13, 2, 3), (3, 1)],
        [(2, 5, 40), (40, 4)],
        [(6, 1, 2, 3), (4, 3, 5)],
        [(0, 3), (3, 4)],
    ],
)
def test_products(shapes, dtype, rng):
    left, right = normal(rng, shapes[0], dtype), normal(rng, shapes[1])
    np.testing.assert_allclose(_parallel.matmul(left, right), left @ right, atol=1e-12)


def test_sparse_products_and_copies(rng):
    blocks, matrix = scipy.sparse.random(11, 9, 0.3, random_state=0), normal(rng, (9, 4), complex)
    for each in scipy.sparse.csr_array(blocks), scipy.sparse.csc_array(blocks):
        assert_close(_parallel.sparse_matmul(each, matrix), blocks @ matrix)
    view = normal(rng, (3, 7, 4)).transpose(0, 2, 1)
    assert _parallel.contiguous(view).flags.c_contiguous
    assert np.array_equal(_parallel.contiguous(view), view)


def test_helpers_obey_the_time_limit_and_hand_their_errors_back():
    both, main = threading.Barrier(2), threading.current_thread()

    def step(_):
        both.wait(60)
        if threading.current_thread() is not main:
            checkpoint()

    with time_limit(lambda: -1.0), pytest.raises(OutOfTimeError):
        _parallel.each(step, range(2), 2)


@pytest.mark.parametrize(("kind", "factor"), [(ALSSolver, 1), (ALSSolver, 1j), (TTNewtonSolver, 1)])
def test_whole_solves(kind, factor, monkeypatch):
    monkeypatch.setattr(_parallel, "PIECE_OPERATIONS", 3000)
    operator = problems.anisotropic_diffusion(3, 20)
    rhs = factor * problems.random_rhs(operator.mode_sizes, 0)
    solution = kind(tol=1e-4).fit(operator, rhs).solution_
    monkeypatch.undo()
    assert relative_residual(operator, solution, rhs) <= 1.003e-4


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["graded", "mixed", "deficient", "zero column", "tiny"])
def test_tall_matrices_split_to_rounding_accuracy(kind, dtype, rng):
    values = np.logspace(0, -15, 12) * (np.arange(12) < (5 if kind == "deficient" else 12))
    left, right = (np.linalg.qr(normal(rng, (rows, 12), dtype))[0] for rows in (1000, 12))
    if kind == "zero column":
        values[-1] = 0
    matrix = left * values if kind in ("graded", "zero column") else (left * values) @ right
    scale = 1e-200 if kind == "tiny" else 1.0
    basis, carry = svd_split(scale * matrix)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(12), atol=5e-14)
    np.testing.assert_allclose(basis @ (carry / scale), matrix, atol=5e-15)
    np.testing.assert_allclose(np.linalg.norm(carry / scale, axis=1), values, atol=1e-14)


def test_a_step_goes_on_alone_once_python_has_closed_the_pool(monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(_parallel, "_helpers", lambda: pool)
    assert _parallel.each(abs, [-1, -2, -3], 3) == [1, 2, 3]
