"""The constructors, the blocks they find, and the input they take or refuse."""

import pickle
import re
import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import (
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    identity,
    problems,
)

from .. import dense, strategies
from ..dense import assert_close, full
from ..strategies import DISGUISES, generators, scales, shapes


@st.composite
def operators(draw, shape):
    """A real or complex operator with its matrix, stored as dense cores or as tables."""
    case = draw(strategies.operators(shape, None))
    if draw(st.booleans()):
        return case._replace(operator=TTOperator._from_parts(case.operator._tables))
    return case


def kinds(operator):
    """How many blocks of each kind the repr lists."""
    listed = repr(operator).partition("blocks:")[2]
    return {kind: int(count) for count, kind in re.findall(r"(\d+) (\w+)", listed)}


@given(shapes(), generators, scales, st.booleans())
def test_kronecker_sum(shape, rng, scale, weighted):
    matrices = [scale * rng.standard_normal((n, n)) for n in shape]
    mass = [rng.standard_normal((n, n)) if rng.random() < 0.7 else None for n in shape]
    mass = mass if weighted else None
    operator = KroneckerSum(matrices, mass)
    assert operator.mode_sizes == shape
    assert operator.ranks == (1, *[2] * (len(shape) - 1), 1)
    assert_close(operator.to_dense(), dense.kronecker_sum(matrices, mass))


@given(shapes(), generators, scales)
def test_kronecker_product(shape, rng, scale):
    matrices = [scale * rng.standard_normal((n, n)) if rng.random() < 0.7 else None for n in shape]
    filled = [np.eye(n) if matrix is None else matrix for n, matrix in zip(shape, matrices)]
    assert_close(KroneckerProduct(matrices, shape).to_dense(), dense.kron(filled))


@given(strategies.tensors(dtype=None))
def test_diagonal_operator(x):
    for values in (x, full(x)):
        assert_close(DiagonalOperator(values).to_dense(), np.diag(full(x).ravel()))


@given(shapes().flatmap(operators))
def test_dense_forms(case):
    operator, matrix = case
    assert_close(operator.to_dense(), matrix)
    assert_close(np.asarray(operator), matrix)
    assert_close(operator.T.to_dense(), matrix.T)
    cores = operator.to_cores()
    assert_close(dense.operator(cores), matrix)
    assert (1, *(core.shape[3] for core in cores)) == operator.ranks


@pytest.mark.parametrize("order", [1, 3, 70])
def test_dense_form_when_every_mode_has_size_one(order):
    np.testing.assert_array_equal(KroneckerSum([[[2.0]]] * order).to_dense(), [[2.0 * order]])


def test_blocks_are_found_in_dense_cores(rng):
    n = 40
    first = np.zeros((1, n, n, 7))
    first[0, :, :, 0] = -3e-9 * np.eye(n)
    first[0, :, :, 1] = np.eye(n)
    first[0, :, :, 2] = np.diag(rng.standard_normal(n))
    first[0, :, :, 3] = dense.tridiagonal(n, -1, 2, -3)
    first[0, :, :, 4] = np.eye(n)[::-1]
    first[0, :, :, 5] = rng.standard_normal((n, n))
    cores = [first, np.ones((7, 1, 1, 1))]
    operator = TTOperator(cores)
    assert kinds(operator) == {"identity": 9, "diagonal": 1, "banded": 1, "sparse": 1, "dense": 1}
    for core, original in zip(operator.to_cores(), cores):
        np.testing.assert_array_equal(core, original)


def test_dense_cores_of_a_model_problem_lose_no_structure():
    operator = problems.anisotropic_diffusion(d=5, n=20)
    assert kinds(TTOperator(operator.to_cores())) == {"banded": 13, "identity": 8}


def test_blocks_that_are_nearly_alike_stay_apart(rng):
    matrix, nudge = rng.standard_normal((4, 4)), 1e-13 * np.diag([0, 1, 0, 0])
    blocks = [np.eye(4), np.eye(4) + nudge, np.eye(4) + 1e-200 * matrix, matrix, matrix + nudge]
    cores = [np.stack(blocks, axis=-1)[None], np.ones((5, 1, 1, 1))]
    np.testing.assert_array_equal(TTOperator(cores).to_cores()[0], cores[0])


def test_small_cores_stay_dense_until_their_tables_are_needed(rng):
    cores = [rng.standard_normal((a, 2, 2, b)) for a, b in [(1, 9), (9, 9), (9, 1)]]
    cores[1][0, :, :, 0] = 3 * np.eye(2)
    operator = TTOperator(cores)
    results = [operator, operator + operator.T, 2j * operator.H, (operator @ operator).round()]
    for result in [*results, operator.reshape((4, 2)), operator + identity((2, 2, 2))]:
        assert result.to_cores()[0].dtype == result.dtype
        assert len(result.ranks) == len(result._sized(result.mode_sizes).mode_sizes) + 1
        assert result._known_tables is None
        assert not any(core.flags.writeable for core in result._dense_cores)
    for table, core, own in zip(operator._tables, cores, operator._dense_cores):
        assert len(table.blocks) <= 2 * 2 + 1
        assert core.flags.writeable
        assert not np.shares_memory(core, own)
        np.testing.assert_array_equal(table.to_dense(), core)
    assert kinds(operator)["identity"] == 1


def test_copies_are_merged_in_sums_of_high_rank(rng):
    ranks = 1, 16, 50, 16, 1
    operator = TTOperator([rng.standard_normal((a, 4, 4, b)) for a, b in pairwise(ranks)])
    assert (operator + 3 * operator).ranks == ranks
    assert_close((operator + 3 * operator).to_dense(), 4 * operator.to_dense())


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda core: core * (1 + 2j)])
def test_large_cores_are_scanned_without_a_copy(layout):
    cores = [layout(core) for core in problems.anisotropic_diffusion(d=5, n=300).to_cores()]
    tracemalloc.start()
    operator = TTOperator(cores)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cores[2].nbytes / 2
    assert operator._dense_cores is None
    assert operator._tables[1] is operator._tables[2]
    for found, core in zip(operator.to_cores(), cores):
        assert_close(found, core, 1e-15)
    cores[3][1, 7, 200, 0] = np.nan
    with pytest.raises(ValueError, match=r"cores\[3\] contains NaN"):
        TTOperator(cores)


def built_from(matrix):
    return [KroneckerSum([matrix, matrix], mass=[matrix, None]), KroneckerProduct([matrix, matrix])]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, bool])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_sparse_format(format, family, dtype, rng):
    matrix = (rng.integers(-99, 99, (6, 6)) * (rng.random((6, 6)) < 0.4)).astype(dtype)
    sparse = getattr(scipy.sparse, f"{format}_{family}")(matrix)
    for operator, expected in zip(built_from(sparse), built_from(matrix.astype(float))):
        np.testing.assert_array_equal(operator.to_dense(), expected.to_dense())


def test_sparse_duplicates_add_up_and_stored_zeros_do_not_count():
    entries = [0.25, 5.0, 0.75, -5.0, 1.0, 0.0]
    matrix = scipy.sparse.csr_array((entries, [0, 1, 0, 1, 1, 0], [0, 4, 6]), shape=(2, 2))
    operator = KroneckerProduct([matrix])
    np.testing.assert_array_equal(operator.to_dense(), np.eye(2))
    assert kinds(operator) == {"identity": 1}
    assert matrix.data.tolist() == entries


def test_sparse_mode_with_more_entries_than_32_bits_can_count(rng):
    n = 70_000
    matrix = scipy.sparse.diags([-1.0, 2.0, -3.0], [-1, 0, 1], shape=(n, n)).tocsr()
    operator, vector = KroneckerSum([matrix]), rng.standard_normal(n)
    assert_close(operator @ vector, matrix @ vector)
    assert_close(operator.T @ vector, matrix.T @ vector)


@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
def test_any_real_array_is_read_as_float64(disguise, rng):
    matrix, x = rng.integers(-99, 99, (2, 4, 4)).astype(float)
    core = matrix[None, :, :, None]
    for operator, expected in zip(
        [*built_from(disguise(matrix)), TTOperator([disguise(core)] * 2)],
        [*built_from(matrix), TTOperator([core] * 2)],
    ):
        np.testing.assert_array_equal(operator @ disguise(x), expected @ x)
    assert_close(DiagonalOperator(disguise(x)).to_dense(), np.diag(x.ravel()))


def test_matrices_may_come_stacked_or_from_a_generator(rng):
    stack = rng.standard_normal((5, 2, 2))
    for matrices in (stack, (matrix.copy() for matrix in stack)):
        assert_close(KroneckerSum(matrices).to_dense(), dense.kronecker_sum(stack))


def test_operators_do_not_share_memory_with_their_input_or_output(rng):
    matrix = rng.standard_normal((3, 3))
    sparse, expected = scipy.sparse.csr_array(matrix), dense.kronecker_sum([matrix] * 2)
    operator, x = KroneckerSum([matrix, sparse]), np.ones((3, 3))
    for array in (matrix, sparse.data, *operator.to_cores(), identity((3, 3)) @ x):
        array[...] = 0
    assert_close(operator.to_dense(), expected)
    assert x.all()


@given(shapes().flatmap(operators))
def test_pickle(case):
    copy = pickle.loads(pickle.dumps(case.operator))
    assert repr(copy) == repr(case.operator)
    assert_close((copy + case.operator).to_dense(), 2 * case.matrix)


def test_identities_take_their_size_from_the_other_operand(rng):
    a, b, x = rng.standard_normal((2, 2)), rng.standard_normal((3, 3)), rng.random((2, 3, 4))
    operator = 2 * KroneckerProduct([a, None, None]) + KroneckerProduct([None, b, None])
    assert operator.mode_sizes == (2, 3, None)
    matrix = dense.kronecker_sum([2 * a, b, np.zeros((4, 4))])
    assert_close((operator @ x).ravel(), matrix @ x.ravel())
    assert_close(full(operator @ TensorTrain.from_dense(x[:, :, :3])), (operator @ x)[:, :, :3])
    assert_close((operator + identity(x.shape)).to_dense(), matrix + np.eye(24))
    for view in (operator.to_dense, operator.to_cores, operator.aslinearoperator):
        with pytest.raises(ValueError, match=r"size of mode 2 .* mode_sizes"):
            view()
    assert_close((3 * KroneckerProduct([None])) @ x.ravel(), 3 * x.ravel())


eye, csr = np.eye, scipy.sparse.csr_array


@pytest.mark.parametrize("kind", [KroneckerSum, KroneckerProduct])
@pytest.mark.parametrize(
    ("matrices", "error", "message"),
    [
        ([], ValueError, "matrices is empty"),
        (2.0, TypeError, "matrices must be a sequence"),
        (csr(eye(2)), TypeError, "one matrix per mode"),
        (eye(2), ValueError, r"matrices\[0\].* square"),
        ([eye(2), eye(2, 3)], ValueError, r"mode 1\) has shape \(2, 3\)"),
        ([eye(2), csr(eye(2, 3))], ValueError, r"mode 1\) has shape \(2, 3\)"),
        ([eye(0)], ValueError, "square"),
        ([eye(2), [[np.nan]]], ValueError, r"mode 1\) contains NaN"),
        ([csr([[np.inf]])], ValueError, r"mode 0\) contains NaN or inf"),
        ([csr(([1e308, 1e308], [0, 0], [0, 2]))], ValueError, r"mode 0\) contains NaN or inf"),
        (["matrix"], TypeError, r"mode 0\) must be an array of numbers"),
    ],
)
def test_bad_matrices(kind, matrices, error, message):
    with pytest.raises(error, match=message):
        kind(matrices)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: KroneckerSum([eye(2), None]), TypeError, r"matrices\[1\] is None"),
        (lambda: KroneckerSum([eye(2)] * 2, [eye(2)]), ValueError, "mass has 1 mode"),
        (lambda: KroneckerSum([eye(2)] * 2, [None, eye(3)]), ValueError, "size 3 in mode 1"),
        (lambda: KroneckerProduct([eye(2)], (3,)), ValueError, "mode_sizes has size 3"),
        (lambda: identity((3, 0)), ValueError, r"mode_sizes\[1\]"),
        (lambda: DiagonalOperator(2.0), ValueError, r"tensor has shape \(\)"),
        (lambda: TTOperator([np.ones((1, 2, 1))]), ValueError, r"cores\[0\] has shape"),
        (lambda: TTOperator([np.ones((1, 2, 3, 1))]), ValueError, r"cores\[0\].* square"),
        (lambda: TTOperator([np.ones((1, 2, 2, 2))] * 2), ValueError, r"cores\[1\] starts"),
        (lambda: TTOperator([[[[[np.nan]]]]]), ValueError, r"cores\[0\] contains NaN"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("view", "size"),
    [(TTOperator.to_dense, "240"), (np.asarray, "240"), (TTOperator.aslinearoperator, "120")],
)
def test_full_views_of_a_huge_operator_are_refused_with_their_size(view, size):
    with pytest.raises(MemoryError, match=rf"e\+{size} entries"):
        view(problems.laplace(d=60, n=100))
