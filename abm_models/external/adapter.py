"""A Mesa model as a simulator, unchanged. Checked against the source of Mesa 3.3.

Mesa keeps three things outside a model, and each would keep it alive for good: its counter of agents in
`Agent._ids`, its cells in the caches of `Cell`, and its grid's class of cells in `copyreg`. The counter
travels with the model here, and the others are cleared.
"""

import copy
import copyreg
import inspect
import itertools
import random
import sys
import threading
import types
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from abm_models.external.copying import Snapshot
from abm_models.external.runs import BY_WHOLE_RUNS, External, assembled, new_seed, series_names
from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, ModelError, suggest
from abm_models.support.interrupts import check_stop

Reporter = Callable[[Any], Any]
_SEEDS = ("rng", "seed")
_TRIAL_STEPS = 3
_IN_MEMORY = 20  # times the size of its pickle, roughly
_LOCK = threading.RLock()


@contextmanager
def _turn(seed: int) -> Iterator[None]:
    """The global generators, seeded and then put back. Mesa's examples draw from them, through networkx."""
    with _LOCK:
        before = random.getstate(), np.random.get_state()  # noqa: NPY002
        random.seed(f"global {seed}")  # not the stream that a model with this seed has
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])  # noqa: NPY002


def _release() -> None:
    from mesa.discrete_space import Cell

    for method in vars(Cell).values():
        if hasattr(method, "cache_clear"):
            method.cache_clear()


def _counters() -> dict[Any, Any]:
    import mesa

    return getattr(mesa.Agent, "_ids", {})


@dataclass(eq=False)
class Running:
    """One model, the `simulator` of Mesa's that drives it if there is one, and its next agent's number."""

    model: Any
    simulator: Any
    next_id: int

    def advance(self) -> None:
        """One step. A model that has stopped running stays as it is."""
        counters = _counters()
        counters[self.model] = itertools.count(self.next_id)
        try:
            if self.model.running and self.simulator is not None:
                self.simulator.run_for(1)
            elif self.model.running:
                self.model.step()
        finally:
            self.next_id = next(counters.pop(self.model))


def _collected(reporter: Any, model: Any) -> Any:
    """A reporter's value, as `DataCollector.collect` finds it."""
    if isinstance(reporter, types.LambdaType | partial):
        return reporter(model)
    if isinstance(reporter, str):
        return getattr(model, reporter)
    return reporter[0](*reporter[1]) if isinstance(reporter, list) else reporter()


@dataclass(frozen=True)
class _Maker:
    """How to build a model, and read its series."""

    build: Callable[..., Any]
    reporters: Mapping[str, Reporter | None]
    settings: Mapping[str, Any]  # arguments that cannot be fields
    seed_name: str | None
    simulator: type | None

    def made(self, values: Mapping[str, Any], seed: int) -> Running:
        import mesa

        given = copy.deepcopy({**self.settings, **values})  # a model may write to the graph that it is given
        given |= {self.seed_name: seed} if self.seed_name else {}
        given |= {"simulator": self.simulator()} if self.simulator else {}
        counters, table = _counters(), vars(copyreg)["dispatch_table"]
        others, classes = set(counters), set(table)
        try:
            model = self.build(**given)
        finally:
            counts = {each: next(counters.pop(each)) for each in set(counters) - others}
            for kind in set(table) - classes:
                if "_mesa_properties" in vars(kind):
                    del table[kind]
        if not isinstance(model, mesa.Model):
            raise ModelError(
                f"from_mesa needs a class or function that makes a mesa.Model, not {model!r:.60}"
            )
        if not self.seed_name:
            model.random.seed(seed)
            model.rng.bit_generator.state = type(model.rng.bit_generator)(seed).state
        simulator = given.get("simulator", getattr(model, "simulator", None))
        return Running(model, simulator if hasattr(simulator, "run_for") else None, counts.get(model, 1))

    def read(self, model: Any) -> list[float]:
        """The series now. A collector's last row serves only if it has one for each time from 0."""
        import mesa

        collectors = [each for each in vars(model).values() if isinstance(each, mesa.DataCollector)]
        known = {name: value for each in collectors for name, value in each.model_reporters.items()}
        rows = {name: value for each in collectors for name, value in each.model_vars.items()}
        row = []
        for name, own in self.reporters.items():
            if own is not None:
                value = own(model)
            elif name in known:
                value = (
                    rows[name][-1] if len(rows[name]) == model.steps + 1 else _collected(known[name], model)
                )
            elif hasattr(model, name):
                value = attribute() if callable(attribute := getattr(model, name)) else attribute
            else:
                raise ModelError(f"{type(model).__name__} has no reporter {name!r}; {suggest(name, known)}")
            try:
                row.append(float(value))
            except (TypeError, ValueError):
                raise ModelError(f"the reporter {name!r} must give one number, not {value!r:.60}") from None
        return row


class MesaSimulator(External):
    """A particle is a `Running` model, beside the values of its series."""

    def _made(self, seed: int) -> Running:
        values = self._values()
        try:
            return self._engine.made(values, seed)
        except (TypeError, ValueError) as error:
            real = [name for name in sorted(self._whole) if isinstance(values[name], float)]
            if not real or "integer" not in str(error):
                raise
            raise ModelError(
                f"{type(self).__name__} may need a whole number for {' or '.join(real)} ({error}); give "
                "from_mesa a function that rounds it and builds the model"
            ) from error

    def _states(self, models: np.ndarray) -> dict[str, Any]:
        rows = np.array([self._engine.read(each.model) for each in models])
        return {"models": models, "series": dict(zip(self._names, rows.T, strict=True))}

    def start(self, n_particles: int, rng: np.random.Generator) -> Any:
        with _turn(new_seed(rng)):
            _release()
            return self._states(np.array([self._made(new_seed(rng)) for _ in range(n_particles)], object))

    def step(self, states: Any, time: int, rng: np.random.Generator) -> Any:
        with _turn(new_seed(rng)):
            for running in states["models"]:
                check_stop()
                running.advance()
            return self._states(states["models"])

    def hidden_series(self, states: Any) -> Mapping[str, Any]:
        return states["series"]

    def _trace(self, running: Running, steps: int) -> np.ndarray:
        rows = [self._engine.read(running.model)]
        for _ in range(steps):
            check_stop()
            running.advance()
            rows.append(self._engine.read(running.model))
        return np.array(rows)

    def _run(self, names: Sequence[str], steps: int, rng: np.random.Generator) -> np.ndarray:
        with _turn(new_seed(rng)):
            try:
                return self._trace(self._made(new_seed(rng)), steps)[:, list(map(self._names.index, names))]
            finally:
                _release()

    def _branched(self, states: Any, parents: np.ndarray, rng: np.random.Generator, spend: bool) -> Any:
        """A model for each child. If the parents may be spent, each one's last child takes it over."""
        before, children = states["models"], np.empty(len(parents), object)
        left, snapshots = Counter(parents.tolist()), dict[int, Snapshot]()
        for row, parent in enumerate(parents.tolist()):
            left[parent] -= 1
            if spend and not left[parent]:
                children[row] = before[parent]
                continue
            check_stop()
            if parent not in snapshots:
                snapshots[parent] = self._snapshot(before[parent])
            children[row] = snapshots[parent].copy(rng)
        if spend:
            before[:] = None
        if snapshots:
            _release()
        return {"models": children}

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(f"no filter can follow {type(self).__name__}, since {reason}; {BY_WHOLE_RUNS}")

    def _snapshot(self, running: Running) -> Snapshot:
        try:
            return Snapshot(running)
        except Exception as error:  # an object's own pickling methods may raise anything
            raise self._refusal(f"it holds something that cannot be copied ({error})") from error

    def _begun(self) -> Running:
        with _turn(1):
            running = self._made(1)
            running.advance()
            return running

    def _continued(self, running: Running) -> np.ndarray:
        with _turn(2):
            return self._trace(running, _TRIAL_STEPS)

    def _check_copies(self) -> float:
        """Refuse a model unless it and its copy each go on as it would have alone. Returns its bytes."""
        same = partial(np.allclose, rtol=1e-9, atol=0, equal_nan=True)
        alone, again = (self._continued(self._begun()) for _ in range(2))
        original = self._begun()
        snapshot, now = self._snapshot(original), self._engine.read(original.model)
        try:
            of_copy = self._continued(snapshot.copy(None))
        except Exception as error:
            raise self._refusal(f"a copy of it fails ({error!r})") from error
        of_original = self._continued(original)
        _release()
        repeats = same(alone, again) and self._engine.seed_name
        if not same(of_original[0], now) or (repeats and not same(of_original, alone)):
            raise self._refusal("a copy shares something with it, such as a global or a class's attribute")
        if not same(of_copy[0], now) or (repeats and not same(of_copy, alone)):
            raise self._refusal("a copy with the same random numbers goes on differently")
        return float(_IN_MEMORY * len(snapshot.data))


def _check_mesa() -> None:
    try:
        import mesa.discrete_space  # noqa: F401
    except ImportError as error:
        found = getattr(sys.modules.get("mesa"), "__version__", None)
        raise InputError(
            f"from_mesa needs Mesa 3.3{f', not {found}' if found else ''}; install it with "
            'pip install "polyabm[mesa]", or give from_runs a function that runs your model'
        ) from error


def _simulator_class(named: Mapping[str, inspect.Parameter], given: Any) -> type | None:
    """Each model needs a new one of Mesa's event simulators, if it takes one."""
    if "simulator" not in named:
        return None
    from mesa.experimental.devs import ABMSimulator, DEVSimulator

    if given is not None:
        return given if isinstance(given, type) else type(given)
    return DEVSimulator if "DEVSimulator" in str(named["simulator"].annotation) else ABMSimulator


def from_mesa(
    model: Callable[..., Any], reporters: str | Sequence[str] | Mapping[str, Reporter], /, **parameters: Any
) -> Simulator:
    """A simulator from a Mesa model's class, or from a function that builds one.

    `reporters` name the series: reporters of its `DataCollector`, or else its attributes or methods. A dict
    gives functions of the model instead. Time t is the model after t steps.

    The constructor's arguments are the parameters, and keywords replace their defaults. Each run gets its own
    `seed` or `rng`, and its own `simulator` if it takes one.
    """
    _check_mesa()
    if not callable(model):
        raise InputError(f"from_mesa needs the model's class, not {model!r:.60}; leave out the brackets")
    names, title = series_names(reporters), str(getattr(model, "__name__", "model")).strip("<>")
    own = dict(reporters) if isinstance(reporters, Mapping) else dict.fromkeys(names)
    if not all(each is None or callable(each) for each in own.values()):
        raise InputError("a dict of reporters must hold functions of the model; or else list their names")
    arguments = inspect.signature(model).parameters.values()
    named = {p.name: p for p in arguments if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in arguments)
    for name in parameters:
        if name in _SEEDS:
            raise InputError(f"each run gets a {name} of its own; leave it out, and give seed= to the fit")
        if name not in named and not takes_any:
            raise InputError(f"{title} has no argument {name!r}; {suggest(name, named)}")
    simulator = _simulator_class(named, parameters.pop("simulator", None))
    values = {name: p.default for name, p in named.items() if name not in (*_SEEDS, "simulator")} | parameters
    if missing := [name for name, value in values.items() if value is inspect.Parameter.empty]:
        raise InputError(f"{title} has no default for {', '.join(missing)}; give a value as a keyword")
    settings = {n: values.pop(n) for n in list(values) if n.startswith("_") or hasattr(Simulator, n)}
    seed_name = next((name for name in _SEEDS if name in named), None)
    return assembled(MesaSimulator, title, _Maker(model, own, settings, seed_name, simulator), names, values)
