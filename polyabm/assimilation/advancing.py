"""One window: from a stream's state and some new observations to its next state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm_models import Model, Observation
from abm_models.language.structure import structure_of
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.chains import run_pilot, sample_window
from polyabm.assimilation.moving import move
from polyabm.assimilation.particles import Particles
from polyabm.assimilation.repair import drift, repair
from polyabm.assimilation.results import judged, window_record
from polyabm.assimilation.settings import FIXED_LAG, POISSON, Settings
from polyabm.assimilation.state import State
from polyabm.assimilation.tempering import temper
from polyabm.assimilation.window import Job, Window, bears_on
from polyabm.results import Record
from polyabm.sampler.run import Driver, Run
from polyabm.sampler.target import Layout
from polyabm.sampler.target.problem import check_memory

_ENOUGH_ESS = 0.1  # for each draw, if the thinning is to be used again


@dataclass(frozen=True, eq=False)
class Stream:
    """What stays the same from window to window."""

    model: Model
    priors: Mapping[str, Any]
    settings: Settings
    seed: np.random.SeedSequence
    threads: int
    run: Callable[..., list]
    driver: Callable[..., Driver]

    def _job(self, state: State, items: Sequence[Observation], last: int) -> Job:
        settings, structure = self.settings, structure_of(self.model)
        first = state.next_first(settings.lag)
        layout = Layout(last - first, structure.space.size, len(structure.actions))
        draws, particles = settings.draws, 0
        if settings.scheme != POISSON:
            draws, particles = settings.particles * settings.particle_draws, settings.particles
        kept = draws * (6.0 * layout.n_states + 50 * (layout.steps + 1)) + particles * 24.0 * layout.n_states
        check_memory(layout, self.threads, settings.chains * kept)
        times = first, state.time, last
        window = Window.cut(self.model, self.priors, items, state.boundaries.get(first), times)
        seeds = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, state.n_windows))
        with window.on_the_streams_clock():
            return Job(window, window.compile(settings), settings, seeds, self.run)

    def _by_particles(self, state: State, job: Job) -> tuple[Particles, Run, list[str], dict[str, float]]:
        settings, window, pilot = self.settings, job.window, run_pilot(job, self.driver(job.engine))
        particles = state.particles or Particles.start(
            self.model, settings.chains, settings.particles, job.rng()
        )
        particles = particles.slid(self.model, window.first, window.last, job.rng())
        particles, warnings, figures = (repair if settings.scheme == FIXED_LAG else temper)(job, particles)
        particles, run, changes = move(job, particles, pilot)
        return particles, run, warnings + (drift(changes) if settings.scheme == FIXED_LAG else []), figures

    def _boundaries(self, state: State, job: Job, record: Record) -> dict[int, Boundary]:
        """Particles have a state at every time. A fitted start must know no later observation."""
        window, problem, agents = job.window, job.engine.problem, record.agents
        assert agents is not None and agents.occupancy_mean is not None
        free = np.zeros((agents.final_occupancy[..., 0].size, 0))
        if unknowns := job.engine.unknowns:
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

    def advance(self, state: State, new: Sequence[Observation], last: int) -> State:
        """The state after one more window, which ends at time `last`."""
        settings, items = self.settings, [*state.observations, *new]
        job, tuned = self._job(state, items, last), state.tuned
        with job.window.on_the_streams_clock():
            if settings.scheme == POISSON:
                tuned = tuned if tuned and job.window.steps <= tuned[1] else ()
                run = sample_window(
                    job, self.driver(job.engine), settings.thin or (tuned[0] if tuned else None)
                )
                particles, warnings, figures = None, list[str](), dict[str, float]()
            else:
                particles, run, warnings, figures = self._by_particles(state, job)
        attributes = {"seed": str(self.seed.entropy), "lag": settings.lag, "windows": state.n_windows + 1}
        record = window_record(job, self.model, run, warnings, attributes | figures)
        posterior, doubtful = judged(record, state.doubts, self._inherits_doubt(state, job.window.first))
        starved = posterior.verdict.table["ess_bulk"].min() < _ENOUGH_ESS * settings.chains * settings.draws
        later = replace(
            state,
            time=last,
            n_windows=state.n_windows + 1,
            boundaries=self._boundaries(state, job, record),
            particles=particles,
            tuned=() if starved else tuned or (run.progress.thin, job.window.steps),
            doubts=state.doubts + (last,) * doubtful,
            posterior=posterior,
        )
        first = later.next_first(settings.lag)
        return replace(
            later,
            observations=[item for item in items if bears_on(item, first)],
            boundaries={time: fit for time, fit in later.boundaries.items() if time >= first},
        )
