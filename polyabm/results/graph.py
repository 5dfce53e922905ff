"""Finding the graph that a model's agents move on, so that a report can draw it without the model."""

import numpy as np

from abm_models.language.model import Model
from abm_models.language.states import StateSpace
from abm_models.language.structure import state_space, structure_of

_MOST_NODES = 500  # more cannot be told apart in a picture
_MOST_EDGES_PER_NODE = 8


def place_coordinates(space: StateSpace) -> tuple[str, ...]:
    """The coordinates that a map spreads agents over: a grid's two, or else the longest but the kind."""
    others = [name for name in space.names if name != space.kind]
    if "x" in others and "y" in others:
        return "y", "x"
    if len(others) == 2 and all(space.labels[name].dtype.kind != "U" for name in others):
        return tuple(others)
    return (max(others, key=lambda name: len(space.labels[name])),) if others else ()


def movement_graph(model: Model) -> tuple[str, np.ndarray] | None:
    """The value for `AgentDraws.graph`: `None` on a grid or a line, or if the graph is too big to draw."""
    space = state_space(model)
    places = place_coordinates(space)
    if len(places) != 1 or (n_nodes := len(space.labels[places[0]])) > _MOST_NODES:
        return None
    children, nodes = structure_of(model).children, space.agents().codes[places[0]]
    parents = np.nonzero(children >= 0)[0]
    edges = np.unique(np.sort([nodes[parents], nodes[children[children >= 0]]], axis=0).T, axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    in_line = np.isin(edges[:, 1] - edges[:, 0], (1, n_nodes - 1)).all()
    return None if in_line or len(edges) > _MOST_EDGES_PER_NODE * n_nodes else (places[0], edges)
