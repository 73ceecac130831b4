import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tensorfit import ALSSolver, problems
from tensorfit._threads import allowed_threads, single_blas_thread


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(limits=2, user_api="blas"):
        if counts() != {2}:
            pytest.skip("the number of BLAS threads cannot be set here")
        yield


def test_limit_holds_until_the_outermost_user_leaves():
    with single_blas_thread():
        with single_blas_thread():
            assert counts() == {1}
        assert counts() == {1}
    assert counts() == {2}


def test_count_is_restored_after_an_interrupt():
    with pytest.raises(KeyboardInterrupt), single_blas_thread():
        raise KeyboardInterrupt
    assert counts() == {2}


def test_a_pool_whose_first_solve_ends_first_restores_the_count():
    operator, rhs = problems.laplace(2, 4), problems.random_rhs((4, 4), 0)
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))
    seen = set()

    def fit(announce, wait):
        def meet(progress):
            announce.set()
            assert wait.wait(60)
            if not first_done.is_set() and second_inside.is_set():
                seen.update(counts(), [allowed_threads()])

        return ALSSolver(callback=meet).fit(operator, rhs)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_inside, second_inside)
        assert first_inside.wait(60)
        second = pool.submit(fit, second_inside, first_done)
        assert first.result().converged_
        assert counts() == seen == {1}
        first_done.set()
        assert second.result().converged_
        assert counts() == {2}


def test_a_solve_may_use_as_many_threads_as_the_blas_had():
    with single_blas_thread():
        assert allowed_threads() == 2
        assert counts() == {1}
    # Outside, the BLAS has the cores.
    assert allowed_threads() == 1


def test_a_worker_has_no_threads_to_spare():
    with single_blas_thread(strict=True), single_blas_thread():
        assert allowed_threads() == 1


def test_a_limit_of_the_user_is_kept():
    with threadpool_limits(1), single_blas_thread():
        assert allowed_threads() == 1
