import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tensorfit._threads import single_blas_thread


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


OVERLAPPING_USERS = """
import threading
from threadpoolctl import threadpool_info
from tensorfit._threads import single_blas_thread

def report():
    print(max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))

def first_user():
    with single_blas_thread():
        entered.set()
        released.wait(60)

entered, released = threading.Event(), threading.Event()
report()
thread = threading.Thread(target=first_user)
thread.start()
entered.wait(60)
with single_blas_thread():
    released.set()
    thread.join()
    report()
report()
"""


def test_users_in_two_threads_may_leave_in_the_order_they_came(monkeypatch):
    # In a process of its own: while one thread holds a limit, as the fixtures here do,
    # threadpoolctl may ignore those that other threads set.
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    output = subprocess.check_output([sys.executable, "-c", OVERLAPPING_USERS], timeout=120)
    before, inside, after = map(int, output.split())
    if before == 1:
        pytest.skip("BLAS starts with one thread here")
    assert (inside, after) == (1, before)
