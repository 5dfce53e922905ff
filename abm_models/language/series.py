"""A simulator's named series, in the form of a model, so that tables and their noise serve both alike."""

from dataclasses import dataclass
from typing import Any

from abm_models.language.model import Model
from abm_models.language.simulator import Simulator
from abm_models.language.states import Agents
from abm_models.support.errors import InputError, ModelError

SERIES = "series"  # the coordinate that names them


@dataclass(frozen=True, eq=False)
class NamedSeries(Model):
    """Its one coordinate lists the series. Other attributes, such as a detection, are its owner's."""

    _names: tuple[str, ...]
    _owner: Simulator

    kind = SERIES

    def states(self) -> dict[str, Any]:
        return {SERIES: list(self._names)}

    def actions(self, agents: Agents) -> dict[str, Any]:
        return {"stay": agents}

    def rule(self, agents: Agents, sensed: Any) -> Any:
        raise self._opaque()

    def start(self, agents: Agents) -> Any:
        raise self._opaque()

    def _opaque(self) -> ModelError:
        return ModelError(
            f"the agents of the simulator {type(self._owner).__name__} cannot be seen; count its series, "
            "with no action and no false_positive"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._owner, name)


def counted_as(model: Any) -> Any:
    """What observations are checked against: a simulator's series, or else the model itself."""
    if not isinstance(model, Simulator):
        return model
    if not (names := model._series_names()):
        raise InputError(
            f"{type(model).__name__} names no series for a table to count; give it hidden_series(states), "
            "which returns a dict with one array for each"
        )
    return NamedSeries(names, model)
