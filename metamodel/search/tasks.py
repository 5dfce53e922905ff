"""One simulation as a task that any worker can run, from seeds that depend only on its place."""

from typing import Any, NamedTuple

import numpy as np

from abm_models.support.parallel import seed_sequence
from metamodel.search.history import History
from metamodel.search.problem import Parameters, Problem


class Task(NamedTuple):
    """One simulation. With `truth`, its data are drawn at those parameters from `data_seed`."""

    parameters: Parameters
    seed: np.random.SeedSequence
    truth: Parameters | None = None
    data_seed: np.random.SeedSequence | None = None


def task_of(history: History, index: int, position: int) -> Task:
    """The simulation at one position of one round."""
    settings, planned = history.settings, history.rounds[index]
    task = Task(settings.space.named(planned.points[position]), settings.seed(index, 1, position))
    if not planned.data_sets:
        return task
    data_seed = settings.seed(index, 2, planned.data_set(position))
    return task._replace(truth=settings.space.named(planned.window.centre), data_seed=data_seed)


class Worker:
    """Runs tasks, here or in another process. It keeps the latest new data sets, which tasks share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._recent: dict[tuple[int, ...], Any] = {}

    def __call__(self, task: Task) -> np.ndarray:
        rng = np.random.default_rng(seed_sequence(task.seed))
        if task.truth is None or task.data_seed is None:
            return self.problem.log_likelihoods(task.parameters, self.problem.observations, rng)
        key, recent = task.data_seed.spawn_key, self._recent
        if key not in recent:  # the dict is replaced, never changed, so threads need no lock
            data = self.problem.draw(dict(task.truth), np.random.default_rng(seed_sequence(task.data_seed)))
            self._recent = recent = dict(list(recent.items())[-1:]) | {key: data}
        return self.problem.log_likelihoods(task.parameters, recent[key], rng).sum(keepdims=True)
