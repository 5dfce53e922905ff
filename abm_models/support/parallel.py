"""Seeds, progress bars, and running independent tasks on threads or on any executor."""

import os
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from tqdm import tqdm

from abm_models.support.errors import InputError, whole_number
from abm_models.support.interrupts import POLL_SECONDS, guarded, stoppable
from abm_models.support.interrupts import check_stop as check_stop

Seed = int | np.random.SeedSequence | np.random.Generator | None
Task = TypeVar("Task")
Result = TypeVar("Result")


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """A fresh sequence to spawn streams from. A generator is advanced; a sequence is left as it was."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed))


def progress_bar(total: int | None, description: str, progress: bool | None, unit: str = "it") -> tqdm:
    """A bar on standard error. With `progress=None` it shows only on a terminal."""
    shown = (sys.stderr is not None and sys.stderr.isatty()) if progress is None else progress
    return tqdm(total=total, desc=description, unit=unit, disable=not shown, leave=False)


def count_jobs(jobs: int | None) -> int:
    """The number of threads to use; `None` means one for each core that this process may use."""
    if jobs is not None:
        return whole_number("jobs", jobs, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ExecutorError(InputError, BrokenExecutor):
    """An executor cancelled its tasks or lost its workers."""


def _call(function: Callable[[Task], Result], task: Task, defer: bool) -> Result:
    check_stop()
    with guarded(defer=True) if defer else nullcontext():
        return function(task)


def _call_pickled(function: bytes, task: bytes, defer: bool) -> bytes:
    return cloudpickle.dumps(_call(cloudpickle.loads(function), cloudpickle.loads(task), defer))


def _as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    """Unlike the standard library's, this heeds a stop while it waits."""
    finished = SimpleQueue[Future[Any]]()
    for future in futures:
        future.add_done_callback(finished.put)
    remaining = len(futures)
    while remaining:
        check_stop()
        with suppress(Empty):
            yield finished.get(timeout=POLL_SECONDS)
            remaining -= 1


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    executor: Executor | None = None,
    defer: bool = True,
) -> Iterator[tuple[int, Result]]:
    """Yield `(index, function(tasks[index]))` as each finishes.

    Tasks run on `executor` if there is one, and otherwise on `jobs` threads. They travel to other processes
    by cloudpickle, so that classes defined in a script arrive too. Each task must carry its own seed.

    A long task calls `check_stop` often, which ends it once the caller has left or another task has failed.
    On the main thread the first Ctrl-C waits for that call too, so pass `defer=False` if it may be far off.
    """
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    workers = min(count_jobs(jobs), len(tasks))
    if executor is None and workers <= 1:
        yield from enumerate(_call(function, task, defer) for task in tasks)
        return
    pool, stop = executor or ThreadPoolExecutor(workers), threading.Event()
    local = isinstance(pool, ThreadPoolExecutor)
    futures: dict[Any, int] = {}
    try:
        pickled = b"" if local else cloudpickle.dumps(function)
        for index, task in enumerate(tasks):
            if local:
                futures[pool.submit(stoppable(function, stop), task)] = index
            else:
                futures[pool.submit(_call_pickled, pickled, cloudpickle.dumps(task), defer)] = index
        for future in _as_completed(futures):
            result: Any = future.result()
            yield futures[future], result if local else cloudpickle.loads(result)
    except (CancelledError, BrokenExecutor) as error:
        cause = "cancelled its tasks" if isinstance(error, CancelledError) else "lost a worker"
        raise ExecutorError(
            f"the executor {cause}: it may have been shut down, cut off, or short of memory; "
            "run again on a new one, and a run that has a checkpoint will resume from it"
        ) from error
    finally:
        stop.set()
        for future in futures:
            future.cancel()
        if executor is None:
            pool.shutdown()


def map_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    executor: Executor | None = None,
) -> list[Result]:
    """The results of `run_tasks`, in the order of the tasks."""
    results = dict(run_tasks(function, tasks, jobs, executor))
    return [results[index] for index in range(len(tasks))]
