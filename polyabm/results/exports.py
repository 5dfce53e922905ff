"""Maps for a GIS: a GeoTIFF, a table of cells, and netCDF in the CF conventions."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.language.landscape import Landscape
from abm_models.language.states import StateSpace
from abm_models.reading import write_table
from abm_models.support import gis
from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, atomic_path, check_writable
from polyabm.results.answers.standing import MEASURES, cell_maps, known_maps, positions
from polyabm.results.naming import Namer, text
from polyabm.results.places import landscape_of, place_coordinates, place_table
from polyabm.results.reading import AgentView

_MEANINGS = {
    "mean": "mean count",
    "sd": "standard deviation of the count",
    "presence": "probability of presence",
}


def _maps(agents: AgentView, time: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times, and each measure as (time, kind, place). Times that were asked for must be known."""
    at, read = positions(agents, time, "map"), cell_maps if time is None else known_maps
    return agents.times[at], {
        n: read(agents, n, at).reshape(len(at), len(agents.kinds), -1) for n in MEASURES
    }


def cell_table(agents: AgentView, time: Any) -> pd.DataFrame:
    """A row for each time, kind and place."""
    (times, maps), space, places = _maps(agents, time), agents.space, place_table(agents.space)
    if (land := landscape_of(space)) and land.crs and not {"longitude", "latitude"} & set(places):
        with suppress(InputError):  # without pyproj, or for a system that is tied to no place on the Earth
            places["longitude"], places["latitude"] = land.unproject(land.x, land.y)
    when, kind, place = np.indices(maps["mean"].shape).reshape(3, -1)
    kinds = {space.kind: space.labels[space.kind][kind]} if space.kind else {}
    table = pd.DataFrame({"time": times[when], **kinds}).join(places.iloc[place].reset_index(drop=True))
    return table.rename(columns={n: f"{n}_" for n in maps}).assign(**{n: v.ravel() for n, v in maps.items()})


def _ground(space: StateSpace, crs: Any) -> tuple[Landscape, Any]:
    """The map that the places cover, and the place of each of its cells. A grid's labels are the centres."""
    if land := landscape_of(space):
        if crs is not None and land.crs and gis.parse_crs(crs) != gis.parse_crs(land.crs):
            raise InputError(
                f"the landscape is in {gis.crs_name(land.crs)}; leave crs out, and reproject in a GIS"
            )
        placed: Any = land.plain() | {"crs": crs, "units": None}
        return Landscape(**placed) if crs else land, slice(None)
    labels = [space.labels[name] for name in place_coordinates(space)]
    numbered = len(labels) == 2 and all(each.dtype.kind != "U" for each in labels)
    steps = {step for each in labels for step in np.diff(np.sort(each)).tolist()} if numbered else {0, 1}
    if len(steps) > 1:
        raise InputError(
            "a raster needs a Landscape, or a grid of square cells; export a table to a .csv file"
        )
    (y, x), size = labels, steps.pop() if steps else 1
    origin = x.min() - size / 2, y.max() + size / 2
    order = np.argsort(-y)[:, None] * len(x) + np.argsort(x)
    return Landscape(np.ones(order.shape), origin=origin, cell_size=size, crs=crs), order.ravel()


@dataclass(frozen=True)
class _Rasters:
    land: Landscape
    times: np.ndarray
    kinds: list[str]  # one that is empty, if the model has none
    grids: dict[str, np.ndarray]  # each measure as (time, kind, row, column), with north first
    remark: str

    def layers(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """Each measure of each kind, through time."""
        for name, grids in self.grids.items():
            for index, kind in enumerate(self.kinds):
                yield name, kind, grids[:, index].astype(np.float32)


def _geotiff(rasters: _Rasters) -> bytes:
    rasterio, land = gis.rasterio("writing a GeoTIFF"), rasters.land
    bands = [
        (", ".join(filter(None, [name, kind, f"time {time}"])), grid)
        for name, kind, grids in rasters.layers()
        for time, grid in zip(rasters.times, grids, strict=True)
    ]
    size = {"height": land.shape[0], "width": land.shape[1], "count": len(bands)}
    place = {"crs": land.crs, "transform": rasterio.Affine(*land.transform)}
    storage = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", photometric="minisblack", **size, **place, **storage) as file:
            file.write(np.stack([grid for _, grid in bands]))
            file.descriptions = [title for title, _ in bands]
            file.update_tags(TIFFTAG_IMAGEDESCRIPTION=rasters.remark)
        return bytes(memory.read())


def _characters(attrs: dict[str, Any]) -> dict[str, Any]:
    """Text as netCDF's characters, since older readers pass over its strings."""
    return {
        key: np.bytes_(v.encode()) if isinstance(v, str) and v.isascii() else v for key, v in attrs.items()
    }


def _netcdf(rasters: _Rasters) -> bytes:
    land, namer = rasters.land, Namer(["time", "x", "y", "crs"])
    (west, north), size, (rows, columns) = land.origin, land.cell_size, land.shape
    mapping = {"GeoTransform": " ".join(map(repr, (west, size, 0.0, north, 0.0, -size)))}
    units = {"units": land.units} if land.units else {}
    if land.crs:
        crs = gis.parse_crs(land.crs)
        mapping |= crs.to_cf() | {"spatial_ref": crs.to_wkt()}
        units = {"units": crs.axis_info[0].unit_name.replace(" ", "_").replace("metre", "meter")}
    centres = {"x": west + size * (np.arange(columns) + 0.5), "y": north - size * (np.arange(rows) + 0.5)}
    coords: dict[str, Any] = {
        "time": ("time", rasters.times.astype(np.int32), _characters({"long_name": "step"}))
    }
    for name, values in centres.items():
        attrs = {"standard_name": f"projection_{name}_coordinate", "axis": name.upper(), **units}
        coords[name] = name, values, _characters(attrs)
    data = xr.Dataset({"crs": ((), np.int32(0), _characters(mapping))}, coords)
    for name, kind, grids in rasters.layers():
        attrs = {"long_name": f"{_MEANINGS[name]}: {kind or 'agents'}", "grid_mapping": "crs"}
        wanted = "".join(c if c.isalnum() else "_" for c in "_".join(filter(None, [name, kind])))
        data[namer(wanted)] = ("time", "y", "x"), grids, _characters(attrs)
    data.attrs = _characters({"Conventions": "CF-1.8", "comment": rasters.remark})
    encoding: dict[Any, Any] = {name: {"zlib": True} for name in data.data_vars if name != "crs"}
    encoding |= {name: {"_FillValue": None} for name in centres}
    return bytes(data.to_netcdf(engine="h5netcdf", encoding=encoding))


_WRITERS: dict[str, Callable[[_Rasters], bytes]] = {".tif": _geotiff, ".tiff": _geotiff, ".nc": _netcdf}


def export_map(agents: AgentView, path: PathLike, time: Any, crs: Any, remark: str) -> Path:
    """Write the form that the file's suffix names. `remark` goes into a raster's metadata."""
    if (suffix := Path(path).suffix.lower()) not in (*_WRITERS, ".csv"):
        raise InputError(f"cannot tell which form {path} should have; end its name in .tif, .csv or .nc")
    if suffix == ".csv":
        write_table(cell_table(agents, time), target := check_writable(path))
        return target
    land, order = _ground(agents.space, crs)
    times, maps = _maps(agents, agents.times[-1] if time is None and suffix != ".nc" else time)
    grids = {name: land.to_grid(values[..., order]) for name, values in maps.items()}
    kinds = list(map(text, agents.kinds)) if agents.space.kind else [""]
    content = _WRITERS[suffix](_Rasters(land, times, kinds, grids, remark))
    with atomic_path(target := check_writable(path)) as temporary:
        temporary.write_bytes(content)
    return target
