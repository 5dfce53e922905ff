"""The interface by which a model is described (Tang and Malleson 2022, section 2.1)."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from abm_models.language.sensors import Sensor
from abm_models.language.starts import Distribution
from abm_models.language.states import Agents


class Model(ABC):
    """An agent-based model in discrete time, in which all agents act at once.

    Subclass it as a `@dataclass(frozen=True)` whose fields are the parameters. The methods are ordinary
    NumPy code: `agents` stands for many agents, and `agents.x` is an array with one label for each.

    `kind` names the coordinate by which populations are reported. By default it is the one called
    `species`, `status` or `kind`, if there is one.
    """

    kind: ClassVar[str | None] = None

    @abstractmethod
    def states(self) -> Mapping[str, Any]:
        """The coordinates of an agent's state, each a length or a list of labels."""

    @abstractmethod
    def actions(self, agents: Agents) -> Mapping[str, Agents | Sequence[Agents]]:
        """For each action, the agents that result, the actor included: `[]` is a death."""

    def sensors(self, agents: Agents) -> Mapping[str, Sensor]:
        """The counts of agents that an agent perceives, by name."""
        return {}

    @abstractmethod
    def rule(self, agents: Agents, sensed: Any) -> Mapping[str, Any]:
        """The probability of each action; one that is left out has none.

        `sensed` has one integer array for each sensor, as an attribute. The agents come in any order and
        number, and each one's probabilities may depend only on its own state and sensed counts.
        """

    @abstractmethod
    def start(self, agents: Agents) -> Distribution:
        """The distribution of the agents at time 0."""

    def arrivals(self, agents: Agents, time: int) -> Distribution | None:
        """The distribution of the agents that join at `time` (1 or later), if any do."""
        return None
