"""Digests of what a fit's draws depend on, by which a checkpoint of another fit is refused.

They are saved, so a change to them must leave those of `tests/fixtures` as they are.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from abm_models.support.parameters import field_names
from pf.filters.flows.base import Problem
from pf.filters.flows.simulated import SimulatorProblem
from pf.filters.flows.survey import SurveyedProblem
from pf.mcmc.running import Plan
from pf.mcmc.samplers import Sampler


def _content(value: Any) -> Any:
    """A library's object as lists, arrays and numbers. Anything else comes back as it is."""
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return value.to_numpy()
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Set):
        return sorted(b"".join(_pieces(item, False)).hex() for item in value)
    if sparse.issparse(value):
        entries = value.tocoo()
        return [entries.shape, *entries.coords, entries.data]
    if hasattr(value, "is_directed") and hasattr(value, "adjacency"):  # a networkx graph
        attributes = [item for item in (*value.nodes(data=True), *value.edges(data=True)) if item[-1]]
        return [*map(repr, value.edges()), *attributes, *["directed"] * value.is_directed()]
    family = getattr(value, "dist", value)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        if family is not value and type(family) is type(getattr(stats, str(family.name), None)):
            return [value.dist.name, value.args, value.kwds]
        if family is not value or not family.numargs:  # a histogram, or a user's own family
            return [f"{quantile:.6g}" for quantile in np.ravel(value.ppf(np.linspace(0.01, 0.99, 50)))]
        return family.name
    return value


def _pieces(value: Any, open_objects: bool = True) -> Iterator[bytes]:
    """Bytes that describe a value alike in every process. Code is known only by its name.

    An object that is no dataclass gives its attributes, but those that are such objects in turn give only
    their class, since they may lead anywhere.
    """
    value = _content(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield repr(value.shape).encode() + value.astype("<f8").tobytes()
    elif isinstance(value, np.ndarray):
        yield from _pieces(value.tolist(), open_objects)
    elif isinstance(value, Real):
        yield repr(float(value)).encode()
    elif isinstance(value, str | None):
        yield repr(value if value is None else str(value)).encode()
    elif isinstance(value, list | tuple | range | Mapping):
        yield b"["
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item, open_objects)
        yield b"]"
    else:
        yield getattr(value, "__name__", type(value).__name__).encode()
        if isinstance(value, type):
            return
        if dataclasses.is_dataclass(value) or not open_objects or hasattr(value, "__name__"):
            yield from _pieces([getattr(value, name) for name in field_names(value)], open_objects)
        else:
            yield from _pieces(getattr(value, "__dict__", {}), False)


def _data_of(problem: Problem) -> Any:
    if isinstance(problem, SimulatorProblem):
        return problem.n_times, problem.data
    assert isinstance(problem, SurveyedProblem)
    weights = problem.observations.weights
    rows = [(item.time, item.actions, item.noise) for item in problem.observations]
    return problem.n_times, rows, weights.indptr, weights.indices, weights.data


def digest(value: Any) -> str:
    """A short text that changes with the value."""
    return hashlib.sha256(b"\0".join(_pieces(value))).hexdigest()[:16]


def fingerprints(sampler: Sampler, plan: Plan) -> dict[str, str]:
    """A digest of each thing but the seed, under the words that an error uses for it."""
    tunes_particles = getattr(sampler, "tunes_particles", False)
    parts = {
        "model": (sampler.problem.model, sampler.unknowns.fixed),
        "data set": _data_of(sampler.problem),
        "prior": sampler.unknowns.priors,
        "setting": (sampler.name, sampler.settings, sampler.states, tunes_particles),
        "number of chains, warm-up or thinning": (plan.chains, plan.warmup, plan.thin),
    }
    return {name: digest(part) for name, part in parts.items()}
