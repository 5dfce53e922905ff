"""What observations would count in each of a posterior's draws, and their noise in those draws."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.structure import structure_of
from abm_models.observations.noise import Noise
from abm_models.support.errors import InputError
from abm_models.support.parameters import has_parameter, with_parameters
from polyabm.forecasting.paths import Request, check_length, run_forward, values_at
from polyabm.results.reading import AgentView
from polyabm.results.record import SparseTrajectories


def _action_forms(weights: sparse.csr_array, mask: np.ndarray) -> sparse.csr_array:
    """(rows, states × actions) weights, given which of the actions each row counts."""
    entries, n_actions = weights.tocoo(), mask.shape[1]
    entry, action = np.nonzero(mask[entries.row])
    where = entries.row[entry], entries.col[entry].astype(np.int64) * n_actions + action
    return sparse.csr_array((entries.data[entry], where), (len(mask), weights.shape[1] * n_actions))


def _forms(
    observations: Observations,
    of_states: list[np.ndarray],
    of_actions: list[np.ndarray],
    mask: np.ndarray,
    model: Model,
) -> tuple[list[sparse.csr_array], list[sparse.csr_array] | None]:
    """A request's matrices, for these rows at each time, at the model's parameters."""
    weights = observations.weights_at(model) if observations.detectors else observations.weights
    acting = (
        [_action_forms(weights[rows], mask[rows]) for rows in of_actions]
        if any(map(len, of_actions))
        else None
    )
    return [weights[rows] for rows in of_states], acting


class TrueCounts:
    """What each observation would count, free of noise, in each of a posterior's draws.

    Observations are sorted by where their counts come from: populations, kept trajectories or simulation.
    """

    def __init__(self, agents: AgentView, observations: Observations) -> None:
        self._agents, self._observations = agents, observations
        self._actions = observations.action_mask()
        self._acts = np.asarray(self._actions.any(axis=1))
        if len(early := np.flatnonzero(observations.times < agents.times[0])):
            raise InputError(
                f"{observations.source(int(early[0]))}: time {observations.times[early[0]]} is before the "
                f"posterior's first time, {agents.times[0]}; leave it out"
            )
        past = np.flatnonzero(observations.times < agents.times[-1]).tolist()
        for row in set(past).intersection(observations.detectors.rows.tolist()):
            raise InputError(
                f"{observations.source(row)}: a detector is checked only from the posterior's last time; "
                "for those that the sampler is given, sample with posterior_predictive=True"
            )
        self._totals = {row: weights for row in past if (weights := self._kind_weights(row)) is not None}
        self._detailed = np.setdiff1d(past, list(self._totals)).astype(int)

    def _kind_weights(self, row: int) -> np.ndarray | None:
        """The weight of each population in an observation that counts only whole populations."""
        space, kind, weights = self._agents.space, self._agents.draws.kind, self._observations.weights
        span, n_kinds = slice(*weights.indptr[row : row + 2]), len(self._agents.kinds)
        states = weights.indices[span]
        kinds = np.zeros(len(states), dtype=int) if kind is None else space.agents(states).codes[kind]
        result = np.zeros(n_kinds, dtype=np.int64)
        result[kinds] = weights.data[span]
        whole = len(states) * n_kinds == np.count_nonzero(result) * space.size
        return (
            result if whole and not self._acts[row] and (result[kinds] == weights.data[span]).all() else None
        )

    def _trajectories(self) -> SparseTrajectories:
        kept = self._agents.draws.trajectories
        acting = self._detailed[self._acts[self._detailed]]
        if kept is None or not kept.kept:
            row = int(self._detailed[0])
            raise InputError(
                f"{self._observations.source(row)}: checking this count at time "
                f"{self._observations.times[row]}, before the last time ({self._agents.times[-1]}), "
                "needs whole trajectories; sample with keep_trajectories=True"
            )
        if len(acting) and (
            tuple(kept.actions) != structure_of(self._observations.model).actions
            or (kept.action[kept.time < len(self._agents.times) - 1] < 0).any()
        ):
            raise InputError(
                f"{self._observations.source(int(acting[0]))}: the kept trajectories do not record this "
                "model's actions; leave it out"
            )
        return kept

    def usable_draws(self) -> np.ndarray:
        """The draws of each chain in which every count is known."""
        if len(self._detailed):
            return np.asarray(self._trajectories().kept)
        return np.arange(self._agents.population.shape[1])

    def _from_trajectories(self, counts: np.ndarray, chain: np.ndarray, draw: np.ndarray) -> None:
        kept, (n_chains, n_draws) = self._trajectories(), self._agents.population.shape[:2]
        width = len(kept.actions) + 1  # the last place holds agents with no action
        for time in np.unique(self._observations.times[self._detailed]):
            rows = self._detailed[self._observations.times[self._detailed] == time]
            mask = np.repeat(~self._acts[rows, None], width, axis=1)
            if self._acts[rows].any():
                mask[:, :-1] |= self._actions[rows]
            now = kept.time == time - self._agents.times[0]
            where = (
                kept.state[now].astype(np.int64) * width + kept.action[now] % width,
                kept.chain[now] * n_draws + kept.draw[now],
            )
            events = sparse.csr_array(
                (kept.count[now], where), (self._agents.space.size * width, n_chains * n_draws)
            )
            found = (_action_forms(self._observations.weights[rows], mask) @ events).toarray()
            counts[:, rows] = found[:, chain * n_draws + draw].T

    def _request(self) -> tuple[Request, np.ndarray]:
        """The simulation that the later observations need, and the observation behind each of its counts."""
        observations, now = self._observations, int(self._agents.times[-1])
        steps = int((observations.times + self._acts).max()) - now
        check_length(steps, observations.space.size, len(observations))
        at = [observations.times == now + step for step in range(steps + 1)]
        of_states = [np.flatnonzero(rows & ~self._acts) for rows in at]
        of_actions = [np.flatnonzero(rows & self._acts) for rows in at[:-1]]
        forms = partial(_forms, observations, of_states, of_actions, self._actions)
        model = observations.model
        request = Request(model, now, steps, *forms(model), forms if observations.detectors else None)
        return request, np.concatenate(of_states + of_actions)

    def draw(self, chain: np.ndarray, draw: np.ndarray, **options: Any) -> np.ndarray:
        """(draws, observations) counts, for the draws at these positions. `options` go to `run_forward`."""
        agents, times = self._agents, self._observations.times
        counts = np.zeros((len(chain), len(times)), dtype=float if self._observations.detectors else np.int64)
        for row, weights in self._totals.items():
            counts[:, row] = agents.population[chain, draw, times[row] - agents.times[0]] @ weights
        if len(self._detailed):
            self._from_trajectories(counts, chain, draw)
        if times.max() >= agents.times[-1]:
            request, rows = self._request()
            counts[:, rows] = run_forward(
                request, agents.draws.final_occupancy, chain, draw, **options
            ).counts
        return counts


def _named_values(
    observations: Observations, values: Mapping[str, np.ndarray], n_draws: int
) -> Mapping[str, np.ndarray]:
    """Each draw's value of what the observations name, which may be derived from what was sampled."""
    model, names = observations.model, observations.parameter_names
    known = observations.parameters(model, values_at(values, 0))
    if not values or set(names) <= set(values):
        return {name: np.full(n_draws, known[name]) for name in names} | dict(values)
    distinct, which = np.unique(np.column_stack(list(values.values())), axis=0, return_inverse=True)
    found = []
    for row in distinct.tolist():
        given = dict(zip(values, row, strict=True))
        own = with_parameters(model, {name: v for name, v in given.items() if has_parameter(model, name)})
        found.append(observations.arguments.values(own, given))
    return dict(zip(names, np.array(found)[which.ravel()].T, strict=True))


def _with_values(noise: Noise, values: Mapping[str, np.ndarray]) -> Noise:
    """The noise with one value for each draw in place of each named parameter."""
    for extreme in (np.min, np.max):
        noise.support({name: float(extreme(values[name])) for name in noise.parameter_names})
    named: dict[str, Any] = {
        setting: values[name] for setting in noise.roles if isinstance(name := getattr(noise, setting), str)
    }
    return dataclasses.replace(noise, **named)


def noises_of(observations: Observations, values: Mapping[str, np.ndarray], n_draws: int) -> list[Noise]:
    """Each observation's noise, with an array over the draws in place of each name."""
    settings = _named_values(observations, values, n_draws)
    return [_with_values(item.noise, settings) for item in observations]
