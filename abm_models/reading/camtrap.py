"""Camtrap DP, counted: one row for each deployment, step and species, with the days that the camera ran."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.states import StateSpace
from abm_models.reading.camtrap_events import (
    Sightings,
    events_of,
    refuse_repeats,
    text,
    values_of,
    wanted_labels,
)
from abm_models.reading.camtrap_files import read_package
from abm_models.reading.cells import BadCell, Cell, is_missing
from abm_models.reading.reports import truth
from abm_models.reading.table import Table
from abm_models.reading.times import date_readings, time_reader, write_times
from abm_models.support.errors import InputError, listing, one_of
from abm_models.support.limits import check_limit

_DAY = 86400.0
OPTIONS = ("species", "count", "gap", "covariates")


def _moment(cell: Cell) -> dt.datetime:
    if len(found := set(date_readings(cell).values())) != 1:
        raise BadCell("which is not one clear time; write it as 2024-01-31T22:00:00+01:00")
    return found.pop()


class _Clock:
    """Seconds since 1970. A time with no offset is on the clock of `start`, or of the first deployment."""

    def __init__(self, start: Any, end: Any, begun: list[dt.datetime]) -> None:
        self.start, self._has_offsets = self._option("start", start), begun[0].tzinfo is not None
        first = min(begun, key=lambda moment: moment.replace(tzinfo=None))
        self.zone = self.start.tzinfo or dt.timezone(first.utcoffset() or dt.timedelta())
        self.end = np.inf if end is None else self.seconds(self._option("end", end))
        if type(end) is dt.date or (isinstance(end, str) and ":" not in end):
            self.end += _DAY  # a date takes in its whole day

    @staticmethod
    def _option(name: str, value: Any) -> dt.datetime:
        try:
            return _moment(value)
        except BadCell as reason:
            raise InputError(
                f"camera traps need the option {name} as a date; it is {value!r}, {reason}"
            ) from None

    def seconds(self, moment: dt.datetime) -> float:
        return moment.replace(tzinfo=moment.tzinfo or self.zone).timestamp()

    def read(self, cell: Cell) -> float:
        if ((moment := _moment(cell)).tzinfo is not None) != self._has_offsets:
            raise BadCell("but either all times or none must give their offset, such as Z or +01:00; add it")
        return self.seconds(moment)

    def edges(self, table: Table, step: Any, last: float) -> np.ndarray:
        """When each step begins, up to the first that begins after `last`."""
        start, final = self.start.replace(tzinfo=None), dt.datetime.fromtimestamp(last, self.zone)
        step_of = time_reader([], table.numbers, start, step, None, within=True)
        steps = step_of(max(final.replace(tzinfo=None), start)) + 2
        size = 200.0 * steps * len(table.row_numbers)
        check_limit("memory_bytes", size, f"counting {steps:,} steps", "lengthen the step, or give an end")
        return np.array([self.seconds(_moment(edge)) for edge in write_times([*range(steps)], start, step)])


def _gap_seconds(gap: Any) -> float:
    try:
        if gap is None or (isinstance(gap, str | dt.timedelta) and not str(gap).strip().isdigit()):
            return 0.0 if gap is None else abs(pd.Timedelta(gap).total_seconds())
    except ValueError:
        pass
    raise InputError(f"gap must be a length of time such as '30 min', not {gap!r}")


def _described(table: Table, covariates: Any) -> pd.DataFrame:
    """What each of a deployment's rows repeats."""
    names = zip(
        *(values_of(table, n, text) for n in ("locationName", "locationID", "deploymentID")), strict=True
    )
    columns = {"site": [next(filter(None, each), "") for each in names]}
    columns |= {name: values_of(table, name, table.numbers.real) for name in ("longitude", "latitude")}
    for name in [covariates] if isinstance(covariates, str) else covariates:
        columns[name] = [None if is_missing(cell) else cell for cell in table.need(name).cells]
    return pd.DataFrame(columns)


def read_camtrap_dp(
    package: Any,
    species: Any = None,
    *,
    start: Any,
    step: Any,
    end: Any = None,
    count: str = "events",
    gap: Any = None,
    covariates: Sequence[str] = (),
) -> pd.DataFrame:
    """Count a Camtrap DP, into the columns time, site, longitude, latitude, species, count and effort.

    `package` is its folder, zip file or datapackage.json, or a pair (deployments, observations). There is a
    row for each deployment, step and species, with 0 where the camera ran and saw none. The effort is in
    days. What lies before `start` or after `end` is left out.

    - `species`: scientific names, or a mapping from them to a model's labels. By default, all.
    - `start`, `step`: the date of time 0, and a step's length. Times are compared as instants. Without an
      offset such as +01:00, `start` is on the clock of the earliest deployment.
    - `count`: "events", each once however many animals it shows, or "individuals".
    - `gap`: such as "30 min". Records of one species that follow each other sooner are one event.
    - `covariates`: further columns of the deployments to keep, such as "baitUse".
    """
    one_of("count by", count, ("events", "individuals"))
    (cameras, seen), gap = read_package(package), _gap_seconds(gap)
    if not cameras.row_numbers:
        raise cameras.error("there are no deployments")
    refuse_repeats(cameras, "deploymentID")
    identities, clock = (
        values_of(cameras, "deploymentID", text),
        _Clock(start, end, values_of(cameras, "deploymentStart", _moment)),
    )
    begins, ends = (
        np.array(values_of(cameras, name, clock.read)) for name in ("deploymentStart", "deploymentEnd")
    )
    for row in np.flatnonzero(ends < begins)[:1]:
        raise cameras.error("the deployment ends before it starts; correct it", row)
    sightings = Sightings(seen, clock.read, {name: row for row, name in enumerate(identities)})
    labels, kinds = wanted_labels(seen, species, set(sightings.animals.values()))

    edges = np.minimum(clock.edges(cameras, step, min(ends.max(), clock.end)), clock.end)
    effort = (
        np.maximum(np.minimum(ends[:, None], edges[1:]) - np.maximum(begins[:, None], edges[:-1]), 0) / _DAY
    )
    untimed = {row for row, said in enumerate(values_of(cameras, "timestampIssues", truth)) if said}
    for rows, why in (untimed, "timestampIssues"), (sightings.unclassified(), "nothing classified yet"):
        if left := [identities[row] for row in sorted(rows) if effort[row].any()]:
            cameras.warn(f"left out the deployments that have {why}: {listing(left, 5)}")
        effort[list(rows)] = 0
    if not effort.any():
        raise cameras.error(
            f"no camera ran after the start, {start}, and before any end; correct those options"
        )

    counts, strays = np.zeros((*effort.shape, len(kinds)), dtype=np.int64), 0
    for (row, label), records in sightings.records(labels, gap, count == "individuals").items():
        for when, animals in events_of(records, gap) if effort[row].any() else ():
            time = np.searchsorted(edges, when, "left" if when == ends[row] else "right") - 1
            if not begins[row] <= when <= ends[row]:
                strays += 1
            elif 0 <= time < effort.shape[1]:
                counts[row, time, kinds.index(label)] += animals if count == "individuals" else animals > 0
    if strays:
        seen.warn(f"left out {strays:,} events that lie outside their deployments; check the cameras' clocks")
    camera, times, kind = np.nonzero(np.broadcast_to(effort[..., None] > 0, counts.shape))
    frame = _described(cameras, covariates).iloc[camera].reset_index(drop=True)
    frame.insert(0, "time", times)
    return frame.assign(
        species=[kinds[k] for k in kind], count=counts[camera, times, kind], effort=effort[camera, times]
    )


def camtrap_counts(package: Any, space: StateSpace, noise: str, clock: Any, options: Any) -> pd.DataFrame:
    """The counts of a package as a model with these states takes them. `clock` is (start, step, end)."""
    if noise not in ("poisson", "negative_binomial", "presence"):
        raise InputError(
            "a camera may see one animal many times, so give the option noise: 'poisson', "
            "'negative_binomial' or 'presence', with a detection for each day"
        )
    if not isinstance(options := options or {}, Mapping):
        raise InputError(
            "the option camtrap must be a mapping, such as {'species': {'Vulpes vulpes': 'fox'}}"
        )
    for name in options:
        one_of("option of camtrap", name, OPTIONS)
    if not options.get("species"):
        raise InputError(
            "say which animals to count: camtrap={'species': {'Vulpes vulpes': 'fox'}}, or on the command "
            "line --species 'Vulpes vulpes=fox'"
        )
    frame = read_camtrap_dp(package, **dict(zip(("start", "step", "end"), clock, strict=True)), **options)
    if noise == "presence":
        frame["count"] = np.minimum(frame["count"], 1)
    if space.landscape is None:
        frame = frame.drop(columns=["longitude", "latitude"])
    names = set(frame["species"])
    # The kind may be an age or a status, of which a camera says nothing.
    for name in space.names:
        if name == "species" or names <= set(space.labels[name].tolist()):
            return frame.rename(columns={"species": name})
    if len(names) > 1:
        raise InputError(
            f"no coordinate of the model has the labels {sorted(names)}; map the species to its labels"
        )
    return frame.drop(columns="species")
