"""Forecasts: a posterior's draws, carried forward from their own final states and with their own parameters.

A model is Markov in its occupancy, so this draws exactly from the posterior predictive distribution.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Simulator
from abm_models.language.individuals import Individuals
from abm_models.language.structure import state_space
from abm_models.support.errors import InputError, whole_number
from abm_models.support.parallel import Seed, seed_sequence
from abm_models.support.parameters import by_entry, get_parameter, usual_name
from polyabm.forecasting.caveats import caveats, undone_changes
from polyabm.forecasting.culls import Cull, placed
from polyabm.forecasting.paths import Paths, Request, check_length, run_forward, values_at
from polyabm.results import AgentDraws, Posterior, Record, reading
from polyabm.results.answers.standing import cell_maps
from polyabm.results.reading import AgentView
from polyabm.results.record import History, history_stride, model_attributes
from polyabm.simulators.future import forecast_series

CULLED = "culled"
_UNCONVERGED = "The posterior that this forecast starts from has not converged."
Change = float | Callable[[float], float]


def _checked(posterior: Any, purpose: str) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"{purpose} needs a Posterior, not a {type(posterior).__name__}; open a file with polyabm.load"
        )
    return posterior


def posterior_agents(posterior: Posterior, purpose: str) -> AgentView:
    """The agents of whatever a user gave as a posterior."""
    return reading.agents(_checked(posterior, purpose).data, purpose)


def matching_agents(posterior: Posterior, model: Model, purpose: str) -> AgentView:
    """The posterior's agents, once it is clear that `model` has the same states."""
    agents, space = posterior_agents(posterior, purpose), state_space(model)
    if space != agents.space:
        fault = "other labels than" if repr(space) == repr(agents.space) else f"{space}, and not those of"
        raise InputError(
            f"the model has {fault} the posterior, {agents.space}; give the model that was fitted"
        )
    if (
        space.landscape
        and agents.space.landscape
        and not np.array_equal(space.landscape.mask, agents.space.landscape.mask)
    ):
        raise InputError(
            "the model's landscape has other cells than the posterior's; give the model that was fitted"
        )
    return agents


def spread(available: int, draws: int | None) -> np.ndarray:
    """`draws` evenly spaced positions among `available` (or all), in order, repeated if there are too few."""
    wanted = available if draws is None else whole_number("draws", draws, 1)
    return (2 * np.arange(wanted) + 1) * available // (2 * wanted)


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
    posterior: Posterior, model: Any, chosen: np.ndarray, changes: Mapping[str, Change]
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


def _chosen(agents: AgentView, draws: int | None, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The draws to run on from, and the positions among them of those whose history is kept.

    Those need a known past, so the nearest draws give way to the ones that have it.
    """
    chosen, past = spread(agents.population.shape[1], draws), agents.draws.history
    known = np.arange(len(chosen))
    if past is not None:
        wanted = past.draws[spread(len(past.draws), min(len(past.draws), len(chosen)))]
        known, first = np.unique(
            np.minimum(np.searchsorted(chosen, wanted), len(chosen) - 1), return_index=True
        )
        chosen[known] = wanted[first]
    if agents.space.size == len(agents.kinds):
        return chosen, known[:0]
    n_times = steps + (past.counts.shape[2] if past else 0)
    room = math.ceil(len(chosen) / history_stride(n_times, agents.space.size, len(chosen)))
    return chosen, known[spread(len(known), min(len(known), room))]


def _history(agents: AgentView, chosen: np.ndarray, kept: np.ndarray, paths: Paths) -> History | None:
    if not len(kept):
        return None
    future = paths.history.reshape(-1, len(kept), *paths.history.shape[1:])
    if (past := agents.draws.history) is None:
        return History(kept, future, len(agents.times) - 1)
    before = past.counts[:, np.searchsorted(past.draws, chosen[kept])]
    return History(kept, np.concatenate([before, future], axis=2), past.first)


def _extended(
    agents: AgentView, chosen: np.ndarray, kept: np.ndarray, paths: Paths, individuals: Individuals | None
) -> AgentDraws:
    """The chosen draws' past, followed by their future."""
    past = agents.draws
    n_chains, n_draws = len(past.population), len(paths.final)
    future = paths.counts.reshape(n_chains, len(chosen), -1, *past.population.shape[3:])
    mean = paths.sums[0] / n_draws
    sd = np.sqrt(np.maximum(paths.sums[1] / n_draws - mean**2, 0))
    present = cell_maps(agents, "presence").reshape(len(agents.times), -1)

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
        presence=np.concatenate([present, paths.sums[2, 1:, : present.shape[1]] / n_draws]),
        history=_history(agents, chosen, kept, paths),
        sites=past.sites,
    )


def forecast(
    posterior: Posterior,
    model: Model | Simulator,
    steps: int,
    *,
    parameters: Mapping[str, Change] | None = None,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    cull: Cull | Sequence[Cull] | None = None,
) -> Posterior:
    """Extend a posterior by `steps` steps of `model`. The forecast is as exact as the posterior is.

    Each draw runs on from its own final state, with its own values of any unknown parameters. `parameters`
    changes some of them from then on: each name maps to a number, or to a function of the old value such as
    `lambda rate: rate / 2`. `draws` is the number of draws for each chain; by default each is used once.
    `cull` is a `Cull`, or several, that remove agents on the way; the statistic `culled` then counts those.

    The result is a `Posterior` over the old times and the new, whose final state is at the last new time.
    So it has bands, maps, a report and a file, and can be forecast from in its turn.

    For a `Simulator` it extends the hidden series: exactly if the fit kept the last states, and otherwise
    approximately, by new runs from the start.
    """
    if not isinstance(parameters, Mapping | None):
        raise InputError(
            f"parameters must map names to new values, as in {{'rate': 0.2}}, not {parameters!r:.60}"
        )
    steps, where = whole_number("steps", steps, 1), (jobs, executor, progress)
    if isinstance(model, Simulator):
        if cull:
            raise InputError("a simulator has no agents to cull; change one of its parameters instead")
        chosen = spread(_checked(posterior, "a forecast").data["posterior"].sizes["draw"], draws)
    else:
        agents = matching_agents(posterior, model, "a forecast")
        chosen, kept = _chosen(agents, draws, steps)
        check_length(steps, agents.space.size, len(agents.population) * len(chosen))
    parameters = by_entry(model, parameters or {})
    values, fixed = _parameters(posterior, model, chosen, parameters)
    columns = {name: column.ravel() for name, column in values.items()}
    notes = caveats(posterior, model, [name for name, change in parameters.items() if not callable(change)])
    warnings = [] if posterior.converged else [_UNCONVERGED]
    if parameters:
        notes += undone_changes(model, values_at(columns, 0), parameters)
        start = f"From time {posterior.data['posterior'].coords.get('time', np.zeros(1, int))[-1].item()}"
        notes.append(f"{start}, the forecast changes {', '.join(parameters)}.")
    if isinstance(model, Simulator):
        changed = list(parameters)
        return forecast_series(
            posterior, model, steps, chosen, values, fixed, changed, notes, warnings, seed, where
        )
    now, n_chains = int(agents.times[-1]), len(agents.population)
    culls = placed(cull, agents.space, range(now, now + steps))
    chain, draw = np.repeat(np.arange(n_chains), len(chosen)), np.tile(chosen, n_chains)
    request = Request(model, now, steps, [_population_forms(agents)] * (steps + 1), culls=culls, maps=True)
    final, wanted = agents.draws.final_occupancy, np.tile(np.isin(np.arange(len(chosen)), kept), n_chains)
    paths = run_forward(request, final, chain, draw, columns, seed_sequence(seed), *where, wanted)
    unknown = np.zeros((steps, *agents.fixed_population.shape[1:]), dtype=bool)
    source, settings = posterior.data.attrs, reading.settings(posterior.data)
    notes = reading.notes(posterior.data) + notes + [each.description for each in culls]
    record = Record(
        method=source["method"] if "forecast_from" in settings else f"forecast from the {source['method']}",
        exactness=source["exactness"],
        agents=_extended(agents, chosen, kept, paths, Individuals.of(model, now + steps)),
        parameters=values,
        statistics={CULLED: paths.culled.reshape(n_chains, -1)} if culls else {},
        fixed={**fixed, "population": np.concatenate([agents.fixed_population, unknown])},
        attributes={**model_attributes(model, values), "forecast_from": settings.get("forecast_from", now)},
        warnings=warnings,
        notes=list(dict.fromkeys(notes)),
        interrupted=posterior.interrupted,
        targets=reading.targets(posterior.data),
    )
    return Posterior.from_record(record)
