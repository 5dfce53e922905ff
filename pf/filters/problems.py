"""What a filter runs on: the problem, at some parameter values, and the filter's checked options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from abm_models.language.model import Model
from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, one_of, suggest, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parameters import field_names, has_parameter, with_parameters
from pf.filters.flows.backward import BACKWARD_FILTERS
from pf.filters.flows.base import Flow, Problem
from pf.filters.flows.epidemic import EpidemicProblem, is_plain_epidemic
from pf.filters.flows.general import ModelProblem
from pf.filters.flows.simulated import SimulatorProblem
from pf.kernels.weights import SCHEMES

METHODS = ("auto", "bootstrap", "alive", "auxiliary", "controlled")


def problem_of(model: Any, data: Any, steps: int | None) -> Problem:
    """Lay out a model and its data in the fastest way that suits them."""
    steps = None if steps is None else whole_number("steps", steps)
    if isinstance(model, Simulator):
        return SimulatorProblem(model, data, steps)
    if not isinstance(model, Model):
        advice = (
            "call it to make one" if isinstance(model, type) else "subclass abm_models.Model or Simulator"
        )
        raise InputError(f"{model!r:.60} is not a model or a simulator; {advice}")
    layout: Any = EpidemicProblem if is_plain_epidemic(model) else ModelProblem
    return layout(model, data, steps)


def at_values(problem: Problem, values: Mapping[str, float]) -> tuple[Any, dict[str, float]]:
    """The model with some parameters changed, and the values of those that the observations name."""
    if not isinstance(values, Mapping):
        raise InputError(f"parameters must map names to numbers, as in {{'rate': 0.2}}, not {values!r:.60}")
    model = problem.model
    for name, value in values.items():
        if name not in problem.noise_names and not has_parameter(model, name):
            choices = suggest(name, field_names(model) + problem.noise_names)
            raise InputError(
                f"neither {type(model).__name__} nor its data has a parameter {name!r}; {choices}"
            )
        if not isinstance(value, Real):
            raise InputError(f"the parameter {name} must be one number, not {value!r:.60}")
    model = with_parameters(model, {n: v for n, v in values.items() if has_parameter(model, n)})
    return model, problem.noise(model, values)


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
        if self.method == "synthetic":
            raise InputError(
                "whole runs use no filter; give method='synthetic' to polyabm.fit or metamodel.calibrate"
            )
        if self.method == "exact":
            raise InputError("method='exact' is for pf.filter; polyabm.sample uses it wherever it applies")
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
        needed = at_once * self.n_particles * (problem.particle_bytes + problem.model_bytes + 80)
        check_limit("memory_bytes", needed, f"a filter with {self.n_particles:,} particles", "use fewer")

    def flow(self, problem: Problem, values: Mapping[str, float]) -> Flow:
        """The flow at some parameter values."""
        clusters = self.clusters or (2 if self.backward == "clustered" else 1)
        return problem.flow(
            *at_values(problem, values), self.method, backward=self.backward, clusters=clusters
        )
