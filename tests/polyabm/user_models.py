"""The text of models as a user would write them, for tests to save beside a model file."""

FOXES = """
from __future__ import annotations
from dataclasses import dataclass
import abm_models as abm
from fox_habits import survival

@dataclass(frozen=True)
class Foxes(abm.Model):
    death: float = 0.2
    dens: int = 3
    crowded: bool = False

    def states(self):
        return {"den": self.dens}

    def actions(self, agents):
        return {"die": [], "move": agents.replace(den=(agents.den + 1) % self.dens)}

    def rule(self, agents, sensed):
        return {"die": self.death, "move": survival(self.death)}

    def start(self, agents):
        return abm.Poisson(1.0)

hardy = Foxes(death=0.01)

def many(dens: int):
    return Foxes(dens=10 * dens)
"""

HABITS = """
def survival(death):
    return 1 - death
"""

VILLAGE = """
from dataclasses import dataclass
from typing import Any
import abm_models as abm

@dataclass(frozen=True, eq=False)
class Village(abm.Model):
    covariates: Any
    beta: Any = (0.0, 0.0)
    network: Any = None
    frailty: Any = None

    def states(self):
        return {"agent": len(self.covariates), "status": ["well", "ill"]}

    def actions(self, agents):
        return {"stay": agents}

    def rule(self, agents, sensed):
        return {"stay": 1.0}

    def start(self, agents):
        return abm.Fixed(1 * ((agents.status == "ill") == (agents.agent == 0)))
"""

WALK = """
from dataclasses import dataclass
import abm_models as abm

@dataclass(frozen=True)
class Walk(abm.Simulator):
    drift: float = 0.0

    def start(self, n_particles, rng):
        return rng.normal(size=n_particles)

    def step(self, states, time, rng):
        return states + rng.normal(self.drift, size=len(states))

    def log_density(self, states, observation, time):
        return -0.5 * (states - observation) ** 2

    def observe(self, states, time, rng):
        return rng.normal(states)
"""


def save_foxes(folder):
    (folder / "foxes.py").write_text(FOXES)
    (folder / "fox_habits.py").write_text(HABITS)
