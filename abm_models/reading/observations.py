"""A table of counts, read into observations of a model, and written so that it reads back."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.individuals import group_sizes, turnover
from abm_models.language.model import Model
from abm_models.language.states import Agents, flat_states
from abm_models.language.structure import every_agent, state_space, structure_of
from abm_models.observations.misclassified import tested_groups
from abm_models.observations.noise import Noise, check_setting
from abm_models.observations.observations import Observation, Observations
from abm_models.reading.captures import Captures, refuse_unconditioned
from abm_models.reading.cases import first_seen_entries, line_list_entries
from abm_models.reading.cells import Labels
from abm_models.reading.counts import counted_entries
from abm_models.reading.entries import Context, Entry
from abm_models.reading.joining import joined
from abm_models.reading.layout import SETTINGS
from abm_models.reading.selecting import only_rows, still_read
from abm_models.reading.table import Renames, Table, numbered, read_table
from abm_models.reading.text import fold
from abm_models.reading.visits import at_one_time, headed_by_times, numbered_visits
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.files import PathLike, atomic_path

_DEFAULTS = {"action": "", "detection": 1.0, "noise": "binomial", "dispersion": "", "background": 0.0} | {
    "false_positive": 0.0
}
_EXAMPLES = {"where": {"farm": "A"}, "events": {"onset": "removal"}, "first_seen": {"survey": "status=I"}}


def read_observations(
    table: Any,
    model: Model,
    detection: float | str = 1.0,
    *,
    steps: int | None = None,
    noise: str = "binomial",
    dispersion: float | str | None = None,
    background: float | str = 0.0,
    columns: Renames | None = None,
    labels: Mapping[str, Mapping[Any, Any] | Sequence[Any]] | None = None,
    start: Any = None,
    step: Any = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    false_positive: float | str = 0.0,
    results: Mapping[Any, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    events: Mapping[str, str] | None = None,
    end: Any = None,
    skip_undated: bool = False,
    first_seen: Mapping[str, str] | None = None,
    surveys: Iterable[Any] | None = None,
    sites: Any = None,
    time: Any = None,
    visits: int | None = None,
) -> Observations:
    """Read counts from a CSV, TSV or xlsx file, or from a DataFrame.

    The columns are `time`, `count` and any of the model's coordinates. A coordinate that has no column, or
    holds `*`, is summed over; `3..7` is an inclusive range and `a|b` a list. An empty count means not
    observed, and `>=1` or `2..4` is a bound. Where an `action` column is filled in, the row counts the agents
    that took that action in that step. A wide table has, in place of `count`, a column named after each kind,
    or in place of `time` and `count` a column headed by each date. A test of one agent may read `positive` or
    `negative`, and several tests have columns named like `status=infected, detection=se`.

    - `detection`, `noise`, `dispersion`, `background`, `false_positive`: as in `Observation`. A column of the
      same name overrides each, row by row. With `steps`, later times are refused.
    - `columns`: from your column names to ours, or to `None` for one to ignore.
    - `labels`: for a coordinate, a mapping from your labels to the model's, or a list of all yours in order.
    - `start`, `step`: the time (a number or a date) that is time 0, and the length of a step ("1 day").
    - `day_first`, `decimal`, `encoding`, `sheet`: needed only where the file does not show them.
    - `results`: from your words for a result to "positive", "negative", a count, or "" for not observed.
    - `where`: keep only the rows with this value, or one of these, in each of these columns.
    - `events`: for a line list, from each column of dates to its action. A step with no case counts as zero,
      from `start` to `end` (by default the last date). `skip_undated` passes over an empty date.
    - `first_seen`: from a column that holds each agent's first positive survey, empty for never, to the
      status seen. `surveys` lists the times of them all.
    - `sites`: a second table, joined on the columns that both have. Where an argument of the noise names a
      method of the model, that is given each row's other columns, and those of its site.
    - `time`: the time of every row, for a table that has none, as with repeat visits in one season.
    - `visits`: for counts in columns `y.1`, `y.2`, ..., how many of them belong to each step.

    `table` may also be the result of `read_captures`.
    """
    defaults = {
        "detection": check_setting("detection", detection),
        "noise": noise,
        "dispersion": None if dispersion is None else check_setting("dispersion", dispersion),
        "background": check_setting("background", background),
        "false_positive": check_setting("false_positive", false_positive),
    }
    steps = None if steps is None else whole_number("steps", steps)
    _check_form(where=where, events=events, first_seen=first_seen)
    of_counts = {"results": results, "time": time, "visits": visits}
    _check_companions(
        events, first_seen, end=end, skip_undated=skip_undated or None, surveys=surveys, **of_counts
    )
    if isinstance(table, Captures):
        others = (columns, labels, start, step, where, events, first_seen, sites, *of_counts.values())
        if any(option not in (None, {}) for option in others):
            raise InputError(
                "capture histories are read already; give options for the table to read_captures"
            )
        observations = table.observations(model, defaults)
        if steps is not None:
            observations.check_times(steps)
        return observations
    model_labels, unchanging = _declared(model)
    axes = _axes(model_labels, labels or {})
    words = [word for axis in axes.values() if len(axis.labels) < 10_000 for word in axis.words]
    names = ["time", "date", "count", *SETTINGS, *axes, *(events or first_seen or ())]
    where, file = where or {}, {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    found, other = _read_with_sites(table, sites, [*names, *where], words, still_read(columns, where), file)
    ignored = [title for title, name in (columns or {}).items() if name is None]
    of_sites = {n: v for n, v in where.items() if other and other.find(n) and not found.find(n)}
    found = only_rows(found, {n: v for n, v in where.items() if n not in of_sites}, names + words, ignored)
    clock, spare = (start, step, day_first), None
    if not (events or first_seen):
        found = numbered_visits(headed_by_times(found, start), axes, columns or {}, visits, clock)
        found = at_one_time(found, time, start, unchanging or steps == 0)
    if other:
        found = only_rows(joined(found, other), of_sites, names + words, ignored)
    context = Context(found, axes, model, defaults, clock)
    if events:
        entries = line_list_entries(context, events, end, skip_undated, steps)
    elif first_seen:
        entries = first_seen_entries(context, first_seen, surveys)
    else:
        entries, spare = counted_entries(context, results)
    if not entries:
        warnings.warn(f"{found.name} holds no counts, so nothing is observed", stacklevel=2)
    observations = Observations(model, _observations(entries, model_labels))
    if spare:
        read = getattr(observations, "columns_read", ())
        spare.check(read)
        spare.leave_out(read)
        refuse_unconditioned(observations)
    _check_single(observations, [row for row, entry in enumerate(entries) if entry.single])
    if first_seen:
        observations += _still_positive(observations)
    observations.notes = tuple(found.notes)
    if steps is not None:
        observations.check_times(steps)
    return observations


def _read_with_sites(
    table: Any, sites: Any, names: list[str], words: list[str], columns: Any, file: Mapping[str, Any]
) -> tuple[Table, Table | None]:
    """Both tables. The option `columns` serves both, and may name the stem of numbered columns."""
    other = None
    if sites is not None:
        shared = columns
        if isinstance(columns, Mapping):  # a site's `y` is not the `y` that holds the counts
            shared = {t: name for t, name in columns.items() if name != "count" and "=" not in str(name)}
        # The decimal mark and the code page are the user's, but the sheet is that of the counts.
        options = {**file, "sheet": None, "columns": shared}
        options |= dict(sites) if _is_spec(sites) else {"table": sites}
        other = read_table(options.pop("table"), names, words, elsewhere=lambda *_: True, **options)

    def elsewhere(title: str, titles: list[str]) -> bool:
        stems = [found[0] for found in map(numbered, titles) if found]
        return fold(title) in map(fold, [*stems, *(c.title for c in (other.columns if other else ()))])

    theirs = [column.name for column in other.columns if column.title] if other else []
    found = read_table(table, [*names, *theirs], words, columns=columns, elsewhere=elsewhere, **file)
    return found, other


def _is_spec(sites: Any) -> bool:
    """Whether `sites` is a table with options of its own, as in {"table": path, "sheet": "sites"}."""
    own = {"table", "columns", "decimal", "encoding", "sheet"}
    return isinstance(sites, Mapping) and "table" in sites and set(sites) <= own


def _check_form(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must map your columns, as in {_EXAMPLES[name]}, not {value!r}")


def _check_companions(events: Any, first_seen: Any, **options: Any) -> None:
    """Refuse an option that this form of table would not use."""
    if events and first_seen:
        raise InputError("give the option events or first_seen; to use both, read twice and add the results")
    used = (
        ("end", "skip_undated") if events else ("surveys",) if first_seen else ("results", "time", "visits")
    )
    needs = {
        "surveys": "the option first_seen",
    } | dict.fromkeys(("results", "time", "visits"), "a table of counts or tests")
    for name, value in options.items():
        if value is not None and name not in used:
            raise InputError(f"the option {name} goes with {needs.get(name, 'the option events')}; drop it")


def _observations(entries: list[Entry], labels: Mapping[str, list[Any]]) -> list[Observation]:
    chosen, items = cache(lambda name, positions: _compact([labels[name][at] for at in positions])), []
    for time, selection, report, noise, source, _, covariates in entries:
        states = {name: chosen(name, at) for name, at in selection.items() if at is not None}
        try:
            more = {} if covariates is None else {"covariates": covariates}
            items.append(Observation(time, source=source, **report, **noise, **states, **more))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    return items


def _check_single(observations: Observations, rows: list[int]) -> None:
    """A positive result is a count of 1 only if one agent was tested, for something that may be absent."""
    if not rows:
        return
    counted = observations.weights[rows]
    groups = tested_groups(observations.model, counted)
    least, most = group_sizes(observations.model, groups, observations.times[rows])
    if (most > 1).any():
        raise InputError(
            f"{observations.source(rows[np.argmax(most > 1)])}: a positive result is not a count, since more "
            "than one agent may be there; name the agent, or write >=1 for present"
        )
    acting = np.array([bool(observations[row].actions) for row in rows])
    if (certain := (least == 1) & (np.diff(groups.indptr) == np.diff(counted.indptr)) & ~acting).any():
        raise InputError(
            f"{observations.source(rows[np.argmax(certain)])}: nothing says what a positive result shows; "
            "map its column to a name such as 'status=infected' with the option columns"
        )


def _still_positive(firsts: Observations) -> list[Observation]:
    """The later results that exact positives imply. They let a sampler prove which totals are fixed."""
    loses = turnover(structure_of(firsts.model), firsts.weights)[0]
    lasting = [
        item
        for item, may in zip(firsts, loses, strict=True)
        if not may and item.noise == Noise("binomial", 1)
    ]
    return [
        item.shifted(time - item.time)
        for time in np.unique(firsts.times)
        for item in lasting
        if time > item.time
    ]


def _declared(model: Model) -> tuple[dict[str, list[Any]], bool]:
    """The labels of each coordinate with the names of the actions; and whether nothing ever changes."""
    space = state_space(model)
    # A large model's structure is costly and not needed here, unless to report what is wrong with it.
    actions = model.actions(every_agent(space))
    names = list(actions if isinstance(actions, Mapping) else structure_of(model).actions)
    labels = {name: labels.tolist() for name, labels in space.labels.items()} | {"action": names}
    only = actions[names[0]] if len(names) == 1 and type(model).arrivals is Model.arrivals else None
    return labels, isinstance(only, Agents) and np.array_equal(flat_states(only)[0], np.arange(space.size))


def _axes(values: Mapping[str, list[Any]], own: Mapping[str, Any]) -> dict[str, Labels]:
    """The labels as the table may spell them."""
    for name in own:
        if name not in values:
            raise InputError(
                f"the option labels names {name!r}, which is no coordinate; {suggest(name, values)}"
            )
    return {name: Labels.renamed(name, labels, own.get(name)) for name, labels in values.items()}


def _compact(labels: list[Any]) -> Any:
    """Labels as `Observation` takes and shows them: one alone, and consecutive numbers as a range."""
    if len(labels) == 1:
        return labels[0]
    if isinstance(labels[0], int) and max(labels) - min(labels) + 1 == len(labels):
        return range(min(labels), max(labels) + 1)
    return tuple(labels)


def _as_text(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets the apostrophe that marks it as text."""
    formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if formula and not re.fullmatch(r"-\d+", cell) else cell


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Save a frame, without its index, as UTF-8 CSV. The file appears whole or not at all."""
    safe = frame.rename(columns=_as_text)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    text = safe.to_csv(index=False, lineterminator="\n")
    with atomic_path(path) as temporary:
        # Excel takes a file for UTF-8 only if it has a byte-order mark.
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_observations(observations: Observations, path: PathLike) -> None:
    """Save observations as a CSV table that `read_observations` reads back."""
    write_table(observation_table(observations), path)


def observation_table(observations: Observations) -> pd.DataFrame:
    """The table that stands for these observations, without the columns that say nothing."""
    frame = observations.to_frame()[["time", *observations.space.names, "action"]]
    for index, item in enumerate(observations):
        if item.weights is not None or item.noise.function is not None:
            raise InputError(f"{observations.source(index)}: a table cannot hold weights or a function")
    noises = [item.noise for item in observations]
    frame = frame.assign(
        count=[_count_text(item) for item in observations],
        detection=[noise.detection for noise in noises],
        noise=[n.family if n.family in ("poisson", "negative_binomial") else "binomial" for n in noises],
        dispersion=[noise.dispersion if noise.family == "negative_binomial" else "" for noise in noises],
        background=[noise.background for noise in noises],
        false_positive=[getattr(noise, "false_positive", 0.0) for noise in noises],
    )
    return frame.drop(columns=[name for name, value in _DEFAULTS.items() if (frame[name] == value).all()])


def _count_text(item: Observation) -> str:
    noise = item.noise
    if noise.count is not None:
        return str(noise.count)
    return f">={noise.lower}" if noise.upper == float("inf") else f"{noise.lower}..{noise.upper}"
