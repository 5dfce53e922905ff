"""Whether a file of simulations may be added to."""

from pathlib import Path

import numpy as np

from abm_models.support.errors import InputError
from metamodel.search.history import History, Settings
from metamodel.search.problem import Problem
from metamodel.search.tasks import Worker, task_of


def check_resumable(saved: History, settings: Settings, problem: Problem | None, path: Path) -> None:
    """Refuse to mix simulations of different things. With a `problem`, one of them is repeated."""
    old = saved.settings
    differences = {
        f"the ranges {old.space}": old.space != settings.space,
        old.simulator: old.simulator != settings.simulator,
        f"the seed {old.entropy}": (old.entropy, old.spawn_key) != (settings.entropy, settings.spawn_key),
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(f"{path} was made with {what}; give the same again, or save to another file")
    if problem is None:
        return
    # A finite total says the most, and a difference matters only if the model can repeat itself.
    done = [
        (index, position)
        for index, each in enumerate(saved.rounds)
        if not each.data_sets
        for position in sorted(each.results)
    ]
    index, position = max(done, key=lambda key: np.isfinite(saved.rounds[key[0]].results[key[1]]).all())
    task = task_of(saved, index, position)
    again = Worker(problem)(task)
    if not _agree(again, saved.rounds[index].results[position]) and _agree(again, Worker(problem)(task)):
        raise InputError(
            f"a simulation in {path} comes out differently now, so the model or the data have changed; "
            "save to another file or, if only the machine or its libraries have changed, turn off verify"
        )


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=1e-9)
