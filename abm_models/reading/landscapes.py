"""Rasters, read into a `Landscape`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from abm_models.language.blocks import check_ways, way_for
from abm_models.language.landscape import Landscape
from abm_models.reading.rasters import Raster, file_of, north_up, read_raster
from abm_models.reading.resampling import Frame, frame_for, points_per_side, resampled
from abm_models.support import gis
from abm_models.support.errors import InputError, positive_number


def read_landscape(
    raster: Any = None,
    layers: Mapping[str, Any] | None = None,
    *,
    masked: Any = None,
    nodata: float | None = None,
    origin: Any = None,
    cell_size: float | None = None,
    crs: Any = None,
    to_crs: Any = None,
    coarsen: int = 1,
    how: Any = None,
    gaps: float | str | None = None,
    decimal: str | None = None,
    coordinate: str = "cell",
) -> Landscape:
    """Read a map from GeoTIFFs, ESRI ASCII grids, matrices in CSV files, or arrays.

    `raster` gives the cells, and those with no value are masked. If it holds only 0 and 1, 0 is masked too.
    Other values become a layer named after the file. `layers` maps names to further rasters, each of which is
    resampled if it does not line up. Without `raster`, the first layer gives the cells. One band of several
    is given as `(path, band)`.

    - `masked`: the values of the first raster where agents cannot be, such as the classes of water.
    - `nodata`: a number that means no value, if the files do not say so.
    - `origin`, `cell_size`: for a matrix or an array, its northwest corner and the size of its cells. For a
      file that knows its place, `cell_size` resamples it, in the units of the landscape.
    - `crs`: the coordinate system of files that name none. `to_crs`: that of the landscape. By default a map
      in degrees, or one whose distances are more than 2% out, is projected into metres.
    - `coarsen`: merge blocks of this many cells each way. `how`: from layers to "mean" (the default), "mode",
      "sum", "min" or "max", for wherever cells merge.
    - `gaps`: for open cells where a layer has no value: "mask", "nearest", or a number to put there.
    """
    if not isinstance(layers, Mapping | None) or not (raster is not None or layers):
        raise InputError("give a raster, or layers such as {'forest': 'forest.tif'}, or both")
    if not (gaps in (None, "mask", "nearest") or isinstance(gaps, Real)):
        raise InputError(f"gaps must be 'mask', 'nearest' or a number, not {gaps!r}")
    if not isinstance(nodata, Real | None):
        raise InputError(f"nodata must be one number, not {nodata!r}")
    crs, to_crs = (None if each is None else gis.crs_text(each) for each in (crs, to_crs))
    cell_size = None if cell_size is None else positive_number("cell_size", cell_size)
    found = {n: read_raster(each, f"the layer {n!r}", nodata, decimal) for n, each in (layers or {}).items()}
    first = next(iter(found.values())) if raster is None else read_raster(raster, "the map", nodata, decimal)
    first.values[np.isin(first.values, _masked_values(first, masked, raster is not None))] = np.nan
    if np.isnan(first.values).all():
        raise InputError(f"every cell of {first.name} is masked; check the option masked")
    if raster is not None and np.nanmin(first.values) < np.nanmax(first.values):
        found = {getattr(file_of(raster), "stem", "value"): first} | found
    ways = check_ways(how, list(found))

    if first.transform is None:
        first, cell_size = replace(first, transform=_given_place(first, origin, cell_size)), None
    elif origin is not None:
        raise InputError(f"{first.name} says where it lies, so leave out the option origin")
    first = _with_crs(first, crs, to_crs, found)
    frame = frame_for(first, cell_size, to_crs)
    mask, values = resampled(first, frame, "max")[1] >= 0.5, {}
    for name, layer in found.items():
        layer = _beside(layer, first, crs)
        if coarsen != 1 or points_per_side(layer, frame) > 1:
            ways[name] = way_for(name, layer.values, ways)
        values[name] = resampled(layer, frame, ways.get(name, "mean"))[0]
    for name, layer in found.items():
        mask = _fill(layer, values[name], mask, frame, gaps)
    landscape = Landscape(
        mask, origin=frame[:2], cell_size=frame.size, crs=frame.crs, layers=values, coordinate=coordinate
    )
    return landscape.coarsen(coarsen, ways)


def _masked_values(first: Raster, masked: Any, may_be_a_mask: bool) -> np.ndarray:
    if masked is not None:
        try:
            return np.ravel(np.asarray(masked, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"masked must be a value of the raster, or a list, not {masked!r}") from None
    empty = np.isnan(first.values)
    if not may_be_a_mask or not np.array_equal(np.unique(first.values[~empty]), (0, 1)):
        return np.zeros(0)
    if empty.any():
        raise InputError(
            f"{first.name} holds 0, 1 and cells with no value, so 0 may be sea or open land; "
            "give the option masked: [0] if agents cannot be there, and [] if they can"
        )
    return np.zeros(1)


def _given_place(first: Raster, origin: Any, cell_size: float | None) -> np.ndarray:
    if origin is not None and cell_size is None:
        raise InputError(f"{first.name} does not say how large its cells are; give cell_size with the origin")
    placed = Landscape(np.ones_like(first.values), origin=origin, cell_size=cell_size or 1.0)
    return north_up(*placed.origin, placed.cell_size, placed.cell_size)


def _with_crs(first: Raster, crs: str | None, to_crs: str | None, layers: Mapping[str, Raster]) -> Raster:
    assert first.transform is not None
    if crs and first.crs not in (None, crs) and all(layer.crs for layer in layers.values()):
        raise InputError(
            f"{first.name} says that it is in {gis.crs_name(first.crs or '')}, not {gis.crs_name(crs)}; "
            "leave out the option crs, or to project the map give to_crs"
        )
    if to_crs and gis.parse_crs(to_crs).is_geographic:
        raise InputError(f"to_crs is in degrees ({gis.crs_name(to_crs)}); give a projected system, or none")
    if (own := first.crs or crs) is None:
        if to_crs or any(layer.crs for layer in layers.values()):
            raise InputError(f"{first.name} names no coordinate system to convert from; give the option crs")
        if np.abs(first.transform[0, :2]).max() < 0.5 and np.all(np.abs(first.transform[:2, 2]) <= (360, 90)):
            message = f"{first.name} may be in degrees, which are not distances; if so give crs='EPSG:4326'"
            warnings.warn(message, stacklevel=3)
    if not np.isfinite(first.transform).all() or np.linalg.det(first.transform) == 0:
        raise InputError(f"{first.name} has pixels of no size; export it again")
    return replace(first, crs=own)


def _beside(layer: Raster, first: Raster, crs: str | None) -> Raster:
    """A layer, with whatever it does not say of its place taken from the first raster."""
    if layer.transform is not None:
        return replace(layer, crs=layer.crs or crs or first.crs)
    if layer.values.shape != first.values.shape:
        raise InputError(
            f"{layer.name} has {layer.values.shape} rows and columns, and {first.name} {first.values.shape}; "
            "a layer that does not say where it lies must have the same shape"
        )
    return replace(layer, transform=first.transform, crs=first.crs)


def _fill(layer: Raster, values: np.ndarray, mask: np.ndarray, frame: Frame, gaps: Any) -> np.ndarray:
    """Deal with the open cells where a layer has no value, in place. The result is the mask."""
    missing = mask & np.isnan(values)
    if not missing.any():
        return mask
    if np.array_equal(missing, mask):
        raise InputError(f"{layer.name} covers no open cell; check its coordinate system and extent")
    if gaps is None:
        row, column = np.argwhere(missing)[0] + 0.5
        raise InputError(
            f"{layer.name} has no value in {missing.sum():,} of the {mask.sum():,} open cells, such as at "
            f"({frame.west + column * frame.size:.10g}, {frame.north - row * frame.size:.10g}); give "
            "the option gaps: 'nearest', 'mask', or a number to put there"
        )
    if gaps == "mask":
        return mask & ~missing
    if gaps == "nearest":
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
        gaps = values[tuple(nearest)][missing]
    values[missing] = gaps
    return mask
