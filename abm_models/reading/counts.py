"""Tables whose cells are counts or the results of tests, long or wide."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from abm_models.observations.families import REAL
from abm_models.reading.cells import Cell, Labels, Numbers, is_missing
from abm_models.reading.entries import Context, Entry
from abm_models.reading.layout import Layout
from abm_models.reading.reports import POSITIVE, Report, as_reported, read_count, report_readers
from abm_models.reading.spare import Spare, covariate_values
from abm_models.reading.table import ANNOTATIONS
from abm_models.reading.tallies import unlisted_entries
from abm_models.reading.times import read_times


def counted_entries(
    context: Context, results: Any, unlisted: str | None, end: Any, steps: int | None
) -> tuple[list[Entry], Spare]:
    """An entry for each cell that reports anything, in the order of the table; and the columns left over."""
    table, axes = context.table, context.axes
    layout = Layout.of(table, axes, context.clock.start, context.settings)
    spare, by_column = Spare(table, layout, axes), list(map(context.own_noise, layout.counts))
    named = [{name: cell} for name, column in layout.settings.items() for cell in set(column.cells)]
    if not (has_method := any(map(context.names_a_method, [context.noise, *by_column, *named]))):
        spare.check()
    seen = list(_reports(context, layout, by_column, results))
    rows = sorted({row for row, _, _ in seen})
    times = dict(zip(rows, read_times(table, layout.time, rows, context.clock), strict=True))
    places = _by_row(rows, {
        name: table.read(column, partial(_select, name, axes[name], table.numbers), rows)
        for name, column in layout.axes.items()
    })  # fmt: skip
    by_row = _settings(context, layout, rows)
    covariates = _by_row(rows, _covariates(context, layout, rows)) if has_method else {}
    spare.counted = [((times[row], *places[row].items(), at), row) for row, at, _ in seen]
    entries = [
        Entry(
            times[row],
            places[row] | layout.counts[at].kind,
            report,
            _fitting(by_row[row] | by_column[at], context.noise, context.families),
            table.place(row),
            report is POSITIVE,
            covariates.get(row),
        )
        for row, at, report in seen
    ]
    counted = [(row, at, entry) for (row, at, _), entry in zip(seen, entries, strict=True)]
    spare.times = times
    if blank := len(table.data_rows(layout.time)) * len(layout.counts) - len(seen):
        table.notes.append(f"{blank:,} empty count{'s were' if blank > 1 else ' was'} taken as not observed.")
    return entries + unlisted_entries(context, layout, counted, unlisted, end, steps), spare


def _covariates(context: Context, layout: Layout, rows: list[int]) -> dict[str, list[Any]]:
    """The other columns, by name. Notes are among them, since detection may depend on the `observer`."""
    table = context.table
    noted = [column for column in table.columns if column.key in ANNOTATIONS and column not in layout.unknown]
    named = [table.need(column.name) for column in layout.unknown if column.title]
    return {
        column.name: covariate_values(table, column, rows, context.clock[2])
        for column in [*named, *noted]
        if column.key != "time" and column not in layout.axes.values()
    }


def _fitting(noise: dict[str, Any], defaults: Mapping[str, Any], named: set[str]) -> dict[str, Any]:
    """The noise, without an option that is meant for the table's other kinds of noise."""
    for name, takers in (("sd", REAL), ("dispersion", ("negative_binomial",))):
        meant_for_others = noise["noise"] not in takers and named.intersection(takers)
        if name in defaults and meant_for_others and noise[name] == defaults[name]:
            noise[name] = None
    return noise


def _by_row(rows: list[int], columns: Mapping[str, list[Any]]) -> dict[int, dict[str, Any]]:
    return {row: {name: values[at] for name, values in columns.items()} for at, row in enumerate(rows)}


def _select(name: str, labels: Labels, numbers: Numbers, cell: Cell) -> tuple[int, ...] | None:
    if name == "action" and is_missing(cell) and labels.find(cell) is None:
        return None
    return labels.select(cell, numbers)


def _reports(
    context: Context, layout: Layout, by_column: list[dict[str, Any]], results: Any
) -> Iterator[tuple[int, int, Report]]:
    """The row, the position among the columns of counts, and the report of everything that was observed."""
    table = context.table
    rows, columns = table.data_rows(layout.time), [heading.column for heading in layout.counts]
    readers = report_readers(columns, table.numbers, results)
    families = [context.noise["noise"]] * len(rows)
    if stated := layout.settings.get("noise"):
        own = table.read(stated, partial(context.setting, "noise"), rows, optional=True)
        families = [family or families[0] for family in own]
    reports: list[dict[int, Report]] = []
    for column, read, noise in zip(columns, readers, by_column, strict=True):
        reports.append({})
        for family in dict.fromkeys(families):
            alike = [row for row, each in zip(rows, families, strict=True) if each == family]
            convert = partial(as_reported, noise.get("noise", family), read, table.numbers)
            reports[-1].update(zip(alike, table.read(column, convert, alike), strict=True))
    bounds = _by_row(rows, {
        name: table.read(layout.settings[name], partial(read_count, table.numbers), rows, optional=True)
        for name in ("at_least", "at_most") if name in layout.settings
    })  # fmt: skip
    for row in rows:
        limits = {name: value for name, value in bounds[row].items() if value is not None}
        for position, of_row in enumerate(reports):
            if limits and (of_row[row] or len(reports) > 1):
                raise table.error("there are both counts and bounds; keep one or the other", row)
            if report := limits or of_row[row]:
                yield row, position, report


def _settings(context: Context, layout: Layout, rows: list[int]) -> dict[int, dict[str, Any]]:
    """Each row's noise: what its cells say, and otherwise the defaults."""
    table, columns = context.table, {}
    for name, default in context.noise.items():
        values = [None] * len(rows)
        if column := layout.settings.get(name):
            values = table.read(column, partial(context.setting, name), rows, optional=True)
            if name == "effort" and default == 1 and None in values:
                problem = f"{column.title} is missing beside a count; fill it in, or leave the count empty"
                raise table.error(problem, rows[values.index(None)])
            if name == "detection" and default == 1 and None in values and any(values):
                table.warn(
                    "detection is missing, so this count and any like it are taken as exact; write 1, or "
                    "give the option detection",
                    rows[values.index(None)],
                )
        columns[name] = [default if value is None else value for value in values]
    return _by_row(rows, columns)
