"""Seeds, progress bars, and running independent tasks on threads or on any executor."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from tqdm import tqdm

from abm_models.support.errors import InputError, whole_number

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


def _call_pickled(function: bytes, task: bytes) -> bytes:
    return cloudpickle.dumps(cloudpickle.loads(function)(cloudpickle.loads(task)))


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    executor: Executor | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield `(index, function(tasks[index]))` as each finishes.

    Tasks run on `executor` if there is one, and otherwise on `jobs` threads. They travel to other processes
    by cloudpickle, so that classes defined in a script arrive too. Each task must carry its own seed.
    """
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    workers = min(count_jobs(jobs), len(tasks))
    if executor is None and workers <= 1:
        yield from enumerate(map(function, tasks))
        return
    pool = executor or ThreadPoolExecutor(workers)
    local = isinstance(pool, ThreadPoolExecutor)
    futures: dict[Any, int] = {}
    try:
        pickled = b"" if local else cloudpickle.dumps(function)
        for index, task in enumerate(tasks):
            if local:
                futures[pool.submit(function, task)] = index
            else:
                futures[pool.submit(_call_pickled, pickled, cloudpickle.dumps(task))] = index
        for future in as_completed(futures):
            result: Any = future.result()
            yield futures[future], result if local else cloudpickle.loads(result)
    finally:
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
