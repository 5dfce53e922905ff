"""Models written as a user would write them, and problems small enough to enumerate."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pytest

import abm_models as abm
import polyabm
from abm_models import CatMouse, Observation, PredatorPrey
from tests.polyabm.sampler.enumeration import Exact


@dataclass(frozen=True)
class Ring(abm.Model):
    """Agents on a ring sense their own kind, and crowding kills. `twins` puts two children in one state."""

    sites: int = 3
    death: float = 0.2
    birth: float = 0.15
    twins: float = 0.0
    crowding: float = 0.3
    density: float = 0.3
    arriving: float = 0.0
    family: str = "Poisson"
    cap: int | None = 2

    def states(self):
        return {"site": self.sites}

    def actions(self, agents):
        ahead = agents.replace(site=(agents.site + 1) % self.sites)
        return {"die": [], "stay": agents, "go": ahead, "birth": [agents, ahead], "twins": [ahead, ahead]}

    def sensors(self, agents):
        return {"near": abm.Sensor.at([agents, agents.replace(site=agents.site // 2)], cap=self.cap)}

    def rule(self, agents, sensed):
        die = self.death + self.crowding * (1 - 1 / np.maximum(sensed.near, 1))
        rest = 1 - die - self.birth - self.twins
        return {"die": die, "birth": self.birth, "twins": self.twins, "stay": 0.4 * rest, "go": 0.6 * rest}

    def start(self, agents):
        if self.family == "Fixed":
            return abm.Fixed(2 * (agents.site == 0)) + abm.Bernoulli(self.density * (agents.site > 0))
        if self.family == "OneOf":
            return abm.OneOf((1 + agents.site) / sum(range(1 + self.sites)))
        return getattr(abm, self.family)(self.density)

    def arrivals(self, agents, time):
        if self.arriving and time == 1:
            return abm.Poisson(self.arriving * (agents.site == 0)) + abm.Bernoulli(0.3 * (agents.site == 1))
        return abm.OneOf([0.25, 0.75] + [0] * (self.sites - 2)) if self.arriving and time == 2 else None


@dataclass(frozen=True)
class Parity(abm.Model):
    """Two sensors. Hopping needs an odd sum of them, so its zeros are no box; resting needs two reds."""

    hop: float = 0.5

    def states(self):
        return {"kind": ["red", "blue"], "x": 2}

    def actions(self, agents):
        other = np.where(agents.kind == "red", "blue", "red")
        hopped = agents.replace(x=1 - agents.x)
        return {"hop": hopped, "turn": agents.replace(kind=other), "rest": agents, "leave": []}

    def sensors(self, agents):
        return {
            "reds": abm.Sensor.total(agents.kind == "red", cap=3),
            "blues": abm.Sensor.at([agents.replace(kind="blue")], cap=2),
        }

    def rule(self, agents, sensed):
        hop, rest = self.hop * ((sensed.reds + sensed.blues) % 2), 0.3 * (sensed.reds == 2)
        return {"hop": hop, "rest": rest, "leave": 0.1, "turn": 0.9 - hop - rest}

    def start(self, agents):
        return abm.Bernoulli(0.4) if self.hop > 0.5 else abm.Poisson(0.3)


@dataclass(frozen=True)
class Contagion(abm.Model):
    """Named people on a path. Only an ill neighbour infects, and the sensor has no cap."""

    people: int = 4
    rates: Any = (0.4, 0.3)  # of infection for each ill neighbour, and of recovery

    def states(self):
        return {"agent": self.people, "status": ["well", "ill"]}

    def actions(self, agents):
        return {"ail": agents.replace(status="ill"), "mend": agents.replace(status="well")}

    def sensors(self, agents):
        network = abm.Network(nx.path_graph(self.people), "agent")
        return {"ill": network.count_neighbours(agents.replace(status="ill"))}

    def rule(self, agents, sensed):
        ail = np.where(agents.status == "ill", 1 - self.rates[1], 1 - (1 - self.rates[0]) ** sensed.ill)
        return {"ail": ail, "mend": 1 - ail}

    def start(self, agents):
        return abm.OneOf(np.where(agents.status == "ill", 0.3, 0.7), by="agent")


@dataclass(frozen=True)
class Fractions(abm.Model):
    """The rule divides by a count that includes the agent, so it is a probability only where it can arise."""

    def states(self):
        return {"status": ["well", "ill"], "x": 2}

    def actions(self, agents):
        return {"ail": agents.replace(status="ill"), "move": agents.replace(x=1 - agents.x)}

    def sensors(self, agents):
        return {
            "ill": abm.Sensor.total(agents.status == "ill", by=agents.x),
            "everyone": abm.Sensor.total(np.ones(len(agents)), by=agents.x),
        }

    def rule(self, agents, sensed):
        ail = 0.8 * sensed.ill / sensed.everyone
        return {"ail": ail, "move": 1 - ail}

    def start(self, agents):
        return abm.Bernoulli(0.6)


@dataclass(frozen=True)
class Cliff(abm.Model):
    """A line whose end leaves the state space, with two actions that have the same outcome."""

    def states(self):
        return {"x": 3}

    def actions(self, agents):
        ahead = agents.replace(x=agents.x + 1)
        return {"walk": ahead, "run": ahead, "wait": agents, "bud": [agents, agents], "die": []}

    def rule(self, agents, sensed):
        on = agents.x < 2
        return {"walk": 0.3 * on, "run": 0.2 * on, "wait": 0.3 + 0.5 * ~on, "bud": 0.1, "die": 0.1}

    def start(self, agents):
        return abm.Poisson(0.8 * (agents.x == 0))


LOCAL = ("lineages", "flips")  # on problems as small as these, "auto" would often draw exactly


def odd(n):
    return -0.2 * n if n % 2 else -math.inf


@dataclass(frozen=True, eq=False)
class Case:
    model: abm.Model
    observations: list
    steps: int
    fermionic: bool = False

    @cached_property
    def exact(self):
        return Exact(self.model, self.observations, self.steps, self.fermionic)

    def sample(self, **options):
        defaults = {"chains": 2, "seed": 1, "jobs": 1, "fermionic": self.fermionic, "moves": LOCAL}
        return polyabm.sample(self.model, self.observations, self.steps, **defaults | options)


LEFT_CAT = Observation(1, 1, species="cat", position="left")
_GRID = PredatorPrey(size=2, start_density=0.08)
_SIGHTINGS = [Observation(1, 1, species="prey", x=0, y=0), Observation(2, 1, species="predator", x=1, y=0)]
_TWINS = Ring(twins=0.2, birth=0.1)

CASES = {
    "paper's example": Case(CatMouse(), [LEFT_CAT], 2, fermionic=True),
    "cat and mouse": Case(CatMouse(), [LEFT_CAT, Observation(3, 2, species="mouse", position="right")], 3),
    "predator-prey": Case(_GRID, _SIGHTINGS, 2),
    "predator-prey, Fermionic": Case(_GRID, _SIGHTINGS, 2, fermionic=True),
    "no observations": Case(Ring(), [], 2),
    "no steps": Case(Ring(density=0.8), [Observation(0, 1, site=0, detection=0.5), Observation(0, 3)], 0),
    "crowded, Fermionic": Case(Ring(density=1.0, twins=0.1), [Observation(2, 3, site=1)], 2, fermionic=True),
    "binomial": Case(
        Ring(), [Observation(1, 1, site=0, detection=0.6), Observation(3, 2, site=1, detection=0.7)], 3
    ),
    "Poisson and negative binomial": Case(
        Ring(),
        [
            Observation(1, 3, site=0, noise="poisson", detection=0.8),
            Observation(2, 0, site=[0, 2], noise="poisson", background=0.4),
            Observation(3, 4, site=1, noise="negative_binomial", dispersion=2.0, background=0.1),
        ],
        3,
    ),
    "bounds": Case(
        Ring(),
        [
            Observation(0, at_most=1, site=[0, 1]),
            Observation(1, at_least=1, site=2),
            Observation(3, at_least=2, at_most=3),
        ],
        3,
    ),
    "weights": Case(
        Ring(), [Observation(1, 4, weights=[1, 2, 3]), Observation(2, 2, weights=[0, 2, 0], detection=0.5)], 2
    ),
    "exact totals": Case(Ring(), [Observation(t, n) for t, n in enumerate([2, 3, 2, 2])], 3),
    "actions": Case(
        Ring(),
        [
            Observation(0, 1, action="birth"),
            Observation(1, 1, action=["die", "go"], site=1),
            Observation(2, 1, action="die", detection=0.5),
            Observation(2, 0, action="stay", site=0),
        ],
        3,
    ),
    "function with holes": Case(
        Ring(), [Observation(1, log_likelihood=odd), Observation(2, log_likelihood=odd, site=0)], 2
    ),
    "arrivals": Case(
        Ring(arriving=0.4, density=0.1), [Observation(1, 1, site=0), Observation(3, 2, site=1)], 3
    ),
    "fixed start": Case(Ring(family="Fixed"), [Observation(2, 1, site=2)], 3),
    "one root, two siblings": Case(
        Ring(family="OneOf", birth=0.25), [Observation(3, 1, site=0), Observation(3, 1, site=1)], 3
    ),
    "twins": Case(_TWINS, [Observation(2, 2, site=1), Observation(3, 1, site=2, detection=0.5)], 3),
    "two sites": Case(
        Ring(2, twins=0.25, birth=0.1, density=0.8), [Observation(2, 4), Observation(2, 2, site=0)], 2
    ),
    "uncapped sensor": Case(Ring(cap=None, crowding=0.6, density=0.6), [Observation(2, 2, site=0)], 2),
    "two sensors": Case(Parity(), [Observation(2, 1, kind="red", x=0), Observation(0, at_most=4)], 2),
    "two sensors, Fermionic": Case(Parity(0.55), [Observation(2, 1, action="rest")], 3, fermionic=True),
    "contagion": Case(
        Contagion(), [Observation(1, 2, status="ill"), Observation(3, 2, status="ill", detection=0.8)], 3
    ),
    "fractions": Case(Fractions(), [Observation(2, 2, status="ill", x=0)], 2),
    "cliff": Case(Cliff(), [Observation(3, 2, x=2), Observation(1, 1, action="run", detection=0.8)], 3),
}


def truth(name):
    return CASES[name].exact


def log_joint(case, counts):
    """The log-density, by the model's own `log_probability`, of a vector that begins with a trajectory."""
    trajectory = case.exact.as_trajectory(counts[: case.exact.size])
    if trajectory.occupancy.min() < 0 or (case.fermionic and trajectory.actions.max(initial=0) > 1):
        return -np.inf
    prior = abm.log_probability(case.model, trajectory)
    return prior + abm.Observations(case.model, case.observations).log_likelihood(trajectory)


def each_case(*names):
    """Run a test on the named cases, or on all."""
    names = names or list(CASES)
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)
