"""A model and its data as two functions, which simulate log-likelihoods and draw new data, and their tasks.

A problem is pickled to reach other processes, so it holds no results. A task's seeds depend only on its place
in the history, so any worker can run it.
"""

import inspect
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import abm_models
from abm_models import Model, Simulator
from abm_models.runtime.fingerprint import fingerprint
from abm_models.support.errors import InputError, ModelError
from abm_models.support.parallel import seed_sequence
from metamodel.search.history import BY_FUNCTION, History
from metamodel.search.space import Space
from pf.filters import problems
from pf.filters.problems import Settings
from pf.filters.smc import sweep

Parameters = dict[str, float]
_PARTICLES = 256


@dataclass(frozen=True, eq=False)
class Problem:
    """The model is a function of (parameters, observations, rng). `simulate`, if given, draws new data."""

    model: Any
    observations: Any
    simulate: Any

    @property
    def name(self) -> str:
        return getattr(self.model, "__name__", type(self.model).__name__)

    @property
    def description(self) -> str:
        """How log-likelihoods are simulated, in words."""
        return BY_FUNCTION

    @property
    def compared(self) -> dict[str, Any] | None:
        """For whole runs, what the journal keeps of the data."""
        return None

    @property
    def threaded(self) -> bool:
        """Whether simulations run on several threads unless the user says otherwise."""
        return True

    @property
    def can_draw(self) -> bool:
        return self.simulate is not None

    def outcome(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray | str:
        """What the journal keeps of one simulation with the real data."""
        return self.log_likelihoods(parameters, self.observations, rng)

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Any:
        """A new data set like the real one."""
        return self.simulate(parameters, rng)

    def _inputs(self, space: Space) -> dict[str, Any]:
        return {"function": self.model, "data": self.observations}

    def fingerprints(self, space: Space) -> dict[str, Any]:
        """Those of the model, the data and `simulate`. One that cannot be compared is left out."""
        found: dict[str, Any] = {}
        for name, value in (self._inputs(space) | {"simulate": self.simulate}).items():
            with suppress(InputError):
                found |= fingerprint({name: value})
        return found

    def _log_likelihoods(self, parameters: Parameters, data: Any, rng: np.random.Generator) -> Any:
        return self.model(parameters, data, rng)

    def log_likelihoods(self, parameters: Parameters, data: Any, rng: np.random.Generator) -> np.ndarray:
        """One simulation: a vector with an entry for each observation, or just the total."""
        place = "at " + ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())
        try:
            result = self._log_likelihoods(dict(parameters), data, rng)
        except InputError as error:
            raise type(error)(f"{error} ({place}; the model must be valid throughout the ranges)") from error
        except Exception as error:
            error.add_note(f"while simulating {place}")
            raise
        try:
            values = np.array(getattr(result, "increments", result), dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if result is None or values.ndim != 1 or not len(values):
            raise ModelError(
                f"{self.name} must return a log-likelihood for each observation, not {result!r:.60}"
            )
        if not (values < np.inf).all():
            raise ModelError(
                f"{self.name} gave a log-likelihood of NaN or +inf {place}; mend it or the ranges"
            )
        return values


@dataclass(frozen=True, eq=False)
class FilterProblem(Problem):
    """The model is a `Model` or a `Simulator`, and `observations` are laid out for the filter, as `pf` does.

    One filter serves every point: each has a gap of its own below the log-likelihood, so a mixture of them
    would have a mean with steps in it.
    """

    filter: Settings

    @property
    def description(self) -> str:
        return f"the {self.filter.method} filter with {self.filter.n_particles:,} particles"

    @property
    def can_draw(self) -> bool:
        if super().can_draw:
            return True
        if isinstance(self.model, Model):
            return all(item.noise.count is not None for item in self.observations.observations)
        if self.observations.counted:
            return all(item.noise.count is not None for item in self.observations.data)
        try:
            self.model.simulate(0, seed=0)
        except (ModelError, IndexError):  # it has no `observe`, or one that gives no array
            return False
        return True

    def _inputs(self, space: Space) -> dict[str, Any]:
        # The model's own values of the calibrated parameters play no part.
        middle = {name: sum(ends) / 2 for name, ends in zip(space.names, space.ranges, strict=True)}
        layout = self.observations
        data = layout.observations if isinstance(self.model, Model) else (layout.n_times, layout.data)
        return {"model": problems.at_values(layout, middle), "data": data}

    def _log_likelihoods(self, parameters: Parameters, data: Any, rng: np.random.Generator) -> Any:
        increments = sweep(data, self.filter.flow(data, parameters), self.filter, rng).increments
        # The controlled filter anticipates later data, so only its total is sound.
        return increments.sum() if self.filter.method == "controlled" else increments

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Any:
        return problems.problem_of(self.model, (self.simulate or self._draw)(parameters, rng), None)

    def _draw(self, parameters: Parameters, rng: np.random.Generator) -> Any:
        model, noise = problems.at_values(self.observations, parameters)
        steps = self.observations.n_times - 1
        if isinstance(model, Model):
            return self.observations.observations.redrawn(abm_models.simulate(model, steps, rng), rng, noise)
        if counted := self.observations.counted:
            return counted.redrawn(model._run(counted.names, steps, rng), rng, noise)
        drawn = model.simulate(steps, rng)
        return {time: _like(seen, drawn[time]) for time, seen in self.observations.data.items()}


def _like(real: Any, drawn: np.ndarray) -> Any:
    """A simulator's observation, in the form of the real one and with the same parts missing."""
    if isinstance(real, pd.Series):
        return pd.Series(np.ravel(drawn), real.index).where(real.notna())
    missing = pd.isna(np.asarray(real))
    return np.where(missing, np.nan, drawn) if np.any(missing) else drawn


def _check_signature(role: str, function: Any, arguments: tuple[str, ...]) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"{role} must take the arguments ({', '.join(arguments)})") from None
    except ValueError:  # compiled functions may have no signature
        pass


def problem_of(
    model: Any, observations: Any, space: Space, simulate: Any, n_particles: int | None, method: str | None
) -> Problem:
    """Check what the user passed."""
    if simulate is not None:
        _check_signature("simulate", simulate, ("parameters", "rng"))
    if callable(model) and not isinstance(model, type | Model | Simulator):
        if n_particles is not None or method is not None:
            raise InputError("n_particles and method are for a filter, not a function; leave them out")
        _check_signature("a function as the model", model, ("parameters", "observations", "rng"))
        return Problem(model, observations, simulate)
    layout = problems.problem_of(model, observations, None)
    if not layout.observed.any():
        raise InputError("there are no observations to calibrate against")
    if method in (None, "auto"):
        method = "auxiliary" if "auxiliary" in layout.methods else "bootstrap"
    settings = Settings.of(method=method, n_particles=_PARTICLES if n_particles is None else n_particles)
    settings.check(layout)
    problems.at_values(layout, space.named(space.first_window().centre))  # a misspelt name fails now
    return FilterProblem(model, layout, simulate, settings)


class Task(NamedTuple):
    """One simulation. With `truth`, its data are drawn at those parameters from `data_seed`."""

    parameters: Parameters
    seed: np.random.SeedSequence
    truth: Parameters | None = None
    data_seed: np.random.SeedSequence | None = None


def task_of(history: History, index: int, position: int) -> Task:
    """The simulation at one position of one round."""
    settings, planned = history.settings, history.rounds[index]
    task = Task(settings.space.named(planned.points[position]), settings.seed(index, 1, position))
    if not planned.data_sets:
        return task
    data_seed = settings.seed(index, 2, planned.data_set(position))
    return task._replace(truth=settings.space.named(planned.window.centre), data_seed=data_seed)


class Worker:
    """Runs tasks, here or in another process. It keeps the latest new data sets, which tasks share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._recent: dict[tuple[int, ...], Any] = {}

    def __call__(self, task: Task) -> np.ndarray | str:
        rng = np.random.default_rng(seed_sequence(task.seed))
        if task.truth is None or task.data_seed is None:
            return self.problem.outcome(task.parameters, rng)
        key, recent = task.data_seed.spawn_key, self._recent
        if key not in recent:  # the dict is replaced, never changed, so threads need no lock
            data = self.problem.draw(dict(task.truth), np.random.default_rng(seed_sequence(task.data_seed)))
            self._recent = recent = dict(list(recent.items())[-1:]) | {key: data}
        return self.problem.log_likelihoods(task.parameters, recent[key], rng).sum(keepdims=True)
