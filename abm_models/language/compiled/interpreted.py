"""A rule that cannot be traced, behind an address all the same: a call runs NumPy, or recalls a result."""

import ctypes
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.structure import Structure, unchecked_probabilities
from abm_models.support.parameters import has_parameter, with_parameters

_REALS = ctypes.POINTER(ctypes.c_double)
_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, _REALS, _REALS, ctypes.c_double, _REALS, _REALS, ctypes.c_int64)


class Interpreted:
    """`address` is good while this object lives. A state's one constant is its own number."""

    def __init__(self, model: Model, structure: Structure, names: Sequence[str]) -> None:
        self._model, self._structure, self._names = model, structure, names
        self._model_at = lru_cache(4)(self._build)
        self._recall = lru_cache(100_000)(self._compute)
        self._function = _FUNCTION(self._call)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpreted, (self._model, self._structure, self._names)

    def _build(self, values: tuple[float, ...]) -> Model:
        pairs = zip(self._names, values, strict=True)
        return with_parameters(self._model, {n: v for n, v in pairs if has_parameter(self._model, n)})

    def _compute(self, state: int, sensed: tuple[float, ...], time: int, values: tuple[float, ...]) -> Any:
        model, states = self._model_at(values), np.array([state])
        return unchecked_probabilities(model, self._structure, states, np.array([sensed]), time)[0].tolist()

    def _call(self, constants: Any, readings: Any, time: float, values: Any, out: Any, which: int) -> float:
        step = int(time) if self._structure.timed_rule else 0
        sensed, given = tuple(readings[: len(self._structure.sensors)]), tuple(values[: len(self._names)])
        try:
            chances = self._recall(int(constants[0]), sensed, step, given)
        except Exception:  # it cannot cross the kernel, whose caller meets it again in `refuse`
            return math.nan
        if math.isnan(chances[0]):
            return math.nan
        if which >= 0:
            return math.log(chances[which]) if chances[which] else -math.inf
        for action, chance in enumerate(chances):
            out[action] = chance
        return 0.0
