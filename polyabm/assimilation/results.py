"""From a window's draws to a `Posterior` on the stream's clock, with its label and its verdict."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from abm_models import Model, Observations
from abm_models.runtime.convergence import Targets
from polyabm.assimilation.settings import FIXED_LAG, POISSON, RESAMPLE_MOVE
from polyabm.assimilation.window import Job
from polyabm.results import Posterior, Record, reading
from polyabm.sampler.results import posterior_of
from polyabm.sampler.run import Run

_DOUBTFUL_R_HAT = 1.05
_STARTS = {
    POISSON: "The state at time {} is replaced by fitted Poissons, which lose its correlations.",
    FIXED_LAG: "The latest observations are assumed to say nothing about the state at time {}.",
    RESAMPLE_MOVE: "Each particle's state at time {} is held, and changes only by resampling.",
}


def window_record(
    job: Job, model: Model, run: Run, warnings: Sequence[str], attributes: Mapping[str, Any]
) -> Record:
    """What one window gave, leaving aside any doubts about the windows before it."""
    window, scheme = job.window, job.settings.scheme
    plain = posterior_of(job.engine, run, attributes, Targets())
    tree = plain.data
    return Record(
        method=f"{scheme} assimilation",
        exactness="exact" if scheme == RESAMPLE_MOVE or window.first == 0 else "approximate",
        agents=replace(reading.agents(tree, "a window").draws, first_time=window.first),
        parameters=plain.parameters,
        statistics=plain.statistics,
        fixed={str(name): mask.to_numpy() for name, mask in tree["fixed"].data_vars.items()},
        sample_stats={str(name): v.to_numpy() for name, v in tree["sample_stats"].data_vars.items()},
        sampling_cpu_seconds=tree["sample_stats"].attrs["sampling_cpu_seconds"],
        attributes=reading.settings(tree),
        observations=Observations(model, window.originals).to_frame(),
        warnings=[*json.loads(tree.attrs["warnings"]), *warnings],
        notes=[_STARTS[scheme].format(window.first)] if window.first else [],
    )


def judged(record: Record, doubts: Sequence[int], inherited: bool) -> tuple[Posterior, bool]:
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
