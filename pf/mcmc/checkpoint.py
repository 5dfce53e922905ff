"""Saving a fit so that it can be resumed. docs/particle-mcmc.md gives the layout."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from abm_models.runtime.archive import ArchiveFormat, under
from abm_models.support.errors import InputError
from pf.mcmc.state import Chain, Fit, Tuning, joined

# Uncompressed, since it is rewritten every few seconds.
_FORMAT = ArchiveFormat("pf checkpoint", 1, "checkpoint of a fit", "choose another path", compressed=False)


def _split(record: Any, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Put a record's arrays in `arrays`, and return its other fields."""
    rest = {}
    for name, value in vars(record).items():
        if isinstance(value, np.ndarray):
            arrays[f"{prefix}.{name}"] = value
        elif name == "path":
            arrays |= {f"{prefix}.path.{index}": array for index, array in enumerate(value)}
            rest[name] = len(value)
        else:
            rest[name] = value
    return rest


def _rejoin(kind: Any, rest: dict[str, Any], prefix: str, arrays: Mapping[str, np.ndarray]) -> Any:
    fields = {
        f.name: rest[f.name] if f.name in rest else arrays[f"{prefix}.{f.name}"]
        for f in dataclasses.fields(kind)
    }
    if "path" in fields:
        fields["path"] = [arrays[f"{prefix}.path.{index}"] for index in range(fields["path"])]
    return kind(**fields)


def save(path: Path, fit: Fit, prints: Mapping[str, str]) -> None:
    arrays: dict[str, Any] = {}
    header = {
        "fingerprints": prints,
        "entropy": fit.entropy,
        "tuning": _split(fit.tuning, "tuning", arrays),
        "chains": [_split(chain, f"chain{chain.index}", arrays) for chain in fit.chains],
    }
    for chain, rows in fit.members:
        arrays |= {f"rows{chain.index}.{name}": block for name, block in joined(rows).items()}
    _FORMAT.write(path, header, arrays)


def load(path: Path, prints: Mapping[str, str]) -> Fit:
    """The saved fit, provided that it is of the same things as `prints`."""
    with _FORMAT.reading(path) as (header, arrays):
        if changed := [name for name, digest in prints.items() if header["fingerprints"].get(name) != digest]:
            raise InputError(
                f"{path} is the checkpoint of a fit with another {' and '.join(changed)}; repeat that fit's "
                "arguments, or choose another path"
            )
        members = []
        for index, rest in enumerate(header["chains"]):
            rows = {name: [block] for name, block in under(f"rows{index}.", arrays).items()}
            members.append((_rejoin(Chain, rest, f"chain{index}", arrays), rows))
        return Fit(header["entropy"], _rejoin(Tuning, header["tuning"], "tuning", arrays), members)
