"""What a model's declarations prove about groups of agents: their sizes, and which are single individuals.

The rule is not consulted, so an action counts as possible wherever it is declared.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abm_models.language.model import Model
from abm_models.language.starts import Source
from abm_models.language.states import StateSpace
from abm_models.language.structure import Structure, source_of, structure_of
from abm_models.support.jit import kernel


def _moves(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The state of each actor, and that of each agent that results."""
    parents, actions, slots = np.nonzero((structure.children >= 0) & ~structure.leaves_space[..., None])
    return parents, structure.children[parents, actions, slots]


def changing_coordinates(structure: Structure) -> list[str]:
    """The coordinates that some action changes."""
    (parents, children), codes = _moves(structure), structure.space.agents().codes
    return [name for name, code in codes.items() if (code[parents] != code[children]).any()]


def status_coordinate(structure: Structure) -> str | None:
    """The coordinate that a test asks about: the kind or `status`, or else the only one that changes."""
    space, changing = structure.space, changing_coordinates(structure)
    named = [name for name in (space.kind, "status") if name in space.names]
    if not named:
        return changing[0] if len(changing) == 1 else None
    return next((name for name in named if name in changing), named[-1])


def _entering(source: Source, members: sparse.csr_array) -> np.ndarray:
    """The least and the greatest number of agents that a source puts into each group."""
    lower, upper = source.bounds()
    grouped = np.flatnonzero(source.group >= 0)
    # Where a source shares out a total, a group gets at least what the other states cannot hold.
    totals = np.rint(np.bincount(source.group[grouped], source.value[grouped]))
    room = sparse.csr_array((upper[grouped], (grouped, source.group[grouped])), (len(upper), len(totals)))
    inside = (members @ room).tocoo()
    outside = room.sum(axis=0)[inside.col] - inside.data
    shared = np.maximum(totals[inside.col] - outside, 0), np.minimum(totals[inside.col], inside.data)
    return np.array([
        members @ np.where(source.group < 0, own, 0) + np.bincount(inside.row, share, members.shape[0])
        for own, share in zip((lower, upper), shared, strict=True)
    ])  # fmt: skip


def entered(
    model: Model, space: StateSpace, members: sparse.csr_array, times: np.ndarray | int
) -> np.ndarray:
    """Bounds (2, groups) on the agents that start in each group, or arrive there by its time."""
    sizes = np.zeros((2, members.shape[0]))
    last = 0 if type(model).arrivals is Model.arrivals else int(np.max(times, initial=0))
    for time in range(last + 1):
        if (source := source_of(model, space, time)) is not None:
            sizes += np.where(time <= times, _entering(source, members), 0)
    return sizes


def turnover(structure: Structure, members: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Whether actions can take agents out of each group, and whether they can add any."""
    (parents, children), size = _moves(structure), structure.space.size
    moves = sparse.csr_array((np.ones(len(parents)), (parents, children)), (size, size))
    within = (members @ moves).multiply(members).sum(axis=1)
    offspring = np.where(structure.leaves_space, 1, (structure.children >= 0).sum(axis=2))
    loses = (members @ moves.sum(axis=1) > within) | (members @ (offspring == 0).any(axis=1) > 0)
    gains = (members @ moves.sum(axis=0) > within) | (members @ (offspring > 1).any(axis=1) > 0)
    return loses, gains


def group_sizes(model: Model, members: sparse.csr_array, times: np.ndarray | int) -> np.ndarray:
    """Bounds (2, groups) on the agents in each group at its time. `members` marks each one's states by 1."""
    structure, members = structure_of(model), members.astype(float)
    (least, most), (loses, gains) = (
        entered(model, structure.space, members, times),
        turnover(structure, members),
    )
    return np.array([np.where(loses, 0, least), np.where(gains, np.inf, most)])


def _positions(space: StateSpace, names: tuple[str, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each state's flat position among the labels of some coordinates, and their shape."""
    codes, shape = space.agents().codes, tuple(len(space.labels[name]) for name in names)
    return np.asarray(np.ravel_multi_index([codes[name] for name in names], shape)), shape


def _tell_apart(model: Model, names: tuple[str, ...], steps: int) -> bool:
    """Whether at most one agent ever has each combination of these coordinates' labels."""
    label, shape = _positions(structure_of(model).space, names)
    entries = np.ones(len(label)), (label, np.arange(len(label)))
    members = sparse.csr_array(entries, (math.prod(shape), len(label)))
    return bool((group_sizes(model, members, steps)[1] <= 1).all())


@kernel
def _count_entries(occupancy: np.ndarray, slot_of: np.ndarray, entries: np.ndarray) -> None:
    entered = np.zeros(entries.shape[1], np.bool_)
    for time in range(occupancy.shape[0]):
        for state in range(occupancy.shape[1]):
            if occupancy[time, state] != 0 and not entered[slot_of[state]]:
                entered[slot_of[state]] = True
                entries[time, slot_of[state]] += 1


@dataclass(frozen=True, eq=False)
class Individuals:
    """Agents that can be followed through time: no action changes the coordinates `names`, and no two agents
    share their labels. A slot is one individual in one status, numbered in C order.
    """

    names: tuple[str, ...]
    status: str
    slot_of: np.ndarray  # (states,)

    @classmethod
    def of(cls, model: Model, steps: int) -> "Individuals | None":
        """Those of a run of `steps` steps, by the fewest coordinates that do, if the model has any."""
        structure = structure_of(model)
        space, status = structure.space, status_coordinate(structure)
        changing = changing_coordinates(structure)
        names = tuple(name for name in space.names if name not in (status, *changing))
        if status is None or not names or not _tell_apart(model, names, steps):
            return None
        for spare in sorted(names, key=lambda name: len(space.labels[name])):
            fewer = tuple(name for name in names if name != spare)
            if fewer and len(space.labels[spare]) > 1 and _tell_apart(model, fewer, steps):
                names = fewer
        return cls(names, status, _positions(space, (*names, status))[0])

    def blank(self, n_times: int) -> np.ndarray:
        """For `count`. The last row, past the times, holds the number of trajectories counted."""
        return np.zeros((n_times + 1, int(self.slot_of.max()) + 1), dtype=np.int32)

    def count(self, occupancy: np.ndarray, entries: np.ndarray) -> None:
        """Add one for each slot, at the first time that an occupancy (time, states) fills it."""
        _count_entries(occupancy, self.slot_of, entries)
        entries[-1] += 1
