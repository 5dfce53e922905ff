"""A stream's file: docs/assimilation.md gives the layout."""

import hashlib
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import InputError, Model
from abm_models.language.structure import action_probabilities, source_of, structure_of
from abm_models.runtime.archive import ArchiveFormat
from abm_models.support.files import PathLike
from polyabm.assimilation.advancing import Stream
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.ledger import decode, encode
from polyabm.assimilation.particles import Particles
from polyabm.assimilation.settings import Settings
from polyabm.assimilation.state import State
from polyabm.results import load
from polyabm.results.record import differences, model_attributes
from polyabm.sampler.target import Layout

_FORMAT = ArchiveFormat("polyabm assimilation", 1, "file that Assimilation.save wrote", "use an earlier copy")
_FIT, _SPARSE = ("mean", "centre", "spread"), ("data", "indices", "indptr")


def _identity(model: Model, priors: Mapping[str, Any]) -> dict[str, Any]:
    """Enough to notice another model: its numbers, and a digest of its shape, start and some of its rule."""
    structure, digest = structure_of(model), hashlib.sha256()
    start, size = source_of(model, structure.space, 0), structure.space.size
    arrays = [structure.children, structure.form_of, structure.forms.indices, structure.forms.data]
    if not priors:  # otherwise these depend on values that only say where the chains begin
        sensed = np.minimum(structure.form_of + 1, 1)
        for readings in (0 * sensed, sensed):
            with suppress(ValueError):  # the rule need not be defined at readings that cannot arise
                arrays.append(action_probabilities(model, structure, np.arange(size), readings))
        arrays += [] if start is None else [start.value]
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f4").tobytes())
    return {
        "attributes": model_attributes(model, priors),
        "digest": digest.hexdigest(),
        "priors": [[name, *(f"{q:.6g}" for q in p.ppf([0.1, 0.5, 0.9]))] for name, p in priors.items()],
    }


def write_stream(path: PathLike, stream: Stream, state: State) -> Path:
    """Replace the file in one step."""
    rows, arrays = encode(state.observations, structure_of(stream.model).space)
    arrays["seen"] = np.array(state.seen, dtype=np.int64)
    for time, boundary in state.boundaries.items():
        arrays |= {f"boundary/{time}/{name}": getattr(boundary, name) for name in _FIT}
    if state.particles is not None:
        arrays |= {f"particles/{name}": getattr(state.particles.counts, name) for name in _SPARSE}
    header = {
        "model": _identity(stream.model, stream.priors),
        "settings": vars(stream.settings),
        "seed": {"entropy": stream.seed.entropy, "spawn_key": stream.seed.spawn_key},
        **{name: getattr(state, name) for name in ("time", "n_windows", "tuned", "doubts")},
        "boundaries": list(state.boundaries),
        "particles_from": None if state.particles is None else state.particles.first,
        "observations": rows,
    }
    if state.posterior is not None:
        with tempfile.TemporaryDirectory() as folder:
            arrays["posterior"] = np.fromfile(state.posterior.save(Path(folder, "p.nc")), np.uint8)
    return _FORMAT.write(path, header, arrays)


def _check_identity(path: Path, saved: dict[str, Any], model: Model, priors: Mapping[str, Any]) -> None:
    given = _identity(model, priors)
    if given["priors"] != saved["priors"]:
        names = ", ".join(name for name, *_ in saved["priors"])
        began = f"with other priors, on {names}" if names else "without priors"
        raise InputError(f"{path} was begun {began}; give the same again, or start a new stream")
    if (changed := differences(saved["attributes"], model)) or given["digest"] != saved["digest"]:
        how = "; ".join(changed) or "its states, actions, sensors, rule or start differ"
        raise InputError(f"{path} was begun with another model: {how}. Restore it, or start a new stream")


def _state(header: dict[str, Any], arrays: dict[str, np.ndarray], model: Model, settings: Settings) -> State:
    structure, particles, posterior = structure_of(model), None, None
    if (first := header["particles_from"]) is not None:
        layout = Layout(header["time"] - first, structure.space.size, len(structure.actions))
        parts = tuple(arrays[f"particles/{name}"] for name in _SPARSE)
        counts = sparse.csr_array(parts, shape=(settings.chains * settings.particles, layout.size))
        counts.check_format(full_check=True)
        particles = Particles(counts, layout, first, settings.chains)
    if header["n_windows"]:
        with tempfile.TemporaryDirectory() as folder:
            arrays["posterior"].tofile(copy := Path(folder, "p.nc"))
            posterior = load(copy)
    return State(
        header["time"],
        header["n_windows"],
        decode(header["observations"], arrays),
        {t: Boundary(*(arrays[f"boundary/{t}/{name}"] for name in _FIT)) for t in header["boundaries"]},
        particles,
        tuple(header["tuned"]),
        tuple(header["doubts"]),
        tuple(arrays["seen"].tolist()),
        posterior,
    )


def read_stream(
    path: PathLike, model: Model, priors: Mapping[str, Any]
) -> tuple[Settings, np.random.SeedSequence, State]:
    """The stream in a file, which must be of this model and these priors."""
    source = Path(path).expanduser()
    with _FORMAT.reading(source) as (header, arrays):
        _check_identity(source, header["model"], model, priors)
        settings = Settings(**header["settings"])
        return settings, np.random.SeedSequence(**header["seed"]), _state(header, arrays, model, settings)
