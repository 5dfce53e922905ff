"""Short pilot runs, which choose the filter for `method="auto"` and tell why an estimate is zero.

The pilots have their own random numbers and nothing is timed, so the choice is reproducible and adds no bias.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from abm_models.support.parallel import Seed, seed_sequence
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.problems import Settings, at_values
from pf.filters.smc import sweep

AS_ASKED = "as asked"  # the reason for a method that the user chose

_PILOT_RUNS, _PILOT_PARTICLES = 10, 32
_LARGEST_CONTROLLED = {False: 20_000, True: 1_500}  # agents, without and with immunity


def log_likelihoods(
    problem: Problem, settings: Settings, values: Mapping[str, float], repeats: int, rng: np.random.Generator
) -> np.ndarray:
    """Independent estimates at one point."""
    flow = settings.flow(problem, values)
    return np.array([sweep(problem, flow, settings, rng).log_likelihood for _ in range(repeats)])


def variance_of(estimates: np.ndarray) -> float:
    """The sample variance of log-likelihoods; infinite if any is of zero, and NaN if there is only one."""
    if not np.isfinite(estimates).all():
        return math.inf
    return float(estimates.var(ddof=1)) if len(estimates) > 1 else math.nan


def _cost(problem: EpidemicProblem, method: str, variance: float) -> float:
    """Roughly, the cost of a run with variance 1, in units of one particle of the bootstrap filter."""
    # Far above 1, a pilot's variance understates the particles needed.
    particles = max(_PILOT_PARTICLES * variance * max(variance, 1) ** 0.5, 16)
    if method == "controlled":
        return 8000 + 30 * particles if problem.immune else 300 + 2 * min(problem.size, 2000) + 12 * particles
    return particles * (1 + 10 * float(problem.reported.mean()) * (method == "auxiliary"))


def choose(
    problem: Problem,
    settings: Settings,
    values: Mapping[str, float],
    rng: np.random.Generator,
    by_cost: bool = False,
) -> tuple[Settings, str]:
    """Settings with a definite method, and the reason for it.

    It is the one with least variance for a given number of particles or, with `by_cost`, for a given time.
    """
    if settings.method != "auto":
        return settings, AS_ASKED
    if settings.tailored:
        return replace(settings, method="controlled"), "a backward filter was given"
    if not isinstance(problem, EpidemicProblem) or not problem.reported.any():
        pilot = replace(settings, method="bootstrap", n_particles=max(settings.n_particles // 4, 1))
        if log_likelihoods(problem, pilot, values, 1, rng)[0] > -math.inf:
            return replace(settings, method="bootstrap"), "a pilot run of it kept particles alive throughout"
        return replace(settings, method="alive"), "a pilot run of the bootstrap filter lost every particle"
    if not problem.reported[1:].any():
        return replace(settings, method="auxiliary"), "it is exact for a report of the start"
    if problem.size > _LARGEST_CONTROLLED[problem.immune]:
        return replace(settings, method="auxiliary"), "its cost is linear in this large population"
    variances = {}
    for method in ("controlled", "auxiliary", "bootstrap")[: 2 + by_cost]:
        pilot = replace(settings, method=method, n_particles=_PILOT_PARTICLES)
        variances[method] = variance_of(log_likelihoods(problem, pilot, values, _PILOT_RUNS, rng))
    scores = {method: _cost(problem, method, v) if by_cost else v for method, v in variances.items()}
    found = ", ".join(f"{method} {variance:.2g}" for method, variance in variances.items())
    reason = f"in pilot runs with {_PILOT_PARTICLES} particles the log-likelihood's variance was: {found}"
    return replace(settings, method=min(scores, key=lambda method: scores[method])), reason


def settle(
    problem: Problem, settings: Settings, values: Mapping[str, float], seed: Seed, at_once: int = 1
) -> tuple[Settings, str, np.random.SeedSequence]:
    """Check the settings and `choose` the method. Also gives the seed for the runs themselves."""
    settings.check(problem, at_once)
    for_runs, for_pilots = seed_sequence(seed).spawn(2)
    return *choose(problem, settings, values, np.random.default_rng(for_pilots)), for_runs


def explained(method: str, reason: str) -> str:
    """A method's name, with the reason for it if it was chosen here."""
    return method if reason == AS_ASKED else f"{method}; {reason}"


@dataclass(frozen=True)
class Failure:
    """Why an estimate of the likelihood is zero.

    `"impossible"` is proved: no history of the model fits the data up to `time`. `"collapse"` means that
    every particle died at `time` and no such proof was found.
    """

    time: int
    kind: Literal["impossible", "collapse"]
    message: str

    def __str__(self) -> str:
        return self.message


def explain_zero(problem: Problem, settings: Settings, values: Mapping[str, float], time: int) -> Failure:
    """Tell impossible data from a collapse at `time`."""
    if proof := problem.refutation(*at_values(problem, values)):
        return Failure(proof[0], "impossible", f"the data are impossible at time {proof[0]}: {proof[1]}")
    lost = f"every particle died at time {time}"
    if settings.method == "alive":
        lost = f"none of max_tries={settings.most_tries:,} particles survived at time {time}"
    if "auxiliary" in problem.methods and settings.method in ("bootstrap", "alive"):
        trial = replace(settings, method="auxiliary", n_particles=min(settings.n_particles, 64))
        if sweep(problem, trial.flow(problem, values), trial, np.random.default_rng(0)).zero_at is None:
            return Failure(time, "collapse", f"{lost}, though the data are possible; use method='auto'")
    remedy = {"bootstrap": "more particles or method='alive'", "alive": "a higher max_tries"}
    advice = remedy.get(settings.method, "more particles")
    return Failure(time, "collapse", f"{lost}; the data were not shown to be impossible, so try {advice}")
