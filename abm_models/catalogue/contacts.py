"""Matching the rows of a covariate table with the nodes of a contact network."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.support.errors import InputError

_ADJACENCY = "_polyabm_adjacency"  # an attribute, which copies and views of a graph do not inherit


def usable_labels(labels: Sequence[Any]) -> bool:
    """Whether these can label a coordinate: all different, and all text or all whole numbers."""
    alike = all(isinstance(v, str) for v in labels) or all(isinstance(v, Integral) for v in labels)
    return alike and len(set(labels)) == len(labels)


def _nodes_by_row(graph: Any, size: int, names: Sequence[Any] | None) -> list[Any]:
    nodes = list(graph)
    if len(nodes) != size:
        raise InputError(
            f"the network has {len(nodes)} nodes and the covariates have {size} rows; give each agent one of "
            "each (add agents without contacts by graph.add_nodes_from)"
        )
    if set(nodes) == set(range(size)):
        if names is not None and set(names) == set(nodes):
            warnings.warn(
                "the nodes 0 to N - 1 are read as positions of rows, though the agents' names are the same "
                "numbers in another order; sort the covariates by agent to be safe",
                stacklevel=5,
            )
        return list(range(size))
    if names is not None:
        if stray := [name for name in names if name not in graph]:
            raise InputError(
                f"the agent {stray[0]!r} is not a node of the network; name the nodes as the agents are "
                "named, or number them from 0 in the order of the rows"
            )
        return list(names)
    if all(isinstance(node, Integral) for node in nodes) and nodes != sorted(nodes):
        warnings.warn(
            "the rows of the covariates are matched with list(network), which is not in increasing order; "
            "name the node of each row with agents=",
            stacklevel=5,
        )
    return nodes


def numbered(graph: Any, size: int, names: Sequence[Any] | None) -> tuple[Any, list[Any] | None]:
    """A frozen copy of a graph whose nodes are row numbers, and the node that each row had.

    A graph that this function made comes back as it is, so that changing a model's parameters costs nothing.
    """
    if hasattr(graph, _ADJACENCY) and len(graph) == size:
        return graph, None
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise InputError(
            f"network must be a networkx graph, or None for the complete graph, not {graph!r:.60}; "
            "read a table of edges with read_edges"
        )
    nodes = _nodes_by_row(graph, size, names)
    row = {node: index for index, node in enumerate(nodes)}
    copy = networkx.DiGraph() if graph.is_directed() else networkx.Graph()
    copy.add_nodes_from(range(size))
    copy.add_edges_from((row[one], row[other]) for one, other in graph.edges())
    setattr(copy, _ADJACENCY, networkx.to_scipy_sparse_array(copy, dtype=np.int64, format="csr"))
    return networkx.freeze(copy), nodes


def adjacency(graph: Any) -> sparse.csr_array:
    """Row n marks the neighbours of agent n, in a graph from `numbered`."""
    return getattr(graph, _ADJACENCY)
