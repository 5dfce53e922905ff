"""From the positions in a table, by easting and northing or in degrees, to the cells of a landscape."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from abm_models.language.geography import MASKED
from abm_models.language.landscape import Landscape, Site
from abm_models.language.states import StateSpace
from abm_models.reading.cells import Cell, Numbers, is_missing, looks_numeric
from abm_models.reading.table import Column, Table, show
from abm_models.reading.text import fold
from abm_models.support import gis
from abm_models.support.errors import InputError, listing

_SITES = ("site", "station", "camera", "trap", "location", "point")
_NAMES = (*_SITES, *(site + ending for ending in ("_name", "name", "_id", "id") for site in _SITES))
_EASTINGS, _NORTHINGS = ("easting", "eastings", "x"), ("northing", "northings", "y")
_LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude")
_LATITUDES = ("latitude", "lat", "decimallatitude")
SITE_COLUMNS = (*_NAMES, *_EASTINGS, *_NORTHINGS, *_LONGITUDES, *_LATITUDES)
_EVERYWHERE = np.inf  # how a position of * is read


@dataclass(frozen=True)
class Placed:
    """A table with its rows on the map.

    `sites` has each row's site under the row's `Table.place`. `columns` are those that describe the sites:
    they need no other meaning, and a method of the model may read them.
    """

    table: Table
    sites: dict[str, Site] = field(default_factory=dict)
    columns: tuple[Column, ...] = ()


def _number(numbers: Numbers, cell: Cell) -> float:
    return np.nan if is_missing(cell) else _EVERYWHERE if cell == "*" else numbers.real(cell)


class _Positions:
    """The name and the point on the map of each row. A point is NaN if it is missing."""

    def __init__(self, table: Table, space: StateSpace, site_crs: Any) -> None:
        self.table, self.land, self._taken = table, space.landscape, set(map(fold, space.names))
        self.name = self._find(_NAMES)
        self.grid, self.degrees = self._pair(_EASTINGS, _NORTHINGS), self._pair(_LONGITUDES, _LATITUDES)
        self.rows = table.data_rows(table.columns[0]) if table.columns else []
        self.points, self.given = (np.full((2, len(table.row_numbers)), np.nan) for _ in range(2))
        self.systems: list[str | None] = [None] * len(table.row_numbers)
        own = None if site_crs is None else gis.crs_text(site_crs)
        if own and not (self.grid or self.degrees):
            raise table.error("the option site_crs is given, but there are no positions; drop it")
        self._read(self.grid, own or self.land.crs)
        self._read(self.degrees, own if own and gis.parse_crs(own).is_geographic else gis.DEGREES)

    def _find(self, names: tuple[str, ...]) -> Column | None:
        return self.table.find(*(name for name in names if name not in self._taken))

    def _pair(self, firsts: tuple[str, ...], seconds: tuple[str, ...]) -> list[Column]:
        found = [column for column in (self._find(firsts), self._find(seconds)) if column]
        if len(found) == 1:
            lacking = seconds[0] if found[0].key in firsts else firsts[0]
            raise self.table.error(
                f"there is a column {found[0].title!r} but none for the {lacking}; add it, map it with the "
                "option columns, or ignore both"
            )
        return found

    def _read(self, pair: list[Column], crs: str | None) -> None:
        """Take the positions of the rows that have none yet."""
        rows = [row for row in self.rows if np.isnan(self.points[:, row]).any()]
        if not pair or not rows:
            return
        given = np.array([self.table.read(c, partial(_number, self.table.numbers), rows, True) for c in pair])
        self.given[:, rows] = self.points[:, rows] = given
        for row in rows:
            self.systems[row] = crs
        if not (known := np.isfinite(given).all(axis=0)).any() or crs == self.land.crs:
            return
        if self.land.crs is None:
            raise self.table.error(
                f"{pair[0].title} and {pair[1].title} cannot be placed, since the landscape has no "
                "coordinate system; read it with the option crs, or give positions on its own axes"
            )
        converted = gis.convert(given[0, known], given[1, known], crs, self.land.crs)
        self.points[:, np.array(rows)[known]] = np.clip(converted, -1e30, 1e30)

    def site(self, row: int) -> Site:
        name = self.name and self.name.cells[row]
        name = int(name) if isinstance(name, float) and name.is_integer() else name
        return Site("" if name is None else str(name), *self.points[:, row].tolist())

    def describe(self, row: int) -> str:
        name, (first, second) = self.site(row).name, self.given[:, row]
        return f"the site {name and show(name) + ' '}at ({first:.10g}, {second:.10g})"

    def remedy(self, row: int) -> str:
        land, (first, second) = self.land, self.given[:, row]
        if land.locate(*self.points[:, row]) == MASKED:
            return (
                "correct it, or give the option snap, a distance within which the nearest open cell will do"
            )
        if land.locate(*gis.convert(second, first, self.systems[row], land.crs)) >= MASKED:
            return "it would be on the map if the two were swapped"
        in_degrees = land.crs and self.systems[row] == land.crs and abs(first) <= 180 and abs(second) <= 90
        if in_degrees:
            return "if these are degrees, head the columns longitude and latitude"
        return "correct it, or if it is in another coordinate system give the option site_crs"


def _nearest(land: Landscape, point: np.ndarray, reach: float) -> int:
    distances = land.distances(*point)
    return int(distances.argmin()) if distances.min() <= reach else -1


def _cells(positions: _Positions, snap: float) -> list[Cell]:
    """Each row's cell: `*` for the whole map, and nothing if its position is missing."""
    table, land, points = positions.table, positions.land, positions.points
    cells: list[Cell] = [None if np.isnan(point).any() else "*" for point in points.T]
    known, located = np.isfinite(points).all(axis=0), land.locate(*points)
    moved, lost = dict[str, int](), dict[str, int]()
    for row in np.flatnonzero(np.isinf(points).any(axis=0) & np.isfinite(points).any(axis=0))[:1]:
        raise table.error("only half of the position is *; write * in both columns for the whole map", row)
    for row in np.flatnonzero(known).tolist():
        cells[row] = int(located[row])
        if cells[row] < 0:
            cells[row] = _nearest(land, points[:, row], snap)
            (lost if cells[row] < 0 else moved).setdefault(positions.describe(row), row)
    if lost:
        (site, row), *others = lost.items()
        more = f". Also without a cell: {listing([other for other, _ in others], 5)}" if others else ""
        where = land.misplaced(*points[:, row])
        raise table.error(f"{site} is {where}; {positions.remedy(row)}{more}", row, quoting=site)
    if moved:
        warnings.warn(f"{table.name}: moved to the nearest open cell {listing(list(moved), 5)}", stacklevel=4)
    return cells


def _check_own_cells(positions: _Positions, column: Column) -> None:
    """A column of cells beside positions may hold the user's own numbers for them, and not the model's."""
    table, land = positions.table, positions.land
    for row, cell in enumerate(land.locate(*positions.points).tolist()):
        if np.isfinite(positions.points[:, row]).all() and looks_numeric(given := column.cells[row]):
            cell = cell if cell >= 0 else _nearest(land, positions.points[:, row], np.inf)
            if str(given).removesuffix(".0") != str(cell):
                raise table.error(
                    f"{column.title} is {show(given)}, but {positions.describe(row)} is in the landscape's "
                    f"cell {cell}; ignore the column {column.title!r} with the option columns",
                    row,
                )


def placed(
    table: Table, space: StateSpace, site_crs: Any = None, snap: float = 0, cells: bool = True
) -> Placed:
    """Give each row its `site`, `easting` and `northing` on the model's landscape, and its cell.

    `site_crs` is the coordinate system of the positions, if it is not the landscape's (or WGS 84, for
    degrees). A site with no cell takes the nearest whose centre is within `snap`. Without `cells` the sites
    are only checked, as for detectors that reach several cells.
    """
    if isinstance(snap, bool) or not isinstance(snap, Real) or not float(snap) >= 0:
        raise InputError(f"snap must be a distance in the map's units, 0 or more, not {snap!r}")
    if (land := space.landscape) is None:
        if site_crs is not None or snap:
            raise InputError("the options site_crs and snap need a model whose states are on a Landscape")
        return Placed(table)
    positions, own = _Positions(table, space, site_crs), table.find(land.coordinate)
    if not (positions.grid or positions.degrees):
        if positions.name and not own:
            raise table.error(
                f"{positions.name.title} names sites, but nothing says where they are; add the columns "
                "easting and northing, or longitude and latitude, or give a table of them as the option sites"
            )
        return Placed(table, {}, (positions.name,) if positions.name else ())
    known = np.flatnonzero(np.isfinite(positions.points).all(axis=0)).tolist()
    sites = {row: positions.site(row) for row in known}

    def column(title: str, name: str, values: list[Cell]) -> Column:
        return Column(title, name, 0, values)

    rows = range(len(table.row_numbers))
    described = [
        column(name, name, [sites[row][part] if row in sites else None for row in rows])
        for part, name in ((1, "easting"), (2, "northing"))
    ]
    if positions.name:
        name = positions.name.name if "site" in map(fold, space.names) else "site"
        described.append(column(positions.name.title, name, positions.name.cells))
    spent = [*positions.grid, positions.name]
    added = []
    if own:
        _check_own_cells(positions, own)
    else:
        added = [column("the position", land.coordinate, _cells(positions, float(snap)))] * cells
    columns = [*(each for each in table.columns if each not in spent), *described, *added]
    by_place = {table.place(row): site for row, site in sites.items()}
    return Placed(replace(table, columns=columns), by_place, (*described, *positions.degrees))
