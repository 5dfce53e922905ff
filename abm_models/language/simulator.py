"""A user's own simulator, as three vectorised functions: start, step and log-density.

This is the interface for models that do not fit `Model`. The bootstrap and alive filters, particle MCMC and
the metamodel accept it; the polyhedral sampler does not, since it cannot see inside the functions.
"""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from abm_models.support.errors import InputError, ModelError, whole_number
from abm_models.support.parallel import Seed, seed_sequence


class Simulator(ABC):
    """A hidden Markov model that can be run forwards. Subclass it as a frozen dataclass of its parameters.

    The states of all particles are one array, or a dict or tuple of arrays, with one row per particle. Time 0
    is the start. Draw all randomness from `rng`, a NumPy `Generator`, so that seeds reproduce results.
    """

    @abstractmethod
    def start(self, n_particles: int, rng: np.random.Generator) -> Any:
        """Independent draws of the state at time 0."""

    @abstractmethod
    def step(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        """Draws of the states at `time + 1`, given those at `time`. It may change `states` in place."""

    @abstractmethod
    def log_density(self, states: Any, observation: Any, time: int) -> Any:
        """The log-density of the observation at `time`, for each particle. Minus infinity is legal."""

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        """Optional: a simulated observation for each particle. `simulate` and forecasts need it."""
        raise ModelError(
            f"{type(self).__name__} cannot simulate observations; give it observe(states, time, rng)"
        )

    def simulate(self, steps: int, seed: Seed = None) -> np.ndarray:
        """One run's observations at times 0 to `steps`, in the form that the filters take as data."""
        rng = np.random.default_rng(seed_sequence(seed))
        states = self.start(1, rng)
        data = [np.array(self.observe(states, 0, rng))[0]]
        for time in range(whole_number("steps", steps)):
            states = self.step(states, time, rng)
            data.append(np.array(self.observe(states, time + 1, rng))[0])
        return np.array(data)

    @staticmethod
    def from_functions(
        start: Callable[..., Any],
        step: Callable[..., Any],
        log_density: Callable[..., Any],
        observe: Callable[..., Any] | None = None,
        **parameters: Any,
    ) -> "Simulator":
        """A simulator from plain functions, with the signatures of the methods less `self`.

        Each keyword becomes a parameter that can be fitted. A function receives those that it names, as in
        `def step(states, time, rng, growth)`, or all of them if it takes `**parameters`.
        """
        given = {"start": start, "step": step, "log_density": log_density, "observe": observe}
        calls = {role: _Call.of(role, each, parameters) for role, each in given.items() if each is not None}
        for name in parameters:
            if name.startswith("_") or hasattr(Simulator, name):
                raise InputError(f"a parameter cannot be called {name!r}; give it another name")
            if not any(name in call.names for call in calls.values()):
                raise InputError(f"no function takes the parameter {name!r}; add it to their arguments")
        return _build(calls, parameters)


_ARGUMENTS = {
    "start": ("n_particles", "rng"),
    "step": ("states", "time", "rng"),
    "log_density": ("states", "observation", "time"),
    "observe": ("states", "time", "rng"),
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
        return self._call("log_density", states, observation, time)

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
