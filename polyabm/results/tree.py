"""From a sampler's `Record` to the labelled tree that `Posterior.data` holds.

docs/formats.md describes the tree. Every name that came from a user is kept in a `label` attribute, since the
variable's own name may have had to change.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.language.states import StateSpace
from abm_models.support.errors import InputError
from polyabm.results.groups import observation_nodes
from polyabm.results.naming import SAMPLE, Namer, attribute, label_array, text
from polyabm.results.places import map_nodes, place_coordinates
from polyabm.results.record import AgentDraws, Record, SparseTrajectories, given_vectors

FORMAT = "polyabm posterior"
FORMAT_VERSION = 1
AGENT_VARIABLES = ("final_occupancy", "population")
ENTRIES = "entries"  # the attribute that `entries_of` reads
ENTRY_COLUMNS = ("chain", "draw", "time", "state", "action", "count")
MOVE_COLUMNS = {"time_share": float, "change_share": float, "reason": str}
# Root attributes that belong to the format. The rest are the run's settings.
OWN_ATTRIBUTES = (
    "format",
    "format_version",
    "inference_library",
    "inference_library_version",
    "method",
    "exactness",
    "interrupted",
    "target_r_hat",
    "target_ess",
    "warnings",
    "notes",
)


def entries_of(variable: xr.DataArray) -> dict[str, int]:
    """The name of each entry of a labelled vector, with its position in the model's. Others have none."""
    return dict(json.loads(variable.attrs.get(ENTRIES, "{}")))


def _checked(name: str, values: Any, shape: tuple[int, ...], more: bool = False) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the draws of {name!r} must be real numbers, not {array.dtype}")
    if (array.shape[: len(shape)] if more else array.shape) != shape or not array.size:
        raise InputError(f"{name!r} has shape {array.shape}, where {shape} is needed")
    return array.astype(np.int8) if array.dtype == bool else array


def _sample_shape(record: Record) -> tuple[int, ...]:
    arrays = [*record.parameters.values(), *record.statistics.values()]
    if record.agents is not None:
        arrays.insert(0, record.agents.population)
    if not arrays or np.ndim(arrays[0]) < 2 or 0 in np.shape(arrays[0])[:2]:
        raise InputError("a posterior needs at least one draw of one quantity, with shape (chain, draw)")
    return np.shape(arrays[0])[:2]


def _positions(dims: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    return {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}


def _agent_nodes(agents: AgentDraws, sample: tuple[int, ...], namer: Namer) -> dict[str, xr.Dataset]:
    dims = {name: namer(name) for name in agents.coords}
    coords: dict[str, Any] = {
        dim: xr.Variable(dim, label_array(agents.coords[name]), {"label": text(name)})
        for name, dim in dims.items()
    }
    shape = tuple(coordinate.size for coordinate in coords.values())
    n_states, n_times = math.prod(shape), np.shape(agents.population)[2]
    coords["time"] = agents.first_time + np.arange(n_times)
    kinds = [] if agents.kind is None else [dims[agents.kind]]
    by_kind = (*sample, n_times, *(coords[kind].size for kind in kinds))
    final = _checked("final_occupancy", agents.final_occupancy, (*sample, n_states))
    variables = {
        "final_occupancy": ((*SAMPLE, *dims.values()), final.reshape(*sample, *shape)),
        "population": ((*SAMPLE, "time", *kinds), _checked("population", agents.population, by_kind)),
    }
    nodes = {"posterior": xr.Dataset(variables, coords)}
    moments = {
        name: (("time", *dims.values()), _checked(name, values, (n_times, n_states)).reshape(n_times, *shape))
        for name, values in (("mean", agents.occupancy_mean), ("sd", agents.occupancy_sd))
        if values is not None
    }
    if agents.presence is not None:
        places = [*kinds, *(dims[name] for name in place_coordinates(StateSpace(agents.coords, agents.kind)))]
        sizes = (coords[dim].size for dim in places)
        moments["presence"] = ("time", *places), np.reshape(agents.presence, (n_times, *sizes))
    if moments:
        nodes["occupancy"] = xr.Dataset(moments, coords)
    if (history := agents.history) is not None:
        counts = history.counts.reshape(*history.counts.shape[:3], *shape)
        kept = {
            "chain": np.arange(sample[0]),
            "draw": history.draws,
            "time": coords["time"][:-1][history.first :],
        }
        nodes["history"] = xr.Dataset({"count": ((*SAMPLE, "time", *dims.values()), counts)}, coords | kept)
    nodes |= map_nodes(agents.coords, agents.sites)
    if agents.individuals is not None and "mean" in moments:
        own = [dims[name] for name in (*agents.individuals.names, agents.individuals.status)]
        nodes["individuals"] = _individuals(agents, nodes["occupancy"]["mean"], own)
    if agents.trajectories is not None:
        nodes["trajectories"] = _trajectories(agents.trajectories, sample[1], agents.first_time)
    if agents.graph is not None and len(agents.graph[1]):
        edges = np.asarray(agents.graph[1], dtype=np.int64)
        nodes["graph"] = xr.Dataset(
            {"edges": (("edge", "end"), edges)}, attrs={"nodes": dims[agents.graph[0]]}
        )
    return nodes


def _individuals(agents: AgentDraws, mean: xr.DataArray, dims: list[str]) -> xr.Dataset:
    present = (mean > 0).any([dim for dim in mean.dims if dim not in dims]).transpose(*dims)
    node, entries = xr.Dataset({"present": present.astype(np.int8)}, {"time": mean["time"]}), agents.entries
    # In a window that starts later, the first entry that it saw need not be the first.
    if entries is not None and agents.first_time == 0:
        node["first_entry"] = ("time", *dims), (entries[:-1] / entries[-1]).reshape(-1, *present.shape)
    return node


def _trajectories(sparse: SparseTrajectories, n_draws: int, first_time: int) -> xr.Dataset:
    columns = {name: np.asarray(getattr(sparse, name), dtype=np.int32) for name in ENTRY_COLUMNS}
    columns["time"] = columns["time"] + np.int32(first_time)
    return xr.Dataset(
        {f"entry_{name}": ("entry", values) for name, values in columns.items()},
        {
            "action": np.array([text(action) for action in sparse.actions], dtype=str),
            "draw": np.arange(n_draws) if sparse.kept is None else np.asarray(sparse.kept, dtype=np.int64),
        },
    )


def _mask(name: str, variable: xr.DataArray, flags: Any) -> xr.DataArray:
    one_draw = variable.isel(chain=0, draw=0, drop=True)
    mask = np.asarray(flags, dtype=bool)
    if mask.ndim and mask.size != one_draw.size:
        raise InputError(
            f"the mask of what is fixed in {name!r} has shape {mask.shape}, not {one_draw.shape}"
        )
    return one_draw.copy(data=mask.reshape(one_draw.shape) if mask.ndim else np.full(one_draw.shape, mask))


def _vector(
    draws: Mapping[str, np.ndarray], entries: Mapping[str, Any], dim: str, attrs: dict[str, str]
) -> xr.DataArray:
    """The entries of a labelled vector as one variable. `entries` has the position and the label of each."""
    names = sorted(entries, key=lambda name: entries[name][0])
    attrs = attrs | {ENTRIES: json.dumps({name: entries[name][0] for name in names})}
    values, labels = np.stack([draws[name] for name in names], axis=-1), [entries[name][1] for name in names]
    return xr.DataArray(values, {dim: label_array(labels)}, (*SAMPLE, dim), attrs=attrs)


def _named_variables(record: Record, sample: tuple[int, ...], namer: Namer) -> dict[str, xr.DataArray]:
    vectors = given_vectors(record.attributes)
    vectors = {field: v for field, v in vectors.items() if set(v["entries"]) <= set(record.parameters)}
    field_of = {name: field for field, vector in vectors.items() for name in vector["entries"]}
    parameters = {name: _checked(name, values, sample) for name, values in record.parameters.items()}
    whole = {field_of.get(name, name): values for name, values in parameters.items()}
    named = [("parameter", *item) for item in whole.items()]
    named += [("derived", *item) for item in record.derived.items()]
    named += [("statistic", *item) for item in record.statistics.items()]
    names = [namer(label) for _, label, _ in named]  # before any dimension can take one
    variables, shared = {}, dict[tuple[Any, ...], str]()
    for name, (role, label, values) in zip(names, named, strict=True):
        attrs = {"label": text(label), "role": role}
        if role == "parameter" and label in vectors:
            entries, wanted = vectors[label]["entries"], vectors[label]["dimension"] or f"{name}_dim_0"
            if (key := (wanted, *map(tuple, sorted(entries.values())))) not in shared:
                shared[key] = namer(wanted)
            variables[name] = _vector(parameters, entries, shared[key], attrs)
        else:
            array = _checked(label, values, sample, more=role == "statistic")
            dims = tuple(namer(f"{name}_dim_{axis}") for axis in range(array.ndim - 2))
            variables[name] = xr.DataArray(
                array, _positions(dims, array.shape[2:]), SAMPLE + dims, attrs=attrs
            )
    return variables


def _prior(record: Record, draws: Mapping[str, np.ndarray], namer: Namer) -> xr.Dataset:
    """Draws from the priors, under the names that the posterior has for them."""
    sample = 1, len(next(iter(draws.values())))
    parameters, derived = (
        {name: draws[name][None] for name in names if name in draws}
        for names in (record.parameters, record.derived)
    )
    drawn = replace(record, parameters=parameters, derived=derived, statistics={})
    return xr.Dataset(_named_variables(drawn, sample, namer), _positions(SAMPLE, sample))


def _fixed(posterior: xr.Dataset, fixed: Mapping[str, Any]) -> xr.Dataset:
    by_label: dict[str, str] = {}
    fixed = dict(fixed)
    for name, variable in posterior.data_vars.items():
        by_label.setdefault(variable.attrs.get("label", name), str(name))
        if any(entry in fixed for entry in entries_of(variable)):
            fixed[variable.attrs["label"]] = [fixed.pop(entry, False) for entry in entries_of(variable)]
    if unknown := [label for label in fixed if text(label) not in by_label]:
        raise InputError(f"{unknown[0]!r} is said to be fixed, but there are no draws of it")
    names = {label: by_label[text(label)] for label in fixed}
    masks = {name: _mask(label, posterior[name], fixed[label]) for label, name in names.items()}
    return xr.Dataset(masks)


def _sample_stats(record: Record, sample: tuple[int, ...]) -> xr.Dataset:
    namer, variables = Namer(SAMPLE), {}
    for name, values in record.sample_stats.items():
        rank = 1 if np.ndim(values) == 1 else 2
        variables[namer(name)] = (SAMPLE[:rank], _checked(name, values, sample[:rank]))
    seconds = {"sampling_cpu_seconds": float(record.sampling_cpu_seconds)}
    return xr.Dataset(variables, _positions(SAMPLE, sample), seconds)


def _moves(table: pd.DataFrame) -> xr.Dataset:
    columns = {name: ("move", label_array(table[name].astype(kind))) for name, kind in MOVE_COLUMNS.items()}
    return xr.Dataset(columns, {"move": label_array(table.index)})


def _library_version() -> str:
    try:
        return metadata.version("polyabm")
    except metadata.PackageNotFoundError:  # run from a checkout that was never installed
        return "unknown"


def _attributes(record: Record) -> dict[str, Any]:
    own = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "inference_library": "polyabm",
        "inference_library_version": _library_version(),
        "method": text(record.method),
        "exactness": record.exactness,
        "interrupted": int(record.interrupted),
        "target_r_hat": float(record.targets.r_hat),
        "target_ess": float(record.targets.ess),
        "warnings": json.dumps([text(line) for line in record.warnings]),
        "notes": json.dumps([text(line) for line in record.notes]),
    }
    namer = Namer(OWN_ATTRIBUTES)
    return own | {
        namer(key): attribute(value) for key, value in record.attributes.items() if value is not None
    }


def build_tree(record: Record) -> xr.DataTree:
    """Label a record's arrays. The large ones are shared with the record, not copied."""
    sample = _sample_shape(record)
    if record.agents is None:
        nodes = {"posterior": xr.Dataset()}
    else:
        namer = Namer([*SAMPLE, "time", *AGENT_VARIABLES, "mean", "sd", "presence", "first_entry"])
        nodes = _agent_nodes(record.agents, sample, namer)
    taken = [*SAMPLE, *map(str, nodes["posterior"].variables)]
    posterior = nodes["posterior"].assign(_named_variables(record, sample, Namer(taken)))
    nodes["posterior"] = posterior.assign_coords(_positions(SAMPLE, sample))
    nodes["sample_stats"] = _sample_stats(record, sample)
    if record.fixed:
        nodes["fixed"] = _fixed(nodes["posterior"], record.fixed)
    if record.prior:
        nodes["prior"] = _prior(record, record.prior, Namer(taken))
    nodes |= observation_nodes(record)
    if record.moves is not None and len(record.moves):
        nodes["moves"] = _moves(record.moves)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=_attributes(record)), **nodes})
