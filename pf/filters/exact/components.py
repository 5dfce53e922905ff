"""The components that no action, sensor, group of the start or observation joins; and their forms.

Components of one form differ only in numbers, so they can share a graph of joint states.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from abm_models import Observations
from abm_models.language.compiled.sensing import Sensing
from abm_models.language.source import Source
from abm_models.language.structure import Structure
from abm_models.observations.noise import Noise
from pf.filters.exact.counting import TooLarge, distinct
from pf.filters.exact.roots import Quota, quotas_of
from pf.filters.exact.rows import Rule

Links = tuple[np.ndarray, np.ndarray]  # states, and numbers that they share with those that they join
MOST_STATES, _MOST_CELLS = 128, 20_000  # of one component


def _labels(n_states: int, hubs: Sequence[tuple[Links, int]], moves: Links) -> np.ndarray:
    """The component of each state, and then of each hub of each kind."""
    firsts = n_states + np.cumsum([0, *(n for _, n in hubs)])
    ends = [moves, *((states, first + hub) for ((states, hub), _), first in zip(hubs, firsts, strict=False))]
    rows, columns = (np.concatenate(side) for side in zip(*ends, strict=True))
    graph = sparse.coo_array((np.ones(len(rows), dtype=bool), (rows, columns)), (firsts[-1],) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _moves(structure: Structure, possible: np.ndarray) -> Links:
    parent, action, slot = np.nonzero((structure.children >= 0) & possible[..., None])
    return parent, structure.children[parent, action, slot]


def _check_size(n_states: int, steps: int) -> None:
    if n_states > MOST_STATES or n_states * steps > _MOST_CELLS:
        raise TooLarge(f"{n_states:,} states over {steps:,} steps are too many to list their joint states")


def check_structure(structure: Structure, steps: int) -> None:
    """Decline a model of one large piece before anything is compiled."""
    if steps and (size := structure.space.size) > MOST_STATES:
        counted, (readers, sensors) = structure.forms.tocoo(), np.nonzero(structure.form_of >= 0)
        sensed = np.append(counted.col, readers), np.append(counted.row, structure.form_of[readers, sensors])
        labels = _labels(size, [(sensed, len(structure.caps))], _moves(structure, ~structure.leaves_space))
        sizes = np.bincount(labels[:size])
        _check_size(int(sizes[sizes > 0].min()), steps)


def _reachable(size: int, moves: Links, sources: Sequence[Source]) -> np.ndarray:
    roots = np.flatnonzero(np.any([source.value > 0 for source in sources], axis=0))
    ends = np.append(moves[0], np.full(len(roots), size)), np.append(moves[1], roots)
    graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (size + 1,) * 2)
    return np.isin(np.arange(size), csgraph.breadth_first_order(graph, size, return_predecessors=False))


def _sensed(sensing: Sensing, form_of: np.ndarray, live: np.ndarray) -> Links:
    starts, targets, _ = sensing.by_form
    forms = np.repeat(np.arange(len(starts) - 1), np.diff(starts)) % max(sensing.n_forms, 1)
    readers, sensors = np.nonzero(form_of >= 0)
    read = form_of[readers, sensors]
    counted = live[targets] & np.isin(forms, read)
    felt = np.isin(read, forms[counted])
    return np.append(targets[counted], readers[felt]), np.append(forms[counted], read[felt])


def _members(labels: np.ndarray, n: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(n + 1)))[1:-1]


@dataclass(frozen=True, eq=False)
class Form:
    """What some components share, over n states of their own.

    A slot is a count that any of them observes. Its `support` takes in what all of them allow.
    """

    components: np.ndarray
    states: np.ndarray  # (component, n)
    outcomes: np.ndarray  # (n, action, n)
    possible: np.ndarray  # (n, action)
    quotas: list[list[Quota]]  # at each time
    times: np.ndarray  # (slot,)
    weights: np.ndarray  # (slot, n)
    mask: np.ndarray  # (slot, action)
    seen: list[list[tuple[Noise, ...]]]  # by each component in each slot
    supports: np.ndarray  # (component, slot, 2)

    @cached_property
    def support(self) -> np.ndarray:
        return np.stack([self.supports[..., 0].min(axis=0), self.supports[..., 1].max(axis=0)], axis=1)

    @cached_property
    def noises(self) -> set[Noise]:
        return {noise for slots in self.seen for slot in slots for noise in slot}

    @cached_property
    def n_bounded(self) -> int:
        """The most agents that can start or arrive, where there is a most."""
        return int(sum(quota.high for quotas in self.quotas for quota in quotas if quota.high < math.inf))

    @cached_property
    def grows(self) -> bool:
        """Whether there may be more agents than that."""
        unbounded = any(quota.high == math.inf for quotas in self.quotas for quota in quotas)
        return unbounded or self.outcomes.sum(axis=2).max() > 1

    @cached_property
    def has_caps(self) -> bool:
        """A user's own function could favour any count, so nothing would bound what a cap left out."""
        return self.grows and all(getattr(n, "original", n).function is None for n in self.noises)


class Components:
    """`of_state` numbers them, with -1 where no agent can be; and so does `of_observation`."""

    def __init__(self, rule: Rule, sources: Sequence[Source], observations: Observations, steps: int) -> None:
        self._rule, self._sources, self._observations, self._steps = rule, sources, observations, steps
        structure, size = rule.sensing.structure, len(rule.possible)
        live = _reachable(size, _moves(structure, rule.possible & (steps > 0)), sources)
        self._possible = rule.possible & live[:, None] & (steps > 0)
        self._form_of = np.where(live[:, None] & (steps > 0), rule.form_of, -1)
        counted = observations.weights.tocoo()
        hubs = [((counted.col[live[counted.col]], counted.row[live[counted.col]]), len(observations))]
        hubs.append((_sensed(rule.sensing, self._form_of, live), rule.sensing.n_forms))
        for source in sources:
            grouped = np.flatnonzero((source.group >= 0) & (source.value > 0))
            hubs.append(((grouped, source.group[grouped]), source.group.max() + 1))
        labels = _labels(size, hubs, _moves(structure, self._possible))[: size + len(observations)]
        used = np.append(live, np.ones(len(observations), dtype=bool))
        labels[used], labels[~used] = np.unique(labels[used], return_inverse=True)[1], -1
        self.of_state, self.of_observation, n = labels[:size], labels[size:], labels.max(initial=-1) + 1
        self.states, self._rows = _members(self.of_state, n), _members(self.of_observation, n)
        self._local = np.full(size + 1, -1)
        for states in self.states:
            self._local[states] = np.arange(len(states))

    def __len__(self) -> int:
        return len(self.states)

    def labels(self, components: np.ndarray) -> np.ndarray:
        """Of a coordinate that tells some apart, if one does, such as the site; or else their numbers."""
        space, own = self._rule.sensing.structure.space, [self.states[each] for each in components]
        for name, codes in space.agents().codes.items():
            taken = [set(codes[states].tolist()) for states in own]
            if all(len(each) == 1 for each in taken) and len(set().union(*taken)) == len(own):
                return np.asarray(space.labels[name][[each.pop() for each in taken]])
        return np.arange(len(components))

    @cached_property
    def _children(self) -> np.ndarray:
        return np.where(self._possible[..., None], self._local[self._rule.sensing.structure.children], -1)

    @cached_property
    def _codes(self) -> np.ndarray:
        """Equal for states that act alike and enter alike, in terms of their own components."""
        columns = [self._children.reshape(len(self._possible), -1), self._possible, self._rule.timed]
        for source in self._sources:
            leaders = np.full(source.group.max() + 2, len(source.group))
            np.minimum.at(leaders, source.group[source.value > 0], np.flatnonzero(source.value > 0))
            leader = np.where(source.group >= 0, self._local[leaders[source.group]], -1)
            own = np.nan_to_num([source.family, leader, *source.bounds()], posinf=-1)
            columns.append((own * (source.value > 0)).T)
        return distinct(np.column_stack(columns).astype(np.int64))[1]

    def _senses(self, states: np.ndarray) -> tuple[Any, ...]:
        sensing, found = self._rule.sensing, []
        starts, targets, weight_of = sensing.by_form
        for place in np.flatnonzero(self._form_of[states] >= 0).tolist():
            for layer, caps in enumerate(sensing.caps):
                form = self._form_of[states].flat[place]
                span = slice(*starts[layer * sensing.n_forms + form :][:2])
                found.append(
                    (place, caps[form], self._local[targets[span]].tobytes(), weight_of[span].tobytes())
                )
        return tuple(found)

    @cached_property
    def _slots(self) -> list[dict[Any, list[Noise]]]:
        """For each component, the noises of each count: a time, actions, and own states with weights."""
        matrix, found = self._observations.weights, [defaultdict[Any, list[Noise]](list) for _ in self.states]
        entries = list(zip(self._local[matrix.indices].tolist(), matrix.data.tolist(), strict=True))
        ends, owners = matrix.indptr.tolist(), self.of_observation.tolist()
        for item, first, end, component in zip(self._observations, ends, ends[1:], owners, strict=False):
            region = tuple(sorted(entry for entry in entries[first:end] if entry[0] >= 0))
            found[component][item.time, tuple(sorted(item.actions)), region].append(item.noise)
        return list(found)

    def forms(self, parameters: Sequence[Mapping[str, float]]) -> tuple[list[Form], str | None]:
        """Smallest first, and why any components have none.

        The supports hold at all these `parameters` or, if none are given, at any. Where counts may be many,
        exact observations are what keeps a graph small, so there they tell forms apart.
        """

        @cache
        def support(noise: Noise) -> tuple[float, float]:
            if noise.parameter_names and not parameters:
                return 0, math.inf
            lower, upper = zip(*(noise.support(each) for each in parameters or [{}]), strict=True)
            return min(lower), max(upper)

        @cache
        def joint(noises: tuple[Noise, ...]) -> tuple[float, float]:
            lower, upper = zip((0, math.inf), *map(support, noises), strict=True)
            return max(lower), min(upper)

        shapes, reason = defaultdict(list), None
        for component, states in sorted(enumerate(self.states), key=lambda pair: len(pair[1])):
            try:
                _check_size(len(states), self._steps)
                shapes[self._codes[states].tobytes(), self._senses(states)].append(component)
            except TooLarge as error:
                reason = reason or str(error)
        found = []
        for components in shapes.values():
            form, alike = self._form(components, joint), defaultdict(list)
            for component, own in zip(components, form.supports, strict=True):
                exact = own[:, 1] < math.inf
                alike[(own + 1)[exact].tobytes(), exact.tobytes()].append(component)
            apart = len(alike) > 1 and (form.grows or form.n_bounded > 6)
            found += [self._form(some, joint) for some in alike.values()] if apart else [form]
        return found, reason

    def _form(self, components: list[int], support: Any) -> Form:
        own, actions = self.states[components[0]], self._rule.sensing.structure.actions
        n = max(len(own), 1)  # a count of states that nobody can reach gets a state that stays empty
        states = np.array([self.states[c] if len(own) else [0] for c in components])
        outcomes, possible = np.zeros((n, len(actions), n), dtype=int), np.ones((n, len(actions)), dtype=bool)
        outcomes[: len(own)] = (self._children[own][..., None] == np.arange(n)).sum(axis=2)
        possible[: len(own)] = self._rule.possible[own]
        quotas = [quotas_of(source, own) for source in self._sources]
        slots = sorted({slot for component in components for slot in self._slots[component]})
        weights = np.zeros((len(slots), n), dtype=int)
        for row, (_, _, region) in zip(weights, slots, strict=True):
            row[[state for state, _ in region]] = [weight for _, weight in region]
        seen = [[tuple(self._slots[c].get(slot, ())) for slot in slots] for c in components]
        return Form(
            np.array(components),
            states,
            outcomes,
            possible,
            quotas + [[]] * (self._steps + 1 - len(quotas)),
            np.array([slot[0] for slot in slots], dtype=int),
            weights,
            np.array([np.isin(actions, slot[1]) for slot in slots], dtype=bool).reshape(-1, len(actions)),
            seen,
            np.array([list(map(support, each)) for each in seen], dtype=float).reshape(len(seen), -1, 2),
        )
