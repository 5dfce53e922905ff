"""The observations, as factors on one agent's places and as tallies over many agents."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.observations.noise import Noise
from abm_models.support.records import pack, range_starts
from polyabm.sampler.moves.paths.arrays import GONE, Evidence, Roster
from polyabm.sampler.moves.paths.hashes import hashed, summed
from polyabm.sampler.moves.paths.roster import places_of
from polyabm.sampler.moves.paths.windows import open_windows
from polyabm.sampler.target import Target
from polyabm.sampler.target.tallies import NoiseTables


@dataclass(frozen=True, eq=False)
class Tables:
    """Each distinct noise's log-likelihood of the true counts from 0, end to end."""

    noises: list[Noise]
    starts: np.ndarray

    @cached_property
    def _named(self) -> NoiseTables:
        return NoiseTables(self.noises, np.diff(self.starts).tolist())

    def fill(self, table: np.ndarray, parameters: Mapping[str, float], everything: bool) -> None:
        """Write the tables of the noises that name parameters, or all."""
        for noise, start, end in zip(self.noises * everything, self.starts, self.starts[1:], strict=False):
            table[start:end] = noise.log_likelihood(np.arange(end - start), parameters)
        self._named.refill(table, parameters)


class _Entries:
    """What each observation counts, and the ranges of groups and times over which it does."""

    def __init__(self, target: Target, roster: Roster) -> None:
        found, n = target.counted.tocoo(), target.counted.shape[0]
        self.row, self.position, self.weight = found.row, found.col, found.data.astype(np.int64)
        time, state = np.divmod(target.layout.cell_of(self.position), roster.n_states)
        self.node = roster.first_way[state] // roster.n_actions
        self.group = roster.group_of[self.node]
        self.first_time, self.last_time = self.extremes(time, n)
        self.first_group, self.last_group = self.extremes(self.group, n)
        self.of_actions = np.bincount(self.row, self.position >= roster.first_event, n) > 0
        agents = np.bincount(roster.slots["group"], minlength=len(roster.groups))
        most = np.minimum(np.bincount(self.row, agents[self.group], n), len(roster.slots))
        times = np.maximum(self.last_time - self.first_time + 1, 0)
        self.reach = (np.maximum(self.extremes(self.weight, n)[1], 0) * most * times).astype(np.int64)

    def extremes(self, values: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of each observation's values. With none, they are crossed."""
        least, greatest = np.full(n, 2**31), np.full(n, -1)
        np.minimum.at(least, self.row, values)
        np.maximum.at(greatest, self.row, values)
        return least, greatest

    def owners(self, roster: Roster) -> np.ndarray:
        """The slot of the one agent whose place at one time an observation counts, or -1."""
        slot_of = np.full(len(roster.groups) + 1, -1)
        slot_of[roster.slots["group"]] = np.arange(len(roster.slots))
        slot = np.where(np.append(roster.groups["solitary"], 0), slot_of, -1)[self.last_group]
        single = (self.first_group == self.last_group) & (self.first_time == self.last_time)
        present = np.append(roster.slots["time"], 0)[slot] <= self.last_time
        return np.where(single & present & ~self.of_actions, slot, -1)


def _patterns(roster: Roster, entries: _Entries, owner: np.ndarray, offsets: np.ndarray) -> dict[str, Any]:
    """Agents with the same observations share their factors. The first pattern is that of none."""
    rows, times = np.flatnonzero(owner >= 0), roster.steps + 1
    place, sizes = places_of(roster)[entries.node], roster.groups["size"][roster.slots["group"]]
    shapes = summed(entries.row, hashed(place, entries.weight), len(owner))[rows]
    seen, at = np.unique(owner[rows] * times + entries.last_time[rows], return_inverse=True)
    keys = summed(at, hashed(shapes, offsets[rows], sizes[owner[rows]]), len(seen))
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    starts = np.cumsum([0, roster.groups["size"].max(), *sizes[seen[first] // times]])
    patterns = np.zeros(len(roster.slots) * times, dtype=np.int32)
    patterns[seen] = starts[1 + pattern]

    rows = rows[first[pattern[at]] == at]  # those of each pattern's first example
    lengths, begins = sizes[owner[rows]], patterns[owner[rows] * times + entries.last_time[rows]]
    row, places = (
        np.repeat(rows, lengths),
        np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths),
    )
    own = owner[entries.row] >= 0
    weights = sparse.csr_array((entries.weight[own], (entries.row[own], place[own])), (len(owner), starts[1]))
    terms, factor = (
        offsets[row] + (weights[row, places] if len(row) else 0),
        np.repeat(begins, lengths) + places,
    )
    return {
        "patterns": patterns,
        "pattern_start": starts,
        "term_start": range_starts(factor, starts[-1]),
        "terms": terms[np.argsort(factor, kind="stable")].astype(np.int64),
    }


def _tallies(
    roster: Roster, entries: _Entries, kept: np.ndarray, columns: dict[str, Any], size: int
) -> dict[str, Any]:
    spans, used = entries.last_time > entries.first_time, np.flatnonzero(kept[entries.row])
    used = used[np.argsort(entries.position[used], kind="stable")]
    weighed = entries.group[used][~spans[entries.row[used]]]
    return {
        "tallies": pack(tuple(columns), **{name: c[kept] for name, c in columns.items()}, spans=spans[kept]),
        "tally_start": range_starts(entries.position[used], size * int(kept.any())).astype(np.int32),
        "tally_entries": pack(tally=(np.cumsum(kept) - 1)[entries.row[used]], weight=entries.weight[used]),
        "tallied": np.bincount(weighed, minlength=len(roster.groups)) > 0,
    }


def _partners(roster: Roster, bound: np.ndarray) -> np.ndarray:
    """The slots in `bound` groups, sorted by shape: their ways, and the time at which they begin."""
    group = np.repeat(roster.group_of, roster.n_actions)
    local, gone = np.arange(len(group)) - roster.groups["first_way"][group], roster.states == GONE
    ways = hashed(local, roster.children, roster.possible, np.repeat(gone, roster.n_actions))
    slots = np.flatnonzero(np.isin(roster.slots["group"], bound))
    shapes = hashed(
        summed(group, ways, len(roster.groups))[roster.slots["group"][slots]], roster.slots["time"][slots]
    )
    _, shape, counts = np.unique(shapes, return_inverse=True, return_counts=True)
    order = np.argsort(shape, kind="stable")
    order = order[counts[shape[order]] > 1]
    first, end = (np.searchsorted(shape[order], shape[order], side) for side in ("left", "right"))  # type: ignore[call-overload]
    return pack(slot=slots[order], first=first, end=end)


def _bounds(target: Target, roster: Roster, capped: bool) -> np.ndarray:
    """On the counts: the tables' caps and the Fermionic restriction, which a solitary agent cannot pass."""
    if roster.groups["solitary"].all() or not (capped or target.fermionic):
        return np.zeros(0, dtype=np.int32)
    if capped:
        return target.problem.upper
    upper = np.full(target.layout.size, len(roster.slots), dtype=np.int32)
    target.layout.split(upper)[1][:] = 1
    return upper


def _tally_caps(target: Target) -> np.ndarray:
    """The tables' own cap on each observation's true count, where they have one."""
    caps, tallies = np.full(len(target.observations), np.inf), target.problem.tallies
    caps[tallies.rows] = np.where(tallies.capped, tallies.upper, np.inf)
    return caps


def lay_out_evidence(target: Target, roster: Roster, capped: bool) -> tuple[Evidence, Tables]:
    """With `capped`, it keeps within the caps of the target's dense tables."""
    entries, numbers = _Entries(target, roster), dict[Noise, int]()
    noise = np.array(
        [numbers.setdefault(item.noise, len(numbers)) for item in target.observations], dtype=int
    )
    owner, (lower, upper) = entries.owners(roster), target.support
    upper = np.minimum(np.minimum(upper, _tally_caps(target) if capped else np.inf), entries.reach).astype(
        np.int64
    )
    lengths = np.zeros(len(numbers), dtype=np.int64)
    np.maximum.at(lengths, noise, np.where(owner >= 0, entries.reach, upper) + 1)
    tables = Tables(list(numbers), np.append(0, np.cumsum(lengths)))
    patterns = _patterns(roster, entries, owner, tables.starts[noise])
    columns = {"lower": lower.astype(np.int64), "upper": upper, "offset": tables.starts[noise]}
    tallies = _tallies(roster, entries, owner < 0, columns, target.layout.size)

    least, most = np.zeros((2, len(numbers)))
    least[noise], most[noise] = target.support
    true = np.arange(tables.starts[-1]) - np.repeat(tables.starts[:-1], lengths)
    outside = (true < np.repeat(least, lengths)) | (true > np.repeat(most, lengths))
    factor = np.repeat(np.arange(patterns["pattern_start"][-1]), np.diff(patterns["term_start"]))
    allowed = np.bincount(factor, outside[patterns["terms"]], patterns["pattern_start"][-1]) == 0
    hard = (owner < 0) & ((lower > 0) | (upper < entries.reach))
    evidence = Evidence(
        **patterns,
        **tallies,
        upper=_bounds(target, roster, capped),
        windows=open_windows(roster, patterns["patterns"], allowed),
        partners=_partners(roster, entries.group[hard[entries.row]]),
    )
    return evidence, tables
