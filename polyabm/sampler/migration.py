"""Continuing the checkpoints of earlier releases.

In version 1, the digests of the model and the observations were of compiled tables, so they cannot be
compared. Instead, every chain's trajectory must be feasible here. Guides that depend on those tables are made
afresh.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.runtime.archive import Arrays, Header, generator_at, under, unflatten
from abm_models.runtime.checkpoint import FORMAT, Mismatch
from abm_models.runtime.kernel import Chain, Run, Trace
from abm_models.support.files import PathLike
from polyabm.sampler.mixture import State, Tuning
from polyabm.sampler.moves.flips import COUNTERS
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.start.windows import violated_cells
from polyabm.sampler.target import Target
from polyabm.sampler.warmup import first_tuning


def saved_moves(checkpoint: PathLike | None) -> list[str]:
    """The moves that "auto" took for a saved run. It goes on with those, whatever "auto" would take now."""
    if checkpoint is not None:
        with (
            suppress(InputError),
            FORMAT.reading(Path(checkpoint)) as (header, arrays),
        ):  # the runner says why
            if header["format_version"] == 1:
                return ["lineages", "flips"]
            return list(unflatten(header["run"], arrays)["tuning"]["units"])
    return []


def _check_options(saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    priors = {name: [f"{q:.6g}" for q in prior.ppf([0.1, 0.5, 0.9])] for name, prior in given["priors"]}
    given = {**given, "seed": given["seed"] or saved["seed"], "priors": list(priors.items())}
    saved = {**saved, "priors": list(saved["priors"].items())}
    Mismatch.check(
        {name: given[name] == saved[name] for name in saved if name not in ("model", "observations")}
    )


def _state(target: Target, own: Arrays, age: int) -> State:
    problem, counts = target.problem, np.zeros(target.layout.size, dtype=np.int32)
    weights = target.weights(own["free"])
    refused = len(own["free"]) and weights is problem.weights
    Mismatch.check({"model": not refused and own["positions"].max(initial=0) < len(counts)})
    counts[own["positions"]] = own["counts"]
    problem = replace(problem, weights=weights)
    Mismatch.check({"model or observations": not violated_cells(problem, counts).any()})
    return State(own["free"], own["factor"], age, target.layout.rows(counts), {})


def _tuning(moves: Sequence[Move], states: list[State], header: Header, arrays: Arrays) -> Tuning:
    saved, progress = header["tuning"], header["progress"]
    tuning, units = first_tuning(moves, states, progress["thin"]), {"flips": saved["visits"]}
    tuning.settings["flips"]["penalty"] = header["chains"][0]["penalty"]
    if saved["sweeps"]:
        units = {"lineages": saved["sweeps"], "flips": saved["blocks"]}
        tuning.settings["lineages"] |= {name: arrays[f"tuning/{name}"] for name in ("rule", "effort")}
    kept = {name: progress[name] for name in ("stages_at_limit", "settled", "finished")}
    free = arrays["tuning/free"]
    return replace(tuning, units=units, free=free, cycles=saved["cycles"], period=saved["period"], **kept)


def _trace(target: Target, draws: Arrays, cpu_seconds: float) -> Trace:
    counted = zip(COUNTERS, draws.pop("flips").sum(axis=0), strict=True)
    totals = {"sums": draws.pop("sums")} | {f"flips/{name}": np.array(n) for name, n in counted}
    sizes, entries = draws.pop("trajectory_sizes"), draws.pop("trajectory_entries")
    if len(sizes):
        draws |= {"trajectory": target.layout.rows_at(*entries.T), "trajectory_size": sizes}
    return Trace(len(draws["at_cap"]), draws, totals, cpu_seconds)


def migrated_run(
    header: Header, arrays: Arrays, moves: Sequence[Move], given: Mapping[str, Any], entropy: list[int]
) -> Run:
    """The saved run, if it suits the inputs that are `given` now."""
    target, progress, saved = moves[0].target, header["progress"], header["chains"]
    _check_options(header["identity"], given)
    Mismatch.check({"model": arrays["tuning/effort"].shape == (target.steps + 1, target.layout.n_states)})
    states = [_state(target, under(f"state/{i}/", arrays), each["n_adapted"]) for i, each in enumerate(saved)]
    chains = [Chain(state, generator_at(each["rng"])) for state, each in zip(states, saved, strict=True)]
    for index, seconds in enumerate(header["cpu_seconds"]):
        chains[index].traces.append(_trace(target, under(f"draws/{index}/", arrays), seconds))
    tuning, warming = (
        _tuning(moves, states, header, arrays),
        not (progress["finished"] or header["cpu_seconds"]),
    )
    return Run(entropy, tuning, chains, warming, progress["stage"], progress["draws"], header["target"])
