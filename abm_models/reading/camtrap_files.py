"""Finding the two tables of a Camera Trap Data Package (Camtrap DP, version 1)."""

import io
import json
import os
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from abm_models.reading.table import Table, read_table
from abm_models.reading.text import check_size, read_bytes
from abm_models.support.errors import InputError

_NEEDED = {
    "deployments": ("deploymentID", "deploymentStart", "deploymentEnd", "longitude", "latitude"),
    "observations": ("deploymentID", "eventStart", "observationLevel", "observationType", "scientificName"),
}


def is_package(source: Any) -> bool:
    """Whether a path leads to a package: its folder, zip file, datapackage.json or either table."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(os.fsdecode(source)).expanduser()
    if os.path.isdir(path):
        return any((path / name).is_file() for name in ("datapackage.json", "deployments.csv"))
    if path.name in ("deployments.csv", "observations.csv") and path.is_file():
        with path.open("rb") as file:
            header = file.readline(10_000)
        return b"deploymentID" in header and (b"observationLevel" in header or b"deploymentStart" in header)
    return path.name == "datapackage.json" or path.suffix.lower() == ".zip"


def _listed(descriptor: Path) -> list[Path]:
    """The files that a datapackage.json names. Nothing is downloaded."""
    name, data = read_bytes(descriptor)
    try:
        paths = {each["name"]: each.get("path") for each in json.loads(data)["resources"]}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{name} is not JSON with a list of resources; export the package again") from None
    for table in _NEEDED:
        path = paths.get(table)
        if not isinstance(path, str) or "://" in path or path.startswith("/") or ".." in Path(path).parts:
            raise InputError(
                f"{name} gives {path!r:.80} for the {table}, which is not one file in its folder; put "
                "deployments.csv and observations.csv there, and give the path of one of them"
            )
    return [descriptor.parent / paths[table] for table in _NEEDED]


def _zipped(path: Path) -> list[io.BytesIO]:
    files = []
    try:
        with zipfile.ZipFile(path) as archive:
            for table in _NEEDED:
                found = [
                    each for each in archive.infolist() if PurePosixPath(each.filename).name == f"{table}.csv"
                ]
                if len(found) != 1:
                    raise InputError(
                        f"{path} must hold one {table}.csv to be a Camtrap DP; or else unpack it"
                    )
                check_size(f"{path}, unpacked,", found[0].file_size)
                files.append(io.BytesIO(archive.read(found[0])))
                files[-1].name = f"{path}/{found[0].filename}"
    except (OSError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"cannot read {path} as a zip file ({error})") from None
    return files


def _sources(package: Any) -> list[Any]:
    if isinstance(package, tuple | list) and len(package) == 2:
        return list(package)
    if not isinstance(package, str | os.PathLike):
        raise InputError("a Camtrap DP is a path, or a pair of tables (deployments, observations)")
    path = Path(os.fsdecode(package)).expanduser()
    if path.suffix.lower() == ".zip":
        return _zipped(path)
    if path.suffix.lower() == ".json":
        return _listed(path)
    folder = path.parent if path.suffix.lower() == ".csv" else path
    files = [folder / f"{table}.csv" for table in _NEEDED]
    descriptor = folder / "datapackage.json"
    return _listed(descriptor) if descriptor.is_file() and not all(map(Path.is_file, files)) else files


def read_package(package: Any) -> list[Table]:
    """The deployments and the observations, each with the columns that counting needs."""
    tables = [read_table(s, names) for s, names in zip(_sources(package), _NEEDED.values(), strict=True)]
    for table, names in zip(tables, _NEEDED.values(), strict=True):
        if lacking := [name for name in names if not table.find(name)]:
            raise table.error(
                f"there is no column {lacking[0]!r}, which Camtrap DP has from version 1 on; export it again "
                "in that version"
            )
    return tables
