"""The observations that bounds on single cells cannot express, with their likelihoods as tables."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy

from abm_models import InputError, Observations
from abm_models.observations.families import FORMULAS, REAL, Formula, log_binomial
from abm_models.observations.noise import Limits, Noise

NO_TABLE = -1
_MOST_IMPLIED = 10_000


@dataclass(frozen=True, eq=False)
class Tallies:
    """Tally i is `forms[i] @ counts`. It lies within its bounds, and has log-likelihood `table[offset + it]`.

    Tallies with the same noise share a table. One whose likelihood is flat has the offset `NO_TABLE`.
    """

    forms: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    capped: np.ndarray  # whether the upper bound is the sampler's own, not the observation's
    offset: np.ndarray
    noises: tuple[Noise, ...]
    lengths: tuple[int, ...]
    rows: np.ndarray  # the observation behind each

    def table(self, parameters: Mapping[str, float]) -> np.ndarray:
        """All the tables, end to end."""
        parts = (
            n.log_likelihood(np.arange(k), parameters) for n, k in zip(self.noises, self.lengths, strict=True)
        )
        return np.concatenate([np.zeros(0), *parts])

    @cached_property
    def tables(self) -> "NoiseTables":
        """For filling them in again."""
        return NoiseTables(self.noises, self.lengths)


class NoiseTables:
    """The log-likelihoods of some noises, end to end, as they follow the parameters.

    A binomial's is a constant, plus multiples of log(detection) and log(1 − detection). Those are kept,
    and so are a Poisson count's factorials.
    """

    def __init__(self, noises: Sequence[Noise], lengths: Sequence[int]) -> None:
        self._others: list[tuple[Noise, slice]] = []
        slots: dict[float | str, int] = {}
        uses, alike = dict[tuple[int, str], None](), defaultdict[Formula, list[list[float]]](list)
        for noise, length, end in zip(noises, lengths, np.cumsum(lengths).tolist(), strict=True):
            if noise.parameter_names and noise.formula is None:
                self._others.append((noise, slice(end - length, end)))
            elif noise.parameter_names and noise.formula is not None:
                own = [slots.setdefault(getattr(noise, role), len(slots)) for role in noise.roles]
                uses |= dict.fromkeys(zip(own, map(noise.kind, noise.roles), strict=True))
                alike[noise.formula].append([length, end - length, noise.count, *own])
        self._slots, self._limits, self._parts = list(slots), Limits(list(uses)), []
        for formula, rows in alike.items():
            sizes = np.array([row[0] for row in rows], dtype=int)
            _, first, seen, *which = np.repeat(np.array(rows, dtype=float), sizes, axis=0).T
            true = np.arange(len(first)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            quick = {log_binomial: _binomial, FORMULAS["poisson"]: _poisson}.get(formula)
            fill = quick(seen, true) if quick else partial(formula, seen, true)
            self._parts.append((first.astype(int) + true, fill, np.array(which, dtype=int)))

    def refill(self, table: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """Write the parts of the `table` that depend on the parameters, and return it."""
        for noise, span in self._others:
            table[span] = noise.log_likelihood(np.arange(span.stop - span.start), parameters)
        if self._parts:
            values = np.array([parameters[slot] if isinstance(slot, str) else slot for slot in self._slots])
            for slot, kind in self._limits.broken(values):
                raise InputError(Limits.complaint(kind, values[slot], str(self._slots[slot])))
            for at, fill, which in self._parts:
                table[at] = fill(*values[which])
        return table


def _binomial(seen: np.ndarray, true: np.ndarray) -> Formula:
    ways = log_binomial(seen, true, 0.5) + true * math.log(2)
    return partial(_with_ways, ways, seen, np.maximum(true - seen, 0))


def _with_ways(ways: np.ndarray, seen: np.ndarray, missed: np.ndarray, chance: np.ndarray, *_: Any) -> Any:
    return ways + xlogy(seen, chance) + xlog1py(missed, -chance)


def _poisson(seen: np.ndarray, true: np.ndarray) -> Formula:
    return partial(_with_factorials, gammaln(seen + 1), seen, true, 1.0 * (seen == 0))


def _with_factorials(
    factorials: Any, seen: Any, true: Any, blank: Any, rate: Any, _: Any, background: Any
) -> Any:
    mean = rate * true + background
    with np.errstate(divide="ignore"):  # NumPy's log is several times as fast as xlogy
        return seen * np.log(mean + blank) - mean - factorials


def supports(observations: Observations, settings: Sequence[Mapping[str, float]]) -> np.ndarray:
    """The least and the greatest true count of each observation under any of the settings: shape (2, n)."""
    known = {}
    for noise in {item.noise for item in observations}:
        lower, upper = zip(*(noise.support(setting) for setting in settings), strict=True)
        known[noise] = min(lower), max(upper)
    return np.array([known[item.noise] for item in observations], dtype=float).reshape(-1, 2).T


def _implied(noise: Noise, parameters: Mapping[str, float]) -> float:
    detection, _, background = noise.settings(parameters)
    if (
        getattr(noise, "original", noise).family in REAL
    ):  # an index has any unit, so its detection has no floor
        return min(max(noise.count - background, 0) / detection, _MOST_IMPLIED) if detection else 0.0
    return float((noise.count or noise.lower) / max(detection, 0.05))


def implied_counts(observations: Observations, parameters: Mapping[str, float]) -> np.ndarray:
    """A rough true count behind each observation, for setting caps."""
    noises = [item.noise for item in observations]
    known = {noise: _implied(noise, parameters) for noise in set(noises)}
    return np.array([known[noise] for noise in noises], dtype=float)


def gather_tallies(
    observations: Observations,
    counted: sparse.csr_array,
    support: np.ndarray,
    most: np.ndarray,
    cap: np.ndarray,
    n_cells: int,
) -> Tallies:
    """`most` is what each true count can provably reach; `cap` is where a table ends if that is further."""
    noises = [item.noise for item in observations]
    flat = np.array(
        [n.family == "bounds" or (n.family, n.detection) == ("binomial", 1) for n in noises], bool
    )
    of_actions = np.diff(counted[:, n_cells:].indptr) > 0
    in_bounds = flat & ~of_actions & ((np.diff(counted.indptr) == 1) | (support[1] == 0))
    kept = np.flatnonzero(~in_bounds)
    reach = np.maximum(np.minimum(support[1], most), support[0])[kept]
    capped = ~flat[kept] & (reach > cap[kept])
    upper = np.minimum(np.where(capped, cap[kept], reach), 2**30).astype(np.int64)
    lengths: dict[Noise, int] = {}
    for index, top in zip(kept[~flat[kept]], upper[~flat[kept]], strict=True):
        lengths[noises[index]] = max(lengths.get(noises[index], 0), int(top) + 1)
    starts = dict(zip(lengths, np.cumsum([0, *lengths.values()]).tolist(), strict=False))
    offset = np.array([NO_TABLE if flat[index] else starts[noises[index]] for index in kept], dtype=np.int64)
    lower = support[0, kept].astype(np.int64)
    return Tallies(counted[kept], lower, upper, capped, offset, tuple(lengths), tuple(lengths.values()), kept)
