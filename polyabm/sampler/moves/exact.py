"""Where few joint states are reachable: parameters on their exact likelihood, and whole trajectories.

A unit is one Metropolis-Hastings step on the parameters, with the trajectory summed out. It is a random walk,
or an independent leap from Student t distributions that warm-up fits to the posterior. A step of the move
ends by drawing the whole trajectory afresh, so with no priors the draws are independent.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays
from abm_models.runtime.peaks import peaks_near
from abm_models.runtime.proposals import LEAP, Patches, Walk, pooled_shapes
from pf.filters.exact import Likelihood, Outgrown, Pass, TooLarge
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Position, Settings, Stage
from polyabm.sampler.refusals import BARRED, count
from polyabm.sampler.target import Target
from polyabm.sampler.target.unknowns import ChangesShape, changes_shape

_FIRST_STEP, _ACCEPTANCE = 0.3, 0.3  # of the random walk
_POOR_LEAPS = 0.3  # an acceptance rate, below which the Student t distributions are fitted afresh
_FIRST_EFFORT = 5  # the steps in a unit, until the chains have shown a shape
_MOST_SCOUTS = 24  # draws from the priors that climb to other peaks; fewer with more parameters
_PYTHON_WORK = 6000  # around each pass


def _draw(target: Target, found: Pass, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts[:] = 0
    found.draw(rng, target.structure.children, target.layout.split(counts))
    return counts


def _entries(factor: np.ndarray) -> dict[str, float]:
    """A walk's factor as single numbers, which is how movers hand on what they have adapted."""
    return {f"factor{index}": entry for index, entry in enumerate(factor.ravel().tolist())}


def _factor(settings: Settings) -> np.ndarray:
    n = settings["centres"].shape[1]
    return np.reshape([settings[f"factor{index}"] for index in range(n * n)], (n, n))


def _count_barred(position: Position, explain: Callable[[], None]) -> None:
    if BARRED in position.refusals:
        return count(position.refusals, BARRED)
    try:
        return explain()
    except ValueError as error:
        return count(position.refusals, BARRED, str(error))


class Drawer(Mover):
    """In warm-up its walk adapts. It has done so `age` times, and has these `entries` in its factor."""

    def __init__(
        self, move: "Exact", settings: Settings, warming: bool, age: float = 0, **entries: float
    ) -> None:
        self._move, self._unknowns, self._warming = move, move.target.unknowns, warming
        self._walk = Walk(np.zeros(0), _factor(settings | entries), int(age))
        self._steps = (_FIRST_EFFORT if warming and not len(settings["visited"]) else 1) * bool(
            len(self._unknowns)
        )
        self._patches = Patches(
            settings["centres"], settings["factors"], min(0.2 + 1.5 * settings["landed"], 0.9)
        )
        self._pass, self._level = Pass(-np.inf) if len(self._unknowns) else move.first, -np.inf
        self._totals = {"work": 0.0, "leaps": 0, "landed": 0}

    def _at(self, position: Position, free: np.ndarray) -> tuple[Pass, float]:
        """A pass, and the log-density of the parameters."""
        if (prior := self._unknowns.log_prior(free)) == -np.inf:
            return Pass(prior), prior
        try:
            found = self._move.at(free)
            if found.barred and found.log_likelihood == -np.inf:
                found.barred()
        except ChangesShape:
            raise
        except ValueError as error:
            position.refuse(error, free)
            found = Pass(-np.inf)
        return found, prior + found.log_likelihood

    def reweigh(self, position: Position) -> None:
        self._walk.free = position.free
        self._pass, self._level = self._at(position, position.free)

    def _rises(self, position: Position, free: np.ndarray, needed: float) -> bool:
        found, level = self._at(position, free)
        if accepted := level > self._level + needed:
            self._pass, self._level = found, level
        return accepted

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        rises, acceptance = partial(self._rises, position), _ACCEPTANCE if self._warming else None
        for _ in range(n_units * self._steps):
            accepted, kind = self._walk.step(rises, rng, acceptance, self._patches)
            self._totals["leaps"] += kind == LEAP
            self._totals["landed"] += kind == LEAP and accepted
        position.free = self._walk.free
        self._totals["work"] += n_units * self._move.unit_work
        if self._pass.barred and not self._warming:
            _count_barred(position, self._pass.barred)
        _draw(position.target, self._pass, position.counts, rng)

    def adapted(self) -> dict[str, float]:
        return _entries(self._walk.factor) | {"age": self._walk.age} if self._warming else {}

    def experience(self) -> dict[str, Any]:
        return self._totals


class Exact(Move):
    name, purpose = "exact", "few joint states are reachable, so the trajectory is summed out"
    knows = frozenset(
        ["sensors", "births", "deaths", "arrivals", "counts of actions", "the Fermionic restriction"]
    ) | {"time", "real weights", "sensors that change"}
    irreducible = draws_exactly = True

    @cached_property
    def likelihood(self) -> Likelihood:
        """Building this raises `TooLarge` if the joint states are too many."""
        target = self.target
        return Likelihood(
            target.settings, target.observations, target.steps, target.unknowns.names, target.fermionic
        )

    @cached_property
    def first(self) -> Pass:
        """The pass at the first parameters, which is the only one if there are no priors."""
        return self.likelihood.at(self.target.settings[0])

    @cached_property
    def unit_work(self) -> float:
        """That of one pass."""
        edges, terms = self.likelihood.size
        return _PYTHON_WORK + (edges / 10 + terms / 2) * bool(len(self.target.unknowns))

    def at(self, free: np.ndarray) -> Pass:
        """The pass at some parameters. A refusal raises `ValueError`."""
        try:
            return self.likelihood.at(self.target.setting(free)) if len(free) else self.first
        except Outgrown as error:
            raise changes_shape(self.target.unknowns.names, str(error)) from None

    def declines(self) -> str | None:
        try:
            _ = (reason := super().declines()) or self.likelihood
        except TooLarge as error:
            return str(error)
        return reason

    def find_start(self, rng: np.random.Generator, free: np.ndarray, deadline: float) -> np.ndarray | None:
        if (found := self.at(free)).log_likelihood == -np.inf:
            return None
        return _draw(self.target, found, np.empty(self.target.layout.size, dtype=np.int32), rng)

    def first_settings(self, counts: np.ndarray) -> Settings:
        n = len(self.target.unknowns)
        empty = {"visited": np.zeros(0), "centres": np.zeros((0, n)), "factors": np.zeros((0, n, n))}
        return _entries(_FIRST_STEP * np.eye(n)) | empty | {"landed": 0.0}

    def first_thin(self, n_agents: float) -> float:
        return max(len(self.target.unknowns) / 2, 1)

    def ample_thin(self, settings: Settings) -> int | None:
        """Each leap that lands is a fresh draw."""
        return math.ceil(2 / settings["landed"]) if settings["landed"] > _POOR_LEAPS else None

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        return partial(Drawer, self, settings, conditions.rate > 0)

    def _log_density(self, free: np.ndarray) -> float:
        """For fitting proposals, where a refusal cuts nothing off."""
        try:
            prior = self.target.unknowns.log_prior(free)
            return prior + self.at(free).log_likelihood if prior > -np.inf else prior
        except ValueError:
            return -np.inf

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        """Leaps aim at the peaks above the chains. Where few of those land, they cover the chains' draws."""
        if not (n := len(self.target.unknowns)):
            return settings, self.unit_work
        first, factor = not len(settings["visited"]), _factor(settings)
        visited = stage.free if first else np.hstack([settings["visited"], stage.free])
        centres, factors = settings["centres"], settings["factors"]
        if first:
            others = self.target.unknowns.draws(np.random.default_rng(0), _MOST_SCOUTS // (n + 1))
            centres, factors = peaks_near(self._log_density, visited[:, -1], others, factor)
            factor = 2.38 / math.sqrt(n) * factors[0] if len(factors) else factor
        landed = float((total["landed"] + 1) / (total["leaps"] + 4))
        if not len(centres) or (not first and landed < _POOR_LEAPS):
            factor, centres, factors = pooled_shapes(list(visited[:, visited.shape[1] // 2 :]), [factor])
        shapes = {"visited": visited, "centres": centres, "factors": factors, "landed": landed}
        return _entries(factor) | shapes, self.unit_work
