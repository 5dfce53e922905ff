"""Path moves in the protocol: whether they apply, what chains share, and the search for a start."""

import time
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from abm_models import simulate
from abm_models.support.parallel import check_stop
from polyabm.sampler.moves.paths import sweep
from polyabm.sampler.moves.paths.mover import PathMover
from polyabm.sampler.moves.paths.roster import slots_by_quota
from polyabm.sampler.moves.paths.shared import Layouts
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings

_MOST_STEPS = 10**8  # of all the agents together
_PENALTIES = (30.0, 30.0, 30.0, 2.0, 4.0, 8.0)  # for each fault, in turn: the mild ones shake a stall loose
_PATIENCE = 300  # sweeps without fewer faults


class PathDraws(Move):
    name, purpose = "paths", "no action leaves more than one agent, so each path can be drawn whole"
    knows = frozenset(
        [
            "sensors",
            "deaths",
            "arrivals",
            "counts of actions",
            "the Fermionic restriction",
            "a held start",
            "time",
            "real weights",
            "sensors that change",
        ]
    )

    def declines(self) -> str | None:
        if reason := super().declines():
            return reason
        n_agents = slots_by_quota(self.target, False).sum()
        if n_agents * (self.target.steps + 1) > _MOST_STEPS:
            return f"they would follow {n_agents:,} agents one by one"
        return None

    @cached_property
    def layouts(self) -> Layouts:
        """The arrays of all chains."""
        return Layouts(self.target, capped=not self.alone)

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        return partial(PathMover, self.layouts, conditions.held)

    def _simulated(self, rng: np.random.Generator, free: np.ndarray) -> Position | None:
        """A trajectory of the model, unless it has more agents than there are slots."""
        target, roster = self.target, self.layouts.usual.roster
        position = Position(target, free, np.zeros((0, 4), dtype=np.int32))
        occupancy, events, roots = target.layout.split(position.counts)
        run = simulate(position.setting[0], target.steps, rng)
        occupancy[:], events[:] = run.occupancy.reshape(occupancy.shape), run.actions.reshape(events.shape)
        position.rows = position.rows  # this works out the roots
        room = np.bincount(roster.roots["cell"][roster.slots["first_root"]], minlength=roots.size)
        unbounded = target.sources.cells[np.isinf(target.sources.quota_upper[target.sources.quota])]
        return None if np.any(roots.ravel()[unbounded] >= room[unbounded]) else position

    def find_start(self, rng: np.random.Generator, free: np.ndarray, deadline: float) -> np.ndarray | None:
        """Draw whole paths, from a simulation on, with a penalty in place of each zero in others' terms."""
        if (position := self._simulated(rng, free)) is None:
            return None
        mover, fewest, stalled = PathMover(self.layouts, False), np.inf, 0
        mover.load(position, rng)
        while stalled < _PATIENCE and time.monotonic() < deadline:
            check_stop()
            mover.paths.now["penalty"] = _PENALTIES[stalled % len(_PENALTIES)]
            sweep.reweigh(mover.paths, False)
            sweep.sweep(mover.paths, 1, True)
            if not (faults := sweep.count_faults(mover.paths)):
                return position.counts
            fewest, stalled = min(fewest, faults), 0 if faults < fewest else stalled + 1
        return None
