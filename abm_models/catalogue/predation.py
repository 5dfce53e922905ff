"""Cats and mice on two squares, and predators and prey on a torus (Tang and Malleson 2022, 2.1 and 5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.sensors import Sensor
from abm_models.language.spaces import Grid
from abm_models.language.starts import Bernoulli
from abm_models.language.states import Agents

# The chance of an occupied neighbour at the default density; the default rates balance births and deaths.
_CONTACT = 1 - 0.95**4
_MOVES = {"left": (-1, 0), "right": (1, 0), "down": (0, -1), "up": (0, 1)}


@dataclass(frozen=True)
class CatMouse(Model):
    """A cat changes square with probability `cat_move`. A mouse does so if a cat shares its square."""

    start_density: float = 0.5
    cat_move: float = 0.5

    def states(self) -> dict[str, Any]:
        return {"species": ("cat", "mouse"), "position": ("left", "right")}

    def actions(self, agents: Agents) -> dict[str, Any]:
        across = np.where(agents.position == "left", "right", "left")
        return {"move": agents.replace(position=across), "stay": agents}

    def sensors(self, agents: Agents) -> dict[str, Sensor]:
        return {"cats": Sensor.at(agents.replace(species="cat"), cap=1)}

    def rule(self, agents: Agents, sensed: Any) -> dict[str, Any]:
        move = np.where(agents.species == "cat", self.cat_move, sensed.cats)
        return {"move": move, "stay": 1 - move}

    def start(self, agents: Agents) -> Bernoulli:
        return Bernoulli(self.start_density)


@dataclass(frozen=True)
class PredatorPrey(Model):
    """Each step an agent dies, gives birth (the child appears at x + 1), or moves to an adjacent cell.

    A predator gives birth only when prey is adjacent, and `prey_eaten` is added to `prey_death` when a
    predator is. The defaults are those behind the paper's results; its table 1 misprints `predator_death`.
    """

    size: int = 32
    start_density: float = 0.05
    predator_death: float = 0.3 * _CONTACT
    predator_birth: float = 0.3
    prey_death: float = 0.1
    prey_eaten: float = 0.3
    prey_birth: float = 0.1 + 0.3 * _CONTACT

    def states(self) -> dict[str, Any]:
        return {"species": ("predator", "prey"), **Grid(self.size).coordinates}

    def actions(self, agents: Agents) -> dict[str, Any]:
        grid = Grid(self.size)
        moves = {name: grid.move(agents, dx, dy) for name, (dx, dy) in _MOVES.items()}
        return {"die": [], "birth": [agents, moves["right"]], **moves}

    def sensors(self, agents: Agents) -> dict[str, Sensor]:
        others = agents.replace(species=np.where(agents.species == "prey", "predator", "prey"))
        return {"others": Sensor.at(Grid(self.size).neighbours(others), cap=1)}

    def rule(self, agents: Agents, sensed: Any) -> dict[str, Any]:
        prey = agents.species == "prey"
        die = np.where(prey, self.prey_death + self.prey_eaten * sensed.others, self.predator_death)
        birth = np.where(prey, self.prey_birth, self.predator_birth * sensed.others)
        return {"die": die, "birth": birth, **dict.fromkeys(_MOVES, (1 - die - birth) / 4)}

    def start(self, agents: Agents) -> Bernoulli:
        return Bernoulli(self.start_density)
