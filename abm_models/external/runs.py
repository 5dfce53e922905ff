"""Simulators whose runs are made whole, by a function or a program. Nothing of theirs is ever copied."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from abm_models.language.simulator import Simulator, check_parameter_name
from abm_models.reading.simulators import run_as_array
from abm_models.support.errors import InputError, ModelError, whole_number
from abm_models.support.parallel import Seed, seed_sequence

BY_WHOLE_RUNS = "fit or calibrate it from whole runs, with method='synthetic'"


def new_seed(rng: np.random.Generator) -> int:
    """A seed that any program accepts: positive, and within a signed 32-bit number."""
    return int(rng.integers(1, 2**31))


class External(Simulator):
    """Its fields are the parameters. The rest belongs to a class of its own, so that `replace` keeps it."""

    _engine: ClassVar[Any]
    _names: ClassVar[tuple[str, ...]]
    _whole: ClassVar[frozenset[str]]  # the parameters that were given as whole numbers

    def _values(self) -> dict[str, Any]:
        """A whole number that was set again, and so became a float, is made whole once more."""
        return {
            name: int(value) if name in self._whole and isinstance(value, float) and value % 1 == 0 else value
            for name, value in vars(self).items()
        }

    def _series_names(self) -> tuple[str, ...]:
        return self._names

    def simulate(self, steps: int, seed: Seed = None) -> np.ndarray:
        """One run's series, free of noise, with a row for each time from 0 to `steps`."""
        rng = np.random.default_rng(seed_sequence(seed))
        return self._run(self._names, whole_number("steps", steps), rng)

    def _identity(self) -> Any:
        """What a journal or a checkpoint compares, besides the class."""
        return self._engine, self._names, self._values()

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made on the fly, so pickle cannot find it by name.
        kind = type(self)
        return assembled, (kind.__mro__[2], kind.__name__, self._engine, self._names, self._values())


@cache
def _with_fields(base: type, names: tuple[str, ...]) -> type:
    return dataclasses.make_dataclass(base.__name__, names, bases=(base,), frozen=True, eq=False)


def assembled(base: type, title: str, engine: Any, names: tuple[str, ...], values: Mapping[str, Any]) -> Any:
    """A simulator of the kind `base`, which reports call `title`."""
    whole = frozenset(name for name, value in values.items() if isinstance(value, Integral))
    members = {"_engine": engine, "_names": names, "_whole": whole}
    return type(title, (_with_fields(base, tuple(values)),), members)(**values)


def series_names(series: Any) -> tuple[str, ...]:
    """One name or several, checked."""
    names = (series,) if isinstance(series, str) or not isinstance(series, Iterable) else tuple(series)
    if not names or not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f"name each series once, as in ['Infected', 'Resistant'], not {series!r:.60}")
    return names


class WholeRuns(External):
    """Its engine is a function of (parameters, seed, steps) that returns a table."""

    def start(self, n_particles: int, rng: np.random.Generator) -> Any:
        raise ModelError(
            f"{type(self).__name__} cannot be paused and copied, so no filter can follow it; {BY_WHOLE_RUNS}"
        )

    def step(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        return self.start(1, rng)

    def _run(self, names: Sequence[str], steps: int, rng: np.random.Generator) -> np.ndarray:
        return run_as_array(self._engine(self._values(), new_seed(rng), steps), names, steps)


@dataclasses.dataclass(frozen=True)
class _Function:
    function: Callable[..., Any]
    takes_steps: bool

    def __call__(self, parameters: dict[str, Any], seed: int, steps: int) -> Any:
        return self.function(parameters, seed, **({"steps": steps} if self.takes_steps else {}))


def from_runs(function: Callable[..., Any], series: str | Sequence[str], /, **parameters: Any) -> Simulator:
    """A simulator from `function(parameters, seed)`, which makes one whole run and returns its table.

    The function gets a dict and a whole number, and also `steps` if it has such an argument. The table is a
    DataFrame, a dict of columns, an array or a file, with a column for each of the `series`. Its rows are the
    times from 0, unless it has a column `time`, `step` or `tick`.

    Each keyword is a parameter and its usual value. `polyabm.fit` and `metamodel.calibrate` estimate them
    by a synthetic likelihood, which is approximate.
    """
    for name in parameters:
        check_parameter_name(name)
    try:
        signature = inspect.signature(function)
        takes_steps = "steps" in signature.parameters
        signature.bind("parameters", "seed", **({"steps": 0} if takes_steps else {}))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"a run must be a function of (parameters, seed) or (parameters, seed, steps): {error}"
        ) from None
    title = str(getattr(function, "__name__", "")).strip("<>") or type(function).__name__
    return assembled(WholeRuns, title, _Function(function, takes_steps), series_names(series), parameters)
