"""A landscape among a model file's [parameters]."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abm_models.language.landscape import Landscape
from abm_models.reading.landscapes import read_landscape
from abm_models.support.errors import InputError
from polyabm.cli.model_file.syntax import as_path, as_table, match_key, number, with_keys

_SUFFIXES = (".tif", ".tiff", ".asc")


def is_landscape(declared: bool, value: Any, kind: str) -> bool:
    """Whether a field is `declared` to be a landscape, or is of no other `kind` and is given rasters."""
    if declared or kind.startswith(("str", "Path", "dict", "Mapping")):
        return declared
    if isinstance(value, Mapping):
        return any(match_key(key, ("raster", "layers")) for key in value)
    return isinstance(value, str) and value.strip().lower().endswith(_SUFFIXES)


def _raster(name: str, value: Any, folder: Path) -> Any:
    """A path, a path with a band, or a matrix written out."""
    if not isinstance(value, list):
        return as_path(name, value, folder)
    if len(value) == 2 and isinstance(value[0], str):
        return as_path(name, value[0], folder), value[1]
    if not value or any(not isinstance(row, list) or len(row) != len(value[0]) for row in value):
        raise InputError(f"{name} must be a path, [path, band], or rows of numbers of equal length")
    return [[float(c) if isinstance(c, bool | float) else number(name, c) for c in row] for row in value]


def landscape(name: str, value: Any, folder: Path) -> Landscape:
    """The landscape of a raster's path, or of a table of the options of `read_landscape`."""
    known = inspect.signature(read_landscape).parameters
    options = with_keys(value if isinstance(value, Mapping) else {"raster": value}, known, name)
    if "raster" in options:
        options["raster"] = _raster(name, options["raster"], folder)
    if "layers" in options:
        layers = as_table(options["layers"], f"the layers of {name}")
        options["layers"] = {key: _raster(f"the layer {key}", each, folder) for key, each in layers.items()}
    for key in {"nodata", "cell_size", "coarsen"}.intersection(options):
        options[key] = number(key, options[key], whole=key == "coarsen")
    return read_landscape(**options)
