"""Forecasts of a simulator's series.

Where the posterior holds each draw's last state, the simulator runs on from it, which is exact. A Mesa model
or a program leaves no state, so it is run again from the start, and those runs are conditioned on each draw's
parameters and latest values. That is approximate.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from abm_models.language.series import SERIES
from abm_models.language.simulator import Simulator, series_of
from abm_models.support.errors import InputError, ModelError
from abm_models.support.interrupts import check_stop
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, progress_bar, run_tasks, seed_sequence
from abm_models.support.parameters import has_parameter, with_parameters
from metamodel.search.run import Where
from metamodel.search.whole_runs import runs_on_threads
from pf.filters.flows.returned import checked_states
from pf.filters.particles import arrays_of, each, joined, take
from polyabm.results import Posterior, Record, reading
from polyabm.results.record import model_attributes
from polyabm.simulators.series import (
    MARK,
    are_counts,
    as_agents,
    conditioned,
    saved_states,
    steadied,
    with_states,
)

_BATCH = 200  # draws that go on from their own states, in one task
_FEWEST_RUNS, _USUAL_RUNS = 40, 200
_LATEST = 4  # the times on which runs from the start are conditioned


@dataclass(frozen=True)
class _Job:
    model: Simulator
    names: tuple[str, ...]
    now: int
    steps: int

    def _at(self, values: Mapping[str, np.ndarray], row: int) -> Simulator:
        own = {name: column[row] for name, column in values.items() if has_parameter(self.model, name)}
        return with_parameters(self.model, own)

    def onward(self, task: tuple[Any, Mapping[str, np.ndarray], Any]) -> tuple[np.ndarray, Any]:
        """The later series of some draws, and their new last states."""
        (starts, values, seed), series, finals = task, [], []
        rng = np.random.default_rng(seed)
        for row in range(len(arrays_of(starts)[0])):
            check_stop()
            model, states = self._at(values, row), take(starts, [row])
            for time in range(self.now, self.now + self.steps):
                states = checked_states(model.step(states, time, rng), 1, f"the step from time {time}")
                series.append(series_of(model, states, self.names, 1))
            finals.append(states)
        return np.reshape(series, (-1, self.steps, len(self.names))), joined(np.concatenate, finals)

    def afresh(self, values: Mapping[str, np.ndarray], task: tuple[int, Any]) -> np.ndarray | str:
        """One run from the start, or why it failed."""
        try:
            return self._at(values, task[0])._run(
                self.names, self.now + self.steps, np.random.default_rng(task[1])
            )
        except (Exception, SystemExit) as error:
            return f"{type(error).__name__}: {error}"[:600]


def _mapped(function: Any, tasks: list[Any], where: Where) -> list[Any]:
    done = {}
    with progress_bar(len(tasks), "forecasting", where.progress, "task") as bar:
        for index, result in run_tasks(function, tasks, where.jobs, where.executor, defer=False):
            done[index] = result
            bar.update()
    return [done[index] for index in range(len(tasks))]


def _from_states(
    job: _Job, arrays: list[np.ndarray], values: dict[str, np.ndarray], seed: Any, where: Where
) -> tuple[np.ndarray, Any]:
    example, parts = checked_states(job.model.start(2, np.random.default_rng(0)), 2, "start"), iter(arrays)
    if len(arrays_of(example)) != len(arrays):
        raise InputError(
            "the simulator's states are not like those that were saved; give the one that was fitted"
        )
    starts = each(lambda _: next(parts), example)
    batches = np.split(np.arange(len(arrays[0])), range(_BATCH, len(arrays[0]), _BATCH))
    tasks = [
        (take(starts, rows), {name: column[rows] for name, column in values.items()}, stream)
        for rows, stream in zip(batches, seed.spawn(len(batches)), strict=True)
    ]
    series, finals = zip(*_mapped(job.onward, tasks, where), strict=True)
    return np.concatenate(series), joined(np.concatenate, finals)


def _from_the_start(
    job: _Job, past: np.ndarray, values: dict[str, np.ndarray], n_runs: int, seed: Any, where: Where
) -> tuple[np.ndarray, str]:
    rows, latest = np.arange(n_runs) * len(past) // n_runs, min(_LATEST, past.shape[1])
    runs = _mapped(partial(job.afresh, values), list(zip(rows, seed.spawn(n_runs), strict=True)), where)
    short = f"it gave no series up to time {job.now + job.steps}; let it take `steps`, or run for longer"
    runs = [run if isinstance(run, str) else run[job.now + 1 - latest :] for run in runs]
    runs = [run if isinstance(run, str) or np.isfinite(run).all() else short for run in runs]
    failures, good = [run for run in runs if isinstance(run, str)], [not isinstance(run, str) for run in runs]
    if len(failures) > n_runs // 20:
        raise ModelError(
            f"{len(failures)} of the forecast's {n_runs} runs failed, the first since {failures[0]}"
        )
    series = np.array([run for run, kept in zip(runs, good, strict=True) if kept])
    scores = [stats.norm.ppf(stats.rankdata(column) / (len(past) + 1))[:, None] for column in values.values()]
    counts, parameters = are_counts(series), np.hstack([np.zeros((len(past), 0)), *scores])
    known = np.hstack([parameters[rows[good]], steadied(series[:, :latest], counts)])
    wanted = np.hstack([parameters, steadied(past[:, -latest:], counts)])
    note = (
        f"The simulator leaves no state behind, so the forecast rests on {len(series):,} new runs from "
        "the start, each moved by a regression to one draw's parameters and last values."
    )
    note += f" {len(failures)} more failed, the first since {failures[0]}." if failures else ""
    return conditioned(known, series[:, latest:], wanted, np.random.default_rng(seed.spawn(1)[0])), note


def forecast_series(
    posterior: Posterior,
    model: Simulator,
    steps: int,
    chosen: np.ndarray,
    values: dict[str, np.ndarray],
    fixed: dict[str, Any],
    changed: list[str],
    notes: list[str],
    warnings: list[str],
    seed: Seed,
    where: tuple[Any, Any, Any],
) -> Posterior:
    """`polyabm.forecast` for a simulator, from each chain's `chosen` draws and their parameters' `values`."""
    source, settings = posterior.data.attrs, reading.settings(posterior.data)
    if MARK not in source:
        raise InputError(
            "this posterior holds no series of a simulator; fit with states=True, and give the simulator "
            "hidden_series(states) if its states have no short rows of numbers"
        )
    agents, arrays = reading.agents(posterior.data, "a forecast"), saved_states(posterior)
    if absent := set(agents.space.labels[SERIES].tolist()) - set(model._series_names()):
        raise InputError(f"the simulator has no series {min(absent)!r}; give the one that was fitted")
    job = _Job(model, tuple(agents.space.labels[SERIES].tolist()), int(agents.times[-1]), steps)
    shape, columns = (len(agents.population), len(chosen)), {name: v.ravel() for name, v in values.items()}
    past = agents.population[:, chosen].reshape(-1, *agents.population.shape[2:])
    check_limit("memory_bytes", 60.0 * len(past) * steps * len(job.names), "the forecast", "use fewer steps")
    place = Where(where[0] if runs_on_threads(model) else where[0] or 1, *where[1:])
    final = None
    if arrays:
        arrays = [array[:, chosen].reshape(-1, *array.shape[2:]) for array in arrays]
        future, final = _from_states(job, arrays, columns, seed_sequence(seed), place)
        final = each(lambda array: array.reshape(*shape, *array.shape[1:]), final)
    elif changed:
        raise InputError(
            f"{type(model).__name__} is run again from the start, so {changed[0]} cannot change from time "
            f"{job.now} on; give the simulator a parameter for the later value, and pass that simulator"
        )
    else:
        every = len(chosen) == agents.population.shape[1]
        n_runs = max(min(len(past), _USUAL_RUNS) if every else len(past), _FEWEST_RUNS)
        future, note = _from_the_start(job, past, columns, n_runs, seed_sequence(seed), place)
        notes = [*notes, note]
    whole = np.concatenate([past, future], axis=1).reshape(*shape, -1, len(job.names))
    start = settings.get("forecast_from", job.now)
    record = Record(
        method=source["method"] if "forecast_from" in settings else f"forecast from the {source['method']}",
        exactness=source["exactness"] if arrays else "approximate",
        agents=as_agents(dict(zip(job.names, np.moveaxis(whole, -1, 0), strict=True)), job.now + steps),
        parameters=values,
        fixed=fixed,
        attributes={**model_attributes(model, values), MARK: source[MARK], "forecast_from": start},
        warnings=warnings,
        notes=list(dict.fromkeys([*json.loads(source["notes"]), *notes])),
        interrupted=posterior.interrupted,
        targets=reading.targets(posterior.data),
    )
    return with_states(Posterior.from_record(record), final)
