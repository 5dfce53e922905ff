"""The mixture of moves, as one chain runs it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abm_models.runtime.proposals import Walk
from abm_models.support.parallel import check_stop
from polyabm.sampler.moves.protocol import Mover, Position, Settings
from polyabm.sampler.parameters import ParameterUpdate, Updater
from polyabm.sampler.refusals import NEAR, Refusals, count
from polyabm.sampler.target import Target

PARAMETERS = "parameters"  # the name of their update, beside those of the moves
Makers = Mapping[str, Callable[..., Mover]]
_UNIT_WORK = 1000  # of a mover that does not count its own


@dataclass(eq=False)
class State(Walk):
    """A chain's parameters and its sorted rows (time, state, action, count)."""

    rows: np.ndarray
    adapted: dict[str, dict[str, float]]  # by each of its movers, within a stage of warm-up
    refusals: Refusals = field(default_factory=dict)
    recorded: int = 0  # the draws since warm-up


@dataclass(frozen=True, eq=False)
class Tuning:
    """One draw is `cycles` rounds of some units of each move, and then of a parameter update."""

    thin: int  # the units of the leading move in a draw
    units: dict[str, float]  # of each move in a round, the leader first; a fraction is the chance of one more
    settings: dict[str, Settings]
    free: np.ndarray  # typical parameters
    cycles: int = 1
    period: int = 1  # the others wait for every `period`th draw, to spread the cost of taking the state over
    stages_at_limit: int = 0
    settled: bool = False  # whether one more stage of warm-up will do
    finished: bool = False
    n_agents: float = 0.0  # in the first trajectories, counted once for each time


@dataclass(eq=False)
class _Member:
    mover: Mover
    units: float
    free: np.ndarray | None = None  # the parameters that it last heard of
    done: int = 0
    changes: int = 0  # in the occupancy of cells
    seconds: float = 0.0


class Mixture:
    """The working memory of one chain, which changes its `state` as it goes."""

    def __init__(
        self,
        target: Target,
        update: ParameterUpdate,
        tuning: Tuning,
        makers: Makers,
        state: State,
        warming: bool,
    ) -> None:
        self._update, self._tuning, self._state, self._warming = update, tuning, state, warming
        self.position = Position(target, state.free, state.rows, state.refusals)
        self._members = {
            name: _Member(makers[name](**state.adapted.get(name, {})), units)
            for name, units in tuning.units.items()
        }
        self._updater = Updater(update, tuning.settings.get(PARAMETERS, {})) if update.needed else None
        # The times only give shares, and a thread's own clock is slow to read.
        self._clock = time.thread_time if self._updater or len(self._members) > 1 else time.perf_counter
        self._last: _Member | None = None
        self._n_updates = 0
        self._occupancy, self._update_seconds = self.position.counts[: target.layout.n_cells], 0.0

    def _move(self, member: _Member, rng: np.random.Generator) -> None:
        if not (n_units := int(member.units + rng.random())):
            return
        began, before = self._clock(), self._occupancy.copy()
        if member.free is not self.position.free and len(self.position.free):
            member.mover.reweigh(self.position)
        if member is not self._last:
            member.mover.load(self.position, rng)
        member.mover.step(self.position, rng, n_units)
        member.free = self._state.free = self.position.free
        self._last = member
        member.done += n_units
        member.changes += int(np.count_nonzero(before != self._occupancy))
        member.seconds += self._clock() - began

    def _move_parameters(self, updater: Updater, rng: np.random.Generator) -> None:
        began = time.thread_time()
        updater(
            self._state, self.position, rng, self._warming, self._last.mover.panels() if self._last else None
        )
        self._n_updates += 1
        self._update_seconds += time.thread_time() - began

    def _count_barred(self) -> None:
        position, problem = self.position, self.position.target.problem
        if (row := problem.barred_near(position.counts, position.weights)) is not None:
            first = "" if NEAR in position.refusals else problem.why_barred(row, position.setting[0])
            count(position.refusals, NEAR, first)

    def log_likelihoods(self) -> np.ndarray | None:
        """Each component's, if the leading move sums their trajectories out."""
        return next(iter(self._members.values())).mover.log_likelihoods()

    def go(self, counts: np.ndarray, free: np.ndarray) -> None:
        """Put the chain at other counts and parameters, which must be feasible together."""
        self.position.counts[:], self._last = counts, None
        self.position.free = self._state.free = free

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        """Move on by one draw. Movers start afresh with each period, so that a chain can be cut there."""
        tuning, members = self._tuning, list(self._members.values())
        if draw % tuning.period == 0:
            self._last = None
        for _ in range(tuning.cycles):
            check_stop()
            for member in members[:1] if (draw + 1) % tuning.period else members:
                self._move(member, rng)
            if self._updater:
                self._move_parameters(self._updater, rng)
        for member in members * self._warming:
            member.mover.watch()
        if self._update.watches_table and not self._warming and len(self.position.weights.barred):
            self._count_barred()

    def close(self) -> dict[str, Any]:
        """Bring the state up to date, and return each move's totals, under its name."""
        self._state.rows, totals = self.position.rows, {f"{PARAMETERS}/seconds": self._update_seconds}
        if self._updater:
            totals |= {f"{PARAMETERS}/work": self._updater.work, f"{PARAMETERS}/units": self._n_updates}
        if len(self._state.free):
            self._update.check_structure(self._state.free)
        for name, member in self._members.items():
            self._state.adapted[name] = member.mover.adapted()
            own = {"units": member.done, "work": _UNIT_WORK * member.done, "changes": member.changes}
            found = own | {"seconds": member.seconds} | member.mover.experience()
            totals |= {f"{name}/{key}": value for key, value in found.items()}
        return {name: np.array(value) for name, value in totals.items()}
