"""From a cell to the labels of a coordinate that it names: one, several (`a|b`, `3..7`) or all (`*`)."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric
from abm_models.reading.text import clean, fold
from abm_models.support.errors import InputError, suggest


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
