"""A model's declarations, checked and turned into arrays. All that follows reads a model through these."""

import itertools
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.hazards import Competing
from abm_models.language.model import Model, check_class, takes_time
from abm_models.language.sensors import Entries, Sensor
from abm_models.language.starts import Distribution, Source
from abm_models.language.states import Agents, StateSpace, flat_states
from abm_models.support.errors import InputError, ModelError, Overflow, suggest
from abm_models.support.limits import check_limit

NO_CAP = np.iinfo(np.int32).max
NEGATIVE_TOLERANCE, SUM_TOLERANCE = 1e-12, 1e-8  # for a rule's rounding errors
_ARRAY_ADVICE = (
    "A rule sees many agents at once, so any() and all() are wrong here: "
    "write np.where for 'if', & for 'and', | for 'or', and np.maximum for 'max'."
)
_BYTES_PER_STATE = 400  # while the outcomes and sensors of a typical model are laid out


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts of a model that are not probabilities, for S states, A actions, K sensors and F forms.

    `forms` and `caps` are of whole numbers, unless a sensor is real: then they are floats, and no cap is
    infinity. With `timed_sensors` they and `form_of` are those of one step; `structure_at` gives the others.
    """

    space: StateSpace
    actions: tuple[str, ...]
    children: np.ndarray  # (S, A, most children): resulting states, sorted, then padded with -1
    leaves_space: np.ndarray  # (S, A): an outcome is outside the space, so the action must never be taken
    outcomes: sparse.csr_array  # (S * A, S): the number of children in each state
    sensors: tuple[str, ...]
    forms: sparse.csr_array  # (F, S): the distinct counts that are sensed
    caps: np.ndarray  # (F,)
    form_of: np.ndarray  # (S, K): the form that each sensor reads, or -1 for a constant 0
    real: tuple[bool, ...]  # (K,): whether the sensor's readings are floats
    timed_rule: bool = False  # whether `rule` takes the time
    timed_sensors: bool = False  # whether `sensors` does

    @property
    def untabulable(self) -> str | None:
        """Why no table over whole readings describes the model in every step; `None` if one does."""
        if any(self.real):
            return f"the sensor {self.sensors[self.real.index(True)]!r} has real weights"
        if self.timed_sensors:
            return "the sensors change with time"
        return "the rule changes with time" if self.timed_rule else None

    def sense(self, occupancy: np.ndarray, batch: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Capped readings (n, K) for the agents in `states` of the rows `batch` of `occupancy` (B, S)."""
        values = np.zeros((len(self.caps) + 1, len(occupancy)), dtype=self.caps.dtype)
        values[:-1] = np.minimum(self.forms @ occupancy.T, self.caps[:, None])
        return values[self.form_of[states], batch[:, None]]

    def attainable(self, states: np.ndarray, sensed: np.ndarray) -> np.ndarray:
        """Readings (n, K), with those raised that are visibly too low for an agent in `states` to meet.

        A sensor reads at least the agent itself, if it counts it, and at least what any part of it reads.
        """
        form_of, least = self.form_of[states], sensed.astype(np.result_type(sensed, self.caps))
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


def declared_sensors(
    model: Any, space: StateSpace, time: int, names: Sequence[str] | None = None
) -> dict[str, Sensor]:
    """What `sensors` returns for a step, in the order of `names` if they are known."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a bad weight gets an error
        declared = model.sensors(space.agents(), *[time] * takes_time(model, "sensors"))
    if not isinstance(declared, Mapping):
        raise ModelError("sensors() must map names to sensors, such as {'near': Sensor.at(...)}")
    if names is not None and set(declared) != set(names):
        raise ModelError(
            f"sensors() gives {list(declared)} in step {time}, but {list(names)} in step 0; give the same "
            "names in every step, and silence a sensor with .where(False)"
        )
    return {name: declared[name] for name in names or declared}


def sensor_entries(declared: Mapping[str, Sensor], space: StateSpace) -> list[Entries]:
    """Each sensor, checked and laid out."""
    found = []
    for name, sensor in declared.items():
        if not isinstance(sensor, Sensor):
            raise ModelError(f"the sensor {name!r} must be a Sensor with one entry for each of `agents`")
        try:
            found.append(sensor.entries(space))
        except ModelError as error:
            raise ModelError(f"in the sensor {name!r}, {error}") from None
    return found


def _read_sensors(declared: Mapping[str, Sensor], space: StateSpace) -> dict[str, Any]:
    """The fields of a `Structure` that describe its sensors."""
    sensors = sensor_entries(declared, space)
    real = tuple(entries.weights.dtype.kind == "f" for entries in sensors)
    dtype, no_cap = (float, np.inf) if any(real) else (np.int64, NO_CAP)
    blocks, caps = [sparse.csr_array((0, space.size), dtype=dtype)], list[float]()
    form_of = np.full((space.size, len(declared)), -1, dtype=np.int64)
    for k, entries in enumerate(sensors):
        reads = entries.form_of >= 0
        used, renumbered = np.unique(entries.form_of[reads], return_inverse=True)
        form_of[reads, k] = len(caps) + renumbered
        picked, counts = entries.of_forms(used)
        parts = entries.weights[picked], entries.states[picked], np.append(0, np.cumsum(counts))
        blocks.append(sparse.csr_array(parts, shape=(len(used), space.size), dtype=dtype))
        caps += [entries.cap or no_cap] * len(used)
    forms = sparse.vstack(blocks, format="csr")
    forms.sum_duplicates()
    forms.eliminate_zeros()
    return {"forms": forms, "caps": np.array(caps, dtype=dtype), "form_of": form_of, "real": real}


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
    declared = declared_sensors(model, space, 0)
    fields = _read_sensors(declared, space)
    fields.update(timed_rule=takes_time(model, "rule"), timed_sensors=takes_time(model, "sensors"))
    structure = Structure(space, actions, children, leaves_space, outcomes, tuple(declared), **fields)
    if type(model) not in _checked_classes:  # a fit makes thousands of models from the same code
        check_class(type(model))
        _check_start_repeats(model, space)
        _check_rule_repeats(model, structure)
        _checked_classes.add(type(model))
    if getattr(getattr(model, "__dataclass_params__", None), "frozen", False):
        _structures[id(model)] = structure
        weakref.finalize(model, _structures.pop, id(model), None)
    return structure


def structure_at(model: Model, structure: Structure, time: int) -> Structure:
    """The model's `structure`, with the sensors of the step `time`."""
    if not structure.timed_sensors:
        return structure
    fields = _read_sensors(declared_sensors(model, structure.space, time, structure.sensors), structure.space)
    for name, now, first in zip(structure.sensors, fields["real"], structure.real, strict=True):
        if now and not first:
            raise ModelError(
                f"the sensor {name!r} has real weights in step {time} but whole ones in step 0; "
                "give it floats in every step"
            )
    fields["real"] = structure.real
    return replace(structure, **fields)


def source_of(model: Model, space: StateSpace, time: int) -> Source | None:
    """The start (at time 0) or the arrivals at a later time; `None` if nobody arrives."""
    what = "start()" if time == 0 else f"arrivals() at time {time}"
    try:
        with np.errstate(over="ignore"):  # what comes of an overflow is checked below
            declared = model.start(space.agents()) if time == 0 else model.arrivals(space.agents(), time)
    except OverflowError as error:
        raise Overflow(f"{what} overflows ({error})") from error
    if declared is None and time > 0:
        return None
    if not isinstance(declared, Distribution):
        raise ModelError(f"{what} must return Bernoulli, Poisson, OneOf or the like, not {declared!r:.60}")
    try:
        source = declared.resolve(space)
    except InputError as error:
        raise (Overflow if isinstance(error, Overflow) else ModelError)(f"in {what}, {error}") from None
    if time > 0 and len(source.totals):
        raise ModelError(f"{what} uses Exactly, which only start() can; use OneOf or Fixed there")
    return source


def describe_situation(structure: Structure, state: int, sensed: np.ndarray, time: int) -> str:
    """Such as "for the state (status=S) sensing ill=3 in step 5"."""
    who = f"for the state ({structure.space.describe(state)})"
    if structure.sensors:
        who += " sensing " + ", ".join(
            f"{n}={v:.10g}" for n, v in zip(structure.sensors, sensed, strict=True)
        )
    return who + f" in step {time}" * (structure.timed_rule or structure.timed_sensors)


def _refuse_probabilities(
    model: Model, structure: Structure, state: int, sensed: np.ndarray, time: int
) -> None:
    who, situation = (
        describe_situation(structure, state, sensed, time),
        (np.array([state]), sensed[None], time),
    )
    declared = call_rule(model, structure, situation[0], _columns(structure, sensed[None]), time)
    for name, hazard in declared.hazards.items() if isinstance(declared, Competing) else ():
        if not 0 <= (rate := np.ravel(hazard)[0]) < np.inf:
            raise ModelError(
                f"the rule gives {name!r} the hazard {rate:g} {who}; it must be finite, 0 or more"
            )
    row = _call_rule(model, structure, *situation)[0]
    for name, p, leaves in zip(structure.actions, row, structure.leaves_space[state], strict=True):
        if not -NEGATIVE_TOLERANCE <= p <= 1 + SUM_TOLERANCE:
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


def _columns(structure: Structure, sensed: np.ndarray) -> list[np.ndarray]:
    return [sensed[:, k].astype(float if real else np.int64) for k, real in enumerate(structure.real)]


def call_rule(
    model: Any, structure: Structure, states: np.ndarray, readings: Sequence[Any], time: Any
) -> Mapping[str, Any]:
    """What the rule returns, given an array of readings for each sensor."""
    sensed = _Readings(**dict(zip(structure.sensors, readings, strict=True)))
    try:
        declared = model.rule(structure.space.agents(states), sensed, *[time] * structure.timed_rule)
    except ValueError as error:
        if "truth value of an array" in str(error):  # NumPy's own advice would give a wrong rule
            error.add_note(_ARRAY_ADVICE)
        raise
    except OverflowError as error:
        raise Overflow(f"rule() overflows ({error})") from error
    if not isinstance(declared, Mapping):
        raise ModelError("rule() must map actions to probabilities, such as {'stay': 0.9, 'die': 0.1}")
    for name in declared:
        if name not in structure.actions:
            raise ModelError(f"rule() names the unknown action {name!r}; {suggest(name, structure.actions)}")
    return declared


def _call_rule(
    model: Model, structure: Structure, states: np.ndarray, sensed: np.ndarray, time: Any = 0
) -> np.ndarray:
    result = np.zeros((len(states), len(structure.actions)))
    if structure.timed_rule and np.ndim(time):
        for step in np.unique(time):
            rows = np.flatnonzero(time == step)
            result[rows] = _call_rule(model, structure, states[rows], sensed[rows], step)
        return result
    step = int(time) if structure.timed_rule else 0
    for name, probability in call_rule(model, structure, states, _columns(structure, sensed), step).items():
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
    illegal = ~(result >= -NEGATIVE_TOLERANCE) | (structure.leaves_space[states] & (result > 0))
    return np.flatnonzero(illegal.any(axis=1) | ~(np.abs(result.sum(axis=1) - 1) <= SUM_TOLERANCE))


def _normalised(result: np.ndarray) -> np.ndarray:
    result = np.maximum(result, 0)  # 1 - a - b may round to just below 0
    return result / np.maximum(result.sum(axis=1, keepdims=True), 0.5)


def unchecked_probabilities(
    model: Model, structure: Structure, states: np.ndarray, sensed: np.ndarray, time: Any = 0
) -> np.ndarray:
    """As `action_probabilities`, but an invalid row is NaN and no error."""
    with np.errstate(all="ignore"):
        result = _call_rule(model, structure, states, sensed, time)
        result[_faulty_rows(structure, states, result)] = np.nan
        return _normalised(result)


def action_probabilities(
    model: Model,
    structure: Structure,
    states: np.ndarray,
    sensed: np.ndarray,
    time: Any = None,
    *,
    reached: bool = False,
    lenient: bool = False,
) -> np.ndarray:
    """The rule, checked, for flat `states` (n,) and capped readings `sensed` (n, K): shape (n, A).

    `time` is one step or n, and a rule that takes it must be given it. A rule such as ill / everyone need not
    hold at readings that cannot arise, which a table also covers; `reached` says that all these did arise.
    If `lenient`, a row that is invalid is no error: it is all 0, which bars any trajectory that reaches it.
    """
    if time is None and structure.timed_rule:
        raise ModelError("this method cannot use a rule that changes with time; use polyabm.sample")
    if len(states) == 0:
        return np.zeros((0, len(structure.actions)))
    time = 0 if time is None else time
    with np.errstate(all="ignore"):  # np.where evaluates both branches
        result = _call_rule(model, structure, states, sensed, time)
        if len(rows := _faulty_rows(structure, states, result)):
            times, states, sensed = np.broadcast_to(time, len(states))[rows], states[rows], sensed[rows]
            sensed = sensed if reached else structure.attainable(states, sensed)
            result[rows] = _call_rule(model, structure, states, sensed, times)
            faulty = _faulty_rows(structure, states, result[rows])
            for row in () if lenient else faulty[:1]:
                _refuse_probabilities(model, structure, int(states[row]), sensed[row], int(times[row]))
            result[rows[faulty]] = 0
    return _normalised(result)
