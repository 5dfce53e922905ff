"""A disk cache for kernels, keyed on everything that went into their machine code.

Numba's own key covers one function's file, so it misses edits to the kernels and constants that it imports.
"""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, config, serialize
from numba.core.dispatcher import Dispatcher

from abm_models.support import bundle
from abm_models.support.errors import InputError
from abm_models.support.files import atomic_path

_KEPT = 12  # entries for each kernel, over all its signatures and past versions
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # known by their versions


@cache
def _file_digest(path: str | None) -> str:
    try:
        return hashlib.sha256(Path(path or "").read_bytes()).hexdigest()
    except OSError:  # defined at a prompt, or in an archive
        return ""


_TOOLS = [sys.version, numba.__version__, np.__version__, _file_digest(__file__)]
_TOOLS += [_file_digest(bundle.__file__), _file_digest(str(Path(__file__).with_name("jit.py")))]


def _names(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))
    return [*code.co_names, *inner]


def _lookups(scope: dict[str, Any], names: list[str], within: tuple[Any, ...] = ()) -> Iterator[Any]:
    """What these names could mean in a scope, or as attributes of the modules there."""
    for name in filter(scope.__contains__, names):
        value = scope[name]
        yield name, value
        is_ours = isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES
        if is_ours and value not in within:
            yield from _lookups(vars(value), names, (*within, value))


def _function_parts(function: Any) -> list[Any]:
    code, cells = function.__code__, (cell.cell_contents for cell in function.__closure__ or ())
    scope = function.__globals__ | dict(zip(code.co_freevars, cells, strict=True))
    return [code, function.__defaults__, *_lookups(scope, [*code.co_freevars, *_names(code)])]


def _definition_parts(value: Any) -> list[Any]:
    """A function or class that is no kernel. Its file may also tell numba how to compile it."""
    name = f"{value.__module__}.{value.__qualname__}"
    if name.partition(".")[0] in _LIBRARIES:
        return [name]
    if hasattr(value, "_field_defaults"):
        return [name, value._fields, *value._field_defaults.items()]
    source = _file_digest(getattr(sys.modules.get(value.__module__), "__file__", None))
    return [name, source, *(_function_parts(value) if isinstance(value, FunctionType) else ())]


def _parts(value: Any) -> Any:
    """What a value is made of, or None if its `repr` says it all."""
    match value:
        case tuple() | list():
            return [getattr(value, "_fields", None), *value]
        case frozenset():
            return sorted(value, key=repr)
        case CodeType():
            return [
                value.co_code,
                value.co_exceptiontable,
                value.co_names,
                value.co_varnames,
                value.co_consts,
            ]
        case ModuleType():
            return [value.__name__]
        case np.ndarray():
            return [value.dtype, value.shape, value.strides, value.tobytes()]
        case numba.types.BaseTuple():
            return [value.name, getattr(value, "fields", None), *value.types]  # type: ignore[attr-defined]
        case Dispatcher():
            return [*sorted(value.targetoptions.items()), *_function_parts(value.py_func)]
        case FunctionType() | type():
            return _definition_parts(value)
    return [value._defn] if hasattr(value, "_defn") else None  # an intrinsic


def fingerprint(root: Any) -> str:
    """A digest of a value and all that it refers to, which is the same in every process."""
    digest, waiting, seen = hashlib.sha256(), [root], dict[int, int]()
    for value in waiting:
        if id(value) in seen:
            digest.update(f"<{seen[id(value)]}>".encode())
            continue
        if isinstance(value, FunctionType | Dispatcher):  # they are shared, and may call themselves
            seen[id(value)] = len(seen)
        parts = _parts(value)
        digest.update(f"{value!r},".encode() if parts is None else f"[{len(parts)}]".encode())
        waiting += parts or ()
    return digest.hexdigest()[:24]


class KernelCache(caching.FunctionCache):
    """One file for each entry. A file that cannot be read or written costs a compilation, and no more."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(function := dispatcher.py_func)
        self._dispatcher = dispatcher
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments, _ = numba.core.sigutils.normalize_signature(signature)
        settings = codegen.magic_tuple(), config.BOUNDSCHECK, config.OPT  # type: ignore[attr-defined]
        key = fingerprint([_TOOLS, settings, self._dispatcher, arguments])
        return Path(self.cache_path, f"{self._stem}-{key}.nbc")

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            payload = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib checks that it is whole
        except (OSError, zlib.error, ImportError, AttributeError):  # the last two: a class has moved
            return None
        return self._impl.rebuild(context, payload)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        path = self._path(signature, result.codegen)
        with suppress(OSError, InputError):
            entries = sorted(path.parent.glob(f"{self._stem}-*.nbc"), key=lambda old: -old.stat().st_mtime)
            for old in entries[_KEPT - 1 :]:
                old.unlink()
            with atomic_path(path) as temporary:
                temporary.write_bytes(zlib.compress(serialize.dumps(self._impl.reduce(result)), 1))
