"""Simulating onward from many draws, each with its own parameters, in batches."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.removals import check_removals
from abm_models.language.simulation import advance
from abm_models.language.structure import Structure, source_of, state_space, structure_of
from abm_models.support.interrupts import check_stop
from abm_models.support.limits import check_limit
from abm_models.support.parallel import progress_bar, run_tasks
from abm_models.support.parameters import has_parameter, with_parameters
from polyabm.forecasting.culls import PlacedCull
from polyabm.results.places import cells_of
from polyabm.sampler.target.traced import keeps_shape

_BATCH_CELLS = 1 << 19  # draws × states that are simulated at once
_MOST_MODELS = 50  # in a batch whose draws each need their own copy of the model


def values_at(values: Mapping[str, np.ndarray], row: int) -> dict[str, float]:
    """One draw of each parameter."""
    return {name: float(column[row]) for name, column in values.items()}


@dataclass(frozen=True)
class Request:
    """What to simulate, and which counts to record on the way.

    `of_states[k]` is a (counts, states) matrix that applies k steps after the start, and `of_actions[k]` a
    (counts, states × actions) matrix that applies to step k. If they depend on the parameters, `forms` gives
    both for a model. With `maps`, each cell's sums are kept too.
    """

    model: Model
    first_time: int
    steps: int
    of_states: list[sparse.csr_array]
    of_actions: list[sparse.csr_array] | None = None
    forms: Callable[[Model], Any] | None = None
    culls: Sequence[PlacedCull] = ()
    maps: bool = False
    structure: Structure | None = None  # where the parameters are known to leave it alone


@dataclass(frozen=True)
class Paths:
    """What was recorded of some simulations."""

    counts: np.ndarray  # (draws, counts): those of states in order of time, then those of actions
    final: np.ndarray  # (draws, states)
    culled: np.ndarray  # (draws,)
    history: np.ndarray  # (kept draws, steps, states): the occupancy before the last time
    # (3, steps + 1, states): the sums over draws of the occupancy, of its square, and of each cell's presence
    sums: np.ndarray


def _steps(
    request: Request, model: Model, occupancy: np.ndarray, culled: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Any]]:
    """The occupancy at each time, from the start on, and the events that led to it. It adds to `culled`."""
    yield occupancy, None
    for time in range(request.first_time, request.first_time + request.steps):
        check_stop()
        structure = request.structure or structure_of(model)
        for cull in request.culls:
            if time in cull.times:
                taken = cull.taken(occupancy, rng)
                occupancy, culled[:] = occupancy - taken, culled + taken.sum(axis=1)
        arrivals = source_of(model, structure.space, time + 1)
        occupancy, events = advance(model, structure, occupancy, arrivals, rng, time)
        yield occupancy, events


def _count_actions(forms: sparse.csr_array, events: Any, n_draws: int) -> np.ndarray:
    draws, states, counts = events
    event, action = np.nonzero(counts)
    where = states[event] * counts.shape[1] + action, draws[event]
    return (forms @ sparse.csr_array((counts[event, action], where), (forms.shape[1], n_draws))).toarray().T


def _narrow(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(-1 - int(counts.max(initial=0))))


def _simulate(request: Request, batch: tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], Any]) -> Paths:
    (starts, kept, values, seed), space = batch, state_space(request.model)
    cells = sparse.csr_array(
        (np.ones(space.size, dtype=np.int64), (cells_of(space)[0], np.arange(space.size)))
    )
    rng, sums = np.random.default_rng(seed), np.zeros((3, request.steps + 1, space.size))
    # Neighbouring draws with the same parameters share one model, and one vectorised simulation.
    changes = np.flatnonzero(np.any([np.diff(column) != 0 for column in values.values()], axis=0)) + 1
    counts, finals, culled = [], [], np.zeros(len(starts), dtype=np.int64)
    history: list[list[np.ndarray]] = [[] for _ in range(request.steps + 1)]
    for first, end in itertools.pairwise([0, *changes.tolist(), len(starts)]):
        model = with_parameters(request.model, values_at(values, first))
        of_states, of_actions = (
            request.forms(model) if request.forms else (request.of_states, request.of_actions)
        )
        start, standing, acting = starts[first:end].astype(np.int64), [], []
        for step, (now, events) in enumerate(_steps(request, model, start, culled[first:end], rng)):
            if request.maps:
                sums[0, step] += now.sum(axis=0)
                sums[1, step] += np.einsum("ds,ds->s", now, now, dtype=float)
                sums[2, step, : cells.shape[0]] += ((cells @ now.T) > 0).sum(axis=1)
            history[step].append(now[kept[first:end]])
            standing.append((of_states[step] @ now.T).T)
            if step and of_actions is not None:
                acting.append(_count_actions(of_actions[step - 1], events, len(now)))
        counts.append(np.hstack(standing + acting))
        finals.append(now)
    past = np.stack(list(map(np.concatenate, history)), axis=1)[:, :-1]
    return Paths(np.concatenate(counts), _narrow(np.concatenate(finals)), culled, _narrow(past), sums)


def _shared(request: Request, varying: list[str]) -> Request:
    """Building each draw's structure anew would take most of the time, and is seldom needed."""
    if not varying or not request.steps:
        return request
    structure = structure_of(request.model)
    same = not (any(structure.real) or structure.timed_sensors) and keeps_shape(
        request.model, structure, varying, 1
    )
    return replace(request, structure=structure) if same else request


def check_length(steps: int, n_states: int, n_draws: int) -> None:
    """Refuse a simulation that is far too long, before anything is built for its steps."""
    needed = steps * (96.0 * n_states + 16.0 * n_draws + 1000)
    check_limit("memory_bytes", needed, f"a forecast of {steps:,} steps", "use fewer steps or draws")


def run_forward(
    request: Request,
    final: np.ndarray,
    chain: np.ndarray,
    draw: np.ndarray,
    values: Mapping[str, np.ndarray],
    seed: np.random.SeedSequence,
    jobs: int | None,
    executor: Executor | None,
    progress: bool | None,
    kept: np.ndarray | None = None,
) -> Paths:
    """Simulate onward from each `final[chain[i], draw[i]]`, with row i of the parameters' `values`.

    `kept` marks the rows whose history is wanted. The batches and their seeds depend only on the problem, so
    the result is the same wherever they run.
    """
    check_removals(request.model, (), request.first_time, request.first_time + request.steps)
    n_draws, n_states = len(chain), state_space(request.model).size
    kept = np.zeros(n_draws, dtype=bool) if kept is None else kept
    n_counts = sum(forms.shape[0] for forms in request.of_states + (request.of_actions or []))
    needed = n_draws * (4.0 * n_states + 16.0 * n_counts) + (96.0 + 4 * kept.sum()) * request.steps * n_states
    check_limit("memory_bytes", needed, "the forecast", "use fewer draws or steps")
    matters = request.steps or request.forms
    values = {n: column for n, column in values.items() if matters and has_parameter(request.model, n)}
    size = max(_BATCH_CELLS // n_states, 1)
    if any(np.ptp(column) > 0 for column in values.values()):
        size, request = min(size, _MOST_MODELS), _shared(request, list(values))
    spans = [slice(first, first + size) for first in range(0, n_draws, size)]
    batches = [
        (final[chain[span], draw[span]], kept[span], {name: v[span] for name, v in values.items()}, stream)
        for span, stream in zip(spans, seed.spawn(len(spans)), strict=True)
    ]
    # Sums of whole numbers are exact, so the order in which batches finish cannot change them.
    sums, done = np.zeros((3, request.steps + 1, n_states)), {}
    with progress_bar(n_draws, "forecasting", progress, "draw") as bar:
        for index, paths in run_tasks(partial(_simulate, request), batches, jobs, executor, defer=False):
            sums += paths.sums
            done[index] = paths.counts, paths.final, paths.culled, paths.history
            bar.update(len(paths.final))
    counts, finals, culled, history = map(
        np.concatenate, zip(*map(done.get, range(len(batches))), strict=True)
    )
    return Paths(counts, finals, culled, history, sums)
