"""Input at the edges gets the right answer or a clear refusal, from every estimator."""

import math

import numpy as np
import pytest
import scipy.sparse

import tensorfit
from tensorfit import KroneckerProduct, KroneckerSum, TensorTrain, TTOperator, problems

from .. import dense, strategies
from .support import (
    MAIN,
    VARIANTS,
    coupled,
    dense_residual,
    dense_solution,
    each,
    format_of,
    small_system,
)

TRAINS = {name: make for name, make in MAIN.items() if format_of(make) == "tt"}


@pytest.mark.parametrize("entry", [1.0, 0.01])
def test_a_thousand_cores(entry):
    rhs = TensorTrain([np.full((1, 10, 1), entry)] * 1000)
    level = 1000 * math.log(entry * math.sqrt(10))
    assert rhs.log_norm() == pytest.approx(level)
    assert (rhs + rhs).round().log_norm() == pytest.approx(level + math.log(2))
    assert "order=1000" in repr(rhs)
    # The constant vector is an eigenvector of this matrix, so X = F / 500.
    ring = 2.5 * np.eye(10) - np.roll(np.eye(10), 1, 0) - np.roll(np.eye(10), -1, 0)
    x = tensorfit.solve(KroneckerSum([ring] * 1000), rhs, tol=1e-8)
    assert (500 * x - rhs).log_norm() - level < math.log(2e-8)


@each(MAIN)
def test_a_thousand_cores_in_every_estimator(make):
    operator, rhs = problems.laplace(1000, 10), TensorTrain([np.full((1, 10, 1), 0.01)] * 1000)
    if format_of(make) == "tucker":
        with pytest.raises(MemoryError, match="TT"):
            make().fit(operator, rhs)
        return
    solution = make(tol=1e-4).fit(operator, rhs).solution_
    assert (operator @ solution - rhs).log_norm() - rhs.log_norm() < math.log(1e-4)


@each(VARIANTS)
@pytest.mark.parametrize(("left", "right"), [(1e150, 1), (1e-150, 1), (1, 1e150), (1e150, 1e-150)])
def test_scaling_changes_nothing(make, left, right):
    operator, _, rhs = small_system()
    plain, scaled = make().fit(operator, rhs), make().fit(left * operator, right * rhs)
    assert (scaled.n_iter_, scaled.ranks_) == (plain.n_iter_, plain.ranks_)
    restored = scaled.solution_ * left * (1 / right)
    dense.assert_close(dense.full(restored), dense.full(plain.solution_), 1e-8)


@each(MAIN)
@pytest.mark.parametrize("rank", ["auto", 3])
def test_a_zero_rhs(make, rank):
    operator, _, rhs = small_system()
    for zero in (0 * rhs, (0 * rhs).to_tucker(), np.zeros(rhs.shape)):
        solver = make(rank).fit(operator, zero, x0=rhs)
        assert (solver.converged_, solver.residual_) == (True, 0)
        assert np.array_equal(dense.full(solver.solution_), np.zeros(rhs.shape))


@each(VARIANTS)
@pytest.mark.parametrize("shape", [(7,), (1,), (6, 5), (1, 5), (4, 1, 5), (1, 1, 1), (3, 4, 1)])
@pytest.mark.parametrize("options", [{}, {"rank": 9, "init": "random"}], ids=["auto", "fixed"])
def test_low_orders_and_modes_of_size_one(make, shape, options):
    operator, matrix, rhs = small_system(shape)
    solution = make(tol=1e-10, **options).fit(operator, rhs).solution_
    dense.assert_close(dense.full(solution), dense_solution(matrix, rhs), 1e-8)


@each(MAIN)
@pytest.mark.parametrize("start", ["laplace", "random", "deficient", "zero"])
def test_a_rank_above_that_of_the_solution(make, start, rng):
    (operator, _), format = coupled((9, 8, 10)), format_of(make)
    truth = strategies.random_tensor(rng, format, (9, 8, 10), 2)
    guess = strategies.random_tensor(rng, format, (9, 8, 10), 1)
    x0 = {"deficient": guess + guess + guess, "zero": 0 * guess}.get(start)
    solver = make(np.int16(4), tol=1e-8, init="random" if start == "random" else "laplace")
    solver.fit(operator, operator @ truth, x0)
    dense.assert_close(dense.full(solver.solution_), dense.full(truth), 1e-6)
    assert set(strategies.free_ranks(solver.solution_)) == {4}


@each(MAIN)
def test_an_infeasible_rank_is_lowered(make):
    operator, _, rhs = small_system((2, 9, 3))
    expected = (2, 6, 3) if format_of(make) == "tucker" else (1, 2, 3, 1)
    assert make(50).fit(operator, rhs).ranks_ == expected


@each(MAIN)
def test_a_failing_svd_falls_back(make, monkeypatch):
    operator, matrix, rhs = small_system()

    def fail(*args, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    assert dense_residual(matrix, make().fit(operator, rhs).solution_, rhs) <= 1e-6


SPARSE = {
    f"{kind}_{suffix}": getattr(scipy.sparse, f"{kind}_{suffix}")
    for kind in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
    for suffix in ("array", "matrix")
}


@each(MAIN)
def test_every_kind_of_array_gives_the_same_answer(make, rng):
    matrices = [dense.tridiagonal(n, -1, 3, -1) for n in (4, 3, 5)]
    entries = rng.integers(-9, 9, (4, 3, 5)).astype(float)
    expected = dense.full(make().fit(KroneckerSum(matrices), entries).solution_)
    for name, disguise in {**strategies.DISGUISES, **SPARSE}.items():
        rhs = entries if name in SPARSE else disguise(entries)
        solver = make().fit(KroneckerSum([disguise(matrix) for matrix in matrices]), rhs)
        dense.assert_close(dense.full(solver.solution_), expected, 1e-12)


@each(MAIN)
def test_symmetric_up_to_rounding(make, rng):
    operator, matrix, rhs = small_system()
    noisy = [core * (1 + 1e-15 * rng.standard_normal(core.shape)) for core in operator.to_cores()]
    assert dense_residual(matrix, make().fit(TTOperator(noisy), rhs).solution_, rhs) <= 1e-6


@each(MAIN)
def test_inputs_are_left_unchanged(make):
    operator, matrix, rhs = small_system()
    start, entries = rhs.to_tucker(), dense.full(rhs)
    make().fit(operator, rhs, start)
    dense.assert_close(operator.to_dense(), matrix)
    assert np.array_equal(dense.full(rhs), entries)
    dense.assert_close(dense.full(start), entries)


@each(MAIN)
@pytest.mark.parametrize("name", ["rhs", "x0"])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.full((5, 6, 4), "1"), "numbers"),
        (np.full((5, 6, 4), np.nan), "NaN"),
        (np.ones((5, 7, 4)), "mode 1"),
        (TensorTrain.random((5, 6), 1, 0), "mode"),
    ],
)
def test_bad_tensors_are_refused(make, name, value, words):
    operator, _, rhs = small_system()
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        make().fit(operator, **{"rhs": rhs, name: value})
    assert name in str(caught.value)


BAD_PARAMETERS = {
    "rank": [0, 2.5, "high", None, (2, 2, 2, 2, 2), True],
    "max_rank": [0, "auto"],
    "tol": [-1, np.nan, "small"],
    "max_iter": [-1, 1.5],
    "max_time": [-1],
    "init": ["zero"],
    "warm_start": ["yes"],
    "random_state": ["seed"],
    "check_every": [0, "never"],
    "callback": [3],
    "preconditioner": ["ilu"],
    "direction": ["up"],
    "forcing": ["cubic"],
    "model": ["exact"],
    "format": ["cp"],
    "variant": ["plain"],
    "n_terms": [0],
}


@each(MAIN)
def test_bad_parameters_are_named(make):
    operator, matrix, rhs = small_system()
    for name in BAD_PARAMETERS.keys() & make().get_params().keys():
        for value in BAD_PARAMETERS[name]:
            with pytest.raises((TypeError, ValueError), match=name):
                make().set_params(**{name: value}).fit(operator, rhs)
    with pytest.raises(TypeError, match="operator"):
        make().fit(matrix, rhs)


@each(MAIN)
def test_work_that_cannot_fit_in_memory_is_refused(make):
    operator = problems.laplace(60, 100)
    with pytest.raises(MemoryError, match=r"rank 100.* needs \d.* GB"):
        make(100000).fit(operator, problems.random_rhs(operator.mode_sizes, 0))


@each(TRAINS)
def test_identities_take_their_size_from_the_rhs(make):
    operator = KroneckerProduct([None, 2 * np.eye(6), None])
    rhs = small_system()[2]
    dense.assert_close(dense.full(make().fit(operator, rhs).solution_), dense.full(rhs) / 2, 1e-6)
