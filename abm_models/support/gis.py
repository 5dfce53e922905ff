"""The libraries of the optional extra `gis`, and what is asked of coordinate systems."""

import importlib
from functools import lru_cache
from typing import Any

import numpy as np

from abm_models.support.errors import InputError

DEGREES = "EPSG:4326"
_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def _library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'{purpose} needs {name}; install it with pip install "polyabm[gis]"') from None


def rasterio(purpose: str) -> Any:
    """The module, or an error that says what needed it and how to install it."""
    return _library("rasterio", purpose)


def pyproj(purpose: str) -> Any:
    """The module, or an error that says what needed it and how to install it."""
    return _library("pyproj", purpose)


def parse_crs(crs: Any) -> Any:
    """A `pyproj.CRS` without heights, from an EPSG code, any text that PROJ reads, or a library's object."""
    library = pyproj("a coordinate system")
    try:
        return library.CRS.from_user_input(crs).to_2d()
    except library.exceptions.CRSError:
        raise InputError(f"{crs!r:.80} is no coordinate system; give a code such as 'EPSG:27700'") from None


def crs_text(crs: Any) -> str:
    """The code of a coordinate system if it has one, and otherwise its WKT."""
    parsed = parse_crs(crs)
    return ":".join(code) if (code := parsed.to_authority(min_confidence=90)) else parsed.to_wkt()


def crs_name(crs: str) -> str:
    """A coordinate system in few words, for a message."""
    return crs if len(crs) < 20 or '"' not in crs else crs.split('"')[1]


def crs_units(crs: Any) -> str:
    """The unit of length of a projected system."""
    unit = parse_crs(crs).axis_info[0].unit_name
    return _UNITS.get(unit, unit)


@lru_cache(16)
def _transformer(source: str, target: str) -> Any:
    library = pyproj("converting coordinates")
    try:
        return library.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except library.exceptions.ProjError:
        raise InputError(
            f"coordinates cannot be converted from {crs_name(source)} to {crs_name(target)}; "
            "give both in one system"
        ) from None


def convert(x: Any, y: Any, source: str | None, target: str | None) -> tuple[Any, Any]:
    """Points in another system, with east or longitude first. One that has no place there is infinite."""
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if source != target:
        flat = [each.ravel() if each.size != 1 else each.item() for each in (x, y)]
        x, y = (np.reshape(each, x.shape) for each in _transformer(source, target).transform(*flat))
    return x[()], y[()]
