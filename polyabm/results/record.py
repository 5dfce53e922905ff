"""The plain record that a sampler fills in, with what it keeps of the model for reports and forecasts.

States are numbered in C order over the coordinates: the last coordinate varies fastest.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from abm_models.language.individuals import Individuals
from abm_models.language.model import Model
from abm_models.language.structure import state_space, structure_of
from abm_models.runtime.convergence import Targets
from abm_models.runtime.fingerprint import compare, fingerprint
from abm_models.support.errors import InputError
from abm_models.support.parameters import (
    entry_names,
    field_names,
    get_parameter,
    has_parameter,
    locate,
    usual_name,
)
from abm_models.support.vectors import Labelled, dimension_of, label_text, labels_of
from polyabm.results.places import place_coordinates

PATH_PROBE = "path_probe"  # a statistic that only shows whether earlier times mix; it estimates nothing
PREFIX = "model."  # of the attributes that hold the model's numbers
GIVEN = "model_given"  # JSON: the model's own `values` of what was sampled, `digests` and labelled `vectors`
_LONGEST_VECTOR = 20
_HISTORY_COUNTS, _HISTORY_DRAWS = 2000, 1000
_MOST_NODES = 500  # more cannot be told apart in a picture
_MOST_EDGES_PER_NODE = 8


@dataclass(frozen=True)
class SparseTrajectories:
    """Whole trajectories as their non-zero counts. Each array has one entry for each count.

    `count` agents in `state` take `action` in step `time`, counted from the first time. Action
    -1 stands for agents that are present with no action recorded, as all are at the final time. Summing over
    actions therefore gives the occupancy at every time. Trajectories may be kept for only some of the draws:
    `kept` lists those, and `None` means all.
    """

    actions: Sequence[str]
    chain: np.ndarray
    draw: np.ndarray
    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    count: np.ndarray
    kept: Sequence[int] | None = None


@dataclass(frozen=True)
class History:
    """The occupancy before the last time, in some of the draws. Totals over regions are read from it."""

    draws: np.ndarray  # the positions of those draws, which are the same in every chain
    counts: np.ndarray  # (chain, draw, time, states)
    first: int = 0  # the position of its first time among the posterior's


def history_stride(steps: int, n_states: int, n_draws: int) -> int:
    """The gap between the draws of a `History`, in a chain of this length.

    A history then takes no more room than the final maps of 1,000 draws, or than 2,000 counts for each.
    """
    stride = math.ceil(steps * n_states / max(n_states, _HISTORY_COUNTS))
    return max(stride, 1) << ((n_draws - 1) // _HISTORY_DRAWS).bit_length()


@dataclass(frozen=True)
class Pointwise:
    """The log-likelihood in parts, for cross-validation: by independent component, or else by observation."""

    values: np.ndarray  # (chain, draw, part)
    by: Literal["component", "observation"]
    labels: Any  # of the components, or the observations' rows
    component_of: np.ndarray | None = None  # of each observation, or -1


@dataclass(frozen=True)
class AgentDraws:
    """What was drawn of a model's agents."""

    coords: Mapping[str, Any]  # `StateSpace.coordinates`: the labels of each, in order, and any landscape
    kind: str | None  # the coordinate that populations are counted by
    final_occupancy: np.ndarray  # (chain, draw, states)
    population: np.ndarray  # (chain, draw, time, kind), or (chain, draw, time) if there is no kind
    occupancy_mean: np.ndarray | None = None  # (time, states)
    occupancy_sd: np.ndarray | None = None  # (time, states)
    first_time: int = 0  # the label of the first time, for a window that starts later
    trajectories: SparseTrajectories | None = None
    # For agents that move on a graph: the coordinate of its nodes, and (edges, 2) positions along it.
    graph: tuple[str, np.ndarray] | None = None
    individuals: Individuals | None = None
    entries: np.ndarray | None = None  # what `Individuals.count` added up, if it was called
    presence: np.ndarray | None = None  # (time, kind × place): the share of draws in which a cell is occupied
    history: History | None = None
    sites: pd.DataFrame | None = None  # as `sites_of` gives them


@dataclass(frozen=True)
class Record:
    """Everything that a run produced. At least one of `agents`, `parameters` and `statistics` is needed."""

    method: str  # in words, such as "polyhedral sampler" or "particle MCMC"
    exactness: Literal["exact", "approximate"] = "exact"
    agents: AgentDraws | None = None
    # Real parameters, (chain, draw). One that never varies is taken to be stuck.
    parameters: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Any other named quantities, (chain, draw) or (chain, draw, ...).
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)
    derived: Mapping[str, np.ndarray] = field(default_factory=dict)  # (chain, draw), from the parameters
    # What the model and observations provably fix: a flag or mask, shaped like one draw, under the name of a
    # statistic or under "population" or "final_occupancy".
    fixed: Mapping[str, Any] = field(default_factory=dict)
    # (chain, draw) or (chain,), with ArviZ's names where there is one: "lp", "acceptance_rate".
    sample_stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    sampling_cpu_seconds: float = float("nan")  # all chains, after warm-up
    # Settings worth keeping, as text or numbers: the model's name, the seed, thinning and so on.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    observations: pd.DataFrame | None = None
    warnings: Sequence[str] = ()  # sentences; any one of them spoils the verdict
    notes: Sequence[str] = ()  # sentences that are only shown
    interrupted: bool = False  # shown beside the verdict, which judges the draws that there are
    targets: Targets = field(default_factory=Targets)
    # A row for each move that ran, under its name: `time_share` and `change_share`, from 0 to 1 or NaN where
    # one does not apply, and the `reason` that it was chosen.
    moves: pd.DataFrame | None = None
    prior: Mapping[str, np.ndarray] = field(default_factory=dict)  # (draw,) of parameters and what they give
    log_likelihood: Pointwise | None = None
    replicates: np.ndarray | None = None  # (chain, draw, observation): simulated reports


def model_attributes(model: Any, unknown: Collection[str] = ()) -> dict[str, Any]:
    """For `Record.attributes`: all by which a forecast can tell that it was given another model."""
    values = {name: get_parameter(model, name) for name in unknown if has_parameter(model, name)}
    given = {"values": values, "digests": _digests(model), "vectors": _vectors(model, values)}
    return _numbers(model, {usual_name(model, name) for name in values}) | {GIVEN: json.dumps(given)}


def _vectors(model: Any, names: Collection[str]) -> dict[str, Any]:
    """For each field with labels: what those are, and the position and label of each of these entries."""
    found: dict[str, Any] = {}
    for name in names:
        field, position = locate(model, name)
        labels = labels_of(value := getattr(model, field))
        if position is not None and labels and labels != tuple(range(len(labels))):
            vector = found.setdefault(field, {"dimension": dimension_of(value), "entries": {}})
            label = labels[position]
            vector["entries"][name] = position, label if type(label) in (int, float) else label_text(label)
    return found


def given_vectors(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The labelled vectors that `model_attributes` recorded."""
    return dict(json.loads(attributes.get(GIVEN, "{}")).get("vectors", {}))


def _digests(model: Any) -> dict[str, Any]:
    digests: dict[str, Any] = {}
    for name in field_names(model):
        value = getattr(model, name)
        if isinstance(value, Real | list | tuple) or type(value) is np.ndarray:
            with suppress(ValueError, TypeError):  # equal numbers are alike in any container or type
                array = np.asarray(value)
                value = array.astype(float) if array.dtype.kind in "biuf" else value
        with suppress(InputError):  # a field that cannot be compared must not cost the user a fit
            digests |= fingerprint({name: value})
    return digests


def given_values(attributes: Mapping[Any, Any]) -> dict[str, float]:
    """What the fitted model itself held for each sampled parameter. Older files do not say."""
    return dict(json.loads(attributes.get(GIVEN, "{}")).get("values", {}))


def changed_fields(attributes: Mapping[Any, Any], model: Any) -> list[str]:
    """The fields, of any type, that differ from those of the fitted model. Older files do not say."""
    return (
        compare(json.loads(attributes[GIVEN])["digests"], _digests(model))[0] if GIVEN in attributes else []
    )


def _numbers(model: Any, unknown: Collection[str] = ()) -> dict[str, Any]:
    """The model's name, and its numbers apart from the `unknown` parameters."""
    numbers: dict[str, Any] = {}
    for name in field_names(model):
        value = getattr(model, name)
        listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
        if isinstance(value, Labelled) and len(value) <= _LONGEST_VECTOR:
            numbers |= zip(entry_names(model, name), value, strict=True)
        elif listed and len(value) <= _LONGEST_VECTOR:
            numbers |= {f"{name}[{entry}]": number for entry, number in enumerate(value)}
        else:
            numbers[name] = value
    known = {PREFIX + name: v for name, v in numbers.items() if isinstance(v, Real) and name not in unknown}
    return {"model": type(model).__name__, **known}


def differences(attributes: Mapping[Any, Any], model: Any) -> list[str]:
    """In words, how the name and the unsampled numbers of `model` differ from those recorded."""
    return [
        f"{key.removeprefix(PREFIX)} is {value}, not {attributes[key]}"
        for key, value in _numbers(model).items()
        if attributes.get(key, value) != value
    ]


def movement_graph(model: Model) -> tuple[str, np.ndarray] | None:
    """The value for `AgentDraws.graph`: `None` on a map or a line, or if the graph is too big to draw."""
    space = state_space(model)
    places = place_coordinates(space)
    if len(places) != 1 or space.landscape or (n_nodes := len(space.labels[places[0]])) > _MOST_NODES:
        return None
    children, nodes = structure_of(model).children, space.agents().codes[places[0]]
    parents = np.nonzero(children >= 0)[0]
    edges = np.unique(np.sort([nodes[parents], nodes[children[children >= 0]]], axis=0).T, axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    in_line = np.isin(edges[:, 1] - edges[:, 0], (1, n_nodes - 1)).all()
    return None if in_line or len(edges) > _MOST_EDGES_PER_NODE * n_nodes else (places[0], edges)
