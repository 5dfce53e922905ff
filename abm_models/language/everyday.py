"""Letting everyday Python take symbols: `float`, `min`, `max`, `math`, `np.array` and `np.asarray`.

These insist on plain numbers, and cannot be told otherwise. So a model that is about to be traced gets copies
of its methods, and of the functions in their modules, in which those names mean something more lenient. The
user's own code is left as it is, and whatever is traced is still checked against it.
"""

import builtins
import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from scipy import special

_OURS = ("abm_models", "builtins", "abc")
_SAME = "exp expm1 log1p log2 log10 sqrt sin cos tan sinh cosh tanh hypot fabs floor ceil isfinite isnan"
_MATH = {
    **{name: getattr(np, name) for name in _SAME.split()},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "pow": np.power},
    **{"erf": special.erf, "erfc": special.erfc},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
}
_WATCHED = {"float", "min", "max", "array", "asarray", *_MATH}


def _is_symbol(value: Any) -> bool:
    return hasattr(type(value), "rearranged")


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float)


class _Float(float, metaclass=_FloatType):
    dtype = np.dtype(float)  # so that it still serves as one

    def __new__(cls, value: Any = 0.0) -> Any:
        return value * 1.0 if _is_symbol(value) else float(value)


def _either(plain: Callable[..., Any], lenient: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return (lenient if any(map(_is_symbol, arguments)) else plain)(*arguments, **options)


def _extreme(plain: Callable[..., Any], pairwise: Any, *arguments: Any, **options: Any) -> Any:
    if len(arguments) > 1 and not options and any(map(_is_symbol, arguments)):
        return reduce(pairwise, arguments)
    return plain(*arguments, **options)


def _array(plain: Callable[..., Any], value: Any, dtype: Any = None, **options: Any) -> Any:
    """A symbol stays one, and a list of single numbers with symbols among them becomes one."""
    listed = isinstance(value, list | tuple) and any(map(_is_symbol, value))
    if listed and not any(map(np.ndim, value)):
        places, entries, value = np.arange(len(value)), value, np.zeros(len(value))
        for place, entry in enumerate(entries):
            value = np.where(places == place, entry, value)
    if _is_symbol(value) and not options:
        return value.copy() if dtype is None else value.astype(dtype)
    return plain(value, dtype, **options)


class _Module:
    """A module with some of its names replaced."""

    def __init__(self, module: ModuleType, **replaced: Any) -> None:
        vars(self).update(replaced, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


_LENIENT_MATH = {name: partial(_either, getattr(math, name), lenient) for name, lenient in _MATH.items()}
_ARRAYS = {name: partial(_array, getattr(np, name)) for name in ("array", "asarray")}
_BUILTINS = {
    "float": _Float,
    "min": partial(_extreme, builtins.min, np.minimum),
    "max": partial(_extreme, builtins.max, np.maximum),
}
_REPLACEMENTS: dict[int, Any] = {
    id(math): _Module(math, **_LENIENT_MATH),
    id(np): _Module(np, **_ARRAYS),
    **{id(each.args[0]): each for each in (*_LENIENT_MATH.values(), *_ARRAYS.values())},
}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


class _Copier:
    """`needed` says whether any function that it has copied uses one of those names."""

    def __init__(self) -> None:
        self._scopes, self.needed = dict[int, dict[str, Any]](), False

    def function(self, original: FunctionType) -> FunctionType:
        home = original.__globals__
        scope = self._scopes.setdefault(id(home), _BUILTINS | home)
        made = FunctionType(original.__code__, scope, None, original.__defaults__, original.__closure__)
        made.__kwdefaults__ = original.__kwdefaults__
        vars(made).update(vars(original))
        for name in _names(original.__code__):
            self.needed |= name in _WATCHED
            if name in home and scope[name] is (value := home[name]):
                if isinstance(value, FunctionType) and value.__globals__ is home:
                    scope[name] = None  # it may call itself
                    scope[name] = self.function(value)
                else:
                    scope[name] = _REPLACEMENTS.get(id(value), value)
        return made

    def member(self, member: Any) -> Any:
        """The copy of a method or property; `None` for anything else."""
        if isinstance(member, FunctionType):
            return self.function(member)
        if isinstance(member, property) and isinstance(member.fget, FunctionType):
            return member.getter(self.function(member.fget))
        if isinstance(member, cached_property) and isinstance(member.func, FunctionType):
            return cached_property(self.function(member.func))
        if isinstance(member, staticmethod) and isinstance(member.__func__, FunctionType):
            return staticmethod(self.function(member.__func__))
        return None


def lenient_copy(model: Any) -> Any:
    """The model as one of a subclass that has such methods; or itself, if they would make no difference."""
    kind, copier, members = type(model), _Copier(), dict[str, Any]()
    for base in reversed(kind.__mro__):
        theirs = base.__module__.partition(".")[0] not in _OURS
        for name, member in vars(base).items():
            wanted = theirs and (name == "__post_init__" or not name.startswith("__"))
            members[name] = copier.member(member) if wanted else None
    if not copier.needed:
        return model
    members = {name: member for name, member in members.items() if member is not None}
    twin = copy.copy(model)
    subclass = type(kind.__name__, (kind,), members | {"__slots__": (), "__module__": kind.__module__})
    object.__setattr__(twin, "__class__", subclass)
    return twin
