"""Steps and leaps across a landscape: one action for each destination, and the share that each one gets.

The shares are written in plain arithmetic, so a habitat's weights and a kernel's scale may be sampled
parameters, and the rule still compiles.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from abm_models.language.states import Agents
from abm_models.language.symbols import Symbol
from abm_models.support.errors import ModelError, one_of, suggest

Offset = tuple[int, int]  # cells to the east, and to the north


def direction(east: int, north: int) -> str:
    """Such as "north", "southwest", or for longer leaps "2north_1east"."""
    parts = [
        (abs(size), words[size > 0])
        for size, words in ((north, ("south", "north")), (east, ("west", "east")))
        if size
    ]
    if max(abs(east), abs(north)) > 1:
        return "_".join(f"{size}{word}" for size, word in parts)
    return "".join(word for _, word in parts) or "here"


def _weights(values: Any, what: str) -> Any:
    if isinstance(values, Symbol):
        return values
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, not {values!r:.60}") from None
    if (bad := ~((array >= 0) & (array < np.inf))).any():
        raise ModelError(
            f"{what} has the weight {array[bad].flat[0]:g}, but weights must be finite, and 0 or more; for a "
            "preference use np.exp(strength * layer), with the layer scaled to about 1"
        )
    return array


class Moves:
    """A family of actions that differ only in where they lead. `Landscape.moves` makes one.

    `names` lists the actions, and `distances` how far each goes, in the map's units.
    """

    def __init__(self, landscape: Any, name: str, offsets: Sequence[Offset], stay: bool, edge: str) -> None:
        one_of("edge", edge, ("avoid", "stay", "lose"))
        if not isinstance(name, str) or not name:
            raise ModelError(f"moves are named by a word such as 'walk', not {name!r}")
        self._landscape, self._offsets, self._stay, self._edge = landscape, [(0, 0), *offsets], stay, edge
        self.names = tuple(f"{name}_{direction(*offset)}" for offset in self._offsets)
        self.distances = landscape.cell_size * np.hypot(*np.transpose(self._offsets))

    def actions(self, agents: Agents, parent: Agents | None = None) -> dict[str, Any]:
        """To unpack into a model's `actions()`. With a `parent`, it stays and `agents` are its young."""
        found = {}
        for name, offset in zip(self.names, self._offsets, strict=True):
            moved, arrived = self._landscape._shifted(agents, *offset)
            moved = moved.where(arrived) if self._edge == "lose" else moved
            found[name] = moved if parent is None else [parent, moved]
        return found

    def _habitat(self, habitat: Any) -> Callable[[Agents], Any]:
        """The function from agents at their destinations to the weights of those places."""
        land = self._landscape
        if callable(habitat):
            return lambda there: _weights(habitat(there), "the habitat")
        if isinstance(habitat, str):
            if habitat not in land.layers:
                raise ModelError(f"the landscape has no layer {habitat!r}; {suggest(habitat, land.layers)}")
            habitat = land.layers[habitat]
        if np.shape(habitat) == land.shape:
            habitat = (habitat if isinstance(habitat, Symbol) else np.asarray(habitat))[land.mask]
        if np.shape(habitat) != (land.n_cells,):
            raise ModelError(
                f"the habitat has the shape {np.shape(habitat)}; give one weight for each of the "
                f"{land.n_cells} cells, or a function of the agents at their destinations"
            )
        weights = _weights(habitat, "the habitat")
        return lambda there: weights[there.codes[land.coordinate]]

    def split(
        self,
        agents: Agents,
        total: Any = 1.0,
        *,
        habitat: Any = None,
        kernel: Callable[[float], Any] | None = None,
    ) -> dict[str, Any]:
        """To unpack into a rule, or into `competing`: the probability or hazard `total`, shared out.

        A destination's share is in proportion to `habitat` there times `kernel(distance)`. The habitat is a
        layer's name, an array over the cells, or a function of the agents as they would be after the move.
        A masked destination that is not avoided weighs as the agent's own cell does. An agent for which every
        destination weighs 0 stays where it is.
        """
        if not (kernel is None or callable(kernel)):
            raise ModelError("a kernel is a function of distance, such as lambda d: np.exp(-d / self.scale)")
        weight_at = None if habitat is None else self._habitat(habitat)
        first = 0 if self._stay else 1
        reach = {d: _weights(kernel(d), "the kernel") if kernel else 1.0 for d in set(self.distances[first:])}
        weights: list[Any] = [0.0] * first
        for offset, distance in zip(self._offsets[first:], self.distances[first:], strict=True):
            there, arrived = self._landscape._shifted(agents, *offset)
            weight = reach[distance] * (arrived | (self._edge != "avoid")).astype(float)
            weights.append(weight if weight_at is None else weight * weight_at(there))
        whole = sum(weights)
        stranded = whole == 0
        whole, weights[0] = whole + stranded, weights[0] + stranded
        return {name: total * (weight / whole) for name, weight in zip(self.names, weights, strict=True)}
