"""A form's graph as flat arrays, in which edges of equal weight share one term.

Leaks flow into sinks, which run beside the other nodes to the end. There, each observation weighs as much as
it could at any count. That is less for one made just then, since the count is known to be above the cap. So
the sinks' total is an upper bound on the likelihood that the caps leave out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pf.filters.exact.components import Form
from pf.filters.exact.counting import Budget, TooLarge, distinct
from pf.filters.exact.graph import NOISE, NOTHING, ROOTS, RULE, Edges, Layer, Search
from pf.filters.exact.reports import PEAK, beyond, may_exceed_one
from pf.filters.exact.rows import RowFinder, Rows, Rule, Valued
from pf.kernels.forward import ROOT

_ENTRIES = 3e7  # of the arrays that a search fills, at some 10 ns each
_JOINT = 6  # times fewer where several counts run up to a cap: other moves are then faster, sooner
_MOST_CHOICES = 24  # in the start, that no count at time 0 looks at
_OLD = -1  # the sink of all that leaked at earlier times


@dataclass(frozen=True, eq=False)
class Template:
    """The first five are as a `Trellis` has them. The graph holds wherever the `guards` weigh nothing."""

    layer_start: np.ndarray
    layer_time: np.ndarray
    node_start: np.ndarray
    edge_source: np.ndarray
    edge_term: np.ndarray
    terms: np.ndarray
    certain: np.ndarray
    guards: np.ndarray
    rows: Rows
    row_states: np.ndarray  # among the form's own
    barred_row: int | None  # one in which the rule was invalid at every trial, if no cap is reached

    def records(
        self, order: np.ndarray, n_states: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The start of each term's, in a new order; and their states, actions and counts."""
        kind, subject, numbers = self.terms[order, 0], self.terms[order, 1], self.terms[order, 2:]
        term, action = np.nonzero((numbers > 0) & np.isin(kind, (ROOTS, RULE))[:, None])
        acting, states = kind[term] == RULE, subject[term] % n_states
        states[acting] = self.row_states[subject[term][acting]]
        starts = np.searchsorted(term, np.arange(len(order) + 1))
        return starts, states, np.where(acting, action, ROOT), numbers[term, action]


def _check_start(form: Form) -> None:
    seen = set(np.flatnonzero(form.weights[form.times == 0].any(axis=0)).tolist())
    choices = sum((q.low < q.high or len(q.states) > 1) and seen.isdisjoint(q.states) for q in form.quotas[0])
    if choices > _MOST_CHOICES:
        raise TooLarge(f"the start makes {choices} choices that are not seen, which is too many joint states")


def _joined(parts: Sequence[Edges]) -> Edges:
    return Edges(
        *(np.concatenate([getattr(p, name) for p in parts]) for name in ("source", "target", "terms"))
    )


def _with_sinks(layers: Sequence[Layer], form: Form, cap: float, search: Search) -> tuple[list[int], Edges]:
    """The size of each layer, and all the edges. A layer's sinks follow its nodes, except in the last."""
    sizes, parts, first, sinks, epoch = [1], [], 0, np.zeros(0, dtype=int), 0
    for layer in layers:
        start = first + sizes[-1]
        parts.append(Edges(first + layer.edges.source, start + layer.edges.target, layer.edges.terms))
        if len(sinks) or len(layer.leaks.source):
            source = start - len(sinks) + np.arange(len(sinks))
            carried = sinks if layer.time + layer.later == epoch else np.full(len(sinks), _OLD)
            terms = search.terms(NOTHING, 0, 0 * carried)
            if layer.slot is not None:
                weights = np.append(form.weights[layer.slot] * (not layer.later), 0)
                terms = search.terms(NOISE, layer.slot, beyond(weights[carried] * int(cap + 1)))
            leaks = Edges(first + layer.leaks.source, layer.leaks.target, layer.leaks.terms)
            into = _joined([Edges(source, carried, terms), leaks])
            sinks, which = np.unique(into.target, return_inverse=True)
            parts.append(Edges(into.source, start + layer.size + which, into.terms))
        sizes.append(layer.size + len(sinks))
        first, epoch = start, layer.time + layer.later
    source = np.arange(sizes[-1])
    target = first + sizes[-1] + (source < layers[-1].size)
    return [*sizes, 2], _joined([*parts, Edges(first + source, target, search.terms(NOTHING, 0, 0 * source))])


def _guards(form: Form, finder: RowFinder, search: Search) -> np.ndarray:
    """The actions and the counts that were taken to have no chance because they had none at the trials."""
    row, action = np.nonzero(form.possible[finder.examples[:, 0]] & ~finder.allowed)
    guards = [search.terms(RULE, row, np.eye(form.possible.shape[1], dtype=int)[action])]
    for slot, (least, most) in enumerate(form.support):
        outside = [0, least - 1] * bool(least > 0) + [most + 1] * bool(most < math.inf)
        if outside and any(noise.parameter_names for slots in form.seen for noise in slots[slot]):
            guards.append(search.terms(NOISE, slot, np.array(outside, dtype=int)))
    return np.vstack(guards)


def template_of(
    form: Form, cap: float, rule: Rule, trials: Sequence[Valued], loose: bool, fermionic: bool
) -> Template:
    """This raises `TooLarge` unless the joint states within the cap can all be listed."""
    _check_start(form)
    budget = Budget(
        _ENTRIES / (_JOINT if cap < math.inf and form.states.shape[1] > 1 else 1), len(form.quotas) - 1
    )
    finder = RowFinder(rule, form.states, trials, loose, budget)
    search = Search(form, finder, cap, fermionic, budget)
    layers = search.run()
    sizes, edges = _with_sinks(layers, form, cap, search)
    peaked = np.arange(len(form.times) * any(map(may_exceed_one, form.noises)))
    certain = np.vstack([*search.certain, search.terms(NOISE, peaked, 0 * peaked + PEAK)])
    terms = np.vstack([edges.terms, certain, _guards(form, finder, search)])
    (first, which), order = distinct(terms), np.argsort(edges.target, kind="stable")
    barred = np.flatnonzero(~finder.allowed.any(axis=1))
    return Template(
        np.cumsum(sizes),
        np.array([layer.time for layer in layers] + [0]),
        np.append(0, np.cumsum(np.bincount(edges.target, minlength=sum(sizes)))),
        edges.source[order].astype(np.int32),
        which[order],
        terms[first],
        which[len(order) :][: len(certain)],
        which[len(order) + len(certain) :],
        finder.rows(finder.examples),
        finder.examples[:, 0],
        int(barred[0]) if len(barred) and not any(len(layer.leaks.source) for layer in layers) else None,
    )
