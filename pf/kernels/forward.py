"""The forward algorithm on one layered graph, and the backward draw of a path through it.

The sums run in linear space, rescaled at each layer. That alone would lose a node that is 1e-308 times as
likely as its layer's best, though later observations may leave no other. So a node whose sum comes out faint
is summed again in logarithms, and holds its logarithm, which is negative, in place of its value.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel
from pf.kernels.stream import uniform

ROOT = -1  # in place of a record's action
_FAINT, _LOG_LEAST = 1e-250, -690.0


@dataclass(frozen=True, eq=False)
class Trellis(Bundle):
    """One graph that several components share, each in a lane with its own weights.

    Layers of nodes follow node 0, with edges into each from the layer before. The last has two nodes: one
    for the paths that went beyond a cap, and then one for the rest. An edge weighs as its term does, which is
    at most 1. A term also records a part of the trajectory: agents that take an action, or that are roots.

    The nodes of `width` lanes are interleaved. Each `_start` has one more entry, for the end.
    """

    width: int
    n_lanes: int  # with those that only fill a block up
    layer_start: np.ndarray  # of its nodes
    layer_time: np.ndarray
    node_start: np.ndarray  # of the edges into it
    edge_source: np.ndarray
    edge_term: np.ndarray
    n_own: int  # the first terms, which differ between lanes
    own: np.ndarray  # (lane, term): where their weights are
    shared: np.ndarray  # the same for the other terms
    certain: np.ndarray  # terms that every path has, and so no edge
    term_start: np.ndarray  # of its records
    record_state: np.ndarray
    record_action: np.ndarray
    record_count: np.ndarray
    member_lane: np.ndarray
    member_states: np.ndarray  # (member, state of the graph): that of the model


@dataclass(frozen=True, eq=False)
class Sums(Bundle):
    """The weights of all terms, their logarithms, and the values of all nodes."""

    weights: np.ndarray
    logs: np.ndarray
    nodes: np.ndarray


@kernel(inline=True, inner=True)
def place_of(trellis: Trellis, lane: int, term: int) -> int:
    """Where a term's weight is."""
    if term < trellis.n_own:
        return np.int64(trellis.own[lane * trellis.n_own + term])  # type: ignore[return-value]
    return np.int64(trellis.shared[term - trellis.n_own])  # type: ignore[return-value]


@kernel(inline=True, inner=True)
def first_node(trellis: Trellis, offset: int, lane: int) -> int:
    """Where a lane's node 0 is, if the graph's nodes begin at `offset`."""
    within = lane & (trellis.width - 1)
    return offset + (lane - within) * (len(trellis.node_start) - 1) + within


@kernel(inline=True, inner=True)
def _flow(trellis: Trellis, sums: Sums, lane: int, base: int, edge: int) -> float:
    before = sums.nodes[base + trellis.width * trellis.edge_source[edge]]
    return max(before, 0.0) * sums.weights[place_of(trellis, lane, trellis.edge_term[edge])]


@kernel(inline=True, inner=True)
def _inflow(trellis: Trellis, sums: Sums, lane: int, base: int, node: int) -> float:
    total = 0.0
    for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
        total += _flow(trellis, sums, lane, base, edge)
    return total


@kernel(inline=True, inner=True)
def _logarithm(value: float) -> float:
    return value if value < 0 else math.log(value)


@kernel(inner=True)
def _log_flow(trellis: Trellis, sums: Sums, lane: int, base: int, edge: int) -> float:
    before = _logarithm(sums.nodes[base + trellis.width * trellis.edge_source[edge]])
    return before + sums.logs[place_of(trellis, lane, trellis.edge_term[edge])]


@kernel(inner=True)
def _log_inflow(trellis: Trellis, sums: Sums, lane: int, base: int, node: int) -> float:
    top, total = -math.inf, 0.0
    for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
        flow = _log_flow(trellis, sums, lane, base, edge)
        if flow > top:
            top, total = flow, total * math.exp(top - flow) + 1
        elif flow > top - 40:
            total += math.exp(flow - top)
    return top + math.log(total) if total else top


@kernel(inner=True)
def _rescale(sums: Sums, first: int, end: int, stride: int, top: float) -> float:
    """Bring a layer's best node to 1, given the greatest value. Returns the logarithm of the scale."""
    shift = _logarithm(top)
    for at in range(first, end, stride):
        value = sums.nodes[at]
        if value > 0:
            sums.nodes[at] = value / top
        elif value > -math.inf:
            sums.nodes[at] = value - shift if value - shift < _LOG_LEAST else math.exp(value - shift)
    return shift


@kernel(inner=True)
def forward(trellis: Trellis, sums: Sums, lane: int, base: int) -> tuple[float, float]:
    """The log of the total weight of one lane's paths: those within the caps, and those beyond."""
    sums.nodes[base], result, stride, end = 1.0, 0.0, trellis.width, 1
    for layer in range(len(trellis.layer_time)):
        first, end, top = trellis.layer_start[layer], trellis.layer_start[layer + 1], -math.inf
        for node in range(first, end):
            total = _inflow(trellis, sums, lane, base, node)
            if total < _FAINT:
                total = _log_inflow(trellis, sums, lane, base, node)
            sums.nodes[base + stride * node], top = total, max(top, total)
        result += _rescale(sums, base + stride * first, base + stride * end, stride, top)
        if result == -math.inf:
            return result, result
    last = base + stride * (end - 1)
    return result + _logarithm(sums.nodes[last]), result + _logarithm(sums.nodes[last - stride])


@kernel(inline=True, inner=True)
def _whole(trellis: Trellis, sums: Sums, lane: int, base: int, node: int) -> float:
    """The inflow, or its logarithm if it is faint."""
    total = _inflow(trellis, sums, lane, base, node)
    return total if total >= _FAINT else _log_inflow(trellis, sums, lane, base, node)


@kernel(inline=True, inner=True)
def _part(trellis: Trellis, sums: Sums, lane: int, base: int, edge: int, whole: float) -> float:
    """An edge's flow, on a scale on which the `whole` of its node is itself, or 1 if that is faint."""
    if whole > 0:
        return _flow(trellis, sums, lane, base, edge)
    return math.exp(_log_flow(trellis, sums, lane, base, edge) - whole)


@kernel(lean=True)
def edge_chances(trellis: Trellis, sums: Sums, offset: int, lane: int, chances: np.ndarray) -> None:
    """After `forward`, fill `chances` with the posterior probability of each edge, and then of each node."""
    base, n_edges = first_node(trellis, offset, lane), len(trellis.edge_term)
    end = n_edges + len(trellis.node_start) - 1
    for at in range(end):
        chances[at] = at == end - 1
    for node in range(end - n_edges - 1, 0, -1):
        chance = chances[n_edges + node]
        if chance > 1e-100:
            whole = _whole(trellis, sums, lane, base, node)
            scale = chance / whole if whole > 0 else chance
            for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
                chances[edge] = scale * _part(trellis, sums, lane, base, edge, whole)
                chances[n_edges + trellis.edge_source[edge]] += chances[edge]


@kernel(inline=True, inner=True)
def _drawn_edge(trellis: Trellis, sums: Sums, lane: int, base: int, node: int, stream: np.ndarray) -> int:
    """An edge into a node. Rounding never leads to one of no weight."""
    first, end = trellis.node_start[node], trellis.node_start[node + 1]
    if end - first == 1:
        return first
    whole, chosen = _whole(trellis, sums, lane, base, node), first
    left = uniform(stream) * (whole if whole > 0 else 1.0)
    for edge in range(first, end):
        part = _part(trellis, sums, lane, base, edge, whole)
        if part > 0:
            chosen, left = edge, left - part
            if left < 0:
                break
    return chosen


@kernel(lean=True)
def backward(
    trellis: Trellis,
    sums: Sums,
    offset: int,
    stream: np.ndarray,
    children: np.ndarray,
    occupancy: np.ndarray,
    events: np.ndarray,
    roots: np.ndarray,
) -> None:
    """After the sums, draw a path for each member, and add it to the last three."""
    n_states = len(trellis.member_states) // len(trellis.member_lane)
    for member in range(len(trellis.member_lane)):
        lane, node = trellis.member_lane[member], len(trellis.node_start) - 2
        base = first_node(trellis, offset, lane)
        for layer in range(len(trellis.layer_time) - 1, -1, -1):
            edge = _drawn_edge(trellis, sums, lane, base, node, stream)
            node, term, time = trellis.edge_source[edge], trellis.edge_term[edge], trellis.layer_time[layer]
            for i in range(trellis.term_start[term], trellis.term_start[term + 1]):
                state = trellis.member_states[member * n_states + trellis.record_state[i]]
                action, count = trellis.record_action[i], trellis.record_count[i]
                if action == ROOT:
                    roots[time, state] += count
                    occupancy[time, state] += count
                    continue
                events[time, state, action] += count
                for slot in range(children.shape[2]):
                    if children[state, action, slot] >= 0:
                        occupancy[time + 1, children[state, action, slot]] += count
