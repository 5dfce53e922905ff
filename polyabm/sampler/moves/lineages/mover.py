"""A forest as one chain uses it: load the counts, move, and store them again."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from polyabm.sampler.moves.lineages import sweep
from polyabm.sampler.moves.lineages.arrays import Forest, with_room, working_copy
from polyabm.sampler.moves.lineages.counts import plant, read_counts
from polyabm.sampler.moves.lineages.edits import clear
from polyabm.sampler.moves.lineages.schedule import visits
from polyabm.sampler.target import Problem

_WIDEST_BRIDGE = 16  # cells in one generation of the forward pass
_LONGEST_BRIDGE = 12


def longest_bridge(problem: Problem) -> int:
    """The longest bridge whose forward pass stays cheap, judged from a few states."""
    layout, links = problem.layout, problem.structure.outcomes.tocoo()
    step = sparse.csr_array(
        (links.data > 0, (links.row // layout.n_actions, links.col)), shape=2 * (layout.n_states,)
    )
    reached = step[np.linspace(0, layout.n_states - 1, 20).astype(int)]
    length = 1
    while length < min(layout.steps, _LONGEST_BRIDGE) and reached.nnz <= 20 * _WIDEST_BRIDGE:
        reached, length = reached @ step, length + 1
    return length


def make_mixture(
    problem: Problem, rates: Mapping[str, float], minor_rates: Mapping[str, float]
) -> np.ndarray:
    """A mixture from rates by the moves' names. That of swapping roots is for each expected root."""
    mixture = np.zeros(len(sweep.MOVES), sweep.MIXTURE)
    mixture["rate"] = [rates.get(name, 0) for name in sweep.MOVES]
    mixture["minor_rate"] = [minor_rates.get(name, 0) for name in sweep.MOVES]
    mixture["rate"][sweep.SWAP_ROOT] *= problem.sources.mean.sum()
    mixture["longest"] = longest_bridge(problem)
    return mixture


class Forester:
    """Owns one working forest, and a copy of the mixture that counts what the moves do."""

    def __init__(self, problem: Problem, template: Forest, mixture: np.ndarray) -> None:
        self.layout = problem.layout
        self.forest = with_room(working_copy(template), 0)
        self.mixture = mixture.copy()
        self._visits = template.blocks

    @property
    def violation(self) -> int:
        """The forest's distance from feasibility."""
        return int(self.forest.now["violation"][0])

    @property
    def n_agents(self) -> int:
        """The number of agents, counted once for each time."""
        return int(self.forest.now["n_living"][0])

    def _flat_parts(self, counts: np.ndarray) -> list[np.ndarray]:
        return [part.reshape(-1) for part in self.layout.split(counts)]

    def load(self, counts: np.ndarray, rng: np.random.Generator) -> None:
        """Draw a forest that has these counts."""
        occupancy, events, roots = self._flat_parts(counts)
        clear(self.forest)
        self.forest = with_room(self.forest, int(occupancy.sum()))
        plant(self.forest, rng, events, roots)

    def store(self, counts: np.ndarray) -> None:
        """Write the forest's counts."""
        counts[: self.layout.size] = 0
        read_counts(self.forest, *self._flat_parts(counts))

    def sweep(self, rng: np.random.Generator, n_sweeps: int, penalty: float = sweep.FORBIDDING) -> None:
        """Offer moves to every agent, `n_sweeps` times."""
        if len(self._visits) != n_sweeps * len(self.forest.blocks):
            self._visits = visits(self.forest.blocks, n_sweeps)
        blocks = self._visits
        while len(blocks):
            self.forest = with_room(self.forest, self.n_agents)
            blocks = blocks[sweep.run_sweeps(self.forest, rng, self.mixture, blocks, penalty) :]

    def insert(self, rng: np.random.Generator, cells: np.ndarray, tries: int, as_roots: bool) -> None:
        """Try to add an agent to each of the cells."""
        while len(cells := cells[sweep.insert_agents(self.forest, rng, cells, tries, as_roots) :]):
            self.forest = with_room(self.forest, self.n_agents)
