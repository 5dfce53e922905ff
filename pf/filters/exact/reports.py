"""The terms for what was reported of one count: the product of the likelihoods of its observations.

A term's code is the true count, or else `PEAK`, or `beyond(m)` for a bound that holds at m or more. A density
may exceed 1, which an edge's weight may not. So it is divided by its peak, which is a term of its own.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from abm_models.observations.families import REAL, Formula, log_binomial
from abm_models.observations.noise import Noise
from pf.filters.exact.counting import distinct
from pf.filters.exact.factors import FactorList
from pf.kernels.products import BINOMIAL_PEAK, COMPLEMENT, PLAIN

PEAK = -1
_BY_MEAN = ("poisson", "negative_binomial", *REAL)  # a report is likeliest where it is the mean


def beyond(least: Any) -> Any:
    """The code for a bound that holds at this count or more; and the other way."""
    return -2 - least


def may_exceed_one(noise: Noise) -> bool:
    return noise.family in REAL or noise.function is not None


def _bounded(at: Callable[[np.ndarray], np.ndarray], codes: np.ndarray, peak: Any) -> np.ndarray:
    """Each likelihood rises to one peak and then falls, so where it falls it bounds what follows."""
    counts = np.where(codes < 0, np.maximum(beyond(codes), 0), codes)
    logs = at(counts)
    if codes.min() >= 0:
        return logs
    return np.where((codes >= 0) | ((codes != PEAK) & (at(counts + 1) < logs)), logs, peak)


def _by_formula(formula: Formula, by_mean: bool, seen: np.ndarray, codes: np.ndarray, *settings: Any) -> Any:
    peak = formula(seen, 0, 0, settings[1], seen) if by_mean else 0
    return _bounded(lambda counts: formula(seen, counts, *settings), codes, peak)


def _by_noise(noise: Noise, codes: np.ndarray, *settings: np.ndarray) -> np.ndarray:
    given = {name: float(values[0]) for name, values in zip(noise.parameter_names, settings, strict=True)}
    if noise.function is not None:  # it is never capped
        logs = np.zeros(len(codes))
        logs[codes >= 0] = noise.log_likelihood(codes[codes >= 0])
        return np.where(codes >= 0, logs, logs.max())
    peak = np.where(beyond(codes) > noise.support(given)[1], -np.inf, 0)
    return _bounded(lambda counts: noise.log_likelihood(counts, given), codes, peak)


class Reports:
    """Numbers the distinct sets of noises. `entry` says where an argument is among the inputs."""

    def __init__(self, entry: Callable[[float | str], int]) -> None:
        self._entry, self._noises = entry, list[Noise]()
        self._numbers, self._of_noise, self._sets = dict[Any, int](), dict[Noise, int](), dict[Any, int]()

    def _entries(self, noise: Noise) -> list[int]:
        arguments = [getattr(noise, role) for role in noise.roles] if noise.formula else noise.parameter_names
        return list(map(self._entry, arguments))

    def _number(self, noise: Noise) -> int:
        if (number := self._of_noise.get(noise)) is None:
            key = (noise.formula, noise.count, *self._entries(noise)) if noise.formula else noise
            number = self._of_noise[noise] = self._numbers.setdefault(key, len(self._numbers))
            self._noises += [noise] * (number == len(self._noises))
        return number

    def number(self, noises: Sequence[Noise]) -> int:
        """It is the same for sets whose product is the same at any parameters."""
        return self._sets.setdefault(tuple(sorted(map(self._number, noises))), len(self._sets))

    def _each_noise(self, terms: np.ndarray, sets: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Columns of a term, a noise, a code and a power."""
        sizes = np.array(list(map(len, self._sets)), dtype=int)
        which = np.repeat(np.arange(len(terms)), sizes[sets])
        places = np.arange(len(which)) + (sizes.cumsum()[sets] - sizes[sets].cumsum())[which]
        noises = np.array([number for each in self._sets for number in each], dtype=int)[places]
        terms, codes = terms[which], codes[which]
        peaked = np.array(list(map(may_exceed_one, self._noises)), dtype=bool)[noises]
        own = np.array([terms, noises, codes, np.ones_like(terms)])[:, peaked | (codes != PEAK)]
        divided = np.array([terms, noises, 0 * codes + PEAK, -np.ones_like(terms)])[
            :, peaked & (codes != PEAK)
        ]
        return np.hstack([own, divided])

    def _described(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some noises of one formula: the reports, and the entries (argument, noise)."""
        numbers, which = np.unique(numbers, return_inverse=True)
        noises = [self._noises[number] for number in numbers]
        return np.array([n.count for n in noises])[which], np.array(list(map(self._entries, noises)))[which].T

    def _add_binomial(self, factors: FactorList, columns: np.ndarray) -> None:
        """Two factors serve every count."""
        terms, noises, codes, _ = columns
        (seen, (chance, *_)), counted = self._described(noises), codes >= 0
        factors.add(terms, PLAIN, chance, seen * counted)
        factors.add(terms, COMPLEMENT, chance, np.maximum(codes - seen, 0))
        factors.add(terms, BINOMIAL_PEAK, chance, ~counted, least=beyond(codes), seen=seen)
        factors.multiply(terms, np.where(counted, log_binomial(seen, codes, 0.5) + codes * np.log(2), 0))

    def _add_curve(self, factors: FactorList, columns: np.ndarray) -> None:
        terms, noises, codes, powers = columns
        (first, which), noise = distinct(columns[1:3].T), self._noises[noises[0]]
        if noise.formula:
            seen, entries = self._described(noises[first])
            function = partial(_by_formula, noise.formula, noise.family in _BY_MEAN, seen, codes[first])
        else:
            entries = np.outer(self._entries(noise), np.ones(len(first), dtype=int))
            function = partial(_by_noise, noise, codes[first])
        factors.add_curve(terms, function, list(entries), which, powers)

    def add(self, factors: FactorList, terms: np.ndarray, sets: np.ndarray, codes: np.ndarray) -> None:
        """The terms for some sets of noises."""
        columns, alike = self._each_noise(terms, sets, codes), defaultdict(list)
        for number, noise in enumerate(self._noises):
            alike[noise.formula or number].append(number)
        for formula, numbers in alike.items():
            if (own := columns[:, np.isin(columns[1], numbers)]).size:
                (self._add_binomial if formula is log_binomial else self._add_curve)(factors, own)
