"""One chain's steps on the parameters, and its draws of the trajectory given them.

In warm-up the likelihood is that within the caps. Afterwards, a pass that they leave in doubt is run again
with higher ones, unless its upper bound already rejects it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from abm_models.runtime.hamiltonian import LONGEST_STEP, Glider
from abm_models.runtime.proposals import LEAP, Patches, Walk
from pf.filters.exact import Outgrown, Pass
from polyabm.sampler.moves.exact.marginal import Marginal, Point
from polyabm.sampler.moves.exact.rest import Rest
from polyabm.sampler.moves.protocol import Mover, Position
from polyabm.sampler.refusals import BARRED, CUT, count
from polyabm.sampler.target import Target
from polyabm.sampler.target.unknowns import ChangesShape, changes_shape

_WALKED, _GLIDED = 0.3, 0.8  # the rates of acceptance that warm-up aims at
_FLOWN = 100.0  # the energy that a glide has gained, if it flew off
_CUT = 1e-3  # a doubt in the log-likelihood of a draw that the verdict must tell of


@dataclass(frozen=True, eq=False)
class Steps:
    """What all chains share in one stage. Beside `tabled` moves, a trajectory keeps to their caps."""

    marginal: Marginal
    warming: bool
    rest: Rest | None
    tabled: bool
    walk: np.ndarray
    patches: Patches
    glider: Glider  # whose chart the others share
    gliding: float


def draw(target: Target, found: Pass, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add a trajectory of the summed components to the counts."""
    found.draw(rng, target.structure.children, target.layout.split(counts))
    return counts


def _count_barred(position: Position, explain: Callable[[], None]) -> None:
    if BARRED in position.refusals:
        return count(position.refusals, BARRED)
    try:
        return explain()
    except ValueError as error:
        return count(position.refusals, BARRED, str(error))


class Drawer(Mover):
    """In warm-up it has adapted `age` times: the log of its glides' step, and the `stretch` of its walk."""

    _point: Point
    _found: Pass | None = None

    def __init__(self, steps: Steps, log_step: float = 0.0, stretch: float = 0.0, age: float = 0.0) -> None:
        self._steps, self._marginal, self._log_step = steps, steps.marginal, log_step
        self._walk, self._stretch = Walk(np.zeros(0), steps.walk * math.exp(stretch), int(age)), stretch
        self._rest: Callable[[np.ndarray], float] | None = None
        self._level, self._totals = -math.inf, {"leaps": 0, "landed": 0}

    def _weighed(self, position: Position, point: Point, needed: float) -> tuple[Pass | None, float]:
        """The point's last pass and its log-density; or anything lower than `needed`, if it is."""
        try:
            if point.error:
                raise point.error
            if not (found := point.found):
                return None, -math.inf
            level = point.log_prior + (self._rest(point.free) if self._rest else 0.0)
            if not self._steps.warming and level > -math.inf:
                scale = position.target.cap_scale
                found = self._marginal.likelihood.settled(found, self._marginal.levels, needed - level, scale)
            if found.barred and found.log_likelihood == -math.inf:
                found.barred()
        except Outgrown as error:
            raise changes_shape(self._marginal.priors.names, str(error)) from None
        except ChangesShape:
            raise
        except ValueError as error:
            position.refuse(error, point.free)
            return None, -math.inf
        return found, level + found.log_likelihood

    def _go(self, position: Position, point: Point) -> None:
        self._point, (self._found, self._level) = point, self._weighed(position, point, -math.inf)

    def _takes(self, position: Position, point: Point, needed: float) -> bool:
        found, level = self._weighed(position, point, self._level + needed)
        if accepted := level > self._level + needed:
            self._point, self._found, self._level = point, found, level
        return accepted

    def _rises(self, position: Position, log_volume: float, u: np.ndarray, needed: float) -> bool:
        chart = self._steps.glider.chart
        point = self._marginal.at(free := chart.free(u))
        return self._takes(position, point, needed + log_volume - chart.charted(free)[1])

    def _glide(self, position: Position, glider: Glider, rng: np.random.Generator) -> None:
        here = self._point.free, self._marginal.slope(self._point)
        point, log_hastings = glider.glide(*here, self._marginal.probe, math.exp(self._log_step), rng)
        needed = -log_hastings - rng.exponential()
        if point and point.error and log_hastings < -_FLOWN:  # where it ended says nothing of the model
            point = None
        accepted = point is not None and self._takes(position, point, needed)
        if self._steps.warming:
            self._log_step += (accepted - _GLIDED) * (self._walk.age + 5) ** -0.6
            self._log_step, self._walk.age = min(self._log_step, math.log(LONGEST_STEP)), self._walk.age + 1

    def _step_parameters(self, position: Position, rng: np.random.Generator) -> None:
        if rng.random() < self._steps.gliding:
            return self._glide(position, self._steps.glider, rng)
        self._walk.free, log_volume, _ = self._steps.glider.chart.charted(self._point.free)
        rises, aim = partial(self._rises, position, log_volume), _WALKED if self._steps.warming else None
        accepted, kind = self._walk.step(rises, rng, aim, self._steps.patches)
        self._totals["leaps"] += kind == LEAP
        self._totals["landed"] += kind == LEAP and accepted
        return None

    def _remark(self, position: Position, found: Pass) -> None:
        if found.barred:
            _count_barred(position, found.barred)
        if found.doubt > _CUT:
            count(position.refusals, CUT, position.target.unknowns.describe(found.values))

    def step(self, position: Position, rng: np.random.Generator, n_units: int) -> None:
        target, rest = position.target, self._steps.rest
        if self._steps.tabled and target.problem.at_cap(position.counts):
            return
        if rest and len(position.free):
            self._rest = rest.density(position.counts)
        if self._rest or not self._found or self._point.free is not position.free:
            self._go(position, self._marginal.at(position.free))
        for _ in range(n_units * bool(len(position.free))):
            self._step_parameters(position, rng)
        if not self._found or self._level == -math.inf:  # a chain that another rung left beyond the caps
            return
        if not self._steps.warming:
            self._remark(position, self._found)
        counts = draw(target, self._found, position.counts * (rest.kept if rest else 0), rng)
        if not (self._steps.tabled and target.problem.at_cap(counts)):
            position.free, position.counts[:] = self._point.free, counts

    def log_likelihoods(self) -> np.ndarray | None:
        if self._steps.rest or not self._found:
            return None
        return np.asarray(self._found.by_component()[0, self._marginal.likelihood.observed])

    def adapted(self) -> dict[str, float]:
        if not (self._steps.warming and self._steps.walk.size):
            return {}
        stretch = math.log(np.linalg.norm(self._walk.factor) / np.linalg.norm(self._steps.walk))
        return {"log_step": self._log_step, "stretch": stretch, "age": self._walk.age}

    def experience(self) -> dict[str, Any]:
        return self._totals
