"""Ctrl-C and failures end tasks promptly, and never inside numba's wrappers."""

import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from abm_models import InputError
from abm_models.support.interrupts import call_native, check_stop
from abm_models.support.parallel import map_tasks, run_tasks


def press():
    signal.raise_signal(signal.SIGINT)


def spin(_=None):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        check_stop()
        time.sleep(0.001)
    raise AssertionError("never told to stop")


@pytest.mark.parametrize(
    ("steps", "defer", "finished"),
    [
        ([press, int, check_stop, int], True, 2),
        ([press, int], True, 2),
        ([press, press, int], True, 1),
        ([press, int], False, 0),
    ],
)
def test_where_ctrl_c_is_raised_in_a_serial_task(steps, defer, finished):
    done = []
    with pytest.raises(KeyboardInterrupt):
        list(run_tasks(lambda _: [done.append(step()) for step in steps], [0, 1], 1, defer=defer))
    assert len(done) == finished
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    check_stop()


def test_a_users_handler_is_called_at_once_and_kept():
    calls = []
    before = signal.signal(signal.SIGINT, handler := lambda *_: calls.append(1))
    try:
        assert map_tasks(lambda _: (press(), len(calls), check_stop())[1], [0, 1], 1) == [1, 2]
    finally:
        assert signal.signal(signal.SIGINT, before) is handler


def test_a_failure_stops_the_other_tasks_and_their_own_tasks():
    started, stopped = threading.Barrier(3), []

    def inner(_):
        started.wait()
        with pytest.raises(KeyboardInterrupt):
            spin()
        stopped.append(True)

    def outer(index):
        return map_tasks(inner, [0, 1], 2) if index else started.wait() / index

    with pytest.raises(ZeroDivisionError):
        map_tasks(outer, [0, 1], 2)
    assert stopped == [True, True]


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_cancels_a_native_call(jobs):
    cancelled = threading.Event()

    def native():
        press()
        cancelled.wait(30)

    with pytest.raises(KeyboardInterrupt):
        map_tasks(lambda index: spin() if index else call_native(native, cancelled.set), [0, 1], jobs)
    assert cancelled.wait(10)


def test_a_native_call_passes_on_its_result_or_error():
    assert call_native(lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        call_native(lambda: 1 / 0)


def test_cancelled_tasks_are_explained():
    class Closing(Executor):
        def submit(self, *_):
            (future := Future()).cancel()
            return future

    with pytest.raises(InputError, match=r"cancelled its tasks.*checkpoint"):
        map_tasks(abs, [1], executor=Closing())


def test_a_dead_worker_is_explained():
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    with pool, pytest.raises(InputError, match=r"lost a worker.*checkpoint"):
        map_tasks(os._exit, [1], executor=pool)
