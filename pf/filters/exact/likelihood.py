"""The likelihood at any parameter values, and trajectories from the posterior there.

The graph leaves out what has no chance at any of some trial values. Each pass checks that this still holds.
Where it does not, the pass runs on a looser graph, which leaves out only what no value can allow.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from abm_models import Model, Observations
from abm_models.language.compiled.rule import compiled_rule
from abm_models.language.compiled.sensing import sensing_of
from abm_models.language.structure import structure_of
from abm_models.observations.quotas import with_quotas
from pf.filters.exact.counting import Budget, TooLarge
from pf.filters.exact.graph import NoPath, Search
from pf.filters.exact.reports import Reports, supports_of
from pf.filters.exact.roots import Outgrown, Quota, Roots
from pf.filters.exact.rows import RowFinder, Rows, Valued
from pf.filters.exact.terms import noise_labels, trellis_of
from pf.kernels.forward import Trellis, backward, forward

Setting = tuple[Model, Mapping[str, float]]  # with the parameters that the observations name
_ENTRIES = 3e7  # of the arrays that a search fills, at some 10 ns each
_MOST_STATES, _MOST_CELLS = 128, 20_000
_MOST_CHOICES = 24  # in the start, that no count at time 0 looks at


@dataclass(frozen=True, eq=False)
class Pass:
    """One run of the forward algorithm.

    If the rule was invalid in a reachable row, that bars the trajectories through it, and calling `barred`
    raises the error that says why.
    """

    log_likelihood: float
    arrays: tuple[Trellis, np.ndarray, np.ndarray, np.ndarray] | None = None
    barred: Callable[[], None] | None = None

    def draw(self, rng: np.random.Generator, children: np.ndarray, counts: Sequence[np.ndarray]) -> None:
        """Add a trajectory to the occupancy (T + 1, S), the events (T, S, A) and the roots (T + 1, S)."""
        if self.arrays is None or not self.log_likelihood > -np.inf:
            raise ValueError("no trajectory fits the observations at these parameters")
        backward(*self.arrays, rng.random(len(self.arrays[0].layer_time)), children, *counts)


@dataclass(frozen=True, eq=False)
class _Graph:
    """`trellis` is `None` if no trajectory fits. The rest still tells at which parameters that holds."""

    trellis: Trellis | None
    rows: Rows
    forbidden: np.ndarray  # the positions in (row, action) that were taken to have no chance
    reports: Reports
    log_constant: float


def _check_start(quotas: Sequence[Quota], observations: Observations) -> None:
    """Decline a start with millions of forms before the rule is even compiled."""
    seen = set(observations.weights[np.flatnonzero(observations.times == 0)].indices.tolist())
    choices = sum((q.low < q.high or len(q.states) > 1) and seen.isdisjoint(q.states) for q in quotas)
    if choices > _MOST_CHOICES:
        raise TooLarge(f"the start makes {choices} choices that are not seen, which is too many joint states")


class Likelihood:
    """Of the observations, at any setting that differs from `trials[0]` only in the parameters `names`.

    Making one raises `TooLarge` unless all the reachable joint states can be listed. None is ever cut off.
    """

    def __init__(
        self,
        trials: Sequence[Setting],
        observations: Observations,
        steps: int,
        names: Sequence[str] = (),
        fermionic: bool = False,
    ) -> None:
        model = trials[0][0]
        n_states = structure_of(model).space.size
        if n_states > _MOST_STATES or n_states * steps > _MOST_CELLS:
            raise TooLarge(
                f"{n_states:,} states over {steps:,} steps are too many to list their joint states"
            )
        observations = with_quotas(observations, [model for model, _ in trials])
        self._trials, self._observations, self._steps, self._fermionic = (
            trials,
            observations,
            steps,
            fermionic,
        )
        self._roots = Roots(model, names, steps)
        _check_start(self._roots.quotas[0], observations)
        self._rule, self._sensing = compiled_rule(model, names, steps), sensing_of(model, names, steps)
        self._tight = self._graph(loose=False)

    def _valued(self, model: Model) -> Valued:
        return Valued(model, self._rule, self._rule.values(model), self._sensing.weights(model))

    def _graph(self, loose: bool) -> _Graph:
        budget, trials = Budget(_ENTRIES, self._steps), [self._valued(model) for model, _ in self._trials]
        supports = supports_of(self._observations, [named for _, named in self._trials], loose)
        finder = RowFinder(self._sensing, trials, loose, budget)
        search = Search(self._observations, finder, self._fermionic, budget)
        try:
            layers = search.run(self._roots.quotas, supports)
        except NoPath:
            layers = []
        rows, n_actions = finder.found(), finder.allowed.shape[1]
        for row in np.flatnonzero(~finder.allowed.any(axis=1))[:1]:
            rows.refuse(trials[0], row)
        trellis = trellis_of(layers, self._roots.states, rows.states, n_actions) if layers else None
        reports = Reports(search.noises if layers else {}, noise_labels(layers), supports)
        forbidden = np.flatnonzero(~finder.allowed)
        log_constant = search.log_constant - self._roots.log_chance_of_totals
        return _Graph(trellis, rows, forbidden, reports, log_constant)

    @cached_property
    def _loose(self) -> _Graph:
        return self._graph(loose=True)

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of edges and of distinct terms."""
        if (trellis := self._tight.trellis) is None:
            return 0, 0
        return len(trellis.edge_term), len(trellis.term_log_constant)

    def _pass(self, graph: _Graph, at: Valued, roots: np.ndarray, parameters: Mapping[str, float]) -> Pass:
        rule, barred = graph.rows.logs(at), None
        if np.isnan(rule.sum()):
            invalid = np.isnan(rule).any(axis=1)
            rule[invalid], barred = -np.inf, partial(graph.rows.refuse, at, int(invalid.argmax()))
        if rule.take(graph.forbidden).max(initial=-np.inf) > -np.inf:
            raise Outgrown("which actions are possible, in a way that trial values did not show")
        reports, log_scale = graph.reports.log_factors(parameters)
        if (trellis := graph.trellis) is None:
            return Pass(-np.inf)
        terms, nodes = np.empty(len(trellis.term_log_constant)), np.empty((2, trellis.layer_start[-1]))
        arrays = trellis, np.concatenate([roots, rule.ravel(), reports]), terms, nodes
        return Pass(forward(*arrays) + log_scale + graph.log_constant, arrays, barred)

    def at(self, setting: Setting) -> Pass:
        """A model's refusal raises `ValueError`, and values that no graph can be made to hold `Outgrown`."""
        given = self._valued(setting[0]), self._roots.log_factors(setting[0]), setting[1]
        try:
            return self._pass(self._tight, *given)
        except Outgrown as outgrown:
            try:
                return self._pass(self._loose, *given)
            except TooLarge:
                raise outgrown from None
