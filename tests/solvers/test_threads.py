"""Sharing the chunks of a pass between threads."""

import threading
import time

import pytest

from cvxdro._runtime import in_order


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("items", [range(0), range(1), range(3), range(10, 300, 7)])
def test_each_item_runs_once_and_results_keep_their_order(items, threads):
    calls = []

    def square(item):
        calls.append(item)
        time.sleep(item % 3 / 1000)
        return item**2

    assert list(in_order(square, items, threads)) == [item**2 for item in items]
    assert sorted(calls) == list(items)


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_the_caller_is_one_of_the_threads(threads):
    together = threading.Barrier(threads, timeout=30)

    def identify(_):
        together.wait()
        return threading.get_ident()

    used = set(in_order(identify, range(3 * threads), threads))
    assert len(used) == threads
    assert threading.get_ident() in used


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("caller_fails", [True, False])
def test_an_error_on_any_thread_is_raised_and_cancels_the_rest(caller_fails, error):
    calls, before, caller = [], set(threading.enumerate()), threading.get_ident()

    def work(item):
        calls.append(item)
        if (threading.get_ident() == caller) == caller_fails:
            raise error
        time.sleep(0.002)

    with pytest.raises(error):
        list(in_order(work, range(5000), 3))
    assert len(calls) < 2500
    assert set(threading.enumerate()) <= before


def test_leaving_early_cancels_the_rest():
    calls, before = [], set(threading.enumerate())

    def work(item):
        calls.append(item)
        time.sleep(0.002)

    results = in_order(work, range(5000), 2)
    next(results)
    results.close()
    assert len(calls) < 2500
    assert set(threading.enumerate()) <= before
