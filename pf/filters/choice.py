"""`method="auto"`: choosing a filter by short pilot runs.

The pilots have their own random numbers and nothing is timed, so the choice is reproducible and adds no bias.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.settings import Settings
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


def explained(method: str, reason: str) -> str:
    """A method's name, with the reason for it if it was chosen here."""
    return method if reason == AS_ASKED else f"{method}; {reason}"
