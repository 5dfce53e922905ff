"""The forward algorithm on a layered graph, and the backward draw of one path through it.

The sums run in linear space, rescaled at each layer. That alone would lose a node that is 1e-308 times as
likely as its layer's best, though later observations may leave no other. So a node whose sum comes out faint
is summed again in logarithms, and keeps its logarithm beside its value.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel

ROOT, UNRECORDED = -1, -2  # in place of a factor's action
_FAINT = 1e-250


@dataclass(frozen=True, eq=False)
class Trellis(Bundle):
    """Layers of nodes after node 0, with edges into each from the layer before. The last has one node.

    An edge weighs as its term does, which is at most 1: a constant times powers of factors. A factor's power
    is also a part of the trajectory: the agents of a state that take an action, or that are roots there.
    """

    layer_start: np.ndarray  # of its nodes, with one more entry for the end; so too the other starts
    layer_time: np.ndarray
    node_start: np.ndarray  # of the edges into it
    edge_source: np.ndarray
    edge_term: np.ndarray
    term_start: np.ndarray  # of its powers
    term_log_constant: np.ndarray
    power_factor: np.ndarray
    power: np.ndarray
    factor_state: np.ndarray
    factor_action: np.ndarray


@kernel(inline=True, inner=True)
def _log_term(trellis: Trellis, log_factors: np.ndarray, term: int) -> float:
    total = trellis.term_log_constant[term]
    for i in range(trellis.term_start[term], trellis.term_start[term + 1]):
        total += trellis.power[i] * log_factors[trellis.power_factor[i]]
    return total


@kernel(inner=True)
def _log_flow(trellis: Trellis, log_factors: np.ndarray, nodes: np.ndarray, edge: int) -> float:
    source = trellis.edge_source[edge]
    before = math.log(nodes[0, source]) if math.isnan(nodes[1, source]) else nodes[1, source]
    return before + _log_term(trellis, log_factors, trellis.edge_term[edge])


@kernel(inner=True)
def _log_inflow(trellis: Trellis, log_factors: np.ndarray, nodes: np.ndarray, node: int) -> float:
    top, total = -math.inf, 0.0
    for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
        flow = _log_flow(trellis, log_factors, nodes, edge)
        if flow > top:
            top, total = flow, total * math.exp(top - flow) + 1
        elif flow > top - 40:
            total += math.exp(flow - top)
    return top + math.log(total) if total else top


@kernel(inline=True, inner=True)
def _flow(trellis: Trellis, terms: np.ndarray, nodes: np.ndarray, edge: int) -> float:
    return nodes[0, np.uint32(trellis.edge_source[edge])] * terms[np.uint32(trellis.edge_term[edge])]


@kernel(inline=True, inner=True)
def _inflow(trellis: Trellis, terms: np.ndarray, nodes: np.ndarray, node: int) -> float:
    total = 0.0
    for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
        total += _flow(trellis, terms, nodes, edge)
    return total


@kernel(inner=True)
def _rescale(nodes: np.ndarray, first: int, end: int, top: float) -> float:
    """Bring a layer's best node to 1, given the greatest sum. Returns the logarithm of the scale."""
    shift = math.log(top) if top >= _FAINT else -math.inf
    if top < _FAINT:
        for node in range(first, end):
            shift = max(shift, nodes[1, node])
    for node in range(first, end):
        if math.isnan(nodes[1, node]):
            nodes[0, node] /= top
        else:
            nodes[1, node] -= shift
            nodes[0, node] = math.exp(nodes[1, node])
    return shift


@kernel(lean=True)
def forward(trellis: Trellis, log_factors: np.ndarray, terms: np.ndarray, nodes: np.ndarray) -> float:
    """The log of the total weight of all paths. Fills the weights of the `terms`, and `nodes` (2, node).

    A node has its rescaled value and then, if its sum was faint, the logarithm of that, or else NaN.
    """
    for term in range(len(terms)):
        terms[term] = math.exp(_log_term(trellis, log_factors, term))
    nodes[0, 0], nodes[1, 0], result = 1.0, math.nan, 0.0
    for layer in range(len(trellis.layer_time)):
        first, end, top = trellis.layer_start[layer], trellis.layer_start[layer + 1], 0.0
        for node in range(first, end):
            nodes[0, node] = total = _inflow(trellis, terms, nodes, node)
            nodes[1, node] = math.nan if total >= _FAINT else _log_inflow(trellis, log_factors, nodes, node)
            top = max(top, total)
        result += _rescale(nodes, first, end, top)
        if result == -math.inf:
            break
    return result


@kernel(inner=True)
def _chosen_edge(
    trellis: Trellis, log_factors: np.ndarray, terms: np.ndarray, nodes: np.ndarray, node: int, left: float
) -> int:
    """The edge into a node at the quantile `left`. Rounding never leads to one of no weight."""
    faint, chosen = not math.isnan(nodes[1, node]), trellis.node_start[node]
    total = _log_inflow(trellis, log_factors, nodes, node) if faint else _inflow(trellis, terms, nodes, node)
    for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
        if faint:
            share = math.exp(_log_flow(trellis, log_factors, nodes, edge) - total)
        else:
            share = _flow(trellis, terms, nodes, edge) / total
        if share > 0:
            chosen, left = edge, left - share
            if left < 0:
                break
    return chosen


@kernel(lean=True)
def backward(
    trellis: Trellis,
    log_factors: np.ndarray,
    terms: np.ndarray,
    nodes: np.ndarray,
    uniforms: np.ndarray,
    children: np.ndarray,
    occupancy: np.ndarray,
    events: np.ndarray,
    roots: np.ndarray,
) -> None:
    """After `forward`, draw a path with one uniform number for each layer, and add it to the last three."""
    node = nodes.shape[1] - 1
    for layer in range(len(uniforms) - 1, -1, -1):
        edge = _chosen_edge(trellis, log_factors, terms, nodes, node, uniforms[layer])
        node, term, time = trellis.edge_source[edge], trellis.edge_term[edge], trellis.layer_time[layer]
        for i in range(trellis.term_start[term], trellis.term_start[term + 1]):
            factor, count = trellis.power_factor[i], trellis.power[i]
            state, action = trellis.factor_state[factor], trellis.factor_action[factor]
            if action == ROOT:
                roots[time, state] += count
                occupancy[time, state] += count
            elif action != UNRECORDED:
                events[time, state, action] += count
                for slot in range(children.shape[2]):
                    if children[state, action, slot] >= 0:
                        occupancy[time + 1, children[state, action, slot]] += count
