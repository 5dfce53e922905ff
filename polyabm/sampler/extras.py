"""What only the kept draws record: the past occupancy in some of them, and what checks of a model need."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm_models.language.removals import Given
from abm_models.runtime.archive import Arrays
from abm_models.runtime.kernel import Run
from abm_models.support.errors import InputError, one_of
from abm_models.support.limits import check_limit
from polyabm.results.record import History, Pointwise, Record, history_stride
from polyabm.sampler.moves.protocol import Move, Position
from polyabm.sampler.target import Target

_AT_ONCE = 1 << 20  # draws × observations
_REPLICATES = 0x5EED  # a key of the run's seed that no chain uses
_CONDITIONAL = (
    "The log_likelihood is of each observation given the trajectory, and {n:,} of the observations rule some "
    "trajectories out, as an exact or binomial count does. loo overrates how well those are predicted, and "
    "its Pareto k may not show it. To compare such models, hold observations back, or use temper=True."
)
_NOT_KEPT = "The run began in an earlier release, so it has no log_likelihood or posterior_predictive."
_ONE_PART = (
    "The problem is a single component, so log_likelihood has one number for each draw, which loo cannot "
    "use. log_likelihood='observation' gives one for each observation, given the trajectory."
)


class Checks:
    """ArviZ's `log_likelihood` and `posterior_predictive`, if asked for. `leader` is the first move."""

    def __init__(
        self, target: Target, leader: Move | None = None, pointwise: Any = False, predictive: Any = False
    ) -> None:
        if not isinstance(pointwise, bool | np.bool_):
            one_of("log_likelihood by", pointwise, ("component", "observation"))
        if not isinstance(predictive, bool | np.bool_):
            raise InputError(f"posterior_predictive must be True or False, not {predictive!r:.40}")
        self._layout, self._observations, self.predictive = target.layout, target.recorded, bool(predictive)
        self._first_named = target.settings[0][1]
        if (pointwise or predictive) and not len(self._observations):
            raise InputError("log_likelihood and posterior_predictive need observations, and there are none")
        if predictive and all(item.noise.count is None for item in self._observations):
            raise InputError(
                "posterior_predictive replicates counts, and no observation is one; leave it out"
            )
        self._components = leader.components if leader and pointwise and pointwise != "observation" else None
        if pointwise == "component" and self._components is None:
            raise InputError(
                "log_likelihood='component' needs the exact likelihood, which this run does not use; "
                "log_likelihood=True gives each observation's, given the trajectory"
            )
        self.by = None if not pointwise else "observation" if self._components is None else "component"
        self._forms = self._batch = None
        if predictive or self.by == "observation":
            self._forms, self._batch = target.layout.counted(self._observations), self._observations.batch()

    def _identity(self) -> Any:
        """What a checkpoint compares."""
        return self.by, self.predictive

    def check_size(self, n_draws: int) -> None:
        """Refuse a run whose groups would not fit in memory."""
        parts = len(self._components[0]) if self._components else 0
        needed = 24.0 * n_draws * (parts + len(self._observations) * 2 * (self._batch is not None))
        check_limit("memory_bytes", needed, "the checks of the model", "use fewer draws, or leave them out")

    def row(self, position: Position, log_likelihoods: Callable[[], Any]) -> Arrays:
        """What is kept of one draw. Reports are simulated later, so that asking for them changes no draw."""
        row = {"component_logs": np.array(log_likelihoods(), dtype=float)} if self._components else {}
        if self._forms is not None:
            row["true_counts"] = self._true_counts(position)
            named = position.setting[1]
            row["named"] = np.fromiter(map(named.__getitem__, self._observations.parameter_names), float)
        return row

    def _true_counts(self, position: Position) -> np.ndarray:
        assert self._forms is not None
        true = np.asarray(self._forms @ position.counts, dtype=np.int64)
        if detectors := self._observations.detectors:
            true, matrix = true.astype(float), detectors.matrix(position.setting[0])
            true[detectors.rows] = detectors.true(matrix, *self._layout.split(position.counts)[:2])
        return true

    def _each(self, run: Run, work: Callable[..., np.ndarray]) -> np.ndarray:
        """`work` on the true counts and the named values, for some draws of one chain at a time."""
        true, named, size = (
            run.rows("true_counts"),
            run.rows("named"),
            _AT_ONCE // len(self._observations) + 1,
        )
        spans = [slice(first, first + size) for first in range(0, true.shape[1], size)]
        return np.stack(
            [np.concatenate([work(true[c, s], named[c, s]) for s in spans]) for c in range(len(true))]
        )

    def _restricted(self) -> int:
        """The number of observations that give some true counts no likelihood."""
        return sum(item.noise.support(self._first_named) != (0, np.inf) for item in self._observations)

    def added_to(self, record: Record, run: Run) -> Record:
        """The record with the groups that were asked for, and what a reader of them must know."""
        notes, batch = list(record.notes), self._batch
        if (self.by or self.predictive) and not {"component_logs", "named"} & set(run.chains[0].trace.rows):
            return replace(record, notes=[*notes, _NOT_KEPT])
        if self._components:
            labels, component_of = self._components
            found = Pointwise(
                run.rows("component_logs"), "component", labels, component_of[: len(self._observations)]
            )
            record, notes = replace(record, log_likelihood=found), notes + [_ONE_PART] * (len(labels) == 1)
        elif self.by and batch:
            rows = np.flatnonzero([not isinstance(item.noise.function, Given) for item in self._observations])
            found = Pointwise(self._each(run, batch.log_likelihood)[..., rows], "observation", rows)
            record = replace(record, log_likelihood=found)
            notes += [_CONDITIONAL.format(n=n) for n in [self._restricted()] if n]
        if self.predictive and batch:
            rng = np.random.default_rng(np.random.SeedSequence(run.entropy, spawn_key=(_REPLICATES,)))
            record = replace(record, replicates=self._each(run, partial(batch.draw, rng=rng)))
        return replace(record, notes=notes)


class Extras:
    """One chain's, over a stretch of draws. Its `state` counts the draws that it has `recorded`."""

    def __init__(self, target: Target, checks: Checks, map_type: Any, state: Any, warming: bool) -> None:
        self._layout, self._checks, self._state, self._warming = target.layout, checks, state, warming
        space = target.structure.space
        # Where the states are the kinds, the populations already say everything.
        self._keeps_history = target.steps > 0 and space.names != (space.kind,) and space.size > 1
        self._history, self._type = list[np.ndarray](), map_type
        self._rows: list[Arrays] = []
        self._first = state.recorded = 0 if warming else state.recorded

    def record(self, position: Position, log_likelihoods: Callable[[], Any]) -> None:
        """Add a draw."""
        if self._warming:
            return
        stride = history_stride(self._layout.steps, self._layout.n_states, self._state.recorded + 1)
        if self._keeps_history and self._state.recorded % stride == 0:
            self._history.append(position.counts[: self._layout.n_acting].astype(self._type))
        self._state.recorded += 1
        if row := self._checks.row(position, log_likelihoods):
            self._rows.append(row)

    def rows(self) -> Arrays:
        """For the trace."""
        found = {name: np.stack([row[name] for row in self._rows]) for name in next(iter(self._rows), ())}
        if self._keeps_history and not self._warming:
            layout, serial = self._layout, np.arange(self._first, self._state.recorded)
            kept = [n % history_stride(layout.steps, layout.n_states, n + 1) == 0 for n in serial.tolist()]
            found["history"] = np.array(self._history, self._type).reshape(-1, layout.steps, layout.n_states)
            found["history_serial"] = np.where(kept, serial, -1)
        return found


def history_of(run: Run) -> History | None:
    """Evenly spaced draws of those that the chains kept. A run that an earlier release began has none."""
    if any("history" not in chain.trace.rows for chain in run.chains):
        return None
    serial, shape = run.rows("history_serial"), run.chains[0].trace.rows["history"].shape[1:]
    stride = history_stride(shape[0], shape[1], max(int(serial.max()), 0) + 1)
    if not len(draws := np.flatnonzero(((serial >= 0) & (serial % stride == 0)).all(axis=0))):
        return None
    places = (np.cumsum(serial >= 0, axis=1) - 1)[:, draws]
    counts = np.stack(
        [chain.trace.rows["history"][own] for chain, own in zip(run.chains, places, strict=True)]
    )
    return History(draws, counts.astype(np.min_scalar_type(-1 - int(counts.max()))))
