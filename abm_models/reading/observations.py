"""A table of counts, read into observations of a model, and written so that it reads back."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import pandas as pd

from abm_models.language.model import Model
from abm_models.language.structure import every_agent, state_space, structure_of
from abm_models.observations.noise import check_setting
from abm_models.observations.observations import Observation, Observations
from abm_models.reading.cells import BadCell, Cell, Labels, Numbers, is_missing
from abm_models.reading.layout import SETTINGS, Layout, Selection, one_row_per_visit
from abm_models.reading.table import Renames, Table, read_table
from abm_models.reading.text import fold
from abm_models.reading.times import read_times
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.files import PathLike, atomic_path
from abm_models.support.parameters import field_names

_PARAMETER = re.compile(r"[^\W\d]\w*(\[\d+\])?")
_BOUND = re.compile(r"(>=|≥|>|<=|≤|<) ?(.+)")
_DEFAULTS = {"action": "", "detection": 1.0, "noise": "binomial", "dispersion": "", "background": 0.0}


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
) -> Observations:
    """Read counts from a CSV, TSV or xlsx file, or from a DataFrame.

    The columns are `time`, `count` and any of the model's coordinates. A coordinate that has no column, or
    holds `*`, is summed over; `3..7` is an inclusive range and `a|b` a list. An empty count means not
    observed, and `>=1` or `2..4` is a bound. Where an `action` column is filled in, the row counts the agents
    that took that action in that step. A wide table has, in place of `count`, a column named after each kind,
    or in place of `time` and `count` a column headed by each date.

    - `detection`, `noise`, `dispersion`, `background`: as in `Observation`. A column of the same name
      overrides each, row by row. With `steps`, later times are refused.
    - `columns`: from your column names to ours, or to `None` for one to ignore.
    - `labels`: for a coordinate, a mapping from your labels to the model's, or a list of all yours in order.
    - `start`, `step`: the time (a number or a date) that is time 0, and the length of a step ("1 day").
    - `day_first`, `decimal`, `encoding`, `sheet`: needed only where the file does not show them.
    """
    defaults = {
        "detection": check_setting("detection", detection),
        "noise": noise,
        "dispersion": None if dispersion is None else check_setting("dispersion", dispersion),
        "background": check_setting("background", background),
    }
    model_labels = _model_labels(model)
    axes = _axes(model_labels, labels or {})
    words = [word for axis in axes.values() if len(axis.labels) < 10_000 for word in axis.words]
    names = ["time", "date", "count", *SETTINGS, *axes]
    found = read_table(table, names, words, columns=columns, decimal=decimal, encoding=encoding, sheet=sheet)
    found = one_row_per_visit(found, start)
    layout = Layout.of(found, axes, start)
    layout.check_unknown(found, axes)

    seen = list(_counts(found, layout))
    rows = sorted({row for row, _, _ in seen})
    times = dict(zip(rows, read_times(found, layout.time, rows, start, step, day_first), strict=True))
    places = _by_row(rows, {
        name: found.read(column, partial(_select, name, axes[name], found.numbers), rows)
        for name, column in layout.axes.items()
    })  # fmt: skip
    settings = _settings(found, layout, rows, model, defaults)
    layout.leave_out_unknown(
        found, (((times[row], *places[row].items(), *kind.items()), row) for row, kind, _ in seen)
    )

    chosen = cache(lambda name, positions: _compact([model_labels[name][at] for at in positions]))
    items = []
    for row, kind, report in seen:
        where = {name: chosen(name, at) for name, at in (places[row] | kind).items() if at is not None}
        try:
            items.append(Observation(times[row], source=found.place(row), **report, **settings[row], **where))
        except InputError as error:
            raise found.error(str(error), row) from None
    if not items:
        warnings.warn(f"{found.name} holds no counts, so nothing is observed", stacklevel=2)
    observations = Observations(model, items)
    if steps is not None:
        observations.check_times(whole_number("steps", steps))
    return observations


def _model_labels(model: Model) -> dict[str, list[Any]]:
    """The labels of each coordinate, and the names of the actions."""
    space = state_space(model)
    # A large model's structure is costly and not needed here, unless to report what is wrong with it.
    actions = model.actions(every_agent(space))
    names = list(actions if isinstance(actions, Mapping) else structure_of(model).actions)
    return {name: labels.tolist() for name, labels in space.labels.items()} | {"action": names}


def _axes(values: Mapping[str, list[Any]], own: Mapping[str, Any]) -> dict[str, Labels]:
    """The labels as the table may spell them."""
    for name in own:
        if name not in values:
            raise InputError(
                f"the option labels names {name!r}, which is no coordinate; {suggest(name, values)}"
            )
    return {name: Labels.renamed(name, labels, own.get(name)) for name, labels in values.items()}


def _by_row(rows: list[int], columns: Mapping[str, list[Any]]) -> dict[int, dict[str, Any]]:
    return {row: {name: values[at] for name, values in columns.items()} for at, row in enumerate(rows)}


def _select(name: str, labels: Labels, numbers: Numbers, cell: Cell) -> tuple[int, ...] | None:
    if name == "action" and is_missing(cell) and labels.find(cell) is None:
        return None
    return labels.select(cell, numbers)


def _compact(labels: list[Any]) -> Any:
    """Labels as `Observation` takes and shows them: one alone, and consecutive numbers as a range."""
    if len(labels) == 1:
        return labels[0]
    if isinstance(labels[0], int) and max(labels) - min(labels) + 1 == len(labels):
        return range(min(labels), max(labels) + 1)
    return tuple(labels)


def _counts(table: Table, layout: Layout) -> Iterator[tuple[int, Selection, dict[str, Any]]]:
    """The row, kind and count (or bounds) of everything that was observed, in the order of the table."""
    rows = table.data_rows(layout.time)
    reports = [table.read(column, partial(_report, table.numbers), rows) for column, _ in layout.counts]
    bounds = _by_row(rows, {
        name: table.read(layout.settings[name], partial(_count, table.numbers), rows, optional=True)
        for name in ("at_least", "at_most") if name in layout.settings
    })  # fmt: skip
    for at, row in enumerate(rows):
        limits = {name: value for name, value in bounds[row].items() if value is not None}
        for (_, kind), column in zip(layout.counts, reports, strict=True):
            if limits and (column[at] or len(reports) > 1):
                raise table.error("there are both counts and bounds; keep one or the other", row)
            if report := limits or column[at]:
                yield row, kind, report


def _count(numbers: Numbers, cell: Cell) -> int | None:
    if is_missing(cell):
        return None
    if cell is True:
        raise BadCell("which is not a count; write >=1 for present")
    count = numbers.whole(cell)
    if count < 0:
        raise BadCell("but a count cannot be negative; leave the cell empty if nothing was observed")
    return count


def _report(numbers: Numbers, cell: Cell) -> dict[str, Any]:
    """The arguments of `Observation` that a cell of counts stands for."""
    if is_missing(cell):
        return {}
    text = cell if isinstance(cell, str) else ""
    if match := _BOUND.fullmatch(text):
        side, bound = ("at_least" if match[1][0] in ">≥" else "at_most"), _count(numbers, match[2])
        if bound is not None:
            return {side: bound + {">": 1, "<": -1}.get(match[1], 0)}
    if match := re.fullmatch(r"(\d+) ?\.\. ?(\d+)", text):
        return {"at_least": int(match[1]), "at_most": int(match[2])}
    if match := re.fullmatch(r"(\d+) ?\+", text):
        return {"at_least": int(match[1])}
    return {"count": _count(numbers, cell)}


def _settings(
    table: Table, layout: Layout, rows: list[int], model: Model, defaults: Mapping[str, Any]
) -> dict[int, dict[str, Any]]:
    """Each row's noise: what its cells say, and otherwise the defaults."""
    columns = {}
    for name, default in defaults.items():
        values = [None] * len(rows)
        if column := layout.settings.get(name):
            read: Callable[[Cell], Any] = partial(_setting, name, table.numbers, field_names(model))
            values = table.read(column, read, rows, optional=True)
            if name == "detection" and default == 1 and None in values and any(values):
                warnings.warn(
                    f"{table.place(rows[values.index(None)])}: detection is missing, so this count and any "
                    "like it are taken as exact; write 1, or give the option detection",
                    stacklevel=3,
                )
        columns[name] = [default if value is None else value for value in values]
    return _by_row(rows, columns)


def _setting(name: str, numbers: Numbers, fields: list[str], cell: Cell) -> Any:
    if is_missing(cell):
        return None
    if name == "noise":
        return fold(cell)
    if isinstance(cell, str) and _PARAMETER.fullmatch(cell) and fold(cell) not in ("inf", "infinity"):
        same = [field for field in fields if fold(field) == fold(cell)]
        return same[0] if len(same) == 1 else cell
    value = numbers.real(cell)
    try:
        return check_setting(name, value)
    except InputError:
        wanted = "between 0 and 1" if name == "detection" else "above 0"
        raise BadCell(f"but it must be {wanted}, or the name of a parameter") from None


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
        noise=[noise.family if noise.is_report else "binomial" for noise in noises],
        dispersion=[noise.dispersion if noise.family == "negative_binomial" else "" for noise in noises],
        background=[noise.background for noise in noises],
    )
    return frame.drop(columns=[name for name, value in _DEFAULTS.items() if (frame[name] == value).all()])


def _count_text(item: Observation) -> str:
    noise = item.noise
    if noise.count is not None:
        return str(noise.count)
    return f">={noise.lower}" if noise.upper == float("inf") else f"{noise.lower}..{noise.upper}"
