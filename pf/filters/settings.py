"""A filter's options, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from abm_models.support.errors import InputError, one_of, suggest, whole_number
from abm_models.support.limits import check_limit
from pf.filters.flows.backward import BACKWARD_FILTERS
from pf.filters.flows.base import Flow, Problem
from pf.filters.problems import at_values
from pf.kernels.weights import SCHEMES

METHODS = ("auto", "bootstrap", "alive", "auxiliary", "controlled")


@dataclass(frozen=True)
class Settings:
    """The options of `pf.filter`, which describes them."""

    method: str = "auto"
    n_particles: int = 512
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    backward: str = "auto"
    clusters: int | None = None
    max_tries: int | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("resampling scheme", self.resampling, SCHEMES)
        one_of("backward filter", self.backward, BACKWARD_FILTERS)
        for name in ("n_particles", "clusters", "max_tries"):
            if name == "n_particles" or getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if not isinstance(self.ess_threshold, Real) or not 0 <= self.ess_threshold <= 1:
            raise InputError(
                f"ess_threshold must be from 0 (never resample) to 1 (always), not {self.ess_threshold!r}"
            )

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """From a user's keywords. Refuses those that are misspelt or that the method would ignore."""
        names = [field.name for field in fields(cls)]
        for name in options:
            if name not in names:
                raise InputError(f"the filters have no option {name!r}; {suggest(name, names)}")
        settings = cls(**options)
        if settings.tailored and settings.method not in ("auto", "controlled"):
            raise InputError("backward and clusters are options of method='controlled'; drop them or use it")
        if settings.max_tries is not None and settings.method not in ("auto", "alive"):
            raise InputError("max_tries is an option of method='alive'; drop it or use that method")
        return settings

    @property
    def tailored(self) -> bool:
        """Whether the user chose a backward filter."""
        return self.backward != "auto" or self.clusters is not None

    @property
    def most_tries(self) -> int:
        return self.max_tries or 1000 * self.n_particles

    def check(self, problem: Problem, at_once: int = 1) -> None:
        """Refuse a method that does not suit the problem, or `at_once` runs that would not fit in memory."""
        if self.method not in ("auto", *problem.methods) or (
            self.tailored and "controlled" not in problem.methods
        ):
            raise InputError(
                "the auxiliary and controlled filters need the dynamics of SIS or SIR, unchanged; for "
                f"{type(problem.model).__name__} use method='bootstrap' or 'alive'"
            )
        needed = at_once * self.n_particles * (problem.particle_bytes + 80)
        check_limit("memory_bytes", needed, f"a filter with {self.n_particles:,} particles", "use fewer")

    def flow(self, problem: Problem, values: Mapping[str, float]) -> Flow:
        """The flow at some parameter values."""
        clusters = self.clusters or (2 if self.backward == "clustered" else 1)
        return problem.flow(
            *at_values(problem, values), self.method, backward=self.backward, clusters=clusters
        )
