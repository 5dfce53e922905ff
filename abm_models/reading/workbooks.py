"""The cells of an xlsx workbook that hold anything, as the spreadsheet shows them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from abm_models.reading.text import check_size, clean, fold
from abm_models.support.errors import InputError, suggest

_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384
_WRITERS = b'calcId="124519"'  # of XlsxWriter and openpyxl, which compute nothing


class Merge(NamedTuple):
    """A block of merged cells, from one column's position to another's and one row's number to another's."""

    left: int
    right: int
    top: int
    bottom: int


@dataclass
class Worksheet:
    """`rows` has the values by the number of their row, and then by the position of their column."""

    name: str
    rows: dict[int, dict[int, Any]]
    merges: list[Merge]
    epoch: datetime.datetime

    @property
    def width(self) -> int:
        return max((max(cells) + 1 for cells in self.rows.values()), default=0)


def read_workbook(name: str, data: bytes, choice: str | int | None) -> dict[str, Worksheet]:
    """The chosen sheet, or else all the visible ones, by title."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            check_size(f"{name}, unpacked,", sum(member.file_size for member in archive.infolist()))
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it skips
            settings = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("/workbook.xml"))
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            titles = [sheet.title for sheet in book.worksheets]
            if choice is None:
                chosen = [title for title in titles if book[title].sheet_state == "visible"]
            elif not (chosen := [title for title in titles if fold(title) == fold(choice)]):
                raise InputError(f"{name} has no sheet {choice!r}; {suggest(choice, titles)}")
            return {
                title: _worksheet(
                    name if len(titles) == 1 else f"{name}, sheet {title!r}", book[title], settings
                )
                for title in chosen
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise InputError(
            f"{name} is damaged or is not an .xlsx workbook ({type(error).__name__}); "
            "save the table again as .csv or .xlsx"
        ) from None


def _cells(sheet: Any, source: bytes, saved: bool) -> Iterator[dict[str, Any]]:
    """The cells that the file lists. openpyxl's own iterators make up all those between them as well."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    formats = book.epoch, book._date_formats, book._timedelta_formats
    for _, row in WorkSheetParser(io.BytesIO(source), sheet._shared_strings, saved, *formats).parse():
        yield from row


def _worksheet(name: str, sheet: Any, settings: bytes) -> Worksheet:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as file:
        source = file.read()
    # The saved values are what count. The formulas only show where a value was never computed.
    typed = _cells(sheet, source, saved=False) if re.search(rb"<(\w+:)?f[ >/]", source) else ()
    formulas = {(c["row"], c["column"]): c["value"] for c in typed if c["data_type"] == "f"}
    cells = list(_cells(sheet, source, saved=True))
    results = [cell["value"] for cell in cells if (cell["row"], cell["column"]) in formulas]
    # Such a writer saves 0 in place of each result, and asks the spreadsheet to work them all out.
    placeholders = re.search(rb"fullCalcOnLoad=.(1|true)", settings) and (
        _WRITERS in settings or not any(results)
    )
    rows: dict[int, dict[int, Any]] = {}
    for cell in cells:
        value, place = cell["value"], (cell["row"], cell["column"])
        if not (0 < place[0] <= _LAST_ROW and 0 < place[1] <= _LAST_COLUMN):
            raise ValueError("a cell is outside the sheet")
        if place in formulas and (
            (value is None and cell["data_type"] != "str") or (placeholders and value in (0, datetime.time()))
        ):
            value = formulas[place] if isinstance(formulas[place], str) else "="
        elif type(value) is int and value >= 0 and cell["style_id"]:
            shown = ReadOnlyCell(sheet, **cell).number_format or ""
            value = str(value).zfill(len(shown)) if re.fullmatch("00+", shown) else value
        if value is not None and not (isinstance(value, str) and not clean(value)):
            rows.setdefault(place[0], {})[place[1] - 1] = value
    # openpyxl lists merged cells only in its slow mode, which holds every cell in memory.
    ranges = re.findall(rb"<(?:\w+:)?mergeCell [^>]*ref=.([A-Z]+\d+:[A-Z]+\d+)", source)
    corners = (range_boundaries(each.decode()) for each in ranges)
    merges = [Merge(left - 1, right - 1, top, bottom) for left, top, right, bottom in corners]
    return Worksheet(name, rows, merges, sheet.parent.epoch)
