"""Every move on a landscape, against enumeration."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from abm_models import Bernoulli, Landscape, Model, Observation, Sensor
from abm_models.runtime.convergence import measure
from tests.polyabm.sampler.enumeration import discrepancies
from tests.polyabm.sampler.harness import check_move
from tests.polyabm.sampler.problems import Case

# 0 1 .
# . . 2
CAPE = Landscape([[1, 1, 0], [0, 0, 1]], cell_size=10, layers={"cover": [0.0, 1.0, 0.5]})


@dataclass(frozen=True)
class Walkers(Model):
    """They seek cover, and shun a crowd that they sense by distance."""

    liking: float = 1.0

    def states(self):
        return CAPE.coordinates

    def actions(self, agents):
        return {"die": [], **CAPE.moves(diagonal=True, stay=True).actions(agents)}

    def sensors(self, agents):
        return {"crowd": CAPE.count_nearby(agents.cell >= 0, 15, lambda d: np.exp(-d / 10))}

    def rule(self, agents, sensed):
        die, liked = 0.15 * np.minimum(sensed.crowd, 3), np.exp(self.liking * CAPE.layers["cover"])
        return {"die": die, **CAPE.moves(diagonal=True, stay=True).split(agents, 1 - die, habitat=liked)}

    def start(self, agents):
        return Bernoulli(0.5)


@dataclass(frozen=True)
class Seeds(Walkers):
    """They scatter their young by distance, and lose some at sea."""

    scale: float = 8.0

    def actions(self, agents):
        return {"die": [], "stay": agents, **CAPE.moves(diagonal=True, edge="lose").actions(agents, agents)}

    def sensors(self, agents):
        return {"crowd": Sensor.at(CAPE.neighbours(agents, diagonal=True), cap=1)}

    def rule(self, agents, sensed):
        young = CAPE.moves(diagonal=True, edge="lose").split(
            agents, 0.6, kernel=lambda d: np.exp(-d / self.scale)
        )
        return {"die": 0.1 + 0.2 * sensed.crowd, "stay": 0.3 - 0.2 * sensed.crowd, **young}


CAMERAS = [
    Observation(1, 2, cell=1, noise="poisson", detection=1.5),
    Observation(2, 0, cell=0, detection=0.6),
]
WALKERS, SEEDS = Case(Walkers(), CAMERAS, 2), Case(Seeds(), CAMERAS[:1], 1)


@pytest.mark.parametrize(
    ("case", "move", "units"),
    [(WALKERS, "paths", 2), (WALKERS, "flips", 6), (SEEDS, "lineages", 3), (SEEDS, "flips", 40)],
)
def test_moves_keep_the_enumerated_posterior(case, move, units):
    assert not check_move(case, [move], units=units, n_chains=400)


def test_the_harness_tells_another_habitat():
    draws = Case(Walkers(liking=-1.0), CAMERAS, 2).exact.draw(400, np.random.default_rng(0))
    assert discrepancies(WALKERS.exact, draws[:, None], independent_chains=True)


def test_a_sampled_preference_matches_enumeration():
    seen = [Observation(0, 3), Observation(1, 3, cell=1)]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    weights = weights * [Case(Walkers(2 * node), seen, 1).exact.evidence for node in nodes]
    options = {"priors": {"liking": stats.uniform(-2, 4)}, "draws": 300, "warmup": 40, "thin": 1}
    found = measure(Case(Walkers(), seen, 1).sample(moves="paths", **options).parameters["liking"][..., None])
    assert abs(found["mean"] - 2 * nodes @ weights / weights.sum()) < 4 * found["mcse_mean"] < found["mean"]
