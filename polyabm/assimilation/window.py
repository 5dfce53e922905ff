"""A stretch of time as a problem of its own, whose clock starts at 0."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.model import takes_time
from abm_models.language.starts import Distribution, Source
from abm_models.language.states import Agents, StateSpace
from abm_models.runtime.runner import Runner
from abm_models.support.errors import listing
from abm_models.support.parameters import has_parameter
from polyabm.assimilation.boundary import Boundary, Conservation
from polyabm.assimilation.state import POISSON, Settings
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.start import ImpossibleObservations

_SHOWN = 8


def known_at(item: Observation) -> int:
    """The time by which it can be known. A count of actions needs the end of their step."""
    return item.time + bool(item.actions)


def bears_on(item: Observation, first: int) -> bool:
    """Whether it belongs in a window that starts at time `first`, with a start that knows all before that.

    An exact count at the start is imposed again. That cannot count twice, and a fitted start has blurred it.
    """
    exact = (item.noise.family, item.noise.detection) == ("binomial", 1)
    return first == 0 or known_at(item) > first or (item.time == first and exact)


@dataclass(frozen=True, eq=False)
class _Resolved(Distribution):
    source: Source

    def resolve(self, space: StateSpace) -> Source:
        return self.source


def _as(kind: type, model: Model) -> Any:
    twin = copy.copy(model)
    object.__setattr__(twin, "__class__", kind)
    return twin


def restarted(model: Model, first: int, source: Source, caps: Mapping[str, int]) -> Model:
    """The model from time `first` on. It is of a subclass, so that its parameters can still be replaced."""
    base, timed = type(model), takes_time(model, "sensors")

    def sensors(self: Model, agents: Agents, *time: int) -> dict[str, Any]:
        declared = {name: copy.copy(s) for name, s in _as(base, self).sensors(agents, *time).items()}
        for name, cap in caps.items():
            declared[name].cap = min(declared[name].cap or cap, cap)
        return declared

    methods: dict[str, Any] = {
        "__slots__": (),
        "__module__": __name__,
        "_restarted": True,
        "_first_time": first,  # methods over the observations' rows keep the stream's clock
        "start": lambda self, agents: _Resolved(source),
        "arrivals": lambda self, agents, time: _as(base, self).arrivals(agents, first + time),
        "sensors": (lambda self, agents, time: sensors(self, agents, first + time)) if timed else sensors,
    }
    if takes_time(model, "rule"):
        methods["rule"] = lambda self, agents, sensed, time: _as(base, self).rule(
            agents, sensed, first + time
        )
    window: Model = _as(type(base.__name__, (base,), methods), model)
    return window


def _naming(model: Model, items: Sequence[Observation], priors: Mapping[str, Any]) -> list[Observation]:
    """Counts of nothing, which keep a parameter of the noise in a window that has no use for it."""
    named = {name for item in items for name in item.noise.parameter_names}
    idle = [name for name in priors if name not in named and not has_parameter(model, name)]
    return [Observation(0, 0, weights=0, noise="negative_binomial", dispersion=name) for name in idle]


@dataclass(frozen=True, eq=False)
class Window:
    """The times from `first` to `last`. The observations known after the time `before` are new."""

    model: Model  # on the window's clock, as are the `observations`
    observations: Observations
    originals: Sequence[Observation]  # the first of those, on the stream's clock
    priors: Mapping[str, Any]
    first: int
    before: int
    last: int

    @classmethod
    def cut(
        cls,
        model: Model,
        priors: Mapping[str, Any],
        items: Sequence[Observation],
        boundary: Boundary | None,
        times: tuple[int, int, int],
    ) -> "Window":
        """`times` are `first`, `before` and `last`. Without a `boundary`, `first` is 0."""
        first, totals = times[0], list[Observation]()
        if boundary is not None:
            conservation = Conservation.of(model)
            source, totals = conservation.start(boundary.mean)
            model, priors = restarted(model, first, source, conservation.caps), boundary.priors(priors)
        originals = [item for item in items if bears_on(item, first)]
        shifted = [item.shifted(-first) for item in originals]
        shifted += totals + _naming(model, shifted, priors)
        return cls(model, Observations(model, shifted), originals, priors, *times)

    @property
    def steps(self) -> int:
        return self.last - self.first

    def is_new(self, item: Observation) -> bool:
        """Whether one of `observations` has not been assimilated before."""
        return self.first + known_at(item) > self.before

    @contextmanager
    def on_the_streams_clock(self) -> Iterator[None]:
        """Restate a conflict in the times that the user gave."""
        try:
            yield
        except ImpossibleObservations as error:
            clashing = [self.originals[row] for row in error.conflict if row < len(self.originals)]
            if not clashing:
                raise
            listed = listing([f"{item.source}: {item}" for item in clashing], _SHOWN)
            given = f", given what was seen up to time {self.first}" if self.first else ""
            raise ImpossibleObservations(
                f"no trajectory of the model fits these observations together{given}: {listed}. "
                "Nothing was changed; correct or remove a new one, or allow for missed agents with a "
                "detection below 1"
            ) from None


@dataclass(frozen=True, eq=False)
class Job:
    """The work of one window. One sampler serves every chain and particle."""

    window: Window
    sampler: Sampler
    settings: Settings
    seeds: np.random.SeedSequence
    runner: Runner

    def __post_init__(self) -> None:
        if self.settings.scheme != POISSON and self.window.observations.detectors:
            raise InputError(
                f"scheme={self.settings.scheme!r} cannot weigh detectors; use scheme={POISSON!r}"
            )

    def rng(self) -> np.random.Generator:
        """A new stream of random numbers."""
        return np.random.default_rng(self.seeds.spawn(1)[0])
