"""Carrying a posterior's draws forward, each from its own final state and with its own parameters.

A model is Markov in its occupancy, so this draws exactly from the posterior predictive distribution.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.simulation import advance
from abm_models.language.structure import source_of, state_space, structure_of
from abm_models.support.errors import InputError
from abm_models.support.interrupts import check_stop
from abm_models.support.limits import check_limit
from abm_models.support.parallel import progress_bar, run_tasks
from abm_models.support.parameters import has_parameter, with_parameters
from polyabm.results import Posterior, reading
from polyabm.results.reading import AgentView
from polyabm.results.record import differences

_BATCH_CELLS = 1 << 19  # draws × states that are simulated at once
_MOST_MODELS = 50  # in a batch whose draws each need their own copy of the model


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


def caveats(posterior: Posterior, model: Model) -> list[str]:
    """What a user should know about simulating this model from this posterior."""
    attributes, name = posterior.data.attrs, type(model).__name__
    notes = []
    if changed := differences(attributes, model):
        notes.append(f"The later steps do not follow the model that was fitted: {'; '.join(changed)}.")
    if unused := [parameter for parameter in posterior.parameters if not has_parameter(model, parameter)]:
        notes.append(f"{name} has no parameter {', '.join(unused)}, which can affect only observations.")
    if attributes.get("fermionic"):
        notes.append("The posterior is Fermionic, but the later steps are free of that restriction.")
    return notes


def spread(available: int, wanted: int) -> np.ndarray:
    """`wanted` evenly spaced positions among `available`, in order, repeated if there are too few."""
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
    structure = structure_of(model)
    for time in range(request.first_time, request.first_time + request.steps):
        check_stop()
        occupancy, events = advance(
            model, structure, occupancy, source_of(model, structure.space, time + 1), rng
        )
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
        model, start = (
            with_parameters(request.model, values_at(values, first)),
            starts[first:end].astype(np.int64),
        )
        of_states, of_actions = [], []
        for step, (now, events) in enumerate(
            itertools.chain([(start, None)], _steps(request, model, start, rng))
        ):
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
    starts: Callable[[slice], np.ndarray],
    n_draws: int,
    values: Mapping[str, np.ndarray],
    seed: np.random.SeedSequence,
    jobs: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> Paths:
    """Simulate `n_draws` draws, given a way to fetch their (draws, states) starts and their parameters.

    The batches and their seeds depend only on the problem, so the result is the same wherever they run.
    """
    n_states = state_space(request.model).size
    n_counts = sum(forms.shape[0] for forms in request.of_states + (request.of_actions or []))
    needed = n_draws * (4.0 * n_states + 16.0 * n_counts) + 64.0 * request.steps * n_states
    check_limit("memory_bytes", needed, "the forecast", "use fewer draws or steps")
    values = {name: column for name, column in values.items() if has_parameter(request.model, name)}
    size = max(_BATCH_CELLS // n_states, 1)
    if any(np.ptp(column) > 0 for column in values.values()):
        size = min(size, _MOST_MODELS)
    spans = [slice(first, first + size) for first in range(0, n_draws, size)]
    batches = [
        (starts(span), {name: column[span] for name, column in values.items()}, stream)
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
