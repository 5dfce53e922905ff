"""A table of capture histories, as a column for each occasion or as text such as `0110`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from abm_models.reading.captures import NOT_SOUGHT, Captures
from abm_models.reading.cells import BadCell, Cell, is_missing, looks_numeric, readings
from abm_models.reading.dates import date_column
from abm_models.reading.layout import is_incidental, is_row_index
from abm_models.reading.marks import mark_codes, mark_text, read_mark, spelt_out
from abm_models.reading.numeric import identifiers, is_identifier
from abm_models.reading.reports import truth
from abm_models.reading.selecting import only_rows, still_read
from abm_models.reading.sheets import as_cell
from abm_models.reading.spare import covariate_values
from abm_models.reading.table import Column, Renames, Table, numbered, read_table
from abm_models.reading.text import fold
from abm_models.reading.times import date_readings, time_reader
from abm_models.support.errors import InputError, whole_number
from abm_models.support.limits import check_limit

_HISTORIES = ("history", "ch", "capture_history", "encounter_history", "histories", "eh")
_ANIMALS = ("animal", "id", "bird", "individual", "ring", "band", "tag", "mark", "agent", "name")
_FREQUENCIES = ("frequency", "freq")
_TALLIES = ("count", "n", "number")  # frequencies too, where the rows have no names
_BYTES_PER_OCCASION = 1500


def read_captures(
    table: Any,
    *,
    occasions: int | Iterable[Any] | None = None,
    seen: Any = None,
    columns: Renames | None = None,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    step: Any = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Captures:
    """Read capture histories, for a model that is conditioned on each animal's first capture.

    A row has a column `history` (or `ch`) with text such as `0110`, or a column of 0 and 1 for each occasion,
    headed by its year, its date or a name such as `y1`. A `.` or an empty cell is an occasion on which the
    animal was not sought. A column `animal` (or `id`, `bird`, `ring`, ...) names it. A column `frequency`
    makes the row stand for several animals; a negative one means that they were not released at their last
    capture. Other columns are covariates.

    - `occasions`: their number, which restores leading zeros; or their times, where those are uneven.
    - `seen`: the status in which an animal can be caught, or a list of them. For histories such as `0AB0`, a
      mapping from each letter to its status. By default it is the one that is not "dead".
    - `start`, `step`: the time of step 0, by default the first occasion, and the length of a step.

    The other options are those of `read_observations`.
    """
    codes, statuses = mark_codes(seen)
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map your columns, as in {{'sex': 'F'}}, not {where!r}")
    found = read_table(
        table,
        [*_HISTORIES, *_ANIMALS, *_FREQUENCIES, *(where or ())],
        is_data=_is_history,
        columns=still_read(columns, where or {}),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    ignored = [title for title, name in (columns or {}).items() if name is None]
    found = only_rows(found, where or {}, [column.name for column in found.columns], ignored)
    found = found.taking(found.data_rows(found.columns[0] if found.columns else None))
    if not (rows := list(range(len(found.row_numbers)))):
        raise found.error("there are no capture histories; add a row for each animal")
    if isinstance(occasions, str) or not isinstance(occasions, Iterable | None):
        occasions = whole_number("occasions", occasions, 1)
    listed = None if occasions is None or isinstance(occasions, int) else list(map(as_cell, occasions))
    length = occasions if isinstance(occasions, int) else listed and len(listed)
    headed = {} if found.find(*_HISTORIES) else _occasion_columns(found, codes)
    used = list(headed) or [_text_column(found, codes)]
    if headed:
        for column in used:
            found.refuse_merged(column)
        histories = np.array([found.read(c, partial(read_mark, codes), rows) for c in used]).T
    else:
        histories = spelt_out(found, used[0], codes, length or None)
    if length is not None and length != histories.shape[1]:
        raise found.error(
            f"there are {histories.shape[1]} occasions, not {length}; mend the option occasions"
        )
    if len(never := np.flatnonzero(~(histories > 0).any(axis=1))):
        raise found.error("the animal was never caught, so it has no first capture; remove the row", never[0])
    times = _times(found, listed or list(headed.values()), histories.shape[1], (start, step, day_first))
    if listed and (np.diff(times) < 0).any():
        raise InputError("the option occasions is out of order; list the times as the histories run")
    if len(set(times.tolist())) < len(times):
        raise found.error("two occasions are at the same time; merge them, or shorten the option step")
    histories, times = histories[:, np.argsort(times)], np.sort(times)
    return _captures(
        found, [c for c in found.columns if c not in used], histories, times, statuses, day_first
    )


def _is_history(row: list[Cell]) -> bool:
    """Whether a row is data, and not headings such as 1, 2, 3."""
    texts = [str(cell) for cell in row if cell is not None]
    numbers = [int(text) for text in texts if text.isdecimal() and len(text) < 10]
    if len(numbers) > 2 and all(earlier < later for earlier, later in pairwise(numbers)):
        return False
    marks = sum(len(text) for text in texts if re.fullmatch(r"[01.]+", text))
    return marks > 1


def _occasion_columns(table: Table, codes: Mapping[str, int]) -> dict[Column, Cell]:
    """The columns of occasions, in order, each with its time or its number."""
    stems: dict[str, dict[Column, Cell]] = defaultdict(dict)
    for column in table.columns:
        if match := re.fullmatch(r"(?:time|date) ?= ?(.+)", column.name):
            stems[""][column] = match[1]
        elif looks_numeric(column.name) or date_readings(column.name):
            stems[""][column] = column.name
        elif (found := numbered(column.name)) and len(found[1]) == 1:
            stems[fold(found[0])][column] = found[1][0]

    def is_marks(column: Column) -> bool:
        return all(is_missing(cell) or len(mark_text(cell)) == 1 or truth(cell) is not None
                   for cell in column.cells)  # fmt: skip

    if plain := stems.pop("column", None):  # a table with no headings
        if len(marks := [column for column in plain if is_marks(column)]) == len(plain) > 1:
            return plain
        if len(marks) > 1:
            raise table.error("nothing says which columns are occasions; add a row of headings")
    if len(stems.get("", ())) > 1:
        return stems[""]
    several = [stem for stem, each in stems.items() if len(each) > 1 and any(map(is_marks, each))]
    if len(several) > 1:
        raise table.error(
            f"the occasions may be the columns {several[0]!r} or {several[1]!r}; ignore or rename one set "
            "with the option columns"
        )
    return dict(sorted(stems[several[0]].items(), key=lambda pair: pair[1])) if several else {}


def _text_column(table: Table, codes: Mapping[str, int]) -> Column:
    """The column of histories: by its name, or else the only one that could be."""
    if column := table.find(*_HISTORIES):
        return column

    def could_be(column: Column) -> bool:
        texts = [fold(cell).strip("'") for cell in column.cells]
        return max(map(len, texts)) > 2 and set("".join(texts)) <= set(codes)

    fitting = [column for column in table.columns if column.title and could_be(column)]
    if len(fitting) == 1:
        return fitting[0]
    return table.need("history", otherwise="if each column is an occasion, map them to 'time=0', 'time=1'...")


def _times(table: Table, cells: list[Cell], count: int, clock: tuple[Any, Any, bool | None]) -> np.ndarray:
    """The step of each occasion. Where the table does not give their times, there is one for each step."""
    start, step, day_first = clock
    if not cells:
        if step is not None:
            raise InputError("the option step needs the times of the occasions; list them in occasions")
        return np.arange(count)
    if start is None:
        dates = date_column(cells, day_first) if not all(map(looks_numeric, cells)) else None
        numbers = [min(readings(str(cell)).values(), default=0) for cell in cells]
        start = (
            min(date.replace(tzinfo=None) for date in dates.values())
            if dates
            else cells[int(np.argmin(numbers))]
        )
    step_of = time_reader(cells, table.numbers, start, step, day_first)
    times = []
    for cell in cells:
        try:
            times.append(step_of(cell))
        except BadCell as reason:
            raise table.error(f"an occasion is {cell!r}, {reason}") from None
    if max(times) > 1000 * count and step is None:
        raise table.error(f"the occasions span {max(times):,} steps; give the options start and step")
    return np.array(times)


def _captures(
    table: Table,
    others: list[Column],
    histories: np.ndarray,
    times: np.ndarray,
    statuses: Any,
    day_first: bool | None,
) -> Captures:
    """The histories with their names, frequencies and covariates."""
    rows = list(range(len(histories)))
    key = table.find(*_ANIMALS) or next((c for c in others if is_identifier(c)), None)
    key = key or next((c for c in others if not c.title and not is_row_index(c)), None)
    tally = table.find(*_FREQUENCIES) or (None if key else table.find(*_TALLIES))
    unnamed = [column for column in others if column.name.startswith("column ")]
    if unnamed and not tally:
        raise table.error("nothing says what the columns beside the histories mean; add a row of headings")
    repeats = np.array(table.read(tally, table.numbers.whole, rows) if tally else [1] * len(rows))
    size = float(np.abs(repeats).astype(float).sum()) * histories.shape[1] * _BYTES_PER_OCCASION
    check_limit("memory_bytes", size, "the capture histories", "check the frequencies")
    if not repeats.any():
        raise table.error("every frequency is 0; give the number of animals with each history")
    last = histories.shape[1] - np.argmax(histories[:, ::-1] > 0, axis=1)
    histories[(repeats < 0)[:, None] & (np.arange(histories.shape[1]) >= last[:, None])] = NOT_SOUGHT
    kept = np.repeat(rows, np.abs(repeats))
    names: Sequence[Any] = range(len(kept))
    if key and np.abs(repeats).max() == 1:
        given = identifiers(table, key, kept.tolist())
        names = given if all(isinstance(name, Integral) for name in given) else list(map(str, given))
    spare = [c for c in others if c is not tally and c.title and not is_incidental(c)]
    covariates = {}
    for column in (table.need(c.name) for c in spare if c is not key or isinstance(names, range)):
        values = covariate_values(table, column, rows, day_first)
        mixed = len({isinstance(value, int | float) for value in values}) > 1
        covariates[column.name] = np.array(values, dtype=object if mixed else None)[kept]
    counts = [n for n, v in covariates.items() if v.dtype.kind == "i" and v.min() >= 0 and v.max() > 1]
    if counts and not (key or tally) and len(np.unique(histories, axis=0)) == len(histories) > 2:
        table.warn(
            f"no two rows have the same history, so {counts[0]!r} may be their frequency; if it is, map it "
            "to 'frequency' with the option columns"
        )
    sources = tuple(table.place(row) for row in kept)
    coordinate = key.name if key else ""
    return Captures(
        tuple(names), histories[kept], times, covariates, statuses, coordinate, sources, tuple(table.notes)
    )
