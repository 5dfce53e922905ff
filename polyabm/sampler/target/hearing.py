"""The detectors' factor of the target. The polyhedron and the tables know nothing of it."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.symbols import Symbol, in_order, with_symbols
from abm_models.observations.batch import Batch
from abm_models.observations.detectors import Matrix
from abm_models.observations.noise import Noise
from abm_models.support.records import range_starts
from polyabm.sampler.target.ears import FAINT, FAMILIES, REPORT, SLOT, deaf
from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.problem import Setting


def without_detectors(observations: Observations) -> Observations:
    """The observations with a count of nothing in place of each detector, so that rows keep their numbers."""
    if not observations.detectors:
        return observations
    items = list(observations)
    for row in observations.detectors.rows:
        items[row] = blank = copy.copy(items[row])
        blank.noise = blank.stated = Noise("bounds", upper=0)
        blank.weights, blank.effort, blank.actions = 0, 1.0, ()
    return Observations(observations.model, items)


def parameters_in(arrays: Sequence[Any], n: int) -> np.ndarray:
    """Which of n parameters enter some arrays from a twin."""
    found = np.zeros(n, dtype=bool)
    for node in in_order([array for array in arrays if isinstance(array, Symbol)]):
        if node.op == "value":
            found[node.data] = True
    return found


class Hearing:
    """The detectors among some `observations`, with the parameters `names`, which begin at `first`."""

    def __init__(
        self, observations: Observations, layout: Layout, names: Sequence[str], first: Setting
    ) -> None:
        self.observations, self.detectors, self._layout = observations, observations.detectors, layout
        self._names, self._first = list(names), first
        noises = [observations[row].noise for row in self.detectors.rows]
        self.power = getattr(noises[0], "power", 1.0)
        plain = [getattr(noise, "original", noise) for noise in noises]
        self.batch = Batch(plain, observations.arguments.names)
        self._last: tuple[Model, Matrix] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    def symbols(self) -> tuple[list[Any], list[tuple[np.ndarray, Any]]]:
        """The beams' blocks and the named values' blocks, on a twin. This may raise anything."""
        model, arguments = self._first[0], self.observations.arguments
        twin = with_symbols(model, self._names)
        return self.detectors.blocks(twin), arguments.blocks(twin, arguments.own_symbols(model, self._names))

    @cached_property
    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that may change the beams, and those that may change the detectors' likelihood at all."""
        n, used = (
            len(self._names),
            np.concatenate([which.ravel() for *_, which in self.batch.groups.values()]),
        )
        try:
            beams, named = self.symbols()
        except Exception:  # the model's code may raise anything when it meets a symbol
            return np.ones(n, dtype=bool), np.ones(n, dtype=bool)
        own = [values for positions, values in named if np.isin(positions, used).any()]
        return parameters_in(beams, n), parameters_in(beams + own, n)

    def matrix(self, model: Model) -> Matrix:
        """The beams at a model's parameters. The last is remembered."""
        model, known = model if self.parameters[0].any() else self._first[0], self._last
        if known is None or known[0] is not model:
            self._last = known = model, self.detectors.matrix(model)
        return known[1]

    def named(self, setting: Setting) -> np.ndarray:
        """The values of the observations' names, in order."""
        return np.array([setting[1][name] for name in self.observations.arguments.names], dtype=float)

    def true(self, counts: np.ndarray, model: Model) -> np.ndarray:
        """Each detector's true quantity, for vectors of counts (..., size)."""
        layout, lead = self._layout, counts.shape[:-1]
        occupancy = counts[..., : layout.n_cells].reshape(*lead, layout.steps + 1, layout.n_states)
        events = counts[..., layout.n_cells : layout.first_root]
        events = events.reshape(*lead, layout.steps, layout.n_states, layout.n_actions)
        return self.detectors.true(self.matrix(model), occupancy, events)

    def log_likelihood(self, counts: np.ndarray, setting: Setting) -> Any:
        """For vectors of counts (..., size), as kernels have it. A refusal raises `ValueError`."""
        logs = self.batch.log_likelihood(self.true(counts, setting[0]) + FAINT, self.named(setting))
        return self.power * logs.sum(axis=-1)

    def unexplained(self, counts: np.ndarray, setting: Setting) -> np.ndarray:
        """The detectors, by position among them, whose reports are as good as impossible."""
        true = self.true(counts, setting[0])
        logs = self.batch.log_likelihood(np.where(true > math.sqrt(FAINT), true, 0), self.named(setting))
        return np.flatnonzero(logs == -np.inf)

    @property
    def work(self) -> float:
        """Of one `log_likelihood`, at known beams."""
        size = len(self.detectors.names) * self._layout.n_states * len(self.detectors.times)
        return 2500 + 2 * len(self.detectors) + size / 100

    def ears(self, timeless: bool = False) -> dict[str, Any]:
        """New fields for `Ears`, but for those that follow the parameters. Agents may be `timeless`."""
        detectors, n_beams = self.detectors, len(self.detectors.names)
        moment_at = np.full(self._layout.steps + 1, 0 if timeless else -1, dtype=np.int32)
        if not timeless:
            moment_at[detectors.times] = np.arange(len(detectors.times))
        places = moment_at[detectors.times[detectors.moment_of]] * n_beams + detectors.beam_of
        heard, slot = np.unique(places, return_inverse=True)
        slot_of = np.full((moment_at.max() + 1) * n_beams, -1, dtype=np.int32)
        slot_of[heard] = np.arange(len(heard))
        owner, reports = self._reports(slot)
        slots = np.zeros(len(heard) + 1, SLOT)
        slots["first"] = range_starts(owner, len(heard))
        found = {"n_beams": n_beams, "moment_at": moment_at, "slot_of": slot_of, "slots": slots}
        return deaf() | found | {"reports": reports, "touched": np.zeros(len(heard), dtype=np.int32)}

    def _reports(self, slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In order of slot. Equal reports are merged, as are Poisson ones that differ only in their count."""
        keys, counts = [], []
        for family, (rows, seen, which) in self.batch.groups.items():
            kind = np.full(len(rows), FAMILIES[family])
            keys.append(np.column_stack([slot[rows], kind, *which, seen * (family != "poisson")]))
            counts.append(seen)
        distinct, merged, n = np.unique(np.vstack(keys), axis=0, return_inverse=True, return_counts=True)
        reports = np.zeros(len(distinct), REPORT)
        for column, name in enumerate(("family", "detection", "spread", "background"), 1):
            reports[name] = distinct[:, column]
        reports["seen"] = np.bincount(merged.ravel(), np.concatenate(counts)) / n
        reports["weight"] = self.power * n
        return distinct[:, 0].astype(int), reports

    def ears_at(self, setting: Setting) -> dict[str, Any]:
        """The fields of `Ears` that follow the parameters."""
        matrix = self.matrix(setting[0])
        if sparse.issparse(matrix) or not matrix.all():
            by_state = sparse.csc_array(matrix)
            starts, beams, weights = by_state.indptr, by_state.indices, by_state.data
        else:  # far quicker
            starts, weights = np.arange(matrix.shape[1] + 1) * len(matrix), matrix.T.flatten()
            beams = np.tile(np.arange(len(matrix), dtype=np.int32), matrix.shape[1])
        return {
            "beam_starts": starts.astype(np.int32),
            "beam_of": beams.astype(np.int32),
            "beam_weights": weights,
            "arguments": self.batch.table(self.named(setting)),
        }
