"""What a stream carries from one window to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from abm_models import Observation
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.particles import Particles
from polyabm.results import Posterior


@dataclass(frozen=True, eq=False)
class State:
    """Never changed in place, so an error or Ctrl-C leaves a stream as it was."""

    time: int = -1
    n_windows: int = 0
    observations: Sequence[Observation] = ()  # those that a later window may need
    boundaries: Mapping[int, Boundary] = field(default_factory=dict)  # the times at which one may start
    particles: Particles | None = None
    tuned: tuple[int, ...] = ()  # a thinning that has proved enough, and for how many steps
    doubts: tuple[int, ...] = ()  # the last times of doubtful windows
    seen: tuple[int, ...] = ()  # a checksum of each time's observations
    posterior: Posterior | None = None

    def next_first(self, lag: int | None) -> int:
        """Where the next window starts."""
        return 0 if lag is None else max((t for t in self.boundaries if t <= self.time - lag), default=0)
