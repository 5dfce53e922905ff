"""What every form of table comes to: entries, each with its time, its states, its report and its noise."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from abm_models.observations.noise import check_setting, kind_of
from abm_models.reading.cells import BadCell, Cell, Labels, is_missing
from abm_models.reading.layout import Heading, Selection, families
from abm_models.reading.reports import Report
from abm_models.reading.table import Column, Table
from abm_models.reading.text import fold
from abm_models.reading.times import Clock
from abm_models.support.errors import InputError
from abm_models.support.parameters import field_names

_PARAMETER = re.compile(r"[^\W\d]\w*(\[\d+\])?")


class Entry(NamedTuple):
    """One observation, with positions in place of labels."""

    time: int
    selection: Selection
    report: Report
    noise: Mapping[str, Any]
    source: str
    single: bool = False  # whether it makes sense only as a test of one agent
    covariates: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Context:
    """A table, with what the model and the options say about it."""

    table: Table
    axes: Mapping[str, Labels]
    model: Any
    noise: Mapping[str, Any]  # for what the table does not give
    clock: Clock
    settings: dict[str, Column]  # the columns that give arguments of the noise

    @cached_property
    def families(self) -> set[str]:
        """The kinds of noise in the table."""
        return families(self.table, self.noise["noise"])

    def setting(self, name: str, cell: Cell) -> Any:
        """A cell that gives one argument of the noise; None if it is missing."""
        if is_missing(cell):
            return None
        if name == "noise":
            return fold(cell)
        if isinstance(cell, str) and _PARAMETER.fullmatch(cell) and fold(cell) not in ("inf", "infinity"):
            same = [field for field in field_names(self.model) if fold(field) == fold(cell)]
            return same[0] if len(same) == 1 else cell
        value = self.table.numbers.real(cell)
        if name == "detection":  # the widest range of any, since `Observation` checks each row's own
            name = max(kind_of(family, name) for family in self.families)
        try:
            return check_setting(name, value)
        except InputError:
            wanted = "between 0 and 1" if name in ("detection", "false_positive") else "0 or more"
            wanted = "above 0" if name in ("dispersion", "sd") else wanted
            raise BadCell(f"but it must be {wanted}, or the name of a parameter") from None

    def names_a_method(self, noise: Mapping[str, Any]) -> bool:
        """Whether a method of the model gives some argument of the noise, and so may read other columns."""
        names = (value for name, value in noise.items() if name != "noise" and isinstance(value, str))
        return any(callable(getattr(self.model, name, None)) for name in names)

    def own_noise(self, heading: Heading) -> dict[str, Any]:
        """The noise that a column's name gives it."""
        try:
            return {name: self.setting(name, text) for name, text in heading.noise.items()}
        except BadCell as reason:
            raise self.table.error(f"a column is named {heading.column.name!r}, {reason}") from None
