"""Raising the sampler's own caps on counts in warm-up, where the chains come near them.

The first caps follow the data and the first parameters, never a prior's tail. How far they have grown is part
of the tuning, so it is fixed after warm-up and saved in checkpoints.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from abm_models import InputError
from abm_models.runtime.archive import Arrays, Header
from abm_models.runtime.kernel import Path, Run, Spread, Step, Trace, Walker
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.mixture import State, Tuning
from polyabm.sampler.scouts import Place, fitting_places
from polyabm.sampler.target import Problem
from polyabm.sampler.target.problem import check_memory

CAPS = "caps"  # the name of their settings, beside those of the moves
_NEAR, _ROOMY = 0.6, 0.3  # the share of a cap that makes it grow, and the share that is wanted afterwards
_MOST_GROWTH, _MOST_AT_FIRST = 64.0, 8.0  # a sweep's cost grows with the square of a cell's count


def growth_of(tuning: Tuning) -> float:
    """The factor by which warm-up has raised the caps."""
    return float(tuning.settings.get(CAPS, {}).get("growth", 1))


def _with_growth(tuning: Tuning, growth: float) -> Tuning:
    return tuning if growth == 1 else replace(tuning, settings=tuning.settings | {CAPS: {"growth": growth}})


class _Gauged(Walker):
    """It also records how near each draw is to the caps."""

    def __init__(self, step: Step, problem: Problem, state: State, n_draws: int) -> None:
        self._walker, self._problem, self._fullness = step(state, n_draws), problem, list[float]()

    @property
    def place(self) -> Place:
        place: Place = self._walker.place
        return place

    @place.setter
    def place(self, place: Place) -> None:
        self._walker.place = place

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        self._walker.advance(rng, draw)

    def record(self) -> None:
        self._walker.record()
        self._fullness.append(self._problem.fullness(self.place[0]))

    def close(self) -> Trace:
        trace = self._walker.close()
        return replace(trace, rows=trace.rows | {"fullness": np.array(self._fullness)})


class GrowingSampler(Sampler):
    """It hands its steps to a sampler under the caps that the tuning has reached."""

    _growth = 1.0  # of its own target's caps
    _grown: Any = None  # the last such sampler

    @property
    def _has_caps(self) -> bool:
        return self.tabled and self.target.problem.has_caps

    def _at(self, growth: float) -> Self:
        """Building it raises `InputError` if the tables would be too large for its moves."""
        if self._is_rung or growth == self._growth:
            return self
        if self._grown is None or self._grown._growth != growth:
            target = self.target.with_caps(self.target.cap_scale * growth / self._growth)
            names, kept = [move.name for move in self.moves], self.quantities
            grown = type(self)(
                target, self.plan, names, dict(kept.given), kept.keep_trajectories, self._start_seconds
            )
            grown._growth, self._grown = growth, grown
        found: Self = self._grown
        return found

    def _allows(self, state: State) -> bool:
        """A reading past the end of a smaller table may have been given another's probabilities."""
        problem, counts = self.target.problem, self.target.layout.counts(state.rows, self.target.structure)
        occupancy, events, _ = problem.layout.split(counts)
        times, states = np.nonzero(occupancy[:-1])
        rows = problem.table.rows_of(states, problem.structure.sense(occupancy, times, states), times)
        return not np.any((self.target.weights(state.free).rule[rows] == 0) & (events[times, states] > 0))

    def _raised(self, growth: float, fullness: float, most: float, states: Sequence[State]) -> float:
        """The growth that leaves room for such a share of the caps, as far as the tables can have it."""
        if fullness <= _NEAR:
            return growth
        wanted = min(growth * 2 ** math.ceil(math.log2(fullness / _ROOMY)), most)
        layout, stand_in = self.target.layout, self.target.problem.stand_in
        agents = max(state.rows[:, 3].sum() for state in states) / (layout.steps + 1)
        while wanted > growth:
            try:
                check_memory(layout, 1, 0, agents * wanted / growth)
                grown = self._at(wanted)
                if bool(grown.target.problem.stand_in) == bool(stand_in) and all(map(grown._allows, states)):
                    return wanted
            except InputError:
                pass
            wanted /= 2
        return growth

    def _after_stage(self, growth: float, run: Run, states: Sequence[State]) -> float:
        """Chains may begin anywhere, so the first half of the first stage does not count."""
        if not self._has_caps or any("fullness" not in chain.trace.rows for chain in run.chains):
            return growth
        fullness = run.rows("fullness")[:, 0 if run.stage else run.n_draws // 2 :].max()
        return self._raised(growth, min(float(fullness), 1), _MOST_GROWTH, states)

    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Tuning, list[State]]:
        """Runs of the model that fit the data get room too, so that the search for modes can go there."""
        tuning, states = super().start(rng, spread)
        if not (self._has_caps and len(self.target.unknowns)):
            return tuning, states
        places = fitting_places(self.target, np.random.default_rng(0))
        fullness = max((self.target.problem.fullness(counts) for counts, _ in places), default=0)
        return _with_growth(tuning, self._raised(1, fullness, _MOST_AT_FIRST, states)), states

    def stepper(self, run: Run) -> Step:
        sampler = self._at(growth_of(run.tuning))
        step = Sampler.stepper(sampler, run)
        return partial(_Gauged, step, sampler.target.problem) if run.warming and self._has_caps else step

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        growth = growth_of(run.tuning)
        tuning, states = Sampler.retune(self._at(growth), run, rng, spread, cut)
        if not self._is_rung and (later := self._after_stage(growth, run, states)) > growth:
            tuning, growth = replace(tuning, settled=False, finished=False), later
        return _with_growth(tuning, growth), states

    def scouts(self, run: Run, rng: np.random.Generator, spread: Spread) -> list[State] | None:
        sampler = self._at(growth_of(run.tuning))
        if sampler is not self:
            return sampler.scouts(run, rng, spread)
        fixed = self.heated(1.0)  # so that their first tuning does not take them back to the first caps
        return Sampler.scouts(fixed, run, rng, spread)

    def path(self, tuning: Tuning) -> Path:
        return Sampler.path(self._at(growth_of(tuning)), tuning)

    def rebased(self, base: Tuning, cold: Run, states: Sequence[Any]) -> Tuning:
        later = self._after_stage(growth := growth_of(base), cold, states)
        return base if later == growth else _with_growth(base, later)

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        """Version 1 took its caps from across the priors, so its chains may be past the first ones."""
        run, target = super().migrated(header, arrays, entropy), self.target
        if not (self._has_caps and len(target.unknowns)):
            return run
        fullness = max(
            target.problem.fullness(target.layout.counts(s.rows, target.structure)) for s in run.states
        )
        return replace(
            run, tuning=_with_growth(run.tuning, self._raised(1, fullness, _MOST_GROWTH, run.states))
        )
