"""One chain, for a number of draws.

A chain's future depends only on its `ChainState`, so a run may be cut into segments at the end of any
period, and go on on any machine, without changing a draw.
"""

import copy
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyabm.polyhedron.flips import FlipChain
from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.moves.lineages.arrays import Forest, set_weights
from polyabm.sampler.moves.lineages.counts import add_rule
from polyabm.sampler.moves.lineages.mover import LineageMover
from polyabm.sampler.parameters import ParameterWalk
from polyabm.sampler.target import Weights

FLIP_COUNTERS = ("proposed", "accepted", "infeasible", "abandoned")
_LONGEST_EXCURSION = {True: 3000, False: 1 << 20}  # within a block, and over all columns
_TUNING_VISITS = 2000


@dataclass(eq=False)
class ChainState:
    """The non-zero counts of the trajectory, and all else that changes from draw to draw."""

    positions: np.ndarray
    counts: np.ndarray
    rng: np.random.Generator
    penalty: float
    walk: ParameterWalk

    def dense(self, size: int) -> np.ndarray:
        """The vector of counts."""
        counts = np.zeros(size, dtype=np.int32)
        counts[self.positions] = self.counts
        return counts


@dataclass(eq=False)
class Segment:
    """The state after some draws, what was recorded of them, and (in warm-up) what tuning needs."""

    state: ChainState
    draws: dict[str, np.ndarray]
    cpu_seconds: float
    experience: dict[str, np.ndarray]


class Chain:
    """The working memory of one chain. With a `rate` above 0 it is warming up, and adapts as it goes."""

    def __init__(
        self, engine: Engine, tuning: Tuning, forest: Forest, state: ChainState, rate: float
    ) -> None:
        self.engine, self.tuning, self.rate = engine, tuning, rate
        self.rng, self.walk = copy.deepcopy(state.rng), copy.copy(state.walk)
        self.flips = FlipChain(
            engine.space, engine.block_size, _LONGEST_EXCURSION[engine.local], state.penalty
        )
        if rate and engine.local:
            forest = replace(forest, spent=np.zeros(len(forest.cells), dtype=np.float32))
        self.lineage = LineageMover(engine.problem, forest, tuning.mixture) if engine.local else None
        self.counts = state.dense(engine.problem.layout.size)
        self._flips_loaded = False
        self._unscored: Weights | None = None  # weights that the flips have yet to hear of
        self.n_blocks = 0
        self.changed = np.zeros(2)  # cells whose occupancy the lineage moves, and the flips, have changed
        if len(engine.unknowns):
            self._set_weights(engine.weights(self.walk.free))

    def _set_weights(self, weights: Weights) -> None:
        self._unscored = weights
        if self.lineage:
            set_weights(self.lineage.forest, weights)

    def _sweep(self, lineage: LineageMover, replant: bool) -> None:
        if replant:
            lineage.load(self.counts, self.rng)
        lineage.sweep(self.rng, self.tuning.sweeps)
        lineage.store(self.counts)
        self._flips_loaded = False

    def _flip(self) -> None:
        n_blocks, visits = int(self.tuning.blocks + self.rng.random()), self.tuning.visits
        if n_blocks == 0:
            return
        self.n_blocks += n_blocks
        if self._unscored:
            self.flips.set_scores(self.engine.compiled.scores(self._unscored))
            self._unscored = None
        if not self._flips_loaded:
            self.flips.load(self.engine.compiled.point(self.counts))
        for _ in range(n_blocks):
            if self.rate:
                for done in range(0, visits, _TUNING_VISITS):
                    self.flips.tune(self.rng, min(_TUNING_VISITS, visits - done), self.rate)
            else:
                self.flips.run(self.rng, visits)
        self.counts[:], self._flips_loaded = self.flips.point[: len(self.counts)], True

    def _occupancy(self) -> np.ndarray:
        return self.counts[: self.engine.problem.layout.n_cells if self.rate else 0].copy()

    def advance(self, draw: int | None = None) -> None:
        """Move on by one draw. Within a period, given the draw's number, the forest stays planted."""
        engine, period = self.engine, self.tuning.period
        replant, flip = (True, True) if draw is None else (draw % period == 0, (draw + 1) % period == 0)
        for cycle in range(self.tuning.cycles):
            before = self._occupancy()
            if self.lineage:
                self._sweep(self.lineage, self._flips_loaded if cycle else replant)
            between = self._occupancy()
            if flip:
                self._flip()
            if self.rate:
                self.changed += (
                    np.count_nonzero(before != between),
                    np.count_nonzero(between != self._occupancy()),
                )
            if len(engine.unknowns) and (
                weights := self.walk.update(
                    engine.problem, engine.unknowns, engine.changing, self.counts, self.rng, self.rate > 0
                )
            ):
                self._set_weights(weights)

    def state(self) -> ChainState:
        """Where the chain stands."""
        positions = np.flatnonzero(self.counts)
        return ChainState(positions, self.counts[positions], self.rng, self.flips.penalty, self.walk)


def _sparse_trajectory(engine: Engine, counts: np.ndarray) -> np.ndarray:
    """Rows of (position, count) for the final occupancy and the events."""
    layout = engine.problem.layout
    positions = layout.n_acting + np.flatnonzero(counts[layout.n_acting : layout.first_root])
    return np.stack([positions, counts[positions]], axis=1).astype(np.int32)


def run_segment(
    engine: Engine, tuning: Tuning, forest: Forest, n_draws: int, rate: float, state: ChainState
) -> Segment:
    """Take `n_draws` draws from `state`, which is left as it was."""
    began, problem = time.thread_time(), engine.problem
    chain, draws, kept = Chain(engine, tuning, forest, state, rate), engine.quantities.blank(n_draws), []
    draws["parameters"], draws["at_cap"] = np.zeros((n_draws, len(engine.unknowns))), np.zeros(n_draws, bool)
    flips = np.zeros((n_draws + 1, len(FLIP_COUNTERS)), dtype=np.int64)
    watching = chain.lineage if rate else None
    rule = np.zeros(problem.layout.n_acting * problem.layout.n_actions * bool(watching), dtype=np.float32)
    tallies = np.zeros(len(problem.tallies.lower))
    for draw in range(n_draws):
        chain.advance(draw)
        engine.quantities.record(chain.counts, draws, draw)
        if len(engine.unknowns):
            draws["parameters"][draw] = engine.unknowns.values(chain.walk.free)
        draws["at_cap"][draw] = problem.at_cap(chain.counts)
        flips[draw + 1] = [chain.flips.counter(name) for name in FLIP_COUNTERS]
        if watching:
            add_rule(watching.forest, rule)
            tallies += watching.forest.tallies["value"][: len(tallies)]
        elif engine.quantities.keep_trajectories and not rate:
            kept.append(_sparse_trajectory(engine, chain.counts))
    if len(engine.unknowns):
        chain.walk.check_structure(problem, engine.unknowns)
    draws["flips"] = np.diff(flips, axis=0)
    draws["trajectory_sizes"] = np.array([len(entries) for entries in kept], dtype=np.int64)
    draws["trajectory_entries"] = np.vstack([np.zeros((0, 2), dtype=np.int32), *kept])
    experience: dict[str, Any] = {
        "rule": rule,
        "tallies": tallies,
        "changed": chain.changed,
        "blocks": np.array(chain.n_blocks),
    }
    experience["flip_work"] = np.array(chain.flips.counter("work"))
    if chain.lineage:
        experience["lineage_work"] = chain.lineage.forest.now["work"][0]
        experience["spent"] = chain.lineage.forest.spent
        experience |= {name: chain.lineage.mixture[name] for name in ("proposed", "accepted")}
    return Segment(chain.state(), draws, time.thread_time() - began, experience)


def joined(segments: list[Segment]) -> Segment:
    """Consecutive segments of one chain, as one."""
    draws = {
        name: sum(s.draws[name] for s in segments)
        if name == "sums"
        else np.concatenate([s.draws[name] for s in segments])
        for name in segments[0].draws
    }
    experience = {name: sum(s.experience[name] for s in segments) for name in segments[0].experience}
    return Segment(segments[-1].state, draws, sum(s.cpu_seconds for s in segments), experience)  # type: ignore[arg-type]
