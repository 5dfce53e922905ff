"""The target as dense tables (Tang and Malleson 2022, equation 12), for the moves that read arrays.

Where the model and the observations put no bound on a count, the sampler sets a cap of its own, several
times anything that the observations or pilot runs at the first parameters suggest. Warm-up may raise them
all (`polyabm/sampler/caps.py`). `Problem.at_cap` tells if one is reached.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.structure import Structure, action_probabilities, structure_of
from abm_models.language.tables import RuleTable, has_whole_readings, tabulate
from abm_models.support.errors import LimitError
from abm_models.support.limits import check_limit
from polyabm.sampler.target import bounds
from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.pilot import Pilot, run_pilot
from polyabm.sampler.target.sources import Sources, gather_sources, sources_by_time
from polyabm.sampler.target.stand_in import StandIn
from polyabm.sampler.target.tallies import Tallies, gather_tallies, implied_counts, supports

# A model, with values for the parameters that the observations name.
Setting = tuple[Model, Mapping[str, float]]
_SPARE_ROWS, _TIMED_ROWS = 1_000_000, 10_000_000
_BYTES_PER_AGENT = 200  # at one time, in one chain's forest


@dataclass(frozen=True, eq=False)
class Weights:
    """All that changes with the parameters."""

    rule: np.ndarray  # (rows, A)
    odds: np.ndarray  # one for each source cell
    likelihood: np.ndarray  # the tallies' tables
    clumps: np.ndarray  # (2, source cells)

    @cached_property
    def barred(self) -> np.ndarray:
        """The rows at which the rule is invalid. No trajectory may reach one."""
        return np.flatnonzero(~self.rule.any(axis=1))


@dataclass(frozen=True, eq=False)
class Problem:
    """What such moves must share if they are to have one target. Vectors of bounds follow `layout`."""

    model: Model
    observations: Observations
    fermionic: bool
    layout: Layout
    table: RuleTable
    allowed: np.ndarray  # (rows, A): the entries of the rule that can be positive
    open_ended: np.ndarray  # (F,): forms whose readings can pass the end of the table
    sources: Sources
    counted: sparse.csr_array  # each observation's true count
    support: np.ndarray  # (2, observations): bounds on it
    tallies: Tallies
    model_upper: np.ndarray  # floats: what the model alone allows
    lower: np.ndarray
    upper: np.ndarray
    capped: np.ndarray  # (cells,): whether the upper bound on the occupancy is the sampler's own
    weights: Weights
    pilot: Pilot
    stand_in: StandIn | None = None  # if the table is not the rule's own

    @property
    def structure(self) -> Structure:
        """The model's structure."""
        return self.table.structure

    @cached_property
    def contradictory(self) -> bool:
        """Whether the bounds alone rule out every trajectory."""
        unreachable = self.tallies.forms @ self.upper.astype(float) < self.tallies.lower
        return bool(np.any(self.lower > self.upper) or unreachable.any())

    @cached_property
    def _caps(self) -> tuple[Any, ...]:
        """A count that grows by several at a time has reached its cap if one more such step would pass it."""
        tallies, forms = np.flatnonzero(self.tallies.capped), np.flatnonzero(self.open_ended)
        litter = _largest_litter(self.structure)
        return (
            np.where(self.capped, self.upper[: self.layout.n_cells] - litter + 1, np.iinfo(np.int32).max)
            if self.capped.any()
            else (),
            self.tallies.forms[tallies],
            self.tallies.upper[tallies] - litter * _heaviest(self.tallies.forms[tallies]) + 1,
            self.structure.forms[forms],
            self.table.top[forms],
        )

    def at_cap(self, counts: np.ndarray) -> bool:
        """Whether a trajectory reaches one of the sampler's own caps."""
        cell_caps, tallies, tally_caps, forms, tops = self._caps
        return bool(
            (len(cell_caps) and np.any(counts[: len(cell_caps)] >= cell_caps))
            or (len(tally_caps) and np.any(tallies @ counts[: self.layout.size] >= tally_caps))
            or (len(tops) and np.any(forms @ self.layout.split(counts)[0][:-1].T >= tops[:, None]))
        )

    @cached_property
    def has_caps(self) -> bool:
        """Whether the sampler has any cap of its own."""
        return bool(self.capped.any() or self.tallies.capped.any() or self.open_ended.any())

    def fullness(self, counts: np.ndarray) -> float:
        """The greatest share of one of those caps that a trajectory takes up."""
        cell_caps, tallies, tally_caps, forms, tops = self._caps
        shares = [0.0]
        if len(cell_caps):
            shares.append(np.max(counts[: len(cell_caps)] / np.maximum(cell_caps, 1)))
        if len(tally_caps):
            shares.append(np.max(tallies @ counts[: self.layout.size] / np.maximum(tally_caps, 1)))
        if len(tops) and self.layout.steps:
            shares.append(np.max(forms @ self.layout.split(counts)[0][:-1].T / tops[:, None]))
        return float(max(shares))

    def beyond_caps(self, counts: np.ndarray) -> bool:
        """Whether a move that knows no caps has left these tables behind."""
        _, tallies, *_ = self._caps
        return bool(
            (self.capped.any() and np.any(counts > self.upper))
            or (tallies.shape[0] and np.any(tallies @ counts > self.tallies.upper[self.tallies.capped]))
        )

    @cached_property
    def attainable(self) -> np.ndarray:
        """The readings at which each row of the table is judged again, if the rule is invalid at its own."""
        return self.structure.attainable(self.table.row_state, self.table.row_sensed)

    def barred_near(self, counts: np.ndarray, weights: Weights) -> int | None:
        """A barred row that an agent would reach if it sensed one more or one fewer, if there is one."""
        table, occupancy = self.table, self.layout.split(counts)[0][:-1]
        times, states = np.nonzero(occupancy)
        sensed = self.structure.sense(occupancy, times, states)
        for change in np.vstack([unit := np.eye(sensed.shape[1], dtype=int), -unit]):
            rows = table.rows_of(states, np.maximum(sensed + change, 0), times)
            if len(rows := rows[~weights.rule[rows].any(axis=1)]):
                return int(rows[0])
        return None

    def why_barred(self, row: int, model: Model) -> str:
        """What is wrong with the rule in a barred row."""
        try:
            table = self.table
            action_probabilities(
                model, self.structure, table.row_state[[row]], table.row_sensed[[row]], table.row_time[row]
            )
        except ValueError as error:
            return str(error)
        return "the rule is invalid"


def _largest_litter(structure: Structure) -> int:
    """The most agents that one action puts in one state."""
    return int(structure.outcomes.data.max(initial=1))


def _heaviest(forms: sparse.csr_array) -> np.ndarray:
    """The greatest weight in each form."""
    return forms.max(axis=1).toarray().ravel() if forms.shape[0] else np.zeros(0, dtype=np.int64)


def check_memory(
    layout: Layout, threads: int, kept_bytes: float, population: float = 0, tabled: bool = True
) -> None:
    """Refuse a problem that would not fit, before anything of its size is built."""
    for_agents = _BYTES_PER_AGENT * population * (layout.steps + 1) * threads
    need = layout.size * (420.0 + 60 * threads if tabled else 40.0 + 20 * threads) + for_agents + kept_bytes
    agents = f" and {population:,.0f} agents" if population else ""
    subject = f"sampling {layout.n_states:,} states{agents} over {layout.steps:,} steps"
    remedy = (
        f"use fewer {'agents' if population else 'states'}, steps or draws, or take the steps a window at a "
        "time with polyabm.Assimilation"
    )
    check_limit("memory_bytes", need, subject, remedy)


def _cap(scale: float, *sizes: float | np.ndarray) -> np.ndarray:
    return np.minimum(np.ceil(scale * (3 * sum(sizes) + 20)), 2**24)


def _tabulate(
    settings: Sequence[Setting], sources: Sources, cap: float, sparing: bool, steps: int
) -> tuple[RuleTable, np.ndarray, np.ndarray]:
    """The rule's table, its entries that can be positive, and the forms that can pass its end."""
    models = [model for model, _ in settings]
    structure = structure_of(models[0])
    provable = bounds.greatest_readings(
        structure, *bounds.closed_groups(structure, sources, ~structure.leaves_space)
    )
    # A sensor's own cap is kept however high it is, unless the table would be wasteful.
    limit = np.minimum(provable, structure.caps)
    top = np.where((limit <= 4 * cap) | sparing, limit, cap).astype(np.int64)
    rows = (np.append(top, 0)[structure.form_of] + 1.0).prod(axis=1).sum()
    if sparing and rows * len(models) > max(_SPARE_ROWS, 20 * structure.space.size * len(models)):
        raise LimitError("the table is not worth its size")
    if structure.timed_rule and rows * steps * len(models) > _TIMED_ROWS:
        raise LimitError("the table has too many steps")
    table = tabulate(models[0], top, models[1:], steps)
    positive = np.array([table.revalued(model).probabilities > 0 for model in models])
    allowed, (starts, _) = np.asarray(positive.any(axis=0)), table.blocks()
    if len(models) > 1:  # a row that was invalid may be valid at other values
        anywhere = np.repeat(np.logical_or.reduceat(allowed, starts), np.diff(starts, append=len(allowed)), 0)
        allowed = np.where(positive.any(axis=2, keepdims=True).all(axis=0), allowed, anywhere)
        allowed = (
            table.in_any_step(allowed) if structure.timed_rule else allowed
        )  # a parameter may move a date
    return table, allowed, top < limit


def build_problem(
    settings: Sequence[Setting],
    observations: Observations,
    steps: int,
    fermionic: bool = False,
    cap_scale: float = 1.0,
    substitute: Callable[[str, Pilot], StandIn] | None = None,
    sparing: bool = False,
) -> Problem:
    """Lay out the posterior at the first of the `settings`, in arrays that also suit the others.

    Where no table can hold the rule, `substitute` is given the reason, and makes one to stand in for it.
    With `sparing`, that is also done for a table that would merely be large.
    """
    model, parameters = settings[0]
    structure = structure_of(model)
    layout = Layout(steps, structure.space.size, len(structure.actions))
    observations.check_times(steps)
    sources = gather_sources(sources_by_time(model, structure.space, steps), layout.n_states)
    counted, support = layout.counted(observations), supports(observations, [p for _, p in settings])
    implied, heaviest = implied_counts(observations, parameters), _heaviest(counted)
    n_counted = np.maximum(np.diff(observations.weights.indptr), 1)
    # Runs of the model may explode where the observations hold the posterior down, so only its start counts.
    starting = sources.mean[sources.cells < layout.n_states].sum()
    check_memory(layout, 1, 0, max(starting, np.max(support[0] / np.maximum(heaviest, 1), initial=0)))

    pilot = run_pilot([model for model, _ in settings], structure, steps)
    litter = _largest_litter(structure)  # the pilot may have missed a rare, large one
    crowd = max(pilot.largest_cell, litter, float(np.max(implied / n_counted, initial=0)))
    heaviest_form = float(structure.forms.sum(axis=1).max(initial=0))
    reading = max(pilot.largest_reading, min(implied.max(initial=0), crowd * heaviest_form))
    stand_in, reason = None, structure.untabulable
    if has_whole_readings(structure) and (structure.children >= 0).sum(axis=2).max() > 1:
        reason = (
            None  # no whole path can be drawn where agents breed, so a table for each step is worth its size
        )
    if not (reason and substitute):
        try:
            table, allowed, open_ended = _tabulate(
                settings, sources, float(_cap(cap_scale, reading)), sparing, steps
            )
        except LimitError:
            if not substitute:
                raise
            reason = structure.untabulable or "the sensors have too many readings to tabulate"
    if reason and substitute:
        stand_in = substitute(reason, pilot)
        table, allowed, pilot = stand_in.table, stand_in.allowed, stand_in.pilot
        open_ended = np.zeros(len(table.top), dtype=bool)

    starts, block_of = table.blocks()
    possible = np.logical_or.reduceat(allowed, starts)[block_of]
    group, most = bounds.closed_groups(structure, sources, possible)
    lower, upper = bounds.model_bounds(layout, sources, possible, most[group], fermionic)
    bounds.propagate(layout, structure, upper)
    model_upper = upper.astype(np.float32)
    bounds.impose_observations(layout, counted, support, lower, upper)
    bounds.propagate(layout, structure, upper)

    typical = np.minimum(pilot.largest_population, n_counted * pilot.largest_cell) + litter + 6
    tally_caps = _cap(cap_scale, heaviest * typical, implied, 3)
    tallies = gather_tallies(observations, counted, support, counted @ upper, tally_caps, layout.n_cells)
    cap = _cap(cap_scale, crowd)
    return Problem(
        model,
        observations,
        fermionic,
        layout,
        table,
        allowed,
        open_ended,
        sources,
        counted,
        support,
        tallies,
        model_upper,
        lower.astype(np.int32),
        np.minimum(upper, cap).astype(np.int32),
        upper[: layout.n_cells] > cap,
        Weights(table.probabilities, sources.odds, tallies.table(parameters), sources.clumps),
        pilot,
        stand_in,
    )
