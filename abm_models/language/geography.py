"""Where a landscape's cells lie, what their layers hold, and which cell a point is in."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from abm_models.language.blocks import check_ways, merged, way_for
from abm_models.support import gis
from abm_models.support.errors import InputError, ModelError, positive_number, suggest, whole_number

MASKED, OFF_THE_MAP = -1, -2
ROUNDING = 1e-9  # in cells: a point this near to a side is on it


class _Layers(Mapping[str, np.ndarray]):
    """Arrays by name, which cannot be changed and which name the nearest match to a misspelling."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            raise _NoLayer(f"the landscape has no layer {name!r}; {suggest(name, self._arrays)}")
        return self._arrays[name]

    def __iter__(self) -> Any:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


class _NoLayer(ModelError, KeyError):
    __str__ = ModelError.__str__


def _fixed(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _floats(values: Any, what: str) -> np.ndarray:
    try:
        return np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers; to read a file use read_landscape") from None


def _mask(values: Any) -> np.ndarray:
    array = _floats(values, "the mask")
    if array.ndim != 2:
        raise InputError(f"the mask must have rows and columns, but its shape is {array.shape}")
    if not np.isin(array[~np.isnan(array)], (0, 1)).all():
        raise InputError("the mask must be True where agents can be and False elsewhere, as in height > 0")
    if not (array == 1).any():
        raise InputError("every cell is masked; the mask must be True where agents can be")
    return _fixed(array == 1)


def _rebuilt(kind: Any, plain: dict[str, Any]) -> Any:
    return kind(**plain)


class Geography:
    """The part of a `Landscape` that knows nothing of agents."""

    def __init__(
        self,
        mask: Any,
        *,
        origin: Any = None,
        cell_size: float = 1.0,
        crs: Any = None,
        layers: Mapping[str, Any] | None = None,
        units: str | None = None,
        coordinate: str = "cell",
    ) -> None:
        self.mask, self.cell_size = _mask(mask), positive_number("cell_size", cell_size)
        self.shape, self.coordinate = self.mask.shape, coordinate
        corner = _floats((0, self.shape[0] * self.cell_size) if origin is None else origin, "the origin")
        if corner.shape != (2,) or not np.isfinite([*corner, self.cell_size]).all():
            raise InputError("the origin must be two finite numbers, (west, north), and the cell_size finite")
        self.origin = float(corner[0]), float(corner[1])
        self.crs, self.units = crs or None, units or ""
        if crs and not (units and isinstance(crs, str)):
            if gis.parse_crs(crs).is_geographic:
                raise InputError(
                    f"{gis.crs_name(gis.crs_text(crs))} is in degrees, whose cells are not square on the "
                    "ground; give these arrays to read_landscape, which projects them"
                )
            self.crs, self.units = gis.crs_text(crs), gis.crs_units(crs)
        self.rows, self.columns = map(_fixed, np.nonzero(self.mask))
        self.n_cells = len(self.rows)
        self.x = _fixed(self.origin[0] + (self.columns + 0.5) * self.cell_size)
        self.y = _fixed(self.origin[1] - (self.rows + 0.5) * self.cell_size)
        if not isinstance(layers, Mapping | None):
            raise InputError("layers must map names to arrays, as in {'forest': cover}")
        self.layers = _Layers({str(n): self._layer(n, values) for n, values in (layers or {}).items()})

    def _layer(self, name: str, values: Any) -> np.ndarray:
        array = _floats(values, f"the layer {name!r}")
        if array.shape not in (self.shape, (self.n_cells,)):
            raise InputError(
                f"the layer {name!r} has the shape {array.shape}; give it the mask's shape {self.shape}, "
                f"or one value for each of the {self.n_cells} open cells"
            )
        array = array[self.mask] if array.ndim == 2 else array
        if len(gaps := np.flatnonzero(~np.isfinite(array))):
            raise InputError(
                f"the layer {name!r} has no value in {len(gaps):,} open cells, such as row "
                f"{self.rows[gaps[0]]}, column {self.columns[gaps[0]]}; fill them in, or mask them"
            )
        return _fixed(array)

    def plain(self) -> dict[str, Any]:
        """Arrays, numbers and text, from which `Landscape(**plain)` makes an equal landscape."""
        return {
            "mask": self.mask,
            "origin": self.origin,
            "cell_size": self.cell_size,
            "crs": self.crs or "",
            "units": self.units,
            "coordinate": self.coordinate,
            "layers": {name: self.to_grid(values) for name, values in self.layers.items()},
        }

    def _identity(self) -> tuple[Any, ...]:
        layers = tuple((name, self.layers[name].astype("<f8").tobytes()) for name in sorted(self.layers))
        place = self.origin, self.cell_size, self.crs, self.units
        return self.shape, self.mask.tobytes(), place, self.coordinate, layers

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Geography) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash((self.shape, self.n_cells, self.origin))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (
            type(self),
            self.plain() | {"layers": dict(self.layers)},
        )

    def __repr__(self) -> str:
        parts = [f"{self.n_cells:,} open cells of {self.shape[0]} by {self.shape[1]}"]
        parts += [
            f"each {self.cell_size:g} {self.units}".rstrip(),
            *filter(None, [gis.crs_name(self.crs or "")]),
        ]
        return (
            f"<Landscape: {', '.join(parts)}" + f"; layers {', '.join(self.layers)}" * bool(self.layers) + ">"
        )

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The west, south, east and north sides of the map."""
        (west, north), (rows, columns) = self.origin, self.shape
        return west, north - rows * self.cell_size, west + columns * self.cell_size, north

    @property
    def transform(self) -> tuple[float, ...]:
        """The six numbers of rasterio's `Affine`, from a column and row to an easting and northing."""
        return self.cell_size, 0.0, self.origin[0], 0.0, -self.cell_size, self.origin[1]

    def to_grid(self, values: Any, fill: Any = np.nan) -> np.ndarray:
        """From (..., cells) to (..., rows, columns), with north first and `fill` where masked."""
        values = np.asarray(values)
        if values.shape[-1:] != (self.n_cells,):
            raise InputError(f"the last axis of {values.shape} must be the {self.n_cells} open cells")
        grid = np.full((*values.shape[:-1], *self.shape), fill, dtype=np.result_type(values, fill))
        grid[..., self.mask] = values
        return grid

    def from_grid(self, grid: Any) -> np.ndarray:
        """From (..., rows, columns) to (..., cells)."""
        if np.shape(grid)[-2:] != self.shape:
            raise InputError(f"the last two axes of {np.shape(grid)} must be the map's, {self.shape}")
        return np.asarray(grid)[..., self.mask]

    def coarsen(self, factor: int, how: Any = None, open_share: float = 0.5) -> Self:
        """Merge blocks of `factor` × `factor` cells. One is open if at least `open_share` of it was.

        Layers are averaged over the open cells, unless `how` maps them to "mode", "sum", "min" or "max".
        """
        factor, ways = whole_number("the factor", factor, 1), check_ways(how, list(self.layers))
        if not isinstance(open_share, Real) or not 0 <= float(open_share) <= 1:
            raise InputError(f"open_share must be between 0 and 1, not {open_share!r}")
        if factor == 1:
            return self
        if factor > max(self.shape):
            raise InputError(f"the factor {factor} is more than the map's {max(self.shape)} cells across")
        share = merged(self.to_grid(np.ones(self.n_cells)), factor, "sum")[1]
        if not (mask := (share > 0) & (share >= open_share)).any():
            raise InputError(
                f"no block of {factor} by {factor} is open enough; lower the factor or open_share"
            )
        layers = {n: merged(self.to_grid(v), factor, way_for(n, v, ways))[0] for n, v in self.layers.items()}
        return type(self)(
            **self.plain() | {"mask": mask, "layers": layers, "cell_size": self.cell_size * factor}
        )

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Each cell's label, within a border that is off the map."""
        return np.pad(self.to_grid(np.arange(self.n_cells), MASKED), 1, constant_values=OFF_THE_MAP)

    def _cell(self, rows: Any, columns: Any) -> np.ndarray:
        rows, columns = np.clip(rows, -1, self.shape[0]), np.clip(columns, -1, self.shape[1])
        return self._numbers[rows.astype(np.int64) + 1, columns.astype(np.int64) + 1]

    def locate(self, x: Any, y: Any) -> Any:
        """The cell of each point: -1 if it is masked, and -2 if it is off the map.

        A point on a side belongs to the cell to its south or east, unless only the other one is open.
        """
        columns = np.nan_to_num((np.asarray(x, dtype=float) - self.origin[0]) / self.cell_size, nan=-2)
        rows = np.nan_to_num((self.origin[1] - np.asarray(y, dtype=float)) / self.cell_size, nan=-2)
        found: Any = OFF_THE_MAP
        for down, across in (
            (ROUNDING, ROUNDING),
            (ROUNDING, -ROUNDING),
            (-ROUNDING, ROUNDING),
            (-ROUNDING, -ROUNDING),
        ):
            cell = self._cell(np.floor(rows + down), np.floor(columns + across))
            found = np.where(found >= 0, found, np.maximum(found, cell))
        return found[()]

    def misplaced(self, x: float, y: float) -> str:
        """Why a point has no cell, to follow "it is"."""
        if self.locate(x, y) == MASKED:
            nearest = self.distances(x, y).min()
            return (
                "in a masked cell, such as the sea or a lake (the nearest open cell's centre is "
                f"{f'{nearest:.6g} {self.units}'.rstrip()} away)"
            )
        west, south, east, north = (f"{side:.10g}" for side in self.bounds)
        return f"off the map, which has eastings from {west} to {east} and northings from {south} to {north}"

    def cell_at(self, x: Any, y: Any) -> Any:
        """The cell of each point, given by easting and northing. One that has none is an error."""
        cells = self.locate(x, y)
        if np.any(cells < 0):
            east, north = (float(each.flat[np.argmax(cells < 0)]) for each in np.broadcast_arrays(x, y))
            raise InputError(f"the point ({east:.10g}, {north:.10g}) is {self.misplaced(east, north)}")
        return cells if np.ndim(cells) else int(cells)

    def distances(self, x: Any, y: Any) -> np.ndarray:
        """Shape (points, cells): how far each point is from each cell's centre, in the map's units."""
        return np.hypot(
            np.asarray(x, dtype=float)[..., None] - self.x, np.asarray(y, float)[..., None] - self.y
        )

    def _placed(self) -> str:
        if self.crs is None:
            raise InputError("the landscape has no coordinate system; give it a crs such as 'EPSG:27700'")
        return self.crs

    def project(self, longitude: Any, latitude: Any) -> tuple[Any, Any]:
        """The eastings and northings of points in degrees (WGS 84, as a GPS gives them)."""
        return gis.convert(longitude, latitude, gis.DEGREES, self._placed())

    def unproject(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The longitudes and latitudes of points on the map."""
        return gis.convert(x, y, self._placed(), gis.DEGREES)
