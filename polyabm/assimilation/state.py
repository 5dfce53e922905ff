"""The choices that hold for a whole stream, and what it carries from one window to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from abm_models import Observation
from abm_models.runtime.kernel import Converged, Plan
from abm_models.support.errors import InputError, one_of, positive_number, whole_number
from polyabm.assimilation.boundary import Boundary
from polyabm.assimilation.particles import Particles
from polyabm.results import Posterior

POISSON, FIXED_LAG, RESAMPLE_MOVE = SCHEMES = ("poisson", "fixed-lag", "resample-move")


@dataclass(frozen=True)
class Settings:
    """See `Assimilation`."""

    scheme: str
    window: int
    lag: int | None
    chains: int
    draws: int
    particles: int
    thin: int | None
    warmup: int | None
    start_seconds: float
    cap_scale: float
    until: Converged | None = None
    temper: bool | None = None

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        checked = vars(Plan(self.chains, self.draws, self.warmup, self.thin, self.until, self.temper)).copy()
        checked |= {
            "window": whole_number("window", self.window, 1),
            "particles": whole_number("n_particles", self.particles, 2),
        }
        checked["lag"] = None if self.lag is None else whole_number("lag", self.lag)
        checked |= {
            name: positive_number(name, getattr(self, name)) for name in ("start_seconds", "cap_scale")
        }
        vars(self).update(checked)
        if self.temper and self.scheme != POISSON:
            raise InputError("particles already come from the prior; temper is for scheme='poisson'")
        if self.until and self.scheme != POISSON:
            raise InputError(
                "more draws cannot make up for too few particles; raise n_particles in place of until"
            )

    @property
    def particle_thin(self) -> int:
        """The sweeps between a particle's draws, and between levels of tempering."""
        return self.thin or 4

    @property
    def particle_warmup(self) -> int:
        """The draws that each particle discards. A resampled one already follows the posterior."""
        return self.warmup if self.warmup is not None else 8 if self.scheme == FIXED_LAG else 0

    @property
    def particle_draws(self) -> int:
        """The draws that each particle keeps."""
        return -(-self.draws // self.particles)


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
    notes: tuple[str, ...] = ()  # for every later posterior
    posterior: Posterior | None = None

    def next_first(self, lag: int | None) -> int:
        """Where the next window starts."""
        return 0 if lag is None else max((t for t in self.boundaries if t <= self.time - lag), default=0)
