"""Observations as a table that reads back."""

import re
from typing import Any

import pandas as pd

from abm_models.observations.families import FORMULAS, REAL
from abm_models.observations.observations import Observation, Observations
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, atomic_path

_DEFAULTS = {"action": "", "detection": 1.0, "noise": "binomial", "dispersion": "", "background": 0.0}
_DEFAULTS |= {"false_positive": 0.0, "sd": "", "effort": 1.0}


def _as_text(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets the apostrophe that marks it as text."""
    formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if formula and not re.fullmatch(r"-\d+(\.\d+)?(e[+-]\d+)?", cell) else cell


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Save a frame, without its index, as UTF-8 CSV. The file appears whole or not at all."""
    safe = frame.rename(columns=_as_text)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    text = safe.to_csv(index=False, lineterminator="\n")
    with atomic_path(path) as temporary:
        # Excel takes a file for UTF-8 only if it has a byte-order mark.
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_observations(observations: Observations, path: PathLike) -> None:
    """Save observations as a CSV table that `read_observations` reads back."""
    write_table(observation_table(observations), path)


def observation_table(observations: Observations) -> pd.DataFrame:
    """The table that stands for these observations, without the columns that say nothing."""
    frame = observations.to_frame()[["time", *observations.space.names, "action"]]
    for index, item in enumerate(observations):
        if item.weights is not None or item.noise.function is not None:
            raise InputError(f"{observations.source(index)}: a table cannot hold weights or a function")
    noises = [item.stated for item in observations]
    own = dict(
        count=[_count_text(item) for item in observations],
        detection=[noise.detection for noise in noises],
        noise=[noise.family if noise.family in FORMULAS else "binomial" for noise in noises],
        dispersion=[noise.dispersion if noise.family == "negative_binomial" else "" for noise in noises],
        background=[0.0 if noise.family == "presence" else noise.background for noise in noises],
        false_positive=[item.false_positive for item in observations],
        sd=[noise.dispersion if noise.family in REAL else "" for noise in noises],
        effort=[item.effort for item in observations],
    )
    coordinates = observations.space.names  # one of them may be called effort, sd or false_positive
    frame = frame.assign(**{name: values for name, values in own.items() if name not in coordinates})
    plain = [
        name for name, value in _DEFAULTS.items() if name not in coordinates and (frame[name] == value).all()
    ]
    # A binomial count takes its effort from a table only if that states the noise too.
    frame = frame.drop(
        columns=[name for name in plain if name != "noise" or "effort" in (*plain, *coordinates)]
    )
    for name in dict.fromkeys(name for item in observations for name in item.covariates):
        if name in observations.columns_read and name not in frame:
            frame[name] = pd.Series([item.covariates.get(name) for item in observations], dtype=object)
    return frame


def _count_text(item: Observation) -> str:
    noise = item.noise
    if noise.count is not None:
        return str(noise.count)
    return f">={noise.lower}" if noise.upper == float("inf") else f"{noise.lower}..{noise.upper}"
