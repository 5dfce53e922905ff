"""The log-priors on the unconstrained scale, as straight pieces. A call to SciPy costs as much as a sweep."""

from typing import Any

import numpy as np
from scipy.special import expit

from abm_models.runtime.priors import Priors, Transform

KNOT = np.dtype([("free", "f8"), ("level", "f8"), ("slope", "f8"), ("doubt", "f8")])
_PIECES = 8  # between neighbouring quantiles
_CAUTION = 16.0  # the error within a piece is taken to be at most this many times that at its middle


def _curve(prior: Any, transform: Transform) -> np.ndarray:
    """Each knot begins a piece. The first and last go on for ever, and their error has no bound."""

    def exact(free: np.ndarray) -> np.ndarray:
        return np.asarray(prior.logpdf(transform.constrain(free)) + transform.log_jacobian(free))

    free = transform.unconstrain(prior.ppf(expit(np.linspace(-11, 11, 221))))
    free = np.unique(
        np.append(free[np.abs(free) < 1e100], transform.unconstrain(prior.median()) + np.array([0, 1e-3]))
    )
    tail = np.ptp(free) * np.geomspace(0.004, 20, 60)
    free = np.concatenate([free[0] - tail[::-1], free, free[-1] + tail])
    free = np.unique(np.interp(np.arange(0, len(free) - 1, 1 / _PIECES), np.arange(len(free)), free))
    free = free[np.abs(exact(free)) < 1e12]
    knots = np.zeros(len(free) - 1, KNOT)
    levels = exact(free)
    knots["free"], knots["level"], knots["slope"] = free[:-1], levels[:-1], np.diff(levels) / np.diff(free)
    error = np.abs(exact((free[1:] + free[:-1]) / 2) - (levels[1:] + levels[:-1]) / 2)
    error = np.pad(np.nan_to_num(error, nan=np.inf, posinf=np.inf), 1, constant_values=np.inf)
    knots["doubt"] = _CAUTION * np.max([error[:-2], error[1:-1], error[2:]], axis=0) + 1e-9
    return knots


class Curves:
    """The knots of parameter i run from `starts[i]` to `starts[i + 1]`."""

    def __init__(self, priors: Priors) -> None:
        self._priors, known = priors, {}
        with np.errstate(all="ignore"):
            for prior, transform in zip(priors.priors.values(), priors.transforms, strict=True):
                if id(prior) not in known:
                    known[id(prior)] = _curve(prior, transform)
        each = [known[id(prior)] for prior in priors.priors.values()]
        self.knots, self.starts = np.concatenate([np.zeros(0, KNOT), *each]), np.cumsum([0, *map(len, each)])
        self._places = [np.ascontiguousarray(knots["free"]) for knots in each]

    def rough(self, free: np.ndarray) -> tuple[float, float]:
        """The interpolated log-prior, and a bound on its error."""
        total = doubt = 0.0
        for u, places, start in zip(free.tolist(), self._places, self.starts.tolist(), strict=False):
            place, level, slope, error = self.knots[start + max(int(places.searchsorted(u)) - 1, 0)].item()
            total, doubt = total + level + slope * (u - place), doubt + error
        return total, doubt

    def accepts(self, before: np.ndarray, after: np.ndarray, needed: float) -> bool:
        """Whether the exact log-prior rises by `needed` more than the rough one. SciPy settles ties."""
        (old, old_doubt), (new, new_doubt) = self.rough(before), self.rough(after)
        if abs(needed) > old_doubt + new_doubt:
            return needed < 0
        return self._priors.log_prior(after) - new - (self._priors.log_prior(before) - old) > needed
