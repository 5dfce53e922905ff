"""Digests of a run's inputs, alike in every process, by which a checkpoint of another run is refused.

Each value is opened into its parts, and those into theirs, down to numbers and text. The user's own code is
opened too, with all that it names. The code of libraries, ours included, is known only by its name.
"""

import copyreg
import dataclasses
import dis
import enum
import importlib.util
import inspect
import io
import logging
import random
import sys
import sysconfig
import threading
import types
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from graphlib import CycleError, TopologicalSorter
from hashlib import sha256
from pathlib import Path, PurePath
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse, stats
from tqdm import tqdm

from abm_models.support.errors import InputError

_OURS = ("abm_models", "pf", "metamodel", "polyabm")
_LOCKS = (type(threading.Lock()), type(threading.RLock()), threading.Condition, threading.Event)
_NO_CONTENT = (*_LOCKS, threading.Semaphore, logging.Logger, logging.Handler, io.IOBase, tqdm)
_GLOBAL_GENERATORS = (np.random.mtrand._rand, vars(random)["_inst"])  # seeded anew in each process
_FAMILY_MACHINERY = {*vars(stats.norm), *vars(stats.poisson), "vecentropy"} - {"a", "b"}
_HEAP_TYPE, _IMMUTABLE = 1 << 9, 1 << 8  # a class written in Python has the first flag alone
_SCIPY_CACHES = ("_cache", "_random_state", "_pinv", "__doc__")


def fingerprint(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """A record, fit for JSON, that changes with any input. The keys are the words that an error uses."""
    prints = {}
    for name, value in inputs.items():
        data = _Graph(name, value, opens_code=False)
        prints[name] = {"data": data.digest()}
        if data.has_code:
            code = _Graph(name, value, opens_code=True)
            prints[name] |= {"code": code.digest(), "python": str(sys.implementation.cache_tag)}
    return prints


def compare(saved: dict[str, Any], given: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The names in `given` that differ from those saved, and those that could not be fully checked.

    The latter were not saved, or hold code whose bytecode came from another version of Python.
    """
    changed, unchecked = [], []
    for name, new in given.items():
        old = saved.get(name)
        if not isinstance(old, dict):
            unchecked.append(name)
        elif old.get("data") != new["data"]:
            changed.append(name)
        elif old.get("python") != new.get("python"):
            unchecked.append(name)
        elif old != new:
            changed.append(name)
    return changed, unchecked


class _Unordered(list[Any]):
    """Parts whose order means nothing."""


class _Graph:
    """The objects that a value leads to. Each has a list of parts: bytes, or the id of another object."""

    def __init__(self, name: str, value: Any, opens_code: bool) -> None:
        self.name, self.opens_code, self.has_code = name, opens_code, False
        self.root = [value]
        self.objects: dict[int, Any] = {id(self.root): self.root}  # held, so that no id is used twice
        self.parts: dict[int, list[bytes | int]] = {}
        self.waiting: list[Any] = [self.root]
        while self.waiting:
            item = self.waiting.pop()
            self.parts[id(item)] = [_atom(part) or self._link(part) for part in self._open(item)]

    def _link(self, value: Any) -> int:
        if id(value) not in self.objects:
            self.objects[id(value)] = value
            self.waiting.append(value)
        return id(value)

    def _open(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple, _Unordered):
            return ["sequence", *value]
        if _is_users_code(value):
            self.has_code = True
            return _code_parts(value) if self.opens_code else ["code"]
        try:
            return _parts(value)
        except Exception as error:  # an object's own pickling methods may raise anything
            raise InputError(
                f"a checkpoint cannot tell whether the {self.name} changed, since it cannot compare a "
                f"{type(value).__name__} ({error}); put plain data such as a list or an array in its place, "
                "or run without a checkpoint"
            ) from error

    def _hash(self, key: int, known: dict[int, bytes]) -> bytes:
        pieces = [known.get(part, b"") if isinstance(part, int) else part for part in self.parts[key]]
        if isinstance(self.objects[key], _Unordered):
            pieces.sort()
        return sha256(b"".join(b"%d:%b" % (len(piece), piece) for piece in pieces)).digest()

    def digest(self) -> str:
        """It depends neither on the order of the walk nor on whether equal objects are one and the same."""
        links = {key: [part for part in parts if isinstance(part, int)] for key, parts in self.parts.items()}
        order = TopologicalSorter(links)
        with suppress(CycleError):
            order.prepare()
        known: dict[int, bytes] = {}
        while ready := order.get_ready():
            known |= {key: self._hash(key, known) for key in ready}
            order.done(*ready)
        # What leads to a cycle is hashed again until that tells no more objects apart (colour refinement).
        cyclic, before = self.parts.keys() - known.keys(), -1
        colours: set[bytes] = set()
        while len(colours) > before:
            before = len(colours)
            known |= {key: self._hash(key, known) for key in cyclic}
            colours = {known[key] for key in cyclic}
        return sha256(known[id(self.root)] + b"".join(sorted(colours))).hexdigest()[:32]


def _atom(value: Any) -> bytes | None:
    """The exact bytes of a number or a text. Anything that has parts gives None."""
    kind = type(value)
    if value is None or kind in (bool, np.bool_):
        return str(value).encode()
    if kind in (str, np.str_):
        return b"s" + value.encode(errors="surrogatepass")
    if kind in (bytes, np.bytes_):
        return b"b" + value
    if kind is int or (issubclass(kind, np.integer) and kind is not np.timedelta64):
        return b"n%x/1" % int(value)
    if kind is float or issubclass(kind, np.floating):
        return b"n%x/%x" % value.as_integer_ratio() if abs(value) < np.inf else str(value).encode()
    return None


def _parts(value: Any) -> list[Any]:
    """All that matters in anything but the user's code."""
    kind = type(value)
    if isinstance(value, _NO_CONTENT) or any(value is each for each in _GLOBAL_GENERATORS):
        return ["no content", "stream" if isinstance(value, io.IOBase) else kind.__name__]
    if _package(getattr(getattr(kind, "_identity", None), "__module__", None)) in _OURS:
        return [kind, value._identity()]
    if dataclasses.is_dataclass(value) and _package(kind.__module__) in _OURS:
        # A field that a later release adds, with a default, must not turn its checkpoints away.
        held = [(each, getattr(value, each.name)) for each in dataclasses.fields(value)]
        return [
            kind,
            {each.name: v for each, v in held if _atom(v) is None or _atom(v) != _atom(each.default)},
        ]
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return [kind, _attributes(kind, {k: v for k, v in vars(value).items() if k not in _FAMILY_MACHINERY})]
    if isinstance(value, enum.Enum):
        return [kind, value.name, value.value]
    if (content := _content(value)) is not None:
        return (
            [*content, kind, _attributes(kind, getattr(value, "__dict__", {}))]
            if _is_users(kind)
            else content
        )
    if not _is_users_code(kind) and (named := _library_code(value)) is not None:
        return named
    return _pickled(value)


def _content(value: Any) -> list[Any] | None:
    """The data in a container that pickles with its caches, or otherwise in each process or version."""
    if isinstance(value, np.ndarray | np.generic):
        return ["array", value.shape, *_array(np.asanyarray(value))]
    if isinstance(value, pd.DataFrame):
        return ["frame", value.index, value.columns, [column.array for _, column in value.items()]]
    if isinstance(value, pd.Series):
        return ["series", value.name, value.index, value.array]
    if isinstance(value, pd.Index):
        return ["index", list(value.names), value.to_flat_index().array]
    if isinstance(value, pd.Categorical):
        return ["categorical", value.categories, value.ordered, value.codes]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        plain = isinstance(value, pd.arrays.NumpyExtensionArray)
        return ["column", np.asarray(value, dtype=None if plain else object)]
    if sparse.issparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        return ["sparse", entries.shape, entries.coords, entries.data]
    if isinstance(value, nx.Graph):
        edges = [
            _Unordered(edge if edge[1] else edge[0] for edge in near.items()) for _, near in value.adjacency()
        ]
        return ["graph", value.is_directed(), value.graph, list(value.nodes(data=True)), edges]
    if _package(type(value).__module__) == "xarray" and hasattr(value, "to_dict"):
        return ["labelled", value.to_dict(data="array")]
    if isinstance(value, Set):
        return ["set", _Unordered(value)]
    if isinstance(value, Mapping):  # in order, since that of priors or of states gives meaning to saved draws
        return ["mapping", getattr(value, "default_factory", None), list(value), list(value.values())]
    if isinstance(value, PurePath):
        return ["path", value.as_posix()]
    return None


def _array(array: np.ndarray) -> list[Any]:
    kind = array.dtype.kind
    if array.dtype.names:
        return [{name: array[name] for name in array.dtype.names}]
    if isinstance(array, np.ma.MaskedArray):
        return [np.ma.getmaskarray(array), array.compressed()]
    unit, array = getattr(array, "unit", None), np.asarray(array)
    if kind == "c":
        return [array.real, array.imag, unit]
    if kind in "mM":
        return [array.dtype.name, array.astype(np.int64)]
    if kind not in "biuf" or array.itemsize > 8:
        return [array.ravel().tolist()]
    if kind == "f":
        array = np.where(np.isnan(array), np.nan, array)  # a NaN has many patterns of bits
    return [kind, sha256(array.astype("<f8" if kind == "f" else "<i8").tobytes()).digest(), unit]


def _attributes(kind: type, state: Any) -> Any:
    """An object's state, less what it computes on demand."""
    if type(state) is tuple:  # its __dict__ and its __slots__
        return [_attributes(kind, part) for part in state]
    if type(state) is not dict or not all(isinstance(name, str) for name in state):
        return state
    caches = _SCIPY_CACHES if any(_package(base.__module__) == "scipy" for base in kind.__mro__) else ()
    names = [name for name in sorted(state) if not isinstance(getattr(kind, name, None), cached_property)]
    return [part for name in names if not name.endswith(caches) for part in (name, state[name])] or None


def _pickled(value: Any) -> list[Any]:
    kind = type(value)
    reducer: Any = copyreg.dispatch_table.get(kind)
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [kind, reduced]
    build, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    builder = None if build is vars(copyreg)["__newobj__"] else build
    return [kind, builder, arguments, _attributes(kind, state), list(items or ()), list(pairs or ())]


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


@lru_cache(1024)
def _is_library(package: str) -> bool:
    """Whether a package is ours, Python's or installed. One that cannot be found is the user's."""
    if package in (*_OURS, "__main__"):
        return package in _OURS
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return False
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    installed = not {"site-packages", "dist-packages"}.isdisjoint(place.parts)
    standard = not place.is_absolute() or place.is_relative_to(sysconfig.get_path("stdlib"))
    return installed or (standard and package in sys.stdlib_module_names)


def _is_users(kind: type) -> bool:
    return not _is_library(_package(kind.__module__))


def _is_users_code(value: Any) -> bool:
    if isinstance(value, types.FunctionType):  # a decorator rewrites __module__, but not the globals
        return not _is_library(_package(value.__globals__.get("__name__")))
    if isinstance(value, type):  # one made on the fly claims the module that made it, where it is not found
        homeless = value.__name__ not in getattr(sys.modules.get(value.__module__), "__dict__", ())
        return value.__flags__ & (_HEAP_TYPE | _IMMUTABLE) == _HEAP_TYPE and (homeless or _is_users(value))
    if isinstance(value, types.ModuleType):
        return not _is_library(_package(value.__name__))
    return isinstance(value, types.CodeType)


def _name(value: Any) -> list[Any]:
    package = _package(getattr(value, "__module__", None))
    return ["name", None if package in _OURS else package.lstrip("_"), value.__name__]


def _library_code(value: Any) -> list[Any] | None:
    """A library's code by its name, with any of the user's code or data that it wraps."""
    if isinstance(value, type | types.ModuleType | types.MemberDescriptorType | types.GetSetDescriptorType):
        return _name(value)
    if isinstance(value, property):
        return ["property", value.fget, value.fset]
    if isinstance(value, cached_property):
        return ["property", value.func]
    if isinstance(value, np.vectorize):
        return ["vectorize", value.pyfunc, value.otypes, value.excluded, value.signature]
    if isinstance(value, np.ufunc) and value.__name__.endswith("(vectorized)"):
        raise TypeError("np.frompyfunc hides its function, which np.vectorize does not")
    if isinstance(value, types.MethodType):
        return ["method", value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        if hasattr(value, "registry"):
            return ["singledispatch", value.registry]
        if "<" in value.__qualname__ or _is_users_code(getattr(value, "__wrapped__", None)):
            return ["closure", value.__code__.co_name, _closure(value), value.__defaults__]
        return [*_name(value), getattr(value, "__wrapped__", None)]
    if hasattr(value, "__wrapped__") and not isinstance(value, partial):  # by numba, lru_cache and the like
        return ["wrapper", value.__wrapped__]
    return None


def _closure(function: types.FunctionType) -> list[Any]:
    held = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            held.append(cell.cell_contents)
    return held


def _code_parts(value: Any) -> list[Any]:
    """All that decides what a function, class or module of the user's does."""
    if isinstance(value, types.CodeType):
        signature = value.co_varnames, value.co_argcount, value.co_kwonlyargcount
        stars = value.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
        return ["bytecode", signature, stars, value.co_exceptiontable, _instructions(value)]
    if isinstance(value, types.FunctionType):
        held = value.__defaults__, value.__kwdefaults__, _closure(value), _members(vars(value))
        return ["function", value.__code__, held, list(_named(value.__code__, value.__globals__))]
    if isinstance(value, type):
        choices = dict(value.__members__) if issubclass(value, enum.Enum) else None
        return ["class", value.__name__, value.__bases__, choices, _members(vars(value))]
    return ["module", _members(vars(value))]


def _members(namespace: Mapping[str, Any]) -> list[Any]:
    """Less Python's own records, such as __doc__ and __module__. Special methods stay."""
    return [
        (name, member)
        for name, member in sorted(namespace.items())
        if inspect.isroutine(member) or not (name[:1] == name[-1:] == "_" or name == "_abc_impl")
    ]


@lru_cache(1024)
def _instructions(code: types.CodeType) -> list[tuple[str, Any]]:
    """With constants in place of their positions, which a docstring shifts."""
    return [
        (step.opname, code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval)
        for step in dis.get_instructions(code)
        if step.opname != "EXTENDED_ARG"
    ]


def _named(code: types.CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that some code reads, and what it imports."""
    steps = _instructions(code)
    for index, (operation, argument) in enumerate(steps):
        if isinstance(argument, types.CodeType):
            yield from _named(argument, namespace)
        elif operation == "IMPORT_NAME":
            yield _imported(argument, namespace, names=steps[index - 1][1], level=steps[index - 2][1])
        elif operation in ("LOAD_GLOBAL", "LOAD_NAME") and argument not in ("__name__", "__file__"):
            yield _narrowed(namespace.get(argument), steps[index + 1 :])


def _narrowed(value: Any, steps: Iterable[tuple[str, Any]]) -> Any:
    """Of a user's module, only the member that the next steps read: the rest of it may change freely."""
    for operation, name in steps:
        if operation not in ("LOAD_ATTR", "LOAD_METHOD") or not inspect.ismodule(value):
            break
        if not _is_users_code(value):
            break
        value = getattr(value, name, None)
    return value


def _imported(module: str, namespace: dict[str, Any], names: tuple[str, ...] | None, level: int) -> Any:
    if level or not _is_library(_package(module)):
        with suppress(ImportError):
            found = __import__(module, namespace, None, names or (), level)
            return [getattr(found, name, None) for name in names] if names else found
    return None
