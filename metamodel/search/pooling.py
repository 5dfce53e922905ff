"""The whole runs in a window, pooled into a synthetic likelihood, and what became of those that failed."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metamodel.inference.cautions import Caution
from metamodel.inference.synthetic import Synthetic, fewest_runs
from metamodel.search.history import History
from metamodel.search.space import Window

_TOLERATED = 0.05  # the share of the runs in the window that may fail


@dataclass(frozen=True, eq=False)
class Pool:
    """All the working points so far, and the rows of their runs. That of a failed run is empty."""

    history: History
    window: Window
    points: np.ndarray
    rows: list[np.ndarray]

    @classmethod
    def of(cls, history: History, window: Window) -> "Pool":
        return cls(history, window, *history.simulations())

    @cached_property
    def inside(self) -> np.ndarray:
        return self.window.contains(self.points)

    @cached_property
    def used(self) -> np.ndarray:
        return self.inside & np.array([len(row) > 0 for row in self.rows], bool)

    @cached_property
    def table(self) -> np.ndarray:
        """The rows that are used."""
        return np.array([self.rows[index] for index in np.flatnonzero(self.used)])

    @cached_property
    def likelihood(self) -> Synthetic | None:
        """In the window's own coordinates; None if it holds too few runs."""
        assert self.history.settings.compared is not None
        if self.used.sum() < fewest_runs(self.points.shape[1]):
            return None
        observed = np.array(self.history.settings.compared["observed"])
        return Synthetic.of(
            self.window.local(self.points[self.used]), self.table[:, : len(observed)], observed
        )

    def totals(self) -> np.ndarray:
        """Each run's log-likelihood: minus infinity if it failed, and otherwise NaN outside the window."""
        found = np.array([np.nan if len(row) else -np.inf for row in self.rows])
        found[self.used] = self.likelihood.of_each_run() if self.likelihood else -np.inf
        return found

    def failures(self) -> str:
        """In words, how many runs failed and why; empty if none did."""
        space, places, counts = self.history.settings.space, dict[str, str](), Counter[str]()
        for each in self.history.rounds:
            for position, message in sorted(each.failures.items()):
                values = space.named(each.points[position]).items()
                places.setdefault(message, ", ".join(f"{name} = {value:.6g}" for name, value in values))
                counts[message] += 1
        told = [f"{n:,} (as at {places[message]}): {message}" for message, n in counts.most_common(3)]
        return (
            f"{counts.total():,} of {len(self.rows):,} runs failed and are left out. {'. '.join(told)}"
            * bool(told)
        )

    def faults(self, likely: np.ndarray) -> tuple[Caution, ...]:
        """Why the result is not to be trusted, given some working points that fit the data best."""
        assert self.likelihood is not None and self.history.settings.compared is not None
        found = self.likelihood.cautions(self.window.local(likely), self.history.settings.compared["names"])
        if (share := 1 - self.used.sum() / self.inside.sum()) <= _TOLERATED:
            return found
        message = (
            f"{share:.0%} of the runs near the estimate failed, and leaving them out may bias it; mend the "
            "cause, or keep the parameters away from such values"
        )
        return (*found, Caution("many_failed_runs", message))
