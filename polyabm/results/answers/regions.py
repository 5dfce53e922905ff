"""From a user's region and kind to the states that they pick."""

import json
import os
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from abm_models.language.landscape import Landscape
from abm_models.language.states import StateSpace
from abm_models.support import gis
from abm_models.support.errors import InputError, suggest
from abm_models.support.files import unreadable
from polyabm.results.places import landscape_of, place_coordinates, place_shape

_SUFFIXES = (".geojson", ".json")


def _polygons(shape: Any) -> Iterator[list[np.ndarray]]:
    """The rings of each polygon in a GeoJSON object, the outer one first."""
    kind = shape["type"]
    if kind in ("Polygon", "MultiPolygon"):
        for rings in [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]:
            yield [np.array(ring, dtype=float)[:, :2] for ring in rings]
    elif kind == "Feature":
        yield from _polygons(shape["geometry"])
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for part in shape["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _polygons(part)
    else:
        raise InputError(f"a region must be made of polygons, and this one has a {kind!s:.40}")


def _within(land: Landscape, shape: Any) -> np.ndarray:
    """The cells whose centres are in some polygons. Those are in degrees, unless they show otherwise."""
    from matplotlib.path import Path as Outline

    try:
        polygons, crs = list(_polygons(shape)), (shape.get("crs") or {}).get("properties", {}).get("name")
        in_degrees = all((np.abs(ring) <= (360, 90)).all() for rings in polygons for ring in rings)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError("the region is not valid GeoJSON; export it again as polygons") from None
    x, y = land.x, land.y
    if land.crs and (crs or in_degrees):
        x, y = gis.convert(x, y, land.crs, crs or gis.DEGREES)
    inside, centres = np.zeros(land.n_cells, dtype=bool), np.column_stack([x, y])
    for rings in polygons:
        inside |= sum(Outline(ring).contains_points(centres).astype(int) for ring in rings) % 2 == 1
    return inside


def _read_shape(path: Path) -> Any:
    try:
        return json.loads(path.expanduser().read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError:
        raise InputError(f"{path} is not GeoJSON; export the region in that format") from None


def _marked(land: Landscape, name: str) -> np.ndarray:
    if name not in land.layers:
        raise InputError(f"the region {name!r} is no layer and no GeoJSON file; {suggest(name, land.layers)}")
    if not np.isin(land.layers[name], (0, 1)).all():
        raise InputError(
            f"the layer {name!r} holds more than 0 and 1, so it marks no region; choose its values, as in "
            f"{{{name!r}: [1, 2]}}, or give a mask"
        )
    return np.asarray(land.layers[name] == 1)


def _chosen(land: Landscape, name: str, wanted: Any) -> np.ndarray:
    """The cells between two eastings or northings, or with one of some values of a layer."""
    values = list(wanted) if np.iterable(wanted) else [wanted]
    if not all(isinstance(value, Real) for value in values):
        raise InputError(f"a region chooses {name} by numbers, not by {wanted!r:.40}")
    if name in land.layers:
        return np.isin(land.layers[name], values)
    if len(values) != 2:
        raise InputError(f"a region needs two ends of its {name}, such as (412000, 415000)")
    centres = land.x if name == "easting" else land.y
    return np.asarray((min(values) <= centres) & (centres <= max(values)))


def _selected(space: StateSpace, selection: Mapping[str, Any]) -> np.ndarray:
    land, mask = landscape_of(space), np.zeros(space.size, dtype=bool)
    of_map = [
        n for n in selection if land and n not in space.names and n in (*land.layers, "easting", "northing")
    ]
    mask[space.select({name: wanted for name, wanted in selection.items() if name not in of_map})] = True
    for name in of_map:
        assert land is not None
        mask &= _chosen(land, name, selection[name])[space.agents().codes[land.coordinate]]
    return mask


def _places(space: StateSpace, region: Any) -> np.ndarray:
    """A flag for each place."""
    land, shape = landscape_of(space), place_shape(space)
    if isinstance(region, str | os.PathLike | Mapping):
        if land is None:
            raise InputError(
                "only a Landscape has layers and polygons; choose this region by labels, as in "
                f"{{{space.names[-1]!r}: [...]}}, or by a mask"
            )
        if isinstance(region, Mapping):
            return _within(land, region)
        is_file = not isinstance(region, str) or region.lower().endswith(_SUFFIXES)
        return _within(land, _read_shape(Path(region))) if is_file else _marked(land, str(region))
    if hasattr(region, "dims") and set(region.dims) == set(place_coordinates(space)):
        region = region.sel({name: space.labels[name] for name in region.dims}).transpose(
            *place_coordinates(space)
        )
    mask = np.asarray(region)
    if mask.dtype == bool and mask.shape in (shape, land and land.shape):
        return mask.ravel() if mask.shape == shape or land is None else land.from_grid(mask)
    raise InputError(
        f"a region is a mapping of coordinates to labels, or a mask of True and False with the shape {shape} "
        f"over {', '.join(place_coordinates(space)) or 'no place'}; this is {mask.dtype}, shaped {mask.shape}"
    )


def states_in(space: StateSpace, region: Any = None, kind: Any = None) -> np.ndarray:
    """A flag for each state: whether it is in the region, and of the kind or one of several kinds."""
    region = getattr(region, "__geo_interface__", region)
    if region is None:
        mask = np.ones(space.size, dtype=bool)
    elif isinstance(region, Mapping) and ("type" not in region or "type" in space.names):
        mask = _selected(space, region)
    else:
        mask = _places(space, region)[space.groups(place_coordinates(space))[0]]
    if kind is not None:
        if space.kind is None:
            raise InputError("this model has one kind of agent; leave kind out, or choose labels in a region")
        mask &= _selected(space, {space.kind: kind})
    if not mask.any():
        raise InputError("the region holds no cell's centre, or no agent of that kind; check its coordinates")
    return mask


def subject(kind: Any, region: Any = None) -> str:
    """What is counted, in a few words."""
    kinds = [kind] if isinstance(kind, str) or not np.iterable(kind) else kind
    words = "agents" if kind is None else " and ".join(map(str, kinds))
    return words if region is None else f"{words} in {region if isinstance(region, str) else 'the region'}"
