"""The forward algorithm for all the lanes of a trellis, a block at a time, and its derivative.

A block is summed with no rescaling, and drops whatever falls below 1e-150. No weight exceeds 1, so that is
nothing beside a result above 1e-130. A lane with a lower result is summed again, with care.

`results` has a row for each lane: the log-likelihood within the caps, the log of a bound on the rest, and the
plain sum if that served, or else 0.
"""

import math

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.forward import Sums, Trellis, edge_chances, first_node, forward, place_of
from pf.kernels.lanes import TINY, WIDTH, flushed, load, plus_product, repeated, store

_TRUSTED = 1e-130


@kernel(inner=True)
def _gather(trellis: Trellis, sums: Sums, first: int, weights: np.ndarray) -> None:
    """The weights (term, lane) of the block that begins at a lane. The shared ones stay from the first."""
    for term in range(0 if first else len(trellis.shared)):
        store(weights, trellis.n_own + term, flushed(repeated(sums.weights[trellis.shared[term]])))
    for lane in range(WIDTH):
        for term in range(trellis.n_own):
            weight = sums.weights[trellis.own[(first + lane) * trellis.n_own + term]]
            weights[np.uint64(term * WIDTH + lane)] = weight if weight >= TINY else 0.0


@kernel(inner=True)
def _sum_block(trellis: Trellis, sums: Sums, row: int, weights: np.ndarray) -> None:
    store(sums.nodes, row, repeated(1.0))
    for node in range(1, len(trellis.node_start) - 1):
        total = repeated(0.0)
        for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
            before = load(sums.nodes, row + trellis.edge_source[edge])
            total = plus_product(total, before, load(weights, trellis.edge_term[edge]))
        store(sums.nodes, row + node, flushed(total))


@kernel(lean=True)
def sum_lanes(
    trellis: Trellis, sums: Sums, offset: int, results: np.ndarray, copies: np.ndarray, weights: np.ndarray
) -> None:
    """Fill the nodes from `offset` on, and the `results`. `weights` is room for a block's."""
    for lane in range(trellis.n_lanes):
        base, plain = first_node(trellis, offset, lane), 0.0
        last = base + trellis.width * (len(trellis.node_start) - 2)
        if trellis.width == WIDTH:
            if lane % WIDTH == 0:
                _gather(trellis, sums, lane, weights)
                _sum_block(trellis, sums, base // WIDTH, weights)
            plain = sums.nodes[last] if _TRUSTED < sums.nodes[last] <= 2 else 0.0
        if not copies[lane]:
            within = beyond = -math.inf
        elif plain:
            beyond = sums.nodes[last - WIDTH]
            within, beyond = math.log(plain), math.log(beyond) if beyond else -math.inf
        else:
            within, beyond = forward(trellis, sums, lane, base)
        certain = 0.0
        for i in range(len(trellis.certain)):
            certain += sums.logs[place_of(trellis, lane, trellis.certain[i])]
        results[lane, 0], results[lane, 1], results[lane, 2] = within + certain, beyond + certain, plain


@kernel(lean=True)
def totals(results: np.ndarray, copies: np.ndarray) -> tuple[float, float]:
    """The log-likelihood within the caps, and an upper bound on the whole, given each lane's `copies`."""
    within = most = 0.0
    for lane in range(len(copies)):
        if copies[lane]:
            low, high = min(results[lane, 0], results[lane, 1]), max(results[lane, 0], results[lane, 1])
            within += copies[lane] * results[lane, 0]
            most += copies[lane] * (high + math.log1p(math.exp(low - high)) if low > high - 40 else high)
    return within, most


@kernel(inner=True)
def _use_block(
    trellis: Trellis, sums: Sums, row: int, weights: np.ndarray, uses: np.ndarray, after: np.ndarray
) -> None:
    """Add to the `uses` (term, lane), given the derivative by the last node in `after` (node, lane)."""
    last, zero = len(trellis.node_start) - 2, repeated(0.0)
    for node in range(last):
        store(after, node, zero)
    for node in range(last, 0, -1):
        later = flushed(load(after, node))
        for edge in range(trellis.node_start[node], trellis.node_start[node + 1]):
            source, term = trellis.edge_source[edge], trellis.edge_term[edge]
            through = flushed(plus_product(zero, later, load(weights, term)))
            store(after, source, plus_product(load(after, source), through, repeated(1.0)))
            store(uses, term, plus_product(load(uses, term), through, load(sums.nodes, row + source)))


@kernel(inner=True)
def _use_blocks(
    trellis: Trellis,
    sums: Sums,
    offset: int,
    results: np.ndarray,
    copies: np.ndarray,
    room: np.ndarray,
    usage: np.ndarray,
) -> None:
    n_terms, last = trellis.n_own + len(trellis.shared), len(trellis.node_start) - 2
    weights, uses, after = room, room[WIDTH * n_terms :], room[2 * WIDTH * n_terms :]
    for first in range(0, trellis.n_lanes, WIDTH):
        _gather(trellis, sums, first, weights)
        for term in range(trellis.n_own if first else n_terms):
            store(uses, term, repeated(0.0))
        for lane in range(WIDTH):
            plain = results[first + lane, 2]
            after[last * WIDTH + lane] = copies[first + lane] / plain if plain else 0.0
        _use_block(trellis, sums, first_node(trellis, offset, first) // WIDTH, weights, uses, after)
        for lane in range(WIDTH):
            for term in range(n_terms if first + WIDTH == trellis.n_lanes else trellis.n_own):
                usage[place_of(trellis, first + lane, term)] += uses[term * WIDTH + lane]


@kernel(lean=True)
def add_usage(
    trellis: Trellis,
    sums: Sums,
    offset: int,
    results: np.ndarray,
    copies: np.ndarray,
    room: np.ndarray,
    usage: np.ndarray,
) -> None:
    """Add the expected number of uses of each term, which is the derivative by its logarithm."""
    if trellis.width == WIDTH:
        _use_blocks(trellis, sums, offset, results, copies, room, usage)
    for lane in range(trellis.n_lanes):
        for i in range(len(trellis.certain)):
            usage[place_of(trellis, lane, trellis.certain[i])] += copies[lane]
        if copies[lane] and not results[lane, 2]:
            edge_chances(trellis, sums, offset, lane, room)
            for edge in range(len(trellis.edge_term)):
                usage[place_of(trellis, lane, trellis.edge_term[edge])] += copies[lane] * room[edge]
