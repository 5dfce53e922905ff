"""Culls in a forecast: agents that are taken out from outside the model, at the start of some steps."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from abm_models.language.states import StateSpace
from abm_models.support.errors import InputError, listing, whole_number
from polyabm.results.answers.regions import states_in, subject

_MOST_AGENTS = 10**9  # NumPy's limit for drawing without replacement


@dataclass(frozen=True, eq=False)
class Cull:
    """Remove each agent with the chance `share`, or else `count` agents at random, or all if there are fewer.

    It takes those of a `kind` in a `region`, as `Posterior.total` reads them, at each of the `times`: by
    default in every step of the forecast. A cull at time t comes after the agents of that time are counted
    and before they act, so it first shows at time t + 1.
    """

    share: float | None = None
    _: KW_ONLY
    count: int | None = None
    kind: Any = None
    region: Any = None
    times: int | Iterable[int] | None = None

    def __post_init__(self) -> None:
        if (self.share is None) == (self.count is None):
            raise InputError("a cull needs just one of share and count, as in Cull(0.5) or Cull(count=20)")
        if self.count is not None:
            whole_number("a cull's count", self.count)
        elif (
            isinstance(self.share, bool)
            or not isinstance(self.share, Real)
            or not 0 <= float(self.share) <= 1
        ):
            raise InputError(
                f"a cull's share must be between 0 and 1, not {self.share!r}; for a number, give count"
            )
        if self.times is not None:
            times = self.times if isinstance(self.times, Iterable) else [self.times]
            object.__setattr__(self, "times", sorted({whole_number("a cull's time", time) for time in times}))


@dataclass(frozen=True, eq=False)
class PlacedCull:
    """A cull, with its states and times worked out."""

    states: np.ndarray
    times: Sequence[int]
    share: float | None
    count: int | None
    description: str

    def taken(self, occupancy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """How many it removes from each state, in each row of `occupancy`."""
        taken, exposed = np.zeros_like(occupancy), occupancy[:, self.states]
        if self.share is not None:
            taken[:, self.states] = rng.binomial(exposed, self.share)
            return taken
        totals = exposed.sum(axis=1)
        if totals.max() >= _MOST_AGENTS:
            raise InputError("a count cannot be culled from a billion agents or more; give a share")
        for row in np.flatnonzero(totals > self.count):
            held = np.flatnonzero(exposed[row])
            exposed[row, held] = rng.multivariate_hypergeometric(exposed[row, held], self.count or 0)
        taken[:, self.states] = exposed
        return taken


def _placed(cull: Cull, space: StateSpace, steps: range) -> PlacedCull:
    times: Any = steps if cull.times is None else cull.times
    if outside := [time for time in times if time not in steps] or [None] * (not times):
        raise InputError(
            f"a cull cannot be at time {outside[0]}: the forecast's steps begin at times {steps[0]} to "
            f"{steps[-1]}; change its times, or forecast further"
        )
    amount = f"up to {cull.count:,}" if cull.share is None else f"{100 * cull.share:g}% of the"
    when = "in every step" if cull.times is None else f"at time {listing(list(map(str, times)), 6)}"
    words = f"From time {steps[0]}, a cull removes {amount} {subject(cull.kind, cull.region)} {when}."
    return PlacedCull(
        np.flatnonzero(states_in(space, cull.region, cull.kind)), times, cull.share, cull.count, words
    )


def placed(culls: Any, space: StateSpace, steps: range) -> list[PlacedCull]:
    """Whatever a user gave as `cull`, for a forecast whose steps begin at these times."""
    culls = [] if culls is None else list(culls) if isinstance(culls, list | tuple) else [culls]
    if not all(isinstance(cull, Cull) for cull in culls):
        raise InputError("cull must be a polyabm.Cull, or a list of them, as in Cull(0.5, kind='fox')")
    return [_placed(cull, space, steps) for cull in culls]
