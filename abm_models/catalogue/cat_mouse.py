"""Cats and mice on two squares (Tang and Malleson 2022, section 2.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.sensors import Sensor
from abm_models.language.starts import Bernoulli
from abm_models.language.states import Agents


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
