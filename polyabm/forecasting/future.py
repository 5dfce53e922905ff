"""Forecasts: a posterior's draws, carried forward from their own final states and with their own parameters.

A model is Markov in its occupancy, so this draws exactly from the posterior predictive distribution.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.individuals import Individuals
from abm_models.language.simulation import advance
from abm_models.language.structure import source_of, state_space, structure_of
from abm_models.support.errors import InputError, whole_number
from abm_models.support.interrupts import check_stop
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, progress_bar, run_tasks, seed_sequence
from abm_models.support.parameters import by_entry, get_parameter, has_parameter, usual_name, with_parameters
from polyabm.forecasting.caveats import caveats, undone_changes
from polyabm.results import AgentDraws, Posterior, Record, reading
from polyabm.results.reading import AgentView
from polyabm.results.record import model_attributes

_BATCH_CELLS = 1 << 19  # draws × states that are simulated at once
_MOST_MODELS = 50  # in a batch whose draws each need their own copy of the model
_UNCONVERGED = "The posterior that this forecast starts from has not converged."
Change = float | Callable[[float], float]


def matching_agents(posterior: Posterior, model: Model, purpose: str) -> AgentView:
    """The posterior's agents, once it is clear that `model` has the same states."""
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"{purpose} needs a Posterior, not a {type(posterior).__name__}; open a file with polyabm.load"
        )
    agents, space = reading.agents(posterior.data, purpose), state_space(model)
    if space != agents.space:
        fault = "other labels than" if repr(space) == repr(agents.space) else f"{space}, and not those of"
        raise InputError(
            f"the model has {fault} the posterior, {agents.space}; give the model that was fitted"
        )
    return agents


def spread(available: int, draws: int | None) -> np.ndarray:
    """`draws` evenly spaced positions among `available` (or all), in order, repeated if there are too few."""
    wanted = available if draws is None else whole_number("draws", draws, 1)
    return (2 * np.arange(wanted) + 1) * available // (2 * wanted)


def values_at(values: Mapping[str, np.ndarray], row: int) -> dict[str, float]:
    """One draw of each parameter."""
    return {name: float(column[row]) for name, column in values.items()}


@dataclass(frozen=True)
class Request:
    """What to simulate, and which counts to record on the way.

    `of_states[k]` is a (counts, states) matrix that applies k steps after the start, and `of_actions[k]` a
    (counts, states × actions) matrix that applies to step k.
    """

    model: Model
    first_time: int
    steps: int
    of_states: list[sparse.csr_array]
    of_actions: list[sparse.csr_array] | None = None


@dataclass(frozen=True)
class Paths:
    """What was recorded of some simulations."""

    counts: np.ndarray  # (draws, counts): those of states in order of time, then those of actions
    final: np.ndarray  # (draws, states)
    sums: np.ndarray  # (2, steps + 1, states): the sums over draws of the occupancy and of its square


def _steps(
    request: Request, model: Model, occupancy: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Any]]:
    """The occupancy at each time, from the start on, and the events that led to it."""
    structure = structure_of(model)
    yield occupancy, None
    for time in range(request.first_time, request.first_time + request.steps):
        check_stop()
        arrivals = source_of(model, structure.space, time + 1)
        occupancy, events = advance(model, structure, occupancy, arrivals, rng, time)
        yield occupancy, events


def _count_actions(forms: sparse.csr_array, events: Any, n_draws: int) -> np.ndarray:
    draws, states, counts = events
    event, action = np.nonzero(counts)
    where = states[event] * counts.shape[1] + action, draws[event]
    return (forms @ sparse.csr_array((counts[event, action], where), (forms.shape[1], n_draws))).toarray().T


def _simulate(request: Request, batch: tuple[np.ndarray, dict[str, np.ndarray], Any]) -> Paths:
    starts, values, seed = batch
    rng, sums = np.random.default_rng(seed), np.zeros((2, request.steps + 1, starts.shape[1]))
    # Neighbouring draws with the same parameters share one model, and one vectorised simulation.
    changes = np.flatnonzero(np.any([np.diff(column) != 0 for column in values.values()], axis=0)) + 1
    counts, finals = [], []
    for first, end in itertools.pairwise([0, *changes.tolist(), len(starts)]):
        model = with_parameters(request.model, values_at(values, first))
        start = starts[first:end].astype(np.int64)
        of_states, of_actions = [], []
        for step, (now, events) in enumerate(_steps(request, model, start, rng)):
            sums[0, step] += now.sum(axis=0)
            sums[1, step] += np.einsum("ds,ds->s", now, now, dtype=float)
            of_states.append((request.of_states[step] @ now.T).T)
            if step and request.of_actions is not None:
                of_actions.append(_count_actions(request.of_actions[step - 1], events, len(now)))
        counts.append(np.hstack(of_states + of_actions))
        finals.append(now)
    final = np.concatenate(finals)
    return Paths(np.concatenate(counts), final.astype(np.min_scalar_type(-1 - final.max())), sums)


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
) -> Paths:
    """Simulate onward from each `final[chain[i], draw[i]]`, with row i of the parameters' `values`.

    The batches and their seeds depend only on the problem, so the result is the same wherever they run.
    """
    n_draws, n_states = len(chain), state_space(request.model).size
    n_counts = sum(forms.shape[0] for forms in request.of_states + (request.of_actions or []))
    needed = n_draws * (4.0 * n_states + 16.0 * n_counts) + 64.0 * request.steps * n_states
    check_limit("memory_bytes", needed, "the forecast", "use fewer draws or steps")
    values = {name: column for name, column in values.items() if has_parameter(request.model, name)}
    size = max(_BATCH_CELLS // n_states, 1)
    if any(np.ptp(column) > 0 for column in values.values()):
        size = min(size, _MOST_MODELS)
    spans = [slice(first, first + size) for first in range(0, n_draws, size)]
    batches = [
        (final[chain[span], draw[span]], {name: column[span] for name, column in values.items()}, stream)
        for span, stream in zip(spans, seed.spawn(len(spans)), strict=True)
    ]
    # Sums of whole numbers are exact, so the order in which batches finish cannot change them.
    sums, done = np.zeros((2, request.steps + 1, n_states)), {}
    with progress_bar(n_draws, "forecasting", progress, "draw") as bar:
        for index, paths in run_tasks(partial(_simulate, request), batches, jobs, executor, defer=False):
            sums += paths.sums
            done[index] = paths.counts, paths.final
            bar.update(len(paths.final))
    counts, finals = zip(*(done[index] for index in range(len(batches))), strict=True)
    return Paths(np.concatenate(counts), np.concatenate(finals), sums)


def _changed(name: str, change: Change, before: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(before, return_inverse=True)
    after = [change(float(value)) if callable(change) else change for value in distinct]
    for value in after:
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(
                f"{name} must change to a finite number, or by a function that gives one, not {value!r}"
            )
    return np.array(after, dtype=float)[places].reshape(before.shape)


def _parameters(
    posterior: Posterior, model: Model, chosen: np.ndarray, changes: Mapping[str, Change]
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The (chain, draw) values to run with, and flags for those that are set and not drawn."""
    named, status = {usual_name(model, name): name for name in posterior.parameters}, posterior.verdict.table
    values = {
        usual: draws[:, chosen] for usual, draws in zip(named, posterior.parameters.values(), strict=True)
    }
    fixed = {usual: True for usual, name in named.items() if status.at[name, "status"] == "fixed"}
    shape = posterior.data["posterior"].sizes["chain"], len(chosen)
    for name, change in changes.items():
        before = values[name] if name in values else np.full(shape, get_parameter(model, name))
        values[name] = _changed(name, change, before)
        fixed[name] = bool(np.ptp(values[name]) == 0)
    return values, fixed


def _population_forms(agents: AgentView) -> sparse.csr_array:
    space, kind = agents.space, agents.draws.kind
    kinds = np.zeros(space.size, dtype=int) if kind is None else space.agents().codes[kind]
    return sparse.csr_array((np.ones(space.size, dtype=np.int64), (kinds, np.arange(space.size))))


def _extended(
    agents: AgentView, chosen: np.ndarray, paths: Paths, individuals: Individuals | None
) -> AgentDraws:
    """The chosen draws' past, followed by their future."""
    past = agents.draws
    n_chains, n_draws = len(past.population), len(paths.final)
    future = paths.counts.reshape(n_chains, len(chosen), -1, *past.population.shape[3:])
    mean = paths.sums[0] / n_draws
    sd = np.sqrt(np.maximum(paths.sums[1] / n_draws - mean**2, 0))

    def joined(before: np.ndarray | None, after: np.ndarray) -> np.ndarray:
        if before is None:
            return np.concatenate([np.full((len(agents.times) - 1, agents.space.size), np.nan), after])
        return np.concatenate([before, after[1:]])

    return AgentDraws(
        past.coords,
        past.kind,
        paths.final.reshape(n_chains, len(chosen), -1),
        np.concatenate([past.population[:, chosen], future[:, :, 1:]], axis=2),
        joined(past.occupancy_mean, mean),
        joined(past.occupancy_sd, sd),
        past.first_time,
        graph=past.graph,
        individuals=individuals,
    )


def forecast(
    posterior: Posterior,
    model: Model,
    steps: int,
    *,
    parameters: Mapping[str, Change] | None = None,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Extend a posterior by `steps` steps of `model`. The forecast is as exact as the posterior is.

    Each draw runs on from its own final state, with its own values of any unknown parameters. `parameters`
    changes some of them from then on: each name maps to a number, or to a function of the old value such as
    `lambda rate: rate / 2`. `draws` is the number of draws for each chain; by default each is used once.

    The result is a `Posterior` over the old times and the new, whose final state is at the last new time.
    So it has bands, maps, a report and a file, and can be forecast from in its turn.
    """
    agents = matching_agents(posterior, model, "a forecast")
    steps, now = whole_number("steps", steps, 1), int(agents.times[-1])
    n_chains, available = agents.population.shape[:2]
    chosen = spread(available, draws)
    if not isinstance(parameters, Mapping | None):
        raise InputError(
            f"parameters must map names to new values, as in {{'rate': 0.2}}, not {parameters!r:.60}"
        )
    parameters = by_entry(model, parameters or {})
    values, fixed = _parameters(posterior, model, chosen, parameters)
    chain, draw = np.repeat(np.arange(n_chains), len(chosen)), np.tile(chosen, n_chains)
    request = Request(model, now, steps, [_population_forms(agents)] * (steps + 1))
    final, columns = agents.draws.final_occupancy, {name: column.ravel() for name, column in values.items()}
    paths = run_forward(request, final, chain, draw, columns, seed_sequence(seed), jobs, executor, progress)
    unknown = np.zeros((steps, *agents.fixed_population.shape[1:]), dtype=bool)
    source, settings = posterior.data.attrs, reading.settings(posterior.data)
    settled = [name for name, change in parameters.items() if not callable(change)]
    notes = json.loads(source["notes"]) + caveats(posterior, model, settled)
    if parameters:
        notes += undone_changes(model, values_at(columns, 0), parameters)
        notes.append(f"From time {now}, the forecast changes {', '.join(parameters)}.")
    record = Record(
        method=source["method"] if "forecast_from" in settings else f"forecast from the {source['method']}",
        exactness=source["exactness"],
        agents=_extended(agents, chosen, paths, Individuals.of(model, now + steps)),
        parameters=values,
        fixed={**fixed, "population": np.concatenate([agents.fixed_population, unknown])},
        attributes={**model_attributes(model, values), "forecast_from": settings.get("forecast_from", now)},
        warnings=[] if posterior.converged else [_UNCONVERGED],
        notes=list(dict.fromkeys(notes)),
        interrupted=posterior.interrupted,
        targets=reading.targets(posterior.data),
    )
    return Posterior.from_record(record)
