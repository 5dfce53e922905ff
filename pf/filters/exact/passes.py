"""One run of the forward algorithm over all components, and what can be had from it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pf.filters.exact.assembly import Assembly
from pf.filters.exact.counting import Outgrown
from pf.kernels.blocks import add_usage, sum_lanes, totals
from pf.kernels.forward import ROOT, Sums, backward, edge_chances
from pf.kernels.lanes import WIDTH

_MOST_SPARE = 8


def _aligned(size: int) -> np.ndarray:
    """Room whose rows of lanes do not straddle the cache's lines."""
    room = np.empty(size + WIDTH)
    return room[-room.__array_interface__["data"][0] // 8 % WIDTH :][:size]


class Room:
    """The working memory of a pass. An assembly keeps those that are spare, since they are slow to set up."""

    def __init__(self, assembly: Assembly) -> None:
        n_terms = len(assembly.factors.products.term_log_constant)
        self.inputs, self.factors = np.empty(assembly.n_inputs), np.empty(assembly.factors.size)
        self.sums = Sums(np.empty(n_terms), np.empty(n_terms), _aligned(assembly.n_nodes))
        self.results, self.scratch = np.empty((len(assembly.copies), 3)), _aligned(assembly.room)
        self.batches = [
            (b.trellis, self.sums, b.offset, self.results[b.lanes], assembly.copies[b.lanes], self.scratch)
            for b in assembly.batches
        ]


class Pass:
    """`log_likelihood` is that within the caps, and the whole lies between it and `upper`.

    If the rule was invalid in a reachable row, that bars the trajectories through it, and calling `barred`
    raises the error that says why.
    """

    barred: Callable[[], None] | None = None

    def __init__(
        self, assembly: Assembly, values: np.ndarray, fill: Callable[[np.ndarray], None], log_constant: float
    ) -> None:
        """`fill` writes the inputs."""
        self.assembly, self.values = assembly, values
        try:
            self._room = room = assembly.spare.pop()
        except IndexError:
            self._room = room = Room(assembly)
        self.inputs, logs = room.inputs, room.sums.logs
        fill(room.inputs)
        assembly.factors.log_terms(room.inputs, room.factors, logs)
        if len(assembly.guards) and logs[assembly.guards].max() > -math.inf:
            raise Outgrown("which actions or counts are possible, in a way that trial values did not show")
        # A peak may be huge, but only its logarithm is used.
        np.exp(np.minimum(logs, 700, out=room.sums.weights), out=room.sums.weights)
        for batch in room.batches:
            sum_lanes(*batch)
        within, upper = totals(room.results, assembly.copies)
        self.log_likelihood, self.upper = within + log_constant, upper + log_constant

    def __del__(self) -> None:
        if hasattr(self, "_room") and len(self.assembly.spare) < _MOST_SPARE:
            self.assembly.spare.append(self._room)

    @property
    def doubt(self) -> float:
        """A bound on the error of `log_likelihood`."""
        return self.upper - self.log_likelihood if self.upper > -math.inf else 0.0

    def by_component(self) -> np.ndarray:
        """(2, component): the log-likelihood, and the log of the bound on the rest. NaN if it is left out."""
        return np.vstack([self._room.results[:, :2], [np.nan, np.nan]])[self.assembly.lane_of].T

    def _check_possible(self) -> None:
        if not self.log_likelihood > -math.inf:
            raise ValueError("no trajectory fits the observations at these parameters")

    def by_input(self) -> np.ndarray:
        """The derivative of `log_likelihood` by each of the `inputs`."""
        self._check_possible()
        usage = np.zeros(len(self._room.sums.logs))
        for batch in self._room.batches:
            add_usage(*batch, usage)
        return self.assembly.factors.by_input(self.inputs, self._room.factors, usage)

    def draw(self, rng: np.random.Generator, children: np.ndarray, counts: Sequence[np.ndarray]) -> None:
        """Add a trajectory to the occupancy (T + 1, S), the events (T, S, A) and the roots (T + 1, S)."""
        self._check_possible()
        stream = rng.bit_generator.random_raw(1)
        for batch in self.assembly.batches:
            backward(batch.trellis, self._room.sums, batch.offset, stream, children, *counts)

    def add_means(self, events: np.ndarray, roots: np.ndarray) -> None:
        """Add the posterior means of the events (T, S, A) and of the roots (T + 1, S)."""
        self._check_possible()
        chances = np.empty(self.assembly.room)
        for batch in self.assembly.batches:
            trellis = batch.trellis
            sizes = np.diff(trellis.term_start)[trellis.edge_term]
            edge = np.repeat(np.arange(len(sizes)), sizes)
            record = np.arange(len(edge)) + (trellis.term_start[trellis.edge_term + 1] - sizes.cumsum())[edge]
            time = np.repeat(trellis.layer_time, np.diff(trellis.node_start[trellis.layer_start]))[edge]
            action, acts = trellis.record_action[record], trellis.record_action[record] != ROOT
            own = trellis.member_states.reshape(len(trellis.member_lane), -1)
            for lane, states in zip(trellis.member_lane, own, strict=True):
                edge_chances(trellis, self._room.sums, batch.offset, lane, chances)
                state, mean = (
                    states[trellis.record_state[record]],
                    chances[edge] * trellis.record_count[record],
                )
                np.add.at(events, (time[acts], state[acts], action[acts]), mean[acts])
                np.add.at(roots, (time[~acts], state[~acts]), mean[~acts])
