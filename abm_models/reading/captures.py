"""Capture histories, conditioned on first capture (Cormack 1964, Jolly 1965, Seber 1965).

The model is told when each animal was first caught, and the animal enters it then, for certain. Only the
later occasions are observations. Both halves come from one `Captures`, and each checks the other.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.individuals import changing_coordinates, entered, status_coordinate
from abm_models.language.model import Model
from abm_models.language.starts import Fixed
from abm_models.language.states import Agents, StateSpace
from abm_models.language.structure import structure_of
from abm_models.observations.observations import Observation, Observations
from abm_models.support.errors import InputError, ModelError, suggest

MISSED, NOT_SOUGHT = 0, -1  # in a history; code k of a capture is k + 1
_RELEASE = "return captures.released(agents, 0) from start, and captures.released(agents, time) from arrivals"


@dataclass(frozen=True, eq=False)
class Captures:
    """What `read_captures` gives. Keep it in a field of the model, and pass it to `read_observations` too.

    `animals` are the labels for the model's coordinate. `histories`, shape (animals, occasions), holds 0 for
    a miss, -1 where the animal was not sought, and otherwise 1 (or 1, 2, ... for the kinds of capture in
    `seen`). `times` is each occasion's step, and `covariates` has the table's other columns.
    """

    animals: tuple[Any, ...]
    histories: np.ndarray
    times: np.ndarray
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    seen: tuple[tuple[Any, ...], ...] = ()  # for each kind of capture, the statuses that it shows
    coordinate: str = ""  # the heading of the animals' names
    sources: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.animals)

    def __repr__(self) -> str:
        return f"<capture histories of {len(self):,} animals on {len(self.times)} occasions>"

    def _identity(self) -> Any:
        """What a checkpoint compares: not where it came from."""
        return self.animals, self.histories, self.times, self.covariates, self.seen

    @property
    def steps(self) -> int:
        """The step of the last occasion."""
        return int(self.times[-1])

    @property
    def first(self) -> np.ndarray:
        """The time of each animal's first capture."""
        return self.times[np.argmax(self.histories > 0, axis=1)]

    def of(self, agents: Agents, name: str) -> np.ndarray:
        """For each agent, its animal's value in another column of the table, or its `"first"` capture."""
        known = {"first": self.first} | self.covariates
        if name not in known:
            raise ModelError(f"the capture histories have no column {name!r}; {suggest(name, known)}")
        if (gaps := known[name] != known[name]).any():
            source = self._source(int(np.argmax(gaps)))
            raise InputError(f"{source}: {name} is missing, but the model uses it; fill it in")
        return known[name][agents.codes[self._animal_coordinate(agents.space)]]

    def released(self, agents: Agents, time: int, **labels: Any) -> Fixed:
        """The animals first caught at `time`: a model's `start` at time 0, and its `arrivals` later.

        Each is in the status that its capture shows. Keywords give the other coordinates, each as one label
        or as an array with one for each agent: `age=0`, or `sex=captures.of(agents, "sex")`.
        """
        space, name = agents.space, self._animal_coordinate(agents.space)
        animal, here = agents.codes[name], np.ones(len(agents), dtype=bool)
        for other, value in labels.items():
            if other not in space.names:
                raise ModelError(f"agents have no coordinate {other!r}; {suggest(other, space.names)}")
            here &= getattr(agents, other) == value
        status = self._status_coordinate(space, name)
        if status is not None and status not in labels:
            code = self.histories[np.arange(len(self)), np.argmax(self.histories > 0, axis=1)]
            shown = np.array([np.isin(space.labels[status], each) for each in self._shown(space, status)])
            here &= shown[code[animal] - 1, agents.codes[status]]
        if len(agents) == space.size and (wrong := np.bincount(animal, here, len(self)) != 1).any():
            free = [other for other in space.names if other != name and len(space.labels[other]) > 1]
            raise ModelError(
                f"{name} {self.animals[np.argmax(wrong)]!r} must be released in exactly one state; give "
                f"released() its {' and '.join(free)}, as in {free[-1] if free else 'age'}=..."
            )
        return Fixed(here & (self.first[animal] == time))

    def _source(self, animal: int) -> str:
        return self.sources[animal] if self.sources else f"the history of {self.animals[animal]!r}"

    def _animal_coordinate(self, space: StateSpace) -> str:
        sized = [name for name, labels in space.labels.items() if len(labels) == len(self)]
        same = [name for name in sized if tuple(space.labels[name].tolist()) == self.animals]
        found = [name for name in same if name == self.coordinate] or same
        found = found or [n for n in sized if space.labels[n].tolist() == list(range(len(self)))]
        if len(found) != 1:
            raise ModelError(
                f"the model needs one coordinate for the {len(self):,} animals of the capture histories; "
                f"put {self.coordinate or 'animal'!r}: captures.animals in states()"
            )
        return found[0]

    def _status_coordinate(self, space: StateSpace, animal: str) -> str | None:
        """The coordinate whose labels a capture shows, if there is one."""
        wanted = {label for each in self.seen for label in each} or {"dead"}
        found = [n for n in space.names if n != animal and wanted <= set(space.labels[n].tolist())]
        if self.seen and not found:
            raise InputError(
                f"the option seen names {', '.join(sorted(map(repr, wanted)))}, but no coordinate of the "
                "model has such labels; correct it"
            )
        return next((name for name in found if name in (space.kind, "status")), found[0] if found else None)

    def _shown(self, space: StateSpace, status: str) -> tuple[tuple[Any, ...], ...]:
        return self.seen or (tuple(label for label in space.labels[status].tolist() if label != "dead"),)

    def _counted(self, model: Model, name: str) -> list[dict[str, Any]]:
        """For each kind of capture, the states of an animal in which it can be made."""
        structure = structure_of(model)
        status = self._status_coordinate(structure.space, name)
        shown = () if status is None else self._shown(structure.space, status)
        if self.seen or (status is not None and len(shown[0]) == 1):
            return [{str(status): each[0] if len(each) == 1 else each} for each in shown]
        removes = ((structure.children < 0).all(axis=2) & ~structure.leaves_space).any()
        changing = changing_coordinates(structure)
        worded = [other for other in changing if structure.space.labels[other].dtype.kind == "U"]
        if status is not None or worded or (changing and not removes):
            status = status or status_coordinate(structure) or changing[0]
            choices = ", ".join(map(repr, structure.space.labels[status].tolist()[:8]))
            raise InputError(
                f"nothing says in which {status} an animal can be caught; give read_captures the option "
                f"seen, with one or more of {choices}"
            )
        return [{}]

    def _check_released(self, model: Model, name: str) -> None:
        """Refuse a model in which an animal is not certain to enter at its first capture, and only then."""
        space = structure_of(model).space
        entries = np.ones(space.size), (space.agents().codes[name], np.arange(space.size))
        members, first = sparse.csr_array(entries, (len(self), space.size)), self.first
        for times, wanted in ((first - 1, 0), (first, 1), (np.full(len(self), self.steps), 1)):
            if (wrong := (entered(model, space, members, times) != wanted).any(axis=0)).any():
                at = int(np.argmax(wrong))
                raise ModelError(
                    f"{self._source(at)}: the likelihood is conditioned on first capture, so {name} "
                    f"{self.animals[at]!r} must enter the model at time {first[at]}, once and for certain; "
                    + _RELEASE
                )

    def observations(self, model: Model, noise: Mapping[str, Any]) -> Observations:
        """Each animal's occasions after its first capture, under these arguments of `Observation`."""
        space = structure_of(model).space
        name = self._animal_coordinate(space)
        self._check_released(model, name)
        counted, labels = self._counted(model, name), space.labels[name].tolist()
        has_method = any(callable(getattr(model, v, None)) for v in noise.values() if isinstance(v, str))
        columns = {title: values.tolist() for title, values in self.covariates.items() if title != name}
        items = []
        for animal, at in np.argwhere((self.histories != NOT_SOUGHT) & (self.times > self.first[:, None])):
            history, more = self.histories[animal], {}
            if has_method:
                own = {title: values[animal] for title, values in columns.items() if title not in space.names}
                more = {"covariates": {"caught_before": int(history[at - 1] > 0)} | own}
            source = f"{self._source(animal)}, occasion {at + 1}"
            for code, states in enumerate(counted, 1):
                where = {name: labels[animal], **states, **noise, **more}
                items.append(Observation(self.times[at], int(history[at] == code), source=source, **where))
        result = Observations(model, items)
        conditioned = f"The first captures of {len(self):,} animals are conditioned on, and are not counts."
        result.notes = (conditioned, *self.notes)
        return result


def refuse_unconditioned(observations: Observations) -> None:
    """Refuse capture histories that were read as plain counts, for a model that knows the first captures.

    Each first capture would then count twice: as the animal's entry, and as a chance detection.
    """
    model, space = observations.model, observations.space
    if type(model).arrivals is Model.arrivals or any(item.actions for item in observations):
        return
    starts, weights = observations.weights.indptr, observations.weights
    first: dict[bytes, int] = {}
    for row in np.argsort(observations.times, kind="stable").tolist():
        if count := observations[row].noise.count:
            if count > 1 or observations[row].noise.family != "binomial":
                return
            first.setdefault(weights.indices[starts[row] : starts[row + 1]].tobytes(), row)
    rows = [row for row in first.values() if observations[row].noise.detection != 1]
    if len(rows) < max(len(first), 3) or len(set(times := observations.times[rows])) < 2:
        return
    members = weights[rows].astype(float)
    if (entered(model, space, members, times) == 1).all() and not entered(
        model, space, members, times - 1
    ).any():
        raise InputError(
            f"{observations.source(rows[0])}: every animal enters the model when it is first seen, so that "
            "capture must not also be a count; read capture histories with read_captures, which conditions "
            "on it, or leave each first capture empty"
        )
