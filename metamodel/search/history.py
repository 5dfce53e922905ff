"""Everything that a calibration has planned and simulated. Results and next steps depend on nothing else."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metamodel.search.space import Space, Window

BY_FUNCTION = "a function"  # the `simulator` of a calibration that runs no filter of ours
BY_RUNS, FOR_POSTERIOR = "whole runs, by a synthetic likelihood", "whole runs, gathered for a posterior"
DESIGNS = ("windows", "points")
_PATIENCE = 30


@dataclass(frozen=True)
class Settings:
    """A calibration's arguments. `entropy` and `spawn_key` are those of its seed."""

    space: Space
    model: str
    simulator: str  # how each log-likelihood was simulated, in words
    entropy: int | list[int]
    spawn_key: list[int]
    n_points: int
    max_points: int
    sampling: str
    block_size: int | None
    n_data_sets: int
    design: str = "windows"
    compared: dict[str, Any] | None = (
        None  # for whole runs: the summaries' `names`, and their `observed` values
    )

    def seed(self, *key: int) -> np.random.SeedSequence:
        """A stream of its own for each key, so that no result depends on the order of the work."""
        return np.random.SeedSequence(self.entropy, spawn_key=(*self.spawn_key, *key))


@dataclass(eq=False)
class Round:
    """A batch of simulations at working `points`, with the `results` that have arrived, by position.

    A round of the search is meant to bring its `window` up to `aim` points. In a round with `data_sets`, the
    points are shared out in order among that many new data sets, simulated at the window's centre. A whole
    run that failed has an empty result, and its reason among the `failures`.
    """

    window: Window
    aim: int
    points: np.ndarray
    data_sets: int = 0
    results: dict[int, np.ndarray] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)

    @property
    def pending(self) -> list[int]:
        return [position for position in range(len(self.points)) if position not in self.results]

    @property
    def hopeless(self) -> bool:
        """Whether its first runs all failed, which is more likely a fault than bad values."""
        return all(position in self.failures for position in range(min(len(self.points), _PATIENCE)))

    def data_set(self, position: int) -> int:
        return position * self.data_sets // len(self.points)


@dataclass(eq=False)
class History:
    """The settings, the rounds in order, and the fingerprints of the model and data."""

    settings: Settings
    rounds: list[Round] = field(default_factory=list)
    fingerprints: dict[str, Any] = field(default_factory=dict)

    @property
    def search(self) -> list[Round]:
        """The rounds that used the real data."""
        return [each for each in self.rounds if not each.data_sets]

    @property
    def replicates(self) -> list[Round]:
        """The rounds of simulated data since the estimate last changed."""
        last = max((index for index, each in enumerate(self.rounds) if not each.data_sets), default=-1)
        return self.rounds[last + 1 :]

    def simulations(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The (M, d) points simulated with the real data, and each one's log-likelihoods."""
        done = [(each, position) for each in self.search for position in sorted(each.results)]
        points = np.array([each.points[position] for each, position in done])
        rows = [each.results[position] for each, position in done]
        return points.reshape(-1, len(self.settings.space.names)), rows
