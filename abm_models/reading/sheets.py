"""From a text file, a workbook or an object in memory to rows of cells. No row has a meaning yet."""

import csv
import datetime
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from abm_models.reading.cells import Cell, has_values
from abm_models.reading.text import check_size, clean, decode, fold, read_bytes
from abm_models.support.errors import InputError, suggest

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file",
}


class Merge(NamedTuple):
    """A block of merged cells, from one column's position to another's and one row's number to another's."""

    left: int
    right: int
    top: int
    bottom: int


@dataclass
class Sheet:
    """The rows that are not empty, each with the number that the user sees beside it."""

    name: str
    rows: list[list[Cell]] = field(default_factory=list)
    row_numbers: list[int] = field(default_factory=list)
    empty_rows: list[int] = field(default_factory=list)
    header: list[Cell] | None = None  # known beforehand only for a frame
    separator: str | None = None
    guessed_encoding: bool = False
    merges: list[Merge] = field(default_factory=list)

    def add(self, number: int, values: Iterable[Any]) -> None:
        row = [as_cell(value) for value in values]
        if row.count(None) < len(row):
            self.rows.append(row)
            self.row_numbers.append(number)
        else:
            self.empty_rows.append(number)


def as_cell(value: Any) -> Cell:
    """Any value as a cell holds it."""
    if isinstance(value, str):
        return clean(value) or None
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return value if isinstance(value, datetime.date) else clean(str(value))


def names_in(row: list[Cell], known: Collection[str]) -> int:
    """How many of the (folded) names the row holds."""
    return len({fold(cell).lstrip("# ") for cell in row if isinstance(cell, str)}.intersection(known))


def read_sheet(
    source: Any, known: Collection[str], encoding: str | None, sheet: str | int | None, decimal: str | None
) -> Sheet:
    """Read any source. The `known` words, folded, help to choose the code page, separator and worksheet."""
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        return _from_memory(source)
    name, data = read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(name, data, known, sheet)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}; save the table as .csv or .xlsx")
    text, guessed = decode(name, data, encoding, known)
    if declared := re.match(r'"?sep=(.)"?[,; \t]*\n', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator(text, known, decimal)
    result = Sheet(name, separator=separator, guessed_encoding=guessed)
    # Spaces after a closing quote are harmless, but a strict reader is needed to notice an unclosed one.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    number = 0
    try:
        for number, values in enumerate(_split(text, separator, strict=True), 1):
            if separator == " " and values[:1] == ["#"]:
                values[:2] = [" ".join(values[:2])]
            result.add(number, values)
    except csv.Error as error:
        raise InputError(
            f"{name}, row {number + 1}: a quotation mark is stray or never closed ({error}); remove it"
        ) from None
    return result


def _split(text: str, separator: str, strict: bool = False) -> Iterable[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(text: str, known: Collection[str], decimal: str | None) -> str:
    """The separator that uncovers the most known names, and then the most even rows."""
    sample = "\n".join(text[:100_000].split("\n")[:200])
    best, best_score = "\t", (0, 0.0)
    for separator in "\t;|, ":
        rows = [row for row in _split(sample, separator) if any(cell.strip() for cell in row)]
        if not rows:
            continue
        width, count = Counter(len(row) for row in reversed(rows)).most_common(1)[0]
        names = max(names_in(row, known) for row in rows)
        score = (names if names > 1 else 0, count / len(rows) if width > 1 and separator != decimal else 0.0)
        # Spaces also stand inside titles, dates and labels, so they separate only when nothing else does.
        if score > best_score and (separator != " " or best_score == (0, 0.0)):
            best, best_score = separator, score
    return best


def _from_memory(source: Any) -> Sheet:
    if not isinstance(source, pd.DataFrame | pd.Series | Mapping | np.ndarray | list | tuple):
        raise InputError(f"a table must be a path or a DataFrame, not {type(source).__name__}")
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot make a table of this {type(source).__name__}: {error}") from None
    numbered = frame.index.nlevels == 1 and pd.api.types.is_integer_dtype(frame.index)
    named = any(name is not None for name in frame.index.names)
    numbers = frame.index.tolist() if numbered and not named else range(len(frame))
    if (named or not numbered) and len(frame) and not set(frame.index.names) <= set(frame.columns):
        unnamed = "date" if isinstance(frame.index, pd.DatetimeIndex) else ""
        names = [unnamed if name is None else name for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    header = [as_cell(re.sub(r"^Unnamed: \d+$", "", str(name))) for name in frame.columns]
    result = Sheet("the table", header=header)
    for number, values in zip(numbers, frame.itertuples(index=False, name=None), strict=False):
        result.add(number, values)
    return result


def _from_workbook(name: str, data: bytes, known: Collection[str], choice: str | int | None) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(f"{name}, unpacked,", sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions that it skips
            sheets = _worksheets(name, data, choice)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        raise InputError(
            f"{name} is damaged or is not an .xlsx workbook ({type(error).__name__}); "
            "save the table again as .csv or .xlsx"
        ) from None
    filled = {title: sheet for title, sheet in sheets.items() if sheet.rows}
    if len(filled) <= 1:
        return next(iter(filled.values()), Sheet(name))
    fitting = [s for s in filled.values() if max(names_in(row, known) for row in s.rows[:200]) > 1]
    fitting = fitting or [sheet for sheet in filled.values() if sum(map(has_values, sheet.rows[:200])) > 1]
    if len(fitting) == 1:
        return fitting[0]
    raise InputError(
        f"{name} has several sheets ({', '.join(map(repr, filled))}); name one with the option sheet"
    )


def _worksheets(name: str, data: bytes, choice: str | int | None) -> dict[str, Sheet]:
    import openpyxl

    # The saved values are what count. The formulas only show where a value was never saved, which would
    # otherwise pass for an empty cell.
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved) for saved in (True, False)
    )
    titles = [sheet.title for sheet in values.worksheets]
    if choice is None:
        chosen = [title for title in titles if values[title].sheet_state == "visible"]
    else:
        chosen = [title for title in titles if fold(title) == fold(choice)]
        if not chosen:
            raise InputError(f"{name} has no sheet {choice!r}; {suggest(choice, titles)}")
    sheets = {}
    for title in chosen:
        sheet = sheets[title] = Sheet(name if len(titles) == 1 else f"{name}, sheet {title!r}")
        for book in (values, formulas):
            book[title].reset_dimensions()  # some programs record a wrong extent
        for number, (row, typed) in enumerate(zip(values[title].rows, formulas[title].rows, strict=True), 1):
            sheet.add(number, map(_saved_value, row, typed))
        sheet.merges = _merges(values[title])
    width = max((len(row) for sheet in sheets.values() for row in sheet.rows), default=0)
    for sheet in sheets.values():
        for row in sheet.rows:
            row.extend([None] * (width - len(row)))
    return sheets


def _merges(worksheet: Any) -> list[Merge]:
    """Where cells are merged. openpyxl lists them only in its slow mode, which holds every cell in memory."""
    from openpyxl.utils import range_boundaries

    with worksheet._get_source() as source:
        ranges = re.findall(rb"<(?:\w+:)?mergeCell [^>]*ref=.([A-Z]+\d+:[A-Z]+\d+)", source.read())
    corners = (range_boundaries(each.decode()) for each in ranges)
    return [Merge(left - 1, right - 1, top, bottom) for left, top, right, bottom in corners]


def _saved_value(saved: Any, typed: Any) -> Any:
    if saved.value is None and typed.data_type == "f" and saved.data_type != "str":
        return typed.value if isinstance(typed.value, str) else "="
    if type(saved.value) is int and saved.value >= 0 and re.fullmatch("00+", saved.number_format or ""):
        return str(saved.value).zfill(len(saved.number_format))  # as the sheet shows it
    return saved.value
