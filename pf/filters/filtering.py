"""`pf.filter`: one run of a particle filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.support.parallel import Seed, seed_sequence
from pf.filters.choice import choose
from pf.filters.problems import problem_of
from pf.filters.run import Run
from pf.filters.settings import Settings


def filter(
    model: Any,
    observations: Any,
    method: str = "auto",
    n_particles: int = 512,
    seed: Seed = None,
    *,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    backward: str = "auto",
    clusters: int | None = None,
    max_tries: int | None = None,
) -> Run:
    """Estimate the likelihood, without bias, and the hidden states.

    A `Model` takes `Observations`. A `Simulator` takes a list, array or table with an entry for each time
    from 0, or a dict by time; None or NaN is a gap. The run ends at the last observation, or after `steps`
    steps.

    - `method`: `"bootstrap"` or `"alive"` for any model; `"auxiliary"` or `"controlled"` for SIS and SIR;
      `"auto"` chooses by pilot runs.
    - `parameters`: values that replace the model's, or that the observations name (`detection="rho"`).
    - `resampling`: `"systematic"`, `"stratified"` or `"multinomial"`, whenever the effective sample size is
      below `ess_threshold` × `n_particles`. The alive filter always draws its parents independently.
    - `backward`: the controlled filter's guide. The paper's are `"exact"`, `"translated-poisson"` and
      `"clustered"`, the last with `clusters` (2 by default) groups of similar agents. `"auto"` is
      `"weighted"`, which also allows for who is likely to be infected at each count.
    - `max_tries`: the alive filter's cap at each time, by default 1,000 × `n_particles`.

    A zero estimate is a result: `log_likelihood` is minus infinity, and `failure` says when and why.
    """
    settings = Settings.of(
        method=method,
        n_particles=n_particles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        backward=backward,
        clusters=clusters,
        max_tries=max_tries,
    )
    problem, values = problem_of(model, observations, steps), parameters or {}
    settings.check(problem)
    for_run, for_pilots = seed_sequence(seed).spawn(2)
    settings, reason = choose(problem, settings, values, np.random.default_rng(for_pilots))
    return Run(problem, settings, values, for_run, reason)
