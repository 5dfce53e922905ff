"""Driving all the chains together: starting them, warming them up, and drawing in rounds."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from abm_models.support.parallel import map_tasks
from polyabm.polyhedron.flips import first_penalty
from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.parameters import ParameterWalk
from polyabm.sampler.segment import ChainState, Segment, joined, run_segment
from polyabm.sampler.start import find_start
from polyabm.sampler.warmup import Progress, after_stage, first_tuning, next_stage

_ROUND_SECONDS = 2.0  # longer on an executor, where each round sends the problem again
_FIRST_STEP = 0.1  # of the parameters' walk, on the unconstrained scale


@dataclass(eq=False)
class Run:
    """All that a checkpoint must hold. `kept` has each chain's segments since warm-up."""

    states: list[ChainState]
    tuning: Tuning
    progress: Progress
    target: int  # the number of draws that the run is heading for
    kept: list[list[Segment]] = field(default_factory=list)

    @property
    def n_draws(self) -> int:
        """The number of draws that each chain has kept."""
        return sum(len(segment.draws["at_cap"]) for segment in self.kept[0]) if self.kept else 0

    def segments(self) -> list[Segment]:
        """Each chain's kept draws, as one segment."""
        self.kept = [[joined(segments)] if len(segments) > 1 else segments for segments in self.kept]
        return [segments[0] for segments in self.kept]


def chain_state(engine: Engine, counts: np.ndarray, rng: np.random.Generator) -> ChainState:
    """A new chain at these feasible counts."""
    walk = ParameterWalk(
        engine.unknowns.free(engine.first_values), _FIRST_STEP * np.eye(len(engine.unknowns))
    )
    positions = np.flatnonzero(counts)
    return ChainState(positions, counts[positions], rng, first_penalty(engine.block_size), walk)


def _start(engine: Engine, seconds: float, task: tuple[int, np.random.SeedSequence]) -> ChainState:
    rng = np.random.default_rng(task[1])
    counts = find_start(engine.compiled, engine.forest, engine.space, task[0], rng, seconds)
    state = chain_state(engine, counts, rng)
    if len(engine.unknowns):
        state.walk.disperse(engine.problem, engine.unknowns, counts, rng)
    return state


class Driver:
    """Runs rounds of a few seconds each, so that progress shows and an interruption loses little."""

    def __init__(self, engine: Engine, jobs: int | None, executor: Executor | None) -> None:
        self.engine = engine
        self._map: Callable[..., list] = partial(map_tasks, jobs=jobs, executor=executor)
        self._round_seconds = _ROUND_SECONDS * (1 if executor is None else 5)
        self._seconds_per_draw = math.inf

    def start(self, seeds: list[np.random.SeedSequence], seconds: float, draws: int, thin: int | None) -> Run:
        """Find a different feasible start for each chain."""
        states = self._map(partial(_start, self.engine, seconds), list(enumerate(seeds)))
        return Run(states, *first_tuning(self.engine, states, thin), draws)

    def _rounds(self, run: Run, n_draws: int, rate: float) -> Iterator[list[Segment]]:
        engine, states = self.engine, run.states
        forest = engine.guided_forest(run.tuning) if engine.local else engine.forest
        while n_draws:
            # Warm-up sums floats over a stage, so there the cuts must not depend on the clock.
            size = min(n_draws, 20 if rate else max(2, int(self._round_seconds / self._seconds_per_draw)))
            size = min(n_draws, size + -size % run.tuning.period)
            began = time.monotonic()
            segments = self._map(partial(run_segment, engine, run.tuning, forest, size, rate), states)
            self._seconds_per_draw = (time.monotonic() - began + 1e-6) / size
            states, n_draws = [segment.state for segment in segments], n_draws - size
            yield segments

    def warm_up(self, run: Run, warmup: int | None, thin: int | None, tick: Callable[[int], bool]) -> Run:
        """One stage of warm-up. `tick` hears of each round's draws, and ends the stage by returning False."""
        rounds = []
        for segments in self._rounds(run, *next_stage(run.progress, warmup)):
            rounds.append(segments)
            if not tick(len(segments[0].draws["at_cap"])):
                break
        tuning, progress = after_stage(self.engine, run.tuning, run.progress, rounds, warmup, thin)
        states, penalty = [s.state for s in segments], float(np.mean([s.state.penalty for s in segments]))
        for state in states:
            state.penalty = penalty
        if progress.thin > run.progress.thin:
            self._seconds_per_draw *= progress.thin / run.progress.thin
        return Run(states, tuning, progress, run.target)

    def draw(self, run: Run) -> Iterator[Run]:
        """Draw towards the target, yielding the run as it stands after each round."""
        for segments in self._rounds(run, max(run.target - run.n_draws, 0), 0.0):
            kept = []
            for earlier, segment in zip(run.kept or [[] for _ in segments], segments, strict=True):
                # Every segment has sums over all the cells, so fold them together before they add up.
                kept.append([*earlier, segment] if len(earlier) < 8 else [joined([*earlier, segment])])
            run = Run([segment.state for segment in segments], run.tuning, run.progress, run.target, kept)
            yield run
