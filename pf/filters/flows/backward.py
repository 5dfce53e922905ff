"""The backward information filter: a guess at the likelihood of later reports (algorithms 2 and 5).

It is the true one for a coarse model, in which everyone meets everyone and the agents of a cluster share
their rates. That model's state is a few counts: the infected of each cluster and, for SIR, the susceptible.
The guess only guides the particles, so its errors add variance and no bias, as long as it is positive.

Departures from the paper: it works in log space and is never zero; by default its rates are weighted; and
where the counts have more than `_MOST_NODES` combinations, it is computed on a grid of them and interpolated.
"""

import numpy as np

from abm_models.catalogue.epidemics import Rates
from abm_models.support.limits import check_limit
from pf.distributions import log_binomial, log_translated_poisson
from pf.kernels.boxes import Twist, interpolate, soften, step_back
from pf.kernels.epidemic import INFECTED, SUSCEPTIBLE, Grouping
from pf.kernels.sums import log_convolve

_MOST_AGENTS = 500  # an even sample of this many stands for a larger cluster
_LADDER = np.geomspace(1e-3, 1e4, 36)[:, None]
BACKWARD_FILTERS = ("auto", "weighted", "exact", "translated-poisson", "clustered")
_MOST_NODES = 1600
_LARGEST_EXACT = 2000  # agents; the sums of binomials cost N² for each node
_CLIFF = 50.0  # the fall in log ψ for each agent by which a count is impossible


def cluster_agents(rates: Rates, n_clusters: int) -> np.ndarray:
    """Number the agents' clusters. Each split halves a cluster so as best to cut the spread of (λ, γ)."""
    points = np.column_stack([rates.infection, rates.recovery])
    labels = np.zeros(len(points), dtype=np.int64)
    for new in range(1, n_clusters):
        best, chosen = 1e-12, None
        for members in (np.flatnonzero(labels == label) for label in range(new)):
            centred = points[members] - points[members].mean(axis=0)
            order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
            left = np.arange(1, len(members))
            gains = (
                (np.cumsum(centred[order], axis=0)[:-1] ** 2).sum(axis=1) * len(members) / (left * left[::-1])
            )
            if gains.max(initial=0) > best:
                best, chosen = gains.max(), members[order[gains.argmax() + 1 :]]
        if chosen is None:
            break
        labels[chosen] = new
    return labels


def _mean_at(share: np.ndarray, chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean value among members, given rows of `chances` of membership whose means increase."""
    chances = chances + 1e-12
    return np.interp(share, chances.mean(axis=1), (chances * values).sum(axis=1) / chances.sum(axis=1))


def weighted_rates(
    infection: np.ndarray, recovery: np.ndarray, susceptible: np.ndarray, infected: np.ndarray, immune: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean λ of those likely to be susceptible, and γ of those likely to be infected, at these shares.

    Plain means mislead, since agents with a high λ are the first to leave the susceptible, and those with a
    low γ pile up among the infected. In SIS, an agent's odds of being infected are taken in proportion to λ /
    γ, as at equilibrium. In SIR, it is still susceptible with chance exp(-a λ), and otherwise still infected
    with chance 1 / (1 + b γ). The constants are those that give the shares.
    """
    sample = np.argsort(infection, kind="stable")[:: 1 + len(infection) // _MOST_AGENTS]
    infection, recovery = infection[sample], recovery[sample]
    catching, recovering = (
        np.maximum(rate / max(rate.mean(), 1e-300), 1e-9) for rate in (infection, recovery)
    )
    if not immune:
        ill = 1 / (1 + recovering / (_LADDER * catching))
        return _mean_at(susceptible, 1 - ill[::-1], infection), _mean_at(infected, ill, recovery)
    spared, lingering = np.exp(-_LADDER[::-1] * catching), 1 / (1 + _LADDER[::-1] * recovering)
    recoveries = np.empty(len(infected))
    for share in np.unique(susceptible):
        hit = -np.expm1(-np.exp(np.interp(share, spared.mean(axis=1), np.log(_LADDER[::-1, 0]))) * catching)
        recoveries[susceptible == share] = _mean_at(infected[susceptible == share], hit * lingering, recovery)
    return _mean_at(susceptible, spared, infection), recoveries


def _grid(size: int, n_nodes: int) -> np.ndarray:
    """About `n_nodes` counts from 0 to `size`, closest together at the ends, where log ψ bends most."""
    if size < n_nodes:
        return np.arange(size + 1)
    share = np.linspace(0, 1, n_nodes)
    spread = np.round((size - n_nodes + 1) * share**2.5 / (share**2.5 + (1 - share) ** 1.5))
    return np.arange(n_nodes) + spread.astype(np.int64)


def _log_laws(
    numbers: np.ndarray, chances: np.ndarray, width: int, exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The law of a sum of binomials (node, binomial) at each node, and its mean, variance and range."""
    mean, variance = (numbers * chances).sum(axis=1), (numbers * chances * (1 - chances)).sum(axis=1)
    least, most = (numbers * (chances == 1)).sum(axis=1), (numbers * (chances > 0)).sum(axis=1)
    k = np.arange(width)
    if exact:
        laws = log_binomial(k, numbers[:, :1], chances[:, :1])
        if numbers.shape[1] == 2:
            seconds = log_binomial(k, numbers[:, 1:], chances[:, 1:])
            for law, other, (n1, n2) in zip(laws, seconds, numbers, strict=True):
                law[: n1 + n2 + 1] = log_convolve(law[: n1 + 1], other[: n2 + 1])
    else:
        # The translated Poisson has no lower tail. A little of its mirror image lends it one.
        upward = log_translated_poisson(k, mean[:, None], variance[:, None])
        downward = log_translated_poisson(most[:, None] - k, (most - mean)[:, None], variance[:, None])
        laws = np.logaddexp(np.log(0.99) + upward, np.log(0.01) + downward)
    return np.maximum(laws, -1e9), np.column_stack([mean, variance, least, most])


class BackwardFilter:
    """`log_future(t)` approximates log p(reports after t | counts at t), as a flat table over the counts."""

    def __init__(
        self, rates: Rates, immune: bool, log_reports: np.ndarray, kind: str, n_clusters: int
    ) -> None:
        labels = cluster_agents(rates, n_clusters)
        self._immune, self._sizes = immune, np.bincount(labels)
        self._shape = np.repeat(self._sizes + 1, 1 + immune)  # for SIR: S and I of one cluster, then the next
        size, n_axes, width = len(labels), len(self._shape), int(self._sizes.max()) + 1
        n_nodes = (
            max(int(_MOST_NODES ** (1 / n_axes) + 1e-9), 6) if size <= _LARGEST_EXACT or n_axes > 1 else 80
        )
        self._grids = [_grid(length - 1, n_nodes) for length in self._shape.tolist()]
        on_grid = float(np.prod([float(len(grid)) for grid in self._grids]))
        needed = 24 * self._shape.astype(float).prod() + 8 * on_grid * (
            (n_axes + 6) * width + len(log_reports)
        )
        remedy = "use fewer clusters or method='auxiliary'"
        check_limit("memory_bytes", needed, "the controlled filter's table of counts", remedy)
        self._lay_out(labels)
        exact = kind == "exact" or (kind != "translated-poisson" and (immune or size <= _LARGEST_EXACT))
        bases, laws, shapes = self._transitions(rates, labels, width, exact, kind in ("auto", "weighted"))
        self._values = self._run(bases, laws, shapes, log_reports)

    def _lay_out(self, labels: np.ndarray) -> None:
        """Group the agents so that the groups' counts of "infected next" fix the next index in the table."""
        steps = np.append(np.cumprod(self._shape[:0:-1])[::-1], 1).astype(np.int64)
        group, place = np.full((3, len(labels)), -1), np.zeros((3, len(labels)), np.int64)
        self._steps, self.strides = steps, steps.copy()
        if self._immune:  # a cluster's susceptible agents are one group, and its infected ones another
            group[SUSCEPTIBLE], group[INFECTED] = 2 * labels, 2 * labels + 1
            place[:2] = steps[group[:2]]
            self.strides[::2] = steps[1::2] - steps[::2]
        else:
            group[:2], place[INFECTED] = labels, steps[labels]
        self.grouping = Grouping(group, place)

    def _transitions(
        self, rates: Rates, labels: np.ndarray, width: int, exact: bool, weighted: bool
    ) -> tuple[np.ndarray, ...]:
        """For each node: its index if nobody is infected next, and each group's law and shape."""
        nodes = np.stack(np.meshgrid(*self._grids, indexing="ij"), axis=-1)
        infected = nodes[..., 1::2] if self._immune else nodes
        susceptible = nodes[..., ::2] if self._immune else self._sizes - nodes
        self._real = np.all(susceptible + infected <= self._sizes, axis=-1)
        susceptible, infected = susceptible[self._real], infected[self._real]
        share, laws = infected.sum(axis=1) / len(labels), []
        for k in range(len(self._sizes)):
            own = rates.infection[labels == k], rates.recovery[labels == k]
            numbers = np.column_stack([susceptible[:, k], infected[:, k]])
            shares = numbers.T / self._sizes[k]
            if weighted:
                infection, recovery = weighted_rates(*own, shares[0], shares[1], self._immune)
            else:  # the paper's λ and γ are plain means, whatever the counts (equation 94)
                infection, recovery = (np.full(len(share), rate.mean()) for rate in own)
            chances = np.clip(np.column_stack([infection * share, 1 - recovery]), 0, 1)
            for columns in ([0], [1]) if self._immune else ([0, 1],):
                laws.append(_log_laws(numbers[:, columns], chances[:, columns], width, exact))
        bases = susceptible @ self._steps[::2] if self._immune else np.zeros(len(share), np.int64)
        return bases, *(np.stack(part, axis=1) for part in zip(*laws, strict=True))

    def _run(
        self, bases: np.ndarray, laws: np.ndarray, shapes: np.ndarray, log_reports: np.ndarray
    ) -> np.ndarray:
        values, centres = np.zeros((len(log_reports), *self._real.shape)), shapes[:, :, 0].copy()
        softened = soften(log_reports, _CLIFF)
        for time in range(len(values) - 1, 0, -1):
            twist = Twist(softened[time], self._expand(values[time]), self.strides)
            expected = step_back(twist, bases, laws, shapes, centres)
            values[time - 1][self._real] = expected - expected.max()
            if self._immune:
                self._extrapolate(values[time - 1])
        return values

    def _extrapolate(self, values: np.ndarray) -> None:
        """Continue in a line along S to the nodes with S + I > N, which interpolation beside them needs."""
        for k, size in enumerate(self._sizes):
            susceptible, infected = self._grids[2 * k : 2 * k + 2]
            if len(susceptible) <= size:
                plane = np.moveaxis(values, (2 * k, 2 * k + 1), (0, 1))
                edge = np.searchsorted(susceptible, size - infected, side="right") - 1
                s, i = np.nonzero(np.arange(len(susceptible))[:, None] > edge)
                last, before = edge[i], np.maximum(edge[i] - 1, 0)
                spacing = np.maximum(susceptible[last] - susceptible[before], 1)
                runs = (susceptible[s] - susceptible[last]) / spacing
                rise = (plane[last, i] - plane[before, i]) * runs.reshape(-1, *[1] * (values.ndim - 2))
                plane[s, i] = plane[last, i] + np.minimum(rise, _CLIFF)

    def _expand(self, values: np.ndarray) -> np.ndarray:
        inner = 1
        for grid, length in zip(self._grids[::-1], self._shape[::-1], strict=True):
            if len(grid) < length:
                values = interpolate(values.reshape(-1, len(grid), inner), grid)
            inner *= length
        return values.ravel()

    def log_future(self, time: int) -> np.ndarray:
        return self._expand(self._values[time])
