"""The vector of counts that stands for a trajectory."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abm_models import Model, Observations, Trajectory
from abm_models.language.structure import structure_of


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

    def counts(self, trajectory: Trajectory) -> np.ndarray:
        """The vector that stands for a trajectory."""
        counts = np.zeros(self.size, dtype=np.int32)
        occupancy, events, roots = self.split(counts)
        occupancy[:] = roots[:] = trajectory.occupancy.reshape(occupancy.shape)
        events[:] = trajectory.actions.reshape(events.shape)
        outcomes = structure_of(trajectory.model).outcomes
        roots[1:] -= events.reshape(self.steps, outcomes.shape[0]) @ outcomes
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
