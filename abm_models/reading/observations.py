"""A table of counts, read into observations of a model, and written so that it reads back."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from abm_models.language.individuals import turnover
from abm_models.language.model import Model
from abm_models.language.series import counted_as
from abm_models.language.states import Agents, flat_states
from abm_models.language.structure import every_agent, state_space, structure_of
from abm_models.observations.families import FORMULAS
from abm_models.observations.noise import Noise, check_setting, kind_of
from abm_models.observations.observations import Observation, Observations
from abm_models.reading.camtrap import camtrap_counts
from abm_models.reading.camtrap_files import is_package
from abm_models.reading.captures import Captures, refuse_unconditioned
from abm_models.reading.cases import first_seen_entries, line_list_entries
from abm_models.reading.cells import Labels
from abm_models.reading.counts import counted_entries
from abm_models.reading.doubts import check_single, warn_of_repeats, warn_of_totals
from abm_models.reading.entries import Context, Entry
from abm_models.reading.joining import joined, read_with_sites
from abm_models.reading.layout import SETTINGS, noise_columns
from abm_models.reading.selecting import only_rows, still_read
from abm_models.reading.sites import SITE_COLUMNS, placed
from abm_models.reading.table import Column, Renames
from abm_models.reading.tallies import UNLISTED
from abm_models.reading.text import fold
from abm_models.reading.times import Clock
from abm_models.reading.timing import gathered_times
from abm_models.reading.visits import at_one_time, headed_by_times, numbered_visits
from abm_models.support.errors import InputError, one_of, suggest, whole_number

_OPTIONAL = ("dispersion", "sd", "effort")
_OF_COUNTS = ("results", "time", "visits", "weights", "within", "unlisted")
_EXAMPLES = {"where": {"farm": "A"}, "events": {"onset": "removal"}, "first_seen": {"survey": "status=I"}}


def read_observations(
    table: Any,
    model: Any,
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
    sd: float | str | None = None,
    effort: float | str | None = None,
    weights: str | None = None,
    within: bool | None = None,
    site_crs: Any = None,
    snap: float = 0.0,
    weeks: str | None = None,
    unlisted: str | None = None,
    camtrap: Mapping[str, Any] | None = None,
) -> Observations:
    """Read counts from a CSV, TSV or xlsx file, or from a DataFrame.

    The columns are `time`, `count` and any of the model's coordinates. A coordinate that has no column, or
    holds `*`, is summed over; `3..7` is an inclusive range and `a|b` a list. An empty count means not
    observed, and `>=1` or `2..4` is a bound. Where an `action` column is filled in, the row counts the agents
    that took that action in that step. A wide table has, in place of `count`, a column named after each kind,
    or in place of `time` and `count` a column headed by each date. A test of one agent may read `positive` or
    `negative`, and several tests have columns named like `status=infected, detection=se`.

    - `detection`, `noise`, `dispersion`, `background`, `false_positive`, `sd`, `effort`: as in `Observation`.
      A column of the same name overrides each, row by row. `effort` may also be the heading of its column,
      and must be for binomial counts that are not on a landscape. With `steps`, later times are refused.
    - `weights`: the name of a method of the model that gives each row's weights over the states.
    - `columns`: from your column names to ours, or to `None` for one to ignore.
    - `labels`: for a coordinate, a mapping from your labels to the model's, or a list of all yours in order.
    - `start`, `step`: the time (a number or a date) that is time 0, and the length of a step ("1 day").
    - `within`: a time inside a step belongs to that step. It is the default on a landscape, or with effort.
    - `weeks`: "iso" or "epi" (MMWR), for numbered weeks whose system matters.
    - `unlisted`: "zero" or "unobserved", for the steps that a table of actions has no row for. The zeros run
      from `start` to `end`.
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
    - `site_crs`, `snap`: on a landscape, the coordinate system of the positions if it is another, and the
      distance within which a site that has no cell takes the nearest.
    - `camtrap`: for a Camtrap DP package, the options `species`, `count`, `gap` and `covariates`.

    `table` may also be the result of `read_captures`. `model` may be a `Simulator`, whose one coordinate,
    `series`, names its series.
    """
    model = counted_as(model)
    given = {"detection": detection, "dispersion": dispersion, "background": background, "sd": sd}
    defaults = _noise_options(model, noise, given | {"false_positive": false_positive, "effort": effort})
    if not (weights is None or (isinstance(weights, str) and callable(getattr(model, weights, None)))):
        raise InputError(f"weights must be the name of a method of the model, not {weights!r:.60}")
    steps = None if steps is None else whole_number("steps", steps)
    _check_form(where=where, events=events, first_seen=first_seen)
    if from_cameras := camtrap is not None or is_package(table):
        table = camtrap_counts(table, state_space(model), noise, (start, step, end), camtrap)
        start = step = end = None
    of_counts = {"results": results, "time": time, "visits": visits, "weights": weights, "within": within}
    of_counts["unlisted"] = unlisted
    if unlisted is not None:
        one_of("option unlisted", unlisted, UNLISTED)
    _check_companions(
        events,
        first_seen,
        end=None if unlisted == "zero" else end,
        skip_undated=skip_undated or None,
        surveys=surveys,
        **of_counts,
    )
    if isinstance(table, Captures):
        others = (columns, labels, start, step, where, events, first_seen, sites, *of_counts.values())
        if any(option is not None and not (isinstance(option, dict) and not option) for option in others):
            raise InputError("capture histories are read already; give such options to read_captures")
        return _finished(
            table.observations(model, {n: v for n, v in defaults.items() if v is not None}), steps
        )

    (model_labels, unchanging), space = _declared(model), state_space(model)
    axes = _axes(model_labels, labels or {})
    words = [word for axis in axes.values() if len(axis.labels) < 10_000 for word in axis.words]
    names = ["time", "date", "count", *SETTINGS, *axes, *(events or first_seen or ())]
    names += SITE_COLUMNS if space.landscape else ()
    where, file = where or {}, {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    found, other = read_with_sites(table, sites, [*names, *where], words, still_read(columns, where), file)
    ignored = [title for title, name in (columns or {}).items() if name is None]
    of_sites = {n: v for n, v in where.items() if other and other.find(n) and not found.find(n)}
    found = only_rows(found, {n: v for n, v in where.items() if n not in of_sites}, names + words, ignored)
    clock, spare = Clock.of(start, step, day_first, weeks), None
    if not (events or first_seen):
        found = numbered_visits(headed_by_times(found, start), axes, columns or {}, visits, clock)
        found = found if time is not None else gathered_times(found, clock, axes)
        found = at_one_time(found, time, start, unchanging or steps == 0)
    if other:
        found = only_rows(joined(found, other), of_sites, names + words, ignored)
    on_map = placed(found, space, site_crs, snap, cells=weights is None)
    for column in on_map.table.columns:
        if column in on_map.columns or column not in found.columns:
            column.origin = "site" if column in on_map.columns else "joined"
    found = on_map.table
    if from_cameras and (site := found.find("site")):
        site.origin = "site"
    settings = noise_columns(found, axes, defaults, on_a_map=space.landscape is not None)
    by_default = space.landscape is not None or effort is not None or "effort" in settings
    clock = clock._replace(within=by_default if within is None else within)
    context = Context(found, axes, model, _stated(defaults, settings, weights), clock, settings)
    if events:
        entries = line_list_entries(context, events, end, skip_undated, steps)
    elif first_seen:
        entries = first_seen_entries(context, first_seen, surveys)
    else:
        entries, spare = counted_entries(context, results, unlisted, end, steps)
    if not entries:
        warnings.warn(f"{found.name} holds no counts, so nothing is observed", stacklevel=2)
    observations = Observations(model, _observations(entries, model_labels, on_map.sites))
    if spare:
        spare.check(observations.columns_read)
        spare.leave_out(observations.columns_read)
        refuse_unconditioned(observations)
    check_single(observations, [row for row, entry in enumerate(entries) if entry.single])
    if spare:
        warn_of_repeats(found, observations, spare.repeats(observations.columns_read))
        starred = [name for each in spare.layout.counts for name in each.kind if each.kind[name] is None]
        warn_of_totals(found, observations, [*spare.layout.axes, *starred])
    if first_seen:
        observations += _still_positive(observations)
    unit = "" if step is None else f", and a step is {step}"
    origin = [f"Time 0 is {str(start).removesuffix(' 00:00:00')}{unit}."] * (start is not None)
    observations.notes = tuple(dict.fromkeys([*origin, *found.notes]))
    return _finished(observations, steps)


def _noise_options(model: Model, family: str, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the noise, checked. A coordinate named `effort`, say, keeps that name for itself."""
    one_of("noise", family, tuple(FORMULAS))
    taken = set(state_space(model).names).intersection(given)
    for name in sorted(taken):
        if given[name] not in (None, 0):
            raise InputError(f"the model has a coordinate {name!r}; rename it, to use the option {name}")
    return {"noise": family} | {
        name: None if value is None and name in _OPTIONAL else check_setting(kind_of(family, name), value)
        for name, value in given.items()
        if name not in taken
    }


def _finished(observations: Observations, steps: int | None) -> Observations:
    if steps is not None:
        observations.check_times(steps)
    return observations


def _stated(defaults: dict[str, Any], settings: Mapping[str, Column], weights: str | None) -> dict[str, Any]:
    """The arguments of `Observation` for a row that gives none of its own."""
    effort, column = defaults.get("effort", 1.0), settings.get("effort")
    if effort is None or (column and fold(effort) == column.key):
        defaults = defaults | {"effort": 1.0}
    return defaults if weights is None else defaults | {"weights": weights}


def _check_form(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must map your columns, as in {_EXAMPLES[name]}, not {value!r}")


def _check_companions(events: Any, first_seen: Any, **options: Any) -> None:
    """Refuse an option that this form of table would not use."""
    if events and first_seen:
        raise InputError("give the option events or first_seen; to use both, read twice and add the results")
    used = ("end", "skip_undated") if events else ("surveys",) if first_seen else _OF_COUNTS
    needs = {"surveys": "the option first_seen"} | dict.fromkeys(_OF_COUNTS, "a table of counts or tests")
    for name, value in options.items():
        if value is not None and name not in used:
            raise InputError(f"the option {name} goes with {needs.get(name, 'the option events')}; drop it")


def _observations(
    entries: list[Entry], labels: Mapping[str, list[Any]], sites: Mapping[str, Any]
) -> list[Observation]:
    chosen, items = cache(lambda name, positions: _compact([labels[name][at] for at in positions])), []
    for time, selection, report, noise, source, _, covariates in entries:
        states = {name: chosen(name, at) for name, at in selection.items() if at is not None}
        given: dict[str, Any] = {"covariates": covariates, **states}
        try:
            items.append(Observation(time, source=source, **report, **noise, **given))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        if source in sites:
            items[-1].site = sites[source]
    return items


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
