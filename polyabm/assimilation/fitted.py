"""The Poisson scheme: each window is sampled afresh by MCMC, from a start that was fitted to an earlier one."""

from polyabm.assimilation.window import Job
from polyabm.chain.run import Driver, Run


def sample_window(job: Job, driver: Driver, thin: int | None) -> Run:
    """Run the chains. A `thin` that suited the last window spares most of warm-up."""
    settings = job.settings
    run = driver.start(job.seeds.spawn(settings.chains), settings.start_seconds, settings.draws, thin)
    while not run.progress.finished and settings.warmup != 0:
        run = driver.warm_up(run, settings.warmup, thin, lambda _: True)
    for later in driver.draw(run):
        run = later
    return run
