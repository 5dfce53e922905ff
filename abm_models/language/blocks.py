"""One value for each square block of a raster, in which NaN is no value."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.support.errors import InputError, one_of, suggest

WAYS = ("mean", "mode", "sum", "min", "max")
_FEW_CLASSES = 30


def check_ways(how: Any, names: Any) -> dict[str, str]:
    """The way that each layer is to be merged, for those that `how` names. One word is for them all."""
    ways = dict.fromkeys(names, how) if isinstance(how, str) else how or {}
    if not isinstance(ways, Mapping):
        raise InputError(f"how must map layers to ways of merging, as in {{'cover': 'mode'}}, not {how!r}")
    for name, way in ways.items():
        if name not in names:
            raise InputError(f"how names {name!r}, which is no layer; {suggest(name, names)}")
        one_of("way of merging cells called", way, WAYS)
    return dict(ways)


def way_for(name: str, values: np.ndarray, ways: Mapping[str, str]) -> str:
    """The way that was asked for, or else the mean, with a warning if the values look like classes."""
    known = values[~np.isnan(values)]
    whole = name not in ways and np.all(known == np.round(known)) and not np.isin(known, (0, 1)).all()
    if whole and 1 < len(np.unique(known)) <= _FEW_CLASSES:
        warnings.warn(
            f"the layer {name!r} holds a few whole numbers, which are averaged where cells merge; if they "
            f"are classes give how={{{name!r}: 'mode'}}, and otherwise 'mean' or 'sum'",
            stacklevel=3,
        )
    return ways.get(name, "mean")


def _mode(blocks: np.ndarray) -> np.ndarray:
    """The commonest value along the last axis; of several, the least."""
    ordered, position = np.sort(blocks, axis=-1), np.arange(blocks.shape[-1])
    begins = np.diff(ordered, axis=-1, prepend=np.nan) != 0
    run = position - np.maximum.accumulate(np.where(begins, position, 0), axis=-1)
    return np.take_along_axis(ordered, run.argmax(axis=-1)[..., None], axis=-1)[..., 0]


def merged(values: np.ndarray, factor: int, way: str) -> tuple[np.ndarray, np.ndarray]:
    """The value of each block of `factor` × `factor` cells, and the share of them that had one.

    Blocks start from the first row and column, and the last ones are filled out with NaN.
    """
    padded = np.pad(values, [(0, -size % factor) for size in values.shape], constant_values=np.nan)
    rows, columns = (size // factor for size in padded.shape)
    blocks = padded.reshape(rows, factor, columns, factor).swapaxes(1, 2).reshape(rows, columns, -1)
    counts = np.count_nonzero(~np.isnan(blocks), axis=-1)
    least, most = np.fmin.reduce(blocks, axis=-1), np.fmax.reduce(blocks, axis=-1)
    if way == "mode":
        result = _mode(blocks)
    elif way in ("min", "max"):
        result = least if way == "min" else most
    elif way == "sum":
        result = np.nansum(blocks, axis=-1)
    else:  # rounding must not change a block of equal values
        result = np.clip(np.nansum(blocks, axis=-1) / np.maximum(counts, 1), least, most)
    return np.where(counts > 0, result, np.nan), counts / factor**2
