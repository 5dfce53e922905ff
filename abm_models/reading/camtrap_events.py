"""The observations of a Camtrap DP, as events.

The standard lists an animal in a row for its event and again in a row for each picture. Only the former may
be summed, and an event has a row for each sex, age and behaviour.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abm_models.reading.cells import BadCell, Cell
from abm_models.reading.reports import read_count
from abm_models.reading.table import Table, show
from abm_models.reading.text import fold
from abm_models.support.errors import listing, suggest

_TYPES = ("animal", "human", "vehicle", "blank", "unknown", "unclassified")


def values_of(table: Table, name: str, convert: Any = lambda cell: cell) -> list[Any]:
    """A column, or nothing in every row if the table lacks it."""
    column, rows = table.find(name), range(len(table.row_numbers))
    return table.read(column, convert, rows, optional=True) if column else [None] * len(rows)


def text(cell: Cell) -> str | None:
    return None if cell in (None, "NA", "NaN", "nan") else str(cell)


def _word(choices: Sequence[str], cell: Cell) -> str:
    if fold(cell) not in choices:
        raise BadCell(f"which Camtrap DP does not allow; {suggest(cell, choices)}")
    return fold(cell)


class _Record(NamedTuple):
    """One row about an animal that is wanted. Rows with the same `view` show different individuals."""

    when: float
    event: Any
    view: Any
    animals: int


def wanted_labels(table: Table, species: Any, seen: set[str]) -> tuple[dict[str, Any], list[Any]]:
    """The label of each name in the table that is wanted, and all the labels. A subspecies counts."""
    species = sorted(seen) if species is None else [species] if isinstance(species, str) else species
    if isinstance(species, Iterable) and not isinstance(species, Mapping):
        species = {name: name for name in species}
    if not isinstance(species, Mapping) or not species:
        raise table.error("no species to count; give the option species, such as {'Vulpes vulpes': 'fox'}")
    wanted = {fold(name) + "_": name for name in sorted(species, key=lambda name: -len(str(name)))}
    keys = {name: fold(name).replace(" ", "_") + "_" for name in seen}
    found = {name: next((wanted[w] for w in wanted if key.startswith(w)), None) for name, key in keys.items()}
    others = sorted(name for name, match in found.items() if match is None)
    for name in (name for name in species if name not in found.values()):
        if close := get_close_matches(str(name), others, n=1, cutoff=0.9):
            raise table.error(f"no animal is called {name!r}; did you mean {close[0]!r}?")
        table.warn(
            f"no animal is called {name!r}, so it counts as never seen; there are {listing(others, 8)}"
        )
    if vague := [name for name in others if any(w.startswith(keys[name]) for w in wanted)]:
        table.warn(f"left out the animals named only as {listing(vague, 5)}; map them to count them")
    return {name: species[m] for name, m in found.items() if m}, list(dict.fromkeys(species.values()))


def events_of(records: list[_Record], gap: float) -> list[tuple[float, int]]:
    """When each event began, and the most individuals in any one view of it."""
    views: dict[Any, dict[Any, int]] = defaultdict(lambda: defaultdict(int))
    spans: dict[Any, tuple[float, float]] = {}
    for when, event, view, count in sorted(records, key=lambda record: record.when):
        views[event][view] += count
        spans[event] = spans.get(event, (when,))[0], when
    found, latest = list[tuple[float, int]](), -np.inf
    for event, (first, last) in spans.items():
        most = max(views[event].values())
        if gap and first - latest < gap:
            found[-1] = found[-1][0], max(found[-1][1], most)
        else:
            found.append((first, most))
        latest = max(latest, last)
    return found


class Sightings:
    """The observations, by deployment. Those of single pictures serve only where there are none of events."""

    def __init__(self, table: Table, when: Callable[[Cell], float], deployments: Mapping[Any, int]) -> None:
        def deployment(cell: Cell) -> int:
            if text(cell) not in deployments:
                raise BadCell("which is not among the deployments; add it there")
            return deployments[text(cell)]

        self.table, self._when = table, when
        refuse_repeats(table, "observationID")
        self.deployment = values_of(table, "deploymentID", deployment)
        self.type = values_of(table, "observationType", partial(_word, _TYPES))
        levels = values_of(table, "observationLevel", partial(_word, ("event", "media")))
        self.by_event = {d for d, level in zip(self.deployment, levels, strict=True) if level == "event"}
        self.rows = [
            row
            for row, setup in enumerate(values_of(table, "cameraSetupType", text))
            if (levels[row] == "event") == (self.deployment[row] in self.by_event)
            and not (setup and self.type[row] == "unclassified")
        ]
        names = values_of(table, "scientificName", text)
        self.animals = {row: names[row] for row in self.rows if self.type[row] == "animal" and names[row]}

    def unclassified(self) -> set[int]:
        """The deployments that nobody has looked at. What they saw is unknown, and not nothing."""
        waiting = [row for row in self.rows if self.type[row] == "unclassified"]
        begun = {self.deployment[row] for row in self.rows if self.type[row] != "unclassified"}
        if partly := sum(self.deployment[row] in begun for row in waiting):
            self.table.warn(f"{partly:,} rows are unclassified, and any animals in them are not counted")
        return {self.deployment[row] for row in waiting} - begun

    def records(self, labels: Mapping[str, Any], gap: float, counted: bool) -> dict[Any, list[_Record]]:
        """Under each pair (deployment, label)."""
        table, rows = self.table, [row for row, name in self.animals.items() if name in labels]
        events, counts = (
            values_of(table, "eventID", text),
            values_of(table, "count", partial(read_count, table.numbers)),
        )
        views = list(
            zip(
                *(values_of(table, n) for n in ("mediaID", "classificationMethod", "classifiedBy")),
                strict=True,
            )
        )
        found = defaultdict(list)
        for row, when in zip(rows, table.read(table.need("eventStart"), self._when, rows), strict=True):
            whole = self.deployment[row] in self.by_event
            if not (whole or events[row] or gap):
                raise table.error(
                    "this deployment has only rows for single pictures, and no eventID joins them; give the "
                    "option gap, such as '30 min', within which pictures are of one event",
                    row,
                )
            view = None if whole else (when, *views[row])
            record = _Record(when, events[row] or when, view, 1 if counts[row] is None else counts[row])
            found[self.deployment[row], labels[self.animals[row]]].append(record)
        if counted and (blank := sum(counts[row] is None for row in rows)):
            table.warn(f"{blank:,} rows have no count, and each is taken for one animal")
        return found


def refuse_repeats(table: Table, name: str) -> None:
    first: dict[str, int] = {}
    for row, value in enumerate(values_of(table, name, text)):
        if value is not None and (earlier := first.setdefault(value, row)) != row:
            raise table.error(
                f"the {name} {show(value)} is also in row {table.row_numbers[earlier]}; keep one", row
            )
