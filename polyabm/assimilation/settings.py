"""The choices that hold for a whole stream."""

from dataclasses import dataclass

from abm_models.support.errors import one_of, positive_number, whole_number

POISSON, FIXED_LAG, RESAMPLE_MOVE = SCHEMES = ("poisson", "fixed-lag", "resample-move")


@dataclass(frozen=True)
class Settings:
    """See `Assimilation`. Every field is a plain value, so that they can be saved as JSON."""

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

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        least = {"window": 1, "lag": 0, "chains": 1, "draws": 1, "particles": 2, "thin": 1, "warmup": 0}
        for name, minimum in least.items():
            if (value := getattr(self, name)) is not None or name not in ("lag", "thin", "warmup"):
                object.__setattr__(self, name, whole_number(name, value, minimum))
        for name in ("start_seconds", "cap_scale"):
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))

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
