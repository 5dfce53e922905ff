"""The noise of many observations at once, with one call for each family."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from abm_models.observations.families import FORMULAS, REAL, draw_reports
from abm_models.observations.noise import Noise


class Batch:
    """Some `noises`, whose named arguments are among `names`.

    Its methods take the true quantities (..., noises), and the names' values (..., names), which are not
    checked. Their leading axes are broadcast together.
    """

    def __init__(self, noises: Iterable[Noise], names: Sequence[str]) -> None:
        self.noises, self._position = list(noises), {name: index for index, name in enumerate(names)}
        slots: dict[Any, int] = dict(self._position)
        alike, self._others = defaultdict[str, list[int]](list), list[int]()
        for row, noise in enumerate(self.noises):
            (alike[noise.family] if noise.formula and noise.family in FORMULAS else self._others).append(row)
        # For each family: its rows, their reports, and where each role's value is among the `table`.
        self.groups: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        for family, rows in alike.items():
            own = [self.noises[row] for row in rows]
            which = [[slots.setdefault(getattr(n, role), len(slots)) for n in own] for role in Noise.roles]
            self.groups[family] = np.array(rows), np.array([n.count for n in own], float), np.array(which)
        self.numbers = np.array(list(slots)[len(names) :], dtype=float)

    def table(self, named: np.ndarray) -> np.ndarray:
        """The names' values, and then the noises' plain `numbers`."""
        numbers = np.broadcast_to(self.numbers, (*np.shape(named)[:-1], len(self.numbers)))
        return np.concatenate([named, numbers], axis=-1)

    def _singly(self, true: np.ndarray, named: np.ndarray) -> Iterator[tuple[int, Any, Noise, np.ndarray]]:
        """Each noise that has no formula, with numbers for its names: once for each distinct set of them."""
        for row in self._others:
            noise, own = self.noises[row], true[..., row].astype(np.int64)
            roles = [role for role in noise.roles if isinstance(getattr(noise, role), str)]
            values = named[..., [self._position[getattr(noise, role)] for role in roles]]
            values = np.broadcast_to(values, (*own.shape, len(roles))).reshape(own.size, len(roles))
            distinct, which = np.unique(values, axis=0, return_inverse=True)
            for number, each in enumerate(distinct.tolist()):
                where = which.reshape(own.shape) == number
                settings: Any = dict(zip(roles, each, strict=True))
                yield row, where, dataclasses.replace(noise, **settings), own[where]

    def _spread(self, true: np.ndarray, named: np.ndarray) -> np.ndarray:
        lead = np.broadcast_shapes(np.shape(true)[:-1], np.shape(named)[:-1])
        return np.broadcast_to(true, (*lead, len(self.noises)))

    def log_likelihood(self, true: np.ndarray, named: np.ndarray) -> np.ndarray:
        """Each report's log-likelihood."""
        true, table = self._spread(true, named), self.table(named)
        found = np.empty(true.shape)
        for family, (rows, seen, which) in self.groups.items():
            found[..., rows] = FORMULAS[family](seen, true[..., rows], *(table[..., at] for at in which))
        for row, where, noise, own in self._singly(true, named):
            found[..., row][where] = noise.log_likelihood(own)
        return found

    def draw(self, true: np.ndarray, named: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A simulated report of each. They are real numbers if any is an index."""
        true, table = self._spread(true, named), self.table(named)
        found = np.empty(true.shape, dtype=float if set(REAL) & set(self.groups) else np.int64)
        for family, (rows, _, which) in self.groups.items():
            own = true[..., rows].astype(np.int64) if family == "binomial" else true[..., rows]
            found[..., rows] = draw_reports(family, rng, own, *(table[..., at] for at in which))
        for row, where, noise, own in self._singly(true, named):
            found[..., row][where] = noise.draw(own, rng)
        return found
