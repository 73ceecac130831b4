import os
import pickle
import threading
import traceback
import warnings

import joblib
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from tensorfit import SolveManyError, problems, solve_many

from .. import dense

LAPLACE = problems.laplace(2, 4)
ONES = np.ones((4, 4))
EXACT = np.linalg.solve(
    dense.kronecker_sum([dense.tridiagonal(4, -1, 2, -1) / 16] * 2), ONES.ravel()
).reshape(4, 4)


class Acting:
    """A right-hand side of ones that calls a function in the worker that reads it."""

    def __init__(self, action, *args):
        self.action, self.args = action, args

    def __array__(self, dtype=None, copy=None):
        self.action(*self.args)
        return ONES


def fail_beyond_pickle():
    error = KeyError("no luck")
    error.lock = threading.Lock()
    raise error


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def report(function):
    warnings.warn(str(function()), stacklevel=1)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard the scheduler still serves its health on a fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            n_workers=1,
            threads_per_worker=2,
            env={"OPENBLAS_NUM_THREADS": "2"},
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield


@pytest.fixture(params=["sequential", "threading", "loky", "dask"])
def backend(request):
    """Each kind of worker, with leave to use two BLAS threads."""
    if request.param == "dask":
        request.getfixturevalue("cluster")
    options = {"inner_max_num_threads": 2} if request.param == "loky" else {}
    with threadpool_limits(2), joblib.parallel_config(request.param, n_jobs=2, **options):
        yield request.param


@pytest.fixture(scope="module")
def sweep():
    """Sixteen systems, their dense solutions, and the serial ones."""
    rhs = problems.random_rhs((6,) * 3, random_state=0)
    pairs = [(problems.anisotropic_diffusion(3, 6, a), rhs) for a in np.linspace(-0.4, 0.4, 16)]
    exact = [np.linalg.solve(a.to_dense(), dense.full(rhs).ravel()) for a, _ in pairs]
    return pairs, exact, solve_many(pairs, tol=1e-5)


def test_a_sweep_gives_the_same_answers_in_order(backend, sweep):
    pairs, exact, serial = sweep
    for x, truth, same in zip(solve_many(pairs, tol=1e-5), exact, serial, strict=True):
        dense.assert_close(dense.full(x).ravel(), truth, 1e-4)
        dense.assert_close(dense.full(x), dense.full(same), 1e-10)
        assert x.ranks == same.ranks


def test_failures_name_their_indices_and_keep_the_other_results(backend):
    sides = [ONES, np.ones((4, 5)), 3 * ONES, Acting(fail_beyond_pickle)]
    with pytest.raises(SolveManyError, match=r"2 of 4.*\n.*pairs\[1\]: ValueError: rhs") as caught:
        solve_many([(LAPLACE, rhs) for rhs in sides])
    error = caught.value
    assert "pairs[3]: RuntimeError: KeyError: 'no luck'" in str(error)
    assert list(error.errors) == [1, 3]
    assert type(error.errors[1]) is ValueError
    assert "in _solve_one" in "".join(traceback.format_exception(error))
    assert error.results[1::2] == [None, None]
    for x, scale in zip(error.results[::2], (1, 3)):
        dense.assert_close(dense.full(x), scale * EXACT, 1e-5)


def test_warnings_reach_the_caller_with_their_index(backend):
    pairs = [(LAPLACE, 0 * ONES), (LAPLACE, np.eye(4)), (LAPLACE, np.eye(4))]
    with pytest.warns(ConvergenceWarning) as caught:
        solutions = solve_many(pairs, max_rank=1)
    assert [(str(w.message)[:9], w.filename) for w in caught] == [
        ("pairs[1]:", __file__),
        ("pairs[2]:", __file__),
    ]
    assert [max(x.ranks) for x in solutions] == [1, 1, 1]


def test_workers_use_one_blas_thread(backend):
    before = blas_threads()
    with pytest.warns(UserWarning, match="pairs") as caught:
        solve_many([(LAPLACE, Acting(report, blas_threads))] * 2)
    assert [str(w.message) for w in caught] == ["pairs[0]: 1", "pairs[1]: 1"]
    assert blas_threads() == before


def test_the_backend_decides_where_the_work_is_done(backend):
    with pytest.warns(UserWarning, match="pairs") as caught:
        solve_many([(LAPLACE, Acting(report, os.getpid))])
    here = str(caught[0].message) == f"pairs[0]: {os.getpid()}"
    assert here == (backend in ("sequential", "threading"))


def test_threads_that_overlap_keep_their_own_warnings():
    barrier = threading.Barrier(2, timeout=60)

    def warn_together(text):
        barrier.wait()
        warnings.warn(text, stacklevel=1)
        barrier.wait()

    pairs = [(LAPLACE, Acting(warn_together, text)) for text in "ab"]
    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config("threading"):
        warnings.simplefilter("default")
        before = list(warnings.filters), warnings.showwarning
        solve_many(pairs, n_jobs=2)
        assert (warnings.filters, warnings.showwarning) == before
    assert [str(w.message) for w in caught] == ["pairs[0]: a", "pairs[1]: b"]


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_warning_that_is_an_error_fails_only_its_system():
    with pytest.raises(SolveManyError, match=r"pairs\[0\]: ConvergenceWarning") as caught:
        solve_many([(LAPLACE, np.eye(4)), (LAPLACE, 0 * ONES)], max_rank=1)
    assert caught.value.results[0] is None
    assert caught.value.results[1].norm() == 0


def test_max_time_reaches_each_solve():
    operator = problems.anisotropic_diffusion(3, 8)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        solve_many([(operator, problems.random_rhs((8,) * 3, 0))], tol=1e-10, max_time=0)


def test_a_worker_that_dies_loses_only_what_was_unfinished():
    # With two workers the last system starts only after all but one of the others have ended.
    pairs = [(LAPLACE, ONES)] * 12 + [(LAPLACE, Acting(os._exit, 1))]
    with (
        joblib.parallel_config("loky", inner_max_num_threads=2),
        pytest.raises(SolveManyError, match="TerminatedWorkerError") as caught,
    ):
        solve_many(pairs, n_jobs=2)
    assert 12 in caught.value.errors
    kept = [x for x in caught.value.results if x is not None]
    assert len(kept) == 13 - len(caught.value.errors) > 0
    for x in kept:
        dense.assert_close(dense.full(x), EXACT, 1e-5)


def test_the_error_can_be_pickled_and_its_message_is_short():
    with pytest.raises(SolveManyError, match="and 20 more") as caught:
        solve_many([(LAPLACE, ONES)] + [(None, ONES)] * 30)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    assert list(copy.errors) == list(range(1, 31))
    dense.assert_close(dense.full(copy.results[0]), EXACT, 1e-5)


def test_pairs_may_be_any_iterable():
    assert solve_many([]) == []
    (x,) = solve_many(zip([LAPLACE], [ONES]))
    dense.assert_close(dense.full(x), EXACT, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"pairs": LAPLACE}, TypeError, "pairs must be a list"),
        ({"pairs": (LAPLACE, ONES)}, TypeError, r"pairs\[0\] is not a pair"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"max_time": -1}, ValueError, "max_time must not be negative"),
        ({"n_jobs": 0}, ValueError, "n_jobs must not be 0"),
        ({"n_jobs": 1.5}, TypeError, "n_jobs must be an integer"),
    ],
)
def test_bad_arguments_are_refused_before_any_solve(arguments, error, message):
    with pytest.raises(error, match=message):
        solve_many(**{"pairs": [(LAPLACE, ONES)], **arguments})
