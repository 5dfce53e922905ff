"""Moves that let hierarchical priors mix, whether the data say much or little of each effect.

Where they say much, a hyperparameter moves well with the effects held. Where they say little, it moves well
with the standardised effects held. Doing both in turn is as good as the better (Yu and Meng 2011).

Each move follows a curve through the present point, by slice sampling with shrinkage (Neal 2003), and so
needs only a rough width. It may give up after some tries, and holds for a noisy unbiased likelihood too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from abm_models.runtime.priors.joint import Priors
from abm_models.runtime.priors.varying import Effects

# From a distance to a point, and the log of any factor that its density lacks, such as a Jacobian.
Curve = Callable[[float], tuple[np.ndarray, float]]
# Whether the log-density at a point exceeds the present one by more than some amount. If so, it moves there.
Rises = Callable[[np.ndarray, float], bool]
_WIDTH = 5.0  # of a slice's first interval, in standard deviations of the posterior
_TRIES, _FEW_TRIES = 25, 3


def slide(
    curve: Curve, rises: Rises, width: float, tries: int, rng: np.random.Generator
) -> np.ndarray | None:
    """The point that one step of slice sampling reaches from distance 0, unless it gives up."""
    drop, low = rng.exponential(), -width * rng.random()
    high = low + width
    for _ in range(tries):
        free, log_factor = curve(distance := low + (high - low) * rng.random())
        if math.isfinite(log_factor) and rises(free, -drop - log_factor):
            return free
        low, high = (distance, high) if distance < 0 else (low, distance)
    return None


class Climb:
    """`Rises`, for a log-density that is known exactly."""

    def __init__(self, log_density: Callable[[np.ndarray], float], free: np.ndarray) -> None:
        self._log_density, self._level = log_density, log_density(free)

    def __call__(self, free: np.ndarray, needed: float) -> bool:
        if rises := (level := self._log_density(free)) > self._level + needed:
            self._level = level
        return rises


def _along(free: np.ndarray, direction: np.ndarray, distance: float) -> tuple[np.ndarray, float]:
    return free + distance * direction, 0.0


def _alone(free: np.ndarray, index: int, distance: float) -> tuple[np.ndarray, float]:
    moved = free.copy()
    moved[index] += distance
    return moved, 0.0


class Weave:
    """The moves for some priors. The likelihood has no use for the hyperparameters that are `unread`.

    Each of the `singles` is also moved alone. Each of the `shifts` is a parameter, and a direction in which
    it can go far. A `spread` has each parameter's rough standard deviation, on the unconstrained scale.
    """

    def __init__(
        self,
        priors: Priors,
        unread: set[str],
        singles: Sequence[int] = (),
        shifts: Sequence[tuple[int, np.ndarray]] = (),
    ) -> None:
        self._priors = priors
        hypers = [index for index, name in enumerate(priors.names) if name in priors.hyperparameters]
        self._unread = [index for index in hypers if priors.names[index] in unread]
        alone = sorted({*hypers, *singles}.difference(self._unread))
        self._moves: list[Callable[..., tuple[Curve, float]]] = [
            *(partial(self._single, index) for index in alone),
            *(partial(self._carrying, index) for index in hypers),
            *(partial(self._shift, *shift) for shift in shifts),
            *(partial(self._ellipse, group) for group in priors.effects),
        ]
        lower, upper = (priors.at(np.full(len(priors), quantile)) for quantile in (0.16, 0.84))
        with np.errstate(all="ignore"):
            widths = np.nan_to_num((priors.free(upper) - priors.free(lower)) / 2, nan=np.inf)
        whole_line = np.isinf(priors.forms["lower"]) & np.isinf(priors.forms["upper"])
        self.first_spread = np.clip(widths, 1e-8, np.where(whole_line, 100, 1.5))

    def _single(self, index: int, free: np.ndarray, spread: np.ndarray, *_: object) -> tuple[Curve, float]:
        return partial(_alone, free, index), _WIDTH * spread[index]

    def _shift(
        self, index: int, direction: np.ndarray, free: np.ndarray, spread: np.ndarray, *_: object
    ) -> tuple[Curve, float]:
        return partial(_along, free, direction), _WIDTH * spread[index]

    def _carrying(self, index: int, free: np.ndarray, spread: np.ndarray, *_: object) -> tuple[Curve, float]:
        """A hyperparameter, with every effect below it keeping its standardised value."""
        priors, before = self._priors, self._priors.values(free)

        def curve(distance: float) -> tuple[np.ndarray, float]:
            moved, log_jacobian = _alone(free, index, distance)
            for group in priors.effects:
                (mean, sd), (new_mean, new_sd) = group.at(before), group.at(priors.values(moved))
                if not (math.isfinite(new_mean) and 0 < new_sd / sd < 1e100):
                    return moved, -math.inf
                if mean != new_mean or sd != new_sd:
                    moved[group.entries] = new_mean + (free[group.entries] - mean) * (new_sd / sd)
                    log_jacobian += len(group.entries) * math.log(new_sd / sd)
            return moved, log_jacobian

        return curve, _WIDTH * spread[index]

    def _ellipse(
        self, group: Effects, free: np.ndarray, _: np.ndarray, rng: np.random.Generator
    ) -> tuple[Curve, float]:
        """Towards a fresh draw of a group (Murray, Adams and MacKay 2010), for when its sd is small."""
        mean, sd = group.at(self._priors.values(free))
        z, fresh = (free[group.entries] - mean) / sd, rng.standard_normal(len(group.entries))

        def curve(angle: float) -> tuple[np.ndarray, float]:
            moved, turned = free.copy(), z * math.cos(angle) + fresh * math.sin(angle)
            moved[group.entries] = mean + sd * turned
            return moved, float(turned @ turned - z @ z) / 2

        return curve, math.pi

    def recentred(self, free: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move the unread hyperparameters, given the effects. The likelihood stays as it is."""
        climb = Climb(self._priors.log_prior, free)
        for index in self._unread:
            curve, width = self._single(index, free, spread)
            free = free if (found := slide(curve, climb, width, _TRIES, rng)) is None else found
        return free

    def swept(
        self, free: np.ndarray, rises: Rises, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Make each of the other moves. Either order is as likely, which makes the whole reversible."""
        for move in self._moves[:: 1 if rng.random() < 0.5 else -1]:
            curve, width = move(free, spread, rng)
            free = free if (found := slide(curve, rises, width, _TRIES, rng)) is None else found
        return free

    def tried(
        self, free: np.ndarray, rises: Rises, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Make one of them, in a few tries at a random width, for a likelihood that is costly."""
        curve, width = self._moves[rng.integers(len(self._moves))](free, spread, rng)
        found = slide(curve, rises, width / 5 ** rng.random(), _FEW_TRIES, rng)
        return free if found is None else found
