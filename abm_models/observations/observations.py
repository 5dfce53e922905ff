"""Observations: each is a weighted count of agents or of actions at one time, seen through some noise."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from abm_models.language.individuals import entered, group_sizes
from abm_models.language.model import Model
from abm_models.language.simulation import Trajectory
from abm_models.language.states import StateSpace
from abm_models.language.structure import state_space, structure_of
from abm_models.observations.arguments import Arguments
from abm_models.observations.batch import Batch
from abm_models.observations.description import describe
from abm_models.observations.detectors import Detectors
from abm_models.observations.families import REAL
from abm_models.observations.misclassified import FAMILY, Misclassified, tested_groups
from abm_models.observations.noise import NO_PARAMETERS, Noise, check_setting
from abm_models.observations.observation import LARGEST, selection_text
from abm_models.observations.observation import Observation as Observation
from abm_models.support.errors import InputError, ModelError, suggest
from abm_models.support.parallel import Seed, seed_sequence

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


def _region(space: StateSpace, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    states = space.select(observation.coordinates)
    if observation.is_detector:
        return states[:0], states[:0]
    if observation.weights is None:
        return states, np.ones(len(states), dtype=np.int64)
    weights = space.per_state(observation.weights, "weights")[states]
    if not np.all((weights >= 0) & (weights <= LARGEST) & (weights == np.round(weights))):
        raise InputError(
            "weights must be whole numbers, 0 or more; for real ones, name a method of the model"
        )
    return states[weights > 0], weights[weights > 0].astype(np.int64)


def _remembering(space: StateSpace) -> Callable[[Observation], tuple[np.ndarray, np.ndarray]]:
    """`_region`, computed once for a selection that is surveyed again and again."""
    known: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    def region_of(item: Observation) -> tuple[np.ndarray, np.ndarray]:
        named = item.weights is None or item.is_detector
        if not (named and _PLAIN_TYPES.issuperset(map(type, item.coordinates.values()))):
            return _region(space, item)
        if (key := (item.is_detector, *item.coordinates.items())) not in known:
            known[key] = _region(space, item)
        return known[key]

    return region_of


class Observations(Sequence[Observation]):
    """Independent observations, checked against a model. Join two sets, or a set and a list, with `+`.

    `times` (n,) and `weights` (a sparse n × states matrix) say what each one counts, apart from the
    `detectors`, whose rows there are empty. `notes` say what a reader left out.
    """

    def __init__(self, model: Model, observations: Iterable[Observation] = ()) -> None:
        self.model = model
        self.space = state_space(model)
        self._items = list(observations)
        self.notes: tuple[str, ...] = getattr(observations, "notes", ())
        regions = [(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))]
        region_of = _remembering(self.space)
        for index, item in enumerate(self._items):
            if not isinstance(item, Observation):
                raise InputError(f"{item!r:.60} is not an Observation; read a table with read_observations")
            try:
                self._items[index] = item = item.resolved(self.space.names)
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
        self.arguments = Arguments(model, self.space, self._items, self.source)
        self.detectors = Detectors(model, self.space, self._items, self.source)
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
        return self._with(found) if isinstance(index, slice) else found

    def __iter__(self) -> Iterator[Observation]:
        return iter(self._items)

    def __add__(self, others: Iterable[Observation]) -> "Observations":
        return self._with([*self, *others], getattr(others, "notes", ()))

    def _with(self, items: list[Observation], more_notes: tuple[str, ...] = ()) -> "Observations":
        found = Observations(self.model, items)
        found.notes = tuple(dict.fromkeys(self.notes + more_notes))
        return found

    def __repr__(self) -> str:
        span = f" at times {self.times.min()} to {self.times.max()}" if len(self) else ""
        return f"<{len(self)} observations{span}>"

    def __str__(self) -> str:
        return describe(self)

    def _identity(self) -> Any:
        """What a checkpoint compares: what is counted and its noise, by columns since that is quicker."""
        noise = [[getattr(item.noise, field.name) for item in self] for field in dataclasses.fields(Noise)]
        if self._tests:
            noise.append([(self[row].noise.false_positive, self[row].noise.tested) for row in self._tests])
        if self.detectors:
            noise.append([self.detectors.rows, self.detectors.beam_of, self.detectors.names])
        return self.times, self.weights, [item.actions for item in self], noise

    def between(self, first: int, last: int) -> "Observations":
        """Those whose time lies from `first` to `last`, inclusive."""
        return self._with([item for item in self if first <= item.time <= last])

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
        """The parameters that the observations name, and then what is derived from them for single rows."""
        return list(self.arguments.names)

    @property
    def columns_read(self) -> set[str]:
        """The covariates and other columns of the rows that the model's methods read."""
        return self.arguments.columns_read | self.detectors.columns_read

    def parameters(self, model: Model, given: Mapping[str, float] = NO_PARAMETERS) -> dict[str, float]:
        """The value of each parameter that the observations name: from `given`, or else the model's.

        The model may derive it from other parameters, so pass the model that has their current values.
        """
        return dict(zip(self.arguments.names, self.arguments.values(model, given).tolist(), strict=True))

    def batch(self) -> Batch:
        """Their noise, for many true counts and values of the `parameter_names` at once."""
        return Batch((item.noise for item in self), self.arguments.names)

    def weights_at(self, model: Model) -> sparse.csr_array:
        """`weights`, with the detectors' real ones at this model's parameters."""
        if not (detectors := self.detectors):
            return self.weights
        entries = np.ones(len(detectors)), (detectors.rows, detectors.beam_of)
        picked = sparse.csr_array(entries, shape=(len(self), len(detectors.names)))
        return sparse.csr_array(self.weights + picked @ sparse.csr_array(detectors.matrix(model)))

    def action_mask(self) -> np.ndarray:
        """Shape (n, actions): the actions that each one counts. A count of agents has none."""
        actions = structure_of(self.model).actions
        mask = np.zeros((len(self), len(actions)), dtype=bool)
        for row, item in zip(mask, self, strict=True):
            for name in item.actions:
                row[actions.index(name)] = True
        return mask

    def true_counts(self, trajectory: Trajectory) -> np.ndarray:
        """What each observation counts in a `Trajectory`, free of noise. With detectors, these are real."""
        self.check_times(trajectory.steps)
        entries, mask = self.weights.tocoo(), self.action_mask()
        times, acted = self.times[entries.row], mask.sum(axis=1)[entries.row] > 0
        counts = trajectory.occupancy.reshape(-1, self.space.size)[times, entries.col]
        events = trajectory.actions.reshape(-1, self.space.size, mask.shape[1])
        counts[acted] = (events[times[acted], entries.col[acted]] * mask[entries.row[acted]]).sum(axis=1)
        true = np.bincount(entries.row, counts * entries.data, len(self))
        if not self.detectors:
            return true.astype(np.int64)
        true, occupancy = true.astype(float), trajectory.occupancy.reshape(-1, self.space.size)
        matrix = self.detectors.matrix(trajectory.model)
        true[self.detectors.rows] = self.detectors.true(matrix, occupancy, events)
        return true

    def log_likelihood(
        self, trajectory: Trajectory, parameters: Mapping[str, float] = NO_PARAMETERS
    ) -> float:
        """The exact log-likelihood of a `Trajectory`."""
        model = trajectory.model if self.detectors else self.model
        values = self.arguments.values(model, parameters)
        return float(self.batch().log_likelihood(self.true_counts(trajectory), values).sum())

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
            report = item.noise.draw(n if item.is_detector else int(n), rng, values)
            item.noise = dataclasses.replace(item.noise, count=report.item())
        return survey

    def to_frame(self) -> pd.DataFrame:
        """One row for each observation. Coordinates are text, with `*` for all and `3..7` for a range."""
        columns: dict[str, Any] = {"time": self.times}
        for name in self.space.names:
            columns[name] = [selection_text(item.coordinates.get(name, "*")) for item in self]
        own = dict(columns)  # a coordinate may be called effort or sd
        columns["action"] = ["|".join(item.actions) for item in self]
        real = [item.noise.family in REAL for item in self]
        columns["count"] = pd.array([item.noise.count for item in self], "Float64" if any(real) else "Int64")
        columns["noise"] = ["binomial" if item.noise.family == FAMILY else item.noise.family for item in self]
        columns["detection"] = [item.stated.detection for item in self]
        if any(wrong := [item.false_positive for item in self]):
            columns["false_positive"] = wrong
        if any(real):
            columns["sd"] = [o.stated.dispersion if r else np.nan for o, r in zip(self, real, strict=True)]
        if self.detectors:
            columns["weights"] = [item.weights if item.is_detector else "" for item in self]
        if any(item.effort != 1 for item in self):
            columns["effort"] = [item.effort for item in self]
        for name in dict.fromkeys(name for item in self for name in item.covariates):
            columns[name + "_" * (name in columns)] = [item.covariates.get(name, None) for item in self]
        return pd.DataFrame(columns | own)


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
