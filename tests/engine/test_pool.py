"""Work that a thread shares with whichever workers are idle."""

import contextlib
import threading

import pytest

from rtdmri_server.engine.pool import Pool

PATIENCE_S = 60


@pytest.fixture
def pool():
    with contextlib.closing(Pool(2)) as pool:
        yield pool


def test_an_idle_worker_joins_in_and_the_results_keep_their_order(pool):
    pair = threading.Barrier(2, timeout=PATIENCE_S)

    def square(n):
        pair.wait()
        return n * n

    assert pool.share(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_workers_that_are_all_busy_do_their_own_work(pool):
    pair = threading.Barrier(2, timeout=PATIENCE_S)

    def slab(_):
        pair.wait()
        threads = pool.share(lambda _: threading.get_ident(), range(4))
        pair.wait()
        return set(threads) == {threading.get_ident()}

    assert pool.map(slab, range(2)) == [True, True]


def test_one_worker_means_one_thread():
    with contextlib.closing(Pool(1)) as pool:
        threads = pool.share(lambda _: threading.get_ident(), range(50))
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize("in_helper", [False, True])
def test_an_error_on_either_thread_reaches_the_caller(pool, in_helper):
    pair, caller = threading.Barrier(2, timeout=PATIENCE_S), threading.get_ident()

    def fail(_):
        pair.wait()
        if (threading.get_ident() != caller) == in_helper:
            raise ArithmeticError

    with pytest.raises(ArithmeticError):
        pool.share(fail, range(2))
