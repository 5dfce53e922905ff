"""The sensors of every step as flat arrays for kernels, with their weights at any parameter values.

    sensing = sensing_of(model, names, steps)
    weights = sensing.weights(model)                   # (W,): the distinct weights

There are S states, K sensors and F forms. Sensor k of state s reads form f = `form_of[s, k]` in every step,
or 0 if that is -1. Steps with the same sensors share a layer, l = `layer_of[t]`; there is one layer unless
`sensors` takes the time. With `e` running over `range(by_form.starts[l * F + f], by_form.starts[... + 1])`,

    reading = min(Σ_e weights[by_form.weight_of[e]] * occupancy[t, by_form.targets[e]], caps[l, f])

`by_source` has the same entries by the state counted: row `l * S + s` lists, in increasing order, the forms
that an agent in state s adds to. A dense matrix keeps its zeros if its weights vary, so its row is a run of
consecutive forms (`targets[last] - targets[first] == last - first`), and a kernel need not load `targets`.
An entry's weight may be 0 at some parameter values or at all. The entries themselves never change.

`varies` says whether any weight depends on `names`. If `formulas` is not `None`, a kernel can then compute
the weights itself, by `formulas.fill`. Otherwise `weights(model)` calls the model's `sensors` again,
and raises `ChangesShape` if they have new entries; that must end the run, and not just refuse the values.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from abm_models.language.compiled.formulas import Formulas, formulas_of
from abm_models.language.compiled.programs import distinct_rows
from abm_models.language.model import Model
from abm_models.language.sensors import Entries
from abm_models.language.structure import Structure, declared_sensors, sensor_entries, structure_of
from abm_models.language.symbols import Symbol, Untraceable, with_symbols
from abm_models.support.errors import ChangesShape, ModelError
from abm_models.support.parameters import nearby_models, parameter_values


class Links(NamedTuple):
    """A sparse matrix by rows, whose entries name their weights."""

    starts: np.ndarray  # int64
    targets: np.ndarray  # int32
    weight_of: np.ndarray  # int32


@dataclass(frozen=True, eq=False)
class Sensing:
    """See the module. Pickle this, and never an address."""

    structure: Structure
    names: tuple[str, ...]
    form_of: np.ndarray  # (S, K)
    layer_of: np.ndarray  # (steps,)
    caps: np.ndarray  # (layers, F), float64: infinite where there is none
    by_form: Links
    varies: bool
    formulas: Formulas | None
    _weights: np.ndarray  # those of the model that this was made from
    _layers: dict[int, list[Entries]]  # by their first steps; kept only if `sensors` must be called again

    @property
    def n_forms(self) -> int:
        """F."""
        return int(self.caps.shape[1])

    @cached_property
    def by_source(self) -> Links:
        """The entries by layer and state counted."""
        (starts, states, weight_of), size = self.by_form, self.structure.space.size
        layer, form = np.divmod(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), max(self.n_forms, 1))
        return _links(layer * size + states, form, weight_of, len(self.caps) * size)

    @cached_property
    def watchers(self) -> sparse.csr_array:
        """(F, S): row f lists the states that read form f."""
        states, sensors = np.nonzero(self.form_of >= 0)
        entries = np.ones(len(states), dtype=bool), (self.form_of[states, sensors], states)
        return sparse.csr_array(entries, shape=(self.n_forms, len(self.form_of)))

    @cached_property
    def sensor_of(self) -> np.ndarray:
        """(F,): the sensor that reads each form. `structure.real` says which have real readings."""
        states, sensors = np.nonzero(self.form_of >= 0)
        return sensors[np.unique(self.form_of[states, sensors], return_index=True)[1]]

    def weights(self, model: Model) -> np.ndarray:
        """(W,), for a model that differs only in `names`. A bad weight raises a `ModelError`."""
        if not self.varies:
            return self._weights
        if self.formulas is None:
            return _weights_again(model, self.structure, self._layers)
        if (table := self.formulas.table(parameter_values(model, self.names))) is None:
            _all_entries(model, self.structure, range(len(self.layer_of)))  # this names the weight
            raise ModelError("a sensor has a weight that is negative or not finite; keep it 0 or more")
        return table

    def matrix(self, weights: np.ndarray, layer: int = 0) -> sparse.csr_array:
        """(F, S): the forms of one layer."""
        starts = self.by_form.starts[layer * self.n_forms : (layer + 1) * self.n_forms + 1]
        span = slice(starts[0], starts[-1])
        parts = weights[self.by_form.weight_of[span]], self.by_form.targets[span].copy(), starts - starts[0]
        return sparse.csr_array(parts, shape=(self.n_forms, len(self.form_of)))

    def readings(self, weights: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
        """(steps, F), not yet capped, from the occupancy (steps or more, S)."""
        result = np.zeros((len(self.layer_of), self.n_forms))
        for layer in range(len(self.caps)):
            times = np.flatnonzero(self.layer_of[: len(occupancy)] == layer)
            result[times] = (self.matrix(weights, layer) @ occupancy[times].T).T
        return result


def _links(rows: np.ndarray, targets: np.ndarray, weight_of: np.ndarray, n_rows: int) -> Links:
    order = np.argsort(rows * (targets.max(initial=0) + 1) + targets, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=n_rows)))
    return Links(starts, targets[order].astype(np.int32), weight_of[order].astype(np.int32))


def _all_entries(model: Model, structure: Structure, times: Any) -> dict[int, list[Entries]]:
    space, steps = structure.space, times if structure.timed_sensors else [0]
    return {t: sensor_entries(declared_sensors(model, space, t, structure.sensors), space) for t in steps}


def _flat(layers: dict[int, list[Entries]]) -> list[Entries]:
    return [entries for layer in layers.values() for entries in layer]


def _joined(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=dtype), *arrays])


def _weights_again(model: Model, structure: Structure, layers: dict[int, list[Entries]]) -> np.ndarray:
    pairs = zip(_flat(_all_entries(model, structure, layers)), _flat(layers), strict=True)
    found: list[Any] = [new.weights_in(old) for new, old in pairs]
    if any(weights is None for weights in found):
        raise ChangesShape(
            "a sampled parameter changes which agents a sensor can count, or its cap; let it change only the "
            "values in a dense matrix of floats, or the stored values of a sparse one (zeros may be stored)"
        )
    return _joined(found, float)


def _traced(
    model: Model, structure: Structure, names: Sequence[str], times: range, variants: list[Model]
) -> tuple[dict[int, list[Entries]], Formulas, list[np.ndarray]]:
    """The entries with symbols for weights, and their formulas, checked against NumPy."""
    layers = _all_entries(with_symbols(model, names), structure, times)
    blocks = _flat(layers)
    formulas, which = formulas_of([block.weights for block in blocks], [len(block.rows) for block in blocks])
    for variant in [model, *variants]:
        table = formulas.table(parameter_values(variant, names))
        try:
            expected = _weights_again(variant, structure, layers)
        except ModelError as error:
            if table is None and not isinstance(error, ChangesShape):
                continue
            raise
        if table is None or not np.allclose(table[_joined(which, int)], expected, rtol=1e-10, atol=1e-300):
            raise Untraceable("the compiled weights disagree with NumPy")
    return layers, formulas, which


def _assemble(
    layers: list[list[Entries]], which: list[list[np.ndarray]], size: int
) -> tuple[np.ndarray, np.ndarray, Links]:
    """`form_of`, `caps` and `by_form`. States share a form only if they do so in every layer."""
    form_of, readers = np.full((size, len(layers[0])), -1), list[np.ndarray]()
    for k in range(len(layers[0])):
        by_layer = np.stack([layer[k].form_of for layer in layers], axis=1)
        reading = np.flatnonzero((by_layer >= 0).any(axis=1))
        first, form = distinct_rows(by_layer[reading])
        form_of[reading, k] = sum(map(len, readers)) + form
        readers.append(reading[first])
    caps, counts, targets, weight_of = [], [], [], []
    for layer, places in zip(layers, which, strict=True):
        for entries, place, states in zip(layer, places, readers, strict=True):
            picked, count = entries.of_forms(entries.form_of[states])
            caps.append(np.full(len(states), entries.cap or np.inf))
            counts.append(count)
            targets.append(entries.states[picked].astype(np.int32))
            weight_of.append(place[picked].astype(np.int32))
    starts = np.append(0, np.cumsum(_joined(counts, np.int64)))
    links = Links(starts, _joined(targets, np.int32), _joined(weight_of, np.int32))
    return form_of, _joined(caps, float).reshape(len(layers), sum(map(len, readers))), links


def _widest(
    models: list[Model], structure: Structure, times: range
) -> tuple[dict[int, list[Entries]], list[np.ndarray]]:
    """For each step and sensor, the most entries that a model has; and each model's weights in those."""
    found, accepted = [_all_entries(models[0], structure, times)], models[:1]
    for model in models[1:]:
        with suppress(ValueError):
            found.append(_all_entries(model, structure, times))
            accepted.append(model)
    layers = {
        t: [max(versions, key=lambda e: len(e.rows)) for versions in zip(*(f[t] for f in found), strict=True)]
        for t in found[0]
    }
    return layers, [_weights_again(model, structure, layers) for model in accepted]


def _weighed(
    model: Model, structure: Structure, names: Sequence[str], times: range
) -> tuple[dict[int, list[Entries]], list[np.ndarray], np.ndarray, bool, Formulas | None]:
    """The entries of each step, their places among the weights, those, whether they vary, and formulas."""
    variants, values = nearby_models(model, names, np.random.default_rng(0)), parameter_values(model, names)
    fixed = bool(np.isnan(values).all())
    with suppress(Exception):  # the model's code may raise anything when it meets a symbol
        if not fixed:
            layers, formulas, which = _traced(model, structure, names, times, variants)
            varies = any(isinstance(entries.weights, Symbol) for entries in _flat(layers))
            if (table := formulas.table(values)) is not None:
                return layers, which, table, varies, formulas if varies else None
    layers, (weights, *others) = _widest([model, *variants], structure, times)
    bounds = np.cumsum([len(entries.rows) for entries in _flat(layers)], dtype=int)
    if not fixed and (any(structure.real) or not all(np.array_equal(weights, w) for w in others)):
        return layers, np.split(np.arange(len(weights)), bounds)[:-1], weights, True, None
    table, place = np.unique(weights, return_inverse=True)
    return layers, np.split(place, bounds)[:-1], table, False, None


def sensing_of(model: Model, names: Sequence[str], steps: int) -> Sensing:
    """Lay out the sensors for the steps from 0 to `steps - 1`, with the parameters `names` free to vary."""
    structure, n_sensors = structure_of(model), len(structure_of(model).sensors)
    by_time, which, weights, varies, formulas = _weighed(model, structure, names, range(max(steps, 1)))
    places = [which[t * n_sensors : (t + 1) * n_sensors] for t in by_time]
    keys = [
        tuple((entries.digest(), place.tobytes()) for entries, place in zip(layer, places[t], strict=True))
        for t, layer in by_time.items()
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    layer_of = np.array([numbers[key] for key in keys])
    firsts = np.unique(layer_of, return_index=True)[1]
    form_of, caps, links = _assemble(
        [by_time[t] for t in firsts], [places[t] for t in firsts], structure.space.size
    )
    kept = by_time if varies and formulas is None else {}
    layer_of = np.resize(layer_of, steps)
    return Sensing(structure, tuple(names), form_of, layer_of, caps, links, varies, formulas, weights, kept)
