"""The log-priors on the unconstrained scale, as straight pieces. A call to SciPy costs as much as a sweep."""

import numpy as np

from abm_models.runtime.priors import Priors
from abm_models.runtime.priors.curves import curve
from abm_models.runtime.priors.forms import KNOT


class Curves:
    """The knots of parameter i run from `starts[i]` to `starts[i + 1]`."""

    def __init__(self, priors: Priors) -> None:
        self._priors, known = priors, {}
        with np.errstate(all="ignore"):
            for prior, transform in zip(priors.priors.values(), priors.transforms, strict=True):
                if id(prior) not in known:
                    known[id(prior)] = curve(prior, transform)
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
