"""The stretches of each path that the agent's own observations leave open. The rest need never be drawn."""

import numpy as np
from scipy import sparse

from abm_models.support.records import pack
from polyabm.sampler.moves.paths.arrays import Roster
from polyabm.sampler.moves.paths.roster import places_of


def _beginnings(roster: Roster) -> np.ndarray:
    """(T + 1, places of all groups): where an agent can start or arrive, or be missing from then on."""
    begins, slots = np.zeros((roster.steps + 1, len(roster.states)), dtype=bool), roster.slots
    time, state = np.divmod(roster.roots["cell"], roster.n_states)
    begins[time, roster.first_way[state] // roster.n_actions] = True
    optional = slots[slots["optional"] > 0]
    groups = roster.groups[optional["group"]]
    begins[optional["time"], groups["first_way"] // roster.n_actions + groups["size"] - 1] = True
    return begins


def _choices(roster: Roster, allowed: np.ndarray) -> np.ndarray:
    """(T + 1, groups): the number of ways that lie on a path through the `allowed` places."""
    ways, n = np.flatnonzero(roster.possible), len(roster.states)
    source = ways // roster.n_actions
    reached = source - places_of(roster)[source] + roster.children[ways]
    links = sparse.csr_array((np.ones(len(ways)), (source, reached)), shape=(n, n))
    alive, backward = _beginnings(roster) & allowed, links.T.tocsr()
    for t in range(1, roster.steps + 1):
        alive[t] |= (backward @ alive[t - 1] > 0) & allowed[t]
    choices = np.zeros((roster.steps + 1, len(roster.groups)))
    for t in reversed(range(roster.steps + 1)):
        onward = alive[t] * (links @ alive[t + 1] if t < roster.steps else 1)
        alive[t], choices[t] = onward > 0, np.bincount(roster.group_of, onward)
    return choices


def open_windows(roster: Roster, patterns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Records of slot, first and end. `factors` says which of the patterns' factors can be positive."""
    times, slots = roster.steps + 1, roster.slots
    of_group = np.zeros((len(roster.groups), times), dtype=np.int32)
    of_group[slots["group"]] = patterns.reshape(-1, times)
    allowed = factors[of_group[roster.group_of].T + places_of(roster)]
    fixed = (_choices(roster, allowed) == 1) & (roster.groups["solitary"] > 0)
    is_open = ~fixed.T[slots["group"]] & (np.arange(times) >= slots["time"][:, None])
    edges = np.diff(is_open.astype(np.int8), prepend=0, append=0)
    slot, first = np.nonzero(edges > 0)
    return pack(slot=slot, first=first, end=np.nonzero(edges < 0)[1])
