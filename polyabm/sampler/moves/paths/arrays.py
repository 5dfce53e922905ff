"""The arrays that the kernels of path moves read, for S states, A actions, K sensors, F forms and T steps.

A *group* is a set of states that no action leaves. Its states are numbered as *places*, with one more for
being gone if an agent can die or never come. A *way* is a place and an action; at the last time the action is
0. A *slot* holds one agent's path, which is a way for each time. A *panel* is a set of states that follow the
same rule and read the same forms, so that all its agents make one term of the density.
"""

from dataclasses import dataclass

import numpy as np

from abm_models.support.bundle import Bundle
from abm_models.support.records import record_type

GONE = -1  # in place of a state
SMALL = 1e-60  # below which a filter's weights are rescaled
NOW = record_type(
    i8="address age held faults remembered invalid_state invalid_time",
    f8="work ledger penalty unit largest",
)
RECENT = record_type(i8="stamp before_units after_units", f8="before after")


@dataclass(frozen=True, eq=False)
class Roster:
    """The agents, and where they can go."""

    steps: int
    n_states: int
    n_actions: int
    first_event: int  # in the vector of counts
    first_root: int
    groups: np.ndarray  # records: first_way, size, solitary (it never holds two agents), binary
    children: np.ndarray  # (ways,): the next place
    possible: np.ndarray  # (ways,): false only where that is proved
    first_way: np.ndarray  # (S,)
    states: np.ndarray  # of all groups' places in turn
    group_of: np.ndarray  # the same
    slots: np.ndarray  # records: group, time, first_root, end_root, optional, peers, peers_left
    roots: np.ndarray  # records, by quota: cell, place, source


@dataclass(frozen=True, eq=False)
class Wiring:
    """Who senses whom. The links are those of `Sensing`, by source and by form."""

    n_sensors: int
    n_forms: int
    n_weights: int
    any_linear: int
    n_cached: int
    ways: np.ndarray  # records: state, place, action, group, panel, context, key
    panels: np.ndarray  # records: state, only (the one sensor that it reads, or -1), linear, cache, stride
    panel_forms: np.ndarray  # (panels, K): -1 where the reading cannot matter
    reader_start: np.ndarray  # (F + 1,), into the panels that read each form ...
    readers: np.ndarray
    lone_reader: np.ndarray  # (F,): the one panel that reads a real form with no cap, and no other; or -1
    sensor_of: np.ndarray  # (F,)
    real: np.ndarray  # (K,)
    layer_of: np.ndarray  # (T,)
    caps: np.ndarray  # (layers, F)
    column_start: np.ndarray
    column_form: np.ndarray
    column_amount: np.ndarray  # an index into `amounts`
    row_start: np.ndarray
    row_state: np.ndarray
    row_weight: np.ndarray  # an index into `weights`
    signatures: np.ndarray  # (groups,): equal for groups that are wired alike; 0 if steps are not remembered
    time_keys: np.ndarray  # (T + 1,)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The observations. Those of one solitary agent at one time are its own, and the rest are tallies."""

    patterns: np.ndarray  # (slots, T + 1): where the factors of an agent's own observations begin
    pattern_start: np.ndarray  # the distinct values of that, and the end
    term_start: np.ndarray  # for each factor, into its entries of `likelihood` ...
    terms: np.ndarray
    tallies: np.ndarray  # records: lower, upper, offset, spans (it counts at several times)
    tally_start: np.ndarray  # for each position in the counts, into ...
    tally_entries: np.ndarray  # records: tally, weight
    tallied: np.ndarray  # (groups,): whether a tally of one time counts any of its agents
    upper: np.ndarray  # bounds on the counts; empty if none can bind
    windows: np.ndarray  # records: slot, first, end. Outside these times the observations fix the path.
    partners: np.ndarray  # records: slot, and the first and the end of those of its shape, for moves of pairs


@dataclass(frozen=True, eq=False)
class Paths(Roster, Wiring, Evidence, Bundle):
    """One chain's view of all that, with what follows from its parameters and its counts."""

    width: int  # of a row of `constants`
    remembered_width: int  # of a block in `memory`
    constants: np.ndarray
    parameters: np.ndarray
    weights: np.ndarray  # the sensors' distinct weights
    amounts: np.ndarray  # the same as whole numbers: as they are, and then in multiples of `now.unit`
    odds: np.ndarray  # (sources,)
    likelihood: np.ndarray
    factors: np.ndarray

    counts: np.ndarray  # the position's own
    known: np.ndarray  # the counts that the books agree with
    path: np.ndarray  # (slots, T + 1)
    readings: np.ndarray  # (T, F), not capped
    taken: np.ndarray  # (T, panels, A)
    exposure: np.ndarray  # (T, F): the slope in the reading of the terms that are linear in it
    curved: np.ndarray  # (T, F): how many agents' terms are not
    contexts: np.ndarray  # (neighbourhoods, T + 1): a hash of all that the agents there count for and do
    values: np.ndarray  # (tallies,)

    cached: np.ndarray  # the rule's log-probabilities at small whole readings; positive until known
    recent: np.ndarray  # (T, F): a lone reader's last two probabilities, stamped with `now.age` + its action
    memory: np.ndarray  # records: key, block
    blocks: np.ndarray  # the weights of a step's ways: one for each time, and then those in `memory`
    block_of: np.ndarray  # (T + 1,)
    onward: np.ndarray  # (T + 2, places): the weight of all that can follow
    mass: np.ndarray  # (T + 1, places): the same, without own observations and rescaling
    entry: np.ndarray  # (places,): the weight of beginning a window there
    scores: np.ndarray  # (places, A)
    faults: np.ndarray  # (places, A)
    draft: np.ndarray  # (2, T + 1)
    changed: np.ndarray  # (T + 1,): the times at which a draft differs
    probabilities: np.ndarray  # (A,)
    sensed: np.ndarray  # (K,)
    change: np.ndarray  # (K,)
    invalid: np.ndarray  # (K,): readings at which the rule was invalid
    stale: np.ndarray  # (groups,)
    stream: np.ndarray
    now: np.ndarray  # one record of type NOW
