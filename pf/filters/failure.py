"""Why an estimate of the likelihood is zero: impossible data, or a collapse of the particles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pf.filters.flows.base import Problem
from pf.filters.problems import at_values
from pf.filters.settings import Settings
from pf.filters.smc import sweep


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
