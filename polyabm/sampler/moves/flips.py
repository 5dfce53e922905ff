"""Flips of the polyhedron's basis: the paper's algorithm, which can reach every feasible point.

Alone, they range over all the columns, and a unit is one visit to a feasible state. Beside other moves, a
unit is a run of visits within a block of neighbouring columns, whose temperature can then be high.

Where a table only stands in for the rule, or there are detectors, a unit is always such a run. The flips are
reversible for the tables' density, so a run is a proposal, and is accepted by what they leave out at its
two ends.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from abm_models.runtime.archive import Arrays
from abm_models.support.interrupts import check_stop
from polyabm.polyhedron.flips import BLOCK_SIZE, LONGEST_EXCURSION, FlipChain, FlipSpace, first_penalty
from polyabm.polyhedron.flips.arrays import steered
from polyabm.sampler.compiler import Compiled, compile_problem
from polyabm.sampler.moves.correction import Correction
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings, Stage
from polyabm.sampler.target import Weights

COUNTERS = ("proposed", "accepted", "infeasible", "abandoned")
_LONGEST_ALONE = 1 << 20  # steps in an excursion
_BLOCK_VISITS, _TUNING_VISITS = 150, 2000
_FIRST_RUN, _RUN_ACCEPTANCE = 20.0, 0.4  # of those that are corrected
_SMALL_PROBLEM = 1000  # counts
_VISIT_WORK = 300  # typical, excursions included


class Flips(Move):
    name, purpose = "flips", "they can reach every feasible point"
    knows = frozenset(
        [
            "sensors",
            "births",
            "deaths",
            "arrivals",
            "counts of actions",
            "detectors",
            "detectors of actions",
            "the Fermionic restriction",
            "a held start",
            "negative binomial or zero-inflated counts",
            "time",
            "real weights",
            "sensors that change",
        ]
    )
    irreducible, tabled = True, True

    @cached_property
    def corrected(self) -> bool:
        """Whether the tables are only a part of the target, or stand in for it."""
        return bool(self.target.problem.stand_in or self.target.hearing)

    @cached_property
    def whole(self) -> bool:
        """Whether they range over all the columns at once."""
        return self.alone and not self.corrected

    @property
    def sweep_units(self) -> int:  # type: ignore[override]
        return 1700 if self.whole else 1

    @cached_property
    def laid_out(self) -> tuple[Compiled, FlipSpace]:
        """The polyhedron and its basis. Solving for that may raise `Inconsistent`."""
        compiled, polyhedron = compile_problem(self.target.problem, solve_totals=self.whole)
        return compiled, FlipSpace.of(polyhedron)

    @property
    def block_size(self) -> int:
        """The number of columns that move together."""
        n_columns = self.laid_out[1].n_columns
        return n_columns if self.whole else min(BLOCK_SIZE, n_columns)

    @property
    def visits(self) -> int:
        """In one unit."""
        return 1 if self.whole else min(_BLOCK_VISITS, 10 + self.block_size)

    def first_settings(self, counts: np.ndarray) -> Settings:
        length = {"visits": _FIRST_RUN} if self.corrected else {}
        return {"penalty": first_penalty(self.block_size), **length}

    def first_thin(self, n_agents: float) -> float:
        return 100 + 2 * n_agents if self.whole else 2 + n_agents / 10

    def least_share(self) -> float:
        """Changes say nothing of the barriers that only flips cross, so they get more where that is cheap."""
        share = 0.45 * (self.block_size / max(self.laid_out[1].n_columns, 1)) ** 0.6
        if self.target.spares_table:  # a whole path crosses most of those at once
            share *= min(_SMALL_PROBLEM / self.target.layout.size, 1)
        return float(max(super().least_share(), share))

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        if self.corrected:
            stand_in = self.target.problem.stand_in
            typical = stand_in.rule(self.target.setting(conditions.free)[0]) if stand_in else None
            return partial(CorrectedFlipMover, self, conditions, typical, **settings)
        return partial(FlipMover, self, conditions, **settings)

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        """A short stage may end before the flips' turn."""
        return (
            super().retune(settings, total, stage)
            if total["units"]
            else (settings, _VISIT_WORK * self.visits)
        )

    def sample_stats(self, settings: Settings, totals: Arrays) -> Arrays:
        proposed = totals["proposed"]
        return {
            "flips_proposed": proposed,
            "flip_acceptance_rate": totals["accepted"] / np.maximum(proposed, 1),
            "infeasible_share": totals["infeasible"] / np.maximum(proposed, 1),
            "excursions_abandoned": totals["abandoned"],
            "temperature": np.full(len(proposed), 1 / settings["penalty"]),
        }


def with_own_bounds(space: FlipSpace) -> FlipSpace:
    """The same basis, with bounds that `hold_start` may change."""
    return replace(space, arrays=replace(space.arrays, rows=space.arrays.rows.copy()))


def hold_start(space: FlipSpace, compiled: Compiled, counts: np.ndarray) -> None:
    """Make every point infeasible whose roots at time 0 differ from those in `counts`."""
    layout = compiled.problem.layout
    roots = slice(layout.first_root, layout.first_root + layout.n_states)
    space.arrays.rows["lower"][roots] = space.arrays.rows["upper"][roots] = counts[roots]


class FlipMover(Mover):
    def __init__(self, move: Flips, conditions: Conditions, penalty: float) -> None:
        self._move, self._conditions, (self._compiled, space) = move, conditions, move.laid_out
        if len(conditions.free):  # the first parameters may be far from those that the chains have reached
            scores, target = self._compiled.scores(move.target.weights(conditions.free)), move.target
            roots = target.layout.first_root + target.sources.cells
            space = replace(space, arrays=steered(space.arrays, scores.table, roots, scores.linear[roots]))
        longest = _LONGEST_ALONE if move.whole else LONGEST_EXCURSION
        self._chain = FlipChain(
            with_own_bounds(space) if conditions.held else space, move.block_size, longest, penalty
        )
        self._loaded = self._beyond = False

    def load(self, position: Position, rng: np.random.Generator) -> None:
        counts = position.counts
        if self._move.whole and self._loaded and np.array_equal(counts, self._chain.point[: len(counts)]):
            return  # the proposal weights of all the columns are costly, and depend only on the point
        self._beyond = not self._move.alone and self._compiled.problem.beyond_caps(counts)
        if self._beyond:  # no flip leads there, so none may lead back
            return
        if self._conditions.held:
            hold_start(self._chain.space, self._compiled, counts)
        self._chain.load(self._compiled.point(counts))
        self._loaded = True

    def reweigh(self, position: Position) -> None:
        self._chain.set_scores(self._compiled.scores(position.weights))

    def _run(self, rng: np.random.Generator, visits: int) -> None:
        if rate := self._conditions.rate:
            for done in range(0, visits, _TUNING_VISITS):
                self._chain.tune(rng, min(_TUNING_VISITS, visits - done), rate)
        else:
            self._chain.run(rng, visits)

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        if self._beyond:
            return
        for visits in [n_units] if self._move.whole else [self._move.visits] * n_units:
            self._run(rng, visits)
        position.counts[:] = self._chain.point[: len(position.counts)]

    def adapted(self) -> dict[str, float]:
        return {"penalty": self._chain.penalty} if self._conditions.rate else {}

    def experience(self) -> dict[str, int]:
        return {name: self._chain.counter(name) for name in (*COUNTERS, "work")}


class CorrectedFlipMover(FlipMover):
    """Runs of about `visits` flips on any `typical` probabilities, each accepted or not by the rest."""

    def __init__(
        self, move: Flips, conditions: Conditions, typical: np.ndarray | None, penalty: float, visits: float
    ) -> None:
        super().__init__(move, conditions, penalty)
        self._typical, self._visits, self._correction = typical, visits, Correction(move.target, typical)
        self._score(move.target.problem.weights)

    def _score(self, weights: Weights) -> None:
        rule = weights.rule if self._typical is None else self._typical
        self._chain.set_scores(self._compiled.scores(replace(weights, rule=rule)))

    def reweigh(self, position: Position) -> None:
        self._score(position.weights)
        self._correction.reweigh(position)

    def _propose(
        self, position: Position, rng: np.random.Generator, now: tuple[int, float]
    ) -> tuple[int, float]:
        """One run from a point with this correction. Any forbidden actions that it has may become fewer."""
        self._run(rng, 1 + int(2 * self._visits * rng.random()))
        counts, accepted = self._chain.point[: len(position.counts)], True
        if not np.array_equal(counts, position.counts):
            faults, excess = later = self._correction(position, counts)
            rise = 3.0 * (now[0] - faults) if now[0] else -np.inf if faults else excess - now[1]
            if accepted := rise > -rng.exponential():
                position.counts[:], now = counts, later
            else:
                self._chain.load(self._compiled.point(position.counts))
        growth = math.exp(0.2 * self._conditions.rate * (accepted - _RUN_ACCEPTANCE))
        self._visits = min(max(self._visits * growth, 1.0), 2.0 * self._move.visits)
        return now

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        now = self._correction(position, position.counts)
        for _ in range(0 if self._beyond else n_units):
            now = self._propose(position, rng, now)

    def mend(self, position: Position, rng: np.random.Generator, deadline: float) -> bool:
        """From a trajectory that only the table allows to one that the rule does, if there is time."""
        self.load(position, rng)
        now = self._correction(position, position.counts)
        while now[0] and time.monotonic() < deadline:
            check_stop()
            now = self._propose(position, rng, now)
        return not now[0]

    def adapted(self) -> dict[str, float]:
        return super().adapted() | ({"visits": self._visits} if self._conditions.rate else {})

    def experience(self) -> dict[str, int]:
        return super().experience() | {"work": self._chain.counter("work") + int(self._correction.work)}
