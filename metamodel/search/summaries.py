"""The numbers by which a run is compared with the data: the usual ones, or the user's own."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from abm_models.observations.families import REAL
from abm_models.support.errors import InputError, ModelError
from pf.filters.flows.counted import Counted

_BLOCKS = 10  # stretches of time for each series
_LAGS = (1, 2, 4)
_MOST_PAIRED = 5  # series


class Summaries:
    """A function of one report for each observation. The `names` and `observed` values are the data's."""

    def __init__(self, counted: Counted, own: Callable[[pd.DataFrame], Any] | None) -> None:
        if not (own is None or callable(own)):
            raise InputError(
                f"summaries must be a function of a table, or None for the usual ones, not {own!r:.60}"
            )
        if not len(reports := counted.reports):
            raise InputError("there are no observations to compare the runs with")
        kinds, column = np.unique(counted.weights, axis=0, return_inverse=True)
        self._own, self._times = own, np.unique(counted.observations.times)
        self._columns = ["|".join(np.array(counted.names)[kind > 0]) for kind in kinds[::-1]]
        self._cell = np.searchsorted(self._times, counted.observations.times) * len(kinds)
        self._cell += len(kinds) - 1 - column.ravel()
        self._repeats = np.bincount(self._cell, minlength=len(self._times) * len(kinds))
        families = np.array([item.noise.family for item in counted.observations])
        self._counts, self._logs = ~np.isin(families, REAL), families == "lognormal"
        steady = self._table(self.steadied(reports))
        self._floors = 1e-3 * np.nanvar(steady, axis=0) + (0.01 if self._counts.any() else 1e-12)
        named = self._named(reports)
        self.names, self.observed = list(named), np.array(list(named.values()))
        self(reports)

    def steadied(self, reports: np.ndarray) -> np.ndarray:
        """On a scale where the noise is about even: the roots of counts, and the logarithms of indices."""
        roots = np.where(self._counts, np.sign(reports) * np.sqrt(np.abs(reports)), reports)
        return np.where(self._logs, np.log(np.maximum(reports, 1e-300)), roots)

    def _table(self, reports: np.ndarray) -> np.ndarray:
        """(time, column), with NaN for a gap, and the mean of any repeated counts."""
        sums = np.bincount(self._cell, reports, len(self._repeats))
        return (sums / np.where(self._repeats, self._repeats, np.nan)).reshape(len(self._times), -1)

    def _usual(self, table: np.ndarray) -> Iterator[tuple[str, float]]:
        scaled = np.full(table.shape, np.nan)
        for index, (name, floor) in enumerate(zip(self._columns, self._floors, strict=True)):
            seen = ~np.isnan(table[:, index])
            values, times = table[seen, index], self._times[seen]
            edges = np.unique(np.linspace(0, len(values), _BLOCKS + 1).astype(int))
            means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
            for first, last, mean in zip(times[edges[:-1]], times[edges[1:] - 1], means, strict=True):
                yield f"the level of {name} from time {first} to {last}", mean
            if len(values) < 5:
                continue
            variance = values.var() + floor
            scaled[seen, index] = standard = (values - values.mean()) / np.sqrt(variance)
            yield f"the spread of {name}", np.log(variance)
            for order, word in ((1, "steps"), (2, "roughness")):
                yield f"the {word} of {name}", np.log(np.mean(np.diff(values, order) ** 2) + floor)
            for lag in (lag for lag in _LAGS if len(values) >= 8 * lag):
                yield f"the autocorrelation of {name} at lag {lag}", np.mean(standard[lag:] * standard[:-lag])
        for pair in combinations(range(min(len(self._columns), _MOST_PAIRED)), 2):
            one, other = scaled[~np.isnan(scaled[:, pair]).any(axis=1)][:, pair].T
            if len(one) >= 5:
                both = " and ".join(self._columns[index] for index in pair)
                yield f"the correlation of {both}", np.mean(one * other)
                yield f"the lead between {both}", np.mean(one[:-1] * other[1:] - one[1:] * other[:-1])
                yield f"the joint steps of {both}", np.mean(np.diff(one) * np.diff(other))

    def _named(self, reports: np.ndarray) -> dict[str, float]:
        if self._own is None:
            return dict(self._usual(self._table(self.steadied(reports))))
        given = self._own(
            pd.DataFrame(self._table(reports), pd.Index(self._times, name="time"), self._columns)
        )
        try:
            if isinstance(given, Mapping | pd.Series):
                return {f"the summary {name}": float(value) for name, value in given.items()}
            return {
                f"summary {at}": v for at, v in enumerate(np.asarray(given, dtype=float).ravel().tolist())
            }
        except (TypeError, ValueError):
            raise ModelError(
                f"summaries must return a list or a dict of numbers, not {given!r:.60}"
            ) from None

    def __call__(self, reports: np.ndarray) -> np.ndarray:
        named = self._named(reports)
        if not named or list(named) != self.names:
            raise ModelError("summaries must return at least one number, and the same ones for every table")
        values = np.array(list(named.values()))
        if not (finite := np.isfinite(values)).all():
            at = int(finite.argmin())
            raise ModelError(
                f"{self.names[at]} is {values[at]}; each summary must be finite, even with gaps or zeros"
            )
        return values
