"""Grids and networks for agents to move on and look across."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.sensors import Sensor
from abm_models.language.states import Agents, flat_states
from abm_models.support.errors import ModelError, whole_number


@dataclass(frozen=True)
class Grid:
    """A rectangle with coordinates `y` and `x`: a torus, or with `wrap=False` a walled one."""

    width: int
    height: int | None = None
    wrap: bool = True

    def __post_init__(self) -> None:
        whole_number("a grid's width", self.width, 1)
        if self.height is not None:
            whole_number("a grid's height", self.height, 1)

    @property
    def coordinates(self) -> dict[str, int]:
        """To unpack into a model's `states()`."""
        return {"y": self.height or self.width, "x": self.width}

    def _shifted(self, agents: Agents, dx: int, dy: int) -> tuple[Agents, np.ndarray]:
        height, width = self.coordinates.values()
        x, y = agents.x + dx, agents.y + dy
        inside = self.wrap | ((x >= 0) & (x < width) & (y >= 0) & (y < height))
        moved = agents.replace(
            x=np.where(inside, x % width, agents.x), y=np.where(inside, y % height, agents.y)
        )
        return moved, inside

    def move(self, agents: Agents, dx: int = 0, dy: int = 0) -> Agents:
        """The agents after a step. One that would cross a wall stays where it is."""
        return self._shifted(agents, dx, dy)[0]

    def neighbours(self, agents: Agents, diagonal: bool = False) -> list[Agents]:
        """The four (or eight) adjacent states, for `Sensor.at`. There is none beyond a wall."""
        steps = [(-1, 0), (1, 0), (0, -1), (0, 1)] + diagonal * [(-1, -1), (-1, 1), (1, -1), (1, 1)]
        shifts = (self._shifted(agents, dx, dy) for dx, dy in steps)
        return [moved.where(inside) for moved, inside in shifts]


class Network:
    """A networkx graph whose nodes are the labels of one coordinate.

    In a directed graph, a node's neighbours are those that its edges point to. Edge weights are ignored.
    Nodes that are not all whole numbers are labelled by their text.
    """

    def __init__(self, graph: Any, coordinate: str = "node") -> None:
        import networkx

        if not isinstance(graph, networkx.Graph) or len(graph) == 0:
            raise ModelError("Network needs a networkx graph with at least one node")
        nodes = list(graph)
        self.coordinate = coordinate
        self.labels = nodes if all(isinstance(node, Integral) for node in nodes) else list(map(str, nodes))
        self._adjacency = networkx.to_scipy_sparse_array(graph, nodelist=nodes, weight=None, format="csr")
        self._adjacency.sort_indices()
        self._adjacency.data[:] = 1
        self._degrees = np.diff(self._adjacency.indptr)
        self.max_degree = int(self._degrees.max())

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        """To unpack into a model's `states()`."""
        return {self.coordinate: self.labels}

    def _nodes(self, agents: Agents) -> np.ndarray:
        if not np.array_equal(agents.space.labels.get(self.coordinate, ()), self.labels):
            raise ModelError(f"{self.coordinate} must list the graph's nodes; use **network.coordinates")
        return agents.codes[self.coordinate]

    def degree(self, agents: Agents) -> np.ndarray:
        """The number of neighbours of each agent's node."""
        return self._degrees[self._nodes(agents)]

    def move(self, agents: Agents, edge: int) -> Agents:
        """The agents after following their node's edge number `edge`. One with too few edges stays."""
        nodes = self._nodes(agents).copy()
        able = edge < self._degrees[nodes]
        nodes[able] = self._adjacency.indices[self._adjacency.indptr[nodes[able]] + edge]
        return agents.replace(**{self.coordinate: np.asarray(self.labels)[nodes]})

    def count_neighbours(self, like: Agents, cap: int | None = None) -> Sensor:
        """A sensor of the agents on adjacent nodes whose other coordinates are those of `like`."""
        space, (states, outside) = like.space, flat_states(like)
        if outside.any():
            raise ModelError("count_neighbours was given a label outside the state space; check its spelling")
        distinct, form_of = np.unique(np.maximum(states, 0), return_inverse=True)
        nodes = self._nodes(space.agents(distinct))
        stride = int(np.prod(space.shape[space.names.index(self.coordinate) + 1 :]))
        edges = self._adjacency[nodes].tocoo()
        counted = distinct[edges.row] + (edges.col - nodes[edges.row]) * stride
        forms = sparse.coo_array((edges.data, (edges.row, counted)), shape=(len(distinct), space.size))
        return Sensor(forms, np.where(states >= 0, form_of, -1), cap)
