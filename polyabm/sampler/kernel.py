"""The polyhedral sampler, as a kernel for the runner."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays, Header
from abm_models.runtime.kernel import Kernel, Plan, Run, Spread, Step, Trace
from polyabm.polyhedron import Inconsistent
from polyabm.results import Posterior, Record
from polyabm.results.derived import Derived
from polyabm.sampler import warmup
from polyabm.sampler.migration import migrated_run
from polyabm.sampler.mixture import Makers, Mixture, State, Tuning
from polyabm.sampler.moves import AUTO, Flips, Lineages, choose_moves
from polyabm.sampler.moves.protocol import Conditions
from polyabm.sampler.parameters import ParameterUpdate
from polyabm.sampler.quantities import TOTALS, Quantities, Statistic
from polyabm.sampler.refusals import after_warm_up
from polyabm.sampler.results import record_of
from polyabm.sampler.start import explain_conflict, find_start
from polyabm.sampler.target import Target

_FIRST_STEP = 0.1  # of the parameters' walk, on the unconstrained scale


class Sampler(Kernel[Posterior]):
    """A mixture of the moves with these `names`, or of all that apply. `seed` is only recorded."""

    name, state_type, tuning_type = "sample", State, Tuning
    batch = 20
    derived = Derived()

    def __init__(
        self,
        target: Target,
        plan: Plan,
        names: Sequence[str] = (),
        statistics: Mapping[str, Statistic] | None = None,
        keep_trajectories: bool = False,
        start_seconds: float = 120.0,
        seed: str | None = None,
        preferred: Sequence[str] = (),
    ) -> None:
        self.target, self.plan, self._start_seconds = target, plan, start_seconds
        self.attributes = {"seed": seed, "moves": ", ".join(names) or AUTO}
        self.moves = choose_moves(target, names, preferred)
        self.update, self.tabled = ParameterUpdate(target, self.moves), any(m.tabled for m in self.moves)
        self.quantities = Quantities(target, statistics, keep_trajectories, self.tabled)
        # The search for a start uses these two, whether or not they were chosen.
        self.lineages = next((m for m in self.moves if isinstance(m, Lineages)), Lineages(target, False))
        self.flips = next((m for m in self.moves if isinstance(m, Flips)), Flips(target, False))
        if self.tabled and target.problem.contradictory:
            explain_conflict(target.problem, start_seconds)

    def inputs(self) -> dict[str, Any]:
        target = self.target
        return {
            "model": target.model,
            "observations": target.observations,
            "priors": list(target.unknowns.priors.items()),
            "statistics": self.quantities.given,
            "keep_trajectories": self.quantities.keep_trajectories,
            "moves": self.attributes["moves"],
            **{name: getattr(target, name) for name in ("steps", "fermionic", "cap_scale")},
        }

    def state_at(self, counts: np.ndarray, free: np.ndarray) -> State:
        """A new chain at these feasible counts and parameters."""
        return State(free, _FIRST_STEP * np.eye(len(free)), 0, self.target.layout.rows(counts), {})

    def _start(self, task: tuple[int, np.random.Generator]) -> State:
        counts, free = (
            find_start(self.lineages, self.flips, *task, self._start_seconds, self.moves),
            self.target.first_free,
        )
        return self.state_at(counts, self.update.dispersed(counts, task[1]) if len(free) else free)

    def start(self, rng: np.random.Generator, spread: Spread) -> tuple[Tuning, list[State]]:
        try:
            # Built here, these serve every chain, and a conflict among the equalities shows at once.
            _ = (
                self.lineages in self.moves and self.lineages.forest,
                self.flips in self.moves and self.flips.laid_out,
            )
            states = spread(self._start, list(enumerate(rng.spawn(self.plan.chains))))
        except Inconsistent:
            explain_conflict(self.target.problem, self._start_seconds)
        return warmup.first_tuning(self.moves, states, self.plan.thin), states

    def stage_length(self, run: Run) -> int:
        return warmup.stage_length(run, self.plan.warmup)

    def period(self, tuning: Tuning) -> int:
        return tuning.period

    def makers(self, tuning: Tuning, rate: float = 0.0, held: bool = False) -> Makers:
        """Prepare each move."""
        conditions = Conditions(tuning.free, rate, held)
        return {move.name: move.prepare(tuning.settings[move.name], conditions) for move in self.moves}

    def stepper(self, run: Run) -> Step:
        makers = self.makers(run.tuning, rate=0.5 / (1 + run.stage) * run.warming)
        return partial(self._step, run.tuning, makers, run.warming)

    def _step(
        self,
        tuning: Tuning,
        makers: Makers,
        warming: bool,
        state: State,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Trace:
        mixture = Mixture(self.target, self.update, tuning, makers, state, warming)
        rows, values, kept = self.quantities.blank(n_draws), [], []
        for draw in range(n_draws):
            mixture.advance(rng, draw)
            self.quantities.record(mixture.position.counts, rows, draw)
            values.append(self.target.unknowns.values(state.free) if len(state.free) else ())
            if self.quantities.keep_trajectories and not warming:
                kept.append(mixture.position.rows)
        rows["parameters"], totals = np.array(values), {name: rows.pop(name) for name in TOTALS}
        if kept:
            rows |= {"trajectory": np.vstack(kept), "trajectory_size": np.array([len(each) for each in kept])}
        if warming:
            rows |= {
                "batch_mean": totals["sums"][None, ..., 0] / np.float32(n_draws),
                "batch_size": np.array([n_draws]),
            }
        return Trace(n_draws, rows, mixture.close() | ({} if warming else totals))

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        tuning = warmup.after_stage(self.moves, run, self.plan, self.quantities.kind_of, self.update)
        return tuning, [
            replace(state, adapted={}, refusals=after_warm_up(state.refusals)) for state in run.states
        ]

    def record(self, run: Run) -> Record:
        """What the run has produced."""
        record = record_of(self.moves, self.quantities, run, chosen=self.attributes["moves"] == AUTO)
        return replace(record, attributes={**record.attributes, **self.attributes}, targets=self.plan.targets)

    def result(self, run: Run, interrupted: bool = False) -> Posterior:
        return Posterior.from_record(
            replace(self.derived.added_to(self.record(run)), interrupted=interrupted)
        )

    def hopeless(self, run: Run) -> bool:
        return bool(run.rows("at_cap").any())

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        given = self.inputs() | vars(self.plan) | self.attributes | {"statistics": self.quantities.names}
        return migrated_run(header, arrays, self.moves, given, entropy)
