"""`TTOperator.from_terms`, and the built-in sum that shares its pass."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tensorfit import KroneckerProduct, TensorTrain, TTOperator, identity
from tensorfit.operators import _compression

from .. import dense
from ..dense import assert_close
from ..strategies import dtypes, generators, normal, shapes
from .test_construction import kinds

Z, UP = np.diag([0.5, -0.5]), np.eye(2, k=1)


def heisenberg(d):
    pairs = (Z, Z), (UP / 2, UP.T), (UP.T / 2, UP)
    return [{k: a.copy(), k + 1: b.copy()} for k in range(d - 1) for a, b in pairs]


def dense_term(shape, coefficient, term):
    return coefficient * dense.kron([term.get(mode, np.eye(n)) for mode, n in enumerate(shape)])


@given(shapes(max_order=5, min_size=2), generators, st.integers(1, 25), dtypes)
def test_terms_give_their_sum_at_the_lowest_ranks(shape, rng, count, dtype):
    pools = [normal(rng, (2, n, n), dtype) for n in shape]
    terms = []
    for _ in range(count):
        modes = [mode for mode in rng.permutation(len(shape)) if rng.random() < 0.6]
        factors = {mode: normal(rng, (), dtype) * pools[mode][rng.integers(2)] for mode in modes}
        terms.append((normal(rng, (), dtype), factors))
    operator = TTOperator.from_terms(shape, iter(terms))
    matrices = [dense_term(shape, *term) for term in terms]
    assert_close(operator.to_dense(), sum(matrices), scale=sum(map(dense.norm, matrices)))
    assert operator.dtype == dtype
    unfoldings = dense.unfoldings(dense.full(operator.to_tensor()), "tt")
    lowest = [np.linalg.matrix_rank(m, 1e-12 * dense.norm(m)) for m in unfoldings]
    assert list(operator.ranks[1:-1]) == lowest


def test_long_chain():
    operator = TTOperator.from_terms([2] * 1000, heisenberg(1000))
    assert operator.ranks == (1, 4, *[5] * 997, 4, 1)
    assert kinds(operator)["identity"] == 2 * 998
    aligned = TensorTrain.rank_one([[1, 0]] * 1000)
    assert aligned.inner(operator @ aligned) == pytest.approx(999 / 4)


@pytest.mark.parametrize("kind", ["ones", "decaying", 1, 2, 5])
def test_all_pairs_have_the_rank_of_their_coupling(kind, rng):
    d, q = 64, np.diag([1.0, 2, 4])
    if kind == "ones":
        rank, coupling = 1, np.ones((d, d))
    elif kind == "decaying":
        rank, coupling = 1, np.exp(np.subtract.outer(np.arange(d), np.arange(d)) / 7)
    else:
        rank, coupling = kind, rng.standard_normal((d, kind)) @ rng.standard_normal((kind, d))
    terms = [{i: coupling[i, j] * q, j: q} for j in range(d) for i in range(j)]
    operator = TTOperator.from_terms([3] * d, terms)
    assert max(operator.ranks) == rank + 2
    index = rng.integers(3, size=d)
    values = q.diagonal()[index]
    expected = values @ np.triu(coupling, 1) @ values
    assert_close(operator.diagonal()[tuple(index)], expected, scale=np.abs(coupling).sum())


def test_sparse_matrices_constants_and_modes_from_the_end(rng):
    a, b = dense.tridiagonal(40, -1, 2, -3), rng.standard_normal((3, 3))
    terms = [{0: scipy.sparse.csr_array(a)}, (2, {-1: b, 0: a}), (0.5, {}), {1: None}, (0, {1: b})]
    operator = TTOperator.from_terms((40, 3), terms)
    expected = np.kron(a, np.eye(3) + 2 * b) + 1.5 * np.eye(120)
    assert_close(operator.to_dense(), expected)
    assert operator.ranks == (1, 2, 1)


@pytest.mark.parametrize("terms", [[], [{0: Z, 2: UP}, (-1, {0: Z, 2: UP})], [{1: 0 * Z}]])
def test_terms_that_leave_nothing(terms):
    operator = TTOperator.from_terms([2] * 4, terms)
    assert operator.ranks == (1,) * 5
    assert not operator.to_dense().any()


def test_a_small_coupling_is_not_lost_beside_large_ones():
    terms = [(1e-40 if (i, j) == (0, 3) else 1, {i: UP, j: UP}) for i in (0, 1) for j in (2, 3)]
    assert TTOperator.from_terms([2] * 4, terms).to_dense()[0, 0b1001] == pytest.approx(
        1e-40, abs=0
    )


def test_a_term_whose_weight_is_no_float():
    terms = [dict.fromkeys(range(400), 100 * np.diag([1, 2])), {0: Z}]
    x = TensorTrain.rank_one([[1, 0]] * 400)
    level = (TTOperator.from_terms([2] * 400, terms) @ x).log_norm()
    assert level == pytest.approx(400 * np.log(100))


def test_the_built_in_sum_compresses_once(monkeypatch):
    d, calls = 30, []
    sweep = _compression._sweep
    monkeypatch.setattr(_compression, "_sweep", lambda *a: calls.append(1) or sweep(*a))
    total = sum(KroneckerProduct([term.get(mode) for mode in range(d)]) for term in heisenberg(d))
    assert max(total.ranks) == 5
    assert len(calls) == 2
    assert (total - TTOperator.from_terms([2] * d, heisenberg(d))).norm() <= 1e-14 * total.norm()


def test_sums_of_sums_neither_nest_nor_double():
    total = unit = identity((2, 3))
    for _ in range(1500):
        total = unit + total
    for _ in range(40):
        total = total + total
    assert_close(total.to_dense(), 1501 * 2.0**40 * np.eye(6))


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ({0: Z}, TypeError, "one term in a list"),
        ([[Z, Z]], TypeError, r"terms\[0\] must be a dict"),
        ([{0: Z}, {1: np.eye(3)}], ValueError, r"terms\[1\] has size 3 in mode 1"),
        ([{2: Z}], ValueError, "names mode 2"),
        ([{1: Z, -1: Z}], ValueError, "mode 1 twice"),
        ([{0.0: Z}], TypeError, "must be an integer"),
        ([(np.nan, {0: Z})], ValueError, r"coefficient of terms\[0\]"),
        ([{1: np.nan * Z}], ValueError, r"mode 1\) contains NaN"),
        ([{1: np.ones(2)}], ValueError, r"mode 1\).* square"),
    ],
)
def test_bad_terms(terms, error, message):
    with pytest.raises(error, match=message):
        TTOperator.from_terms((2, 2), terms)
