"""Arrays of records, which keep together in memory what a kernel reads together."""

from typing import Any

import numpy as np

_CACHE_LINE = 64


def record_type(**fields: str) -> np.dtype:
    """A dtype from space-separated field names, listed under their type codes: `i4="start end"`."""
    return np.dtype([(name, code) for code, names in fields.items() for name in names.split()], align=True)


def pack(wide: tuple[str, ...] = (), **columns: Any) -> np.ndarray:
    """Records from columns of one length. Floats take 8 bytes; whole numbers 4, or 8 if named in `wide`."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    codes = {n: "f8" if a.dtype.kind == "f" else "i8" if n in wide else "i4" for n, a in arrays.items()}
    records = np.zeros(len(next(iter(arrays.values()))), np.dtype(list(codes.items()), align=True))
    for name, array in arrays.items():
        records[name] = array
    return records


def realigned(array: np.ndarray) -> np.ndarray:
    """A view of records with the `align` flag that `np.load` drops. To numba, that makes another type."""
    if array.dtype.names is None or array.dtype.isalignedstruct:
        return array
    aligned = np.dtype([(name, array.dtype[name]) for name in array.dtype.names], align=True)
    return array.view(aligned) if aligned == array.dtype else array


def aligned_copy(records: np.ndarray, length: int = 0) -> np.ndarray:
    """A copy that begins at a cache line, padded with zeros to at least `length` records.

    It copies bytes, which is far faster than NumPy's way, field by field, and releases the GIL.
    """
    size = max(length, len(records)) * records.itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    raw = room[-room.ctypes.data % _CACHE_LINE :][:size]
    raw[: records.nbytes] = records.view(np.uint8)
    return raw.view(records.dtype)


def range_starts(owner: np.ndarray, n: int) -> np.ndarray:
    """Where the items of each of n owners begin once sorted by owner, and where the last ones end."""
    return np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=n))])
