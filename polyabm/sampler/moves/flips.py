"""Flips of the polyhedron's basis: the paper's algorithm, which can reach every feasible point.

Alone, they range over all the columns, and a unit is one visit to a feasible state. Beside other moves, a
unit is a run of visits within a block of neighbouring columns, whose temperature can then be high.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from abm_models.runtime.archive import Arrays
from polyabm.polyhedron.flips import BLOCK_SIZE, LONGEST_EXCURSION, FlipChain, FlipSpace, first_penalty
from polyabm.sampler.compiler import Compiled, compile_problem
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings, Stage

COUNTERS = ("proposed", "accepted", "infeasible", "abandoned")
_LONGEST_ALONE = 1 << 20  # steps in an excursion
_BLOCK_VISITS, _TUNING_VISITS = 150, 2000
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
            "the Fermionic restriction",
            "a held start",
        ]
    )
    irreducible, tabled, sweep_units = True, True, 1700

    @cached_property
    def laid_out(self) -> tuple[Compiled, FlipSpace]:
        """The polyhedron and its basis. Solving for that may raise `Inconsistent`."""
        compiled, polyhedron = compile_problem(self.target.problem, solve_totals=self.alone)
        return compiled, FlipSpace.of(polyhedron)

    @property
    def block_size(self) -> int:
        """The number of columns that move together."""
        n_columns = self.laid_out[1].n_columns
        return n_columns if self.alone else min(BLOCK_SIZE, n_columns)

    @property
    def visits(self) -> int:
        """In one unit."""
        return 1 if self.alone else min(_BLOCK_VISITS, 10 + self.block_size)

    def first_settings(self, counts: np.ndarray) -> Settings:
        return {"penalty": first_penalty(self.block_size)}

    def first_thin(self, n_agents: float) -> float:
        return 100 + 2 * n_agents

    def least_share(self) -> float:
        """Changes say nothing of the barriers that only flips cross, so they get more where that is cheap."""
        return float(
            max(super().least_share(), 0.45 * (self.block_size / max(self.laid_out[1].n_columns, 1)) ** 0.6)
        )

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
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
        longest = _LONGEST_ALONE if move.alone else LONGEST_EXCURSION
        self._chain = FlipChain(
            with_own_bounds(space) if conditions.held else space, move.block_size, longest, penalty
        )
        self._loaded = False

    def load(self, position: Position, rng: np.random.Generator) -> None:
        counts = position.counts
        if self._move.alone and self._loaded and np.array_equal(counts, self._chain.point[: len(counts)]):
            return  # the proposal weights of all the columns are costly, and depend only on the point
        if self._conditions.held:
            hold_start(self._chain.space, self._compiled, counts)
        self._chain.load(self._compiled.point(counts))
        self._loaded = True

    def reweigh(self, position: Position) -> None:
        self._chain.set_scores(self._compiled.scores(position.weights))

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        chain, rate = self._chain, self._conditions.rate
        for visits in [n_units] if self._move.alone else [self._move.visits] * n_units:
            if rate:
                for done in range(0, visits, _TUNING_VISITS):
                    chain.tune(rng, min(_TUNING_VISITS, visits - done), rate)
            else:
                chain.run(rng, visits)
        position.counts[:] = chain.point[: len(position.counts)]

    def adapted(self) -> dict[str, float]:
        return {"penalty": self._chain.penalty} if self._conditions.rate else {}

    def experience(self) -> dict[str, int]:
        return {name: self._chain.counter(name) for name in (*COUNTERS, "work")}
