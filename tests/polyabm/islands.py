"""Agents that never breed or meet, on a small island. Every cell's count is Poisson, with a known mean."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import polyabm
from abm_models import Landscape, Model, Observation, Poisson
from polyabm.results import AgentDraws, Posterior, Record
from polyabm.results.record import model_attributes

# Cells 0 and 1 are in the north row, and 2, 3 and 4 in the south one.
LAND = Landscape(
    [[1, 0, 1], [1, 1, 1]],
    origin=(412_000, 623_000),
    cell_size=2000,
    crs="EPSG:27700",
    units="m",
    layers={"east": [0, 1, 0, 0, 1], "zone": [1, 1, 2, 2, 3]},
)
FIRST = np.array([0.5, 0.1, 0.3, 0.2, 0.05])
STAY, AGE, EAST, DIE = 0.3, 0.3, 0.2, 0.2
SURVIVAL, SEEN = 1 - DIE, 0.6


@dataclass(frozen=True)
class Drifters(Model):
    land: Landscape = LAND
    scale: float = 1.0
    seen: float = SEEN

    def states(self):
        return {"age": ("young", "old"), **self.land.coordinates}

    def actions(self, agents):
        return {
            "stay": agents,
            "age": agents.replace(age="old"),
            "east": self.land.move(agents, 1),
            "die": [],
        }

    def rule(self, agents, sensed):
        return {"stay": STAY, "age": AGE, "east": EAST, "die": DIE}

    def start(self, agents):
        return Poisson(self.scale * FIRST[agents.cell] / 2)

    def hearing(self, rows, agents):
        return self.seen * np.exp(-self.land.distances(rows.easting, rows.northing)[:, agents.cell] / 2000)


STEP = (STAY + AGE) * np.eye(5) + EAST * np.eye(5)[[0, 1, 3, 4, 4]]
BLANK = Observation(1, 0, cell=3, detection=SEEN)


def means(steps):
    """(time, cell), given the blank. It thins those that were, or would be, in its cell."""
    unseen = np.where(np.arange(5) == 3, 1 - SEEN, 1)
    found = [FIRST * (STEP @ unseen + DIE), FIRST @ STEP * unseen]
    while len(found) <= steps:
        found.append(found[-1] @ STEP)
    return np.array(found)


@cache
def sampled():
    return polyabm.sample(
        Drifters(), [BLANK], 2, draws=500, moves="lineages", seed=1, jobs=1, warmup=40, thin=60
    )


def holding(counts, chains=4, **record):
    """A posterior at time 0 whose draws have these (draw, cell) counts, all of them old."""
    counts = np.reshape(counts, (chains, -1, 5))
    final = np.concatenate([0 * counts, counts], axis=-1)
    agents = AgentDraws(Drifters().states(), None, final, counts.sum(axis=-1, keepdims=True))
    attributes = model_attributes(Drifters(), record.get("parameters", ()))
    return Posterior.from_record(Record("made", agents=agents, attributes=attributes, **record))


@cache
def poisson():
    return holding(np.random.default_rng(0).poisson(FIRST, (8000, 5)))


def close(found, expected, error):
    return bool(np.all(np.abs(np.asarray(found) - expected) < 4 * np.asarray(error)))


def share_error(p, n):
    return np.sqrt(p * (1 - p) / n)
