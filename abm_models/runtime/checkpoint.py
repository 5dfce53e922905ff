"""The checkpoint of any kernel's run. docs/formats.md gives the layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from abm_models.runtime.archive import ArchiveFormat, Arrays, Header, flatten, unflatten
from abm_models.runtime.fingerprint import compare, fingerprint
from abm_models.runtime.kernel import Chain, Kernel, Run, Trace
from abm_models.runtime.tempering import restored_ladder
from abm_models.support.errors import InputError

FORMAT = ArchiveFormat(
    "polyabm checkpoint",
    2,
    "checkpoint of this method",
    "choose another path",
    former_names=("polyabm sampler checkpoint", "pf checkpoint"),
)
_UNCHECKED_IN_VERSION_1 = [
    "the model",
    "the observations",
    "any other function or option that it did not name",
]


class Mismatch(Exception):
    """A saved run is of other inputs. The arguments name them."""

    @classmethod
    def check(cls, fits: Mapping[str, Any]) -> None:
        """Raise it for each input that does not fit."""
        if changed := [name for name, fit in fits.items() if not fit]:
            raise cls(*changed)


def unchecked_note(names: Sequence[str]) -> str:
    """What a result says of a file that could not be fully compared with the inputs."""
    return (
        "This run continues one that an earlier release, or another version of Python, had saved. Its state "
        f"suits this problem, but these could not be checked for changes: {', '.join(names)}."
    )


class Checkpoint:
    """A file that only a run with the same inputs may continue."""

    def __init__(self, path: Path, kernel: Kernel) -> None:
        self._path, self._kernel, plan = path, kernel, kernel.plan
        numbers = {name: getattr(plan, name) for name in ("chains", "warmup", "thin", "temper")}
        self._fingerprint = fingerprint(kernel.inputs() | numbers)

    def save(self, run: Run) -> None:
        """Replace the file in one step."""
        chains = [{"state": chain.state, "rng": chain.rng, "trace": chain.trace} for chain in run.chains]
        tree, arrays = flatten(vars(run) | {"chains": chains})
        header = {"method": self._kernel.name, "fingerprint": self._fingerprint, "run": tree}
        FORMAT.write(self._path, header, arrays)

    def _restored(self, header: Header, arrays: Arrays) -> Run:
        saved = unflatten(header["run"], arrays)
        restored = (
            partial(restored_ladder, self._kernel) if "powers" in saved["tuning"] else self._kernel.restored
        )
        tuning, states = restored(saved["tuning"], [chain["state"] for chain in saved["chains"]])
        chains = [
            Chain(state, chain["rng"], [Trace(**chain["trace"])] * bool(chain["trace"]["n_draws"]))
            for state, chain in zip(states, saved["chains"], strict=True)
        ]
        sentences = {name: tuple(saved[name]) for name in ("notes", "warnings")}
        return Run(**saved | sentences | {"chains": chains, "tuning": tuning})

    def _read(self, entropy: list[int]) -> tuple[Run, list[str]]:
        with FORMAT.reading(self._path) as (header, arrays):
            if header["format_version"] == 1:
                Mismatch.check({"temper": not self._kernel.plan.temper})
                return self._kernel.migrated(header, arrays, entropy), _UNCHECKED_IN_VERSION_1
            Mismatch.check({"method": header["method"] == self._kernel.name})
            changed, unchecked = compare(header["fingerprint"], self._fingerprint)
            Mismatch.check(dict.fromkeys(changed))
            return self._restored(header, arrays), unchecked

    def load(self, entropy: list[int], seeded: bool) -> Run:
        """The saved run. Unless the user gave a seed, it may have any entropy."""
        try:
            run, unchecked = self._read(entropy)
            Mismatch.check({"seed": not seeded or run.entropy == entropy})
        except Mismatch as mismatch:
            raise InputError(
                f"{self._path} is the checkpoint of a run with different {', '.join(mismatch.args)}; "
                "restore those to resume it, or choose another path to start afresh"
            ) from None
        return replace(run, notes=(*run.notes, unchecked_note(unchecked))) if unchecked else run
