"""A user's own simulator, as vectorised functions: start, step, and its named series or a log-density.

This is the interface for models that do not fit `Model`. The bootstrap and alive filters, particle MCMC and
the metamodel accept it; the polyhedral sampler does not, since it cannot see inside the functions.
"""

import copy
import dataclasses
import inspect
import keyword
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar

import numpy as np

from abm_models.support.errors import InputError, ModelError, whole_number
from abm_models.support.parallel import Seed, seed_sequence

_WIDEST = 12  # numbers in a particle's row of one array; a longer one is taken to describe single agents


class Simulator(ABC):
    """A hidden Markov model that can be run forwards. Subclass it as a frozen dataclass of its parameters.

    The states of all particles are one array, or a dict or tuple of arrays, with one row per particle. Time 0
    is the start. Arrays may hold Python objects, which are copied before each step.
    Draw all randomness from `rng`, a NumPy `Generator`, so that seeds reproduce results.
    """

    @abstractmethod
    def start(self, n_particles: int, rng: np.random.Generator) -> Any:
        """Independent draws of the state at time 0."""

    @abstractmethod
    def step(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        """Draws of the states at `time + 1`, given those at `time`. It may change `states` in place."""

    def log_density(self, states: Any, observation: Any, time: int) -> Any:
        """The log-density of the observation at `time`, for each particle. Minus infinity is legal.

        Data from `read_observations` bring their own noise, and need none.
        """
        raise ModelError(
            f"{type(self).__name__} has no log_density(states, observation, time); give it one, or read a "
            "table of its series with read_observations(table, simulator)"
        )

    def hidden_series(self, states: Any) -> Mapping[str, Any]:
        """What tables can count and a fit keeps: for each name, one number for each particle.

        By default these are the states' own numbers, named by their keys, apart from long rows.
        """
        return _own_numbers(states, "")

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        """Optional: a simulated observation for each particle. `simulate` and forecasts need it."""
        raise ModelError(
            f"{type(self).__name__} cannot simulate observations; give it observe(states, time, rng)"
        )

    def simulate(self, steps: int, seed: Seed = None) -> np.ndarray:
        """One run's observations at times 0 to `steps`, in the form that the filters take as data."""
        rng = np.random.default_rng(seed_sequence(seed))
        # What `start` returns may be a template, which a step in place must not change.
        states = copy_state(self.start(1, rng), {id(self): self, id(rng): rng})
        data = [observe_one(self, states, 0, rng)]
        for time in range(whole_number("steps", steps)):
            states = self.step(states, time, rng)
            data.append(observe_one(self, states, time + 1, rng))
        return as_series(data)

    def _series_names(self) -> tuple[str, ...]:
        return names_in(self, self.start(2, np.random.default_rng(0)))

    def _run(self, names: Sequence[str], steps: int, rng: np.random.Generator) -> np.ndarray:
        """One whole run's series, as (time, name). NaN marks a time at which it gives none."""
        states = copy_state(self.start(1, rng), {id(self): self, id(rng): rng})
        rows = [series_of(self, states, names, 1)]
        for time in range(steps):
            states = self.step(states, time, rng)
            rows.append(series_of(self, states, names, 1))
        return np.concatenate(rows)

    @staticmethod
    def from_functions(
        start: Callable[..., Any],
        step: Callable[..., Any],
        log_density: Callable[..., Any] | None = None,
        observe: Callable[..., Any] | None = None,
        *,
        hidden_series: Callable[..., Any] | None = None,
        **parameters: Any,
    ) -> "Simulator":
        """A simulator from plain functions, with the signatures of the methods less `self`.

        Each keyword becomes a parameter that can be fitted. A function receives those that it names, as in
        `def step(states, time, rng, growth)`, or all of them if it takes `**parameters`.
        """
        given = {"start": start, "step": step, "log_density": log_density, "observe": observe}
        given["hidden_series"] = hidden_series
        calls = {role: _Call.of(role, each, parameters) for role, each in given.items() if each is not None}
        for name in parameters:
            check_parameter_name(name)
            if not any(name in call.names for call in calls.values()):
                raise InputError(f"no function takes the parameter {name!r}; add it to their arguments")
        return _build(calls, parameters)


def check_parameter_name(name: str, reserved: Sequence[str] = ()) -> None:
    """Refuse a name that cannot be a simulator's field."""
    legal = name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")
    if not legal or hasattr(Simulator, name) or name in reserved:
        raise InputError(f"a parameter cannot be called {name!r}; give it another name")


def has_log_density(model: Simulator) -> bool:
    """Whether it can weigh data by itself."""
    if isinstance(model, _FunctionSimulator):
        return "log_density" in model._calls
    return type(model).log_density is not Simulator.log_density


def _own_numbers(states: Any, name: str) -> dict[str, np.ndarray]:
    if hasattr(states, "_asdict"):
        states = states._asdict()
    if isinstance(states, Mapping):
        parts = {f"{name}.{key}" if name else str(key): part for key, part in states.items()}
    elif isinstance(states, tuple):
        parts = {f"{name or 'state'}[{index}]": part for index, part in enumerate(states)}
    else:
        array, name = np.asarray(states), name or "state"
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or array[0].size > _WIDEST:
            return {}
        return {name: array} if array.ndim == 1 else {f"{name}[{i}]": each for i, each in enumerate(array.T)}
    return {inner: v for key, part in parts.items() for inner, v in _own_numbers(part, key).items()}


def names_in(model: Simulator, states: Any) -> tuple[str, ...]:
    """The names of the series that these states have."""
    found = model.hidden_series(states)
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise ModelError(f"hidden_series must return a dict from names to arrays, not {found!r:.60}")
    return tuple(found)


def series_of(model: Simulator, states: Any, names: Sequence[str], n_particles: int) -> np.ndarray:
    """The (particle, name) values of the series. One that the states have lost is NaN."""
    found, values = model.hidden_series(states), np.full((n_particles, len(names)), np.nan)
    for index, name in enumerate(names):
        try:
            values[:, index] = np.reshape(found[name], n_particles) if name in found else np.nan
        except (TypeError, ValueError):
            raise ModelError(
                f"hidden_series gave {found[name]!r:.60} for {name}; give one number for each of the "
                f"{n_particles} particles"
            ) from None
    return values


def copy_state(value: Any, kept: dict[int, Any]) -> Any:
    """A deep copy, but for the objects in `kept`, by id. Marks made by `object()` join those as found."""
    memo = dict(kept)
    try:
        copied = copy.deepcopy(value, memo)
    except (TypeError, copy.Error, RecursionError) as error:
        raise ModelError(
            f"the states from start or step hold an object that cannot be copied ({error}); keep it outside "
            "the states, or give its class a __deepcopy__"
        ) from error
    marks = {id(item): item for item in memo.get(id(memo), ()) if type(item) is object}
    kept |= marks
    return copy_state(value, kept) if marks else copied


def observe_one(model: Simulator, states: Any, time: int, rng: np.random.Generator) -> Any:
    """A simulated observation of the only particle in `states`."""
    if states is None:
        raise ModelError(f"{'step' if time else 'start'} returned None; it must return the states")
    returned = model.observe(states, time, rng)
    try:
        seen = np.array(returned)
    except ValueError:  # its parts have unequal lengths
        seen = np.empty(0)
    if seen.shape[:1] != (1,):
        raise ModelError(
            f"observe gave {returned!r:.60} for one particle at time {time}; return an array with one row "
            "for each particle, as np.column_stack makes of several parts"
        )
    return copy.deepcopy(seen[0]) if seen.dtype.hasobject else seen[0]


def as_series(observations: list[Any]) -> np.ndarray:
    """Simulated observations as one array."""
    try:
        return np.array(observations)
    except ValueError:
        raise ModelError("observe gave different shapes at different times; pad them with NaN") from None


_ARGUMENTS = {
    "start": ("n_particles", "rng"),
    "step": ("states", "time", "rng"),
    "log_density": ("states", "observation", "time"),
    "observe": ("states", "time", "rng"),
    "hidden_series": ("states",),
}


@dataclasses.dataclass(frozen=True)
class _Call:
    """One of the user's functions, and the parameters that it takes."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    @classmethod
    def of(cls, role: str, function: Callable[..., Any], parameters: dict[str, Any]) -> "_Call":
        arguments = _ARGUMENTS[role]
        try:
            signature = inspect.signature(function)
            takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
            names = tuple(name for name in parameters if takes_all or name in signature.parameters)
            signature.bind(*arguments, **dict.fromkeys(names))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{role} must be a function of ({', '.join(arguments)}) and then of parameters given as "
                f"keywords to from_functions: {error}"
            ) from None
        return cls(function, names)


class _FunctionSimulator(Simulator):
    _calls: ClassVar[dict[str, _Call]]

    def _call(self, role: str, *arguments: Any) -> Any:
        call = self._calls[role]
        return call.function(*arguments, **{name: getattr(self, name) for name in call.names})

    def start(self, n_particles: int, rng: np.random.Generator) -> Any:
        return self._call("start", n_particles, rng)

    def step(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        return self._call("step", states, time, rng)

    def log_density(self, states: Any, observation: Any, time: int) -> Any:
        if "log_density" not in self._calls:
            return super().log_density(states, observation, time)
        return self._call("log_density", states, observation, time)

    def hidden_series(self, states: Any) -> Mapping[str, Any]:
        if "hidden_series" not in self._calls:
            return super().hidden_series(states)
        return self._call("hidden_series", states)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        if "observe" not in self._calls:
            return super().observe(states, time, rng)
        return self._call("observe", states, time, rng)

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made on the fly, so pickle cannot find it by name.
        return _build, (self._calls, dict(vars(self)))


@cache
def _with_fields(names: tuple[str, ...]) -> type:
    return dataclasses.make_dataclass("Simulator", names, bases=(_FunctionSimulator,), frozen=True, eq=False)


def _build(calls: dict[str, _Call], parameters: dict[str, Any]) -> Simulator:
    # The functions belong to the class, so that `dataclasses.replace` keeps them and they are not parameters.
    return type("Simulator", (_with_fields(tuple(parameters)),), {"_calls": calls})(**parameters)
