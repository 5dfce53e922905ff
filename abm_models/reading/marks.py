"""The marks of a capture history, one to a cell or joined as in `0110`, which may have become a number."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from abm_models.reading.captures import MISSED, NOT_SOUGHT
from abm_models.reading.cells import BadCell, Cell, is_missing, readings
from abm_models.reading.reports import truth
from abm_models.reading.table import Column, Table
from abm_models.reading.text import fold
from abm_models.support.errors import InputError
from abm_models.support.limits import check_limit

_DIGITS_KEPT = 15  # by a spreadsheet, or by a float


def mark_codes(seen: Any) -> tuple[dict[str, int], tuple[tuple[Any, ...], ...]]:
    """The number of each mark in a history, and the statuses of each kind of capture."""
    given = seen if isinstance(seen, Mapping) else {"1": seen}
    statuses = tuple(
        tuple(each) if isinstance(each, Iterable) and not isinstance(each, str) else (each,)
        for each in given.values()
    )
    marks = [fold(mark) for mark in given]
    if not marks or any(len(mark) != 1 or mark in "0." for mark in marks) or len(set(marks)) < len(marks):
        raise InputError(f"seen must map single marks other than 0, as in {{'A': 'north'}}, not {seen!r}")
    named = [label for each in statuses for label in each]
    if not all(statuses) or len(set(named)) < len(named):
        raise InputError("the option seen must give each mark a status of its own")
    codes = {"0": MISSED, ".": NOT_SOUGHT, "-": NOT_SOUGHT} | {m: code for code, m in enumerate(marks, 1)}
    return codes, () if seen is None else statuses


def mark_text(cell: Cell) -> str:
    """A mark, with `1.0` as `1`."""
    numbers = set(readings(str(cell)).values())
    return f"{numbers.pop():g}" if len(numbers) == 1 else fold(cell)


def read_mark(codes: Mapping[str, int], cell: Cell) -> int:
    """The code of one occasion's cell."""
    if is_missing(cell):
        return NOT_SOUGHT
    text = mark_text(cell)
    if text not in codes and "1" in codes and (said := truth(cell)) is not None:
        text = str(int(said))
    if text not in codes:
        raise BadCell(f"which is none of {', '.join(codes)}; say what it shows with the option seen")
    return codes[text]


def spelt_out(table: Table, column: Column, codes: Mapping[str, int], length: int | None) -> np.ndarray:
    """Histories such as `0110`. Where they have become numbers, their leading zeros are put back."""
    rows = range(len(column.cells))
    texts = table.read(column, _history_text, rows)
    if all(re.fullmatch(r"[1-9]\d*\.0", text) for text in texts):  # floats, saved as text
        texts = [text.removesuffix(".0") for text in texts]
    lengths, longest = set(map(len, texts)), max(map(len, texts))
    # A spreadsheet makes numbers only of those that look like one, so `0A10` may stand beside them.
    stripped = not any(re.fullmatch(r"0\d+", text) for text in texts)
    numeric = any(not isinstance(cell, str) for cell in column.cells)
    short = [at for at in rows if len(texts[at]) < (length or longest)]
    for at in short:
        if not texts[at].isdecimal() or not (stripped or not isinstance(column.cells[at], str)):
            raise table.error(
                f"the history {texts[at]!r} has {len(texts[at])} occasions, not {length or longest}; "
                "write 0 for each miss",
                at,
            )
    if length is None and stripped and (len(lengths) > 1 or numeric):
        table.warn(
            f"the histories have lost their leading zeros, and are filled out to {longest} occasions; give "
            "the option occasions to confirm or correct that"
        )
    length = max(length or 0, longest)
    check_limit(
        "memory_bytes", 40 * len(texts) * length, "the capture histories", "check the option occasions"
    )
    for at, text in enumerate(texts):
        if unknown := set(text) - set(codes):
            raise table.error(
                f"the history {column.cells[at]!r:.60} has the mark {min(unknown).upper()!r}; correct it, or "
                "say what it shows with the option seen",
                at,
            )
    return np.array([[codes[mark] for mark in text.rjust(length, "0")] for text in texts])


def _history_text(cell: Cell) -> str:
    if is_missing(cell):
        raise BadCell("but every animal needs its history; fill it in")
    if isinstance(cell, str) and not re.fullmatch(r"\d(\.\d+)?[eE]\+\d+", cell):
        return re.sub(r"^=?\"|[\s'\";]", "", cell).casefold()
    if isinstance(cell, str) or (isinstance(cell, int | float) and cell >= 10**_DIGITS_KEPT):
        raise BadCell(
            "a number too long for all its digits to be trusted; keep the histories as text, "
            "as with dtype=str in pandas"
        )
    if not isinstance(cell, int | float) or cell < 0 or cell % 1:
        raise BadCell("which is not a history; keep the histories as text")
    return str(int(cell))
