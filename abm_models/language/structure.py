"""A model's declarations, checked and turned into arrays. All that follows reads a model through these."""

import itertools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.model import Model, check_class
from abm_models.language.sensors import Sensor
from abm_models.language.starts import Distribution, Source
from abm_models.language.states import Agents, StateSpace, flat_states
from abm_models.support.errors import InputError, ModelError, suggest
from abm_models.support.limits import check_limit

NO_CAP = np.iinfo(np.int32).max
_ARRAY_ADVICE = (
    "A rule sees many agents at once, so any() and all() are wrong here: "
    "write np.where for 'if', & for 'and', | for 'or', and np.maximum for 'max'."
)
_BYTES_PER_STATE = 400  # while the outcomes and sensors of a typical model are laid out


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts of a model that are not probabilities, for S states, A actions, K sensors and F forms."""

    space: StateSpace
    actions: tuple[str, ...]
    children: np.ndarray  # (S, A, most children): resulting states, sorted, then padded with -1
    leaves_space: np.ndarray  # (S, A): an outcome is outside the space, so the action must never be taken
    outcomes: sparse.csr_array  # (S * A, S): the number of children in each state
    sensors: tuple[str, ...]
    forms: sparse.csr_array  # (F, S): the distinct counts that are sensed
    caps: np.ndarray  # (F,)
    form_of: np.ndarray  # (S, K): the form that each sensor reads, or -1 for a constant 0

    def sense(self, occupancy: np.ndarray, batch: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Capped readings (n, K) for the agents in `states` of the rows `batch` of `occupancy` (B, S)."""
        values = np.zeros((len(self.caps) + 1, len(occupancy)), dtype=np.int64)
        values[:-1] = np.minimum(self.forms @ occupancy.T, self.caps[:, None])
        return values[self.form_of[states], batch[:, None]]

    def attainable(self, states: np.ndarray, sensed: np.ndarray) -> np.ndarray:
        """Readings (n, K), with those raised that are visibly too low for an agent in `states` to meet.

        A sensor reads at least the agent itself, if it counts it, and at least what any part of it reads.
        """
        form_of, least = self.form_of[states], sensed.copy()
        for k in range(len(self.sensors)):
            if len(reads := np.flatnonzero(form_of[:, k] >= 0)):
                least[reads, k] = np.maximum(least[reads, k], self.forms[form_of[reads, k], states[reads]])
        for whole, part in itertools.permutations(range(len(self.sensors)), 2):
            if len(reads := np.flatnonzero((form_of[:, [whole, part]] >= 0).all(axis=1))):
                pairs, pair_of = np.unique(form_of[reads][:, [whole, part]], axis=0, return_inverse=True)
                excess = (self.forms[pairs[:, 1]] > self.forms[pairs[:, 0]]).sum(axis=1)
                reads = reads[excess[pair_of.ravel()] == 0]
                least[reads, whole] = np.maximum(least[reads, whole], least[reads, part])
        return np.maximum(sensed, np.minimum(least, np.append(self.caps, 0)[form_of]))


def state_space(model: Model) -> StateSpace:
    """The model's states. This builds nothing else, so it is cheap for any model."""
    if not isinstance(model, Model):
        advice = "call it to make one" if isinstance(model, type) else "subclass abm_models.Model"
        raise InputError(f"{model!r:.60} is not an agent-based model; {advice}")
    return StateSpace(model.states(), type(model).kind)


def every_agent(space: StateSpace) -> Agents:
    """One agent in each state, for a model's methods to work on, if there is the memory for that."""
    check_limit("memory_bytes", _BYTES_PER_STATE * space.size, "the model", "use fewer states")
    return space.agents()


def _read_actions(model: Model, agents: Agents) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    declared = model.actions(agents)
    if not isinstance(declared, Mapping) or not declared or not all(isinstance(a, str) for a in declared):
        raise ModelError("actions() must map names to resulting agents, such as {'stay': agents, 'die': []}")
    results = {name: list(r) if isinstance(r, list | tuple) else [r] for name, r in declared.items()}
    size, most = len(agents), max(1, *map(len, results.values()))
    check_limit("memory_bytes", 40 * size * len(results) * most, "the table of outcomes", "use fewer states")
    children = np.full((size, len(results), most), size, dtype=np.int32)
    leaves_space = np.zeros((size, len(results)), dtype=bool)
    for action, (name, result) in enumerate(results.items()):
        for slot, child in enumerate(result):
            if not isinstance(child, Agents) or len(child) != size:
                raise ModelError(
                    f"the action {name!r} must result in agents, such as agents.replace(...), "
                    "or a list of them ([] for none)"
                )
            states, outside = flat_states(child)
            children[:, action, slot] = np.where(states < 0, size, states)
            leaves_space[:, action] |= outside
    children.sort(axis=2)
    children[children == size] = -1
    return tuple(results), children, leaves_space


def _read_sensors(model: Model, agents: Agents) -> tuple[tuple[str, ...], Any, np.ndarray, np.ndarray]:
    declared, size = model.sensors(agents), len(agents)
    if not isinstance(declared, Mapping):
        raise ModelError("sensors() must map names to sensors, such as {'near': Sensor.at(...)}")
    blocks, caps = [sparse.csr_array((0, size), dtype=np.int64)], list[int]()
    form_of = np.full((size, len(declared)), -1, dtype=np.int64)
    for k, (name, sensor) in enumerate(declared.items()):
        if not isinstance(sensor, Sensor) or sensor.form_of.shape != (size,) or sensor.forms.shape[1] != size:
            raise ModelError(f"the sensor {name!r} must be a Sensor with one entry for each of `agents`")
        reads = sensor.form_of >= 0
        used, renumbered = np.unique(sensor.form_of[reads], return_inverse=True)
        form_of[reads, k] = len(caps) + renumbered
        blocks.append(sensor.forms[used])
        caps += [sensor.cap or NO_CAP] * len(used)
    return tuple(declared), sparse.vstack(blocks, format="csr"), np.array(caps, dtype=np.int64), form_of


_structures: dict[int, Structure] = {}
_checked_classes: weakref.WeakSet[type] = weakref.WeakSet()


def structure_of(model: Model) -> Structure:
    """The model's structure. That of a frozen dataclass is built once and kept while the model lives."""
    if id(model) in _structures:
        return _structures[id(model)]
    space = state_space(model)
    agents = every_agent(space)
    actions, children, leaves_space = _read_actions(model, agents)
    by_event = children.reshape(-1, children.shape[2])
    events, slots = np.nonzero(by_event >= 0)
    entries = np.ones(len(events), dtype=np.int64), (events, by_event[events, slots])
    outcomes = sparse.csr_array(entries, shape=(len(by_event), space.size))
    structure = Structure(space, actions, children, leaves_space, outcomes, *_read_sensors(model, agents))
    if type(model) not in _checked_classes:  # a fit makes thousands of models from the same code
        check_class(type(model))
        _check_start_repeats(model, space)
        _check_rule_repeats(model, structure)
        _checked_classes.add(type(model))
    if getattr(getattr(model, "__dataclass_params__", None), "frozen", False):
        _structures[id(model)] = structure
        weakref.finalize(model, _structures.pop, id(model), None)
    return structure


def source_of(model: Model, space: StateSpace, time: int) -> Source | None:
    """The start (at time 0) or the arrivals at a later time; `None` if nobody arrives."""
    declared = model.start(space.agents()) if time == 0 else model.arrivals(space.agents(), time)
    what = "start()" if time == 0 else f"arrivals() at time {time}"
    if declared is None and time > 0:
        return None
    if not isinstance(declared, Distribution):
        raise ModelError(f"{what} must return Bernoulli, Poisson, Fixed or OneOf, not {declared!r:.60}")
    try:
        return declared.resolve(space)
    except InputError as error:
        raise ModelError(f"in {what}, {error}") from None


def _refuse_probabilities(structure: Structure, state: int, sensed: np.ndarray, row: np.ndarray) -> None:
    who = f"for the state ({structure.space.describe(state)})"
    if structure.sensors:
        who += " sensing " + ", ".join(f"{n}={v}" for n, v in zip(structure.sensors, sensed, strict=True))
    for name, p, leaves in zip(structure.actions, row, structure.leaves_space[state], strict=True):
        if not -1e-12 <= p <= 1 + 1e-8:
            raise ModelError(f"the rule gives {name!r} probability {p:g} {who}; it must be between 0 and 1")
        if leaves and p > 0:
            raise ModelError(
                f"the action {name!r} has an outcome outside the state space {who}; "
                "keep it inside, or give it probability 0 there"
            )
    parts = ", ".join(f"{name}={p:g}" for name, p in zip(structure.actions, row, strict=True))
    raise ModelError(f"the rule's probabilities sum to {row.sum():.9g} {who} ({parts}); make them sum to 1")


class _Readings(SimpleNamespace):
    """What a rule gets as `sensed`: an array for each sensor."""

    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(f"sensors() gives no sensor {name!r}; {suggest(name, vars(self))}")


def _call_rule(model: Model, structure: Structure, states: np.ndarray, sensed: np.ndarray) -> np.ndarray:
    result = np.zeros((len(states), len(structure.actions)))
    readings = _Readings(**{name: sensed[:, k].copy() for k, name in enumerate(structure.sensors)})
    try:
        declared = model.rule(structure.space.agents(states), readings)
    except ValueError as error:
        if "truth value of an array" in str(error):  # NumPy's own advice would give a wrong rule
            error.add_note(_ARRAY_ADVICE)
        raise
    if not isinstance(declared, Mapping):
        raise ModelError("rule() must map actions to probabilities, such as {'stay': 0.9, 'die': 0.1}")
    for name, probability in declared.items():
        if name not in structure.actions:
            raise ModelError(f"rule() names the unknown action {name!r}; {suggest(name, structure.actions)}")
        try:
            result[:, structure.actions.index(name)] = probability
        except (TypeError, ValueError):
            raise ModelError(f"rule() must give {name!r} one number, or one for each of `agents`") from None
    return result


def _check_start_repeats(model: Model, space: StateSpace) -> None:
    """Refuse a start that draws its own random numbers: inference would take one draw for the truth."""
    first, second = (source_of(model, space, 0) for _ in range(2))
    if first and second and not np.array_equal(first.value, second.value):
        raise ModelError(
            "start() gives another answer each time; draw no random numbers in it, "
            "and return their distribution instead, such as Poisson(mean)"
        )


def _check_rule_repeats(model: Model, structure: Structure) -> None:
    """Refuse a rule that gives an agent other probabilities alone than in company. This is a spot check."""
    some = np.linspace(0, structure.space.size - 1, 4).astype(np.int64)
    states, levels = np.tile(some, 3), np.repeat([0, 1, 2], len(some))
    most = np.append(np.minimum(structure.caps, np.diff(structure.forms.indptr)), 0)
    sensed = structure.attainable(states, np.minimum(levels[:, None], most[structure.form_of[states]]))
    with np.errstate(all="ignore"):
        together = _call_rule(model, structure, states, sensed)
        for row in range(len(states)):
            alone = _call_rule(model, structure, states[[row]], sensed[[row]])[0]
            if not np.allclose(alone, together[row], atol=1e-6, equal_nan=True):
                raise ModelError(
                    f"rule() gives two answers for the state ({structure.space.describe(states[row])}); it "
                    "must draw no random numbers, and see other agents only through sensors, not through "
                    "len(agents), .sum(), .any() or the like"
                )


def _faulty_rows(structure: Structure, states: np.ndarray, result: np.ndarray) -> np.ndarray:
    illegal = ~(result >= -1e-12) | (structure.leaves_space[states] & (result > 0))
    return np.flatnonzero(illegal.any(axis=1) | ~(np.abs(result.sum(axis=1) - 1) <= 1e-8))


def action_probabilities(
    model: Model, structure: Structure, states: np.ndarray, sensed: np.ndarray, lenient: bool = False
) -> np.ndarray:
    """The rule, checked, for flat `states` (n,) and capped readings `sensed` (n, K): shape (n, A).

    A rule such as ill / everyone need not hold at readings that cannot arise, which a table also covers.
    If `lenient`, a row that is invalid is no error: it is all 0, which bars any trajectory that reaches it.
    """
    if len(states) == 0:
        return np.zeros((0, len(structure.actions)))
    with np.errstate(divide="ignore", invalid="ignore"):  # np.where evaluates both branches
        result = _call_rule(model, structure, states, sensed)
        if len(rows := _faulty_rows(structure, states, result)):
            states, sensed = states[rows], structure.attainable(states[rows], sensed[rows])
            result[rows] = _call_rule(model, structure, states, sensed)
            faulty = _faulty_rows(structure, states, result[rows])
            for row in () if lenient else faulty[:1]:
                _refuse_probabilities(structure, int(states[row]), sensed[row], result[rows[row]])
            result[rows[faulty]] = 0
    result = np.maximum(result, 0)  # 1 - a - b may round to just below 0
    return result / np.maximum(result.sum(axis=1, keepdims=True), 0.5)
