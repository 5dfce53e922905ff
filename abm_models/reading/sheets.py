"""From a text file, a workbook or an object in memory to rows of cells. No row has a meaning yet."""

import csv
import datetime
import io
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from abm_models.reading.cells import Cell, has_values
from abm_models.reading.dates import period_text
from abm_models.reading.text import clean, decode, fold, read_bytes
from abm_models.reading.workbooks import Merge as Merge
from abm_models.reading.workbooks import read_workbook
from abm_models.support.errors import InputError
from abm_models.support.limits import check_limit

_MOST_PADDED = 5_000_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file",
}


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
    quoted_firsts: bool = False  # whether every line of a text begins with a quotation mark
    epoch: datetime.datetime | None = None  # a workbook's day 0
    indexed: bool = False  # whether the row numbers are a frame's own index, and not 0, 1, 2...
    index_name: str | None = None  # the heading of the column that was a frame's index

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
    if isinstance(value, pd.Period):
        return period_text(value)
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return pd.Timestamp(value)  # Python takes the two hours that a change of clocks repeats for equal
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
    result.quoted_firsts = not re.search(r'^[^"\n]', text, re.MULTILINE)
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
    numbered = (
        frame.index.nlevels == 1 and pd.api.types.is_integer_dtype(frame.index) and not frame.index.hasnans
    )
    named = any(name is not None for name in frame.index.names)
    index_name = clean(str(frame.index.name)) if frame.index.name not in (None, *frame.columns) else None
    numbers = frame.index.tolist() if numbered and not named else range(len(frame))
    if (named or not numbered) and len(frame) and not set(frame.index.names) <= set(frame.columns):
        unnamed = "date" if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) else ""
        names = [unnamed if name is None else name for name in frame.index.names]
        names = ["" if name == unnamed and name in frame.columns else name for name in names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    header = [
        as_cell(period_text(name) if isinstance(name, pd.Period) else str(name)) for name in frame.columns
    ]
    result = Sheet("the table", header=header, indexed=list(numbers) != list(range(len(frame))))
    result.index_name = index_name
    for number, values in zip(numbers, frame.itertuples(index=False, name=None), strict=False):
        result.add(number, values)
    return result


def _from_workbook(name: str, data: bytes, known: Collection[str], choice: str | int | None) -> Sheet:
    filled = {}
    for title, read in read_workbook(name, data, choice).items():
        sheet, width = Sheet(read.name, merges=read.merges, epoch=read.epoch), read.width
        # Rows are filled out to one length, unless a stray cell far to the right would make that costly.
        width *= width * len(read.rows) <= _MOST_PADDED
        size = 8.0 * sum(max(width, max(cells) + 1) for cells in read.rows.values())
        check_limit(
            "memory_bytes", size, f"holding {read.name} in memory", "clear the cells far to the right"
        )
        for number, cells in sorted(read.rows.items()):
            sheet.empty_rows += range((sheet.row_numbers or [0])[-1] + 1, number)
            sheet.row_numbers.append(number)
            sheet.rows.append(row := [None] * max(width, max(cells) + 1))
            for position, value in cells.items():
                row[position] = as_cell(value)
        if sheet.rows:
            filled[title] = sheet
    if len(filled) <= 1:
        return next(iter(filled.values()), Sheet(name))
    fitting = [s for s in filled.values() if max(names_in(row, known) for row in s.rows[:200]) > 1]
    fitting = fitting or [sheet for sheet in filled.values() if sum(map(has_values, sheet.rows[:200])) > 1]
    if len(fitting) == 1:
        return fitting[0]
    raise InputError(
        f"{name} has several sheets ({', '.join(map(repr, filled))}); name one with the option sheet"
    )
