"""Forecasts: a posterior, extended past its last time."""

import json
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.support.errors import InputError, whole_number
from abm_models.support.parallel import Seed, seed_sequence
from abm_models.support.parameters import get_parameter
from polyabm.forecasting.ensemble import Paths, Request, caveats, matching_agents, run_forward, spread
from polyabm.results import AgentDraws, Posterior, Record, reading
from polyabm.results.reading import AgentView
from polyabm.results.record import model_attributes

Change = float | Callable[[float], float]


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
    if not isinstance(changes, Mapping):
        raise InputError(
            f"parameters must map names to new values, as in {{'rate': 0.2}}, not {changes!r:.60}"
        )
    values = {name: draws[:, chosen] for name, draws in posterior.parameters.items()}
    fixed = {name: True for name in values if posterior.verdict.table.at[name, "status"] == "fixed"}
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


def _extended(agents: AgentView, chosen: np.ndarray, paths: Paths) -> AgentDraws:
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
    chosen = spread(available, available if draws is None else whole_number("draws", draws, 1))
    values, fixed = _parameters(posterior, model, chosen, {} if parameters is None else parameters)
    chain, draw = np.repeat(np.arange(n_chains), len(chosen)), np.tile(chosen, n_chains)
    paths = run_forward(
        Request(model, now, steps, [_population_forms(agents)] * (steps + 1)),
        lambda span: agents.draws.final_occupancy[chain[span], draw[span]],
        len(chain),
        {name: column.ravel() for name, column in values.items()},
        seed_sequence(seed),
        jobs,
        executor,
        progress,
    )
    unknown = np.zeros((steps, *agents.fixed_population.shape[1:]), dtype=bool)
    source, settings = posterior.data.attrs, reading.settings(posterior.data)
    notes = json.loads(source["notes"]) + caveats(posterior, model)
    if parameters:
        notes.append(f"From time {now}, the forecast changes {', '.join(parameters)}.")
    record = Record(
        method=source["method"] if "forecast_from" in settings else f"forecast from the {source['method']}",
        exactness=source["exactness"],
        agents=_extended(agents, chosen, paths),
        parameters=values,
        fixed={**fixed, "population": np.concatenate([agents.fixed_population, unknown])},
        attributes={**model_attributes(model, values), "forecast_from": settings.get("forecast_from", now)},
        warnings=[]
        if posterior.converged
        else ["The posterior that this forecast starts from has not converged."],
        notes=list(dict.fromkeys(notes)),
        interrupted=posterior.interrupted,
        targets=reading.targets(posterior.data),
    )
    return Posterior.from_record(record)
