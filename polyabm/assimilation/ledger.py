"""Observations as plain data: for saving those within the lag, and for recognising those seen before."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models import InputError, Observation, Observations
from abm_models.language.states import StateSpace
from abm_models.observations.misclassified import FAMILY, Misclassified
from abm_models.observations.noise import Noise
from polyabm.assimilation.window import known_at

_TABLE_LENGTH = 20_000
_MODULUS = 2**63


@dataclass(frozen=True, eq=False)
class _Table:
    """A user's log-likelihood, as a file holds it."""

    values: np.ndarray

    def __call__(self, count: int) -> float:
        if count >= len(self.values):
            raise InputError(
                f"a log_likelihood was saved for true counts below {len(self.values):,} only, but "
                f"{count:,} is needed; do not save and load within the lag of that observation"
            )
        return float(self.values[count])


def _tabulate(function: Callable[[int], float]) -> np.ndarray:
    values = []
    for count in range(_TABLE_LENGTH):
        try:
            values.append(float(function(count)))
        except (ArithmeticError, LookupError, ValueError):  # it need be defined only as far as counts can go
            break
    return np.array(values)


def _identity(function: Callable[[int], float]) -> Any:
    """A key that equal functions share, unless they cannot be hashed."""
    try:
        hash(function)
    except TypeError:
        return id(function)
    return function


def _plain(selection: Any) -> Any:
    if isinstance(selection, np.datetime64):
        return {"date": str(selection)}
    if isinstance(selection, range):
        return {"range": [selection.start, selection.stop, selection.step]}
    if isinstance(selection, Iterable) and not isinstance(selection, str):
        return [_plain(label) for label in selection]
    return selection.item() if isinstance(selection, np.generic) else selection


def encode(items: Iterable[Observation], space: StateSpace) -> tuple[list[dict], dict[str, np.ndarray]]:
    """Rows for JSON, and the arrays that they name. A function becomes a table of its values."""
    rows, arrays, tables = [], {}, dict[Any, str]()
    for index, item in enumerate(items):
        stated = {role: getattr(item.stated, role) for role in item.stated.roles}
        noise = (
            vars(item.noise) | stated | {"upper": None if item.noise.upper == math.inf else item.noise.upper}
        )
        if (function := item.noise.function) is not None:
            key = _identity(function)
            if key not in tables:
                tables[key] = f"likelihood/{index}"
                arrays[tables[key]] = _tabulate(function)
            noise["function"] = tables[key]
        weights = None if item.weights is None or item.is_detector else f"weights/{index}"
        if weights:
            arrays[weights] = space.per_state(item.weights, "weights")
        coordinates = {name: _plain(selection) for name, selection in item.coordinates.items()}
        row = {"time": item.time, "action": item.actions, "weights": weights, "source": item.source}
        if item.is_detector:
            row["detector"] = item.weights
        if item.effort != 1 or item.covariates:
            row |= {"effort": item.effort, "covariates": {k: _plain(v) for k, v in item.covariates.items()}}
        rows.append(row | {"coordinates": coordinates, "noise": noise})
    return rows, arrays


def decode(rows: Iterable[dict], arrays: dict[str, np.ndarray]) -> list[Observation]:
    """The inverse of `encode`."""
    items, tables = [], {name: _Table(a) for name, a in arrays.items() if name.startswith("likelihood/")}
    for row in rows:
        weights, noise = row["weights"] and arrays[row["weights"]], row["noise"]
        item = Observation(row["time"], 0, action=row["action"], weights=weights, source=row["source"])
        item.coordinates = {
            name: range(*selection["range"]) if isinstance(selection, dict) else selection
            for name, selection in row["coordinates"].items()
        }
        upper = math.inf if noise["upper"] is None else noise["upper"]
        kind = Misclassified if noise["family"] == FAMILY else Noise
        item.weights, item.effort = row.get("detector", weights), row.get("effort", 1.0)
        item.covariates = {
            name: np.datetime64(value["date"]) if isinstance(value, dict) else value
            for name, value in row.get("covariates", {}).items()
        }
        item.noise = item.stated = kind(**noise | {"upper": upper, "function": tables.get(noise["function"])})
        items.append(item)
    return items


def checksums(observations: Observations) -> dict[int, int]:
    """For each time, a number for what became known then, in any order and however it was written."""
    sums, weights = dict[int, int](), observations.weights
    detectors = observations.detectors
    beams = {row: detectors.names[beam] for row, beam in zip(detectors.rows, detectors.beam_of, strict=True)}
    for index, item in enumerate(observations):
        span = slice(weights.indptr[index], weights.indptr[index + 1])
        noise = dataclasses.astuple(dataclasses.replace(item.noise, function=None))
        region = beams.get(index, weights.indices[span].tolist())
        text = json.dumps([sorted(item.actions), noise, region, weights.data[span].tolist()])
        digest = int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
        sums[known_at(item)] = (sums.get(known_at(item), 0) + digest) % _MODULUS
    return sums
