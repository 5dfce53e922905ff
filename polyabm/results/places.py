"""Where agents are. A cell is one place on a model's map, whatever else its agents' states record."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.language.landscape import Landscape
from abm_models.language.states import StateSpace
from abm_models.observations.observation import Observation, selection_text
from abm_models.observations.observations import Observations
from polyabm.results.naming import label_array

_AXES = (("y", "x"), ("northing", "easting"), ("north", "east"), ("latitude", "longitude"), ("lat", "lon"))
_SITE_COLUMNS = ["name", "x", "y"]
_MOST_SURVEYED = 0.5  # of the cells; where more are counted, marking them would hide the map


def place_coordinates(space: StateSpace) -> tuple[str, ...]:
    """Those that a map spreads agents over: a landscape's, a grid's two, or else the longest but the kind."""
    others = [name for name in space.names if name != space.kind]
    if space.landscape and space.landscape.coordinate in others:
        return (space.landscape.coordinate,)
    for axes in _AXES:
        if set(axes) <= set(others):
            return axes
    if len(others) == 2 and all(space.labels[name].dtype.kind != "U" for name in others):
        return tuple(others)
    return (max(others, key=lambda name: len(space.labels[name])),) if others else ()


def landscape_of(space: StateSpace) -> Landscape | None:
    """The landscape whose cells are the places, if there is one."""
    return space.landscape if space.landscape and space.landscape.coordinate != space.kind else None


def place_shape(space: StateSpace) -> tuple[int, ...]:
    """The lengths of the `place_coordinates`."""
    return tuple(len(space.labels[name]) for name in place_coordinates(space))


def cells_of(space: StateSpace) -> tuple[np.ndarray, int]:
    """Each state's number among the combinations of a kind and a place, and how many of those there are."""
    return space.groups([name for name in (space.kind, *place_coordinates(space)) if name])


def arrange(counts: np.ndarray, space: StateSpace, places: tuple[str, ...]) -> np.ndarray:
    """(..., states) as (..., kind, *places), summed over any other coordinate."""
    lead = counts.shape[:-1]
    kept = [len(lead) + space.names.index(name) for name in (space.kind, *places) if name is not None]
    ordered = np.moveaxis(counts.reshape(*lead, *space.shape), kept, range(len(lead), len(lead) + len(kept)))
    summed = ordered.sum(axis=tuple(range(len(lead) + len(kept), ordered.ndim)))
    return summed if space.kind is not None else np.expand_dims(summed, len(lead))


def _single_places(observations: Observations) -> np.ndarray:
    """The one place in which each observation counts, or -1."""
    place, weights = observations.space.groups(place_coordinates(observations.space))[0], observations.weights
    rows, found = np.flatnonzero(np.diff(weights.indptr)), np.full(len(observations), -1)
    low, high = (
        end.reduceat(place[weights.indices], weights.indptr[rows]) for end in (np.minimum, np.maximum)
    )
    found[rows] = np.where(low == high, low, -1)
    return found


def _point(item: Observation) -> tuple[str, float, float]:
    """The name, easting and northing that an observation gives for itself. The numbers may be NaN."""
    if item.site:
        return item.site
    x, y, name = map(item.covariates.get, ("easting", "northing", "site"))
    if isinstance(x, int | float) and isinstance(y, int | float):
        return str(name or ""), float(x), float(y)
    return str(name or ""), math.nan, math.nan


def _points(observations: Observations) -> pd.DataFrame:
    """Each observation's own point, or else the centre of its one cell on a landscape."""
    points, cells = (
        pd.DataFrame(list(map(_point, observations)), columns=_SITE_COLUMNS),
        _single_places(observations),
    )
    points["own"] = points["x"].notna()
    if land := landscape_of(observations.space):
        rows = (cells >= 0) & ~points["own"].to_numpy()
        points.loc[rows, ["x", "y"]] = np.column_stack([land.x, land.y])[cells[rows]]
    return points


def observed_places(observations: Observations) -> pd.DataFrame:
    """A row for each observation, with whichever of a site's name, coordinates and point say where it is."""
    points, columns = _points(observations), dict[str, Any]()
    for name in observations.space.names:
        chosen = [item.coordinates.get(name, "*") for item in observations]
        columns[name] = [label if np.isscalar(label) else selection_text(label) for label in chosen]
    columns = {name: labels for name, labels in columns.items() if set(labels) != {"*"}}
    own = {"site": points["name"].replace("", None), "easting": points["x"], "northing": points["y"]}
    return pd.DataFrame({n: v for n, v in own.items() if v.notna().any()} | columns, points.index)


def sites_of(observations: Observations) -> pd.DataFrame | None:
    """The name, x and y of each point on a map that was surveyed. On a plain grid, x and y are labels."""
    space, places = observations.space, place_coordinates(observations.space)
    most = _MOST_SURVEYED * math.prod(place_shape(space))
    standing = np.array([not item.actions for item in observations], dtype=bool)
    if len(observations) and landscape_of(space):
        points = _points(observations)
        points = points[points["own"] | standing].dropna().drop_duplicates()
        sites = points[points["own"] | ((~points["own"]).sum() <= most)]
    elif len(observations) and len(places) == 2:
        cells = np.setdiff1d(_single_places(observations)[standing], -1)
        sites = (
            place_table(space)
            .iloc[cells if len(cells) <= most else []]
            .set_axis(["y", "x"], axis=1)
            .assign(name="")
        )
    else:
        return None
    return sites[_SITE_COLUMNS] if len(sites) else None


def map_nodes(coords: Mapping[str, Any], sites: pd.DataFrame | None) -> dict[str, xr.Dataset]:
    """The nodes of a posterior's tree that place it on the ground."""
    nodes = {}
    if sites is not None:
        nodes["sites"] = xr.Dataset({name: ("site", label_array(sites[name])) for name in _SITE_COLUMNS})
    for name, labels in coords.items():
        if (land := getattr(labels, "landscape", None)) and land.coordinate == name:
            attrs = dict(zip(("west", "north"), land.origin, strict=True))
            attrs |= {key: land.plain()[key] for key in ("cell_size", "crs", "units", "coordinate")}
            node = xr.Dataset({"mask": (("row", "column"), land.mask.astype(np.int8))}, attrs=attrs)
            if land.layers:
                names = {"layer": np.array(list(land.layers), dtype=str)}
                node["layers"] = xr.DataArray(np.stack(list(land.layers.values())), names, ("layer", "cell"))
            nodes.setdefault("landscape", node)
    return nodes


def saved_landscape(tree: xr.DataTree) -> Landscape | None:
    """The landscape that `map_nodes` stored. Reading it needs no library of coordinate systems."""
    if "landscape" not in tree.children:
        return None
    node, attrs = tree["landscape"].dataset, tree["landscape"].attrs
    layers = {str(each["layer"].item()): each.to_numpy() for each in node.get("layers", ())}
    words: dict[str, Any] = {key: str(attrs[key]) for key in ("crs", "units", "coordinate")}
    origin, size = (attrs["west"], attrs["north"]), float(attrs["cell_size"])
    return Landscape(node["mask"].to_numpy(), origin=origin, cell_size=size, layers=layers, **words)


def saved_sites(tree: xr.DataTree) -> pd.DataFrame | None:
    """The sites that `map_nodes` stored."""
    if "sites" not in tree.children:
        return None
    return pd.DataFrame({name: tree["sites"][name].to_numpy() for name in _SITE_COLUMNS})


def place_table(space: StateSpace) -> pd.DataFrame:
    """A row for each place: its labels and, on a landscape, the easting and northing of its centre."""
    places, shape = place_coordinates(space), place_shape(space)
    codes = np.unravel_index(np.arange(math.prod(shape)), shape) if places else ()
    columns = {name: space.labels[name][code] for name, code in zip(places, codes, strict=True)}
    if land := landscape_of(space):
        columns = columns | {"easting": land.x, "northing": land.y} | columns
    return pd.DataFrame(columns, pd.RangeIndex(math.prod(shape)))
