"""The meaning of one cell: missing, a number in either convention, or labels (`a`, `a|b`, `3..7`, `*`)."""

import datetime
import math
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

from abm_models.reading.text import clean, fold
from abm_models.support.errors import InputError, suggest

# None for an empty cell; otherwise cleaned text, or a number, date or other object from a workbook or frame.
Cell = Any

_MISSING = frozenset(
    {"na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "missing", "unknown"}
    | {"nd", "n.d.", "n/d", "no data", "not observed", "not available", "-", "--", "–", "—", ".", "?", "\\n"}
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"-?\d+(\.(?!\d{3}$)\d+)?", re.ASCII)
_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class BadCell(Exception):
    """A cell cannot be read. The message continues "<column> is <value>, ..."."""


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or holds a usual spelling of "no value"."""
    return cell is None or (isinstance(cell, str) and cell.casefold() in _MISSING)


def readings(text: str) -> dict[str, float]:
    """The number that `text` means under each decimal mark that allows it."""
    if match := _PLAIN.fullmatch(text):  # most cells, so worth a short cut
        return {".": float(text)} if match[1] else dict.fromkeys(_NUMBER, float(text))
    text = unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix("'")
    found = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            found[mark] = float(text.replace(match["gap"] or "_", "").replace(",", "."))
    return found


def looks_numeric(cell: Cell) -> bool:
    """Whether the cell is a number under some convention."""
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


def has_values(row: list[Cell]) -> bool:
    """Whether a row holds a number or a date, as a row of data does and a row of names does not."""
    return any(looks_numeric(cell) or isinstance(cell, datetime.date) for cell in row)


class Numbers:
    """Reads the numbers of one table, whose other cells may show whether `1,234` is near 1 or near 1000."""

    def __init__(
        self,
        columns: Iterable[list[Cell]],
        separator: str | None,
        decimal: str | None,
        epoch: datetime.datetime | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
        self.epoch = epoch or datetime.datetime(1899, 12, 30)  # from which a spreadsheet counts days
        self._columns, self._separator, self._given = list(columns), separator, decimal

    @cached_property
    def _mark(self) -> str | None:
        """The table's decimal mark, if its cells agree on one."""
        shown: set[str] = set()
        for cell in {cell for column in self._columns for cell in column if isinstance(cell, str)}:
            if len(found := readings(cell)) == 1:
                shown.update(found)
        return shown.pop() if len(shown) == 1 else None

    @cached_property
    def _beside_whole_numbers(self) -> set[str]:
        """The cells of columns such as 950, 1.000, 1.200, where a point may be grouping thousands."""
        doubtful: set[str] = set()
        for column in self._columns:
            texts = {cell for cell in column if isinstance(cell, str)}
            if any(text.isdigit() for text in texts):
                doubtful |= texts
        return doubtful

    def real(self, cell: Cell, whole: bool = False) -> float:
        """A finite number. `whole` says that only a whole number would make sense."""
        if isinstance(cell, str):
            value = self._from_text(cell, whole)
        elif isinstance(cell, int | float):
            value = float(cell) if not abs(cell) > sys.float_info.max else math.inf
        else:
            raise BadCell("but a number is needed; fill it in" if cell is None else "which is not a number")
        if not math.isfinite(value):
            raise BadCell("which is not a finite number")
        return value

    def whole(self, cell: Cell) -> int:
        """A whole number, which may be written as `3.0` or `3e0`."""
        value = self.real(cell, whole=True)
        if abs(value - round(value)) > 1e-9:  # formulas leave errors such as 2.9999999999999996
            raise BadCell("which is not a whole number")
        if abs(value) >= 2**53:
            raise BadCell("which is too large")
        return round(value)

    def _from_text(self, text: str, whole: bool) -> float:
        if text.endswith("%") and not whole:
            return self._from_text(text[:-1].rstrip(), whole) / 100
        found = readings(text)
        if not found:
            if text.startswith("="):
                raise BadCell("a formula with no saved value; open the file in a spreadsheet and save it")
            raise BadCell("which is not a number")
        if self._given:
            if self._given not in found:
                raise BadCell(f"which is not a number with {self._given!r} as the decimal mark")
            return found[self._given]
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if mark := self._mark or self._usual_mark(text, found, whole):
            return found[mark]
        raise BadCell(
            f"which may mean {min(found.values()):g} or {max(found.values()):g}; "
            "set the option decimal to '.' or ','"
        )

    def _usual_mark(self, text: str, found: dict[str, float], whole: bool) -> str | None:
        """The reading of `1.234` or `1,234` when no other cell decides. Semicolons go with either mark."""
        if self._separator == ";":
            return None
        if "." in text:
            return "." if self._separator == "," or text not in self._beside_whole_numbers else None
        return "." if whole and (self._separator == "," or not found[","].is_integer()) else None


def _loosely(label: object) -> str:
    return re.sub(r",\s+", ",", fold(label))  # the nodes of a grid graph print as "(0, 1)"


class Labels:
    """Finds positions among the labels of one coordinate, however the table spells them."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self.labels = list(labels)
        self._exact = {clean(str(label)): position for position, label in enumerate(self.labels)}
        self._numeric: dict[float, int] = {}
        self._loose = defaultdict(set)
        for position, label in enumerate(self.labels):
            if isinstance(label, int | Real):
                self._numeric[float(label)] = position
            else:
                self._loose[_loosely(label)].add(position)

    @classmethod
    def renamed(
        cls, name: str, labels: Iterable[Any], own: Mapping[Any, Any] | Sequence[Any] | None
    ) -> "Labels":
        """The labels under the user's `own` names: a list of them all in order, or a mapping of more."""
        result = cls(labels)
        if own is None:
            return result
        if not isinstance(own, Mapping):
            if isinstance(own, str) or len(own) != len(result.labels):
                raise InputError(
                    f"the option labels must list all {len(result.labels)} values of {name}, or map some"
                )
            return cls(own)
        targets = {alias: result.find(label) for alias, label in own.items()}
        for alias, position in targets.items():
            if position is None:
                raise InputError(
                    f"the option labels maps {alias!r} to {own[alias]!r}, which is not a value of {name}; "
                    + suggest(own[alias], result.labels)
                )
            result._exact[clean(str(alias))] = position
            result._loose[_loosely(alias)] = {position}
            if looks_numeric(alias):
                result._numeric[float(alias)] = position
        return result

    @property
    def words(self) -> list[str]:
        """The labels that are text."""
        return list(self._loose)

    def find(self, cell: Cell, numbers: Numbers | None = None) -> int | None:
        """The position of the one label that the cell names, if it does."""
        if cell is None:
            return None
        text = clean(str(cell))
        for spelling in (text, text.removeprefix("'")):  # an apostrophe keeps a formula from running
            if spelling in self._exact:
                return self._exact[spelling]
            if len(positions := self._loose.get(_loosely(spelling), ())) == 1:
                return next(iter(positions))
        if not looks_numeric(cell):
            return None
        value = (numbers or Numbers([], ",", None)).real(cell)
        return self._numeric.get(value, self._exact.get(str(int(value))) if value.is_integer() else None)

    def one(self, cell: Cell, numbers: Numbers) -> int:
        """As `find`, but the label must exist."""
        position = self.find(cell, numbers)
        if position is not None:
            return position
        if is_missing(cell):
            raise BadCell("but a value is needed; fill it in")
        if self.labels and all(isinstance(label, Real) for label in self.labels):
            low, high = min(self.labels), max(self.labels)
            raise BadCell(f"which is not one of the model's values, from {low} to {high}")
        raise BadCell(f"which the model does not have; {suggest(cell, self.labels)}")

    def select(self, cell: Cell, numbers: Numbers) -> tuple[int, ...] | None:
        """The positions that the cell names, or None for all of them."""
        if (position := self.find(cell, numbers)) is not None:
            return (position,)
        if is_missing(cell):
            raise BadCell("but a value is needed; fill it in, or write * to sum over all of them")
        if fold(cell) == "*":
            return None
        if "|" in str(cell):
            parts = [self.select(part.strip() or None, numbers) for part in cell.split("|")]
            return None if None in parts else tuple(sorted({at for part in parts for at in part or ()}))
        ends = re.fullmatch(r"'?(.+?) ?\.\.\.? ?(.+)", fold(cell) if "…" in str(cell) else str(cell))
        if not ends:
            if re.fullmatch(r"\d+ ?[-–:] ?\d+", str(cell)):
                raise BadCell("which is not a value; write a range as 3..7")
            return (self.one(cell, numbers),)
        first, last = (self.one(end, numbers) for end in ends.groups())
        low, high = self.labels[first], self.labels[last]
        if isinstance(low, Real) and isinstance(high, Real):  # a graph may list its nodes in any order
            chosen = sorted({at for value, at in self._numeric.items() if float(low) <= value <= float(high)})
        else:
            chosen = list(range(first, last + 1))
        if not chosen:
            raise BadCell("a range that runs backwards; put the lower end first")
        return tuple(chosen)
