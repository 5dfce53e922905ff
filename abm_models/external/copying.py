"""Copies of a running Mesa model that share nothing with it.

`deepcopy` will not do. It is slow, and follows a chain of cells past the limit on recursion. It shares
closures and weak references, so a copy's reporters and events act on the original. And Mesa's own hooks drop
a cell's attributes and connections, and cut the cells of a grid off from its property layers.

So a model is pickled in memory, without those hooks. Code is passed by reference. Agents, cells and spaces
are first made empty and then filled one after another, which keeps the recursion shallow.
"""

import io
import pickle
import random
import types
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = (vars(random)["_inst"], np.random.mtrand._rand)
_WEAK_MAPS = (weakref.WeakKeyDictionary, weakref.WeakValueDictionary)


def _shared(index: int) -> Any:
    """Stands in the pickle for a look-up among the objects that are not copied."""
    raise NotImplementedError


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _enclosed(function: types.FunctionType, cells: Any, defaults: Any, keywords: Any) -> types.FunctionType:
    made = types.FunctionType(function.__code__, function.__globals__, function.__name__, defaults, cells)
    made.__kwdefaults__, made.__qualname__ = keywords, function.__qualname__
    vars(made).update(vars(function))
    return made


def _view(item: np.ndarray) -> Any:
    """A view stays one, as with the positions in a continuous space. Pickle would give it data of its own."""
    base = item.base
    if type(base) is not np.ndarray or base.dtype.hasobject or not base.flags.forc or not item.size:
        return NotImplemented
    return np.ndarray, (item.shape, item.dtype, base, item.ctypes.data - base.ctypes.data, item.strides)


def _dead_reference() -> Any:
    return weakref.ref(set[Any]())


@cache
def _filled_later() -> tuple[type, ...]:
    import mesa
    from mesa.discrete_space import Cell, DiscreteSpace

    return Cell, DiscreteSpace, mesa.Agent


def _state(item: Any) -> tuple[Any, dict[str, Any]]:
    """An object's dictionary and its slots. The default hook looks the latter up, and skips any override."""
    if isinstance(item, types.CellType):
        try:
            return None, {"cell_contents": item.cell_contents}
        except ValueError:  # the variable has no value yet
            return None, {}
    state = object.__getstate__(item)
    return state if isinstance(state, tuple) else (state, {})


class _Original:
    """Marks a function that the copy is to get as it is."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self.empty: list[Any] = []
        self.generators: list[Any] = []

    def _share(self, item: Any) -> Any:
        self.shared.append(item)
        return _shared, (len(self.shared) - 1,)

    def _code(self, item: Any) -> Any:
        if isinstance(item, type):
            if "_mesa_properties" not in vars(item):
                return self._share(item)
            # Each grid has a class of cells of its own, whose attributes lead to that grid's property layers.
            members = {name: value for name, value in vars(item).items() if not name.startswith("__")}
            return _call, (_Original(type(item)), item.__name__, item.__bases__, members)
        if "<locals>" in item.__qualname__ and (item.__closure__ or item.__defaults__ or item.__kwdefaults__):
            return _enclosed, (_Original(item), item.__closure__, item.__defaults__, item.__kwdefaults__)
        return self._share(item)

    def reducer_override(self, item: Any) -> Any:
        if item is _shared or item is type:
            return NotImplemented
        if isinstance(item, _filled_later()) and type(item).__hash__ is object.__hash__:
            self.empty.append(item)
            return _call, (object.__new__, type(item))
        if isinstance(item, types.CellType):
            self.empty.append(item)
            return types.CellType, ()
        if isinstance(item, type | types.FunctionType):
            return self._code(item)
        if isinstance(item, _Original):
            return self._share(item.value)
        if isinstance(item, types.MethodType):  # not by name: Mesa replaces `step` by a wrapper of it
            return types.MethodType, (item.__func__, item.__self__)
        if isinstance(item, weakref.ref):
            return (_dead_reference, ()) if (target := item()) is None else (type(item), (target,))
        if type(item) is np.ndarray:
            return _view(item)
        if isinstance(item, _WEAK_MAPS):
            return type(item), (), None, None, iter(list(item.items()))
        if type(item) in (object, types.ModuleType) or any(item is each for each in _GLOBAL_GENERATORS):
            return self._share(item)
        if isinstance(item, random.Random | np.random.BitGenerator):
            self.generators.append(item)
        return NotImplemented


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self._shared.__getitem__
        return super().find_class(module, name)


class Snapshot:
    """An object as it is now, from which any number of copies can be made. It never leaves the process."""

    def __init__(self, root: Any) -> None:
        file = io.BytesIO()
        writer, self._n_batches = _Writer(file), 0
        writer.dump(root)
        while writer.empty:
            batch, writer.empty = writer.empty, []
            writer.dump([(item, *_state(item)) for item in batch])
            self._n_batches += 1
        writer.dump(list(writer.generators))
        self.data, self._shared = file.getvalue(), writer.shared

    def copy(self, rng: np.random.Generator | None) -> Any:
        """With `rng`, every generator in the copy is seeded anew, so that its future is its own."""
        reader = _Reader(self.data, self._shared)
        root = reader.load()
        for _ in range(self._n_batches):
            for item, attributes, slots in reader.load():
                if attributes:
                    vars(item).update(attributes)
                for name, value in slots.items():
                    object.__setattr__(item, name, value)
        for generator in reader.load() if rng is not None else ():
            assert rng is not None
            seed = int(rng.integers(2**63))
            # In place, since spaces and sets of agents hold the model's generator too.
            if isinstance(generator, random.Random):
                generator.seed(seed)
            else:
                generator.state = type(generator)(seed).state
        return root
