"""From an array, a matrix in a table, an ESRI ASCII grid or a GeoTIFF to numbers and where they lie."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abm_models.reading.cells import BadCell, Numbers, is_missing
from abm_models.reading.sheets import Sheet, read_sheet
from abm_models.reading.table import show
from abm_models.reading.text import decode, read_bytes
from abm_models.support import gis
from abm_models.support.errors import InputError, whole_number
from abm_models.support.limits import check_limit

_TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_KEY = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata_value"
_HEADER = re.compile(rf"\s*({_KEY})[ \t]+(\S+)", re.IGNORECASE)
_BYTES_PER_PIXEL = 40


@dataclass(frozen=True, eq=False)
class Raster:
    """`values` is NaN where there is none. `transform` (3, 3) takes (column, row, 1) to (x, y, 1).

    The corner of the first pixel is (0, 0). An array or a matrix has no transform.
    """

    name: str
    values: np.ndarray
    transform: np.ndarray | None = None
    crs: str | None = None


def north_up(west: float, north: float, width: float, height: float) -> np.ndarray:
    """The transform of pixels of this width and height, whose first row is the northmost."""
    return np.array([[width, 0, west], [0, -height, north], [0, 0, 1]], dtype=float)


def file_of(source: Any) -> Path | None:
    """The path in a source, which is a path, a pair (path, band) or an array."""
    banded = isinstance(source, tuple | list) and len(source) == 2
    path = source[0] if banded else source
    return Path(os.fsdecode(path)).expanduser() if isinstance(path, str | os.PathLike) else None


def read_raster(source: Any, what: str, nodata: Any = None, decimal: str | None = None) -> Raster:
    """Read any source, whatever its file is called. `nodata` is one more value that stands for none."""
    if (path := file_of(source)) is None:
        raster = _from_array(source, what)
    else:
        name, data = read_bytes(path)
        band = source[1] if isinstance(source, tuple | list) else None
        if data.startswith(_TIFF):
            raster = _from_geotiff(name, path, band)
        elif band is not None:
            raise InputError(f"{name} is no GeoTIFF, and so has no bands; give its path alone")
        elif _HEADER.match(data[:200].replace(b"\0", b"").decode("ascii", "ignore")):
            raster = _from_ascii_grid(name, decode(name, data, None, ())[0], path)
        else:
            raster = _from_matrix(path, decimal)
    values = raster.values
    if nodata is not None:
        values[_equal(values, nodata)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{raster.name} has no values: every cell is empty or nodata")
    if np.nanmax(np.abs(values)) > 1e38 or (nodata is None and np.nanmin(values) in (-9999, -32768)):
        odd = np.nanmin(values) if np.nanmin(values) < -9000 else np.nanmax(values)
        raise InputError(f"{raster.name} holds {odd:.9g}, which seems to mean no value; give it as nodata")
    return raster


def _equal(values: np.ndarray, nodata: float) -> np.ndarray:
    """Headers round the huge numbers that stand for no value."""
    with np.errstate(over="ignore"):
        return np.isclose(values, nodata, rtol=1e-5 if abs(nodata) > 1e30 else 1e-7, atol=0)


def _from_array(source: Any, what: str) -> Raster:
    try:
        values: np.ndarray = np.array(np.ma.filled(np.ma.asarray(source, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a path, or an array of numbers in rows of one length") from None
    if values.ndim != 2 or not values.size:
        raise InputError(f"{what} must have rows and columns, but its shape is {values.shape}")
    return Raster(what, values)


def _has_names(sheet: Sheet) -> bool:
    """Whether the first row names the columns. A row 0, 1, 2... may be data, so the rest must show it."""
    top, *rest = sheet.rows
    head = [str(cell) for cell in top if cell is not None]
    if any(head == [f"{letter}{n + 1}" for n in range(len(head))] for letter in "VX"):
        return True
    if (
        len(head) < 3
        or not rest
        or all(head != [str(n + first) for n in range(len(head))] for first in (0, 1))
    ):
        return False
    if len(head) == len(rest[-1]) - 1:
        return [str(row[0]) for row in rest] == [str(n + int(head[0])) for n in range(len(rest))]
    cells = {str(cell).lower() for row in rest for cell in row if not is_missing(cell)}
    if cells <= {"0", "1"} or not any(cell.lstrip("-").isdigit() for cell in cells):
        return True
    message = (
        f"{sheet.name}: the first row counts up, but is taken for data; if it names the columns, delete it"
    )
    warnings.warn(message, stacklevel=5)
    return False


def _from_matrix(path: Path, decimal: str | None) -> Raster:
    """Numbers alone, or under the column names, and beside the row names, that R or pandas write."""
    sheet = read_sheet(path, (), None, None, decimal)
    if not sheet.rows:
        raise InputError(f"{sheet.name} is empty")
    lines = dict(zip(sheet.row_numbers, sheet.rows, strict=True))
    width = len(sheet.rows[-1])
    first = sheet.row_numbers[0] if _has_names(sheet) else 0
    skip = int(bool(first) and sum(cell is not None for cell in sheet.rows[0]) == width - 1)
    # A row of empty cells is a row of sea, but a line with nothing on it is no row.
    numbers = sorted(row for row in {*lines, *_rows_of_separators(path, sheet.separator)} if row > first)
    reader, known = Numbers(sheet.rows, sheet.separator, decimal), dict[Any, float]()
    values = np.full((len(numbers), width - skip), np.nan)
    for row, number in enumerate(numbers):
        if len(cells := lines.get(number, [None] * width)) != width:
            raise InputError(
                f"{sheet.name}, row {number}: it has {len(cells)} cells, and the last row has {width}; "
                "a map needs rows of one length, with nothing above them"
            )
        for column, cell in enumerate(cells[skip:]):
            if cell not in known:
                try:
                    truth = {"true": 1.0, "false": 0.0}.get(str(cell).lower())
                    known[cell] = (
                        np.nan if is_missing(cell) else reader.real(cell if truth is None else truth)
                    )
                except BadCell as reason:
                    raise InputError(
                        f"{sheet.name}, row {number}, column {column + skip + 1} is {show(cell)}, {reason}; "
                        "a map is a GeoTIFF, an ESRI ASCII grid, or a matrix of numbers with no header"
                    ) from None
            values[row, column] = known[cell]
    if not values.size:
        raise InputError(f"{sheet.name} has column names but no rows")
    return Raster(sheet.name, values)


def _rows_of_separators(path: Path, separator: str | None) -> list[int]:
    if separator is None:
        raise InputError(f"{path} is a workbook, whose empty edges are not kept; save the map as .csv")
    lines = decode(str(path), read_bytes(path)[1], None, ())[0].split("\n")
    return [number for number, line in enumerate(lines, 1) if separator in line.strip(" ")]


def _from_ascii_grid(name: str, text: str, path: Path) -> Raster:
    header, end = {}, 0
    text = text.replace(",", ".")  # some locales write decimal commas
    try:
        while match := _HEADER.match(text, end):
            header[match[1].lower().replace("centre", "center")], end = float(match[2]), match.end()
        values = np.array(text[end:].split(), dtype=float)
    except ValueError as error:
        raise InputError(f"{name} is an ESRI ASCII grid with a bad number ({error}); mend it") from None
    try:
        shape = header["nrows"], header["ncols"]
        width, height = (header[key] if key in header else header["cellsize"] for key in ("dx", "dy"))
        west, south = (
            header[f"{axis}llcenter"] - size / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
            for axis, size in (("x", width), ("y", height))
        )
    except KeyError as key:
        raise InputError(f"{name} is an ESRI ASCII grid whose header lacks {key.args[0]}; add it") from None
    if not (min(*shape, width, height) > 0 and np.isfinite([west, south, width, height]).all()):
        raise InputError(f"{name}: nrows, ncols and cellsize must be above 0, and the corner finite")
    if len(values) != shape[0] * shape[1] or shape[0] % 1 or shape[1] % 1:
        raise InputError(
            f"{name} has {len(values):,} values, but its header says {shape[0]:g} rows of {shape[1]:g}; "
            "it may be cut short, so export it again"
        )
    values[_equal(values, header.get("nodata_value", -9999))] = np.nan
    transform = north_up(west, south + shape[0] * height, width, height)
    return Raster(name, values.reshape(int(shape[0]), -1), transform, _beside(path))


def _beside(path: Path) -> str | None:
    """The coordinate system in the .prj file of the same name, if there is one."""
    for sidecar in filter(Path.is_file, map(path.with_suffix, (".prj", ".PRJ"))):
        name, data = read_bytes(sidecar)
        gis.pyproj(f"reading {name}")
        try:
            return gis.crs_text(decode(name, data, None, ())[0].strip())
        except InputError:
            raise InputError(f"{name} holds no WKT; remove the file, and give the option crs") from None
    return None


def _from_geotiff(name: str, path: Path, band: Any) -> Raster:
    rasterio = gis.rasterio(f"reading the GeoTIFF {name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve(), driver="GTiff") as file:
                size = _BYTES_PER_PIXEL * file.width * file.height
                check_limit("memory_bytes", size, f"reading {name}", "crop it to the study area")
                band = _band(name, file, band)
                values = file.read(band, masked=True).astype(float).filled(np.nan)
                values = values * file.scales[band - 1] + file.offsets[band - 1]
                transform = None if file.transform.is_identity else np.reshape(tuple(file.transform), (3, 3))
                return Raster(name, values, transform, gis.crs_text(file.crs.to_wkt()) if file.crs else None)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{name} is a damaged GeoTIFF ({error}); export it again") from None


def _band(name: str, file: Any, band: Any) -> int:
    bands = [number for number, use in enumerate(file.colorinterp, 1) if use.name != "alpha"]
    if band is None and len(bands) == 1:
        return bands[0]
    if isinstance(band, str) and band in file.descriptions:
        return file.descriptions.index(band) + 1
    if band is None or isinstance(band, str) or whole_number("a band", band, 1) > file.count:
        raise InputError(f"{name} has the bands 1 to {file.count}; choose one, as in ({name!r}, 1)")
    return int(band)
