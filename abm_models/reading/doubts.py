"""Tables that can be read, but probably do not mean what they would be taken to mean."""

from collections.abc import Collection
from typing import Any

import numpy as np

from abm_models.language.individuals import changing_coordinates, entered, group_sizes, turnover
from abm_models.language.structure import structure_of
from abm_models.observations.misclassified import tested_groups
from abm_models.observations.observations import Observations
from abm_models.reading.table import Table
from abm_models.support.errors import InputError

_MOST_STATES = 200_000  # a larger model's structure is too costly to build for a warning


def check_single(observations: Observations, rows: list[int]) -> None:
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


def _row(table: Table, observations: Observations, index: int) -> str:
    return observations.source(index).removeprefix(f"{table.name}, ")


def warn_of_repeats(table: Table, observations: Observations, pairs: list[tuple[int, int, bool]]) -> None:
    """Rows that count the same thing are separate surveys of it. They are never added up."""
    all_ones = len(pairs) > 1 and all(item.noise.count == 1 for item in observations)
    for one, other, apart in pairs:
        noises = observations[one].noise, observations[other].noise
        exact = all((each.family, each.detection) == ("binomial", 1) for each in noises)
        if (exact and (noises[0].count or noises[1].count)) or (all_ones and not apart):
            remedy = "if they are repeat visits, give the option detection; " * exact
            table.warn(
                f"{_row(table, observations, one)} and {_row(table, observations, other)} count the same "
                f"thing at the same time, and each is taken for the whole; {remedy}if each row is a case, "
                "give the option events; if they are parts of one count, add them up"
            )
            return


def warn_of_totals(table: Table, observations: Observations, stated: Collection[str]) -> None:
    """Warn of a count that sums over a status and so is of a whole group, which nothing changes.

    `stated` are the coordinates that have a column, where a `*` shows that the sum is meant.
    """
    model, space = observations.model, observations.space
    summed = [name for name in space.names if name not in stated and len(space.labels[name]) > 1]
    rows: dict[Any, int] = {}
    for row, item in enumerate(observations):
        if (
            not item.actions
            and item.weights is None
            and (left := [n for n in summed if n not in item.coordinates])
        ):
            rows.setdefault((*left, None, *item.coordinates), row)
    if not rows or space.size > _MOST_STATES:
        return
    try:
        structure = structure_of(model)
    except InputError:  # the method that needs it will say so
        return
    changing, counted = (
        changing_coordinates(structure),
        observations.weights[list(rows.values())].astype(float),
    )
    closed = ~np.any(turnover(structure, counted), axis=0)
    least, most = entered(model, space, counted, observations.times[list(rows.values())])
    for (key, row), is_closed, fixed in zip(rows.items(), closed, least == most, strict=True):
        names = [
            n for n in key[: key.index(None)] if n in changing and (fixed or n in (space.kind, "status"))
        ]
        if is_closed and names:
            label = space.labels[names[-1]][min(1, len(space.labels[names[-1]]) - 1)]
            table.warn(
                f"nothing says which {names[-1]} or action is counted, so "
                f"{_row(table, observations, row)} counts a whole group, whose size "
                f"no action changes; map the column of counts to a name such as '{names[-1]}={label}' or "
                f"'action={structure.actions[-1]}' with the option columns, or to '{names[-1]}=*' for all"
            )
            return
