"""A posterior's tree as a netCDF-4 file. docs/formats.md describes it."""

import math
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from abm_models.support.errors import InputError
from abm_models.support.files import PathLike, atomic_path, too_new, unreadable
from polyabm.results.naming import SAMPLE
from polyabm.results.tree import FORMAT, FORMAT_VERSION, OWN_ATTRIBUTES

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSION = {"zlib": True, "complevel": 3, "shuffle": True, "fletcher32": True}
_CHUNK = 1 << 18  # values in a compressed chunk


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing axes, as far as they fit in a chunk, so that one draw can be read cheaply."""
    sizes: list[int] = []
    for size in reversed(shape):
        sizes.insert(0, max(min(size, _CHUNK // math.prod(sizes)), 1))
    return tuple(sizes)


def _encoding(node: xr.DataTree) -> dict[Any, dict[str, Any]]:
    numeric = {name: v for name, v in node.variables.items() if v.ndim and v.size and v.dtype.kind in "biuf"}
    return {name: {**_COMPRESSION, "chunksizes": _chunks(v.shape)} for name, v in numeric.items()}


def write_tree(tree: xr.DataTree, path: PathLike) -> Path:
    """Write the file in one step: whatever was at `path` stays until the new file is complete."""
    encoding = {node.path: _encoding(node) for node in tree.subtree}
    with atomic_path(path) as temporary:
        # Through memory, because HDF5 cannot recover from a full disk, and may crash the process.
        temporary.write_bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))
    return Path(path).expanduser()


def _check_signature(path: Path) -> None:
    try:
        with open(path, "rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise unreadable(path, error) from None
    if not _HDF5_SIGNATURE.startswith(start):
        raise _foreign(path)


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a polyabm posterior; give a file that Posterior.save or a command wrote"
    )


def _check_format(tree: xr.DataTree, path: Path) -> None:
    version = tree.attrs.get("format_version")
    if str(tree.attrs.get("format")) != FORMAT or not isinstance(version, Integral):
        raise _foreign(path)
    if int(version) > FORMAT_VERSION:
        raise too_new(path, int(version))
    missing = [name for name in OWN_ATTRIBUTES if name not in tree.attrs]
    missing += [name for name in ("posterior", "sample_stats") if name not in tree.children]
    missing = missing or [dim for dim in SAMPLE if not tree["posterior"].sizes.get(dim)]
    if missing:
        raise InputError(f"{path} is incomplete: it has no {missing[0]!r}; use the file as it was saved")


def read_tree(path: PathLike) -> xr.DataTree:
    """The whole file in memory, with the file closed again."""
    source = Path(path).expanduser()
    _check_signature(source)
    try:
        # An open file, and not its name, so that nothing is cached or locked once this returns.
        with (
            open(source, "rb") as file,
            xr.open_datatree(file, engine="h5netcdf", decode_times=False, phony_dims="access") as tree,
        ):
            _check_format(tree, source)
            for node in tree.subtree:  # `tree.load` passes over a variable that is named like a node
                for variable in node.variables.values():
                    variable.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"{source} is truncated or damaged; copy it again, or repeat the run") from error
    for node in tree.subtree:
        node.set_close(None)
        node.encoding = {}
        for variable in node.variables.values():
            variable.encoding = {}
    return tree
