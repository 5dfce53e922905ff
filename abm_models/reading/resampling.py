"""Rasters of any orientation and coordinate system, brought onto square cells with north at the top.

A cell takes its value from a lattice of points within it. That is exact where cells are made of whole pixels,
and otherwise weighs each pixel by its area to within about 1/8 of the cell.
"""

import math
from typing import NamedTuple

import numpy as np

from abm_models.language.blocks import merged
from abm_models.reading.rasters import Raster, north_up
from abm_models.support import gis
from abm_models.support.errors import InputError
from abm_models.support.limits import check_limit

_FEWEST_POINTS, _POINTS_AT_ONCE = 8, 2_000_000  # along a cell's side; in memory
_DISTORTION = 0.02  # of distances, that a map may have
_SLIVER = 1e-4  # of a cell or a pixel, which a header's rounding may cause


class Frame(NamedTuple):
    """The cells of a landscape that is yet to be."""

    west: float
    north: float
    size: float
    shape: tuple[int, int]
    crs: str | None

    @property
    def transform(self) -> np.ndarray:
        return north_up(self.west, self.north, self.size, self.size)


def _apply(transform: np.ndarray, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b, c), (d, e, f) = transform[:2]
    return a * u + b * v + c, d * u + e * v + f


def _placed(raster: Raster, columns: np.ndarray, rows: np.ndarray, crs: str | None) -> tuple[np.ndarray, ...]:
    """Where points of a raster lie in a coordinate system."""
    assert raster.transform is not None
    x, y = gis.convert(*_apply(raster.transform, columns, rows), raster.crs or crs, crs)
    if not np.isfinite([x, y]).all():
        raise InputError(
            f"{raster.name} has coordinates that do not fit {gis.crs_name(raster.crs or '')} and "
            f"{gis.crs_name(crs or '')}; check the coordinate systems, or crop it to the study area"
        )
    return x, y


def _pixel_at_centre(raster: Raster, crs: str | None) -> tuple[np.ndarray, ...]:
    """Three corners of the middle pixel."""
    rows, columns = raster.values.shape
    return _placed(raster, columns / 2 + np.array([0, 1, 0]), rows / 2 + np.array([0, 0, 1]), crs)


def _true_to_scale(raster: Raster) -> str | None:
    """The raster's own system if it keeps distances there, and otherwise one in metres that does."""
    if raster.crs is None or (own := gis.parse_crs(raster.crs)).geodetic_crs is None:
        return raster.crs
    rows, columns = raster.values.shape
    longitude, latitude = _placed(
        raster, columns * np.array([0.5, 0, 1, 0, 1]), rows * np.array([0.5, 0, 0, 1, 1]), gis.DEGREES
    )
    if np.abs(latitude).max() > 90.001:
        raise InputError(
            f"{raster.name} is said to be in degrees, but reaches {latitude.max():g}; check its crs"
        )
    if not own.is_geographic:
        scale = gis.pyproj("a coordinate system").Proj(own).get_factors(longitude[0], latitude[0])
        if max(abs(scale.meridional_scale - 1), abs(scale.parallel_scale - 1)) <= _DISTORTION:
            return raster.crs
    if np.abs((longitude - longitude[0] + 180) % 360 - 180).max() < 6 and abs(latitude[0]) < 80:
        return f"EPSG:{(32601 if latitude[0] >= 0 else 32701) + int((longitude[0] + 180) % 360 // 6)}"
    return gis.crs_text(f"+proj=laea +lat_0={latitude[0]:.2f} +lon_0={longitude[0]:.2f} +datum=WGS84")


def frame_for(raster: Raster, cell_size: float | None, to_crs: str | None) -> Frame:
    """Cells that cover a raster. They are its own pixels if those are square, upright and true to scale."""
    crs = to_crs or _true_to_scale(raster)
    x, y = _pixel_at_centre(raster, crs)
    if cell_size is None:
        assert raster.transform is not None
        sides = raster.transform[:2, :2] if crs == raster.crs else [x[1:] - x[0], y[1:] - y[0]]
        width, height = np.hypot(*sides)
        square = crs == raster.crs and abs(width / height - 1) < 1e-9
        cell_size = float(width if square else f"{math.sqrt(width * height):.3g}")
    along, (rows, columns) = np.linspace(0, 1, 21), raster.values.shape
    x, y = _placed(raster, along * columns, along[:, None] * rows, crs)
    down, across = (max(math.ceil(np.ptp(each) / cell_size - _SLIVER), 1) for each in (y, x))
    check_limit("memory_bytes", 100.0 * down * across, f"a map of {down:,} by {across:,}", "raise cell_size")
    return Frame(float(x.min()), float(y.max()), cell_size, (down, across), crs)


def _in_pixels(raster: Raster, frame: Frame, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The raster's column and row at each crossing of these columns and rows of the frame."""
    assert raster.transform is not None
    x, y = gis.convert(
        *_apply(frame.transform, *np.meshgrid(columns, rows)), frame.crs, raster.crs or frame.crs
    )
    if raster.crs not in (None, frame.crs) and gis.parse_crs(raster.crs).is_geographic:
        middle = _apply(raster.transform, *np.array(raster.values.shape[::-1]) / 2)[0]
        x = middle + (x - middle + 180) % 360 - 180  # a map may cross the date line
    with np.errstate(invalid="ignore"):
        return _apply(np.linalg.inv(raster.transform), x, y)


def points_per_side(raster: Raster, frame: Frame) -> int:
    """How many points along a cell's side do justice to the raster: 1 if no cell has parts of two pixels."""
    rows, columns = frame.shape
    u, v = _in_pixels(raster, frame, np.array([0, 1, columns]), np.array([0, 1, rows]))
    steps = np.nan_to_num(
        np.abs([each[at] - each[0, 0] for each in (u, v) for at in ((0, 1), (1, 0))]), posinf=1
    )
    whole = np.allclose([u, v], np.round([u, v]), rtol=0, atol=_SLIVER) and np.count_nonzero(steps > 0.5) == 2
    if whole:
        return math.lcm(*(round(step) for step in steps if step > 0.5))
    return max(math.ceil(steps.max()), _FEWEST_POINTS)


def resampled(raster: Raster, frame: Frame, way: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value, or NaN, and the share of the cell that has any value."""
    (rows, columns), points = frame.shape, points_per_side(raster, frame)
    padded, parts = np.pad(raster.values, 1, constant_values=np.nan), []
    strip, across = (
        max(_POINTS_AT_ONCE // (columns * points**2), 1),
        (np.arange(columns * points) + 0.5) / points,
    )
    for top in range(0, rows, strip):
        down = top + (np.arange(min(strip, rows - top) * points) + 0.5) / points
        u, v = (
            np.clip(np.nan_to_num(np.floor(each) + 1), 0, size - 1).astype(np.int64)
            for each, size in zip(_in_pixels(raster, frame, across, down), padded.shape[::-1], strict=True)
        )
        parts.append(merged(padded[v, u], points, way))
    values, share = (np.concatenate(each) for each in zip(*parts, strict=True))
    if way == "sum":  # a point stands for some share of a pixel
        u, v = _in_pixels(raster, frame, np.arange(columns + 1), np.arange(rows + 1))
        u_across, v_across = np.diff(u, axis=1)[:-1], np.diff(v, axis=1)[:-1]
        pixels = np.abs(u_across * np.diff(v, axis=0)[:, :-1] - v_across * np.diff(u, axis=0)[:, :-1])
        values = values * (np.round(pixels, 9) / points**2)
    return values, share
