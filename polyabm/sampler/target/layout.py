"""A trajectory's two forms: sparse rows, and one dense vector of counts.

The rows (time, state, action, count) are sorted, and have no count of 0. At the last time the action is -1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abm_models import Model, Observations, Trajectory
from abm_models.language.structure import Structure, structure_of

NO_ACTION = -1


@dataclass(frozen=True)
class Layout:
    """Positions in the vector `[occupancy | events | roots]`.

    A cell is a time and a state, numbered `time * n_states + state`. Its occupancy is the number of agents
    there; its events count the agents that take each action; its roots are those that start or arrive there.
    """

    steps: int
    n_states: int
    n_actions: int

    @property
    def n_cells(self) -> int:
        """The number of cells, which is also where the events begin."""
        return (self.steps + 1) * self.n_states

    @property
    def n_acting(self) -> int:
        """The number of cells before the last time."""
        return self.steps * self.n_states

    @property
    def first_root(self) -> int:
        """Where the roots begin."""
        return self.n_cells + self.n_acting * self.n_actions

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.first_root + self.n_cells

    def split(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of the occupancy (T + 1, S), the events (T, S, A) and the roots (T + 1, S)."""
        return (
            counts[: self.n_cells].reshape(self.steps + 1, self.n_states),
            counts[self.n_cells : self.first_root].reshape(self.steps, self.n_states, self.n_actions),
            counts[self.first_root : self.size].reshape(self.steps + 1, self.n_states),
        )

    def cell_of(self, positions: np.ndarray) -> np.ndarray:
        """The cell that each position belongs to."""
        of_event = np.where(positions < self.n_cells, positions, (positions - self.n_cells) // self.n_actions)
        return np.where(positions >= self.first_root, positions - self.first_root, of_event)

    def trajectory(self, model: Model, counts: np.ndarray) -> Trajectory:
        """A copy of the counts, as a trajectory."""
        shape, (occupancy, events, _) = structure_of(model).space.shape, self.split(counts.copy())
        return Trajectory(
            model,
            occupancy.reshape(self.steps + 1, *shape),
            events.reshape(self.steps, *shape, self.n_actions),
        )

    def rows_at(self, positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """A row for each position of an event, or of a cell at the last time."""
        action = np.where(positions < self.n_cells, NO_ACTION, (positions - self.n_cells) % self.n_actions)
        return np.stack(
            [*np.divmod(self.cell_of(positions), self.n_states), action, counts], axis=1, dtype=np.int32
        )

    def rows(self, counts: np.ndarray) -> np.ndarray:
        """The rows that a vector stands for."""
        positions = self.n_acting + np.flatnonzero(counts[self.n_acting : self.first_root])
        positions = np.roll(positions, -np.searchsorted(positions, self.n_cells))
        return self.rows_at(positions, counts[positions])

    def counts(self, rows: np.ndarray, structure: Structure) -> np.ndarray:
        """The vector that some rows stand for. The agents that no event accounts for are roots."""
        counts, (time, state, action, count) = np.zeros(self.size, dtype=np.int32), rows.T
        occupancy, events, roots = self.split(counts)
        np.add.at(occupancy, (time, state), count)
        roots[:] = occupancy
        time, state, action, count = rows[action != NO_ACTION].T
        events[time, state, action] = count
        event, slot = np.nonzero((children := structure.children[state, action]) >= 0)
        np.subtract.at(roots, (time[event] + 1, children[event, slot]), count[event])
        return counts

    def counted(self, observations: Observations) -> sparse.csr_array:
        """The matrix that takes the vector to each observation's true count."""
        entries, mask = observations.weights.tocoo(), observations.action_mask()
        cells = observations.times[entries.row] * self.n_states + entries.col
        plain = np.flatnonzero(mask.sum(axis=1)[entries.row] == 0)
        acting, action = np.nonzero(mask[entries.row])
        chosen = np.concatenate([plain, acting])
        positions = np.concatenate([cells[plain], self.n_cells + cells[acting] * self.n_actions + action])
        return sparse.csr_array(
            (entries.data[chosen], (entries.row[chosen], positions)), shape=(len(observations), self.size)
        )
