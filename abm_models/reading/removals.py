"""A table of animals trapped or shot, read into a model's `Removals` and into what they show."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abm_models.language.model import Model
from abm_models.language.removals import Given, Removals, Take, check_trials, removals_of
from abm_models.language.simulation import simulate
from abm_models.language.structure import structure_of
from abm_models.observations.observations import Observation, Observations
from abm_models.reading.calendars import Clock
from abm_models.reading.cells import BadCell, Cell, Labels, Numbers, is_missing
from abm_models.reading.joining import joined, read_with_sites
from abm_models.reading.layout import axis_columns, is_incidental
from abm_models.reading.reports import read_count
from abm_models.reading.selecting import only_rows, still_read
from abm_models.reading.sites import SITE_COLUMNS, Placed, placed
from abm_models.reading.table import Renames, Table
from abm_models.reading.times import read_times, refuse_periods, time_columns
from abm_models.support.errors import InputError, ModelError, one_of, suggest, whole_number

_TRIAL_RUNS = 4


class _Row(NamedTuple):
    position: int
    caught: int | None
    effort: float | None


_Groups = dict[tuple[int, tuple[Any, ...]], list[_Row]]  # under the step, and the labels of each coordinate


def _field(model: Model, action: str | None) -> str:
    """The name of the field to fill."""
    fields, actions = removals_of(model), structure_of(model).actions
    if action is not None:
        one_of("removals with the action", action, [each.action for each in fields.values()])
    names = [name for name, each in fields.items() if action in (None, each.action)]
    if not names:
        raise ModelError(
            "to hold removals the model needs a field, such as `trapping: Removals = Removals()`"
        )
    if len(names) > 1:
        raise InputError(f"the model has the removals {', '.join(names)}; choose one with the option action")
    if (own := fields[names[0]].action) not in actions:
        raise ModelError(
            f"the model has no action {own!r}; add {{{own!r}: []}} to actions(), or {suggest(own, actions)}"
        )
    return names[0]


def _effort(numbers: Numbers, cell: Cell) -> float | None:
    if (effort := None if is_missing(cell) else numbers.real(cell)) is not None and effort < 0:
        raise BadCell("but an effort cannot be negative")
    return effort


def _groups(sited: Placed, axes: Mapping[str, Labels], clock: Clock) -> _Groups:
    table, groups = sited.table, defaultdict(list)
    timing, columns = time_columns(table, clock.start) or [table.need("time")], axis_columns(table, axes)
    count, effort, rows = table.find("count"), table.find("effort"), table.data_rows(timing[0])
    used = [*timing, *columns.values(), count, effort, *sited.columns]
    for column in table.columns:
        if column not in used and column.origin not in ("joined", "key") and not is_incidental(column):
            raise table.error(
                f"the column {column.title!r} is unknown; map it to count, effort or a coordinate with the "
                "option columns, or ignore it"
            )
    times = read_times(table, timing[0], rows, clock)
    refuse_periods(table, timing[0], rows, clock)
    chosen = {
        n: table.read(c, partial(axes[n].select, numbers=table.numbers), rows) for n, c in columns.items()
    }
    counts = table.read(count, partial(read_count, table.numbers), rows, True) if count else None
    efforts = (
        table.read(effort, partial(_effort, table.numbers), rows, True) if effort else [None] * len(rows)
    )
    for at, position in enumerate(rows):
        row = _Row(position, counts[at] if counts else None if effort else 1, efforts[at])
        if row.caught and row.effort == 0:
            raise table.error("animals were taken with an effort of 0; correct one or the other", position)
        if row.caught is None and row.effort is None:
            raise table.error("there is neither a count nor an effort; give one, or delete the row", position)
        if row.caught or row.effort:
            groups[times[at], tuple((n, each[at]) for n, each in chosen.items() if each[at])].append(row)
    return groups


def _typical(model: Model, steps: int) -> np.ndarray:
    """(steps + 1, states): the mean of a few runs, which says roughly what share of the agents a catch is."""
    size = structure_of(model).space.size
    with suppress(InputError):
        runs = [simulate(model, steps, seed).occupancy.reshape(-1, size) for seed in range(_TRIAL_RUNS)]
        return np.asarray(np.mean(runs, axis=0))
    return np.zeros((steps + 1, size))


def _merged(
    sited: Placed, groups: _Groups, model: Model, action: str
) -> tuple[list[Take], list[Observation]]:
    """Rows about the same agents in one step add up."""
    table, space = sited.table, structure_of(model).space
    given = [time for (time, _), rows in groups.items() if rows[0].effort is None]
    typical = _typical(model, max(given)) if given else None
    takes, seen, owners = [], list[Observation](), dict[tuple[int, int], int]()
    for (time, selection), rows in sorted(groups.items()):
        labels: dict[str, Any] = {name: space.labels[name][list(at)].tolist() for name, at in selection}
        labels = {name: values[0] if len(values) == 1 else tuple(values) for name, values in labels.items()}
        states, first = tuple(space.select(labels).tolist()), rows[0].position
        others = [owners.setdefault((time, state), first) for state in states]
        others += [row.position for row in rows if (row.effort is None) != (rows[0].effort is None)]
        _refuse_overlap(table, first, others)
        count, about = sum(row.caught or 0 for row in rows), {"source": table.place(first), **labels}
        made = [Observation(time, count, action=action, **about)]
        if typical is None or rows[0].effort is not None:
            takes.append(Take(time, states, effort=sum(row.effort or 0 for row in rows)))
            if any(row.caught is None for row in rows):
                made = [Observation(time, at_least=count, action=action, **about)] * (count > 0)
        else:
            trial = round(count / max(float(typical[time, states].sum()), 2 * count), 12)
            takes.append(Take(time, states, trial=trial))
            # As a count of actions it is weighed together with the catch, so a filter's means stay right.
            everyone = structure_of(model).actions
            made.append(Observation(time, action=everyone, log_likelihood=Given(count, trial), **about))
        for item in made:
            item.site = sited.sites.get(table.place(first))
        seen += made
    return takes, seen


def _refuse_overlap(table: Table, row: int, others: list[int]) -> None:
    for other in (other for other in others if other != row):
        raise table.error(
            f"row {table.row_numbers[other]} takes from some of the same agents in this step, but from "
            "another area or with the effort unknown in just one; merge them, or give each its own Removals",
            row,
        )


def read_removals(
    table: Any,
    model: Model,
    *,
    action: str | None = None,
    steps: int | None = None,
    start: Any = None,
    step: Any = None,
    sites: Any = None,
    site_crs: Any = None,
    snap: float = 0.0,
    columns: Renames | None = None,
    labels: Mapping[str, Mapping[Any, Any] | Sequence[Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    day_first: bool | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[Any, Observations]:
    """The model with these removals in its `Removals` field, and the observations to add to any others.

    Each row has a time or date, a site or any of the model's coordinates, and one of:

    - an `effort` and a `count`, which may be 0: the catch is then evidence of how many there were;
    - a `count` alone: just so many are taken, which shows only that they were there;
    - an `effort` alone: the catch is unknown, as for a cull that is only planned.

    With neither column, each row is one animal. Rows about the same agents in one step add up, efforts too.
    `action` chooses among several `Removals`. With `steps`, later counts are left out and their efforts stay.
    The other options are those of `read_observations`.
    """
    name, space = _field(model, action), structure_of(model).space
    empty = Removals(getattr(model, name).action)
    for key in labels or {}:
        one_of("coordinate", key, space.names)
    axes = {n: Labels.renamed(n, own.tolist(), (labels or {}).get(n)) for n, own in space.labels.items()}
    names = ["time", "date", "count", "effort", *axes, *SITE_COLUMNS]
    where, file = where or {}, {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    found, other = read_with_sites(table, sites, [*names, *where], [], still_read(columns, where), file)
    ignored = [title for title, new in (columns or {}).items() if new is None]
    own = {title: wanted for title, wanted in where.items() if found.find(title) or not other}
    found = only_rows(found, own, names, ignored)
    if other:
        of_sites = {title: wanted for title, wanted in where.items() if title not in own}
        found = only_rows(joined(found, other), of_sites, names, ignored)
    sited = placed(found, space, site_crs, snap)
    groups = _groups(sited, axes, Clock.of(start, step, day_first, weeks)._replace(within=True))
    takes, seen = _merged(sited, groups, dataclasses.replace(model, **{name: empty}), empty.action)  # type: ignore[type-var]
    model = dataclasses.replace(model, **{name: Removals(empty.action, tuple(takes), space.size)})  # type: ignore[type-var]
    check_trials(model)
    end = np.inf if steps is None else whole_number("steps", steps)
    return model, Observations(model, [item for item in seen if item.time < end])
