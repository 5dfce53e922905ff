"""The exact likelihood as a filter: by time, with means and draws of the states.

A graph is pruned by later observations, so the data up to each time need a graph of their own.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from abm_models import InputError, Model, Observations
from abm_models.language.structure import structure_of
from abm_models.support.parameters import has_parameter
from pf.filters.exact.assembly import LEFT_OUT
from pf.filters.exact.counting import TooLarge
from pf.filters.exact.likelihood import Likelihood
from pf.filters.exact.passes import Pass


class ExactFilter:
    """`values` gives any parameters of the observations that are not the model's."""

    def __init__(
        self, model: Model, observations: Observations, steps: int, values: Mapping[str, float]
    ) -> None:
        self._model, self._observations, self._steps = model, observations, steps
        self._values = {name: value for name, value in values.items() if not has_parameter(model, name)}
        self._structure = structure_of(model)
        try:
            self._whole = self._pass(steps)
        except TooLarge as error:
            raise InputError(f"method='exact' does not apply here: {error}; use method='auto'") from None
        if self._whole.barred and self._whole.doubt == 0:
            self._whole.barred()
        self.log_likelihood = self._whole.log_likelihood

    def _pass(self, time: int) -> Pass:
        """Given what is known at a time."""
        known = [item for item in self._observations if item.time + bool(item.actions) <= time]
        values, observations = list(self._values.values()), Observations(self._model, known)
        likelihood = Likelihood(self._model, observations, time, list(self._values), [values])
        if (likelihood.levels == LEFT_OUT).any():
            raise TooLarge(likelihood.reason)
        return likelihood.at(values)

    def _means(self, found: Pass, steps: int) -> np.ndarray:
        size, outcomes = self._structure.space.size, self._structure.outcomes
        events, means = np.zeros((steps, size, len(self._structure.actions))), np.zeros((steps + 1, size))
        found.add_means(events, means)
        means[1:] += events.reshape(steps, outcomes.shape[0]) @ outcomes
        return means

    @cached_property
    def _by_time(self) -> tuple[np.ndarray, np.ndarray]:
        logs = np.full(self._steps + 1, np.nan)
        means = np.full((len(logs), self._structure.space.size), np.nan)
        for time in range(len(logs)):
            try:
                found = self._whole if time == self._steps else self._pass(time)
            except TooLarge:
                continue
            logs[time] = found.log_likelihood
            if logs[time] > -np.inf:
                means[time] = self._means(found, time)[-1]
        return logs, means

    @property
    def so_far(self) -> np.ndarray:
        """The log-likelihood of the data up to each time; NaN where those leave too many joint states."""
        return self._by_time[0]

    def increments(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.diff(self.so_far, prepend=0)

    def filtered(self) -> np.ndarray:
        """(time, state)."""
        if len(open_times := np.flatnonzero(np.isnan(self.so_far))):
            raise InputError(
                f"without the later data, time {open_times[0]} has too many joint states for method='exact'; "
                "use smoothed(), or another method"
            )
        return self._by_time[1]

    def smoothed(self) -> np.ndarray:
        """(time, state)."""
        return self._means(self._whole, self._steps)

    def draws(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, time, state)."""
        children = self._structure.children
        draws = np.zeros((n + 1, self._steps + 1, len(children)), dtype=np.int32)
        events = np.zeros((self._steps, *children.shape[:2]), dtype=np.int32)
        for occupancy in draws[:n]:
            self._whole.draw(rng, children, (occupancy, events, draws[n]))
        return draws[:n].astype(np.int64)
