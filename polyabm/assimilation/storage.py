"""A stream's file: docs/assimilation.md gives the layout."""

import tempfile
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import InputError, Model
from abm_models.language.structure import structure_of
from abm_models.runtime.archive import ArchiveFormat, Header
from abm_models.runtime.checkpoint import unchecked_note
from abm_models.runtime.fingerprint import compare, fingerprint
from abm_models.runtime.kernel import Converged
from abm_models.support.files import PathLike
from abm_models.support.parameters import field_names, has_parameter, locate
from polyabm.assimilation.advancing import Stream
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.ledger import decode, encode
from polyabm.assimilation.particles import Particles
from polyabm.assimilation.state import Settings, State
from polyabm.results import load, reading
from polyabm.results.record import differences, model_attributes
from polyabm.sampler.target import Layout

_FORMAT = ArchiveFormat("polyabm assimilation", 2, "file that Assimilation.save wrote", "use an earlier copy")
_FIT, _SPARSE = ("mean", "centre", "spread"), ("data", "indices", "indptr")


def _inputs(model: Model, priors: Mapping[str, Any]) -> dict[str, Any]:
    """Values that have priors are left out, since they only say where the chains begin."""
    fields = {name: getattr(model, name) for name in field_names(model)}
    for field, entry in (locate(model, name) for name in priors if has_parameter(model, name)):
        if entry is None:
            fields[field] = None
        elif (held := fields[field]) is not None:
            entries = held.values() if isinstance(held, Mapping) else held
            fields[field] = [None if position == entry else value for position, value in enumerate(entries)]
    return {"model": (type(model), fields) if fields else model, "priors": dict(priors)}


def _quantiles(priors: Mapping[str, Any]) -> list[list[str]]:
    return [[name, *(f"{q:.6g}" for q in prior.ppf([0.1, 0.5, 0.9]))] for name, prior in priors.items()]


def write_stream(path: PathLike, stream: Stream, state: State, call: dict[str, Any] | None = None) -> Path:
    """Replace the file in one step. A checkpoint has the fingerprint of its `call`."""
    rows, arrays = encode(state.observations, structure_of(stream.model).space)
    arrays["seen"] = np.array(state.seen, dtype=np.int64)
    for time, boundary in state.boundaries.items():
        arrays |= {f"boundary/{time}/{name}": getattr(boundary, name) for name in _FIT}
    if state.particles is not None:
        arrays |= {f"particles/{name}": getattr(state.particles.counts, name) for name in _SPARSE}
    header = {
        "model": {
            "attributes": model_attributes(stream.model, stream.priors),
            "priors": _quantiles(stream.priors),
        },
        "fingerprint": fingerprint(_inputs(stream.model, stream.priors)) | (call or {}),
        "settings": asdict(stream.settings),
        "seed": {"entropy": stream.seed.entropy, "spawn_key": stream.seed.spawn_key},
        **{name: getattr(state, name) for name in ("time", "n_windows", "tuned", "doubts", "notes")},
        "boundaries": list(state.boundaries),
        "particles_from": None if state.particles is None else state.particles.first,
        "observations": rows,
    }
    if state.posterior is not None:
        with tempfile.TemporaryDirectory() as folder:
            arrays["posterior"] = np.fromfile(state.posterior.save(Path(folder, "p.nc")), np.uint8)
    return _FORMAT.write(path, header, arrays)


def _check_inputs(
    path: Path, header: Header, model: Model, priors: Mapping[str, Any], call: dict[str, Any]
) -> list[str]:
    """Refuse other inputs. Returns those that could not be checked: version 1 has no fingerprint."""
    saved, prints = header["model"], header.get("fingerprint", {})
    changed, unchecked = compare(prints, fingerprint(_inputs(model, priors)) | call)
    if "priors" in changed or _quantiles(priors) != saved["priors"]:
        names = ", ".join(name for name, *_ in saved["priors"])
        began = f"with other priors, on {names}" if names else "without priors"
        raise InputError(f"{path} was begun {began}; give the same again, or start a new stream")
    if (numbers := differences(saved["attributes"], model)) or "model" in changed:
        how = "; ".join(numbers) or "its code or its data differ"
        raise InputError(f"{path} was begun with another model: {how}. Restore it, or start a new stream")
    if changed := changed + [name for name in call if name not in prints]:
        raise InputError(
            f"{path} is the checkpoint of an update with different {', '.join(changed)}; restore those to "
            "resume it, or choose another path"
        )
    return unchecked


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
        tuple(header.get("notes", ())),
        posterior,
    )


def _suits(state: State, model: Model) -> bool:
    """Whether the saved draws are of this model's states, and its particles follow its outcomes."""
    structure, particles = structure_of(model), state.particles
    if (
        state.posterior
        and reading.agents(state.posterior.data, "a stream").space.shape != structure.space.shape
    ):
        return False
    if particles is None:
        return True
    layout = particles.layout
    vectors = (
        particles.counts[[row]].toarray()[0] for row in range(0, len(particles), 1 + len(particles) // 20)
    )
    return all(np.array_equal(layout.counts(layout.rows(counts), structure), counts) for counts in vectors)


def read_stream(
    path: PathLike, model: Model, priors: Mapping[str, Any], call: dict[str, Any] | None = None
) -> tuple[Settings, np.random.SeedSequence, State]:
    """The stream in a file, which must be of this model and these priors, and of any `call`."""
    source = Path(path).expanduser()
    with _FORMAT.reading(source) as (header, arrays):
        unchecked, until = (
            _check_inputs(source, header, model, priors, call or {}),
            header["settings"].get("until"),
        )
        settings = Settings(**header["settings"] | {"until": until and Converged(**until)})
        state, seed = _state(header, arrays, model, settings), np.random.SeedSequence(**header["seed"])
    if not _suits(state, model):
        raise InputError(f"{source} was begun with another model. Restore it, or start a new stream")
    return settings, seed, replace(state, notes=(unchecked_note(unchecked),)) if unchecked else state
