"""Checkpoints: a run's whole state, as a NumPy archive with a JSON header and no pickles."""

import hashlib
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from abm_models import InputError
from abm_models.support.files import atomic_path
from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.parameters import ParameterWalk
from polyabm.sampler.run import Run
from polyabm.sampler.segment import ChainState, Segment
from polyabm.sampler.warmup import Progress

FORMAT, FORMAT_VERSION = "polyabm sampler checkpoint", 1
_TUNING_ARRAYS = ("mixture", "rule", "tallies", "effort", "free")


def fingerprint(engine: Engine, options: dict[str, Any]) -> dict[str, Any]:
    """What must be the same for a run to be continued. It rests on the inputs, not on their compiled form."""
    problem, structure = engine.problem, engine.problem.structure
    model, data = hashlib.sha256(), hashlib.sha256()
    forms, sources = structure.forms, problem.sources
    sensing = structure.form_of, structure.caps, forms.indptr, forms.indices, forms.data
    acting = structure.children, problem.weights.rule, problem.table.base, problem.table.stride
    for array in (*sensing, *acting, sources.cells, sources.mean, sources.quota_lower, sources.quota_upper):
        model.update(np.asarray(array, dtype="<f4").tobytes())
    noises = [item.noise for item in problem.observations]
    data.update(
        repr(
            [(n.family, n.count, n.detection, n.dispersion, n.background, n.lower, n.upper) for n in noises]
        ).encode()
    )
    for array in (problem.counted.indptr, problem.counted.indices, problem.counted.data):
        data.update(np.asarray(array, dtype="<i8").tobytes())
    data.update(np.asarray(problem.weights.likelihood, dtype="<f4").tobytes())
    priors = {
        name: [f"{q:.6g}" for q in prior.ppf([0.1, 0.5, 0.9])]
        for name, prior in engine.unknowns.priors.items()
    }
    described = {"model": model.hexdigest(), "observations": data.hexdigest(), "priors": priors}
    return dict(json.loads(json.dumps({**options, **described, "statistics": engine.quantities.names})))


def save_checkpoint(path: Path, run: Run, identity: dict[str, Any]) -> None:
    """Replace the checkpoint in one step."""
    tuning, segments = dict(vars(run.tuning)), run.segments()
    arrays = {f"tuning/{name}": tuning.pop(name) for name in _TUNING_ARRAYS}
    chains = []
    for index, state in enumerate(run.states):
        own = {
            "positions": state.positions,
            "counts": state.counts,
            "free": state.walk.free,
            "factor": state.walk.factor,
        }
        arrays |= {f"state/{index}/{name}": array for name, array in own.items()}
        chains.append(
            {
                "rng": state.rng.bit_generator.state,
                "penalty": state.penalty,
                "n_adapted": state.walk.n_adapted,
            }
        )
    for index, segment in enumerate(segments):
        arrays |= {f"draws/{index}/{name}": array for name, array in segment.draws.items()}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "identity": identity,
        "tuning": tuning,
        "progress": vars(run.progress),
        "target": run.target,
        "chains": chains,
        "cpu_seconds": [segment.cpu_seconds for segment in segments],
    }
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, header=np.array(json.dumps(header, default=np.generic.item)), **arrays)


def _unreadable(path: Path) -> InputError:
    return InputError(f"{path} is truncated, or is no checkpoint of polyabm.sample; choose another path")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(str(arrays.pop("header")))
        version = header["format_version"] if header["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        version = None
    if not isinstance(version, int):
        raise _unreadable(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this polyabm reads; upgrade polyabm"
        )
    return header, arrays


def load_checkpoint(path: Path, identity: dict[str, Any]) -> Run:
    """The run in a checkpoint, which must be of the same problem and options."""
    header, arrays = _read(path)
    if changed := [name for name, value in header["identity"].items() if identity.get(name) != value]:
        raise InputError(
            f"{path} is the checkpoint of a run with different {', '.join(changed)}; "
            "restore those to resume it, or choose another path to start afresh"
        )
    try:
        return _restored(header, arrays)
    except (KeyError, TypeError):
        raise _unreadable(path) from None


def _restored(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    states = []
    for index, chain in enumerate(header["chains"]):
        own, rng = group(f"state/{index}/"), np.random.default_rng(0)
        rng.bit_generator.state = chain["rng"]
        walk = ParameterWalk(own["free"], own["factor"], chain["n_adapted"])
        states.append(ChainState(own["positions"], own["counts"], rng, chain["penalty"], walk))
    kept = [
        [Segment(states[i], group(f"draws/{i}/"), cpu, {})] for i, cpu in enumerate(header["cpu_seconds"])
    ]
    tuning = Tuning(**header["tuning"], **group("tuning/"))
    return Run(states, tuning, Progress(**header["progress"]), header["target"], kept)
