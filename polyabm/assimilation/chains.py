"""Ordinary chains from a fitted start: the whole of the Poisson scheme, and a pilot for the others."""

from polyabm.assimilation.window import Job
from polyabm.sampler.run import Driver, Run

_PILOT_DRAWS = (10, 100)


def _warmed_up(job: Job, driver: Driver, n_chains: int, warmup: int | None, thin: int | None) -> Run:
    run = driver.start(job.seeds.spawn(n_chains), job.settings.start_seconds, job.settings.draws, thin)
    while not run.progress.finished and warmup != 0:
        run = driver.warm_up(run, warmup, thin, lambda _: True)
    return run


def sample_window(job: Job, driver: Driver, thin: int | None) -> Run:
    """The Poisson scheme's draws. A `thin` that suited the last window spares most of warm-up."""
    run = _warmed_up(job, driver, job.settings.chains, job.settings.warmup, thin)
    for later in driver.draw(run):
        run = later
    return run


def run_pilot(job: Job, driver: Driver) -> Run:
    """Tune the particles' moves. Finding its start also proves any conflict once, for every particle."""
    warmup = min(max(job.settings.draws // 8, _PILOT_DRAWS[0]), _PILOT_DRAWS[1])
    return _warmed_up(job, driver, 1, warmup, job.settings.particle_thin)
