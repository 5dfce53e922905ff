"""One window: from a stream's state and some new observations to its next state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.removals import check_removals
from abm_models.language.structure import structure_of
from abm_models.runtime.kernel import Plan, Run
from abm_models.runtime.runner import Runner
from abm_models.support.parallel import count_jobs
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.moving import move
from polyabm.assimilation.particles import Particles
from polyabm.assimilation.repair import drift, repair
from polyabm.assimilation.state import FIXED_LAG, POISSON, RESAMPLE_MOVE, Settings, State
from polyabm.assimilation.tempering import temper
from polyabm.assimilation.window import Job, Window, bears_on
from polyabm.results import Posterior, Record
from polyabm.sampler.caps import GrowingSampler
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.target import Layout, Target
from polyabm.sampler.target.problem import check_memory

_ENOUGH_ESS = 0.1  # for each draw, if the thinning is to be used again
_PILOT_DRAWS = (10, 100)
_DOUBTFUL_R_HAT = 1.05
_STARTS = {
    POISSON: "The state at time {} is replaced by fitted Poissons, which lose its correlations.",
    FIXED_LAG: "The latest observations are assumed to say nothing about the state at time {}.",
    RESAMPLE_MOVE: "Each particle's state at time {} is held, and changes only by resampling.",
}


def _judged(record: Record, doubts: Sequence[int], inherited: bool) -> tuple[Posterior, bool]:
    """The posterior, and whether later windows should doubt it.

    `doubts` are the last times of earlier windows that were doubtful. They spoil the verdict if this window
    has `inherited` their draws; otherwise the stream has had time to forget them.
    """
    doubtful = bool(record.warnings)
    if doubts:
        line = (
            f"The window that ended at time {doubts[-1]} was far from converged, or had a warning"
            f"{f', as had {len(doubts) - 1:,} before it' if len(doubts) > 1 else ''}."
        )
        if inherited:
            record = replace(record, warnings=[*record.warnings, f"{line} This one builds on such a window."])
        else:
            record = replace(record, notes=[*record.notes, f"{line} Some of that error may remain."])
    posterior = Posterior.from_record(record)
    table = posterior.verdict.table
    stuck = len(posterior.verdict.cells) or table["status"].isin(["stuck", "invalid"]).any()
    return posterior, bool(doubtful or stuck or table["r_hat"].max() > _DOUBTFUL_R_HAT)


@dataclass(frozen=True, eq=False)
class Stream:
    """What stays the same from window to window."""

    model: Model
    priors: Mapping[str, Any]
    settings: Settings
    seed: np.random.SeedSequence
    where: Mapping[str, Any]  # the runner's `jobs`, `executor` and `progress`

    def _plan(self, thin: int | None) -> Plan:
        """The Poisson scheme's chains; for the others, a pilot that tunes the particles' moves."""
        settings = self.settings
        if settings.scheme == POISSON:
            return Plan(
                settings.chains,
                settings.draws,
                settings.warmup,
                settings.thin or thin,
                settings.until,
                settings.temper,
            )
        warmup = min(max(settings.draws // 8, _PILOT_DRAWS[0]), _PILOT_DRAWS[1])
        return Plan(1, settings.draws, warmup, settings.particle_thin)

    def _job(self, state: State, window: Window, thin: int | None, checkpoint: Path | None) -> Job:
        settings, structure, plan = self.settings, structure_of(self.model), self._plan(thin)
        layout = Layout(window.steps, structure.space.size, len(structure.actions))
        draws, particles = settings.draws, 0
        if settings.scheme != POISSON:
            draws, particles = settings.particles * settings.particle_draws, settings.particles
        kept = draws * (6.0 * layout.n_states + 50 * (layout.steps + 1)) + particles * 24.0 * layout.n_states
        check_memory(layout, min(count_jobs(self.where["jobs"]), settings.chains), settings.chains * kept)
        seeds = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, state.n_windows))
        runner = Runner(plan, seeds.spawn(1)[0], checkpoint, **self.where)
        options: Any = {"cap_scale": settings.cap_scale, "holds_start": bool(particles)}
        target = Target(window.model, window.observations, window.steps, window.priors, **options)
        # Each window takes its thinning from the last, so all should have the same moves.
        kind = Sampler if particles else GrowingSampler  # particles are moved under the first caps
        sampler = kind(target, plan, start_seconds=settings.start_seconds, preferred=["lineages", "flips"])
        return Job(window, sampler, settings, seeds, runner)

    def _by_particles(self, state: State, job: Job) -> tuple[Particles, Run, list[str], dict[str, float]]:
        """Finding the pilot's start also proves any conflict once, for every particle."""
        settings, window, pilot = self.settings, job.window, job.runner.warm_up(job.sampler)
        target = job.sampler.target
        if reason := target.structure.untabulable or getattr(target.problem.stand_in, "reason", None):
            raise InputError(
                f"scheme={settings.scheme!r} needs a table of the rule, but {reason}; use scheme={POISSON!r}"
            )
        particles = state.particles or Particles.start(
            self.model, settings.chains, settings.particles, job.rng()
        )
        particles = particles.slid(self.model, window.first, window.last, job.rng())
        particles, warnings, figures = (repair if settings.scheme == FIXED_LAG else temper)(job, particles)
        particles, run, changes = move(job, particles, pilot)
        return particles, run, warnings + (drift(changes) if settings.scheme == FIXED_LAG else []), figures

    def _record(
        self, state: State, job: Job, run: Run, warnings: list[str], figures: dict[str, float]
    ) -> Record:
        """What one window gave, on the stream's clock, leaving aside any doubts about earlier ones."""
        window, scheme, record = job.window, self.settings.scheme, job.sampler.record(run)
        attributes = {
            "seed": str(self.seed.entropy),
            "lag": self.settings.lag,
            "windows": state.n_windows + 1,
        }
        return replace(
            record,
            method=f"{scheme} assimilation",
            exactness="exact" if scheme == RESAMPLE_MOVE or window.first == 0 else "approximate",
            agents=record.agents and replace(record.agents, first_time=window.first),
            attributes={**record.attributes, **attributes, **figures},
            observations=Observations(self.model, window.originals).to_frame(),
            warnings=[*record.warnings, *warnings],
            notes=[*state.notes, *record.notes] + [_STARTS[scheme].format(window.first)] * bool(window.first),
        )

    def _boundaries(self, state: State, job: Job, record: Record) -> dict[int, Boundary]:
        """Particles have a state at every time. A fitted start must know no later observation."""
        window, problem, agents = job.window, job.sampler.target.problem, record.agents
        assert agents is not None and agents.occupancy_mean is not None
        free = np.zeros((agents.final_occupancy[..., 0].size, 0))
        if unknowns := job.sampler.target.unknowns:
            pairs = zip(unknowns.transforms, record.parameters.values(), strict=True)
            free = np.stack([transform.unconstrain(draws.ravel()) for transform, draws in pairs], axis=1)
        possible = problem.layout.split(problem.upper)[0] > 0
        earliest = window.last if self.settings.scheme == POISSON else window.first
        return dict(state.boundaries) | {
            t: Boundary.fit(agents.occupancy_mean[t - window.first], possible[t - window.first], free)
            for t in range(max(earliest, 1), window.last + 1)
        }

    def _inherits_doubt(self, state: State, first: int) -> bool:
        if self.settings.scheme != POISSON:
            return any(time >= first for time in state.doubts)
        # The parameters never forget.
        return first > 0 and any(time == first or (time < first and self.priors) for time in state.doubts)

    def advance(self, state: State, new: Sequence[Observation], last: int, checkpoint: Path | None) -> State:
        """The state after one more window, which ends at time `last`. Its chains may have a `checkpoint`."""
        settings, items, first = (
            self.settings,
            [*state.observations, *new],
            state.next_first(self.settings.lag),
        )
        check_removals(self.model, items, first, last)
        window = Window.cut(
            self.model, self.priors, items, state.boundaries.get(first), (first, state.time, last)
        )
        # A thinning that suited the last window spares most of warm-up.
        tuned = state.tuned if state.tuned and window.steps <= state.tuned[1] else ()
        with window.on_the_streams_clock():
            job = self._job(state, window, tuned[0] if tuned else None, checkpoint)
            if settings.scheme == POISSON:
                job.runner.run(job.sampler)
                particles, run, warnings, figures = None, job.runner.final, list[str](), dict[str, float]()
            else:
                particles, run, warnings, figures = self._by_particles(state, job)
        assert run is not None
        record = self._record(state, job, run, warnings, figures)
        posterior, doubtful = _judged(record, state.doubts, self._inherits_doubt(state, first))
        starved = posterior.verdict.table["ess_bulk"].min() < _ENOUGH_ESS * settings.chains * settings.draws
        later = replace(
            state,
            time=last,
            n_windows=state.n_windows + 1,
            boundaries=self._boundaries(state, job, record),
            particles=particles,
            tuned=() if starved else tuned or (run.tuning.thin, window.steps),
            doubts=state.doubts + (last,) * doubtful,
            posterior=posterior,
        )
        first = later.next_first(settings.lag)
        return replace(
            later,
            observations=[item for item in items if bears_on(item, first)],
            boundaries={time: fit for time, fit in later.boundaries.items() if time >= first},
        )
