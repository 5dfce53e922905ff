"""The interface by which a model is described (Tang and Malleson 2022, section 2.1)."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, ClassVar

from abm_models.language.sensors import Sensor
from abm_models.language.starts import Distribution
from abm_models.language.states import Agents
from abm_models.support.errors import ModelError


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
        """The counts of agents that an agent perceives, by name.

        Written `sensors(self, agents, time)`, it may give other weights in each step, under the same names.
        """
        return {}

    @abstractmethod
    def rule(self, agents: Agents, sensed: Any) -> Mapping[str, Any]:
        """The probability of each action; one that is left out has none.

        `sensed` has one array for each sensor, as an attribute. The agents come in any order and number, and
        each one's probabilities may depend only on its own state and readings. Written
        `rule(self, agents, sensed, time)`, it is also given the step's index from 0, as one whole number.
        """

    @abstractmethod
    def start(self, agents: Agents) -> Distribution:
        """The distribution of the agents at time 0."""

    def arrivals(self, agents: Agents, time: int) -> Distribution | None:
        """The distribution of the agents that join at `time` (1 or later), if any do."""
        return None


def takes_time(model: Model, method: str) -> bool:
    """Whether `rule` or `sensors` has a further argument that is called `time` or has no default."""
    usual = 2 if method == "rule" else 1
    further = list(inspect.signature(getattr(model, method)).parameters.values())[usual:]
    if not further or further[0].kind in (further[0].VAR_POSITIONAL, further[0].VAR_KEYWORD):
        return False
    wanted = further[0].name == "time" or further[0].default is further[0].empty
    if wanted and further[0].kind is further[0].KEYWORD_ONLY:
        raise ModelError(f"{method}() is given the time by position; remove the * before {further[0].name}")
    return wanted


def check_class(cls: Any) -> None:
    """Refuse slips that Python accepts and that give another model: a misspelt method, an ignored default."""
    for method in ("sensors", "arrivals"):
        if getattr(cls, method) is getattr(Model, method):
            _refuse_misspelling(cls, method)
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            _refuse_ignored_default(cls, field.name)


def _refuse_misspelling(cls: type, method: str) -> None:
    others = [name for name, _ in inspect.getmembers(cls, inspect.isfunction) if name != method]
    for name in get_close_matches(method, [name for name in others if name[0] != "_"], n=1, cutoff=0.85):
        raise ModelError(
            f"{cls.__name__} has a method {name}() but no {method}(); correct the spelling, "
            f"or call it _{name}() if it is a helper"
        )


def _refuse_ignored_default(cls: Any, name: str) -> None:
    for owner in cls.__mro__:
        own = vars(owner)
        if "__dataclass_fields__" in own and name in inspect.get_annotations(owner):
            return
        if name in own and not inspect.isdatadescriptor(own[name]):
            raise ModelError(
                f"{owner.__name__} sets {name}, but the inherited default would be used; put "
                f"@dataclass(frozen=True) above the class, and give {name} a type such as float"
            )
