"""Observations: each is a weighted count of agents or of actions at one time, seen through some noise."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from abm_models.language.individuals import entered, group_sizes
from abm_models.language.model import Model
from abm_models.language.simulation import Trajectory
from abm_models.language.states import StateSpace
from abm_models.language.structure import state_space, structure_of
from abm_models.observations.misclassified import FAMILY, Misclassified, tested_groups
from abm_models.observations.noise import NO_PARAMETERS, Noise, check_setting
from abm_models.support.errors import InputError, ModelError, one_of, suggest
from abm_models.support.parallel import Seed, seed_sequence
from abm_models.support.parameters import get_value, has_value

_COUNTED_NOISE = ("binomial", "poisson", "negative_binomial")
_LARGEST = 2**31 - 2
_PLAIN_TYPES = frozenset({int, str, range, np.int64, np.str_})
_NO_STATUS = (
    "false_positive needs the status that the test is for, such as status='infected'; "
    "if that coordinate has another name, make it the model's `kind`"
)
_NO_SIZE = (
    "false_positive needs the model to fix the number of agents tested, but here they may start at random, "
    "arrive, move, breed or die; give the absent a status of their own, or else use noise='poisson' with a "
    "background"
)
_TOO_MANY = "there are more positives than the model has agents to test; correct the count or the coordinates"


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, Real | np.bool_) or not 0 <= float(value) <= _LARGEST or float(value) % 1:
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(f"{name} must be a whole number, 0 or more, not {shown!r}")
    return int(float(value))


class Observation:
    """One observation of the agents at `time`, the start of that step.

    Keywords named after the model's coordinates choose the states that are counted, each by a label or
    several labels; the other coordinates are summed over. `weights`, whole numbers over the states, marks any
    other region. With `action` (a name or several), it counts the agents that take it in step `time`.

    Say what was seen in one of three ways:

    - `count`: Binomial(true count, `detection`), and so exact by default; or with `noise="poisson"` or
      `"negative_binomial"`, a count whose mean m is `detection` × true count + `background`, with variance m
      or m + m² / `dispersion`. The name of a parameter may stand for any of the three numbers;
    - `at_least`, `at_most` or both: bounds on such a count, and so by default on the true one;
    - `log_likelihood`: a function from the true count to a log-likelihood.

    With `false_positive`, a number or a parameter's name, the binomial count also takes in each of the same
    agents in any other status with that probability. The model must fix the size of that group.

    `source` says where it came from, in error messages.
    """

    def __init__(
        self,
        time: int,
        count: int | None = None,
        *,
        action: str | Sequence[str] | None = None,
        weights: Any = None,
        detection: float | str = 1.0,
        noise: str = "binomial",
        dispersion: float | str | None = None,
        background: float | str = 0.0,
        at_least: int | None = None,
        at_most: int | None = None,
        log_likelihood: Callable[[int], float] | None = None,
        source: str | None = None,
        false_positive: float | str = 0.0,
        **coordinates: Any,
    ) -> None:
        self.time = _whole("time", time)
        self.actions = (action,) if isinstance(action, str) else tuple(action or ())
        self.weights = weights
        self.coordinates = {k: list(v) if isinstance(v, Iterator) else v for k, v in coordinates.items()}
        self.source = source
        bounded = at_least is not None or at_most is not None
        if (count is not None) + bounded + (log_likelihood is not None) != 1:
            raise InputError("an observation needs just one of: count, at_least/at_most, log_likelihood")
        if count is not None:
            report = self._counted(_whole("count", count), noise, detection, dispersion, background)
            self.noise = self._misclassified(report, false_positive)
        elif bounded:
            report = self._counted(None, noise, detection, dispersion, background)
            self.noise = self._bounded(self._misclassified(report, false_positive), at_least, at_most)
        elif (detection, noise, dispersion, background, false_positive) != (1, "binomial", None, 0, 0):
            raise InputError(
                "detection and noise go with a count or bounds; put them inside a log_likelihood"
            )
        elif callable(log_likelihood):
            self.noise = Noise("function", function=log_likelihood)
        else:
            raise InputError(f"log_likelihood must be a function of the true count, not {log_likelihood!r}")

    def _misclassified(self, report: Noise, false_positive: Any) -> Noise:
        if (rate := check_setting("false_positive", false_positive)) == 0:
            return report
        if report.family != "binomial" or self.actions or self.weights is not None:
            raise InputError(
                "false_positive goes with a binomial count of agents, with no action or weights; "
                "for other false reports, use noise='poisson' with a background"
            )
        return Misclassified(FAMILY, report.count, report.detection, false_positive=rate)

    @staticmethod
    def _bounded(report: Noise, at_least: int | None, at_most: int | None) -> Noise:
        lower = _whole("at_least", at_least or 0)
        upper = math.inf if at_most is None else _whole("at_most", at_most)
        if lower > upper:
            raise InputError(f"at_least ({at_least}) is above at_most ({at_most}); swap them")
        exact = (report.family, report.detection) == ("binomial", 1)
        return dataclasses.replace(Noise("bounds") if exact else report, lower=lower, upper=upper)

    @staticmethod
    def _counted(count: int | None, family: str, detection: Any, dispersion: Any, background: Any) -> Noise:
        one_of("noise", family, _COUNTED_NOISE)
        if (dispersion is None) == (family == "negative_binomial"):
            raise InputError("a dispersion and noise='negative_binomial' go together; give both or neither")
        if family == "binomial" and background != 0:
            raise InputError("a background needs noise='poisson' or noise='negative_binomial'")
        return Noise(
            family,
            count,
            check_setting("detection", detection),
            check_setting("dispersion", 1.0 if dispersion is None else dispersion),
            check_setting("background", background),
        )

    def shifted(self, steps: int) -> "Observation":
        """The same observation, `steps` later."""
        moved = copy.copy(self)
        moved.time = _whole("time", self.time + steps)
        return moved

    def _identity(self) -> Any:
        """What a checkpoint compares: not where it came from."""
        return self.time, self.actions, self.weights, sorted(self.coordinates.items()), self.noise

    def __repr__(self) -> str:
        parts: dict[str, Any] = {"time": self.time, **self.coordinates}
        if self.actions:
            parts["action"] = "+".join(self.actions)
        if self.noise.count is not None:
            parts["count"] = self.noise.count
        elif self.noise.function is None:
            parts |= {"at_least": self.noise.lower, "at_most": self.noise.upper}
        return "Observation(" + ", ".join(f"{k}={_selection_text(v)}" for k, v in parts.items()) + ")"


def _selection_text(value: Any) -> str:
    if isinstance(value, int | str):
        return str(value)
    if isinstance(value, range) and value.step == 1 and len(value):
        return f"{value[0]}..{value[-1]}"
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return "|".join(map(str, value)) if several else str(value)


def _region(space: StateSpace, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    states = space.select(observation.coordinates)
    if observation.weights is None:
        return states, np.ones(len(states), dtype=np.int64)
    weights = space.per_state(observation.weights, "weights")[states]
    if not np.all((weights >= 0) & (weights <= _LARGEST) & (weights == np.round(weights))):
        raise InputError("weights must be whole numbers, 0 or more; scale them in a log_likelihood")
    return states[weights > 0], weights[weights > 0].astype(np.int64)


def _remembering(space: StateSpace) -> Callable[[Observation], tuple[np.ndarray, np.ndarray]]:
    """`_region`, computed once for a selection that is surveyed again and again."""
    known: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    def region_of(item: Observation) -> tuple[np.ndarray, np.ndarray]:
        if item.weights is not None or not _PLAIN_TYPES.issuperset(map(type, item.coordinates.values())):
            return _region(space, item)
        if (key := tuple(item.coordinates.items())) not in known:
            known[key] = _region(space, item)
        return known[key]

    return region_of


class Observations(Sequence[Observation]):
    """Independent observations, checked against a model. Join two sets, or a set and a list, with `+`.

    `times` (n,) and `weights` (a sparse n × states matrix) say what each one counts.
    """

    def __init__(self, model: Model, observations: Iterable[Observation] = ()) -> None:
        self.model = model
        self.space = state_space(model)
        self._items = list(observations)
        regions = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))]
        region_of = _remembering(self.space)
        for index, item in enumerate(self._items):
            if not isinstance(item, Observation):
                raise InputError(f"{item!r:.60} is not an Observation; read a table with read_observations")
            try:
                regions.append(region_of(item))
                for name in item.actions:
                    if name not in (known := structure_of(model).actions):
                        raise InputError(f"the model has no action {name!r}; {suggest(name, known)}")
            except InputError as error:
                raise InputError(f"{self.source(index)}: {error}") from None
        states, weights = (np.concatenate(part) for part in zip(*regions, strict=True))
        ends = np.cumsum([len(region[0]) for region in regions])
        self.weights = sparse.csr_array((weights, states, ends), shape=(len(self), self.space.size))
        self.times = np.array([item.time for item in self._items], dtype=np.int64)
        self._tests = [row for row, item in enumerate(self._items) if isinstance(item.noise, Misclassified)]
        # A model that restarts another from a fitted start no longer shows the sizes that still hold.
        if rows := [
            r for r in self._tests if not (hasattr(model, "_restarted") and self[r].noise.tested is not None)
        ]:
            self._size_groups(rows)

    def _size_groups(self, rows: list[int]) -> None:
        """Tell each test with false positives how many agents it tests."""
        counted = self.weights[rows]
        groups = tested_groups(self.model, counted)
        least, most = group_sizes(self.model, groups, self.times[rows])
        for wrong, problem in (
            (np.diff(groups.indptr) == np.diff(counted.indptr), _NO_STATUS),
            (least != most, _NO_SIZE),
            (np.array([self[row].noise.count or self[row].noise.lower for row in rows]) > most, _TOO_MANY),
        ):
            if wrong.any():
                raise InputError(f"{self.source(rows[np.argmax(wrong)])}: {problem}")
        sized = cache(lambda noise, size: dataclasses.replace(noise, tested=size))
        for row, size in zip(rows, most.astype(int).tolist(), strict=True):
            if self[row].noise.tested != size:
                self._items[row] = copy.copy(self[row])
                self[row].noise = sized(self[row].noise, size)

    def check_groups(self, model: Model) -> None:
        """Refuse other values of the model's parameters if they change the size of a tested group."""
        if self._tests and model is not self.model:
            groups = tested_groups(self.model, self.weights[self._tests]).astype(float)
            sizes = entered(model, self.space, groups, self.times[self._tests])
            if (sizes != [self[row].noise.tested for row in self._tests]).any():
                raise ModelError(
                    "a parameter changes the number of agents in a group that is tested with "
                    "false_positive; fix that parameter, and read the observations with that model"
                )

    @classmethod
    def of(cls, model: Model, observations: Iterable[Observation] | None) -> "Observations":
        """Whatever a user passed as observations, checked against this model."""
        if isinstance(observations, pd.DataFrame | str) or not isinstance(observations, Iterable | None):
            raise InputError("read a table of observations first, with read_observations(table, model)")
        if isinstance(observations, cls) and observations.model is model:
            return observations
        return cls(model, () if observations is None else observations)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        found = self._items[index]
        return Observations(self.model, found) if isinstance(index, slice) else found

    def __iter__(self) -> Iterator[Observation]:
        return iter(self._items)

    def __add__(self, others: Iterable[Observation]) -> "Observations":
        return Observations(self.model, [*self, *others])

    def __repr__(self) -> str:
        span = f" at times {self.times.min()} to {self.times.max()}" if len(self) else ""
        return f"<{len(self)} observations{span}>"

    def _identity(self) -> Any:
        """What a checkpoint compares: what is counted and its noise, by columns since that is quicker."""
        noise = [[getattr(item.noise, field.name) for item in self] for field in dataclasses.fields(Noise)]
        if self._tests:
            noise.append([(self[row].noise.false_positive, self[row].noise.tested) for row in self._tests])
        return self.times, self.weights, [item.actions for item in self], noise

    def between(self, first: int, last: int) -> "Observations":
        """Those whose time lies from `first` to `last`, inclusive."""
        return Observations(self.model, [item for item in self if first <= item.time <= last])

    def source(self, index: int) -> str:
        """Where an observation came from, for messages."""
        return self._items[index].source or f"observation {index}"

    def check_times(self, steps: int) -> None:
        """Refuse an observation that lies beyond a trajectory of `steps` steps."""
        for index, item in enumerate(self):
            if (needed := item.time + bool(item.actions)) > steps:
                what, last = ("actions", steps - 1) if item.actions else ("times", steps)
                raise InputError(
                    f"{self.source(index)}: time {item.time} is out of range; {what} run from 0 to {last}, "
                    f"so mend it or raise steps to {needed}"
                )

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that the observations name."""
        return sorted({name for item in self for name in item.noise.parameter_names})

    def parameters(self, model: Model, given: Mapping[str, float] = NO_PARAMETERS) -> dict[str, float]:
        """The value of each parameter that the observations name: from `given`, or else the model's.

        The model may derive it from other parameters, so pass the model that has their current values.
        """
        for name in self.parameter_names:
            if name not in given and not has_value(model, name):
                raise InputError(
                    f"the observations name the parameter {name!r}, which {type(model).__name__} does not "
                    "have; give a number in its place, or a prior for it"
                )
        return {n: given[n] if n in given else get_value(model, n) for n in self.parameter_names}

    def action_mask(self) -> np.ndarray:
        """Shape (n, actions): the actions that each one counts. A count of agents has none."""
        actions = structure_of(self.model).actions
        mask = np.zeros((len(self), len(actions)), dtype=bool)
        for row, item in zip(mask, self, strict=True):
            for name in item.actions:
                row[actions.index(name)] = True
        return mask

    def true_counts(self, trajectory: Trajectory) -> np.ndarray:
        """What each observation counts in a `Trajectory`, free of noise."""
        self.check_times(trajectory.steps)
        entries, mask = self.weights.tocoo(), self.action_mask()
        times, acted = self.times[entries.row], mask.sum(axis=1)[entries.row] > 0
        counts = trajectory.occupancy.reshape(-1, self.space.size)[times, entries.col]
        events = trajectory.actions.reshape(-1, self.space.size, mask.shape[1])
        counts[acted] = (events[times[acted], entries.col[acted]] * mask[entries.row[acted]]).sum(axis=1)
        return np.bincount(entries.row, counts * entries.data, len(self)).astype(np.int64)

    def log_likelihood(
        self, trajectory: Trajectory, parameters: Mapping[str, float] = NO_PARAMETERS
    ) -> float:
        """The exact log-likelihood of a `Trajectory`."""
        values = self.parameters(self.model, parameters)
        counts = self.true_counts(trajectory)
        return float(sum(o.noise.log_likelihood(n, values) for o, n in zip(self, counts, strict=True)))

    def redrawn(
        self,
        trajectory: Trajectory,
        rng: np.random.Generator,
        parameters: Mapping[str, float] = NO_PARAMETERS,
    ) -> "Observations":
        """The same survey of another `Trajectory`: the same times, regions and noise, with new counts."""
        self.check_groups(trajectory.model)
        values, survey = self.parameters(trajectory.model, parameters), copy.copy(self)
        survey._items = [copy.copy(item) for item in self]
        for index, (item, n) in enumerate(zip(survey, self.true_counts(trajectory), strict=True)):
            if item.noise.count is None:
                raise InputError(
                    f"{self.source(index)}: only a count can be simulated, not bounds or a function"
                )
            item.noise = dataclasses.replace(item.noise, count=int(item.noise.draw(n, rng, values)))
        return survey

    def to_frame(self) -> pd.DataFrame:
        """One row for each observation. Coordinates are text, with `*` for all and `3..7` for a range."""
        columns: dict[str, Any] = {"time": self.times}
        for name in self.space.names:
            columns[name] = [_selection_text(item.coordinates.get(name, "*")) for item in self]
        columns["action"] = ["|".join(item.actions) for item in self]
        columns["count"] = pd.array([item.noise.count for item in self], dtype="Int64")
        columns["noise"] = ["binomial" if item.noise.family == FAMILY else item.noise.family for item in self]
        columns["detection"] = [item.noise.detection for item in self]
        if self._tests:
            columns["false_positive"] = [getattr(item.noise, "false_positive", 0.0) for item in self]
        return pd.DataFrame(columns)


def observe(
    trajectory: Trajectory, fraction: float = 0.05, detection: float = 1.0, seed: Seed = None
) -> Observations:
    """Count each state at each time with probability `fraction`, seeing each agent with `detection`."""
    if not 0 <= fraction <= 1:
        raise InputError(f"fraction must be between 0 and 1, not {fraction!r}")
    if isinstance(check_setting("detection", detection), str):
        raise InputError(f"detection must be a number between 0 and 1 here, not {detection!r}")
    rng, space = np.random.default_rng(seed_sequence(seed)), trajectory.space
    times, *codes = np.nonzero(rng.random(trajectory.occupancy.shape) < fraction)
    counts = rng.binomial(trajectory.occupancy[times, *codes], detection)
    labels = [values[code].tolist() for values, code in zip(space.labels.values(), codes, strict=True)]
    return Observations(
        trajectory.model,
        (
            Observation(time, count, detection=detection, **dict(zip(space.names, state, strict=True)))
            for time, count, *state in zip(times.tolist(), counts.tolist(), *labels, strict=True)
        ),
    )
