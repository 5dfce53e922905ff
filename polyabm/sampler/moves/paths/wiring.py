"""Who senses whom: the panels, and the keys under which a step's weights are remembered.

A *neighbourhood* is a set of groups and forms that sense nothing outside it, such as a pen. The weights of an
agent's ways depend only on what the others there count for and do. Where they do few kinds of thing, a hash
of that finds the weights again, in any neighbourhood that is wired alike.
"""

from typing import NamedTuple

import numpy as np

from abm_models.language.compiled.programs import distinct_rows
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.support.records import pack, range_starts
from polyabm.sampler.moves.paths.arrays import GONE, Roster, Wiring
from polyabm.sampler.moves.paths.hashes import hashed, summed
from polyabm.sampler.moves.paths.programs import linear_actions
from polyabm.sampler.moves.paths.roster import components, places_of
from polyabm.sampler.moves.paths.sensing import CACHED_READINGS

_MOST_KINDS = 24  # of thing that the agents of a neighbourhood do, if its steps are to be remembered
_WIDEST_BLOCK = 64
_MOST_CACHED = 1 << 15


class _Keys(NamedTuple):
    ways: np.ndarray  # (S, A): what an agent adds to its neighbourhood's context
    context: np.ndarray  # (groups,): the neighbourhood, from 1; 0 for all whose steps are not remembered
    signatures: np.ndarray  # (groups,)


def _neighbourhoods(group: np.ndarray, sensing: Sensing, reads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each group and each form."""
    n, links = group.max() + 1, sensing.by_source
    states, sensors = np.nonzero(reads >= 0)
    states, forms = np.append(states, _counted(sensing)), np.append(reads[states, sensors], links.targets)
    found = components(n + sensing.n_forms, group[states], n + forms)
    return found[:n], found[n:]


def _counted(sensing: Sensing) -> np.ndarray:
    """The state that each link by source counts."""
    starts = sensing.by_source.starts
    return np.repeat(np.arange(len(starts) - 1) % len(sensing.form_of), np.diff(starts))


def _keys(roster: Roster, rule: CompiledRule, sensing: Sensing, reads: np.ndarray, free: np.ndarray) -> _Keys:
    """`free` has the groups that no tally weighs. Forms are known by their rank in their neighbourhood."""
    size, n_actions, links = roster.n_states, roster.n_actions, sensing.by_source
    group = roster.group_of[roster.first_way // n_actions]
    of_group, of_form = _neighbourhoods(group, sensing, reads)
    n, order = max(of_group.max(), of_form.max(initial=0)) + 1, np.argsort(of_form, kind="stable")
    rank = np.append(np.argsort(order) - range_starts(of_form, n)[of_form], -1)
    counts_for = summed(_counted(sensing), hashed(rank[links.targets], links.weight_of), size)
    behaves = hashed(rule.classes, *rank[reads].T)
    watching = (reads >= 0).any(axis=1, keepdims=True)
    ways = counts_for[:, None] + watching * hashed(behaves[:, None], np.arange(n_actions))

    neighbourhood = np.repeat(of_group[group], n_actions)
    kinds = np.bincount(neighbourhood[np.unique(hashed(neighbourhood, ways.ravel()), return_index=True)[1]])
    small = roster.groups["size"] * n_actions <= _WIDEST_BLOCK
    recalled = free & small & (kinds[of_group] <= _MOST_KINDS) & (len(sensing.caps) == 1)
    keyed = np.isin(of_group, of_group[recalled])

    places = places_of(roster)[roster.first_way // n_actions]
    own = summed(group, hashed(places, behaves, counts_for), len(of_group))
    caps = summed(of_form, hashed(rank[:-1], sensing.caps[0].view(np.int64), sensing.sensor_of), n)
    signatures = np.where(recalled, hashed(own, roster.groups["size"], caps[of_group]) | 1, 0)
    context = np.unique(np.append(np.where(keyed, of_group, -1), -1), return_inverse=True)[1][:-1]
    return _Keys(ways * keyed[group, None], context, signatures)


def _panels(
    rule: CompiledRule, states: np.ndarray, reads: np.ndarray, linear: np.ndarray, steps: int
) -> tuple[np.ndarray, int]:
    """Their records, given a state of each; and the length of the cache, which a class's panels share."""
    used, real = reads >= 0, np.array(rule.structure.real, dtype=bool)
    only = np.where(used.sum(axis=1) == 1, used @ np.arange(used.shape[1]), -1)
    first, shelf = distinct_rows(np.stack([rule.classes[states], only], axis=1))
    row = CACHED_READINGS * len(rule.structure.actions)
    wanted = (used.sum(axis=1) <= 1) & ~(used & real).any(axis=1)
    lengths = np.where(np.bincount(shelf, wanted) > 0, row * np.where(rule.timed[states[first]], steps, 1), 0)
    ends = np.cumsum(lengths)
    cache = np.where(wanted & (ends <= _MOST_CACHED)[shelf], (ends - lengths)[shelf], -1)
    records = pack(
        state=states,
        only=only,
        linear=np.where(only >= 0, linear, -1),
        cache=cache,
        stride=row * rule.timed[states],
    )
    return records, int(ends[ends <= _MOST_CACHED].max(initial=0))


def _ways(roster: Roster, panel_of: np.ndarray, keys: _Keys) -> np.ndarray:
    node, action = np.divmod(np.arange(len(roster.children)), roster.n_actions)
    state, group = roster.states[node], roster.group_of[node]
    return pack(
        ("key",),
        key=np.where(state == GONE, 0, keys.ways[state, action]),
        context=keys.context[group] * (roster.steps + 1),
        state=state,
        place=places_of(roster)[node],
        action=action,
        group=group,
        panel=panel_of[state],
    )


def lay_out_wiring(roster: Roster, rule: CompiledRule, sensing: Sensing, tallied: np.ndarray) -> Wiring:
    """`tallied` has the groups whose steps also depend on tallies."""
    reads, links = np.where(rule.reads, sensing.form_of, -1), sensing.by_source
    states, panel_of = distinct_rows(np.column_stack([rule.classes, reads]))
    keys = _keys(roster, rule, sensing, reads, ~tallied)
    # A slope saves nothing where steps are remembered, and a cap bends it.
    recalled = keys.signatures[roster.group_of[roster.first_way[states] // roster.n_actions]] != 0
    capped = np.append(np.isfinite(sensing.caps).any(axis=0), False)[reads[states]].any(axis=1)
    linear = np.where(recalled | capped, -1, linear_actions(rule)[states])
    panels, n_cached = _panels(rule, states, reads[states], linear, roster.steps)
    panel, sensor = np.nonzero(reads[states] >= 0)
    forms, real = reads[states][panel, sensor], np.array(rule.structure.real, dtype=bool)
    alone = (np.bincount(forms)[forms] == 1) & (panels["only"][panel] >= 0) & real[sensor] & ~capped[panel]
    lone = np.full(sensing.n_forms, -1)
    lone[forms[alone]] = panel[alone]
    times = np.arange(roster.steps + 1)
    n_weights = links.weight_of.max(initial=-1) + 1
    return Wiring(
        n_sensors=len(real),
        n_forms=sensing.n_forms,
        n_weights=n_weights,
        any_linear=bool((panels["linear"] >= 0).any()),
        n_cached=n_cached,
        ways=_ways(roster, panel_of, keys),
        panels=panels,
        panel_forms=reads[states].astype(np.int32).ravel(),
        reader_start=range_starts(forms, sensing.n_forms),
        readers=panel[np.argsort(forms, kind="stable")].astype(np.int32),
        lone_reader=lone.astype(np.int32),
        sensor_of=sensing.sensor_of.astype(np.int32),
        real=real,
        layer_of=sensing.layer_of.astype(np.int64),
        caps=sensing.caps.ravel(),
        column_start=links.starts,
        column_form=links.targets,
        column_amount=(links.weight_of + n_weights * real[sensing.sensor_of[links.targets]]).astype(np.int32),
        row_start=sensing.by_form.starts,
        row_state=sensing.by_form.targets,
        row_weight=sensing.by_form.weight_of,
        signatures=keys.signatures,
        time_keys=hashed(times if rule.uses_time else times == roster.steps),
    )
