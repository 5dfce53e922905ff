"""The polyhedral sampler, as a kernel for the runner."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.observations.softened import softened, tempered
from abm_models.runtime.archive import Arrays, Header
from abm_models.runtime.convergence.stillness import probe_map
from abm_models.runtime.kernel import Kernel, Path, Plan, Run, Spread, Step, walk
from polyabm.polyhedron import Inconsistent
from polyabm.results import Posterior, Record
from polyabm.results.derived import Derived
from polyabm.sampler import warmup
from polyabm.sampler.migration import migrated_run
from polyabm.sampler.mixture import Makers, State, Tuning
from polyabm.sampler.moves import AUTO, Flips, Lineages, choose_moves
from polyabm.sampler.moves.protocol import Conditions
from polyabm.sampler.parameters import ParameterUpdate
from polyabm.sampler.quantities import Quantities, Statistic
from polyabm.sampler.refusals import after_warm_up
from polyabm.sampler.results import record_of
from polyabm.sampler.scouts import (
    Fit,
    Place,
    explodes,
    feasible_near,
    from_prior,
    likely_places,
    most_draws,
    simulated,
)
from polyabm.sampler.start import explain_conflict, find_start
from polyabm.sampler.target import Target
from polyabm.sampler.walker import SampleWalker

_FIRST_STEP = 0.1  # of the parameters' walk, on the unconstrained scale
_SCOUTS, _FRESH_SCOUTS, _CLIMB = 12, 4, 10  # from runs of the model, and built afresh; their first draws
_MOST_TRIES, _TRIED_COUNTS = 40, 8000  # runs of the model for each offer to a ladder, and their total size
_FEW_STATES = 64  # so that each is a feature


def _climbed(step: Step, task: tuple[State, np.random.Generator]) -> State:
    walk(step, *task, _CLIMB)
    return replace(task[0], adapted={})


class Sampler(Kernel[Posterior]):
    """A mixture of the moves with these `names`, or of all that apply. `seed` is only recorded."""

    name, state_type, tuning_type = "sample", State, Tuning
    batch = 20
    derived = Derived()
    _is_rung = False  # of a ladder, and so keeping its first thinning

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
        self.threads_pay = self.moves[0].threads_pay()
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
            "observations": target.recorded if target.recorded.detectors else target.observations,
            "priors": list(target.unknowns.priors.items()),
            "statistics": self.quantities.given,
            "keep_trajectories": self.quantities.keep_trajectories,
            "moves": self.attributes["moves"],
            **{name: getattr(target, name) for name in ("steps", "fermionic", "cap_scale")},
        }

    def state_at(self, counts: np.ndarray, free: np.ndarray) -> State:
        """A new chain at these feasible counts and parameters."""
        return State(free, _FIRST_STEP * np.eye(len(free)), 0, self.target.layout.rows(counts), {})

    def _state_near(self, task: tuple[np.ndarray | None, np.ndarray, np.random.Generator]) -> State | None:
        """A chain at some parameters, with feasible counts near those given, if any can soon be found."""
        near, free, rng = task[0], self.moves[0].climbed(task[1]), task[2]
        counts = feasible_near(self.moves, self.fit, near, free, rng, self._start_seconds / 10)
        return None if counts is None else self.state_at(counts, free)

    def _start(self, task: tuple[int, np.random.Generator]) -> State:
        """On a small problem, every other chain begins near a run of the model that nearly fits."""
        simulates = task[0] % 2 and not self.moves[0].draws_exactly
        for place in likely_places(self.target, task[1], 1, effort=0.1) if simulates else ():
            if state := self._state_near((*place, task[1])):
                return state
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
        return partial(
            SampleWalker, self.target, self.update, self.quantities, run.tuning, makers, run.warming
        )

    def retune(
        self, run: Run, rng: np.random.Generator, spread: Spread, cut: bool
    ) -> tuple[Tuning, list[State]]:
        plan = replace(self.plan, thin=run.tuning.thin) if self._is_rung else self.plan
        tuning = warmup.after_stage(self.moves, run, plan, self.quantities.kind_of, self.update)
        return tuning, [
            replace(state, adapted={}, refusals=after_warm_up(state.refusals)) for state in run.states
        ]

    def features(self, rows: Arrays) -> np.ndarray:
        final, n_draws = rows["final_occupancy"], len(rows["parameters"])
        found = [
            self.target.unknowns.free(rows["parameters"].T).T,
            *(rows[name] for name in ("population", "statistics", "probes")),
            final if final.shape[1] <= _FEW_STATES else probe_map(final[None]),
        ]
        return np.hstack([each.reshape(n_draws, -1) for each in found])

    @cached_property
    def fit(self) -> Fit:
        """How well counts fit the observations."""
        return Fit(self.target)

    def log_likelihood(self, state: State) -> float:
        return float(
            self.fit((self.target.layout.counts(state.rows, self.target.structure), state.free), 1.0)
        )

    def scouts(self, run: Run, rng: np.random.Generator, spread: Spread) -> list[State] | None:
        """Runs of the model that nearly fit, made feasible; and new starts, at draws from the priors."""
        if (exact := self.moves[0].draws_exactly) and not len(self.target.unknowns):
            return None
        places: list[Any] = [] if exact else likely_places(self.target, rng, _SCOUTS)
        places += [(None, free) for free in self.target.unknowns.draws(rng, _FRESH_SCOUTS + _SCOUTS * exact)]
        tasks = [(*place, each) for place, each in zip(places, rng.spawn(len(places)), strict=True)]
        states = [state for state in spread(self._state_near, tasks) if state]
        if exact or not states or not len(self.target.unknowns):
            return states
        # Parameters first climb to the nearest peak, with proposals that owe nothing to the chains.
        step = self.stepper(Run(run.entropy, warmup.first_tuning(self.moves, states, None), []))
        return spread(partial(_climbed, step), list(zip(states, rng.spawn(len(states)), strict=True)))

    def heated(self, power: float) -> "Sampler":
        """The sampler for a rung of a ladder."""
        target, rung = self.target, copy.copy(self)
        if power < 1:
            options: Any = {name: getattr(target, name) for name in ("fermionic", "cap_scale")}
            soft = Target(
                target.model,
                softened(target.recorded, power),
                target.steps,
                target.unknowns.priors,
                **options,
            )
            try:
                rung = Sampler(soft, self.plan, [move.name for move in self.moves])
            except InputError:  # softer observations may leave more joint states, or fewer
                rung = Sampler(soft, replace(self.plan, thin=None))
        rung._is_rung = True
        return rung

    def path(self, tuning: Tuning) -> Path:
        return _PriorPath(self)

    def step_seconds(self, tuning: Tuning) -> float:
        sweeps = max(self.plan.thin / self.moves[0].sweep_units, 1) if self.plan.thin else 1
        moving = 2e-6 * max(tuning.n_agents * sweeps, 100) + 3e-9 * self.target.layout.size
        in_python = self.update.needed and self.update.interpreted
        return moving + (2e-3 if in_python else 3e-4) * bool(len(self.target.unknowns))

    def record(self, run: Run) -> Record:
        """What the run has produced."""
        record = record_of(self.moves, self.quantities, run, chosen=self.attributes["moves"] == AUTO)
        attributes, warnings = (
            {**record.attributes, **self.attributes, **run.figures},
            [*run.warnings, *record.warnings],
        )
        return replace(record, attributes=attributes, warnings=warnings, targets=self.plan.targets)

    def result(self, run: Run, interrupted: bool = False) -> Posterior:
        return Posterior.from_record(
            replace(self.derived.added_to(self.record(run)), interrupted=interrupted)
        )

    def hopeless(self, run: Run) -> bool:
        return bool(run.rows("at_cap").any())

    def migrated(self, header: Header, arrays: Arrays, entropy: list[int]) -> Run:
        given = self.inputs() | vars(self.plan) | self.attributes | {"statistics": self.quantities.names}
        return migrated_run(header, arrays, self.moves, given, entropy)


class _PriorPath(Path):
    """Softened observations. The rungs' caps may differ, so no place that reaches one is swapped."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._target = sampler, sampler.target

    @cached_property
    def _soft(self) -> Sampler:
        return self._sampler.heated(0.5)

    @cached_property
    def tries(self) -> int:  # type: ignore[override]
        """Runs at the same parameters are simulated together, unless an invalid one could spoil the rest."""
        target, rng = self._target, np.random.default_rng(0)
        if len(target.unknowns) or not len(simulated(target, target.first_free, most_draws(target), rng)):
            return 1
        return int(np.clip(_TRIED_COUNTS / target.layout.size, 2, _MOST_TRIES))

    def rung(self, power: float) -> Kernel:
        return self._sampler.heated(power)

    def first_tuning(self, rung: Kernel, states: Sequence[State]) -> Tuning:
        assert isinstance(rung, Sampler)
        return warmup.first_tuning(rung.moves, states, rung.plan.thin)

    def draw(self, rng: np.random.Generator, n: int) -> list[Place | None]:
        """A prior may reach far past the caps, where no rung has any mass."""
        places = from_prior(self._target, rng, *((1, n) if self.tries > 1 else (n, 1)))
        if len(self._target.unknowns) and self._soft.tabled:
            return [None if p is None or self._soft.target.problem.at_cap(p[0]) else p for p in places]
        return places

    def weigh(self, places: Sequence[Place | None], power: float) -> np.ndarray:
        logs, valid = np.full(len(places), -np.inf), [place for place in places if place]
        if self.tries > 1 and valid:
            nearest, distance = self._sampler.fit.terms(
                np.array([counts for counts, _ in valid]), valid[0][1]
            )
            logs[[place is not None for place in places]] = tempered(nearest, distance, power)
        elif valid:
            logs[[place is not None for place in places]] = [
                self._sampler.fit(place, power) for place in valid
            ]
        return logs

    def log_weights(self, place: Place, powers: np.ndarray) -> np.ndarray:
        if powers[0] == 0 and explodes(place[0]):  # no draw from the prior could take its place
            return np.full(len(powers), np.nan)
        for sampler in (self._soft, self._sampler)[: 1 + (powers[-1] == 1)]:
            if sampler.tabled and sampler.target.problem.at_cap(place[0]):
                return np.full(len(powers), np.nan)
        return self._sampler.fit(place, powers)
