"""Posterior predictive checks: how well a posterior foresees observations that it was not given."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from abm_models import Model, Observation, Observations
from abm_models.observations.noise import Noise
from abm_models.support.errors import InputError, check_level, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from polyabm.forecasting.counts import TrueCounts
from polyabm.forecasting.ensemble import caveats, matching_agents, spread, values_at
from polyabm.forecasting.outcome import PredictiveCheck
from polyabm.results import Posterior
from polyabm.results.reading import central_interval


def _with_values(noise: Noise, values: Mapping[str, np.ndarray]) -> Noise:
    """The noise with one value for each draw in place of each named parameter."""
    for extreme in (np.min, np.max):
        noise.settings({name: float(extreme(values[name])) for name in noise.parameter_names})
    named: dict[str, Any] = {
        setting: values[name]
        for setting in ("detection", "dispersion", "background")
        if isinstance(name := getattr(noise, setting), str)
    }
    return dataclasses.replace(noise, **named)


def _surprise(pooled: np.ndarray) -> np.ndarray:
    """Minus the log of the share of `pooled` values in the nearer tail from each one, itself included."""
    _, places, counts = np.unique(pooled, return_inverse=True, return_counts=True)
    at_most = np.cumsum(counts)
    return -np.log(np.minimum(at_most, len(pooled) - at_most + counts) / len(pooled))[places]


def _judge_one(
    noise: Noise, true: np.ndarray, level: float, rng: np.random.Generator
) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    """One observation's row, its simulated reports, and the surprise of the real report and then of those."""
    reports = noise.draw(true, rng)
    lower, median, upper = central_interval(reports, level)
    seen = math.nan if noise.count is None else noise.count
    row = {
        "mean": reports.mean(),
        "lower": lower,
        "median": median,
        "upper": upper,
        "p_at_most": math.nan if noise.count is None else (reports <= seen).mean(),
        "p_at_least": math.nan if noise.count is None else (reports >= seen).mean(),
        "log_score": logsumexp(noise.log_likelihood(true)) - math.log(len(true)),
    }
    if noise.count is not None:
        return row, reports, _surprise(np.append(noise.count, reports))
    if noise.function is None:  # bounds: the report is whether they hold
        return row, reports, _surprise(np.append(True, (true >= noise.lower) & (true <= noise.upper)))
    return row, reports, np.zeros(len(true) + 1)


def check_predictions(
    posterior: Posterior,
    model: Model,
    observations: Iterable[Observation],
    *,
    level: float = 0.9,
    draws: int | None = None,
    seed: Seed = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> PredictiveCheck:
    """Compare held-back observations with what the posterior predicts of them, noise included.

    Observations after the posterior's last time are forecast. Those before it must be totals of whole
    populations, unless the posterior kept its trajectories. `level` is the probability of each predictive
    interval, and `draws` the number of draws for each chain; by default each is used once.
    """
    agents = matching_agents(posterior, model, "a predictive check")
    held_back = Observations.of(model, observations)
    if not len(held_back):
        raise InputError("there are no observations to check; give some that the sampler was not given")
    check_level(level)
    counter = TrueCounts(agents, held_back)
    usable, n_chains = counter.usable_draws(), len(agents.population)
    chosen = usable if draws is None else usable[spread(len(usable), whole_number("draws", draws, 1))]
    chain, draw = np.repeat(np.arange(n_chains), len(chosen)), np.tile(chosen, n_chains)
    check_limit("memory_bytes", 32.0 * len(chain) * len(held_back), "the check", "use fewer draws")
    values = {name: column[chain, draw] for name, column in posterior.parameters.items()}
    known = held_back.parameters(model, values_at(values, 0))
    settings = {name: np.full(len(chain), value) for name, value in known.items()} | values
    noises = [_with_values(item.noise, settings) for item in held_back]
    for_paths, for_noise = seed_sequence(seed).spawn(2)
    counts = counter.draw(chain, draw, values, for_paths, jobs, executor, progress)

    rng, rows, surprise = np.random.default_rng(for_noise), [], np.zeros(len(chain) + 1)
    for index, noise in enumerate(noises):
        row, counts[:, index], more = _judge_one(noise, counts[:, index].copy(), level, rng)
        rows.append(row)
        surprise += more
    # The real data and the replicates are ranked by one rule, so that under the model they are exchangeable.
    p_value = float((surprise >= surprise[0] - 1e-9).mean())
    if all(noise.function is not None for noise in noises):
        p_value = math.nan
    predictions = pd.DataFrame(rows)
    table = held_back.to_frame().rename(columns={name: f"{name}_" for name in predictions}).join(predictions)
    notes = [] if posterior.converged else ["The posterior has not converged, so this check is unreliable."]
    return PredictiveCheck(table, counts, level, p_value, tuple(notes + caveats(posterior, model)))
