"""The move. A unit is one Metropolis-Hastings step on the parameters, with the trajectory summed out.

A step of the move ends by drawing that trajectory afresh, so with no priors the draws are independent. Where
some components are too large, it joins the moves that suit those, and holds them as they are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from abm_models.runtime.archive import Arrays
from abm_models.runtime.hamiltonian import Glider, mean_steps
from abm_models.runtime.proposals import NO_PATCHES
from pf.filters.exact import LEFT_OUT, Likelihood, Rule, TooLarge
from polyabm.sampler.moves.exact import proposals
from polyabm.sampler.moves.exact.marginal import Marginal
from polyabm.sampler.moves.exact.mover import Drawer, Steps, draw
from polyabm.sampler.moves.exact.rest import Rest
from polyabm.sampler.moves.protocol import Conditions, Move, Mover, Settings, Stage
from polyabm.sampler.target import Target

_NANOSECONDS = 25  # in a unit of work
_REST_WORK = 20_000
_LONG_PASS = 7e5  # nanoseconds
_LEAST_PART = 0.1  # of the observations, which it must sum out to join other moves


def likelihood_of(target: Target) -> Likelihood:
    """This raises `TooLarge` if no component's joint states can be listed."""
    given = target.settings[0][0], target.observations, target.steps, target.unknowns.names, target.probes
    return Likelihood(*given, target.fermionic, lambda: Rule(target.rule, target.sensing))


class Exact(Move):
    name, purpose = "exact", "few joint states are reachable, so the trajectory is summed out"
    knows = frozenset(
        ["sensors", "births", "deaths", "arrivals", "counts of actions", "the Fermionic restriction"]
    ) | {"time", "real weights", "sensors that change", "negative binomial or zero-inflated counts"}
    draws_exactly = True
    _rest: Rest | None = None
    _beside_tables = False

    @cached_property
    def _home(self) -> tuple[Marginal, np.ndarray] | str:
        """The peak above the first parameters, and the caps that it needs; or why there are none."""
        try:
            if reason := super().declines():
                return reason
            likelihood = likelihood_of(self.target)
            marginal = Marginal(likelihood, self.target.unknowns, likelihood.levels)
            return marginal.settled(self.target.first_free, drop=True)
        except TooLarge as error:
            return str(error)

    @property
    def _marginal(self) -> Marginal:
        assert not isinstance(self._home, str)
        return self._home[0]

    def declines(self) -> str | None:
        if isinstance(self._home, str):
            return self._home
        if (left_out := self._marginal.levels == LEFT_OUT).any() and not self._rest:
            return (
                f"in {left_out.sum():,} of {len(left_out):,} components, {self._marginal.likelihood.reason}"
            )
        if (n := len(left_out)) > 1 and not self._rest:
            self.purpose = f"each of {n:,} independent components has few joint states, so all are summed out"
        return None

    def join(self, others: Sequence[Move]) -> bool:
        if isinstance(self._home, str) or not (left_out := self._marginal.levels == LEFT_OUT).any():
            return False
        components = self._marginal.likelihood.components
        if (rows := left_out[components.of_observation]).sum() > (1 - _LEAST_PART) * len(rows):
            return False
        self._rest = Rest(self.target, np.append(left_out, False)[components.of_state], np.flatnonzero(rows))
        self.draws_exactly, self._beside_tables = False, any(move.tabled for move in others)
        self.purpose = f"{np.sum(~left_out):,} of {len(left_out):,} independent components can be summed out"
        return True

    @property
    def components(self) -> tuple[np.ndarray, np.ndarray] | None:
        likelihood = self._marginal.likelihood
        of_observation = np.searchsorted(likelihood.observed, likelihood.components.of_observation)
        return None if self._rest else (likelihood.components.labels(likelihood.observed), of_observation)

    def threads_pay(self) -> bool:
        """Threads that pass Python's lock back and forth between short passes take twice as long as one."""
        return self._marginal.likelihood.work(self._marginal.levels) + self.target.layout.size > _LONG_PASS

    def least_share(self) -> float:
        return 0.3

    def climbed(self, free: np.ndarray) -> np.ndarray:
        return self._marginal.climbed(free) if np.isfinite(free).all() else free

    def find_start(self, rng: np.random.Generator, free: np.ndarray, deadline: float) -> np.ndarray | None:
        if self._rest:
            return None
        if (point := self._marginal.at(free)).error:
            raise point.error
        if point.found is None or point.level == -math.inf:
            return None
        return draw(self.target, point.found, np.zeros(self.target.layout.size, dtype=np.int32), rng)

    @cached_property
    def _first_settings(self) -> Settings:
        assert not isinstance(self._home, str)
        return proposals.first_settings(*self._home, whole=not self._rest)

    def first_settings(self, counts: np.ndarray) -> Settings:
        return self._first_settings

    def first_thin(self, n_agents: float) -> float:
        n = len(self.target.unknowns)
        return 1 if not n else 2 if self._first_settings["gliding"] else max(n / 2, 2)

    def ample_thin(self, settings: Settings) -> int | None:
        """Each leap that lands is a fresh draw."""
        landed = settings.get("landed", 0)
        return math.ceil(2 / landed) if landed > proposals.POOR_LEAPS and settings["gliding"] < 0.5 else None

    def prepare(self, settings: Settings, conditions: Conditions) -> Callable[..., Mover]:
        marginal, none = replace(self._marginal, levels=settings["levels"]), np.zeros(0)
        shared = marginal, conditions.rate > 0, self._rest, self._beside_tables
        if not len(self.target.unknowns):
            return partial(Drawer, Steps(*shared, none, NO_PATCHES, Glider(marginal.chart, none, none), 0))
        steps = Steps(*shared, settings["walk"], *proposals.shapes(marginal, settings), settings["gliding"])
        return partial(Drawer, steps, log_step=settings["log_step"])

    def retune(self, settings: Settings, total: Arrays, stage: Stage) -> tuple[Settings, float]:
        marginal = replace(self._marginal, levels=settings["levels"])
        if not len(self.target.unknowns):
            return settings, 6000 + self.target.layout.size / 10
        marginal = proposals.covering(marginal, self._marginal.levels, stage.free)
        landed = float((total["landed"] + 1) / (total["leaps"] + 4))
        settings = proposals.refitted(marginal, settings, stage.free, landed, whole=not self._rest)
        gliding, steps = settings["gliding"], mean_steps(math.exp(settings["log_step"]))
        passes = 1 - gliding + (gliding * steps * marginal.slope_cost if gliding else 0)
        work = passes * marginal.likelihood.work(marginal.levels) / _NANOSECONDS
        return settings, work + (_REST_WORK + self.target.layout.size if self._rest else 0)
