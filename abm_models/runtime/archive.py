"""Saved states: NumPy archives of plain arrays, with a JSON header that names the format. No pickles."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, atomic_path, too_new, unreadable

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

_FAULTS = (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class ArchiveFormat:
    """One kind of file. A damaged one is said to be "no `description`", and `remedy` says what to do."""

    name: str
    version: int
    description: str
    remedy: str
    former_names: tuple[str, ...] = ()

    def write(self, path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Path:
        """Replace the file in one step."""
        whole = {"format": self.name, "format_version": self.version, **header}
        text = np.array(json.dumps(whole, default=lambda value: value.tolist()))
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            np.savez_compressed(file, header=text, **arrays)
        return Path(path).expanduser()

    @contextmanager
    def reading(self, path: Path) -> Iterator[tuple[Header, Arrays]]:
        """Yield the header and the arrays. A part that the block finds missing or malformed is damage."""
        try:
            yield self._contents(path)
        except InputError:
            raise
        except _FAULTS as error:
            raise InputError(f"{path} is truncated, or is no {self.description}; {self.remedy}") from error

    def _contents(self, path: Path) -> tuple[Header, Arrays]:
        try:
            with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except OSError as error:
            raise unreadable(path, error) from None
        stored = arrays.pop("header")
        header = json.loads(stored.tobytes() if stored.dtype == np.uint8 else str(stored))
        if header["format"] not in (self.name, *self.former_names):
            raise ValueError(f"its format is {header['format']!r}")
        if header["format_version"] > self.version:
            raise too_new(path, header["format_version"])
        return header, arrays


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def generator_at(state: dict[str, Any]) -> np.random.Generator:
    """A generator that goes on from the saved state of its bits."""
    rng = np.random.default_rng(0)
    rng.bit_generator.state = state
    return rng


def flatten(tree: Any) -> tuple[Any, Arrays]:
    """Nested dataclasses, dictionaries and lists as JSON, with their arrays set apart under their paths."""
    arrays: Arrays = {}

    def plain(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[path] = value
            return {"$array": path}
        if isinstance(value, np.random.Generator):
            return {"$generator": value.bit_generator.state}
        if isinstance(value, list | tuple):
            return [plain(item, f"{path}/{index}") for index, item in enumerate(value)]
        if isinstance(value, Mapping) or is_dataclass(value):
            items = value if isinstance(value, Mapping) else vars(value)
            return {name: plain(item, f"{path}/{name}") for name, item in items.items()}
        return value

    return plain(tree, "run"), arrays


def unflatten(tree: Any, arrays: Arrays) -> Any:
    """The inverse of `flatten`, except that dataclasses come back as dictionaries, and tuples as lists."""
    if isinstance(tree, list):
        return [unflatten(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "$array" in tree:
        return arrays[tree["$array"]]
    if "$generator" in tree:
        return generator_at(tree["$generator"])
    return {name: unflatten(item, arrays) for name, item in tree.items()}
