"""A few forward runs, which say how large the counts get and what agents typically sense."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abm_models import Model, ModelError
from abm_models.language.simulation import advance
from abm_models.language.structure import Structure, structure_at
from abm_models.language.tables import RuleTable, has_whole_readings
from polyabm.sampler.target.sources import sources_by_time

_EXPLODED = 200_000


@dataclass(frozen=True, eq=False)
class Pilot:
    """The largest counts that were seen, and what the agents sensed."""

    largest_cell: int
    largest_reading: int
    largest_population: int
    states: np.ndarray  # (n,), one for each occupied cell
    sensed: np.ndarray  # (n, K)
    times: np.ndarray

    def typical_rule(self, table: RuleTable) -> tuple[np.ndarray, np.ndarray]:
        """For each state and action: the mean probability, and the mean log-probability when it is taken.

        The second is the paper's approximation (its equation 28). Rows never seen get a little weight.
        """
        rows = table.rows_of(self.states, self.sensed, self.times)
        starts, block_of = table.blocks()
        sizes = np.diff(starts, append=len(table.probabilities))
        visits = np.bincount(rows, minlength=len(table.probabilities)) + np.repeat(1 / sizes, sizes)
        taken = visits[:, None] * table.probabilities
        logs = np.log(np.where(table.probabilities > 0, table.probabilities, 1))
        total = np.add.reduceat(taken, starts)
        mean_log = np.add.reduceat(taken * logs, starts) / np.where(total > 0, total, 1)
        return (total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300))[block_of], mean_log[block_of]


def run_pilot(models: Sequence[Model], structure: Structure, steps: int) -> Pilot:
    """Run the first model a few times. The seed is fixed, so that a problem does not depend on the user's.

    Runs end where they reach a reading at which the rule is invalid. The other models, which may be from far
    into the priors, only show whether that is a fault at all parameters.
    """
    pilot, fault = _pilot(models[0], structure, steps)
    if fault and all(_pilot(model, structure, steps)[1] for model in models[1:]):
        raise fault
    return pilot


def _pilot(model: Model, structure: Structure, steps: int) -> tuple[Pilot, ModelError | None]:
    rng, runs = np.random.default_rng(0), int(np.clip(100_000 // structure.space.size, 2, 64))
    largest = np.zeros(3, dtype=np.int64)
    states, sensed = [np.zeros(0, dtype=int)], [np.zeros((0, len(structure.sensors)), dtype=int)]
    times = states.copy()
    sources, fault = sources_by_time(model, structure.space, steps), None
    try:
        occupancy = sources[0].draw(runs, rng)
        for t in range(steps + 1):
            now = structure_at(model, structure, min(t, max(steps - 1, 0)))
            readings = (
                0 * largest
                if not has_whole_readings(structure)
                else np.minimum(now.forms @ occupancy.T, now.caps[:, None])
            )
            largest = np.maximum(largest, [occupancy.max(), readings.max(initial=0), occupancy.sum(1).max()])
            if t == steps or largest[0] > _EXPLODED:
                break
            batch, occupied = np.nonzero(occupancy)
            states.append(occupied)
            times.append(np.full(len(occupied), t))
            sensed.append(now.sense(occupancy, batch, occupied))
            occupancy = advance(model, structure, occupancy, sources.get(t + 1), rng, t)[0]
    except ModelError as error:
        fault = error
    cell, reading, population = largest.tolist()
    seen = np.concatenate(states), np.concatenate(sensed), np.concatenate(times)
    return Pilot(cell, reading, population, *seen), fault
